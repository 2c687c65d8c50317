"""Is a user's matrix a norm? It is scaled to a unit diagonal first, so that units and cell sizes do not matter."""
from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, get_external_packages

from ..errors import GSTError
from ..support.maps import SparseMatrix
from ..support.matrices import plus_diagonal, scaled, squared_row_lengths, transposed, vector
from ..support.parallel import Array, anywhere, generator

UNSEEN = 1e-24  # the square of a basis function that vanishes but for rounding, beside those that it overlaps
ROUNDING = 1e-10  # the asymmetry and the negative eigenvalue that assembly may leave
SINGULAR = 1e-13  # the eigenvalue below which a norm is taken not to see a perturbation
CONVERGED = 1e-8  # the relative residual that conjugate gradients reach only with a definite matrix
MOST_ITERATIONS = 10_000
FEW_ITERATIONS = 300  # in which they would meet a clearly negative direction


def seen_unknowns(matrix: PETSc.Mat, fields: list[slice]) -> Array:
    return matrix.getDiagonal().array_r > UNSEEN*_surroundings(matrix, fields)


def require_semidefinite(matrix: PETSc.Mat, fields: list[slice], may_factorise: bool, role: str) -> None:
    comm, diagonal = matrix.comm.tompi4py(), matrix.getDiagonal().array_r
    if anywhere(comm, not np.isfinite(matrix.getValuesCSR()[2]).all()):
        raise GSTError(f"{role} has entries that are not finite. Look for a division by zero in its form.")
    sizes = _surroundings(matrix, fields)
    sizes = np.where(diagonal > UNSEEN*sizes, diagonal, sizes)
    weights = 1/np.sqrt(np.where(sizes > 0, sizes, 1))
    unit = scaled(matrix, weights, weights)
    skew = transposed(unit)
    skew.axpy(-1.0, unit)
    if skew.norm(PETSc.NormType.INFINITY) > ROUNDING*min(1, unit.norm(PETSc.NormType.INFINITY)):
        raise GSTError(f"{role} is not symmetric. Exchanging its trial and test functions must leave it unchanged; "
                       "(a + adjoint(a))/2 gives the same lengths.")
    shifted = plus_diagonal(unit, np.where(sizes > 0, ROUNDING, 1))
    if (anywhere(comm, np.any((sizes == 0) & (squared_row_lengths(unit) > 0)))
            or not _is_definite(shifted, may_factorise, must_converge=False)):
        raise GSTError(f"{role} is negative for some Functions, so it is no norm. Write it as a sum of squares with "
                       "weights that are nowhere negative.")


def require_definite(matrix: PETSc.Mat, free: Array, may_factorise: bool, role: str) -> None:
    weights = free/np.sqrt(np.where(free, matrix.getDiagonal().array_r, 1))
    shifted = plus_diagonal(scaled(matrix, weights, weights), np.where(free, -SINGULAR, 1))
    if not _is_definite(shifted, may_factorise, must_converge=True):
        raise GSTError(f"{role} is singular, not positive definite: some perturbation has size zero in it, as a constant "
                       "has in inner(grad(u), grad(v))*dx, so its growth has no bound. Add a mass term, or exclude "
                       "those perturbations with ic_bcs.")


def _surroundings(matrix: PETSc.Mat, fields: list[slice]) -> Array:
    """For each unknown, the sum of the diagonal over those of its own field that it is coupled to."""
    starts, columns, entries = matrix.getValuesCSR()
    pattern = PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns, 1.0*(entries != 0)), comm=matrix.comm)
    in_field = np.zeros((len(fields), len(starts) - 1))
    for row, field in zip(in_field, fields):
        row[field] = 1
    sums = SparseMatrix(pattern).apply(in_field*abs(matrix.getDiagonal().array_r))
    pattern.destroy()
    return np.sum(in_field*sums, axis=0)


def _is_definite(matrix: PETSc.Mat, may_factorise: bool, must_converge: bool) -> bool:
    """By the signs of its pivots or, if it is too large for that, by how conjugate gradients fare."""
    comm, by_pivots = matrix.comm.tompi4py(), may_factorise and "mumps" in get_external_packages()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    options = OptionsManager(
        {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 1,
         "mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": 1} if by_pivots else
        {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": CONVERGED,
         "ksp_max_it": MOST_ITERATIONS if must_converge else FEW_ITERATIONS},
        default_prefix="gst_norm")
    ksp = PETSc.KSP().create(comm)
    ksp.setOperators(matrix)
    options.set_from_options(ksp)
    given = vector(comm, generator(comm).standard_normal(matrix.getLocalSize()[0]))
    with options.inserted_options():
        ksp.solve(given, given.duplicate())
    reason = ksp.getConvergedReason()
    if by_pivots:
        is_definite = reason > 0 and ksp.pc.getFactorMatrix().getInertia()[:2] == (0, 0)
    else:
        is_definite = reason > 0 or (not must_converge and reason != PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT)
    ksp.destroy()
    return not anywhere(comm, not is_definite)
