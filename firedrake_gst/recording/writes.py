"""Catching writes as they happen. That gives their line, and shows those that leave a state at rest as it is."""
from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import get_working_tape
from pyop2 import op2
from pyop2.types import DataCarrier

from ..support.parallel import Array
from ..support.spaces import Field
from .hooks import Hook, inside
from .lines import users_line
from .watch import Watched, watch_of

WRITING_FUNCTIONS = np.copyto, np.put, np.place, np.putmask, np.put_along_axis


def _watched(array: DataCarrier) -> Watched | None:
    watch = watch_of(get_working_tape())
    return None if watch is None else watch.arrays.get(id(array._parent if isinstance(array, op2.DatView) else array))


def _report(watched: Watched | None) -> None:
    if watched is not None and not inside.depth and watched.write is None:
        watched.write = users_line()


def report_write(field: Field) -> None:
    for array in field.dat:
        _report(_watched(array))


class WatchedArray(np.ndarray):
    """A view that reports writes to itself and to its own views. Whatever is computed from it is a plain array."""

    watched: Watched | None = None

    def __array_finalize__(self, parent: Array | None) -> None:
        if isinstance(parent, WatchedArray) and np.may_share_memory(_plain(self), _plain(parent)):
            self.watched = parent.watched

    def __setitem__(self, index: Any, value: Any) -> None:
        plain = _plain(self)
        if np.size(plain[index]):  # a clip that selects nothing writes nothing
            _report(self.watched)
        plain[index] = value

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        targets = options.get("out") or ()
        for target in (*targets, *inputs[:method == "at"]):
            _report(getattr(target, "watched", None))
        if targets:
            options["out"] = tuple(map(_plain, targets))
        result = getattr(ufunc, method)(*map(_plain, inputs), **options)
        return next(iter(targets)) if len(targets) == 1 else result

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        if function in WRITING_FUNCTIONS and arguments:
            _report(getattr(arguments[0], "watched", None))
        return super().__array_function__(function, types, arguments, options)

    def fill(self, value: Any) -> None:
        self[...] = value

    def copy(self, order: Any = "C") -> Any:
        return _plain(self).copy(order)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return _plain(self).__reduce_ex__(protocol)

    def __repr__(self) -> str:
        return repr(_plain(self))


def _plain(value: Any) -> Any:
    return np.asarray(value) if isinstance(value, WatchedArray) else value


def _writable(original: Callable[[DataCarrier], Array], array: DataCarrier) -> Array:
    values = original(array)
    if (watched := _watched(array)) is not None:
        view = values.view(WatchedArray)
        view.watched = watched
        return view
    return values


def _write(original: Callable[..., Any], array: DataCarrier, /, *args: object, **kwargs: object) -> Any:
    _report(_watched(array))
    return original(array, *args, **kwargs)


def _copy(original: Callable[..., None], array: op2.Dat, other: op2.Dat, subset: op2.Subset | None = None) -> None:
    if other is not array:
        _report(_watched(other))
    original(array, other, subset)


def _parloop(original: Callable[[op2.Parloop], None], loop: op2.Parloop) -> None:
    for kernel_argument, _, argument in loop.zipped_arguments:
        if kernel_argument.access is not op2.READ and isinstance(argument.data, (op2.Dat, op2.MixedDat)):
            for array in argument.data:
                _report(_watched(array))
    original(loop)


def _vector(original: Callable[..., Any], array: op2.Dat | op2.MixedDat | op2.Global, access: Any) -> Any:
    context = original(array, access)
    return context if access is op2.READ else _watching_vector(context, list(array), access is op2.WRITE)


@contextmanager
def _watching_vector(context: Any, arrays: list[DataCarrier], is_write_only: bool) -> Iterator[PETSc.Vec]:
    with ExitStack() as stack:
        vector = stack.enter_context(context)
        state = vector.stateGet()
        yield vector
        was_written = is_write_only or vector.stateGet() != state
        with inside:  # a mixed vector is copied back even if it was only read
            stack.close()
    for array in arrays if was_written else ():
        _report(_watched(array))


HOOKS = [
    *(Hook(f"pyop2.types.dat:AbstractDat.{name}", "self", _writable)
      for name in ("data", "data_with_halos", "data_wo_with_halos")),
    Hook("pyop2.types.glob:SetFreeDataCarrier.data.fset", "self value", _write),
    Hook("pyop2.types.glob:SetFreeDataCarrier.data", "self", _writable),
    Hook("pyop2.types.dat:AbstractDat.zero", "self subset", _write),
    Hook("pyop2.types.glob:Global.zero", "self subset", _write),
    Hook("pyop2.types.glob:SetFreeDataCarrier._iop", "self other op", _write),
    Hook("pyop2.types.glob:Global.vec_context", "self access", _vector),
    Hook("pyop2.types.dat:AbstractDat.copy", "self other subset", _copy),
    Hook("pyop2.parloop:Parloop.increment_dat_version", "self", _parloop),
    *(Hook(f"pyop2.types.dat:{kind}.vec_context", "self access", _vector) for kind in ("Dat", "MixedDat")),
]
