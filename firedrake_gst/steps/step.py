"""The interface between operations and engines."""
from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Generic, Protocol, TypeVar

import numpy as np
from mpi4py import MPI

from ..solvers.store import Store
from ..support.maps import Map
from ..support.parallel import Array, length
from ..support.spaces import Layout
from ..tape.records import Node, Record, Solve

if TYPE_CHECKING:
    from .workshop import Workshop

R = TypeVar("R", bound=Record)
ROUNDING = 1e-9


class State(Protocol):
    """The values of the nodes on one run of the model."""

    def __getitem__(self, node: Node) -> Array: ...

    def digest(self, node: Node) -> bytes:
        """Equal for equal values, and the same on every rank."""

    def start(self, record: Solve) -> tuple[Array, Array | None]:
        """The initial guess of a solve, and an array that has its boundary values."""


def digest_of(comm: MPI.Comm, values: Array) -> bytes:
    local = hashlib.sha256(comm.rank.to_bytes(4, "little"))
    local.update(np.ascontiguousarray(values).data)
    words = np.frombuffer(local.digest(), np.uint64).copy()
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, words, MPI.BXOR)
    return words.tobytes()


class Trial:
    """A state with the value of one node replaced."""

    def __init__(self, state: State, node: Node, values: Array, comm: MPI.Comm):
        self._state, self._node, self._values = state, node, values
        self._digest = digest_of(comm, values)
        self.start = state.start

    def __getitem__(self, node: Node) -> Array:
        return self._values if node is self._node else self._state[node]

    def digest(self, node: Node) -> bytes:
        return self._digest if node is self._node else self._state.digest(node)


@dataclass
class Step:
    """The derivative of one record: ``output = inverse(sum of terms) + sum of bypasses``."""

    record: Record
    terms: list[tuple[Node, Map]]
    inverse: Map | None = None
    bypasses: list[tuple[Node, Map]] = field(default_factory=list)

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

    def __init__(self, record: R, workshop: Workshop):
        self.record, self.workshop = record, workshop
        self.layout = layout_of(record.output)

    def evaluate(self, state: State) -> Array:
        raise NotImplementedError

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        """The derivative with respect to those inputs that are `active`."""
        raise NotImplementedError

    def misfit(self, state: State, step: Step) -> float:
        """By what fraction the output in `state` is not this operation's result; zero within its tolerance."""
        recorded, computed = state[self.record.output], self.evaluate(state)
        error = length(self.layout.comm, recorded - computed)
        size = max(length(self.layout.comm, values) for values in (recorded, computed))
        return 0.0 if error <= ROUNDING*size or error <= self.noise(state) else error/size

    def noise(self, state: State) -> float:
        """The size below which an output is just what cancellation left of the inputs."""
        return 1e-12*max((length(self.layout.comm, state[node]) for node in self.record.data()
                          if node.layout is not None and node is not getattr(self.record, "boundary", None)),
                         default=0.0)


def layout_of(node: Node) -> Layout:
    assert node.layout is not None, "the window refuses values that cannot be laid out"
    return node.layout


def zeros_like(node: Node) -> Array:
    return np.zeros(layout_of(node).size)
