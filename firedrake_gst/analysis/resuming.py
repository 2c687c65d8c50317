"""Going on with a Lyapunov spectrum from its restart file."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..restart.comparison import MISMATCH, NOISE_MARGIN
from ..restart.windows import WindowLog, WindowRecord
from ..support.parallel import Array, generator
from ..support.spaces import field_lengths
from .stepper import Stepper
from .stretching import STRETCH_ERROR

STATE_ROUNDING = 1e-10  # how much of each unknown may reach the other fields as noise, when a window is run again


def resume(model: Stepper, log: WindowLog, total: int, report: Callable[[str], None]) -> Array:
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


def _repeated(model: Stepper, log: WindowLog, window: WindowRecord) -> Array | None:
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
    # Only the leading stretch is as well conditioned as the state.
    allowed = np.array([MISMATCH, *[STRETCH_ERROR]*(kept - 1)]) + NOISE_MARGIN*found.errors[:kept]
    return found.vectors[:kept] if np.all(abs(found.stretches[:kept]/window.stretches - 1) <= allowed) else None
