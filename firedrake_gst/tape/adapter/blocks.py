"""From blocks to records."""
from __future__ import annotations

from dataclasses import asdict
from typing import Any

import firedrake as fd
import ufl
from firedrake.adjoint_utils import blocks
from pyadjoint import Block
from pyop2 import op2

from ...support.forms import symbols, weighted_terms
from ...support.spaces import is_real, plain_space, same_space
from ..records import (
    AdjointInterpolation,
    Assembly,
    Combination,
    DirichletRegion,
    Equation,
    Foreign,
    Interpolation,
    Record,
    Solve,
    Unsupported,
)
from .conditions import boundary_value, flattened, region_of, unsettled_symbols
from .equations import free_equation, solver_equation
from .functions import space_path

# These only tell pyadjoint which Functions share storage, and the graph works that out itself.
BOOKKEEPING = (blocks.SubfunctionBlock, blocks.FunctionMergeBlock, blocks.DirichletBCBlock)


class BlockReader:
    """Describes blocks as records, looking only once at a form that many blocks share."""

    def __init__(self) -> None:
        self._equations: dict[Any, Equation] = {}
        self._conditions: dict[int, tuple[DirichletRegion, Any, list[Any]]] = {}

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
            self._equations[key] = free_equation(block) if solvers is None else solver_equation(block)
        equation = self._equations[key]
        depth = len(space_path(target.function_space()))
        conditions = [self._condition(bc, depth) for bc in flattened(block.bcs)]
        return Solve(target=target, reads=equation.symbols + equation.helpers, equation=equation,
                     conditions=[(region, value) for region, value, _ in conditions],
                     unsettled=[symbol for _, _, unsettled in conditions for symbol in unsettled])

    def _condition(self, bc: Any, depth: int) -> tuple[DirichletRegion, Any, list[Any]]:
        if id(bc) not in self._conditions:
            value = boundary_value(bc)
            self._conditions[id(bc)] = region_of(bc, len(bc._indices) - depth), value, unsettled_symbols(bc, value)
        return self._conditions[id(bc)]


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


def merged_variables(block: Any) -> tuple[Any, Any] | None:
    """For the block that follows a write to a subfunction: the parent's variables before and after."""
    if isinstance(block, blocks.FunctionMergeBlock):
        return block.get_dependencies()[1], block.get_outputs()[0]
    return None


def saves_after_writing(block: Any) -> bool:
    """Whether Firedrake may record this block's inputs only once it has overwritten its target, as for ``+=``."""
    return isinstance(block, blocks.AssembleBlock) or (
        isinstance(block, blocks.FunctionAssignBlock) and block.expr is not None)


def is_differentiable(block: Any) -> bool:
    kind = type(block)
    return all(getattr(kind, name) is not getattr(Block, name)
               or getattr(kind, f"{name}_component") is not getattr(Block, f"{name}_component")
               for name in ("evaluate_tlm", "evaluate_adj"))


def is_firedrakes(block: Any) -> bool:
    return type(block).__module__.startswith("firedrake.")
