"""Assignments to Functions and Cofunctions: whole, on a subset, and in place."""
from __future__ import annotations

from collections.abc import Callable
from functools import partial
from numbers import Number, Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint_utils.checkpointing import disk_checkpointing
from pyadjoint import AdjFloat, stop_annotating
from pyop2 import op2

from ...support.forms import symbols
from ...support.spaces import Field
from ...tape import adapter
from ...tape.records import Combination, Numbers
from ..hooks import Hook, inside
from ..recorder import Observed, RepeatableBlock, add_block, recording_hook, run_as_record, subsets_of
from .constants import entries_of, is_plain, is_plain_for, symbols_in
from .numbers import as_on_tape


def _assign(original: Callable[..., Field], target: Field, value: Any, subset: op2.Subset | None = None,
            *args: object, **kwargs: object) -> Field:
    if isinstance(value, ufl.classes.Zero) or (isinstance(value, Real) and not isinstance(value, AdjFloat)):
        value = float(value) if isinstance(value, Real) else 0.0  # pyadjoint warns of any other kind of number
    action = partial(original, target, value, subset, *args, **kwargs)
    if isinstance(value, (list, tuple, np.ndarray)):  # only a Real space takes these
        entries = entries_of(value)
        return run_as_record(Numbers(target=target, reads=symbols_in(entries), entries=entries), action, is_plain(value))
    value = as_on_tape(value)
    if subset is None and (isinstance(target, fd.Function) or (
            type(value) is type(target) and value.function_space() == target.function_space())):
        with Observed(symbols(value), [target], is_plain_for(target, value)):
            return action()
    reads = [value] if isinstance(value, AdjFloat) else symbols(value)
    record = adapter.assignment(target, value, reads)
    record.subset = subsets_of(subset)
    return run_as_record(record, action, subset is None and is_plain_for(target, value))


def _assign_to_cofunction(original: Callable[..., Field], target: fd.Cofunction, expr: Any, *args: object,
                          **kwargs: object) -> Field:
    if isinstance(expr, ufl.ZeroBaseForm):
        expr = 0
    elif isinstance(expr, ufl.BaseForm) and not isinstance(expr, fd.Cofunction):
        return original(target, expr, *args, **kwargs)  # which calls assemble, and that is recorded
    return _assign(original, target, expr, *args, **kwargs)


def _update(terms: Callable[[Field, Any], Any], original: Callable[..., Field], target: Field, other: Any,
            **kwargs: object) -> Field:
    """``+=`` and the like. `terms` gives the new value as a list of products, in which a number keeps its history."""
    if isinstance(target, fd.Function) and not isinstance(other, AdjFloat):
        with Observed(symbols(other), [target], is_plain_for(target, target) and is_plain(other)):
            return original(target, other, **kwargs)
    expression = terms(target, as_on_tape(other))
    is_sum = isinstance(other, fd.Cofunction) and other.function_space() == target.function_space() and len(expression) > 1
    if not (is_sum or isinstance(other, Number)):
        with stop_annotating():  # Python tries something else, or else it is a write like any other
            return original(target, other, **kwargs)
    reads = list({id(symbol): symbol for pair in expression for symbol in pair
                  if isinstance(symbol, (fd.Function, fd.Cofunction, AdjFloat))}.values())
    return run_as_record(Combination(target=target, reads=reads, expression=expression),
                         partial(original, target, other, **kwargs))


UPDATES: dict[str, Callable[[Field, Any], Any]] = {
    "__iadd__": lambda target, other: [(1, target), (1, other)],
    "__isub__": lambda target, other: [(1, target), (-1, other)],
    "__imul__": lambda target, other: [(other, target)],
    "__itruediv__": lambda target, other: [(1/other, target)],
}


def _copy(original: Callable[..., Field], source: Field, deepcopy: bool | None = None, **kwargs: object) -> Field:
    if not (isinstance(source, fd.Cofunction) if deepcopy is None else deepcopy):
        with stop_annotating():  # another name for the same array
            return original(source, False)
    if isinstance(source, fd.Cofunction):
        return _copied(source, partial(original, source))
    with Observed([source], []):
        return original(source, deepcopy=True, **kwargs)


def _riesz_map(original: Callable[..., Field], riesz: fd.RieszMap, value: Field) -> Field:
    is_copy = isinstance(riesz._inner_product, str)
    return _copied(value, partial(original, riesz, value)) if is_copy else original(riesz, value)


def _copied(source: Field, make: Callable[[], Field]) -> Field:
    targets: list[Field] = []
    with Observed([source], targets):
        with stop_annotating():
            targets.append(copy := make())
        record = Combination(target=copy, reads=[source], expression=source)
        add_block(RepeatableBlock(record, lambda: source.dat.copy(copy.dat)), copy)
    return copy


def _checkpoint(original: Callable[[Field], Any], function: Field) -> Any:
    """Firedrake cannot save a component of a vector. It saves a plain Function by a detour, whose time pays for ours."""
    array = function.dat
    if isinstance(array, op2.DatView):
        return fd.Function(function.function_space(), val=array.data_ro_with_halos.copy())
    if not inside.depth or type(function) is not fd.Function or type(array) is not op2.Dat or disk_checkpointing():
        return original(function)
    copy = op2.Dat(array.dataset, array._data.copy(), array.dtype)
    copy.halo_valid = array.halo_valid
    return fd.Function(function.function_space(), val=copy, name=function.name())


FUNCTION, COFUNCTION = "firedrake.function:Function", "firedrake.cofunction:Cofunction"
HOOKS = [
    recording_hook(f"{FUNCTION}.assign", "self expr subset allow_missing_dofs", _assign),
    recording_hook(f"{COFUNCTION}.assign", "self expr subset expr_from_assemble allow_missing_dofs", _assign_to_cofunction),
    *(recording_hook(f"{kind}.{name}", "self expr", partial(_update, terms)) for name, terms in UPDATES.items()
      for kind in (FUNCTION, COFUNCTION) if (kind, name) != (COFUNCTION, "__itruediv__")),
    *(recording_hook(f"{kind}.copy", "self deepcopy", _copy) for kind in (FUNCTION, COFUNCTION)),
    recording_hook("firedrake.cofunction:RieszMap.__call__", "self value", _riesz_map),
    Hook("firedrake.adjoint_utils.function:FunctionMixin._ad_create_checkpoint", "self", _checkpoint, acts_inside=True),
]
