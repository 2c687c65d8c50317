"""Solving with the matrix of a norm, alone or under a constraint. It is scaled to a unit diagonal, so units play no part."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from ..errors import GSTError
from ..solvers.lu.factoriser import Factoriser, SingularMatrix
from ..solvers.lu.package import PackageFactor
from ..support.maps import SparseMatrix
from ..support.matrices import diagonal_matrix, joined, plus_diagonal, scaled, transposed
from ..support.parallel import Array, length, total
from ..support.shell import Action
from ..support.vectors import Vectors
from .constraints import SATISFIED, Constraint

EXACT = 1e-14  # the relative residual at which a solve stops
ACCEPTABLE = 1e-9  # the relative residual of a constrained solve that cannot be improved
MOST_GAIN = 1e-8  # that one Krylov solve asks of a singular system, whose right-hand side is consistent only to rounding
REGULARISATION = 1e-11  # which makes dependent rows harmless to a factorisation
MOST_REFINEMENTS = 20
MOST_ITERATIONS = 50_000
MOST_DIRECTIONS = 3000


def definite_inverse(matrix: PETSc.Mat, may_factorise: bool, role: str) -> Action:
    units = 1/np.sqrt(matrix.getDiagonal().array_r)
    balanced = scaled(matrix, units, units)
    try:
        inverse = Factoriser({})(balanced).apply if may_factorise else Krylov(balanced, "cg", role).converged
    except SingularMatrix:
        raise GSTError(f"{role} is singular to rounding error. Add a mass term to it.") from None
    return lambda block: units*inverse(units*block)


class Krylov:
    """Solves with a symmetric matrix whose diagonal is about one."""

    def __init__(self, matrix: PETSc.Mat, method: str, role: str):
        self._ksp, self._vectors, self._role = PETSc.KSP().create(matrix.comm), Vectors(*matrix.createVecs()), role
        self._ksp.setOperators(matrix)
        self._ksp.setType(method)
        self._ksp.pc.setType("none")
        self._ksp.setTolerances(rtol=EXACT, atol=np.finfo(float).tiny, max_it=MOST_ITERATIONS)
        self._ksp.setOptionsPrefix("gst_riesz_")
        self._ksp.setFromOptions()

    def converged(self, block: Array) -> Array:
        return self._vectors.through(self._solve, block)

    def reducing(self, block: Array, gain: float) -> Array:
        """Towards a residual of this share, or as far as rounding allows. The caller checks what it gets."""
        self._ksp.setTolerances(rtol=max(gain, MOST_GAIN))
        return self._vectors.through(self._ksp.solve, block)

    def _solve(self, given: PETSc.Vec, result: PETSc.Vec) -> None:
        self._ksp.solve(given, result)
        if self._ksp.getConvergedReason() < 0:
            raise GSTError(f"The iterative solve with {self._role} did not converge. Choose its preconditioner with the "
                           "PETSc option -gst_riesz_pc_type, or use a better conditioned norm.")


class ConstrainedInverse:
    """The minimiser of ``x.Bx/2 - g.x`` under ``Cx = 0``, where C may well have dependent rows."""

    def __init__(self, norm: PETSc.Mat, constraint: Constraint, may_factorise: bool):
        self._constraint, units = constraint, constraint.units
        system = joined([[scaled(norm, units, units), transposed(constraint.matrix)],
                         [constraint.matrix, diagonal_matrix(constraint.comm, -1.0*constraint.is_empty)]])
        self._system = SparseMatrix(system)
        if may_factorise:
            shifted = plus_diagonal(system, np.append(0*units, np.full(len(constraint.is_empty), -REGULARISATION)))
            factor = PackageFactor(shifted, {})
            if not factor.factorise(shifted):
                raise constraint.failure()
            self._approximate = lambda block, gain: factor.apply(block)
        else:
            self._approximate = Krylov(system, "minres", constraint.role).reducing

    def __call__(self, block: Array) -> Array:
        units, result = self._constraint.units, np.empty_like(block)
        for functional, row in zip(block, result):
            given = np.append(units*functional, np.zeros(len(self._constraint.is_empty)))[None]
            size = length(self._constraint.comm, given)
            row[:] = units*_refined(self._system.apply, self._approximate, given, size, self._constraint)[0, :len(row)]
        return result


class Conditioning:
    """Takes from a functional g the combination of a constraint's rows that makes ``covariance(g)`` satisfy it.

    The covariance between the rows is badly conditioned and has no entries to precondition it with. So conjugate gradients
    keep their directions from one solve to the next, and never need more actions in all than there are rows.
    """

    def __init__(self, covariance: Action, constraint: Constraint):
        self._covariance, self._constraint = covariance, constraint
        self._directions = self._images = np.empty((0, len(constraint.is_empty)))

    def __call__(self, block: Array) -> Array:
        constraint, result = self._constraint, block.copy()
        for row, perturbation in zip(result, self._covariance(block)[:, None]/constraint.units):
            misfit, size = constraint.rows.apply(perturbation), length(constraint.comm, perturbation)
            if length(constraint.comm, misfit) > SATISFIED*size:
                row -= self._functional(_refined(self._between_rows, self._reducing, misfit, size, constraint))[0]
        return result

    def _functional(self, multipliers: Array) -> Array:
        return self._constraint.rows.transpose(multipliers)/self._constraint.units

    def _between_rows(self, multipliers: Array) -> Array:
        return self._constraint.rows.apply(self._covariance(self._functional(multipliers))/self._constraint.units)

    def _reducing(self, given: Array, gain: float) -> Array:
        comm = self._constraint.comm
        while True:
            weights = total(comm, given @ self._directions.T)
            direction = given - weights @ self._images
            if (length(comm, direction) <= max(gain, MOST_GAIN)*length(comm, given)
                    or len(self._directions) >= min(MOST_DIRECTIONS, self._constraint.matrix.getSize()[0])):
                break
            for _ in range(2):
                direction = direction - total(comm, direction @ self._images.T) @ self._directions
            image = self._between_rows(direction)
            if not (square := total(comm, np.vdot(direction, image))) > EXACT*length(comm, direction)**2:
                break
            self._directions = np.concatenate([self._directions, direction/np.sqrt(square)])
            self._images = np.concatenate([self._images, image/np.sqrt(square)])
        return weights @ self._directions


def _refined(system: Action, approximate: Callable[[Array, float], Array], given: Array, size: float,
             constraint: Constraint) -> Array:
    """Iterative refinement, until the residual is rounding beside `size` or stops falling."""
    solution, residual, target = np.zeros_like(given), given, 10*EXACT*size
    left = length(constraint.comm, given)
    for _ in range(MOST_REFINEMENTS):
        if left <= target:
            break
        refined = solution + approximate(residual, target/left/2)
        residual = given - system(refined)
        if not (smaller := length(constraint.comm, residual)) < left/2:
            break
        solution, left = refined, smaller
    if not left <= ACCEPTABLE*size:
        raise constraint.failure()
    return solution
