"""A restart file for any analysis: logs of blocks of vectors, appended as they are made."""
from __future__ import annotations

import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial

import numpy as np
from mpi4py import MPI

from ..errors import GSTError, warn
from ..support.elements import may_depend_on_ranks
from ..support.files import real_path, replacing, require_output
from ..support.parallel import Array, generator, on_root
from ..support.sampling import Samples, Scheme, for_files
from ..support.spaces import Side, field_lengths
from .comparison import MISMATCH, Comparison, Measure, Recompute
from .layout import VERSION, Key, Layout, Record, Shape, read_layout
from .legacy import samples_of_format_1
from .storage import Storage
from .table import Table

ANOTHER_MODEL = "another model, trajectory or norm"


@dataclass
class Entry:
    blocks: list[Array]
    numbers: list[float]


class Journal:
    """Refuses at once a path that cannot be written, and a file of another analysis, other settings or other spaces.

    A file that has entries is changed only after `accept`, which `Log.read` calls once it has tested them.
    """

    def __init__(self, path: object, analysis: str, sides: Sequence[Side], settings: Mapping[str, object] | None = None):
        self.sides, self._comm = list(sides), sides[0].comm
        self._name = require_output(self._comm, path, "restart_file")
        self._path = real_path(self._name)  # the model may change the working directory
        self._analysis, self._settings = analysis, json.loads(json.dumps(dict(settings or {})))
        with self._reading():
            self._storage = self._existing()
        self.is_accepted = self._storage is None
        self._is_cut = self._has_failed = False

    def log(self, key: Key, sides: Sequence[Side], dual: bool | Sequence[bool] = False) -> Log:
        """Each entry has a block on each of these sides. `dual` says which blocks hold functionals."""
        return Log(self, key if isinstance(key, str) else float(key), sides,
                   [dual]*len(sides) if isinstance(dual, bool) else dual)

    @property
    def is_from_other_partition(self) -> bool:
        return self._storage is not None and any(table.is_reordered for table in self._storage.tables)

    def accept(self) -> None:
        self.is_accepted = True

    def foreign(self, what: str) -> GSTError:
        return GSTError(f"restart_file {self._name} belongs to {what}. It was neither used nor changed: choose another "
                        "name, or delete it.")

    def records(self, key: Key) -> list[Record]:
        return [record for record in self._storage.layout.records if record.key == key] if self._storage else []

    def entry(self, record: Record) -> Entry:
        assert self._storage
        with self._reading():
            return Entry(self._storage.vectors(record, self._storage.rows(record)), record.numbers)

    def mixture(self, records: Sequence[Record]) -> list[Array]:
        """For each block, one row: the same random combination of its rows in all these records."""
        assert self._storage
        random, sums = generator(MPI.COMM_SELF), [np.zeros(())]*len(records[0].shapes)
        for record in records:
            weights = random.standard_normal((1, record.shapes[0].rows))
            with self._reading():
                sums = [so_far + weights @ rows for so_far, rows in zip(sums, self._storage.rows(record))]
        return self._storage.vectors(records[0], sums)

    def append(self, record: Record, blocks: Sequence[Array], superseded: Sequence[Record] = ()) -> None:
        """The `superseded` records leave the file as this one enters it."""
        assert self.is_accepted
        if self._has_failed:
            return
        storage = self._storage
        try:
            if storage is None or storage.layout.version < VERSION or superseded:
                self._rewrite(record, blocks, superseded)
            else:
                if not self._is_cut:
                    storage.cut()
                storage.append(record, blocks)
            self._is_cut = True
        except OSError as error:
            self._give_up(error)

    def _rewrite(self, newest: Record, blocks: Sequence[Array], superseded: Iterable[Record]) -> None:
        """A file appears only whole, and with an entry in it by which it can be recognised."""
        old, dropped = self._storage, {id(record) for record in superseded}
        is_current = old is not None and old.layout.version == VERSION
        tables = [table.in_our_order() for table in old.tables] if old and is_current else self._tables(for_files)
        layout = Layout(self._analysis, self._settings, [table.length for table in tables])
        with replacing(self._comm, self._path) as draft:
            storage = Storage(self._comm, draft, layout, tables)
            storage.begin()
            for record in old.layout.records if old else ():
                if id(record) not in dropped:
                    storage.append(Record(record.key, record.shapes, record.numbers), self.entry(record).blocks)
            storage.append(newest, blocks)
        storage.path, self._storage = self._path, storage

    def _give_up(self, error: OSError) -> None:
        self._has_failed = True
        if self._storage:
            with suppress(OSError):
                self._storage.cut()
        warn(self._comm, f"restart_file {self._name} could not be written ({error.strerror}). The run goes on, and what "
                         "the file has stays usable, but nothing more is added to it. Free some disk space before the "
                         "result is saved.")

    def _existing(self) -> Storage | None:
        layout = on_root(self._comm, lambda: read_layout(self._name))
        if layout is None:
            return None
        if layout.analysis != self._analysis:
            raise self.foreign(f"another analysis, {layout.analysis}")
        for name in sorted({*layout.settings, *self._settings}):
            if layout.settings.get(name) != self._settings.get(name):
                raise self.foreign(f"another run, with {name}={layout.settings.get(name)!r}")
        storage = Storage(self._comm, self._path, layout,
                          self._tables(samples_of_format_1 if layout.version == 1 else for_files))
        if layout.records and not storage.align():
            may_move = any(may_depend_on_ranks(part.ufl_element()) for side in self.sides for space in side.spaces
                           for part in space)
            hint = " (an element that is not symmetric in its cell gives another space on another number of ranks)"
            raise self.foreign("another mesh or other function spaces" + hint*may_move)
        storage.forget_damaged_records()
        if not layout.records:
            raise self.foreign("an unknown analysis, as it is cut short or damaged before its first product")
        return storage

    def _tables(self, scheme: Scheme) -> list[Table]:
        return [Table(Samples(side, scheme)) for side in self.sides]

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise GSTError(f"restart_file {self._name} cannot be read ({error.strerror}). Put it where all ranks can read "
                           "and write.") from None


class Log:
    """The entries of a journal that have one key, in the order in which they were made."""

    def __init__(self, journal: Journal, key: Key, sides: Sequence[Side], duals: Sequence[bool]):
        self._journal, self._key, self._sides, self._duals = journal, key, sides, duals

    def __len__(self) -> int:
        return len(self._journal.records(self._key))

    def append(self, blocks: Sequence[Array], numbers: Iterable[float] = (), alone: bool = False) -> None:
        """If `alone`, the entry takes the place of all earlier ones of this log, for which the file is written anew."""
        self.require_recognised()
        shapes = [Shape(self._index(side), len(block), dual) for side, block, dual in zip(self._sides, blocks, self._duals)]
        self._journal.append(Record(self._key, shapes, [float(number) for number in numbers]), blocks,
                             self._journal.records(self._key) if alone else ())

    def entries(self) -> Iterator[Entry]:
        """Without a test of whose they are."""
        return map(self._journal.entry, self._journal.records(self._key))

    def last(self) -> Entry:
        return self._journal.entry(self._journal.records(self._key)[-1])

    def numbers(self) -> list[list[float]]:
        """Those of each entry, without its blocks."""
        return [record.numbers for record in self._journal.records(self._key)]

    def read(self, recompute: Recompute, inputs: int = 1, tolerance: float = MISMATCH,
             measures: Sequence[Measure | None] | None = None) -> Iterator[Entry]:
        """The entries, once the linear map `recompute` has made their later blocks from their first `inputs` blocks."""
        if len(self):
            if self.compared(recompute, inputs, measures).differing(tolerance).any():
                raise self._journal.foreign(ANOTHER_MODEL)
            self._journal.accept()
        self.require_recognised()
        return self.entries()

    def compared(self, recompute: Recompute, inputs: int, measures: Sequence[Measure | None] | None) -> Comparison:
        """On one mixture of all rows. A later block is measured field by field, unless it has one of `measures`."""
        by_field = [partial(field_lengths, side.comm, side.fields) for side in self._sides[inputs:]]
        chosen = [given or default for given, default in zip(measures or [None]*len(by_field), by_field)]
        mixture = self._journal.mixture(self._journal.records(self._key))
        return Comparison(recompute, mixture[:inputs], mixture[inputs:], chosen)

    def require_recognised(self) -> None:
        if not self._journal.is_accepted:
            raise self._journal.foreign(f"another run, as it has nothing for {self._key!r}, which this one begins with")

    def _index(self, side: Side) -> int:
        sides = self._journal.sides
        return sides.index(side) if side in sides else [side.matches(other) for other in sides].index(True)
