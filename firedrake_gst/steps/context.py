"""What the operations of one window share."""
from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..solvers.krylov import Accuracy
from ..solvers.store import Store
from ..tape import records
from ..tape.window import Window
from ..templates.template import Templates

T = TypeVar("T")


class Context:
    """`lent` are templates that outlive this window. `accepted_misfit` is what the user has allowed."""

    def __init__(self, window: Window, lent: Templates | None, accepted_misfit: float = 0.0):
        self.accepted_misfit = accepted_misfit
        self.templates, self._owns_templates = lent or Templates(), lent is None
        self.scratch = Store(window.comm, 0, is_scratch=True)
        self.accuracy = Accuracy()
        self.matrix_free = any(isinstance(record, records.Solve) and record.equation.parameters.get("mat_type")
                               == "matfree" for record in window.records)
        self.destructors: list[Callable[[], None]] = []  # collective
        self._shared: dict[Hashable, Any] = {}

    def clear(self) -> None:
        """Operations refer back to us, so without this only the garbage collector would free them."""
        self.scratch.clear()
        while self.destructors:
            self.destructors.pop()()
        self._shared.clear()
        if self._owns_templates:
            self.templates.clear()

    def shared(self, key: Hashable, build: Callable[..., T]) -> T:
        if key not in self._shared:
            self._shared[key] = build()
        return self._shared[key]

    def latest(self, key: Hashable, values: Hashable, build: Callable[[], T]) -> T:
        """As `shared`, but built again whenever the values change."""
        if key not in self._shared or self._shared[key][0] != values:
            self._shared[key] = values, build()
        return self._shared[key][1]
