"""What an engine on a recorded window can do, whoever makes its sweeps: audit it, replay it and describe it."""
from __future__ import annotations

from collections import Counter
from collections.abc import Callable

import numpy as np

from ..checks.directions import balanced_direction, without_noise
from ..checks.hidden_state import handed_on, refuse_hidden_state
from ..checks.solvers import audit_solvers
from ..solvers.system import Method
from ..steps.solve import SolveStep
from ..support.parallel import Array
from ..support.reporting import event
from ..support.spaces import field_lengths
from ..tape.ends import Ends
from ..tape.records import Node
from ..tape.timeline import timeline
from ..tape.window import leading_to
from ..templates.state import State
from .engine import Engine, Run
from .memory import naming_lack_of_memory
from .model import Model
from .replay import Replay
from .sweeps import Sweeps

VANISHING = 1e-2  # a field that is below this share of its typical response is measured against that share


class RecordedEngine(Engine):
    """From the model's inputs to `outputs`, which holds some or all of its outputs."""

    name: str

    def __init__(self, model: Model, outputs: Ends):
        self.model, self.outputs = model, outputs
        self.source, self.target = model.source.side, outputs.side
        self.progress, self.check, self._scale = model.settings.progress, model.settings.check, model.settings.scale
        self.records = leading_to(outputs.nodes, model.window.records)
        self._sweeps: Sweeps | None = None
        self._version: object = None
        self._methods: Counter[Method] = Counter()
        self._is_whole_state = False

    @naming_lack_of_memory()
    def prepare(self) -> None:
        model = self.model
        model.prepare()
        if self._version is not model.version:
            steps = [model.steps[record] for record in self.records]
            if self.check:
                with event("Audit"):
                    audit_solvers(model.trajectory, steps, model.source, self.outputs)
            self._sweeps = Sweeps(model.window, steps, model.source, self.outputs)
            self._methods = Counter(step.solver.method for step in steps if isinstance(step, SolveStep))
            self._version = model.version

    @naming_lack_of_memory()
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
        comm, fields = self.source.comm, self.target.fields
        recorded, replayed = _values(self.outputs, self.model.trajectory), _values(self.outputs, self.model.baseline)
        direction = self.direction_at(*self.significant_states())
        responses = field_lengths(comm, fields, self.tangent(direction[None])[0]/self._scale)
        sizes = np.maximum(field_lengths(comm, fields, recorded), VANISHING*responses)
        return float(np.max(field_lengths(comm, fields, replayed - recorded)/np.where(sizes > 0, sizes, np.inf)))

    def significant_states(self) -> tuple[Array, Array]:
        replayed = self._scale*_values(self.outputs, self.model.baseline)
        return without_noise(self.source, self.target, *self.states(), replayed)

    def direction_at(self, start: Array, end: Array) -> Array:
        allowed = 1 if self.model.doubtful is None else ~self.model.doubtful.mask
        return allowed*balanced_direction(self.source, self.target, lambda block: self.tangent(allowed*block), start, end)

    def notes(self) -> list[str]:
        return self.model.notes()

    def require_whole_state(self, what: str, is_fresh: Callable[[Node], bool] = lambda _: False) -> None:
        if self.check and not self._is_whole_state:
            self.prepare()
            model = self.model
            if model.handed_on:
                raise handed_on(what, model.handed_on)
            refuse_hidden_state(model.trajectory, model.store, model.source, self.outputs, self.test_direction, what,
                                is_fresh)
            self._is_whole_state = True

    def describe(self) -> list[str]:
        solves = [f"solves: {count} {method.value}" for method, count in self._methods.items()]
        return [f"engine: {self.name}", *self.model.describe(), *solves]

    def release(self) -> None:
        self._sweeps = self._version = None
        self.model.release()

    def _response(self, outputs: Ends, replay: Replay, baseline: Replay) -> Array:
        active = outputs.nodes & self.model.window.active
        return self._scale*outputs.collect({node: replay[node] - baseline[node] for node in active})

    def _adjoint_at(self, state: State, block: Array) -> Array:
        model = self.model
        steps = [model.step(record, state, model.context.scratch) for record in self.records]
        return self._scale*Sweeps(model.window, steps, model.source, self.outputs).adjoint(block)


def _values(outputs: Ends, state: State) -> Array:
    return outputs.collect({node: state[node] for node in outputs.nodes})
