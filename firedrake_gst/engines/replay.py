"""Running the recorded model again from a perturbed input, without touching the tape."""
from __future__ import annotations

from collections.abc import Callable

from ..errors import naming_step
from ..steps.operations import operation_of
from ..steps.trajectory import Trajectory
from ..support.parallel import Array
from ..tape.records import Node, Solve
from ..templates.state import digest_of


class Replay:
    """The state of the model after `shifts` were added to some of its nodes."""

    def __init__(self, trajectory: Trajectory, shifts: dict[Node, Array], progress: Callable[[str], None]):
        self._trajectory, window = trajectory, trajectory.window
        self._values = {node: trajectory[node] + shift for node, shift in shifts.items()}
        self._digests: dict[Node, bytes] = {}
        for done, record in enumerate(window.records, 1):
            with naming_step(window.label(record)):
                values = operation_of(record, trajectory.context).evaluate(self)
            self._values[record.output] = values + shifts[record.output] if record.output in shifts else values
            progress(f"{100*done//len(window.records)} %")

    def __getitem__(self, node: Node) -> Array:
        return self._values[node] if node in self._values else self._trajectory[node]

    def digest(self, node: Node) -> bytes:
        if node not in self._values:
            return self._trajectory.digest(node)
        if node not in self._digests:
            self._digests[node] = digest_of(self._trajectory.window.comm, self._values[node])
        return self._digests[node]

    def start(self, record: Solve) -> tuple[Array, Array | None]:
        # The recorded solution has the boundary values right, however the model set them.
        return self._moved(record, record.guess), self._moved(record, record.boundary) if record.boundary else None

    def _moved(self, record: Solve, node: Node) -> Array:
        solution = self._trajectory[record.output]
        return solution + (self._values[node] - self._trajectory[node]) if node in self._values else solution
