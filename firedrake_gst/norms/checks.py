"""Is a user's matrix a norm? It is scaled to a unit diagonal first, so that units and cell sizes do not matter."""
from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager, get_external_packages

from ..errors import GSTError
from ..support.matrices import plus_diagonal, scaled, squared_row_lengths, transposed, vector
from ..support.parallel import Array, anywhere, generator

UNSEEN = 1e-24  # the square of a basis function that vanishes but for rounding
ROUNDING = 1e-10
SINGULAR = 1e-13


def seen_unknowns(matrix: Any) -> Array:
    diagonal = matrix.getDiagonal()
    return diagonal.array_r > UNSEEN*diagonal.norm(PETSc.NormType.INFINITY)


def require_semidefinite(matrix: Any, may_factorise: bool, role: str) -> None:
    comm, size = matrix.comm.tompi4py(), matrix.norm(PETSc.NormType.FROBENIUS)
    if not np.isfinite(size):
        raise GSTError(f"{role} has entries that are not finite. Look for a division by zero in its form.")
    seen = seen_unknowns(matrix)
    unit = _unit_diagonal(matrix, seen)
    skew = transposed(matrix)
    skew.axpy(-1.0, matrix)
    weights = _weights(matrix, seen)
    if (skew.norm(PETSc.NormType.FROBENIUS) > ROUNDING*size
            or scaled(skew, weights, weights).norm(PETSc.NormType.INFINITY) > ROUNDING):
        raise GSTError(f"{role} is not symmetric. Exchanging its trial and test functions must leave it unchanged; "
                       "(a + adjoint(a))/2 gives the same lengths.")
    if (anywhere(comm, np.any(squared_row_lengths(matrix)[~seen] > UNSEEN*size**2))
            or not _is_definite(plus_diagonal(unit, np.where(seen, ROUNDING, 1)), may_factorise, must_converge=False)):
        raise GSTError(f"{role} is negative for some Functions, so it is no norm. Write it as a sum of squares with "
                       "weights that are nowhere negative.")


def require_definite(matrix: Any, free: Array, may_factorise: bool, role: str) -> None:
    shifted = plus_diagonal(_unit_diagonal(matrix, free), np.where(free, -SINGULAR, 1))
    if not _is_definite(shifted, may_factorise, must_converge=True):
        raise GSTError(f"{role} is singular, not positive definite: some perturbation has size zero in it, as a constant "
                       "has in inner(grad(u), grad(v))*dx, so its growth has no bound. Add a mass term, or exclude "
                       "those perturbations with ic_bcs.")


def _weights(matrix: Any, seen: Array) -> Array:
    return seen/np.sqrt(np.where(seen, matrix.getDiagonal().array_r, 1))


def _unit_diagonal(matrix: Any, seen: Array) -> Any:
    weights = _weights(matrix, seen)
    return scaled(matrix, weights, weights)


def _is_definite(matrix: Any, may_factorise: bool, must_converge: bool) -> bool:
    """By the signs of its pivots or, if it is too large for that, by how conjugate gradients fare."""
    comm, by_pivots = matrix.comm.tompi4py(), may_factorise and "mumps" in get_external_packages()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    options = OptionsManager(
        {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_13": 1,
         "mat_mumps_icntl_14": 200, "mat_mumps_icntl_24": 1} if by_pivots else
        {"ksp_type": "cg", "pc_type": "none", "ksp_rtol": 1e-8, "ksp_max_it": 10_000 if must_converge else 300},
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
