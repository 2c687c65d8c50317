"""Assembled numbers keep their history where a controller would lose it: in a Constant, a clip, or a new AdjFloat.

They keep it through UFL's functions too. Where UFL writes one into an expression it is lost, and that is noted.
"""
from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import sympy
import ufl
from pyadjoint import AdjFloat, OverloadedType, annotate_tape
from pyadjoint.adjfloat import Operator, annotate_operator

from ...support.parallel import Array
from ...tape import adapter
from ...tape.notes import Literal
from ..hooks import Addition, Hook
from ..lines import users_line
from ..recorder import recording_hook
from ..watch import working_watch


class TracedValues(np.ndarray):
    """The values of a scalar Constant, whose one entry is the number that the Constant was assigned."""

    number: AdjFloat | None = None

    def __getitem__(self, index: Any) -> Any:
        value = np.asarray(self)[index]
        return self.number if self.number is not None and not np.ndim(value) and value == self.number else value


def as_on_tape(value: Any) -> Any:
    """Of AdjFloats that stand for one value on the tape, the one that the tape knows. Anything else as it is."""
    return value.block_variable.output if isinstance(value, AdjFloat) else value


def remember(constant: fd.Constant, value: object) -> None:
    """What a Constant has just been assigned."""
    constant.gst_number = value if isinstance(value, AdjFloat) and adapter.is_computed(value) else None


def _values(original: Callable[[fd.Constant], Array], constant: fd.Constant) -> Array:
    values, number = original(constant), getattr(constant, "gst_number", None)
    if number is None or not adapter.is_computed(number):
        return values
    traced = values.view(TracedValues)
    traced.number = number
    return traced


def _clip(number: AdjFloat, least: Any = None, most: Any = None, out: Array | None = None, **options: Any) -> Any:
    """``numpy.clip`` looks for this method."""
    if out is not None or options or np.ndim(least) or np.ndim(most):
        return np.clip(float(number), least, most, out=out, **options)
    for bound, limit in (least, np.maximum), (most, np.minimum):  # which are taped, so that a replay has the bounds too
        number = number if bound is None else limit(number, bound if isinstance(bound, AdjFloat) else float(bound))
    return number


def _construct(original: Callable[..., None], new: OverloadedType, /, *args: Any, **kwargs: object) -> None:
    original(new, *args, **kwargs)
    if type(new) is AdjFloat and args and type(args[0]) is AdjFloat and annotate_tape():
        new.block_variable = args[0].block_variable


def _is_traced(value: object) -> bool:
    return isinstance(value, AdjFloat) and annotate_tape() and adapter.is_computed(value)


def _math_function(original: Callable[..., Any], operand: Any, kind: type) -> Any:
    """UFL's ``sqrt`` and the like give a plain float for a number."""
    if not _is_traced(operand) or (operator := _operator(kind)) is None:
        return original(operand, kind)
    if not isinstance(original(float(operand), kind), float):
        return original(operand, kind)
    return annotate_operator(operator)(lambda number: original(float(number), kind))(as_on_tape(operand))


@cache
def _operator(kind: type) -> Operator | None:
    function = getattr(sympy, kind.__name__.lower(), None)
    return None if function is None or kind is ufl.classes.Erf else Operator(function, 1)  # numpy has no erf


def _ufunc(original: Callable[..., Any], number: AdjFloat, ufunc: np.ufunc, method: str, *inputs: Any,
           **options: Any) -> Any:
    """pyadjoint rejects ``array /= number``, which works without annotation."""
    if not options and method == "__call__":
        return original(number, ufunc, method, *inputs)
    return getattr(ufunc, method)(*(float(item) if isinstance(item, AdjFloat) else item for item in inputs), **options)


def _literal(original: Callable[..., Any], kind: type, value: float) -> Any:
    literal = original(kind, value)
    if _is_traced(value):
        if isinstance(literal, ufl.classes.Zero):  # UFL shares one zero, and ours must be told from the others
            literal = object.__new__(ufl.classes.Zero)
            literal._init()
        working_watch().literals += (Literal(as_on_tape(value).block_variable, literal, users_line()),)
    return literal


HOOKS = [recording_hook("firedrake.constant:Constant.values", "self", _values),
         Hook("pyadjoint.overloaded_type:OverloadedType.__init__", "self args kwargs", _construct),
         Hook("pyadjoint.adjfloat:AdjFloat.__array_ufunc__", "self ufunc method inputs kwargs", _ufunc),
         Hook("ufl.operators:_mathfunction", "f cls", _math_function),
         Hook("ufl.constantvalue:FloatValue.__new__", "cls value", _literal),
         Addition(AdjFloat, "clip", _clip)]
