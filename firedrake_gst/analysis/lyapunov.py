"""Lyapunov exponents, from one recorded window at a time."""
from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..engines.advance import Advance
from ..engines.choice import read_check, require_settings
from ..errors import GSTError, require_count, require_positive, warn
from ..norms.admissible import InputNorm
from ..norms.constraints import Conditions, ConstraintForms
from ..norms.norm import NormLike
from ..recording.calls import ModelFunction, require_one_argument
from ..recording.hold import Held
from ..restart.windows import WindowLog, WindowRecord
from ..results.lyapunov import LyapunovSpectrum
from ..support.files import FileName
from ..support.parallel import Array
from ..support.reporting import Progress, event
from ..support.spaces import Functions, Side, as_list, side_of
from .resuming import resume
from .stepper import Stepper
from .stretching import SETTLING_ERROR, STRETCH_ERROR, first_vectors


@no_annotations
def lyapunov_spectrum(advance: ModelFunction, state: Functions, n: int, windows: int, duration: float = 1.0, *,
                      discard: int = 0, norm: NormLike = "mass", bcs: Conditions = None, constraint: ConstraintForms = None,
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
    model = Stepper(advance, Advance(advance, state, side, hold, memory, check), state, inner)
    with _lent(state, side), event("Lyapunov"), Progress(side.comm, "Lyapunov spectrum", progress) as report:
        vectors, history = _run(model, count, discard, discard + windows, log, report)
        last = side.functions(model.values, "state")
    times = duration*np.arange(1, windows + 1)
    stretches = np.array([row[:len(vectors)] for row in history[discard:]])
    exponents = np.cumsum(np.log(stretches), axis=0)/times[:, None]
    order = np.argsort(-exponents[-1], kind="stable")  # close exponents take long to find their order by themselves
    notes = [f"Only {len(vectors)} of the {count} exponents are given: the others were lost in rounding, and need a "
             "shorter window."]*(len(vectors) < count)
    return LyapunovSpectrum(times, exponents[:, order], [side.functions(row, "lyapunov_vector") for row in vectors[order]],
                            last).with_notes([*notes, *model.notes])


def _run(model: Stepper, count: int, discard: int, total: int, log: WindowLog | None,
         report: Callable[[str], None]) -> tuple[Array, list[Array]]:
    """The vectors at the end, and the stretches of every window."""
    if log and log.history:
        vectors, history = resume(model, log, total, report), list(log.history)
    else:
        vectors, history = first_vectors(model.inner, count), []
        if len(vectors) < count:
            raise GSTError(f"constraint leaves only {len(vectors)} independent perturbations: ask for n={len(vectors)}.")
    skipped = len(history) - model.windows
    for index in range(len(history), total):
        start = model.values
        with model.linearised_window() as engine:
            found = model.stretched(engine, vectors).within(STRETCH_ERROR if index >= discard else SETTLING_ERROR)
            if log and not log.has_clock and model.has_new_data(engine):
                log.has_clock = True
                if skipped:
                    warn(model.side.comm, f"The model's data changed in window {index + 1}, for the first time. If advance "
                         f"does that by counting its calls, it is late by the {skipped} windows that restart_file spared "
                         "it. Keep its clock in a float or a Constant, and start again without the file.")
        if len(found.vectors) < len(vectors):
            _report_loss(model.side, len(found.vectors), count, index + 1)
        if log:
            log.append(WindowRecord(start, vectors, model.values, found.stretches))
        vectors = found.vectors
        history.append(found.stretches)
        report(f"{index + 1} of {total} windows")
    return vectors, history


def _report_loss(side: Side, kept: int, wanted: int, window: int) -> None:
    message = (f"In window {window}, only {kept} of the {wanted} vectors stayed clear of rounding. Either the window is so "
               "long that the weakest are lost (shorten it), or the model has no more independent perturbations"
               + f" (ask for n={kept})"*bool(kept) + ".")
    if window == 1 or not kept:
        raise GSTError(message)
    warn(side.comm, f"{message} The run goes on with {kept}.")


def _side(state: Functions) -> Side:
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
