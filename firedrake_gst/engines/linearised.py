"""The default engine: sweeps through stored linear steps."""
from __future__ import annotations

from ..steps.step import State
from ..support.parallel import Array, length
from ..support.reporting import event
from ..tape.timeline import timeline
from ..tape.window import leading_to
from .engine import Engine, Run
from .model import Model
from .replay import Replay
from .sweeps import Port, Sweeps


class LinearisedEngine(Engine):
    """From the model's inputs to `port`, which holds some or all of its outputs."""

    name = "linearised"

    def __init__(self, model: Model, port: Port):
        self.model, self.port = model, port
        self.source, self.target = model.source.side, port.side
        self.progress, self.check, self._scale = model.settings.progress, model.settings.check, model.settings.scale
        self.records = leading_to(port.nodes, model.window.records)
        self._sweeps: Sweeps | None = None
        self._version: object = None

    def prepare(self) -> None:
        model = self.model
        model.prepare()
        if self._version is not model.version:
            self._sweeps = Sweeps(model.window, [model.steps[record] for record in self.records], model.source, self.port)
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
            ports = [Port(ends, self.target.is_list) for ends in timeline(self.model.window, self.port.ends)]
            return [self._response(port, replay, baseline) for port in ports]

        return Run(self._response(self.port, replay, baseline), lambda block: self._adjoint_at(replay, block), history)

    def states(self) -> tuple[Array, Array]:
        trajectory = self.model.trajectory
        return _values(self.model.source, trajectory), self._scale*_values(self.port, trajectory)

    def replay_error(self) -> float:
        comm, trajectory = self.source.comm, self.model.trajectory
        recorded, replayed = _values(self.port, trajectory), _values(self.port, self.model.baseline)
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

    def _response(self, port: Port, replay: Replay, baseline: Replay) -> Array:
        active = port.nodes & self.model.window.active
        return self._scale*port.collect({node: replay[node] - baseline[node] for node in active})

    def _adjoint_at(self, state: State, block: Array) -> Array:
        model = self.model
        steps = [model.step(record, state, model.workshop.scratch) for record in self.records]
        return self._scale*Sweeps(model.window, steps, model.source, self.port).adjoint(block)


def _values(port: Port, state: State) -> Array:
    return port.collect({node: state[node] for node in port.nodes})
