"""The values that a model takes on one run."""
from __future__ import annotations

import hashlib
from typing import Protocol

import numpy as np
from mpi4py import MPI

from ..support.parallel import Array
from ..tape.records import Node, Solve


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
