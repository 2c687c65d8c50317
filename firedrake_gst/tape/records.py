"""What the model did, described without pyadjoint's blocks: values (nodes) and the records that make them."""
from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import Block, OverloadedType
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

from ..support.forms import Symbolic
from ..support.parallel import Array
from ..support.spaces import Layout

Path = tuple[int, ...]
Symbol: TypeAlias = fd.Function | fd.Cofunction | fd.Constant


@dataclass(eq=False)
class Node:
    """One value of one Function, Cofunction, Constant or number."""

    layout: Layout | None  # None for an object of a type that we cannot lay out
    owner: OverloadedType = None  # the model's object that held this value; None for a value in passing
    position: int = -1  # the tape block that made it
    producer: Record | None = None
    variable: BlockVariable = None  # the pyadjoint block variable that may have saved it
    overwritten: bool = False  # saved only after an in-place update, so the checkpoint is of a later value
    replaces: Node | None = None  # the value before, if the owner was declared to have changed off the tape
    is_last: bool = False  # the owner still holds it
    seen: Callable[[], Array] | None = None  # reads the values, if `record` saw them


@dataclass(eq=False, kw_only=True)
class Record:
    """One operation. The adapter fills in the model's objects, and the graph adds the nodes."""

    target: OverloadedType = None
    reads: list[OverloadedType] = field(default_factory=list)
    block: Block = None
    position: int = -1
    line: str | None = None  # of the user's script, if `record` was watching
    subset: tuple[op2.Set | None, ...] | None = None  # for each field of the target, the nodes that take the result
    inputs: list[Node] = field(default_factory=list)  # those of `reads` come first, in order
    output: Node = field(init=False)
    unseen: list[Node] = field(default_factory=list)  # inputs that pyadjoint does not know to be inputs

    def dependencies(self) -> list[Node]:
        """The inputs that the output depends on."""
        return self.inputs

    def data(self) -> list[Node]:
        """The inputs that are data of the operation, and not just what it overwrites or starts from."""
        return self.dependencies()


@dataclass(eq=False, kw_only=True)
class Selection(Record):
    """``output = base; output[places] = source[picks]``. None stands for zeros, or for all entries."""

    base: Node | None = None
    source: Node | None = None
    places: Array | None = None
    picks: Array | None = None
    path: Path = ()  # the piece that is read, or written if there is a base
    base_is_data: bool = False

    def __post_init__(self) -> None:
        self.inputs = [node for node in (self.base, self.source) if node is not None]

    def data(self) -> list[Node]:
        return self.inputs if self.base_is_data else self.inputs[self.base is not None:]


@dataclass(eq=False, kw_only=True)
class Overwrite(Selection):
    """New values from a write that was seen, but is no operation that we know. None on a rank that saw no change."""

    values: Array | None
    write: str  # where in the script
    is_held: bool


@dataclass(eq=False, kw_only=True)
class Numbers(Record):
    """An assignment to a Constant or to a Real-space Function, with a scalar expression for each of its numbers."""

    entries: list[Symbolic | float]


@dataclass(eq=False, kw_only=True)
class Limiting(Record):
    """Firedrake's vertex-based slope limiter."""


@dataclass(eq=False, kw_only=True)
class Transfer(Record):
    """Between two levels of a mesh hierarchy."""

    name: str  # prolong, inject or restrict


@dataclass(eq=False, kw_only=True)
class Combination(Record):
    """An assignment: a sum of fields with weights that are numbers."""

    expression: Symbolic


@dataclass(eq=False, kw_only=True)
class Assembly(Record):
    """A form assembled into a number or a Cofunction."""

    form: ufl.BaseForm
    compiler_parameters: dict[str, object] = field(default_factory=dict)
    bcs: list[fd.DirichletBC] = field(default_factory=list)  # where the result is set to zero


@dataclass(eq=False, kw_only=True)
class AdjointInterpolation(Assembly):
    """The assembled form, carried back by the transpose of an interpolation. Point sources are made like this."""

    expression: Symbolic  # in a test function alone
    options: dict[str, object]


@dataclass(eq=False, kw_only=True)
class Interpolation(Record):
    expression: Symbolic
    options: dict[str, object] = field(default_factory=dict)
    kept: Array | None = None  # the only unknowns of the result that are used, as for a boundary value
    previous: Node | None = None  # shows through where a partial interpolation writes nothing

    @property
    def is_partial(self) -> bool:
        missing = self.options.get("allow_missing_dofs") and self.options.get("default_missing_val") is None
        return bool(missing) or self.options.get("subset") is not None

    def data(self) -> list[Node]:
        return self.inputs[:len(self.reads)]


@dataclass(eq=False, kw_only=True)
class Foreign(Record):
    """One output of a block that only its own methods can differentiate."""

    output_index: int


@dataclass(eq=False, kw_only=True)
class Unsupported(Record):
    """A block that we cannot differentiate, which is an error only if it lies between input and output."""

    reason: str


@dataclass(frozen=True)
class DirichletRegion:
    """Where a Dirichlet condition holds: on which piece of the unknown, and on which facets."""

    path: Path
    markers: tuple[int | str | tuple[int, ...], ...]
    custom: fd.DirichletBC | None = None  # the user's, if it chooses its own nodes, as one that pins a pressure does


@dataclass(eq=False)
class Equation:
    """``lhs == rhs``, and how the model solved it. All steps of one solver share one."""

    lhs: ufl.BaseForm
    rhs: ufl.BaseForm | None  # None for a residual
    unknown: fd.Function
    parameters: dict[str, object]  # PETSc options, defaults included
    keywords: dict[str, Any]  # nullspaces and appctx
    jacobian: ufl.BaseForm | None  # only if the user gave one
    preconditioner: ufl.BaseForm | None
    compiler_parameters: dict[str, object]
    symbols: list[Symbol]  # of lhs, rhs and, for a single Newton step, the Jacobian
    helpers: list[Symbol]  # further symbols, which only precondition
    single_step: bool  # one Newton step that does not solve the equation, so the guess is data
    is_projection: bool = False
    applies_bcs_first: bool = True  # as ``pre_apply_bcs`` says
    is_linear: bool = False  # as it was posed
    may_have_lost_preconditioner: bool = False  # the problem is gone, and only it knew whether it had a Jp
    callbacks: tuple[str, ...] = ()  # the names of those that the solver was given

    @property
    def reads_old_unknown(self) -> bool:
        """Whether the unknown's value before the solve is data, and not just a guess."""
        return (self.rhs is not None or self.single_step) and any(symbol is self.unknown for symbol in self.symbols)


@dataclass(eq=False, kw_only=True)
class Solve(Record):
    equation: Equation
    conditions: list[tuple[DirichletRegion, Symbolic]]  # each with its boundary value
    unsettled: list[Symbol]  # symbols that entered or left a condition's value, at a time that the tape does not know
    applies_bcs_first: bool = True  # to the unknown, before anything is assembled
    solution: fd.Function | None = None  # the user's Function, if `record` saw a restricted solver copy to it
    guess: Node = field(init=False)
    boundary: Node | None = None  # the boundary values, with zeros elsewhere

    def dependencies(self) -> list[Node]:
        # A solver leaves the part of its guess that lies in the nullspace.
        return self.data() + ([self.guess] if self.equation.keywords.get("nullspace") else [])

    def data(self) -> list[Node]:
        equation = self.equation
        nodes = [node for symbol, node in zip(equation.symbols, self.inputs)
                 if symbol is not equation.unknown or equation.reads_old_unknown]
        return nodes + ([self.boundary] if self.boundary else [])


def layout_of(node: Node) -> Layout:
    assert node.layout is not None, "the window refuses values that cannot be laid out"
    return node.layout


def zeros_like(node: Node) -> Array:
    return np.zeros(layout_of(node).size)


def expressions_of(record: Record) -> list[Symbolic]:
    """The UFL forms and expressions that a record evaluates."""
    if isinstance(record, Solve):
        found = [record.equation.lhs, record.equation.rhs, *(value for _, value in record.conditions)]
    else:
        found = [getattr(record, "form", None), getattr(record, "expression", None), *getattr(record, "entries", ())]
    return [expression for expression in found if isinstance(expression, (ufl.BaseForm, ufl.core.expr.Expr))]
