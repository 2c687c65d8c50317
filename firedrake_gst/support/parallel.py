"""Collective helpers for arrays that are spread over ranks by their last axis."""
from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]
T = TypeVar("T")


def total(comm: MPI.Comm, local: ArrayLike) -> Array:
    """Sum a small array over the ranks."""
    result = np.array(local, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result)
    return result


def length(comm: MPI.Comm, values: Array) -> float:
    """The Euclidean norm of a distributed vector."""
    return float(np.sqrt(total(comm, np.vdot(values, values))))


def anywhere(comm: MPI.Comm, flag: object) -> bool:
    return bool(total(comm, bool(flag)))


def first_index(comm: MPI.Comm, count: int) -> int:
    """Where this rank's `count` items begin among those of all ranks."""
    return cast(MPI.Intracomm, comm).exscan(count) or 0


def bounding_box(comm: MPI.Comm, points: Array) -> tuple[Array, Array]:
    """The least and the greatest coordinates among the rows of all ranks."""
    bounds = np.array([-points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    comm.Allreduce(MPI.IN_PLACE, bounds, MPI.MAX)
    return -bounds[0], bounds[1]


def on_root(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Run `action` on rank 0, and return its value or raise its exception on every rank."""
    if comm.size == 1:
        return action()
    outcome: Any = None
    if comm.rank == 0:
        try:
            outcome = action(), None
        except Exception as error:
            outcome = None, error
    value, failure = comm.bcast(outcome)
    if failure is not None:
        raise failure
    return value


def generator(comm: MPI.Comm, *stream: int) -> np.random.Generator:
    """Seeded random numbers that differ from rank to rank, and leave numpy's global state alone."""
    return np.random.default_rng([comm.rank, *stream, 2014])
