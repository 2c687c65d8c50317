"""A solver's callbacks, which may only watch, or may change its equation."""
from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import firedrake as fd
from firedrake.petsc import PETSc

from ...support.spaces import name_of
from ...tape.notes import Note
from ...tape.records import Symbol
from ..hooks import inside
from ..watch import working_watch

CALLBACKS = [f"_{when}_{what}_callback" for when in ("pre", "post") for what in ("function", "jacobian")]


@contextmanager
def watching_callbacks(solver: fd.NonlinearVariationalSolver, symbols: list[Symbol], note: Note) -> Iterator[None]:
    """`symbols` are those of the equation."""
    context = solver._ctx
    given = {name: callback for name in CALLBACKS if (callback := getattr(context, name)) is not None}
    for name, callback in given.items():
        setattr(context, name, partial(_call, callback, symbols, solver._problem.u_restrict, note))
    try:
        yield
    finally:
        for name, callback in given.items():
            setattr(context, name, callback)


def _call(callback: Callable[..., None], symbols: list[Symbol], unknown: fd.Function, note: Note, iterate: PETSc.Vec,
          *result: PETSc.Vec | PETSc.Mat) -> None:
    watch = working_watch()
    for watched in watch.group(unknown):  # which holds the iterate now
        watched.values = watched.array.data_ro.tobytes()
    states, depth = [item.stateGet() for item in result], inside.depth
    inside.depth = 0
    try:
        callback(iterate, *result)
    finally:
        inside.depth = depth
    note.callback_edit |= states != [item.stateGet() for item in result]
    note.callback_write = note.callback_write or next(map(name_of, filter(watch.has_changed, symbols)), None)
