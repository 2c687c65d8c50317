"""Everything that relies on the private parts of pyadjoint and of Firedrake's blocks.

When Firedrake changes its blocks, this is the one module to follow it.
"""
from __future__ import annotations

import gc
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils import blocks
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from firedrake.interpolation import Interpolator
from firedrake.solving_utils import set_defaults
from petsctools import flatten_parameters
from pyadjoint import Block, Control, ReducedFunctional
from pyop2 import op2

from ..support.forms import symbols, weighted_terms
from ..support.parallel import anywhere
from ..support.spaces import FIELDS, is_real, plain_space, same_space
from .records import (
    AdjointInterpolation,
    Assembly,
    Combination,
    Equation,
    Foreign,
    Interpolation,
    Path,
    Record,
    Solve,
    Unsupported,
    Wall,
)

SOLVER_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace", "appctx")
# These only tell pyadjoint which Functions share storage, and the graph works that out itself.
BOOKKEEPING = (blocks.SubfunctionBlock, blocks.FunctionMergeBlock, blocks.DirichletBCBlock)


class BlockReader:
    """Describes blocks as records, looking only once at a form that many blocks share."""

    def __init__(self) -> None:
        self._equations: dict[Any, Equation] = {}
        self._conditions: dict[int, tuple[Wall, Any, list[Any]]] = {}

    def records(self, block: Any) -> list[Record]:
        if isinstance(block, BOOKKEEPING) or not block.get_outputs():
            return []
        try:
            known = self._known(block, block.get_outputs()[0].output)
        except Exception as error:  # an odd block must not stop an analysis that does not pass through it
            known = _unsupported(block, f"its block could not be read ({type(error).__name__}: {error}).")
        if known is not None:
            return [known]
        return [Foreign(target=variable.output, reads=_read_objects(block), output_index=index)
                for index, variable in enumerate(block.get_outputs())]

    def _known(self, block: Any, target: Any) -> Record | None:
        # Exact types, as a subclass may have changed the mathematics.
        kind = type(block)
        if kind in (blocks.NonlinearVariationalSolveBlock, blocks.SolveVarFormBlock, blocks.ProjectBlock):
            return self._solve(block, target)
        if kind is blocks.FunctionAssignBlock and block.expr is not None:
            return _assignment(target, block.expr, symbols(block.expr))
        if kind in (blocks.FunctionAssignBlock, blocks.function.CofunctionAssignBlock) or (
                kind is blocks.ConstantAssignBlock and not block.assigned_list):
            source = block.get_dependencies()[0].output
            return _assignment(target, source, [source])
        if kind is blocks.AssembleBlock:
            return _assembly(target, block.form)
        if kind is blocks.MeshOutputBlock:
            return _unsupported(block, "the mesh moves.")
        return None

    def _solve(self, block: Any, target: Any) -> Record:
        solvers = getattr(block, "_ad_solvers", None)
        options = [(name, repr(value) if name == "solver_parameters" else id(value))
                   for name, value in block.forward_kwargs.items()] if solvers is None else []
        key = id(solvers), id(block.lhs), id(block.rhs), id(target), tuple(options)
        if key not in self._equations:
            self._equations[key] = _free_equation(block) if solvers is None else _solver_equation(block)
        equation = self._equations[key]
        depth = len(space_path(target.function_space()))
        conditions = [self._condition(bc, depth) for bc in _flatten(block.bcs)]
        return Solve(target=target, reads=equation.symbols + equation.helpers, equation=equation,
                     conditions=[(wall, value) for wall, value, _ in conditions],
                     unsettled=[symbol for _, _, unsettled in conditions for symbol in unsettled])

    def _condition(self, bc: Any, depth: int) -> tuple[Wall, Any, list[Any]]:
        if id(bc) not in self._conditions:
            value = _boundary_value(bc)
            self._conditions[id(bc)] = wall_of(bc, len(bc._indices) - depth), value, _unsettled_symbols(bc, value)
        return self._conditions[id(bc)]


def wall_of(bc: Any, levels: int) -> Wall:
    """Where a condition holds, within the space that is so many levels above its own."""
    path, space = bc._indices[len(bc._indices) - levels:], bc.function_space()
    if type(bc).nodes is fd.DirichletBC.nodes:
        usual = fd.DirichletBC.nodes.func(bc)
        if not anywhere(space.comm, not np.array_equal(usual, bc.nodes)):
            return Wall(path, tuple(bc.sub_domain))
    return Wall(path, (), bc)


def _flatten(bcs: Any) -> list[Any]:
    return [bc for item in bcs for bc in (_flatten(item) if isinstance(item, (list, tuple)) else [item])]


def _read_objects(block: Any) -> list[Any]:
    return [variable.output for variable in block.get_dependencies()]


def _unsupported(block: Any, reason: str) -> Record:
    return Unsupported(target=block.get_outputs()[0].output, reads=_read_objects(block), reason=reason)


def _assignment(target: Any, expression: Any, reads: list[Any]) -> Record:
    fields = [read for read in reads if isinstance(read, fd.Function) and not is_real(read.function_space())]
    if fields and not same_space(plain_space(fields[0].function_space()), plain_space(target.function_space())):
        # Between a mesh and its submesh.
        return Interpolation(target=target, reads=reads, expression=expression, options={"allow_missing_dofs": True})
    return Combination(target=target, reads=reads, expression=expression)


def _assembly(target: Any, form: Any) -> Record | None:
    if isinstance(form, ufl.Interpolate):
        dual, expression = form.argument_slots()
        options = {name: getattr(form.options, name) for name in asdict(type(form.options)())}
        if isinstance(dual, ufl.Coargument) and options["access"] in (None, op2.WRITE):
            return Interpolation(target=target, reads=symbols(expression), expression=expression, options=options)
        if form.is_adjoint and _is_plain_sum(dual) and not symbols(expression) and options["access"] is None:
            return AdjointInterpolation(target=target, reads=symbols(dual), form=dual, expression=expression,
                                        options=options)
    return Assembly(target=target, reads=symbols(form), form=form) if _is_plain_sum(form) else None


def _is_plain_sum(form: Any) -> bool:
    return all(isinstance(term, (ufl.Form, ufl.Cofunction)) for _, term in weighted_terms(form))


def _boundary_value(bc: Any) -> Any:
    # An expression is kept as its interpolant, and the original is the one that shows what it depends on.
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    maker = getattr(update, "func", update).__self__
    return maker.operand if isinstance(maker, Interpolator) else maker.source


def _unsettled_symbols(bc: Any, value: Any) -> list[Any]:
    first = bc._ad_args[1] if len(bc._ad_args) > 1 else bc._original_arg
    before = {id(symbol): symbol for symbol in symbols(*_flatten([first]))}
    after = {id(symbol): symbol for symbol in symbols(value)}
    return [symbol for key, symbol in (before | after).items() if (key in before) != (key in after)]


def _free_equation(block: Any) -> Equation:
    """The equation of a call of ``solve`` or ``project``."""
    keywords = block.forward_kwargs
    is_linear = len(block.lhs.arguments()) == 2
    solver = fd.LinearVariationalSolver if is_linear else fd.NonlinearVariationalSolver
    parameters = set_defaults(flatten_parameters(keywords.get("solver_parameters") or {}), block.lhs.arguments()[:1]*2,
                              ksp_defaults=solver.DEFAULT_KSP_PARAMETERS, snes_defaults=solver.DEFAULT_SNES_PARAMETERS)
    parameters = flatten_parameters(parameters)
    if prefix := keywords.get("options_prefix"):
        parameters.update(fd.PETSc.Options(prefix if prefix.endswith("_") else f"{prefix}_").getAll())
    jacobian = None if is_linear else keywords.get("J")
    single_step = not is_linear and _takes_one_step(parameters) and not _is_affine(block.lhs, block.func, jacobian)
    return _equation(block, block.rhs if is_linear else None, parameters, keywords, jacobian, keywords.get("Jp"),
                     keywords.get("form_compiler_parameters") or {}, single_step)


def _solver_equation(block: Any) -> Equation:
    """The equation of a solver object, which the tape holds as a residual even if it is linear."""
    solver = block._ad_solvers["forward_nlvs"]
    residual, unknown, jacobian = block.lhs, block.func, block.problem_J
    parameters = dict(solver.parameters)
    for name, value in flatten_parameters(block.solver_kwargs.get("solver_parameters") or {}).items():
        if str(parameters.get(name)).startswith("petsctools_appctx_key"):
            parameters[name] = value
    if solver._problem.is_linear and _unknown_only_in_action(residual, unknown, jacobian):
        jacobian, single_step = None, False
    else:
        if _is_derivative(jacobian, residual, unknown):
            jacobian = None
        single_step = _takes_one_step(parameters) and not _is_affine(residual, unknown, jacobian)
    preconditioner = None
    if parameters.get("pc_type") not in ("lu", "cholesky"):
        problem = _living_problem(residual)
        preconditioner = problem and problem.Jp
    return _equation(block, None, parameters, block.solver_kwargs, jacobian, preconditioner,
                     assembly_settings(residual)[0], single_step)


def _equation(block: Any, rhs: Any, parameters: dict[str, Any], keywords: Mapping[str, Any], jacobian: Any,
              preconditioner: Any, compiler_parameters: Mapping[str, Any], single_step: bool) -> Equation:
    used = symbols(block.lhs, rhs, jacobian if single_step else None)
    helpers = [symbol for symbol in symbols(jacobian, preconditioner) if not any(symbol is other for other in used)]
    return Equation(
        block.lhs, rhs, block.func, parameters, {name: keywords.get(name) for name in SOLVER_KEYWORDS}, jacobian,
        preconditioner, {name: value for name, value in compiler_parameters.items() if name != "scalar_type"},
        used, helpers, single_step, is_projection=isinstance(block, blocks.ProjectBlock))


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


def _living_problem(residual: Any) -> Any:
    """The user's problem, if it is alive. It alone knows its preconditioning form, and no block refers to it."""
    holders = gc.get_referrers(residual)
    attributes = [holder for holder in holders if isinstance(holder, dict) and holder.get("_ad_F") is residual]
    holders += gc.get_referrers(*attributes) if attributes else []
    problem = next((holder for holder in holders if isinstance(holder, fd.NonlinearVariationalProblem)), None)
    # Ranks collect their garbage at different times.
    return problem if all(residual.arguments()[0].function_space().comm.allgather(problem is not None)) else None


def assembly_settings(form: Any) -> tuple[dict[str, Any], list[Any]]:
    """The compiler parameters and conditions with which a form was last assembled. The tape drops both."""
    for _, term in weighted_terms(form):
        assemblers = getattr(term, "_cache", {}).get("firedrake.assemble.FormAssembler")
        if assemblers:
            assembler = list(assemblers.values())[-1]
            return dict(assembler._form_compiler_params), list(assembler._bcs)
    return {}, []


def space_path(space: Any) -> Path:
    """The indices that lead from the outermost space to this piece of it."""
    if space.parent is None:
        return ()
    return *space_path(space.parent), space.index if space.component is None else space.component


def storage(function: Any) -> tuple[list[Any], int | None]:
    """The arrays that hold a Function's values, and the component if it is a view of just one."""
    dat = function.dat
    if isinstance(dat, op2.DatView):
        return [dat._parent], function.function_space().component
    return list(dat), None


def whole_function(function: Any) -> Any:
    """The Function that this one is a subfunction of, or else itself."""
    while isinstance(function, FIELDS) and function.block_class is blocks.SubfunctionBlock:
        function = function._ad_args[0]
    return function


def merged_variables(block: Any) -> tuple[Any, Any] | None:
    """For the block that follows a write to a subfunction: the parent's variables before and after."""
    if isinstance(block, blocks.FunctionMergeBlock):
        return block.get_dependencies()[1], block.get_outputs()[0]
    return None


def saves_after_writing(block: Any) -> bool:
    """Whether Firedrake may record this block's inputs only once it has overwritten its target, as for ``+=``."""
    return isinstance(block, blocks.AssembleBlock) or (
        isinstance(block, blocks.FunctionAssignBlock) and block.expr is not None)


def conditions_applied_to(function: Any) -> list[Any]:
    """The conditions ``bc`` of every ``bc.apply(function)`` made while recording, which leaves no block."""
    return vars(function).get("bcs", [])


def is_differentiable(block: Any) -> bool:
    kind = type(block)
    return all(getattr(kind, name) is not getattr(Block, name)
               or getattr(kind, f"{name}_component") is not getattr(Block, f"{name}_component")
               for name in ("evaluate_tlm", "evaluate_adj"))


def is_firedrakes(block: Any) -> bool:
    return type(block).__module__.startswith("firedrake.")


def has_schedule(tape: Any) -> bool:
    return tape._checkpoint_manager is not None


def checkpoint(variable: Any, tape: Any, follow_copies: bool = False) -> Any:
    """What the tape saved for a block variable, or None. A plain copy only points at its source."""
    saved = variable.checkpoint
    if saved is None and has_schedule(tape):
        saved = next((step._checkpoint[variable] for step in tape.timesteps[:1] if variable in step._checkpoint), None)
    if isinstance(saved, DelegatedFunctionCheckpoint):
        return (checkpoint(saved.other, tape, True) or saved.other.output) if follow_copies else None
    return saved


def restored(variable: Any, saved: Any) -> Any:
    """A checkpoint as a value, read from disk if that is where it is."""
    return variable.output._ad_restore_at_checkpoint(saved)


@contextmanager
def lent(variables: list[Any], values: Mapping[Any, Any]) -> Iterator[None]:
    """Lend block variables out with no derivatives and with the given values, and put everything back after."""
    names = "_checkpoint", "tlm_value", "adj_value", "is_control_dependent"
    before = [[getattr(variable, name) for name in names] for variable in variables]
    try:
        for variable in variables:
            variable.tlm_value = variable.adj_value = None
            variable._checkpoint = values.get(variable, variable._checkpoint)
        yield
    finally:
        for variable, state in zip(variables, before):
            for name, value in zip(names, state):
                setattr(variable, name, value)


@contextmanager
def detached(functions: list[Any]) -> Iterator[None]:
    """Take Functions off the tape that they are on, and put them back after."""
    variables = [function.block_variable for function in functions]
    try:
        for function in functions:
            function.create_block_variable()
        yield
    finally:
        for function, variable in zip(functions, variables):
            function.block_variable = variable


def forget(tape: Any) -> None:
    """Empty a tape, and cut the links by which the model's Functions would keep its values alive."""
    for block in tape.get_blocks():
        for variable in block.get_outputs():
            if variable.output.block_variable is variable:
                variable.output.create_block_variable()
    tape.clear_tape()


def reduced_functional(output: Any, inputs: list[Any], tape: Any) -> Any:
    """A `ReducedFunctional` between block variables that need not be the latest of their Functions."""
    controls = [Control(variable.output) for variable in inputs]
    for control, variable in zip(controls, inputs):
        control.block_variable = variable
    functional = fd.Function(output.output.function_space())
    functional.block_variable = output
    return ReducedFunctional(functional, controls, tape=tape)
