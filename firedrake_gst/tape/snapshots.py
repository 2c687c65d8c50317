"""The ways in which a user points at a value on the tape."""
from __future__ import annotations

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import firedrake as fd
from pyadjoint import Block, Control, Tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ..errors import GSTError
from ..support.parallel import Array
from ..support.spaces import as_list, owned_values
from . import adapter


@dataclass(eq=False, repr=False)
class Snapshot:
    """The value that a Function had at one point of the tape. Made by `snapshot`."""

    function: fd.Function
    tape: Tape
    after: Block | None  # the last block at the time
    variable: BlockVariable
    values: Array | None  # of the whole Function, because pyadjoint saves only what is read again
    evaluation: int  # the values hold until the tape is re-evaluated

    def __repr__(self) -> str:
        return f"snapshot({self.function.name()})"


Pointer: TypeAlias = fd.Function | Control | Snapshot
EndLike: TypeAlias = Pointer | str | Sequence[Pointer | str]  # an input or an output, as a user gives it


def pin(function: fd.Function, tape: Tape, keep_values: bool = False) -> Snapshot:
    whole, blocks = adapter.whole_function(function), tape.get_blocks()
    with stop_annotating():
        values = owned_values(whole).copy() if keep_values else None
    return Snapshot(function, tape, blocks[-1] if blocks else None, whole.block_variable, values, tape.recompute_count)


def is_pinned(item: Pointer) -> bool:
    return isinstance(item, (Snapshot, Control))


def function_of(item: Pointer) -> fd.Function:
    if isinstance(item, Snapshot):
        return item.function
    return item.control if isinstance(item, Control) else item


def read_ends(given: EndLike, role: str, tape: Tape) -> list[Pointer]:
    """Check one end of a propagator, and return it as a list of Functions, Controls and snapshots."""
    items = [_named(item, role, tape) if isinstance(item, str) else item for item in as_list(given)]
    if not items:
        raise GSTError(f"{role} is an empty list. Give at least one Function.")
    for item in items:
        require_function(function_of(item), role)
    return items


def require_function(obj: object, role: str) -> None:
    if isinstance(obj, (fd.Constant, float)):
        raise GSTError(f"{role} is a {type(obj).__name__}, which has no function space and so no norm. Hold the number "
                       "in a Function(FunctionSpace(mesh, 'R', 0)) in the model, and pass that.")
    if not isinstance(obj, fd.Function):
        raise GSTError(f"{role} must be a Function, a Function's name, a Control, a snapshot or a list of these, not a "
                       f"{type(obj).__name__}. For a piece of a Function use f.sub(i), and interpolate an expression.")


def _named(name: str, role: str, tape: Tape) -> fd.Function:
    functions = {id(obj): obj for block in tape.get_blocks()
                 for variable in (*block.get_dependencies(), *block.get_outputs())
                 if isinstance(obj := variable.output, fd.Function)}
    pieces = [piece for function in functions.values() if len(function.function_space()) > 1
              for piece in function.subfunctions]
    candidates = {id(function.dat): function for function in (*pieces, *map(_outermost, functions.values()))}
    matches = [function for function in candidates.values() if function.name() == name]
    if len(matches) > 1:
        raise GSTError(f"{role}={name!r} is ambiguous: {len(matches)} Functions on the tape have that name (a copy "
                       "keeps the name of its original). Pass the Function itself, or rename the others.")
    if not matches:
        names = sorted({function.name() for function in candidates.values()})
        near = [other for other in names if other.lower() == name.lower()] or difflib.get_close_matches(name, names)
        near = near or [other for other in names if not other.startswith("function_")][:10]
        hint = f"Did you mean {', '.join(map(repr, near))}?" if near else "No Function on the tape was given a name."
        raise GSTError(f"{role}={name!r}: no Function on the tape has that name. {hint} "
                       f"Name it with Function(V, name={name!r}), or pass the Function itself.")
    return matches[0]


def _outermost(function: fd.Function) -> fd.Function:
    """The only subfunction of a plain Function is that Function under another name."""
    whole = adapter.whole_function(function)
    return whole if len(whole.function_space()) == 1 else function
