"""The unknowns of one field from its samples, to rounding."""
from __future__ import annotations

import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from ..errors import GSTError
from .maps import SparseMatrix
from .matrices import scaled
from .parallel import Array
from .vectors import Vectors

KRYLOV_TOLERANCE = 1e-11  # for each of the two solves, of which the second refines the first
MOST_ITERATIONS = 50_000


class LeastSquares:
    """The pseudoinverse of a matrix S with independent columns. SᵀS is conditioned as a mass matrix is."""

    def __init__(self, matrix: PETSc.Mat, may_factorise: bool):
        self._matrix = SparseMatrix(matrix)
        normal = matrix.transposeMatMult(matrix)
        diagonal = normal.getDiagonal().array_r
        self._scales = 1/np.sqrt(np.where(diagonal > 0, diagonal, 1))
        normal = scaled(normal, self._scales, self._scales)
        self._vectors, self._ksp = Vectors(*normal.createVecs()), PETSc.KSP().create(normal.comm)
        self._ksp.setOperators(normal)
        self._ksp.setType("preonly" if may_factorise else "cg")
        self._ksp.pc.setType("lu" if may_factorise else "none")
        if may_factorise:
            self._ksp.pc.setFactorSolverType(DEFAULT_DIRECT_SOLVER if normal.comm.size > 1 else "petsc")
        self._ksp.setTolerances(rtol=KRYLOV_TOLERANCE, atol=0, max_it=MOST_ITERATIONS)

    def apply(self, block: Array) -> Array:
        first = self._solve(self._matrix.transpose(block))
        return first + self._solve(self._matrix.transpose(block - self._matrix.apply(first)))

    def transpose(self, block: Array) -> Array:
        first = self._matrix.apply(self._solve(block))
        return first + self._matrix.apply(self._solve(block - self._matrix.transpose(first)))

    def _solve(self, block: Array) -> Array:
        def solve(given: PETSc.Vec, result: PETSc.Vec) -> None:
            self._ksp.solve(given, result)
            if self._ksp.getConvergedReason() < 0:
                raise GSTError("A field could not be rebuilt from its values in the cells: they are not finite, or its "
                               "basis functions are not independent. Interpolate it into a Lagrange space, and use that.")

        return self._scales*self._vectors.through(solve, self._scales*block)
