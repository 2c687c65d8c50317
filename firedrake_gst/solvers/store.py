"""The matrices and factors that are kept between sweeps, within a memory budget."""
from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from mpi4py import MPI

from ..support.maps import Map
from ..support.parallel import Array

SCRATCH_PLACES = 4


class Storable(Protocol):
    @property
    def nbytes(self) -> int: ...

    def destroy(self) -> None: ...


S = TypeVar("S", bound=Storable)


@dataclass
class Rebuilt:
    current: Callable[[], Map]

    def apply(self, block: Array) -> Array:
        return self.current().apply(block)

    def transpose(self, block: Array) -> Array:
        return self.current().transpose(block)


class Store:
    """Sizes are those of the fullest rank, so that all ranks keep the same things.

    A scratch store is for states that are used once, and has no budget.
    """

    def __init__(self, comm: MPI.Comm, budget: int, is_scratch: bool = False):
        self.comm, self.budget, self.is_scratch = comm, budget, is_scratch
        self.used = 0
        self.refusals = 0
        self._kept: dict[Hashable, Any] = {}
        self._sizes: dict[Hashable, int] = {}
        self._scratch: dict[Hashable, tuple[Hashable, Any]] = {}

    def has_room(self, nbytes: float) -> bool:
        return self.used + nbytes <= self.budget

    def keep(self, family: Hashable, values: Hashable, build: Callable[[], S]) -> S | None:
        """The member of a family that belongs to these values: built once, or None if there is no room for it."""
        key = family, values
        if key not in self._kept and self.has_room(self._sizes.get(family, 1)):
            item = build()
            self._sizes[family] = size = self.comm.allreduce(item.nbytes, MPI.MAX)
            if self.has_room(size):
                self._kept[key] = item
                self.used += size
            else:
                item.destroy()
        self.refusals += key not in self._kept
        return self._kept.get(key)

    def keep_or_rebuild(self, family: Hashable, values: Hashable, build: Callable[..., Any]) -> Map:
        """Without room, the map is built whenever it is applied, and `build` gets the previous member to recycle."""
        return self.keep(family, values, build) or Rebuilt(lambda: self.borrow(family, values, build))

    def borrow(self, family: Hashable, values: Hashable, build: Callable[[S | None], S]) -> S:
        """Good until another member of the family is borrowed."""
        held_values, item = self._scratch.pop(family, (None, None))
        if item is None or held_values != values:
            previous, item = item, build(item)
            if previous is not None and previous is not item:
                previous.destroy()
        self._scratch[family] = values, item
        if len(self._scratch) > SCRATCH_PLACES:
            self._scratch.pop(next(iter(self._scratch)))[1].destroy()
        return item

    def clear(self) -> None:
        """Free everything now. Collective, whereas garbage collection in parallel only queues objects."""
        for item in (*self._kept.values(), *(item for _, item in self._scratch.values())):
            item.destroy()
        self._kept.clear()
        self._scratch.clear()
        self.used = self.refusals = 0
