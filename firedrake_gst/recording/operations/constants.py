"""Assignments to Constants, and their first values: a number, a list or an expression."""
from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Number, Real

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import AdjFloat, get_working_tape
from pyop2 import op2

from ...support.forms import Symbolic, symbols
from ...support.spaces import Field, is_real
from ...tape.records import Numbers, Symbol
from ..lines import users_line
from ..recorder import Observed, recording_hook, run_as_record
from ..watch import working_watch
from .numbers import as_on_tape, remember


def entries_of(value: object) -> list[Symbolic | float]:
    """The scalars of a number, a nested list or an expression."""
    if isinstance(value, ufl.core.expr.Expr):
        return [value[index] if index else value for index in np.ndindex(value.ufl_shape)]
    if isinstance(value, np.ndarray):
        return entries_of(value.tolist())
    if isinstance(value, (list, tuple)):
        return [entry for item in value for entry in entries_of(item)]
    return [as_on_tape(value)]


def symbols_in(entries: list[Symbolic | float]) -> list[Symbol | AdjFloat]:
    numbers = {id(entry): entry for entry in entries if isinstance(entry, AdjFloat)}
    return [*numbers.values(), *symbols(*entries)]


def is_plain(value: object) -> bool:
    """Whether it is one or more numbers that have no history, or an expression in such."""
    if isinstance(value, ufl.core.expr.Expr):
        watch = working_watch()
        return watch.observer is not None and watch.has_plain_numbers(symbols(value))  # only ``hold=`` asks
    if isinstance(value, (list, tuple, np.ndarray)):
        return all(map(is_plain, entries_of(value)))
    return isinstance(value, Number) and not isinstance(value, AdjFloat)


def is_plain_for(target: Field, value: object) -> bool:
    """A field that is given an expression is computed, and only a number can be a clock or a time step."""
    if isinstance(value, ufl.core.expr.Expr) and not isinstance(target.dat, op2.Global):
        return False
    return is_plain(value)


def _assign(original: Callable[..., fd.Constant], target: fd.Constant, value: object, **kwargs: object) -> fd.Constant:
    if isinstance(value, (Real, np.bool_)) and not isinstance(value, AdjFloat):
        value = float(value)  # pyadjoint can tape no other kind of number
    action = partial(original, target, value, **kwargs)
    remember(target, value)
    if type(value) in (float, AdjFloat, fd.Constant):
        with Observed(symbols(value), [target], is_plain(value)):
            return action()
    entries = entries_of(value)
    return run_as_record(Numbers(target=target, reads=symbols_in(entries), entries=entries), action, is_plain(value))


def _interpolate(original: Callable[..., fd.Function], target: fd.Function, expression: object, *args: object,
                 **kwargs: object) -> fd.Function:
    is_numbers = not (args or kwargs) and is_plain_for(target, expression)
    result = original(target, expression, *args, **kwargs)
    if is_numbers:
        working_watch().accept([target], is_numbers)
    return result


def _has_history(value: object) -> bool:
    is_composite = isinstance(value, (list, tuple, ufl.core.expr.Expr)) or getattr(value, "dtype", None) == np.dtype(object)
    return isinstance(value, AdjFloat) or (is_composite and bool(symbols_in(entries_of(value))))


def _new_constant(original: Callable[..., None], new: fd.Constant, /, *args: object, **kwargs: object) -> None:
    """Firedrake tapes a first value only if it is one Constant or one assembled number."""
    original(new, *args, **kwargs)
    if not isinstance(args[0], (float, fd.Constant)) and _has_history(args[0]):
        new.assign(args[0])
    else:
        new.gst_birth = len(get_working_tape().get_blocks()), users_line()


def _new_function(original: Callable[..., None], new: fd.Function, /, *args: object, **kwargs: object) -> None:
    original(new, *args, **kwargs)
    value = args[1] if len(args) > 1 else kwargs.get("val")
    if value is None or isinstance(value, fd.Function):  # whose array is shared
        return
    if is_real(new.function_space()) and _has_history(value):
        new.assign(value)


HOOKS = [recording_hook("firedrake.constant:Constant.assign", "self value", _assign),
         recording_hook("firedrake.constant:Constant.__init__", "self value name count", _new_constant),
         recording_hook("firedrake.function:Function.interpolate", "self expression ad_block_tag kwargs", _interpolate),
         recording_hook("firedrake.function:Function.__init__", "self function_space val name dtype count", _new_function)]
