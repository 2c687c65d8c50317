"""The ways in which a user points at a value on the tape."""
from __future__ import annotations

import difflib
from dataclasses import dataclass
from typing import Any

import firedrake as fd
from pyadjoint import Control, stop_annotating

from ..errors import GSTError
from ..support.parallel import Array
from ..support.spaces import as_list, owned_values
from . import adapter


@dataclass(eq=False, repr=False)
class Snapshot:
    """The value that a Function had at one point of the tape. Made by `snapshot`."""

    function: Any
    tape: Any
    after: Any  # the last block at the time
    variable: Any
    values: Array | None  # of the whole Function, because pyadjoint saves only what is read again
    evaluation: int  # the values hold until the tape is re-evaluated

    def __repr__(self) -> str:
        return f"snapshot({self.function.name()})"


def pin(function: Any, tape: Any, keep_values: bool = False) -> Snapshot:
    whole, blocks = adapter.whole_function(function), tape.get_blocks()
    with stop_annotating():
        values = owned_values(whole).copy() if keep_values else None
    return Snapshot(function, tape, blocks[-1] if blocks else None, whole.block_variable, values, tape.recompute_count)


def is_pinned(item: Any) -> bool:
    return isinstance(item, (Snapshot, Control))


def function_of(item: Any) -> Any:
    if isinstance(item, Snapshot):
        return item.function
    return item.control if isinstance(item, Control) else item


def read_ends(given: Any, role: str, tape: Any) -> list[Any]:
    """Check one end of a propagator, and return it as a list of Functions, Controls and snapshots."""
    items = [_named(item, role, tape) if isinstance(item, str) else item for item in as_list(given)]
    if not items:
        raise GSTError(f"{role} is an empty list. Give at least one Function.")
    for item in items:
        require_function(function_of(item), role)
    return items


def require_function(obj: Any, role: str) -> None:
    if isinstance(obj, (fd.Constant, float)):
        raise GSTError(f"{role} is a {type(obj).__name__}, which has no function space and so no norm. Hold the number "
                       "in a Function(FunctionSpace(mesh, 'R', 0)) in the model, and pass that.")
    if not isinstance(obj, fd.Function):
        raise GSTError(f"{role} must be a Function, a Function's name, a Control, a snapshot or a list of these, not a "
                       f"{type(obj).__name__}. For a piece of a Function use f.sub(i), and interpolate an expression.")


def _named(name: str, role: str, tape: Any) -> Any:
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


def _outermost(function: Any) -> Any:
    """The only subfunction of a plain Function is that Function under another name."""
    whole = adapter.whole_function(function)
    return whole if len(whole.function_space()) == 1 else function
