"""The equations of Firedrake's solve blocks, and the options that they were solved with."""
from __future__ import annotations

import gc
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks
from firedrake.solving_utils import set_defaults
from petsctools import OptionsManager, flatten_parameters

from ...support.forms import symbols, weighted_terms
from ..records import Equation

SOLVER_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx")
NOT_FOR_SOLVERS = ("gst_", "eps_", "svd_", "st_", "bv_", "rg_", "log_", "options_", "citations", "help", "info")


def free_equation(block: Any) -> Equation:
    """The equation of a call of ``solve`` or ``project``."""
    keywords = block.forward_kwargs
    is_linear = len(block.lhs.arguments()) == 2
    solver = fd.LinearVariationalSolver if is_linear else fd.NonlinearVariationalSolver
    parameters = set_defaults(flatten_parameters(keywords.get("solver_parameters") or {}), block.lhs.arguments()[:1]*2,
                              ksp_defaults=solver.DEFAULT_KSP_PARAMETERS, snes_defaults=solver.DEFAULT_SNES_PARAMETERS)
    parameters = flatten_parameters(parameters)
    if (prefix := keywords.get("options_prefix")) is not None:
        parameters.update(_solver_options(OptionsManager({}, prefix).parameters, prefix))
    jacobian = None if is_linear else keywords.get("J")
    single_step = not is_linear and _takes_one_step(parameters) and not _is_affine(block.lhs, block.func, jacobian)
    return _equation(block, block.rhs if is_linear else None, parameters, keywords, jacobian, keywords.get("Jp"),
                     keywords.get("form_compiler_parameters") or {}, single_step)


def solver_equation(block: Any, seen: fd.NonlinearVariationalProblem | None) -> Equation:
    """The equation of a solver object, which the tape holds as a residual even if it is linear.

    `seen` is its problem, if `record` was watching.
    """
    solver = block._ad_solvers["forward_nlvs"]
    residual, unknown, jacobian = block.lhs, block.func, block.problem_J
    given = flatten_parameters(block.solver_kwargs.get("solver_parameters") or {})
    parameters = {name: solver.parameters[name] for name in given} | _solver_options(solver.parameters,
                                                                                     solver.options_prefix)
    for name, value in given.items():
        if str(parameters.get(name)).startswith("petsctools_appctx_key"):
            parameters[name] = value
    if solver._problem.is_linear and _unknown_only_in_action(residual, unknown, jacobian):
        jacobian, single_step = None, False
    else:
        if _is_derivative(jacobian, residual, unknown):
            jacobian = None
        single_step = _takes_one_step(parameters) and not _is_affine(residual, unknown, jacobian)
    if seen is not None:
        return _equation(block, None, parameters, block.solver_kwargs, jacobian, seen.Jp,
                         seen.form_compiler_parameters or {}, single_step)
    # With a nullspace, the result can depend on the preconditioner. Otherwise it is not worth a collection to be sure.
    has_nullspace = block.solver_kwargs.get("nullspace") is not None
    problem = _reachable_problem(residual, even_without_preconditioner=has_nullspace)
    equation = _equation(block, None, parameters, block.solver_kwargs, jacobian, problem and problem.Jp,
                         assembly_settings(residual)[0], single_step)
    equation.may_have_lost_preconditioner = has_nullspace and problem is None
    return equation


def _equation(block: Any, rhs: Any, parameters: dict[str, Any], keywords: Mapping[str, Any], jacobian: Any,
              preconditioner: Any, compiler_parameters: Mapping[str, Any], single_step: bool) -> Equation:
    used = symbols(block.lhs, rhs, jacobian if single_step else None)
    helpers = [symbol for symbol in symbols(jacobian, preconditioner) if not any(symbol is other for other in used)]
    return Equation(
        block.lhs, rhs, block.func, parameters, {name: keywords.get(name) for name in SOLVER_KEYWORDS}, jacobian,
        preconditioner, {name: value for name, value in compiler_parameters.items() if name != "scalar_type"},
        used, helpers, single_step, is_projection=isinstance(block, blocks.ProjectBlock))


def _solver_options(options: Mapping[str, object], prefix: str) -> dict[str, object]:
    """With an empty prefix, a solver is handed the whole command line."""
    return {name: value for name, value in options.items() if prefix or not name.startswith(NOT_FOR_SOLVERS)}


def _takes_one_step(parameters: Mapping[str, Any]) -> bool:
    return parameters.get("snes_type") == "ksponly"


def _integrals(form: Any) -> list[Any]:
    return [integral for _, term in weighted_terms(form) if isinstance(term, ufl.Form) for integral in term.integrals()]


def _is_derivative(jacobian: Any, residual: Any, unknown: Any) -> bool:
    return _integrals(jacobian) == _integrals(fd.derivative(residual, unknown))


def _is_affine(residual: Any, unknown: Any, given_jacobian: Any) -> bool:
    """Whether one Newton step is sure to solve the equation."""
    if given_jacobian is not None:
        return False
    slope = ufl.algorithms.expand_derivatives(fd.derivative(ufl.Form(_integrals(residual)), unknown))
    return unknown not in slope.coefficients()


def _unknown_only_in_action(residual: Any, unknown: Any, operator: Any) -> bool:
    """For ``residual = action(operator, unknown) - rhs``: whether neither operator nor rhs holds the unknown."""
    def mentions(form: Any) -> int:
        return sum(unknown in ufl.algorithms.extract_coefficients(integral) for integral in _integrals(form))
    return not mentions(operator) and mentions(residual) == mentions(fd.action(operator, unknown))


def _reachable_problem(residual: ufl.BaseForm, even_without_preconditioner: bool) -> fd.NonlinearVariationalProblem | None:
    """The user's problem, which alone knows its Jp, if the user can still reach it. No block refers to it.

    One that is only waiting to be collected does not count, so the answer never depends on when that happens.
    """
    def found() -> fd.NonlinearVariationalProblem | None:
        kinds = [fd.NonlinearVariationalProblem]
        for kind in kinds:
            kinds += kind.__subclasses__()
        return next((holder for holder in gc.get_referrers(*kinds) if type(holder) in kinds
                     and getattr(holder, "_ad_F", None) is residual
                     and (even_without_preconditioner or holder.Jp is not None)), None)

    comm = residual.arguments()[0].function_space().comm
    if not all(comm.allgather(found() is not None)):
        return None
    gc.collect()
    problem = found()
    return problem if all(comm.allgather(problem is not None)) else None


def assembly_settings(form: Any) -> tuple[dict[str, Any], list[Any]]:
    """The compiler parameters and conditions with which a form was last assembled. The tape drops both."""
    for _, term in weighted_terms(form):
        assemblers = getattr(term, "_cache", {}).get("firedrake.assemble.FormAssembler")
        if assemblers:
            assembler = list(assemblers.values())[-1]
            return dict(assembler._form_compiler_params), list(assembler._bcs)
    return {}, []
