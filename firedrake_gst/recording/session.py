"""The public `record` and `snapshot`."""
from __future__ import annotations

from collections.abc import Callable, Iterable
from importlib import import_module

import firedrake as fd
from pyadjoint import Tape, annotate_tape, continue_annotation, get_working_tape, pause_annotation, set_working_tape

from ..tape.notes import Marker, Note
from ..tape.records import Symbol
from ..tape.snapshots import Snapshot, pin, require_function
from . import writes
from .hooks import install
from .operations import (
    assembly,
    assignments,
    conditions,
    constants,
    limiter,
    nullspaces,
    numbers,
    others,
    projections,
    solves,
    transfers,
)
from .watch import forget_watch, watch_of, working_watch

HOOKS = [hook for module in (assembly, assignments, conditions, constants, limiter, nullspaces, numbers, others,
                             projections, solves, transfers, writes) for hook in module.HOOKS]


def ensure_tape() -> None:
    """The first import of ``firedrake.adjoint`` sets a new tape, which must not happen in the middle of a recording."""
    tape = get_working_tape()
    import_module("firedrake.adjoint")
    if tape is not None:
        set_working_tape(tape)


class Recording:
    """Begins when it is made, and ends with its ``with`` block if it has one."""

    _lasting = 0
    _uninstall: Callable[[], None]

    def __init__(self) -> None:
        if not Recording._lasting:
            ensure_tape()
            Recording._uninstall = install(HOOKS)
            tape = get_working_tape()
            if (watch := watch_of(tape)) is not None and watch.blocks_seen != len(tape.get_blocks()):
                forget_watch(tape)  # the writes of blocks that nobody watched would pass for unrecorded ones
        Recording._lasting += 1
        self._was_annotating, self._has_ended = annotate_tape(), False
        continue_annotation()

    def __enter__(self) -> None:
        if self._has_ended:
            Recording.__init__(self)

    def __exit__(self, *_: object) -> None:
        self._has_ended = True
        Recording._lasting -= 1
        try:
            if get_working_tape().get_blocks():
                _mark()
        finally:
            if not Recording._lasting:
                Recording._uninstall()
            (continue_annotation if self._was_annotating else pause_annotation)()


def record() -> Recording:
    """Turn annotation on, and record what pyadjoint's tape leaves out.

    Use it as ``with record():`` around the model, from before its solvers are built, or call it once in the place of
    ``continue_annotation()``. The model computes what it computes without it. Boundary conditions that are applied by
    hand, Constants, assembled matrices, projectors, limiters and more become steps with exact derivatives. Any other
    write counts as new data, or is refused if it overwrites something that depends on the input.

    Returns
    -------
    context manager
        Leaving it takes every hook out of Firedrake, and puts annotation back as it was.
    """
    return Recording()


def snapshot(f: fd.Function) -> Snapshot:
    """Pin the value that a Function has on the tape now.

    Parameters
    ----------
    f : firedrake.Function
        A Function, subfunction or component.

    Returns
    -------
    Snapshot
        It serves as ``ic``, as ``final`` or as a horizon, whatever happens to `f` later.
    """
    require_function(f, "The argument of snapshot")
    ensure_tape()
    if Recording._lasting:
        _mark([f])
    return pin(f, get_working_tape(), keep_values=True)


def unfinished_note(tape: Tape) -> Note | None:
    """What a `record` that still lasts has seen since the last block. The tape stays as it is."""
    watch = watch_of(tape) if Recording._lasting else None
    return None if watch is None else watch.closing_note()


def _mark(symbols: Iterable[Symbol] | None = None) -> None:
    marker, watch, tape = Marker(), working_watch(), get_working_tape()
    marker.gst_note = watch.closing_note(symbols)
    watch.forget_pending()
    tape.add_block(marker)
    watch.blocks_seen = len(tape.get_blocks())
