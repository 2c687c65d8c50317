"""A side's samples in the order of a file, which a run on another number of ranks may have chosen."""
from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from scipy.spatial import KDTree

from ..errors import GSTError
from ..norms.inverses import definite_inverse
from ..support.matrices import vector
from ..support.parallel import Array, anywhere, first_index
from ..support.sampling import Samples
from ..support.shell import Action
from ..support.vectors import Vectors

SAME_POINT = 1e-10
CHUNK = 2**18


def read_numbers(file: Any, offset: int, count: int, kind: str = "<f8") -> Array:
    numbers = np.zeros(count, kind)
    file.Read_at(offset, numbers)
    return numbers


class Table:
    """Each rank reads and writes one stretch of every row, as long as its own samples are."""

    def __init__(self, samples: Samples):
        self._samples, self._comm, self._size = samples, samples.side.comm, len(samples.points)
        self._first = first_index(self._comm, self._size)
        self.length = self._comm.allreduce(self._size)
        self._scatter: Any = None  # from the file's order to ours
        self._pair = [vector(self._comm, np.zeros(self._size)) for _ in range(2)]

    def write_points(self, file: Any, offset: int) -> None:
        file.Write_at(offset + 32*self._first, np.ascontiguousarray(self._samples.points, "<f8"))

    def align(self, file: Any, offset: int) -> bool:
        """Take on the order of the points in a file. False if they are other points than ours."""
        points = self._samples.points
        stretch = read_numbers(file, offset + 32*self._first, 4*self._size).reshape(-1, 4)
        if not anywhere(self._comm, not np.all(abs(stretch - points) < SAME_POINT)):
            return True
        tree, places = KDTree(points), np.full(self._size + 1, -1)
        for start in range(0, self.length if self._size else 0, CHUNK):
            chunk = read_numbers(file, offset + 32*start, 4*min(CHUNK, self.length - start)).reshape(-1, 4)
            _, nearest = tree.query(np.nan_to_num(chunk), distance_upper_bound=SAME_POINT)
            places[nearest] = np.arange(start, start + len(chunk))  # a point that is not ours goes to the spare end
        if anywhere(self._comm, np.any(places[:-1] < 0)):
            return False
        picks = PETSc.IS().createGeneral(places[:-1].astype(PETSc.IntType), comm=self._comm)
        self._scatter = PETSc.Scatter().create(self._pair[0], picks, self._pair[1], None)
        return True

    def from_vectors(self, block: Array) -> Array:
        return self._reordered(self._samples.matrix.apply(block), backward=True)

    def to_vectors(self, rows: Array) -> Array:
        return self._least_squares(self._samples.matrix.transpose(self._reordered(rows, backward=False)))

    def read(self, file: Any, offset: int) -> Array:
        return read_numbers(file, offset + 8*self._first, self._size)

    def write(self, file: Any, offset: int, row: Array) -> int:
        """Returns the checksum of the row."""
        try:
            file.Write_at(offset + 8*self._first, np.ascontiguousarray(row, "<f8"))
            failure = ""
        except RuntimeError as error:
            failure = str(error)
        if failure := max(self._comm.allgather(failure)):
            raise GSTError(f"restart_file could not be written ({failure}). Free some disk space, and run again.")
        return self.checksum(row)

    def checksum(self, row: Array) -> int:
        weights = 2*np.arange(self._first, self._first + self._size, dtype=np.uint64) + 1
        return self._comm.allreduce(int(np.sum(np.ascontiguousarray(row).view(np.uint64)*weights)))

    def _reordered(self, rows: Array, backward: bool) -> Array:
        if self._scatter is None:
            return rows
        return Vectors(*self._pair).through(
            lambda given, result: self._scatter(given, result, mode=backward), rows, backward)

    @cached_property
    def _least_squares(self) -> Action:
        matrix = self._samples.matrix.matrix
        return definite_inverse(matrix.transposeMatMult(matrix), False, "the samples of the restart file")
