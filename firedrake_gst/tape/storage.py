"""Which Functions are pieces of which: subfunctions, vector components and aliases share their storage."""
from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

from pyadjoint import OverloadedType
from pyop2.types import DataCarrier

from ..support.parallel import Array
from ..support.spaces import FIELDS, Field, piece_indices, plain_space
from . import adapter
from .records import Path


@dataclass(eq=False)
class View:
    """An object as the piece ``root.sub(i).sub(j)``, for ``path = (i, j)``, of the one that owns the storage."""

    root: OverloadedType
    path: Path = ()

    @cached_property
    def indices(self) -> Array | None:
        return piece_indices(plain_space(self.root.function_space()), self.path) if self.path else None


def overlap(first: Path, second: Path) -> bool:
    return all(i == j for i, j in zip(first, second))


class Storage:
    def __init__(self, objects: Iterable[OverloadedType]):
        self._holders: dict[Hashable, tuple[Field, int]] = {}
        self._views: dict[int, tuple[OverloadedType, View]] = {}
        wholes = {id(whole): whole for whole in map(adapter.whole_function, objects) if isinstance(whole, FIELDS)}
        for function in sorted(wholes.values(), key=lambda whole: -len(whole.function_space())):
            arrays, component = adapter.storage(function)
            if component is None:
                for index, array in enumerate(arrays):
                    self._holders.setdefault(adapter.address(array), (function, index))

    def view(self, obj: OverloadedType) -> View:
        if id(obj) not in self._views:
            self._views[id(obj)] = obj, self._locate(obj)  # holding the object keeps its id unique
        return self._views[id(obj)][1]

    def holder(self, array: DataCarrier) -> tuple[Field, int] | None:
        """The Function that owns an array, and which of its fields that is."""
        return self._holders.get(adapter.address(array))

    def _locate(self, obj: OverloadedType) -> View:
        if not isinstance(obj, FIELDS):
            return View(obj)
        arrays, component = adapter.storage(obj)
        root, index = self.holder(arrays[0]) or (obj, 0)
        root_arrays, _ = adapter.storage(root)
        if root is obj or (len(arrays) > 1 and list(map(id, arrays)) != list(map(id, root_arrays))):
            return View(obj)
        field = (index,) if len(root_arrays) > len(arrays) else ()
        return View(root, field if component is None else (*field, component))
