"""Euclidean linear algebra on distributed rows, real or complex."""
from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..results.paraview import Fields
from ..support.parallel import Array, total
from ..support.shell import Action
from ..support.spaces import Side


def products(comm: MPI.Comm, first: Array, second: Array) -> Array:
    """``first @ second.T``, without conjugation."""
    return total_of(comm, first @ second.T)


def total_of(comm: MPI.Comm, local: Array) -> Array:
    return total(comm, local.real) + 1j*total(comm, local.imag) if np.iscomplexobj(local) else total(comm, local)


def beside(comm: MPI.Comm, block: Array, basis: Array) -> Array:
    """What is left of real rows beside an orthonormal basis."""
    for _ in range(2 if len(basis) else 0):
        block = block - products(comm, block, basis) @ basis
    return block


def as_complex(pairs: Array) -> Array:
    """From rows that hold the real part and then the imaginary part."""
    real, imaginary = np.split(pairs, 2, axis=-1)
    return real + 1j*imaginary


def as_pairs(block: Array) -> Array:
    return np.concatenate([block.real, block.imag], axis=-1)


def parts_of(side: Side, values: Array, name: str) -> tuple[Fields, Fields]:
    """The real and the imaginary part, as Functions."""
    return side.functions(values.real, f"{name}_real"), side.functions(values.imag, f"{name}_imaginary")


def on_pairs(action: Action) -> Action:
    return lambda pairs: as_pairs(action(as_complex(pairs)))


def on_complex(action: Action, block: Array) -> Array:
    """A real linear map, applied to rows that may be complex."""
    if not np.iscomplexobj(block):
        return action(block)
    real, imaginary = np.split(action(np.concatenate([block.real, block.imag])), 2)
    return real + 1j*imaginary


@dataclass
class Images:
    """Rows, and what a linear operator makes of each."""

    vectors: Array
    images: Array

    @classmethod
    def none(cls, size: int) -> Images:
        return cls(np.empty((0, size)), np.empty((0, size)))

    def __len__(self) -> int:
        return len(self.vectors)

    def __getitem__(self, rows: slice) -> Images:
        return Images(self.vectors[rows], self.images[rows])

    def __add__(self, other: Images) -> Images:
        return Images(np.concatenate([self.vectors, other.vectors]), np.concatenate([self.images, other.images]))

    def combined(self, weights: Array) -> Images:
        return Images(weights @ self.vectors, weights @ self.images)

    def projection(self, comm: MPI.Comm) -> Array:
        """The operator's matrix on the span of the rows, if they are orthonormal."""
        return products(comm, self.vectors.conj(), self.images)

    def orthonormal_beside(self, comm: MPI.Comm, known: Images) -> Images:
        """For real rows that are far from dependent. The span of the first so many, with `known`, stays the same."""
        if not len(self):
            return self
        taken = known.combined(products(comm, self.vectors, known.vectors))
        rest = Images(self.vectors - taken.vectors, self.images - taken.images)
        triangle = np.linalg.cholesky(products(comm, rest.vectors, rest.vectors))
        return rest.combined(comm.bcast(scipy.linalg.solve_triangular(triangle, np.eye(len(rest)), lower=True)))
