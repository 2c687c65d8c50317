"""The last known values of every array that the model uses, against which a write without a record shows.

Values are compared, because PyOP2's own count of writes also counts a read through ``.dat.data``, and misses both
Constants and a view that the script has kept.
"""
from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np
from pyadjoint import Tape, get_working_tape
from pyop2 import op2
from pyop2.types import DataCarrier

from ..support.parallel import Array
from ..tape import adapter
from ..tape.notes import Literal, Note, Sighting
from ..tape.records import Symbol
from .hooks import inside
from .lines import users_line


@dataclass(eq=False, slots=True)
class Watched:
    array: DataCarrier
    address: Hashable
    number: int
    owner: Symbol
    owned: Array  # as ``data_ro`` gives it, whose checks would be much of the cost of watching a cheap step
    values: bytes
    is_numbers: bool  # the values are plain numbers, which no operation has computed
    write: str | None = None  # the line of a write that has not been noted yet

    def current(self) -> bytes:
        return self.owned.tobytes()

    def has_changed(self) -> bool:
        # Unlike ==, startswith compares with an array's bytes where they lie.
        return self.write is not None or not self.values.startswith(np.ascontiguousarray(self.owned).data)

    def sighting(self, write: str | None = None, is_held: bool = False) -> Sighting:
        return Sighting(self.array, self.number, self.owner, np.frombuffer(self.values, self.array.dtype), write, is_held)

    def fill(self, values: bytes) -> None:
        with inside:
            self.array.data.flat = np.frombuffer(values, self.array.dtype)


@dataclass(slots=True)
class Place:
    """Where a symbol keeps its values."""

    symbol: Symbol  # kept alive, so that its id stays its own
    group: list[Watched]  # the arrays of the whole Function that it is a piece of
    own: list[Watched]
    is_whole: bool  # and not one component of its array


class Observer(Protocol):
    """A model that is run as a function has one."""

    def meet(self, watched: Watched) -> None:
        """At the first sight of an array."""

    def hold(self, watched: Watched) -> bool:
        """Whether the array is held, in which case it now has its recorded values."""


class Watch:
    """One for each tape. No method is collective: the graph reconciles what the ranks saw."""

    def __init__(self) -> None:
        self.arrays: dict[int, Watched] = {}  # by id; those that share their memory are watched as one
        self._distinct: dict[Hashable, Watched] = {}
        self.observer: Observer | None = None
        self.blocks_seen = 0
        self.literals: tuple[Literal, ...] = ()  # that have not been noted yet
        self._places: dict[int, Place] = {}
        self._pending: list[Sighting] = []
        self._line = "the start"  # of the latest note

    def look(self, symbols: Iterable[Symbol]) -> None:
        """Before these are read or written."""
        for symbol in symbols:
            for watched in self._place(symbol).group:
                if self.observer is not None or watched.has_changed():
                    self._compare(watched)

    def accept(self, symbols: Iterable[Symbol], is_numbers: bool = False) -> None:
        """After a recorded operation has written to these."""
        for symbol in symbols:
            place = self._place(symbol)
            for watched in place.own:
                watched.is_numbers, watched.write = is_numbers and place.is_whole, None
                is_held = self.observer is not None and self.observer.hold(watched)
                watched.values = watched.current()
                if is_held:
                    self._pending.append(watched.sighting(f"at {self._line}", is_held=True))

    def note(self, line: str | None = None) -> Note:
        """For the next block, with all that was seen since the last one."""
        self._line = line or users_line()
        sightings, self._pending = tuple(self._pending), []  # an empty tuple is nothing for the collector to visit
        literals, self.literals = self.literals, ()
        return Note(self._line, sightings, literals)

    def put_back(self, note: Note) -> None:
        """For an operation that left no block."""
        self._pending[:0] = note.sightings
        self.literals = (*note.literals, *self.literals)

    def closing_note(self, symbols: Iterable[Symbol] | None = None) -> Note:
        """With the present values of these symbols, or of all."""
        shown = list(self._distinct.values()) if symbols is None else [
            watched for symbol in symbols for watched in self.group(symbol)]
        for watched in shown:
            self._compare(watched)
        writes = self.note()
        note = Note(writes.line, [*writes.sightings, *(watched.sighting() for watched in shown)], writes.literals)
        self.put_back(writes)
        return note

    def forget_pending(self) -> None:
        self._pending, self.literals = [], ()

    def has_changed(self, symbol: Symbol) -> bool:
        return any(watched.has_changed() for watched in self.group(symbol))

    def has_plain_numbers(self, symbols: Iterable[Symbol]) -> bool:
        """Whether these, and an expression that was just made of them, have no history."""
        return not self.literals and all(watched.is_numbers and not isinstance(watched.array, op2.Dat)
                                         for symbol in symbols for watched in self._place(symbol).own)

    def group(self, symbol: Symbol) -> list[Watched]:
        return self._place(symbol).group

    def _place(self, symbol: Symbol) -> Place:
        if (place := self._places.get(id(symbol))) is None:
            group, (arrays, component) = list(self._meet(_whole(symbol))), adapter.storage(symbol)
            place = Place(symbol, group, [self.arrays[id(array)] for array in arrays], component is None)
            self._places[id(symbol)] = place
        return place

    def _meet(self, owner: Symbol) -> Iterator[Watched]:
        for array in adapter.storage(owner)[0]:
            if id(array) not in self.arrays:
                address = adapter.address(array)
                self.arrays[id(array)] = self._distinct.get(address) or self._add(array, address, owner)
            yield self.arrays[id(array)]

    def _add(self, array: DataCarrier, address: Hashable, owner: Symbol) -> Watched:
        watched = self._distinct[address] = Watched(array, address, len(self._distinct), owner, array.data_ro, b"",
                                                    not isinstance(array, op2.Dat))
        if self.observer is not None:
            self.observer.meet(watched)
            self.observer.hold(watched)
        watched.values = watched.current()
        self._pending.append(watched.sighting())
        return watched

    def _compare(self, watched: Watched) -> None:
        write, is_held = watched.write, self.observer is not None and self.observer.hold(watched)
        if watched.has_changed():
            watched.values, watched.write = watched.current(), None
            watched.is_numbers = not isinstance(watched.array, op2.Dat)
            place = f"at {write}" if write else f"between {self._line} and {users_line()}"
            self._pending.append(watched.sighting(place, is_held))


def _whole(symbol: Symbol) -> Symbol:
    whole = adapter.whole_function(symbol)
    if isinstance(whole.dat, op2.DatView):  # a component does not know its Function
        return fd.Function(whole.function_space().parent, val=whole.dat._parent, name=whole.name())
    return whole


def watch_of(tape: Tape) -> Watch | None:
    return getattr(tape.get_blocks(), "gst_watch", None)


def working_watch() -> Watch:
    """It is kept with the list of blocks, so that clearing the tape ends it."""
    blocks = get_working_tape().get_blocks()
    if not hasattr(blocks, "gst_watch"):
        blocks.gst_watch = Watch()
    return blocks.gst_watch


def forget_watch(tape: Tape) -> None:
    vars(tape.get_blocks()).pop("gst_watch", None)
