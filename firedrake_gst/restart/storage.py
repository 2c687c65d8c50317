"""The records of one restart file on the disk. Every call is collective, and an `OSError` reaches all ranks."""
from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import BinaryIO, TypeVar

import numpy as np
from mpi4py import MPI

from ..support.files import on_every_rank
from ..support.parallel import Array, on_root
from .layout import CHECKSUM_MODULUS, Layout, Record
from .table import Table

T = TypeVar("T")


class Storage:
    """`tables` has one for each side of the layout."""

    def __init__(self, comm: MPI.Comm, path: Path, layout: Layout, tables: Sequence[Table]):
        self.path, self.layout, self.tables, self._comm = path, layout, tables, comm

    def begin(self) -> None:
        """Write all that comes before the records into an empty file."""
        def write(file: BinaryIO) -> None:
            if self._comm.rank == 0:
                file.write(head)
            for side, table in enumerate(self.tables):
                table.write_points(file, self.layout.points_offset(side))

        head = self.layout.head
        self.layout.head_size = len(head)
        self._use("r+b", write)

    def align(self) -> bool:
        """Whether the file has the points of our tables, which then take on its order."""
        if self.layout.lengths != [table.length for table in self.tables]:
            return False
        points = self._use("rb", lambda file: [table.read_points(file, self.layout.points_offset(side))
                                               for side, table in enumerate(self.tables)])
        return all(map(Table.align, self.tables, points))

    def forget_damaged_records(self) -> None:
        """The first that fails its checksum, and all after it."""
        records = self.layout.records
        shares = self._use("rb", lambda file: [self._checksum(record, self._read(file, record)) for record in records])
        for index, checksum in enumerate(self._summed(shares)):
            if checksum != records[index].checksum:
                del records[index:]
                return

    def cut(self) -> None:
        """Remove what a killed or a failed write left after the records."""
        on_root(self._comm, lambda: os.truncate(self.path, self.layout.end))

    def rows(self, record: Record) -> list[Array]:
        """The samples of each block, in the order of the file."""
        return self._use("rb", lambda file: self._read(file, record))

    def vectors(self, record: Record, rows: Sequence[Array]) -> list[Array]:
        return [self.tables[shape.side].vectors(part, shape.dual) for shape, part in zip(record.shapes, rows)]

    def append(self, record: Record, blocks: Sequence[Array]) -> None:
        def write(file: BinaryIO) -> None:
            if self._comm.rank == 0:
                file.seek(self.layout.end)
                file.write(record.head)
            for shape, offset, part in zip(record.shapes, record.offsets(self.layout.lengths), rows):
                self.tables[shape.side].write(file, offset, part)

        rows = [self.tables[shape.side].rows(block, shape.dual) for shape, block in zip(record.shapes, blocks)]
        record.checksum, = self._summed([self._checksum(record, rows)])
        record.offset = self.layout.end + len(record.head)
        self._use("r+b", write)
        self.layout.records.append(record)

    def _read(self, file: BinaryIO, record: Record) -> list[Array]:
        return [self.tables[shape.side].read(file, offset, shape.rows)
                for shape, offset in zip(record.shapes, record.offsets(self.layout.lengths))]

    def _checksum(self, record: Record, rows: Sequence[Array]) -> int:
        return sum(self.tables[shape.side].checksum(part) for shape, part in zip(record.shapes, rows)) % CHECKSUM_MODULUS

    def _summed(self, shares: list[int]) -> list[int]:
        return self._comm.allreduce(np.array(shares, np.uint64)).tolist()  # which wraps round, as a checksum should

    def _use(self, mode: str, action: Callable[[BinaryIO], T]) -> T:
        def with_open_file() -> T:
            # Closing hands the data to a shared file system, and is where some of them report a full disk.
            with self.path.open(mode) as file:
                return action(file)  # type: ignore[arg-type]

        return on_every_rank(self._comm, with_open_file)
