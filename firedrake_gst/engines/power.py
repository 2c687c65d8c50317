"""A propagator applied several times over, for steady and periodic base flows."""
from __future__ import annotations

import numpy as np

from ..errors import GSTError, StepError, warn
from ..support.parallel import Array
from ..support.spaces import field_lengths, relative_differences
from .engine import Engine, Run

DRIFT = 1e-3  # the relative change of a field over a window that still counts as steady
NOISE = 1e-7  # a change that is this small beside a field's typical response is solver noise
LINEAR = 1e-6  # the relative remainder of a model that counts as linear


class PowerEngine(Engine):
    def __init__(self, base: Engine, count: int):
        require_square(base, "L**n", is_repeated=count > 1)
        self.base, self.count = base, count
        self.source, self.target, self.progress, self.check = base.source, base.target, base.progress, base.check

    def prepare(self) -> None:
        self.base.prepare()

    def tangent(self, block: Array) -> Array:
        for _ in range(self.count):
            block = self.base.tangent(block)
        return block

    def adjoint(self, block: Array) -> Array:
        for _ in range(self.count):
            block = self.base.adjoint(block)
        return block

    def perturbed(self, perturbation: Array) -> Run:
        responses = [perturbation]
        for _ in range(self.count):
            responses.append(self.base.perturbed(responses[-1]).response)

        def adjoint(block: Array) -> Array:
            for start in reversed(responses[:-1]):
                block = self.base.perturbed(start).adjoint(block)
            return block

        return Run(responses[-1], adjoint, lambda: responses)

    def states(self) -> tuple[Array, Array]:
        return self.base.states()

    def require_whole_state(self, what: str) -> None:
        self.base.require_whole_state(what)

    def direction_at(self, start: Array, end: Array) -> Array:
        return self.base.direction_at(start, end)

    def significant_states(self) -> tuple[Array, Array]:
        return self.base.significant_states()

    def replay_error(self) -> float:
        return self.base.replay_error()

    def notes(self) -> list[str]:
        return self.base.notes()

    def describe(self) -> list[str]:
        return [f"power: {self.count}", *self.base.describe()]

    def release(self) -> None:
        self.base.release()

    def set_accuracy(self, relative: float | None) -> bool:
        return self.base.set_accuracy(relative and relative/max(self.count, 1))

    def width(self, wanted: int) -> int:
        return self.base.width(wanted)


def require_square(engine: Engine, what: str, is_repeated: bool = True) -> None:
    """The output must be able to stand for the input and, if it is to, be all that the next window reads."""
    if not engine.source.matches(engine.target):
        raise GSTError(f"{what} needs an input and an output on the same function spaces, but this propagator maps "
                       f"{engine.source} to {engine.target}. Make the whole state both ic and final.")
    if is_repeated:
        engine.require_whole_state(what)


def warn_if_unsteady(engine: Engine) -> None:
    """Powers stand for later times only if the model returns to its initial state, or is linear."""
    if not engine.check:
        return
    comm, fields, (start, end) = engine.source.comm, engine.source.fields, engine.states()
    drifts = relative_differences(comm, fields, start, end)
    if np.all(drifts <= DRIFT):
        return
    # A field that is zero but for rounding drifts by all of its size, which is nothing beside its response to the others.
    changes = field_lengths(comm, fields, end - start)
    responses = field_lengths(comm, fields, engine.tangent(engine.test_direction()[None])[0])
    drift = np.max(drifts*(changes > NOISE*responses))
    if drift <= DRIFT:
        return
    linear = engine.tangent((end - start)[None])[0]
    try:
        errors = field_lengths(comm, fields, engine.replayed(end - start) - linear)
        sizes = np.maximum(changes, field_lengths(comm, fields, linear)) + NOISE*responses
        is_linear = bool(np.all(errors <= LINEAR*sizes))
    except StepError:
        is_linear = False
    if not is_linear:
        warn(comm, f"The state changes by {drift:.1e} of its size over the recorded window and the model is nonlinear, so "
             "this is not the propagator of later windows. Record one step of a steady state, or one period of a periodic "
             "one.")
