"""The equations of Firedrake's solve blocks, and the options that they were solved with."""
from __future__ import annotations

from collections.abc import Hashable, Mapping, Set

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks
from firedrake.assemble import FormAssembler
from firedrake.solving_utils import set_defaults
from petsctools import OptionsManager, flatten_parameters
from pyadjoint import Block

from ...errors import GSTError
from ...support.forms import symbols, weighted_terms
from ..records import Equation
from .problems import ReachableProblems

SOLVER_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx")
NOT_FOR_SOLVERS = ("gst_", "eps_", "svd_", "st_", "bv_", "rg_", "log_", "options_", "citations", "help", "info")


def free_equation(block: Block) -> Equation:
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
                     keywords.get("form_compiler_parameters") or {}, single_step, is_linear)


def solver_equation(block: Block, seen: fd.NonlinearVariationalProblem | None, reachable: ReachableProblems) -> Equation:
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
    if solver._problem.is_linear and unknown_only_in_action(residual, unknown, jacobian):
        jacobian, single_step = None, False
    else:
        if _is_derivative(jacobian, residual, unknown):
            jacobian = None
        single_step = _takes_one_step(parameters) and not _is_affine(residual, unknown, jacobian)
    if seen is not None:
        return _equation(block, None, parameters, block.solver_kwargs, jacobian, seen.Jp,
                         seen.form_compiler_parameters or {}, single_step, seen.is_linear)
    # With a nullspace, the result can depend on the preconditioner. Otherwise it is not worth a collection to be sure.
    has_nullspace = block.solver_kwargs.get("nullspace") is not None
    problem = reachable.find(residual, only_with_preconditioner=not has_nullspace)
    equation = _equation(block, None, parameters, block.solver_kwargs, jacobian, problem and problem.Jp,
                         _compiler_parameters(residual), single_step, solver._problem.is_linear)
    equation.may_have_lost_preconditioner = has_nullspace and problem is None
    return equation


def _equation(block: Block, rhs: ufl.BaseForm | None, parameters: dict[str, object], keywords: Mapping[str, object],
              jacobian: ufl.BaseForm | None, preconditioner: ufl.BaseForm | None, compiler_parameters: Mapping[str, object],
              single_step: bool, is_linear: bool) -> Equation:
    used = symbols(block.lhs, rhs, jacobian if single_step else None)
    helpers = [symbol for symbol in symbols(jacobian, preconditioner) if not any(symbol is other for other in used)]
    return Equation(
        block.lhs, rhs, block.func, parameters, {name: keywords.get(name) for name in SOLVER_KEYWORDS}, jacobian,
        preconditioner, {name: value for name, value in compiler_parameters.items() if name != "scalar_type"},
        used, helpers, single_step, is_projection=isinstance(block, blocks.ProjectBlock),
        applies_bcs_first=bool(keywords.get("pre_apply_bcs", True)), is_linear=is_linear)


def _solver_options(options: Mapping[str, object], prefix: str) -> dict[str, object]:
    """With an empty prefix, a solver is handed the whole command line."""
    return {name: value for name, value in options.items() if prefix or not name.startswith(NOT_FOR_SOLVERS)}


def _takes_one_step(parameters: Mapping[str, object]) -> bool:
    return parameters.get("snes_type") == "ksponly"


def _integrals(form: ufl.BaseForm) -> list[ufl.Integral]:
    return [integral for _, term in weighted_terms(form) if isinstance(term, ufl.Form) for integral in term.integrals()]


def _is_derivative(jacobian: ufl.BaseForm, residual: ufl.BaseForm, unknown: fd.Function) -> bool:
    return _integrals(jacobian) == _integrals(fd.derivative(residual, unknown))


def _is_affine(residual: ufl.BaseForm, unknown: fd.Function, given_jacobian: ufl.BaseForm | None) -> bool:
    """Whether one Newton step is sure to solve the equation."""
    if given_jacobian is not None:
        return False
    slope = ufl.algorithms.expand_derivatives(fd.derivative(ufl.Form(_integrals(residual)), unknown))
    return unknown not in slope.coefficients()


def unknown_only_in_action(residual: ufl.BaseForm, unknown: fd.Function, operator: ufl.BaseForm) -> bool:
    """For ``residual = action(operator, unknown) - rhs``: whether neither operator nor rhs holds the unknown."""
    def mentions(form: ufl.BaseForm) -> int:
        return sum(unknown in ufl.algorithms.extract_coefficients(integral) for integral in _integrals(form))
    return not mentions(operator) and mentions(residual) == mentions(fd.action(operator, unknown))


def assembly_settings(form: ufl.BaseForm) -> tuple[dict[str, object], list[fd.DirichletBC]]:
    """The compiler parameters and the conditions with which a form was assembled. The tape drops both."""
    assemblers = _assemblers(form)
    _require_one({frozenset((bc.function_space(), str(bc.sub_domain)) for bc in assembler._bcs)
                  for assembler in assemblers}, "boundary conditions")
    return _compiler_parameters(form), list(assemblers[0]._bcs) if assemblers else []


def _compiler_parameters(form: ufl.BaseForm) -> dict[str, object]:
    found = [dict(assembler._form_compiler_params) for assembler in _assemblers(form)]
    _require_one({repr(sorted(item for item in parameters.items() if item[0] != "scalar_type")) for parameters in found},
                 "form_compiler_parameters")
    return found[0] if found else {}


def _assemblers(form: ufl.BaseForm) -> list[FormAssembler]:
    """A form keeps one for each way in which it was ever assembled, for as long as it lives."""
    caches = (getattr(term, "_cache", {}).get("firedrake.assemble.FormAssembler") for _, term in weighted_terms(form))
    return list(next(filter(None, caches), {}).values())


def _require_one(settings: Set[Hashable], what: str) -> None:
    if len(settings) > 1:
        raise GSTError(f"one form was assembled with different {what}, and the tape does not say which were used here. "
                       "Run the model under record()")
