"""From the ways in which a user writes a norm or a constraint to its matrix."""
from __future__ import annotations

from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from ufl.algorithms.check_arities import ArityMismatch

from ..errors import GSTError
from ..support.forms import is_empty
from ..support.matrices import as_aij, block_diagonal, diagonal_matrix, from_local_rows, joined, transposed, zero_matrix
from ..support.spaces import has_real_part, is_real, local_size, owned_values, plain_space, same_space
from .covariance import CovarianceOperator

OneNorm: TypeAlias = str | ufl.BaseForm | PETSc.Mat | CovarianceOperator | None
FACET_FAMILIES = "HDiv Trace", "Boundary Quadrature"
NAMES = "mass", "L2", "H1"
EXAMPLE = "inner(TrialFunction(V), TestFunction(V))*dx"


def norm_matrix(norm: OneNorm, space: WithGeometry, role: str) -> PETSc.Mat:
    if norm is None:
        return diagonal_matrix(space.comm, np.ones(local_size(space)))
    if isinstance(norm, str) and norm in NAMES:
        return block_diagonal([_named(norm, part if part.boundary_set else plain_space(part)) for part in space])
    if isinstance(norm, PETSc.Mat):
        sizes = local_size(space), space.dof_dset.layout_vec.getSize()
        if norm.getType() in (None, "python", "shell"):
            raise GSTError(f"{role} is a PETSc matrix without entries. Assemble it, or pass its form.")
        if not all(space.comm.allgather(norm.getSizes() == (sizes, sizes))):
            raise GSTError(f"{role} is a matrix of size {norm.getSize()}, but its function space has {sizes[1]} unknowns "
                           "(or they are spread differently over the ranks). Assemble it on that space.")
        return as_aij(norm)
    if not isinstance(norm, ufl.BaseForm):
        given = repr(norm) if isinstance(norm, str) else f"a {type(norm).__name__}"
        raise GSTError(f'{role} must be "mass", "H1", None, an assembled matrix, a covariance operator or a bilinear '
                       f"form such as {EXAMPLE}; not {given}.")
    if not all(same_space(side, space) for side in _argument_spaces(norm, role, EXAMPLE)):
        raise GSTError(f"{role} is on the wrong function space. Take its trial and test functions from "
                       "f.function_space(), for the Function f that it measures.")
    return _assembled(norm, role)


def constraint_matrix(form: ufl.BaseForm, space: WithGeometry, role: str) -> tuple[PETSc.Mat, WithGeometry]:
    """With a column for each unknown of `space`, whichever argument is on that space; and the space of its rows."""
    example = "div(TrialFunction(V))*TestFunction(Q)*dx"
    if not isinstance(form, ufl.BaseForm):
        raise GSTError(f"{role} must be a bilinear form such as {example}, not a {type(form).__name__}.")
    test, trial = _argument_spaces(form, role, example)
    if same_space(trial, space):
        return _assembled(form, role), test
    if same_space(test, space):
        return transposed(_assembled(form, role)), trial
    raise GSTError(f"{role} is on the wrong function space. Take its trial function from the input's, as in {example}.")


def _named(name: str, space: WithGeometry) -> PETSc.Mat:
    mesh, element = space.mesh(), repr(space.ufl_element())
    if is_real(space):
        return diagonal_matrix(space.comm, np.full(local_size(space), fd.assemble(fd.Constant(1)*fd.dx(mesh))))
    u, v = fd.TrialFunction(space), fd.TestFunction(space)
    if any(family in element for family in FACET_FAMILIES):
        outer, inner = ((fd.ds_v, fd.ds_b, fd.ds_t), (fd.dS_v, fd.dS_h)) if mesh.extruded else ((fd.ds,), (fd.dS,))
        outer = outer[:1] if mesh.extruded_periodic else outer
        form = sum([fd.inner(u, v)*facets(mesh) for facets in outer]
                   + [fd.inner(u("+"), v("+"))*facets(mesh) for facets in inner])
    elif name == "H1" and mesh.topological_dimension and "Quadrature" not in element:
        form = (fd.inner(u, v) + fd.inner(fd.grad(u), fd.grad(v)))*fd.dx(mesh)
    else:
        form = fd.inner(u, v)*fd.dx(mesh)
    return _assembled(form, f'The "{name}" norm')


def _argument_spaces(form: ufl.BaseForm, role: str, example: str) -> list[WithGeometry]:
    try:
        arguments = form.arguments()
    except ValueError as error:
        raise GSTError(f"{role} is not a bilinear form ({error}). Write it like {example}.") from None
    if len(arguments) != 2:
        raise GSTError(f"{role} is not bilinear: it has {len(arguments)} of the two arguments, a trial and a test "
                       f"function. Write it like {example}.")
    return [argument.function_space() for argument in arguments]


def _assembled(form: ufl.BaseForm, role: str) -> PETSc.Mat:
    bcs, (test, trial) = None, (argument.function_space() for argument in form.arguments())
    has_numbers = has_real_part(test) or has_real_part(trial)
    if isinstance(form, fd.MatrixBase):
        if not (form.petscmat.getType() == "python" or has_numbers) or not isinstance(form.a, ufl.Form):
            return as_aij(form.petscmat)
        form, bcs = form.a, form.bcs
    try:
        if not has_numbers:
            return as_aij(fd.assemble(form, bcs=bcs, mat_type="aij").petscmat)
        return joined([[_block(ExtractSubBlock().split(form, (row, column)), rows, columns)
                        for column, columns in enumerate(trial)] for row, rows in enumerate(test)])
    except ArityMismatch as error:
        raise GSTError(f"{role} is not bilinear ({error}). Every term needs one trial and one test function.") from None
    except Exception as error:  # the form compiler has many kinds
        raise GSTError(f"{role} could not be assembled ({type(error).__name__}: {error}). Pass a bilinear form that "
                       "suits this function space, or None for the Euclidean norm.") from error


def _block(form: ufl.BaseForm, test: WithGeometry, trial: WithGeometry) -> PETSc.Mat:
    """Firedrake has no matrix with entries for a Real space, so each of its numbers is given a column here."""
    if is_empty(form):
        return zero_matrix(test.comm, local_size(test), local_size(trial))
    if not is_real(trial):
        return transposed(_block(fd.adjoint(form), trial, test)) if is_real(test) else as_aij(
            fd.assemble(form, mat_type="aij").petscmat)
    units = np.eye(trial.value_size).reshape(-1, *trial.value_shape)
    columns = [owned_values(fd.assemble(ufl.replace(form, {form.arguments()[1]: fd.Constant(unit)}))) for unit in units]
    return from_local_rows(test.comm, np.array(columns).T, (local_size(trial), len(units)))
