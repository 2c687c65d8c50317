"""Crank-Nicolson flips the sign of a stiff mode in each step, so after an even number of steps the mode looks slow."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..engines.engine import Engine
from ..engines.recorded import RecordedEngine
from ..support.parallel import Array
from ..support.spaces import field_lengths
from ..tape.timeline import timeline

AMPLITUDE = 1e-5  # of each field's own size, for a replay that stays linear
FLIPPED = 0.5  # the most that a pattern and its next value add up to, beside the pattern


def has_flipping_pattern(engine: Engine, patterns: Array, length: Callable[[Array], float]) -> bool:
    """Whether one of the rows changes its sign within the window, and has it back at the end."""
    if not isinstance(engine, RecordedEngine) or len(timeline(engine.model.window, engine.outputs.ends)) < 3:
        return False
    comm, fields = engine.source.comm, engine.source.fields
    sizes = field_lengths(comm, fields, engine.test_direction())
    for pattern in patterns:
        if share := np.max(field_lengths(comm, fields, pattern)/np.where(sizes > 0, sizes, np.inf)):
            first, *inner, last = engine.perturbed(AMPLITUDE/share*pattern).history()
            if min(length(first + value) for value in inner) < FLIPPED*length(first) < length(first + last):
                return True
    return False
