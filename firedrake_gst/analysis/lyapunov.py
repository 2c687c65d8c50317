"""Lyapunov exponents, from one recorded window at a time."""
from __future__ import annotations

import gc
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..engines.advance import Advance
from ..engines.choice import read_check, require_settings
from ..engines.linearised import LinearisedEngine
from ..errors import GSTError, require_count, require_positive, warn
from ..norms.admissible import InputNorm
from ..recording.calls import Functions, ModelFunction, require_one_argument
from ..recording.hold import Held
from ..restart.comparison import MISMATCH, NOISE_MARGIN
from ..restart.windows import WindowLog, WindowRecord
from ..results.lyapunov import LyapunovSpectrum
from ..support.files import FileName
from ..support.parallel import Array, generator
from ..support.reporting import Progress, event
from ..support.spaces import Side, as_list, field_lengths, side_of
from .stretching import Stretching, first_vectors, stretched

WINDOWS_PER_CLEANUP = 20
STRETCH_ERROR = 1e-4  # the most that rounding may change a stretch by, as a fraction of it
SETTLING_ERROR = 0.1  # the same in a discarded window, which only has to turn the vectors
STATE_ROUNDING = 1e-10  # how much of each unknown may reach the other fields as noise, when a window is run again


@no_annotations
def lyapunov_spectrum(advance: ModelFunction, state: Functions, n: int, windows: int, duration: float = 1.0, *,
                      discard: int = 0, norm: Any = "mass", bcs: Any = None, constraint: Any = None,
                      hold: Held = None, memory: float | None = None, check: bool | float = True,
                      progress: bool | None = None, restart_file: FileName | None = None) -> LyapunovSpectrum:
    """The leading Lyapunov exponents of a model, in memory that does not grow with time.

    Each window is recorded on a tape of its own, linearised and dropped.

    Parameters
    ----------
    advance : callable
        ``advance(state)`` takes the model through one window. It updates `state`, or returns the new state.
    state : Function or list of Functions
        Everything that one window hands to the next. It has its first value again when the call returns.
    n : int
        The number of exponents.
    windows : int
        The number of windows to average over.
    duration : float
        The time that one window spans.
    discard : int
        The number of windows before those, in which the state and the vectors settle.
    norm, bcs, constraint
        As `ic_norm`, `ic_bcs` and `ic_constraint` of `GSTSolver`. They are imposed after every window.
    hold, memory, check, progress
        As for `Propagator.of`. The second run is one of the first window.
    restart_file : str or path, optional
        Keeps the latest window, so that a run that was killed goes on from there, as does one with more `windows`.

    Returns
    -------
    LyapunovSpectrum
        With fewer than `n` exponents, and a warning, if rounding takes the weakest vectors on the way.
    """
    require_settings("linearised", memory, progress)
    count, windows = require_count("n", n), require_count("windows", windows)
    duration, discard = require_positive("duration", duration), require_count("discard", discard, least=0)
    read_check(check)
    require_one_argument(advance, "advance must be a function of one argument, the state, that takes it through one window.")
    side = _side(state)
    inner = InputNorm(side, norm, bcs, constraint, prefix="")
    inner.require_room("n", count)
    log = None if restart_file is None else WindowLog(restart_file, side, count)
    model, total = _Stepper(Advance(advance, state, side, hold, memory, check), state, inner), discard + windows
    with _lent(state, side), event("Lyapunov"), Progress(side.comm, "Lyapunov spectrum", progress) as report:
        if log and log.history:
            vectors, history = _resume(model, log, total, report), list(log.history)
        else:
            vectors, history = first_vectors(inner, count), []
            if len(vectors) < count:
                raise GSTError(f"constraint leaves only {len(vectors)} independent perturbations: ask for n={len(vectors)}.")
        for index in range(len(history), total):
            start = model.values
            with model.linearised_window() as engine:
                found = model.stretched(engine, vectors).within(STRETCH_ERROR if index >= discard else SETTLING_ERROR)
                if log:
                    log.has_clock |= model.has_new_data(engine)
            if len(found.vectors) < len(vectors):
                _report_loss(side, len(found.vectors), count, index + 1)
            if log:
                log.append(WindowRecord(start, vectors, model.values, found.stretches))
            vectors = found.vectors
            history.append(found.stretches)
            report(f"{index + 1} of {total} windows")
        last = side.functions(model.values, "state")
    times = duration*np.arange(1, windows + 1)
    stretches = np.array([row[:len(vectors)] for row in history[discard:]])
    exponents = np.cumsum(np.log(stretches), axis=0)/times[:, None]
    order = np.argsort(-exponents[-1], kind="stable")  # close exponents take long to find their order by themselves
    notes = [f"Only {len(vectors)} of the {count} exponents are given: the others were lost in rounding, and need a "
             "shorter window."]*(len(vectors) < count)
    return LyapunovSpectrum(times, exponents[:, order], [side.functions(row, "lyapunov_vector") for row in vectors[order]],
                            last).with_notes([*notes, *model.notes])


class _Stepper:
    """The user's model, which each call takes through one more window."""

    def __init__(self, advance: Advance, state: Functions, inner: InputNorm):
        self._advance, self._state = advance, state
        self.inner, self.side = inner, inner.side
        self.windows = 0  # that have been run
        self.notes: list[str] = []
        self._data: list[bytes] | None = None

    @property
    def values(self) -> Array:
        return self.side.values(self._state, "state")

    def set_values(self, values: Array) -> None:
        self.side.write(self._state, values)

    @contextmanager
    def linearised_window(self) -> Iterator[LinearisedEngine]:
        engine = self._advance.next_window()
        try:
            engine.prepare()
            self.notes = self.notes or engine.notes()
            yield engine
        finally:
            engine.release()
        self._count_window()

    def skip_window(self) -> None:
        self._advance.skip_window()
        self._count_window()

    def stretched(self, engine: LinearisedEngine, vectors: Array) -> Stretching:
        return stretched(lambda block: self.inner.project(engine.tangent(block)), vectors, self.inner)

    def has_new_data(self, engine: LinearisedEngine) -> bool:
        """Whether what this window reads beside the state, such as a time or a tide, differs from the last call's."""
        window, trajectory, before = engine.model.window, engine.model.trajectory, self._data
        self._data = [trajectory.digest(node) for record in window.records for node in record.data()
                      if node not in window.active and node.layout is not None]
        return before is not None and self._data != before

    def _count_window(self) -> None:
        self.windows += 1
        if self.windows % WINDOWS_PER_CLEANUP == 0:
            gc.collect(1)
            PETSc.garbage_cleanup(self.side.comm)


def _report_loss(side: Side, kept: int, wanted: int, window: int) -> None:
    message = (f"In window {window}, only {kept} of the {wanted} vectors stayed clear of rounding. Either the window is so "
               "long that the weakest are lost (shorten it), or the model has no more independent perturbations"
               + f" (ask for n={kept})"*bool(kept) + ".")
    if window == 1 or not kept:
        raise GSTError(message)
    warn(side.comm, f"{message} The run goes on with {kept}.")


def _resume(model: _Stepper, log: WindowLog, total: int, report: Callable[[str], None]) -> Array:
    """Brings the model to the end of the file's latest window, and returns the vectors there."""
    done = len(log.history)
    if done > total:
        raise log.journal.foreign(f"a longer run, of {done} windows in all, which cannot be taken back to {total}")
    vectors = _repeated(model, log, log.first())
    if vectors is not None and done > 1:
        latest, vectors = log.latest(), None
        if not log.has_clock and done > 2:
            model.set_values(latest.start)
            vectors = _repeated(model, log, latest)
        if vectors is None:
            # Only running the windows between can set a clock, or whatever else advance keeps to itself.
            while model.windows < done - 1:
                model.skip_window()
                report(f"{model.windows} of {done} finished windows run again")
            model.set_values(latest.start)
            vectors = _repeated(model, log, latest)
    if vectors is None:
        raise log.journal.foreign("another model, first state or norm")
    log.journal.accept()
    return vectors


def _repeated(model: _Stepper, log: WindowLog, window: WindowRecord) -> Array | None:
    """Runs the next window. The vectors after it, or None unless it does what the stored one did."""
    side, inner, kept = model.side, model.inner, len(window.stretches)
    vectors = inner.project(window.vectors)
    if not np.allclose(inner.gram(vectors, vectors), np.eye(len(vectors)), rtol=0, atol=MISMATCH):
        return None
    with model.linearised_window() as engine:
        found = model.stretched(engine, vectors)
        log.has_clock |= model.has_new_data(engine)
        # A field that is zero but for rounding has no size of its own: its noise is what the other fields pass on.
        noise = engine.tangent((STATE_ROUNDING*window.start*generator(side.comm).standard_normal(side.size))[None])[0]
    misfit, size, floor = (field_lengths(side.comm, side.fields, values)
                           for values in (model.values - window.end, window.end, noise))
    if len(found.stretches) < kept or not np.all(misfit <= MISMATCH*size + floor):
        return None
    allowed = np.where(np.arange(kept), STRETCH_ERROR, MISMATCH) + NOISE_MARGIN*found.errors[:kept]
    return found.vectors[:kept] if np.all(abs(found.stretches[:kept]/window.stretches - 1) <= allowed) else None


def _side(state: Any) -> Side:
    functions = as_list(state)
    if not functions or not all(isinstance(function, fd.Function) for function in functions):
        raise GSTError("state must be the Function that advance updates, or a list of such Functions.")
    return side_of(state)


@contextmanager
def _lent(state: Functions, side: Side) -> Iterator[None]:
    """The state gets its values back."""
    values = side.values(state, "state")
    try:
        yield
    finally:
        side.write(state, values)
