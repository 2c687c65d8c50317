"""From blocks to records."""
from __future__ import annotations

from collections.abc import Hashable
from copy import copy
from dataclasses import asdict

import firedrake as fd
import ufl
from pyadjoint import Block, OverloadedType
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

from ...errors import GSTError
from ...support.forms import Symbolic, symbols, weighted_terms
from ...support.spaces import is_real, plain_space, same_space
from ...support.versions import unknown_firedrake
from ..notes import Note, RecordBlock, note_of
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
    Symbol,
    Unsupported,
)
from .conditions import boundary_value, flattened, region_of, unsettled_symbols
from .equations import assembly_settings, free_equation, solver_equation
from .functions import space_path
from .problems import ReachableProblems

# These only tell pyadjoint which Functions share storage, and the graph works that out itself.
BOOKKEEPING = "SubfunctionBlock", "FunctionMergeBlock", "DirichletBCBlock"
SOLVES = "NonlinearVariationalSolveBlock", "SolveVarFormBlock", "ProjectBlock"
ASSIGNMENTS = "FunctionAssignBlock", "CofunctionAssignBlock", "ConstantAssignBlock"
TRUSTED = "SupermeshProjectBlock", "MeshInputBlock"  # to run their own derivatives
KNOWN = *BOOKKEEPING, *SOLVES, *ASSIGNMENTS, *TRUSTED, "AssembleBlock", "MeshOutputBlock"
NO_EXTREMES = ("an interpolation with access=MIN or MAX has no derivative in Firedrake. Write it with min_value or "
               "max_value, or use VertexBasedLimiter.")
CALLBACKS = [f"{when}_{what}_callback" for when in ("pre", "post") for what in ("function", "jacobian")]


def kind_of(block: Block) -> str | None:
    """The name of one of Firedrake's own blocks. A user's subclass has none, as it may have changed the mathematics."""
    return type(block).__name__ if type(block).__module__.startswith("firedrake.") else None


class BlockReader:
    """Describes blocks as records, looking only once at a form that many blocks share."""

    def __init__(self) -> None:
        self._equations: dict[Hashable, Equation] = {}
        self._problems = ReachableProblems()
        self._regions: dict[tuple[int, int], DirichletRegion] = {}
        self._values: dict[int, tuple[Symbolic, list[Symbol]]] = {}

    def records(self, block: Block) -> list[Record]:
        kind = kind_of(block)
        if kind is not None and kind not in KNOWN:  # not even its inputs can be trusted
            raise GSTError(unknown_firedrake(f"The tape holds Firedrake's {kind}"))
        if kind in BOOKKEEPING or not block.get_outputs():
            return []
        try:
            known = self._known(block, kind, block.get_outputs()[0].output)
        except Exception as error:  # an odd block must not stop an analysis that does not pass through it
            known = _unsupported(block, f"its block could not be read ({type(error).__name__}: {error}).")
        if known is not None:
            return [known]
        return [Foreign(target=variable.output, reads=_read_objects(block), output_index=index)
                for index, variable in enumerate(block.get_outputs())]

    def _known(self, block: Block, kind: str | None, target: OverloadedType) -> Record | None:
        if isinstance(block, RecordBlock):
            return copy(block.record)
        if kind in SOLVES:
            return self._solve(block, target)
        if kind == "FunctionAssignBlock" and block.expr is not None:
            return assignment(target, block.expr, symbols(block.expr))
        if kind in ASSIGNMENTS and not getattr(block, "assigned_list", False):
            source = block.get_dependencies()[0].output
            return assignment(target, source, [source])
        if kind == "AssembleBlock":
            return _assembly(target, block.form, note_of(block))
        if kind == "MeshOutputBlock":
            return _unsupported(block, "the mesh moves.")
        return None

    def _solve(self, block: Block, target: fd.Function) -> Record:
        note, bcs = note_of(block), flattened(block.bcs)
        equation, depth = self._equation(block, target, note), len(space_path(target.function_space()))
        if note is not None and note.boundary_values is not None:
            values, unsettled = note.boundary_values, []
        else:
            values = [self._last_value(bc)[0] for bc in bcs]
            unsettled = [symbol for bc in bcs for symbol in self._last_value(bc)[1]]
        return Solve(target=target, reads=equation.symbols + equation.helpers, equation=equation,
                     conditions=[(self._region(bc, depth), value) for bc, value in zip(bcs, values)], unsettled=unsettled,
                     applies_bcs_first=equation.applies_bcs_first and kind_of(block) != "ProjectBlock",
                     solution=note.problem.u if note and note.problem and note.problem.restrict else None)

    def _equation(self, block: Block, target: fd.Function, note: Note | None) -> Equation:
        solvers = getattr(block, "_ad_solvers", None)
        options = [(name, repr(value) if name in ("solver_parameters", "form_compiler_parameters") else id(value))
                   for name, value in block.forward_kwargs.items()] if solvers is None else []
        key = id(solvers), id(block.lhs), id(block.rhs), id(target), tuple(options), note is None
        if key not in self._equations:
            equation = free_equation(block) if solvers is None else solver_equation(block, note and note.problem,
                                                                                    self._problems)
            equation.callbacks = tuple(name for name in CALLBACKS if block.forward_kwargs.get(name))
            equation.is_projection &= note is None  # or else its options are known
            if note and note.preconditioner_type not in (None, "python", "shell"):  # those need more than their name
                equation.parameters["pc_type"] = note.preconditioner_type
            self._equations[key] = equation
        return self._equations[key]

    def _region(self, bc: fd.DirichletBC, depth: int) -> DirichletRegion:
        if (id(bc), depth) not in self._regions:
            self._regions[id(bc), depth] = region_of(bc, len(bc._indices) - depth)
        return self._regions[id(bc), depth]

    def _last_value(self, bc: fd.DirichletBC) -> tuple[Symbolic, list[Symbol]]:
        if id(bc) not in self._values:
            value = boundary_value(bc)
            self._values[id(bc)] = value, unsettled_symbols(bc, value)
        return self._values[id(bc)]


def _read_objects(block: Block) -> list[OverloadedType]:
    return [variable.output for variable in block.get_dependencies()]


def _unsupported(block: Block, reason: str) -> Record:
    return Unsupported(target=block.get_outputs()[0].output, reads=_read_objects(block), reason=reason)


def assignment(target: OverloadedType, expression: Symbolic, reads: list[OverloadedType]) -> Record:
    fields = [read for read in reads if isinstance(read, fd.Function) and not is_real(read.function_space())]
    if fields and not same_space(plain_space(fields[0].function_space()), plain_space(target.function_space())):
        # Between a mesh and its submesh.
        return Interpolation(target=target, reads=reads, expression=expression, options={"allow_missing_dofs": True})
    return Combination(target=target, reads=reads, expression=expression)


def _assembly(target: OverloadedType, form: ufl.BaseForm, note: Note | None) -> Record | None:
    parameters, bcs = assembly_settings(form) if note is None else (note.compiler_parameters or {}, note.bcs)
    if isinstance(form, ufl.Interpolate):
        dual, expression = form.argument_slots()
        options = {name: getattr(form.options, name) for name in asdict(type(form.options)())}
        if options["access"] in (op2.MIN, op2.MAX):
            return Unsupported(target=target, reads=symbols(form), reason=NO_EXTREMES)
        if isinstance(dual, ufl.Coargument):
            return Interpolation(target=target, reads=symbols(expression), expression=expression, options=options)
        if form.is_adjoint and _is_plain_sum(dual) and not symbols(expression) and options["access"] is None:
            return AdjointInterpolation(target=target, reads=symbols(dual), form=dual, expression=expression,
                                        options=options)
    if not _is_plain_sum(form):
        return None
    return Assembly(target=target, reads=symbols(form), form=form, compiler_parameters=parameters, bcs=list(bcs))


def _is_plain_sum(form: ufl.BaseForm) -> bool:
    return all(isinstance(term, (ufl.Form, ufl.Cofunction)) for _, term in weighted_terms(form))


def merged_variables(block: Block) -> tuple[BlockVariable, BlockVariable] | None:
    """For the block that follows a write to a subfunction: the parent's variables before and after."""
    if kind_of(block) == "FunctionMergeBlock":
        return block.get_dependencies()[1], block.get_outputs()[0]
    return None


def saves_after_writing(block: Block) -> bool:
    """Whether Firedrake may record this block's inputs only once it has overwritten its target, as for ``+=``."""
    return kind_of(block) == "AssembleBlock" or (kind_of(block) == "FunctionAssignBlock" and block.expr is not None)


def is_differentiable(block: Block) -> bool:
    kind = type(block)
    return all(getattr(kind, name) is not getattr(Block, name)
               or getattr(kind, f"{name}_component") is not getattr(Block, f"{name}_component")
               for name in ("evaluate_tlm", "evaluate_adj"))


def is_firedrakes(block: Block) -> bool:
    return kind_of(block) is not None
