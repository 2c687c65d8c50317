"""The model of a Lyapunov spectrum, one window at a time."""
from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from ..engines.advance import Advance
from ..engines.recorded import RecordedEngine
from ..norms.admissible import InputNorm
from ..recording.calls import ModelFunction
from ..recording.variables import python_floats
from ..support.parallel import Array, anywhere
from ..support.spaces import Functions
from .stretching import Stretching, stretched

WINDOWS_PER_CLEANUP = 20


class Stepper:
    """The user's model, which each call takes through one more window."""

    def __init__(self, function: ModelFunction, advance: Advance, state: Functions, inner: InputNorm):
        self._function, self._advance, self._state = function, advance, state
        self.inner, self.side = inner, inner.side
        self.windows = 0  # that have been run
        self.notes: list[str] = []
        self._data: list[bytes | float] | None = None

    @property
    def values(self) -> Array:
        return self.side.values(self._state, "state")

    def set_values(self, values: Array) -> None:
        self.side.write(self._state, values)

    @contextmanager
    def linearised_window(self) -> Iterator[RecordedEngine]:
        engine = self._advance.next_window()
        try:
            engine.prepare()
            self.notes = self.notes or engine.notes()
            yield engine
        finally:
            engine.release()
        self._count_window()

    def skip_window(self) -> None:
        self._advance.skip_window()
        self._count_window()

    def stretched(self, engine: RecordedEngine, vectors: Array) -> Stretching:
        return stretched(lambda block: self.inner.project(engine.tangent(block)), vectors, self.inner)

    def has_new_data(self, engine: RecordedEngine) -> bool:
        """Whether what the model keeps beside the state, such as a time or a tide, has changed since the last call."""
        window, trajectory, before = engine.model.window, engine.model.trajectory, self._data
        self._data = [trajectory.digest(node) for record in window.records for node in record.data()
                      if node not in window.active and node.layout is not None]
        self._data += python_floats(self._function)
        return anywhere(self.side.comm, before is not None and self._data != before)

    def _count_window(self) -> None:
        self.windows += 1
        if self.windows % WINDOWS_PER_CLEANUP == 0:
            gc.collect(1)
            PETSc.garbage_cleanup(self.side.comm)
