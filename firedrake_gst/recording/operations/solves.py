"""Variational solvers, ``solve``, and solves with an assembled matrix."""
from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils.blocks import SolveVarFormBlock

from ...errors import GSTError
from ...tape import adapter
from ...tape.records import Unsupported
from ..lines import users_line
from ..recorder import Observed, recording_hook, run_as_block, run_as_record, symbols_and_meshes
from .callbacks import watching_callbacks
from .conditions import present_values
from .matrices import bilinear, form_of, has_left_its_form, holds_matrix, symbols_behind
from .products import NO_PRODUCT, with_forms_for_matrices

NO_FORM = ("it solves with a matrix that is not that of a form: one that was changed after it was assembled, or whose "
           "coefficients changed between then and record(), or that was assembled again with other boundary conditions. "
           "Put all its terms into the form, and assemble a new matrix under record().")


def _solve(original: Callable[..., Any], *args: Any, **options: Any) -> Any:
    if len(args) < 2 or not isinstance(args[0], ufl.equation.Equation) or any(map(holds_matrix, (args[0].lhs, args[0].rhs))):
        options.pop("ad_block_tag", None)
        return original.__wrapped__(*args, **options)  # type: ignore[attr-defined]  # it makes a solver object
    equation, unknown, *rest = args
    values, reads = present_values(adapter.flattened([*(bcs for bcs in (*rest, options.get("bcs")) if bcs)]))
    reads += symbols_and_meshes(equation.lhs, equation.rhs, options.get("J"), options.get("Jp"))
    with Observed(reads, [unknown] if isinstance(unknown, fd.Function) else []) as note:
        note.boundary_values = values
        return original(*args, **options)


def _use_solver(original: Callable[..., Any], solver: fd.NonlinearVariationalSolver, bounds: Any = None,
                **options: Any) -> Any:
    if bounds is not None:
        raise GSTError(f"At {users_line()}: a solve with bounds cannot be recorded, as it is no equation. Impose the "
                       "bounds with a smooth penalty term.")
    problem = solver._problem
    if isinstance(problem.J, fd.MatrixBase) and problem.is_linear:
        return _with_matrix(solver, problem.u, None, partial(original, solver))
    residual, jacobian = _equation_of(problem)
    if holds_matrix(residual):
        residual, jacobian = with_forms_for_matrices(residual, problem.u_restrict), bilinear(jacobian)
        if holds_matrix(residual) or (jacobian is None and solver.snes.getType() == "ksponly"):
            record = Unsupported(target=problem.u, reads=symbols_behind(residual, problem.J), reason=NO_PRODUCT)
            return run_as_record(record, partial(original, solver))
    values, reads = present_values(problem.bcs)
    equation_symbols = [*reads, *symbols_and_meshes(residual)]
    with Observed(equation_symbols + symbols_and_meshes(jacobian, problem.Jp), [problem.u, problem.u_restrict]) as note:
        note.boundary_values, note.problem = values, problem
        note.assembles_jacobian = not (problem._constant_jacobian and solver._ctx._jacobian_assembled)
        if (ksp := solver.snes.ksp).getType() == "preonly":
            note.preconditioner_type = ksp.pc.getType()
        with watching_callbacks(solver, equation_symbols, note):
            if residual is problem.F:
                try:
                    return original(solver, **options)
                except Exception:
                    # pyadjoint builds copies of the solver before anything is solved. If it cannot, we need none.
                    if solver._ad_solvers["adjoint_lvs"] is not None:
                        raise
            return _with_own_block(solver, residual, jacobian, partial(original, solver))


def _with_own_block(solver: fd.NonlinearVariationalSolver, residual: ufl.BaseForm, jacobian: ufl.BaseForm | None,
                    action: Callable[[], Any]) -> Any:
    problem = solver._problem
    if problem.is_linear and adapter.unknown_only_in_action(residual, problem.u_restrict, jacobian):
        jacobian = None  # one step solves the equation, so the guess is no data
    block = partial(_block, solver, ufl.equation.Equation(residual, 0), problem.u_restrict, problem.bcs, J=jacobian,
                    Jp=bilinear(problem.Jp))
    return run_as_block(block, problem.u_restrict, action)


def _equation_of(problem: fd.NonlinearVariationalProblem) -> tuple[ufl.BaseForm, ufl.BaseForm | None]:
    """The residual and the Jacobian, with the test function of the whole space."""
    residual, jacobian = problem.F, problem.J
    if problem.restrict and isinstance(residual, ufl.Interpolate):  # which only drops the rows of the conditions
        residual = residual.argument_slots()[0]
        jacobian = ufl.replace(jacobian, {jacobian.arguments()[0]: fd.TestFunction(problem.u.function_space())})
    return residual, jacobian


def _use_linear_solver(original: Callable[..., None], solver: fd.LinearSolver, x: fd.Function, b: fd.Cofunction) -> None:
    if not (isinstance(x, fd.Function) and isinstance(b, fd.Cofunction)):
        return original(solver, x, b)
    return _with_matrix(solver, x, b, partial(original, solver, x, b))


def _with_matrix(solver: fd.NonlinearVariationalSolver, unknown: fd.Function, rhs: fd.Cofunction | None,
                 action: Callable[[], Any]) -> Any:
    """Without `rhs`, the equation is the residual of the solver's own problem."""
    problem = solver._problem
    matrix, form = problem.J, form_of(problem.J)
    if rhs is None:
        residual = with_forms_for_matrices(problem.F, unknown)
    elif form is not None and matrix.has_bcs and has_left_its_form(matrix):
        # Firedrake takes one step, on the residual of the matrix's first form. That does not see the solver's iterate.
        present = {symbol: symbol.copy(deepcopy=True) for symbol in matrix.a.coefficients() if symbol is unknown}
        residual = fd.action(ufl.replace(matrix.a, present), unknown) - rhs
    else:
        residual = None
    if form is None or holds_matrix(residual):
        reads = symbols_behind(matrix, problem.F if rhs is None else rhs)
        record = Unsupported(target=unknown, reads=reads, reason=NO_FORM if form is None else NO_PRODUCT)
        return run_as_record(record, action)
    equation = form == rhs if residual is None else residual == 0
    is_exact = residual is None or (not matrix.has_bcs and adapter.unknown_only_in_action(residual, unknown, form))
    forms = {"J": None if is_exact else form,
             "Jp": form_of(problem.Jp) if isinstance(problem.Jp, fd.MatrixBase) else problem.Jp}
    values, reads = present_values(matrix.bcs)
    with Observed(reads + symbols_and_meshes(equation.lhs, equation.rhs, *forms.values()), [unknown]) as note:
        note.boundary_values = values
        return run_as_block(partial(_block, solver, equation, unknown, list(matrix.bcs), **forms), unknown, action)


def _block(solver: fd.NonlinearVariationalSolver, equation: ufl.equation.Equation, unknown: fd.Function,
           bcs: list[fd.DirichletBC], **forms: ufl.Form | None) -> SolveVarFormBlock:
    """The block of a call of ``solve`` that does what the solver does."""
    options = {name: value for name, value in solver._ad_kwargs.items() if not name.endswith("_callback")}
    options["solver_parameters"] = {"mat_type": solver._ctx.mat_type, "snes_type": solver.snes.getType(),
                                    **(options.get("solver_parameters") or {})}
    options["form_compiler_parameters"] = solver._problem.form_compiler_parameters
    return SolveVarFormBlock(equation, unknown, bcs, adj_kwargs=options, **options, **forms)


HOOKS = [
    recording_hook("firedrake.solving:solve", "args kwargs", _solve),
    recording_hook("firedrake.variational_solver:NonlinearVariationalSolver.solve", "self bounds", _use_solver),
    recording_hook("firedrake.linear_solver:LinearSolver.solve", "self x b", _use_linear_solver),
]
