"""``hold=``: what keeps its recorded values in every run of a model."""
from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterator
from difflib import get_close_matches
from typing import TypeAlias

import firedrake as fd

from ..errors import GSTError
from ..support.spaces import FIELDS, as_list, name_of
from ..tape import adapter
from ..tape.records import Symbol
from .watch import Watched

NUMBERS = "numbers"
Held: TypeAlias = Symbol | str | list[Symbol | str] | tuple[Symbol | str, ...] | None


class Hold:
    """The first run logs the values each time that they are used or written, and later runs are given them back."""

    def __init__(self, given: Held):
        self._items = [] if given is None else as_list(given)
        for item in self._items:
            if not isinstance(item, (*FIELDS, fd.Constant, str)):
                raise GSTError(f'hold must list Constants, Functions, their names or "{NUMBERS}", but holds a '
                               f"{type(item).__name__}. Keep a plain number in a Constant, and assign to that.")
        self._names = {repr(item) for item in self._items if isinstance(item, str)}
        self._arrays = {adapter.address(array) for item in self._items if not isinstance(item, str)
                        for array in adapter.storage(item)[0]}
        self._logs: dict[Hashable, list[bytes]] = defaultdict(list)
        self._replays: dict[Hashable, Iterator[bytes]] | None = None

    def settle(self, watched: Watched) -> bool:
        """Whether the array is held."""
        if (key := self._key(watched) if self._items else None) is None:
            return False
        values = watched.array.data_ro.tobytes()
        if self._replays is None:
            self._logs[key].append(watched.values if values == watched.values else values)
        elif len(recorded := next(self._replays.get(key, iter(())), values)) == len(values):
            watched.fill(recorded)
        return True

    def rewind(self) -> None:
        """Before each later run."""
        self._replays = {key: iter(log) for key, log in self._logs.items()}

    def require_used(self, met: list[Watched]) -> None:
        """After the first run."""
        names = sorted({name_of(watched.owner) for watched in met})
        for item in self._items:
            if not isinstance(item, str):
                if self._logs.keys().isdisjoint(map(adapter.address, adapter.storage(item)[0])):
                    raise GSTError(f"hold: the model does not use {name_of(item)}. If it makes its own at each call, "
                                   "give that one a name, and hold the name.")
            elif item != NUMBERS and repr(item) not in names:
                near = get_close_matches(repr(item), names, 1)
                hint = f"Did you mean {near[0]}?" if near else f"Name it with Constant(..., name={item!r})."
                raise GSTError(f"hold: the model uses no Constant or Function that is called {item!r}. {hint}")

    def _key(self, watched: Watched) -> Hashable:
        if watched.address in self._arrays:
            return watched.address
        if (name := name_of(watched.owner)) in self._names:
            return name
        return NUMBERS if watched.is_numbers and repr(NUMBERS) in self._names else None
