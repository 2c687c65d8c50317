"""Is a recorded value what its operation gives?"""
from __future__ import annotations

from typing import Any

import numpy as np

from ..steps.step import Operation
from ..support.parallel import Array, generator
from ..support.spaces import field_lengths, relative_differences
from ..templates.state import State, Trial

ROUNDING = 1e-9  # the relative difference between two evaluations of a field
CANCELLATION = 1e-12  # the same for each input, which matters where the inputs nearly cancel
JITTER = 1e-6


def result_misfit(operation: Operation[Any], state: State) -> float:
    """By what fraction a field of the output in `state` is not this operation's result; zero within rounding."""
    layout, recorded, computed = operation.layout, state[operation.record.output], operation.evaluate(state)
    misfits = relative_differences(layout.comm, layout.fields, recorded, computed)
    if np.all(misfits <= ROUNDING):
        return 0.0
    errors = field_lengths(layout.comm, layout.fields, recorded - computed)
    return float(np.max(misfits*((misfits > ROUNDING) & (errors > _cancellation_noise(operation, state, computed)))))


def _cancellation_noise(operation: Operation[Any], state: State, computed: Array) -> Array:
    """What rounding the inputs does to each field of the output, in that field's own units."""
    layout, noise = operation.layout, np.zeros(len(operation.layout.fields))
    for node in operation.record.data():
        if node.layout is not None:
            jittered = state[node]*(1 + JITTER*generator(layout.comm).standard_normal(node.layout.size))
            moved = operation.evaluate(Trial(state, node, jittered, layout.comm))
            noise += CANCELLATION/JITTER*field_lengths(layout.comm, layout.fields, moved - computed)
    return noise
