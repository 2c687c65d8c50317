"""A recorded model and its linear steps: what both engines are built on."""
from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..checks.applied_conditions import DoubtfulInput
from ..checks.audit import audit_step
from ..checks.held import held_fixed
from ..checks.meshes import Coordinates
from ..checks.recording import check_before_steps, check_steps
from ..checks.reevaluation import warn_if_reevaluated
from ..checks.start import start_taken
from ..errors import GSTError, naming_step, underivable
from ..solvers.store import Store
from ..steps.context import Context
from ..steps.operations import operation_of
from ..steps.step import Step
from ..steps.trajectory import Trajectory
from ..support.collector import without_full_collections
from ..support.parallel import Array
from ..support.reporting import Progress, event
from ..tape.ends import Ends
from ..tape.records import Foreign, Record
from ..tape.window import Window
from ..templates.state import State
from ..templates.template import Templates
from .memory import budget, in_mib
from .replay import Replay

AUDITED = "Checked against the recorded equations."
UNCHECKED = "Not checked."


@dataclass
class Settings:
    memory: float | None
    check: bool
    progress: bool | None
    scale: float = 1.0
    templates: Templates | None = None
    accepted: float | None = None  # a misfit that the user has allowed
    is_functional: bool = False  # whoever evaluates it again means to


class Model:
    """A window of the tape. Nothing long happens before `prepare`."""

    def __init__(self, window: Window, ic_is_list: bool, settings: Settings):
        self.window, self.settings = window, settings
        self.tape = window.graph.tape
        self.source = Ends(window.inputs, ic_is_list)
        self.context = Context(window, settings.templates, settings.accepted or 0.0)
        self.store = Store(window.comm, 0)
        self.steps: dict[Record, Step] = {}
        self.rebuilt: set[Record] = set()
        self.version: tuple[int, list[object]] | None = None
        self._baseline: Replay | None = None
        self._coordinates: Coordinates | None = None
        self.doubtful: DoubtfulInput | None = None
        self.second_run: Callable[[], str] | None = None  # until it has passed
        self.handed_on: str | None = None  # what the second run read of all that the first one left
        self._checked_against = AUDITED if settings.check else UNCHECKED

    def prepare(self) -> None:
        """Linearise, unless that was done and the tape has not been re-evaluated since."""
        if self._coordinates is None:
            self._coordinates = Coordinates(self.window)
        self._coordinates.require_unchanged()
        if self.version is None or self._is_stale(*self.version):
            self._read_and_linearise(self._coordinates)
        if (second_run := self.second_run) is not None:
            self.second_run = None  # as it prepares the engine itself
            try:
                self._checked_against = second_run()
            except BaseException:
                self.release()
                raise

    def notes(self) -> list[str]:
        return [*start_taken(self.window), self._checked_against, *held_fixed(self.window)]

    @without_full_collections()
    def _read_and_linearise(self, coordinates: Coordinates) -> None:
        self.release()
        version = self._tape_version()
        self.store.budget = budget(self.window.comm, self.settings.memory)
        # A ReducedFunctional scales the checkpoint of its output in place.
        self.trajectory = Trajectory(self.window, self.context, self.settings.scale != 1 and version[0] > 0)
        with Progress(self.window.comm, "Reading the tape", self.settings.progress) as progress:
            self.trajectory.pin(progress)
        if self.settings.check:
            check_before_steps(self.trajectory, coordinates)
        if not self.settings.is_functional:
            warn_if_reevaluated(self.trajectory)
        self._linearise()
        if self.settings.check:
            with event("Audit"):
                self.doubtful = check_steps(self.trajectory, self.steps, self.source, self.window.is_whole_tape)
        self.version = version

    def step(self, record: Record, state: State, store: Store) -> Step:
        with naming_step(self.window.label(record)):
            try:
                return operation_of(record, self.context).linearise(state, self.window.active, store)
            except (GSTError, MemoryError):
                raise
            except Exception as error:
                if isinstance(record, Foreign):
                    raise
                raise underivable(error) from error

    def replay(self, perturbation: Array, progress: bool | None = False) -> Replay:
        with event("Replay"), Progress(self.window.comm, "Replaying", progress) as report:
            return Replay(self.trajectory, self.source.spread(perturbation), report)

    @property
    def baseline(self) -> Replay:
        """The replay without a perturbation. Differences from it are free of the model's solver tolerances."""
        if self._baseline is None:
            self._baseline = self.replay(np.zeros(self.source.side.size), self.settings.progress)
        return self._baseline

    def describe(self) -> list[str]:
        steps, first = self.window.steps, min(self.window.inputs, key=lambda end: end.node.position).node
        stored = sum(record not in self.rebuilt for record in steps)
        start = f"block {first.position}" if first.producer else "the start"
        return [f"window: from {start} to block {max(end.node.position for end in self.window.outputs)} of the tape",
                f"steps: {len(steps)}, of which {stored} stored and {len(steps) - stored} rebuilt in each sweep",
                f"memory: {in_mib(self.store.used)} per rank (budget: {in_mib(self.store.budget)})"]

    def release(self) -> None:
        self.version = self._baseline = None
        self.steps, self.rebuilt = {}, set()
        self.store.clear()
        self.context.clear()

    def _tape_version(self) -> tuple[int, list[object]]:
        return self.tape.recompute_count, [
            end.node.variable and end.node.variable.checkpoint for end in self.window.inputs]

    def _is_stale(self, count: int, checkpoints: list[object]) -> bool:
        count_now, checkpoints_now = self._tape_version()
        was_cleared = not self.tape.get_blocks() or count_now < count
        return not was_cleared and (count_now != count or any(
            now is not None and now is not before for now, before in zip(checkpoints_now, checkpoints)))

    def _linearise(self) -> None:
        window, check = self.window, self.settings.check
        counted, done = set(window.steps), 0
        with event("Linearise"), Progress(window.comm, "Linearising", self.settings.progress) as progress:
            for record in window.records:
                refusals = self.store.refusals
                self.steps[record] = step = self.step(record, self.trajectory, self.store)
                if self.store.refusals > refusals:
                    self.rebuilt.add(record)
                if check:
                    with event("Audit"), naming_step(window.label(record)):
                        audit_step(self.trajectory, step, self.settings.accepted)
                done += record in counted
                progress(f"{done} of {len(counted)} steps")
