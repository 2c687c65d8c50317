"""Solving with the matrix of a norm, alone or under a constraint."""
from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ..errors import GSTError
from ..solvers.lu.factoriser import Factoriser, SingularMatrix
from ..solvers.lu.package import PackageFactor
from ..support.maps import SparseMatrix
from ..support.matrices import diagonal_matrix, joined, plus_diagonal, scaled, squared_row_lengths, transposed
from ..support.parallel import Array, length
from ..support.shell import Action
from ..support.vectors import Vectors

REGULARISATION = 1e-11
MOST_REFINEMENTS = 20


def definite_inverse(matrix: Any, may_factorise: bool, role: str) -> Action:
    if not may_factorise:
        return _krylov(matrix, "cg", role)
    try:
        return Factoriser({})(matrix).apply
    except SingularMatrix:
        raise GSTError(f"{role} is singular to rounding error. Add a mass term to it.") from None


def _krylov(matrix: Any, method: str, role: str) -> Action:
    ksp, vectors = PETSc.KSP().create(matrix.comm), Vectors(*matrix.createVecs())
    ksp.setOperators(matrix)
    ksp.setType(method)
    ksp.pc.setType("jacobi" if method == "cg" else "none")
    ksp.setTolerances(rtol=1e-14 if method == "cg" else 1e-12, atol=1e-300, max_it=50_000)
    ksp.setOptionsPrefix("gst_riesz_")
    ksp.setFromOptions()

    def solve(given: Any, result: Any) -> None:
        ksp.solve(given, result)
        if ksp.getConvergedReason() < 0:
            raise GSTError(f"The iterative solve with {role} did not converge. Choose its preconditioner with the "
                           "PETSc option -gst_riesz_pc_type, or use a better conditioned norm.")

    return lambda block: vectors.through(solve, block)


class ConstrainedInverse:
    """The minimiser of ``x.Bx/2 - g.x`` under ``Cx = 0``, where C may well have dependent rows."""

    def __init__(self, norm: Any, constraint: Any, may_factorise: bool, role: str):
        self._comm, self._role = norm.comm.tompi4py(), role
        self._weights = weights = 1/np.sqrt(norm.getDiagonal().array_r)
        constraint = scaled(constraint, np.ones(constraint.getLocalSize()[0]), weights)
        sizes = np.sqrt(squared_row_lengths(constraint))
        is_empty = sizes <= 1e-13*constraint.norm(PETSc.NormType.INFINITY)
        constraint = scaled(constraint, ~is_empty/np.where(is_empty, 1, sizes), np.ones(len(weights)))
        system = joined([[scaled(norm, weights, weights), transposed(constraint)],
                         [constraint, diagonal_matrix(self._comm, -1.0*is_empty)]])
        self._system = SparseMatrix(system)
        if may_factorise:
            # The shift makes dependent rows harmless, and refinement takes it out again.
            shifted = plus_diagonal(system, np.concatenate([0*weights, np.full(len(sizes), -REGULARISATION)]))
            factor = PackageFactor(shifted, {})
            if not factor.factorise(shifted):
                raise self._failure()
            self._approximate: Action = factor.apply
        else:
            self._approximate = _krylov(system, "minres", role)

    def __call__(self, block: Array) -> Array:
        return np.array([self._solve(row) for row in block]).reshape(block.shape)

    def _solve(self, values: Array) -> Array:
        given = np.zeros((1, self._system.matrix.getLocalSize()[0]))
        given[0, :len(values)] = self._weights*values
        solution, residual = np.zeros_like(given), given
        size = left = length(self._comm, given)
        for _ in range(MOST_REFINEMENTS):
            refined = solution + self._approximate(residual)
            residual = given - self._system.apply(refined)
            if not (smaller := length(self._comm, residual)) < left/2:
                break
            solution, left = refined, smaller
            if left <= 1e-13*size:
                break
        if not left <= 1e-9*size:
            raise self._failure()
        return self._weights*solution[0, :len(values)]

    def _failure(self) -> GSTError:
        return GSTError(f"{self._role} could not be imposed, as its rows are nearly dependent. Use a smaller test space, "
                        "one that is inf-sup stable with the input's.")
