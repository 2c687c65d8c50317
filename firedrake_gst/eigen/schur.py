"""The dominant eigenvalues of an operator that is not symmetric, with every copy of a multiple one."""
from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from slepc4py import SLEPc

from ..norms.admissible import InputNorm
from ..support.matrices import vector
from ..support.parallel import Array, total
from ..support.shell import Action, Guard, shell_matrix
from .options import configure, eigensolver

EXTRA_BASIS = 40
TOLERANCE = 1e-10


class InvariantSubspace:
    """Grows by one SLEPc solve at a time, each beside what is known. `plain` is the Euclidean norm."""

    def __init__(self, operator: Action, plain: InputNorm, options: Any, report: Callable[[int], None]):
        self._operator, self._plain, self._options, self._report = operator, plain, options, report
        self.basis, self._images = (np.empty((0, plain.side.size)) for _ in range(2))
        self.values, self._vectors = np.empty(0, complex), np.empty((0, 0), complex)
        self.newest = np.inf  # the largest modulus that the last solve found
        self._solves = 0

    @property
    def is_whole(self) -> bool:
        return len(self.basis) == self._plain.dimension

    def eigenvectors(self, indices: Any) -> Array:
        return self._vectors[indices] @ self.basis

    def extend(self, count: int) -> bool:
        """By the next `count` or so eigenvalues. False if they did not converge."""
        plain, old = self._plain, len(self.basis)
        if plain.dimension - old <= count + 2:
            found, has_converged = np.array([self._start() for _ in range(plain.dimension - old)]), True
        else:
            found, has_converged = self._solve(count)
        for row in found:
            rest = plain.remainder(row[None], self.basis)[0]
            self.basis = np.concatenate([self.basis, rest/plain.length(rest[0])])
        if len(found):
            self._images = np.concatenate([self._images, self._apply(self.basis[old:])])
            projected = total(plain.comm, self.basis @ self._images.T)
            (values, vectors), newest = plain.comm.bcast((np.linalg.eig(projected),
                                                          np.linalg.eigvals(projected[old:, old:])))
            order = np.lexsort((-values.imag, -abs(values)))
            self.values, self._vectors = values[order].astype(complex), vectors.T[order].astype(complex)
            self.newest = abs(newest).max()
        return has_converged

    def _apply(self, block: Array) -> Array:
        self._report(len(block))
        return self._operator(block)

    def _start(self) -> Array:
        self._solves += 1
        return self._plain.remainder(self._plain.random(self._solves)[None], self.basis)[0][0]

    def _solve(self, count: int) -> tuple[Array, bool]:
        plain, side = self._plain, self._plain.side
        with Guard() as guard, eigensolver(self._options, plain.comm) as eps:
            matrix = shell_matrix(side, side, guard.or_identity(self._apply), np.copy)
            eps.setOperators(matrix)
            eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            eps.setTolerances(TOLERANCE)
            configure(eps, count, max(2*count, count + EXTRA_BASIS), side.dimension - len(self.basis))
            if len(self.basis):
                eps.setDeflationSpace([vector(plain.comm, row) for row in self.basis])
            eps.setInitialSpace(vector(plain.comm, self._start()))
            eps.solve()
            found = [part.array_r.copy() for part in eps.getInvariantSubspace()] if eps.getConverged() else []
            return np.array(found).reshape(len(found), side.size), eps.getConvergedReason() > 0
