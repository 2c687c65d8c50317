"""A side's samples in the order of a file, which a run on another number of ranks may have chosen.

Files are read and written by plain system calls. Unlike MPI's, they take any path, and report a full disk.
"""
from __future__ import annotations

from typing import BinaryIO

import numpy as np

from ..support.maps import Map, Scaling
from ..support.matching import matching
from ..support.parallel import Array, first_index
from ..support.sampling import Samples

NUMBER = np.dtype("<f8")
POINT_BYTES = 4*NUMBER.itemsize


class Table:
    """Each rank reads and writes one stretch of every row, as long as its own samples are."""

    def __init__(self, samples: Samples):
        self._samples, self._comm, self._size = samples, samples.side.comm, len(samples.points)
        self._first = first_index(self._comm, self._size)
        self.length: int = self._comm.allreduce(self._size)
        self._order: Map = Scaling()  # from the file's to ours

    def write_points(self, file: BinaryIO, offset: int) -> None:
        file.seek(offset + POINT_BYTES*self._first)
        file.write(self._samples.points.astype(NUMBER).tobytes())

    def read_points(self, file: BinaryIO, offset: int) -> Array:
        return _read_numbers(file, offset + POINT_BYTES*self._first, 4*self._size).reshape(-1, 4)

    def align(self, points: Array) -> bool:
        """Take on the order of the points in a file. False if they are other points than ours."""
        order = matching(self._comm, points, self._samples.points, self._samples.tolerance)
        self._order = order or self._order
        return order is not None

    @property
    def is_reordered(self) -> bool:
        return not isinstance(self._order, Scaling)

    def in_our_order(self) -> Table:
        return Table(self._samples)

    def rows(self, block: Array, dual: bool) -> Array:
        return self._order.transpose(self._samples.of(block, dual))

    def vectors(self, rows: Array, dual: bool) -> Array:
        return self._samples.vectors(self._order.apply(rows), dual)

    def read(self, file: BinaryIO, offset: int, count: int) -> Array:
        rows = [_read_numbers(file, self._start(offset, index), self._size) for index in range(count)]
        return np.array(rows).reshape(count, self._size)

    def write(self, file: BinaryIO, offset: int, rows: Array) -> None:
        for index, row in enumerate(rows):
            file.seek(self._start(offset, index))
            file.write(row.astype(NUMBER).tobytes())

    def checksum(self, rows: Array) -> int:
        """This rank's share of it."""
        weights = 2*np.arange(self._first, self._first + self._size, dtype=np.uint64) + 1
        return int(np.sum(np.ascontiguousarray(rows).view(np.uint64)*weights))

    def _start(self, offset: int, row: int) -> int:
        return offset + NUMBER.itemsize*(self.length*row + self._first)


def _read_numbers(file: BinaryIO, offset: int, count: int) -> Array:
    """With zeros for what is beyond the end of the file."""
    file.seek(offset)
    size = NUMBER.itemsize*count
    return np.frombuffer(file.read(size).ljust(size, b"\0"), NUMBER)
