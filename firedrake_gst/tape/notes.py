"""What `record` adds to a tape: a note on each block, and blocks for operations that Firedrake does not tape."""
from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import firedrake as fd
from pyadjoint import Block
from pyadjoint.block_variable import BlockVariable
from pyop2.types import DataCarrier

from ..support.forms import Symbolic
from ..support.parallel import Array
from .records import Record, Symbol


@dataclass(eq=False)
class Sighting:
    """The values that one field's array was seen to have. Only this rank may have seen a write."""

    array: DataCarrier
    number: int  # of the array, the same on every rank
    owner: Symbol
    values: Array | None  # None where only another rank saw the write
    write: str | None = None  # where the script changed the values without a record, if it did
    is_held: bool = False  # the user asked for these values to count as data


@dataclass(eq=False)
class Literal:
    """A number from the tape that UFL wrote into an expression, where it has no history."""

    variable: BlockVariable  # of the number
    expression: Symbolic  # what UFL made of it
    line: str


@dataclass(eq=False, slots=True)
class Note:
    """What was seen just before an operation, and what its block leaves out."""

    line: str  # of the user's script
    sightings: Sequence[Sighting] = ()
    literals: Sequence[Literal] = ()  # made since the last note
    boundary_values: list[Symbolic] | None = None  # of a solve's conditions at the time
    problem: fd.NonlinearVariationalProblem | None = None
    preconditioner_type: str | None = None  # of a preonly solver, as the script may have set it through petsc4py
    compiler_parameters: dict[str, object] | None = None
    bcs: Sequence[fd.DirichletBC] = ()  # where an assembled vector is set to zero
    assembles_jacobian: bool = True  # False once a constant_jacobian has been assembled
    callback_write: str | None = None  # a symbol of the equation that a solver's callback wrote to
    callback_edit: bool = False  # a callback had write access to the residual or the Jacobian


def note_of(block: Block | None) -> Note | None:
    return getattr(block, "gst_note", None)


class Marker(Block):
    """Carries a note at a point where the model does nothing: a snapshot, or the end of `record`."""


class RecordBlock(Block):
    """An operation that the recording has described itself."""

    def __init__(self, record: Record):
        super().__init__()
        self.record = record
