"""The default engine: sweeps through stored linear steps."""
from __future__ import annotations

from ..support.parallel import Array, length
from ..support.reporting import event
from ..tape.ends import Ends
from ..tape.timeline import timeline
from ..tape.window import leading_to
from ..templates.state import State
from .engine import Engine, Run
from .model import Model
from .replay import Replay
from .sweeps import Sweeps


class LinearisedEngine(Engine):
    """From the model's inputs to `outputs`, which holds some or all of its outputs."""

    name = "linearised"

    def __init__(self, model: Model, outputs: Ends):
        self.model, self.outputs = model, outputs
        self.source, self.target = model.source.side, outputs.side
        self.progress, self.check, self._scale = model.settings.progress, model.settings.check, model.settings.scale
        self.records = leading_to(outputs.nodes, model.window.records)
        self._sweeps: Sweeps | None = None
        self._version: object = None

    def prepare(self) -> None:
        model = self.model
        model.prepare()
        if self._version is not model.version:
            self._sweeps = Sweeps(model.window, [model.steps[record] for record in self.records], model.source, self.outputs)
            self._version = model.version

    def tangent(self, block: Array) -> Array:
        assert self._sweeps is not None
        with event("Tangent"):
            return self._scale*self._sweeps.tangent(block)

    def adjoint(self, block: Array) -> Array:
        assert self._sweeps is not None
        with event("Adjoint"):
            return self._scale*self._sweeps.adjoint(block)

    def perturbed(self, perturbation: Array) -> Run:
        baseline, replay = self.model.baseline, self.model.replay(perturbation)

        def history() -> list[Array]:
            moments = [Ends(ends, self.target.is_list) for ends in timeline(self.model.window, self.outputs.ends)]
            return [self._response(outputs, replay, baseline) for outputs in moments]

        return Run(self._response(self.outputs, replay, baseline), lambda block: self._adjoint_at(replay, block), history)

    def states(self) -> tuple[Array, Array]:
        trajectory = self.model.trajectory
        return _values(self.model.source, trajectory), self._scale*_values(self.outputs, trajectory)

    def replay_error(self) -> float:
        comm, trajectory = self.source.comm, self.model.trajectory
        recorded, replayed = _values(self.outputs, trajectory), _values(self.outputs, self.model.baseline)
        size = max(length(comm, recorded), 1e-6*length(comm, _values(self.model.source, trajectory)))
        return length(comm, replayed - recorded)/size if size else 0.0

    def describe(self) -> list[str]:
        return [f"engine: {self.name}", *self.model.describe()]

    def release(self) -> None:
        self._sweeps = self._version = None
        self.model.release()

    def width(self, wanted: int) -> int:
        # A second vector adds a fifth to a sweep over stored factors, next to nothing to one that rebuilds them, and
        # sees both copies of a double value.
        rebuilding_dominates = 4*len(self.model.rebuilt) > len(self.model.window.steps)
        return 4 if rebuilding_dominates or wanted >= 8 else min(wanted, 2)

    def _response(self, outputs: Ends, replay: Replay, baseline: Replay) -> Array:
        active = outputs.nodes & self.model.window.active
        return self._scale*outputs.collect({node: replay[node] - baseline[node] for node in active})

    def _adjoint_at(self, state: State, block: Array) -> Array:
        model = self.model
        steps = [model.step(record, state, model.context.scratch) for record in self.records]
        return self._scale*Sweeps(model.window, steps, model.source, self.outputs).adjoint(block)


def _values(outputs: Ends, state: State) -> Array:
    return outputs.collect({node: state[node] for node in outputs.nodes})
