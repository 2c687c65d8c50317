"""A propagator applied several times over, for steady and periodic base flows."""
from __future__ import annotations

import warnings

from ..errors import GSTError, StepError
from ..support.parallel import Array, length
from .engine import Engine, Run

DRIFT = 1e-3


class PowerEngine(Engine):
    def __init__(self, base: Engine, count: int):
        require_square(base, "L**n")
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

    def replay_error(self) -> float:
        return self.base.replay_error()

    def describe(self) -> list[str]:
        return [f"power: {self.count}", *self.base.describe()]

    def release(self) -> None:
        self.base.release()

    def set_accuracy(self, relative: float | None) -> bool:
        return self.base.set_accuracy(relative and relative/max(self.count, 1))

    def width(self, wanted: int) -> int:
        return self.base.width(wanted)


def require_square(engine: Engine, what: str) -> None:
    if not engine.source.matches(engine.target):
        raise GSTError(f"{what} needs an input and an output on the same function spaces, but this propagator maps "
                       f"{engine.source} to {engine.target}. Make the whole state both ic and final.")


def warn_if_unsteady(engine: Engine) -> None:
    """Powers stand for later times only if the model returns to its initial state, or is linear."""
    if not engine.check:
        return
    comm, (start, end) = engine.source.comm, engine.states()
    drift, size = length(comm, end - start), max(length(comm, start), length(comm, end))
    if drift <= DRIFT*size:
        return
    linear = engine.tangent((end - start)[None])[0]
    try:
        is_linear = length(comm, engine.perturbed(end - start).response - linear) <= 1e-6*drift
    except StepError:
        is_linear = False
    if not is_linear and comm.rank == 0:
        warnings.warn(f"The state changes by {drift/size:.1e} of its size over the recorded window and the model is "
                      "nonlinear, so L**n is not its propagator over n windows. Record one step of a steady state, or "
                      "one period of a periodic one.", stacklevel=4)
