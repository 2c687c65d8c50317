"""The plain Python numbers that a function keeps between its calls, such as a time or a step count."""
from __future__ import annotations

import random
from collections.abc import Callable, Iterator
from functools import partial
from numbers import Number
from types import CellType, FunctionType, MethodType, ModuleType

import numpy as np

from .lines import STACK

DEPTH = 4  # of references, from the function
LONGEST = 1000  # a longer list or dict holds data


def python_state(function: Callable[..., object]) -> Callable[[], None]:
    """Returns the call that gives them their present values back, along with the states of random generators."""
    undo: list[Callable[[], object]] = [partial(random.setstate, random.getstate()),
                                        partial(np.random.set_state, np.random.get_state())]
    _collect(function, DEPTH, undo, set())

    def restore() -> None:
        for action in undo:
            action()
    return restore


def python_floats(function: Callable[..., object]) -> list[float]:
    """The present values of those that are not whole numbers, as a time is not."""
    undo: list[Callable[[], object]] = []
    _collect(function, DEPTH, undo, set())
    return [action.args[-1] for action in undo if isinstance(action, partial) and isinstance(action.args[-1], float)]


def filled_cells(function: FunctionType) -> Iterator[tuple[str, CellType]]:
    """The variables of its closure that have a value yet."""
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or ()):
        try:
            _ = cell.cell_contents
        except ValueError:
            continue
        yield name, cell


def _collect(item: object, depth: int, undo: list[Callable[[], object]], seen: set[int]) -> None:
    def visit(value: object, put: Callable[[object], object]) -> None:
        if isinstance(value, Number):
            undo.append(partial(put, value))
        else:
            _collect(value, depth - 1, undo, seen)

    if depth < 0 or id(item) in seen:
        return
    seen.add(id(item))
    if isinstance(item, np.random.Generator):
        undo.append(partial(setattr, item.bit_generator, "state", item.bit_generator.state))
    elif isinstance(item, (MethodType, partial)):
        parts = (item.__self__, item.__func__) if isinstance(item, MethodType) else (item.func, *item.args)
        for part in parts:
            _collect(part, depth, undo, seen)
    elif isinstance(item, FunctionType) and (item.__module__ or "").partition(".")[0] not in STACK[1:]:
        for _, cell in filled_cells(item):
            visit(cell.cell_contents, partial(setattr, cell, "cell_contents"))
        for name in item.__globals__.keys() & item.__code__.co_names:
            visit(item.__globals__[name], partial(item.__globals__.__setitem__, name))
    elif isinstance(item, (list, dict)) and len(item) <= LONGEST:
        for key, value in enumerate(item) if isinstance(item, list) else item.items():
            visit(value, partial(item.__setitem__, key))
    elif not isinstance(item, (type, ModuleType)) and type(item).__module__.partition(".")[0] not in STACK:
        _collect(getattr(item, "__dict__", None), depth, undo, seen)
