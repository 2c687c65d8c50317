"""The interface between operations and engines."""
from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import Generic, TypeVar

from ..solvers.store import Store
from ..support.maps import Map
from ..support.parallel import Array
from ..tape.records import Node, Record, layout_of
from ..templates.state import State
from .context import Context

R = TypeVar("R", bound=Record)


@dataclass
class Step:
    """The derivative of one record: ``output = inverse(sum of terms) + sum of bypasses``.

    `guard` may refuse the sum of the terms in a tangent sweep.
    """

    record: Record
    terms: list[tuple[Node, Map]]
    inverse: Map | None = None
    bypasses: list[tuple[Node, Map]] = field(default_factory=list)
    guard: Callable[[Array], None] | None = None

    def tangent(self, tangents: dict[Node, Array]) -> Array | None:
        """The tangent of the output. A node without an entry has tangent zero, and so has a result of None."""
        parts = [term.apply(tangents[node]) for node, term in self.terms if node in tangents]
        if parts and self.inverse is not None:
            parts = [self.inverse.apply(reduce(add, parts))]
        parts += [bypass.apply(tangents[node]) for node, bypass in self.bypasses if node in tangents]
        return reduce(add, parts) if parts else None

    def adjoint(self, block: Array) -> list[tuple[Node, Array]]:
        """What the adjoint of the output contributes to those of the inputs."""
        parts = [(node, bypass.transpose(block)) for node, bypass in self.bypasses]
        if self.terms and self.inverse is not None:
            block = self.inverse.transpose(block)
        return parts + [(node, term.transpose(block)) for node, term in self.terms]


class Operation(Generic[R]):
    """A record that can be run and differentiated at any state."""

    def __init__(self, record: R, context: Context):
        self.record, self.context = record, context
        self.layout = layout_of(record.output)

    def evaluate(self, state: State) -> Array:
        raise NotImplementedError

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        """The derivative with respect to those inputs that are `active`."""
        raise NotImplementedError
