"""Assembled numbers keep their history where a controller would lose it: in a Constant, a clip, or a new AdjFloat."""
from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, OverloadedType, annotate_tape

from ...support.parallel import Array
from ...tape import adapter
from ..hooks import Addition, Hook
from ..recorder import recording_hook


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
    clipped = np.clip(float(number), least, most, out=out, **options)
    return number if not np.ndim(clipped) and clipped == number else clipped


def _construct(original: Callable[..., None], new: OverloadedType, /, *args: Any, **kwargs: object) -> None:
    original(new, *args, **kwargs)
    if type(new) is AdjFloat and args and type(args[0]) is AdjFloat and annotate_tape():
        new.block_variable = args[0].block_variable


HOOKS = [recording_hook("firedrake.constant:Constant.values", "self", _values),
         Hook("pyadjoint.overloaded_type:OverloadedType.__init__", "self args kwargs", _construct),
         Addition(AdjFloat, "clip", _clip)]
