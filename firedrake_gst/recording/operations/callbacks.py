"""A solver's callbacks, which may only watch, or may change its equation."""
from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial

import firedrake as fd
from firedrake.petsc import PETSc

from ...support.spaces import name_of
from ...tape.notes import Note
from ...tape.records import Symbol
from ..hooks import inside
from ..watch import working_watch

CALLBACKS = [f"_{when}_{what}_callback" for when in ("pre", "post") for what in ("function", "jacobian")]


def watching_callbacks(solver: fd.NonlinearVariationalSolver, symbols: list[Symbol],
                       note: Note) -> AbstractContextManager[None]:
    """`symbols` are those of the equation."""
    given = {name: callback for name in CALLBACKS if (callback := getattr(solver._ctx, name)) is not None}
    return _wrapped(solver, given, symbols, note) if given else nullcontext()


@contextmanager
def _wrapped(solver: fd.NonlinearVariationalSolver, given: dict[str, Callable[..., None]], symbols: list[Symbol],
             note: Note) -> Iterator[None]:
    context = solver._ctx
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
