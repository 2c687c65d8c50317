"""Is a recorded value what its operation gives?"""
from __future__ import annotations

from typing import Any

from ..steps.step import Operation
from ..support.parallel import length
from ..templates.state import State

ROUNDING = 1e-9


def result_misfit(operation: Operation[Any], state: State) -> float:
    """By what fraction the output in `state` is not this operation's result; zero within rounding."""
    comm, recorded, computed = operation.layout.comm, state[operation.record.output], operation.evaluate(state)
    error = length(comm, recorded - computed)
    size = max(length(comm, values) for values in (recorded, computed))
    return 0.0 if error <= ROUNDING*size or error <= cancellation_noise(operation, state) else error/size


def cancellation_noise(operation: Operation[Any], state: State) -> float:
    """The size below which an output is just what cancellation left of the inputs."""
    record = operation.record
    return 1e-12*max((length(operation.layout.comm, state[node]) for node in record.data()
                      if node.layout is not None and node is not getattr(record, "boundary", None)), default=0.0)
