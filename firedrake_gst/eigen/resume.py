"""Resuming the Krylov-Schur method from a restart file.

SLEPc starts from one vector, and cannot be handed a Krylov decomposition. But each such decomposition is the Arnoldi
sequence of some vector, so SLEPc is started from that vector, and is answered from the file until the sequence ends.
"""
from __future__ import annotations

from enum import IntEnum

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..restart.journal import Journal
from ..support.parallel import Array, length
from ..support.spaces import Side
from .rows import Images, beside, products

SAME_VECTOR = 1e-10  # the stored image serves for a vector of length one that is this near the stored vector


class Kind(IntEnum):
    PRODUCT = 0  # a further vector of the basis
    BASIS = 1  # the whole basis, which replaces the one before
    FOUND = 2  # the invariant subspace with which a solve ended


class SolveLog:
    """The solves with one operator: `found` by those that ended, and the `basis` of the one that is under way."""

    def __init__(self, journal: Journal, key: str, side: Side, is_complex: bool, is_dual: bool):
        self._parts = 2 if is_complex else 1
        self._log = journal.log(key, [side]*2*self._parts, is_dual)
        self.found: list[Images] = []
        self.basis = Images.none(self._parts*side.size)
        for entry in self._log.entries():
            self._take(Kind(int(entry.numbers[0])), Images(*np.split(np.concatenate(entry.blocks, axis=1), 2, axis=1)))

    def append(self, kind: Kind, rows: Images) -> None:
        blocks = [*np.split(rows.vectors, self._parts, axis=1), *np.split(rows.images, self._parts, axis=1)]
        self._log.append(blocks, [kind])
        self._take(kind, rows)

    def _take(self, kind: Kind, rows: Images) -> None:
        if kind is Kind.FOUND:
            self.found.append(rows)
            self.basis = rows[:0]
        else:
            self.basis = self.basis + rows if kind is Kind.PRODUCT else rows


def split_converged(comm: MPI.Comm, basis: Images, known: Images, tolerance: float) -> tuple[Images, Images]:
    """The leading Schur vectors of a Krylov decomposition beside `known` that have converged, and the other ones."""
    outside = beside(comm, basis.images, np.concatenate([known.vectors, basis.vectors]))
    matrix = basis.projection(comm)
    moduli, count, ordered = np.sort(abs(np.linalg.eigvals(matrix)))[::-1], 0, basis
    for modulus, next_modulus in zip(moduli, [*moduli[1:], -moduli[0]]):
        if modulus - next_modulus <= tolerance*modulus:  # the two of a complex pair stay together
            continue
        _, rotation, leading = comm.bcast(scipy.linalg.schur(
            matrix, sort=lambda real, imaginary, cut=(modulus + next_modulus)/2: np.hypot(real, imaginary) > cut))
        if length(comm, rotation.T[count:leading] @ outside) > tolerance*modulus:
            break
        count, ordered = leading, basis.combined(rotation.T)
    return ordered[:count], ordered[count:]


class Replay:
    """A Krylov decomposition beside the orthonormal rows `known`, as the Arnoldi sequence that would have made it."""

    def __init__(self, comm: MPI.Comm, basis: Images, known: Array):
        self._comm, self._known = comm, known
        outside = beside(comm, basis.images, np.concatenate([known, basis.vectors]))
        weights = np.linalg.eigh(products(comm, outside, outside))[1][:, -1:]
        # Only the last vector may have an image that leaves the span, so the Hessenberg form is made from that end.
        reflection = np.linalg.qr(weights, mode="complete")[0]
        _, rotation = scipy.linalg.hessenberg(reflection.T @ basis.projection(comm).T @ reflection, calc_q=True)
        self._sequence = basis.combined(comm.bcast((reflection @ rotation).T[::-1]))
        self._asked = basis.vectors[:0]
        self.start = self._sequence.vectors[0]

    def answer(self, vector: Array) -> Array | None:
        """The image of the next vector of the sequence, or None if this is not that vector."""
        comm, index = self._comm, len(self._asked)
        if index == len(self._sequence):
            return None
        stored = self._sequence[index:index + 1]
        stored = stored.combined(np.sign(products(comm, vector[None], stored.vectors)))
        if length(comm, vector - stored.vectors[0]) > SAME_VECTOR:
            return None
        self._asked = np.concatenate([self._asked, vector[None]])
        if index + 1 == len(self._sequence):
            return stored.images[0]
        # In terms of SLEPc's own vectors, or their rounding would grow from each one to the next.
        span = np.concatenate([self._known, self._asked, self._sequence.vectors[index + 1:index + 2]])
        inside = products(comm, stored.images, span) @ span
        return (inside + products(comm, stored.images - inside, span) @ span)[0]
