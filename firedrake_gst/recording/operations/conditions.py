"""Dirichlet conditions that are applied by hand, and the values that conditions have when they are used."""
from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial, reduce

import firedrake as fd

from ...errors import GSTError
from ...support.forms import Symbolic, symbols
from ...support.spaces import FIELDS, Field
from ...tape import adapter
from ...tape.records import Combination, Interpolation, Record, Symbol
from ..lines import users_line
from ..recorder import recording_hook, run_as_record


def present_values(bcs: Iterable[fd.DirichletBC]) -> tuple[list[Symbolic], list[Symbol]]:
    """The value of each condition now, which ``set_value`` or ``homogenize`` may change later; and their symbols."""
    values, reads = [], []
    for bc in bcs:
        if not isinstance(bc, fd.DirichletBC):
            raise GSTError(f"At {users_line()}: an EquationBC cannot be recorded. Impose the equation weakly, as a "
                           "boundary term of the form.")
        value = adapter.boundary_value(bc)
        if vars(bc).get("gst_symbols", [None])[0] is not value:
            bc.gst_symbols = value, symbols(value)
        if len(bc._ad_args) < 2:  # pyadjoint's block needs these, and keeps only positional arguments
            bc._ad_args = bc.function_space(), bc._original_arg
        values.append(value)
        reads += bc.gst_symbols[1]
    return values, reads


def applied(bc: fd.DirichletBC, function: Field, value: Symbolic, minuend: Field | None = None) -> Record:
    """The record of writing `value`, or ``minuend - value``, to the nodes of a condition."""
    target = _piece(bc, function)
    if minuend is not None:
        value = _piece(bc, minuend) - value
    is_nodal = not symbols(value) and not hasattr(bc, "_function_arg_update") or value is bc._function_arg
    kind = Combination if is_nodal or isinstance(value, int) else Interpolation
    return kind(target=target, reads=symbols(value), expression=value, subset=(bc.node_set,))


def _piece(bc: fd.DirichletBC, function: Field) -> Field:
    return reduce(lambda whole, index: whole.sub(index), bc._indices, function)


def _apply(original: Callable[..., None], bc: fd.DirichletBC, r: Field, u: fd.Function | None = None) -> None:
    if not isinstance(r, FIELDS):
        return original(bc, r, u)
    return run_as_record(applied(bc, r, adapter.boundary_value(bc), u), partial(original, bc, r, u))


def _zero(original: Callable[..., None], bc: fd.DirichletBC, r: Field) -> None:
    if not isinstance(r, FIELDS):
        return original(bc, r)
    return run_as_record(applied(bc, r, 0), partial(original, bc, r))


HOOKS = [recording_hook("firedrake.bcs:DirichletBC.apply", "self r u", _apply),
         recording_hook("firedrake.bcs:BCBase.zero", "self r", _zero)]
