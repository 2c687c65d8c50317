"""Many sparse matrices of one pattern, kept in as few bytes as a sweep must read.

A PETSc matrix holds its own indices and its zeros, and takes one vector at a time. These share their indices, drop
the entries that are zero in all of them, and take a block of vectors through in one pass.
"""
from __future__ import annotations

import ctypes

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from .kernels import Kernel, call, library
from .parallel import Array


class Halo:
    """The entries of other ranks that this rank's rows refer to. They are numbered after its own."""

    def __init__(self, matrix: PETSc.Mat, columns: Array):
        first, last = matrix.getOwnershipRangeColumn()
        self.comm, self._first, self.owned = matrix.comm.tompi4py(), first, last - first
        self.ghosts = np.unique(columns[(columns < first) | (columns >= last)])
        self.size = self.owned + len(self.ghosts)
        self.is_needed = self.comm.allreduce(len(self.ghosts)) > 0
        if self.is_needed:
            ranges = matrix.getOwnershipRangesColumn()
            owners = np.searchsorted(ranges, self.ghosts, side="right") - 1
            remote = np.column_stack([owners, self.ghosts - ranges[owners]]).astype(PETSc.IntType)
            self._forest = PETSc.SF().create(matrix.comm)
            self._forest.setGraph(self.owned, None, remote.ravel())

    def local_numbers(self, columns: Array) -> Array:
        is_owned = (columns >= self._first) & (columns < self._first + self.owned)
        return np.where(is_owned, columns - self._first, self.owned + np.searchsorted(self.ghosts, columns))

    def global_numbers(self) -> Array:
        return np.concatenate([self._first + np.arange(self.owned), self.ghosts])

    def apply(self, block: Array) -> Array:
        """Appends the ghosts to each vector."""
        result = np.empty((len(block), self.size))
        result[:, :self.owned] = block
        for row in result:
            self._forest.bcastBegin(MPI.DOUBLE, row[:self.owned], row[self.owned:], MPI.REPLACE)
            self._forest.bcastEnd(MPI.DOUBLE, row[:self.owned], row[self.owned:], MPI.REPLACE)
        return result

    def transpose(self, block: Array) -> Array:
        """Adds the ghosts to their owners."""
        result = block[:, :self.owned].copy()
        for row, ghosts in zip(result, np.ascontiguousarray(block[:, self.owned:])):
            self._forest.reduceBegin(MPI.DOUBLE, ghosts, row, MPI.SUM)
            self._forest.reduceEnd(MPI.DOUBLE, ghosts, row, MPI.SUM)
        return result


class Bands:
    """One rank's rows of a pattern, laid out as ``kernels.c`` says. `order` lists the CSR entries as they are stored."""

    def __init__(self, starts: Array, columns: Array, width: int):
        rows = len(starts) - 1
        first, start = np.zeros(rows + 1, np.int32), np.zeros(rows + 1, np.int64)
        column, self.order = np.empty(len(columns), np.int32), np.empty(len(columns), np.int64)
        count = call(library().find_bands, ctypes.c_int64(rows), starts.astype(np.int64), columns.astype(np.int32),
                     first, start, column, self.order)
        self.shape = rows, width
        self.arrays = first[:count + 1].copy(), start[:count + 1].copy(), column[:start[count]].copy()


class StoredMatrix:
    """``kernel`` after ``halo``, which is None if no rank needs another's entries."""

    def __init__(self, halo: Halo, shape: tuple[int, int], bands: tuple[Array, ...], entries: Array, nbytes: int):
        self._numbering, self._bands, self._entries, self.nbytes = halo, bands, entries, nbytes
        self.halo = halo if halo.is_needed else None
        self.kernel = Kernel(library(), "multiply", shape, *shape, len(bands[0]) - 1, *bands, entries)

    def apply(self, block: Array) -> Array:
        return self.kernel.apply(self.halo.apply(block) if self.halo else block)

    def transpose(self, block: Array) -> Array:
        block = self.kernel.transpose(block)
        return self.halo.transpose(block) if self.halo else block

    @property
    def matrix(self) -> PETSc.Mat:
        """A new AIJ matrix with the same entries. Collective."""
        (first, start, column), halo, rows = self._bands, self._numbering, self.kernel.shape[0]
        heights = np.repeat(np.diff(first), np.diff(start))  # of each column of each band
        tops = np.repeat(first[:-1], np.diff(start))
        row_numbers = np.arange(heights.sum()) + np.repeat(tops + heights - np.cumsum(heights), heights)
        width = halo.comm.allreduce(halo.owned)
        local = scipy.sparse.csr_array(
            (self._entries, (row_numbers, np.repeat(halo.global_numbers()[column], heights))), (rows, width))
        csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
        return PETSc.Mat().createAIJ(((rows, None), (halo.owned, width)), csr=csr, comm=halo.comm)

    def destroy(self) -> None:
        del self.kernel, self._entries


class MatrixFamily:
    """Copies AIJ matrices with the sparsity of this one. Collective."""

    def __init__(self, matrix: PETSc.Mat):
        self._halo = Halo(matrix, matrix.getValuesCSR()[1])
        self._order = np.arange(0)  # the entries that any member has needed
        self._bands: Bands | None = None

    def stored(self, matrix: PETSc.Mat) -> StoredMatrix:
        starts, columns, values = matrix.getValuesCSR()
        entries, index_bytes = values.take(self._order), 0
        if self._bands is None or (len(entries) < len(values) and (entries != 0).sum() < (values != 0).sum()):
            is_kept = values != 0
            is_kept[self._order] = True
            kept = np.flatnonzero(is_kept)
            self._bands = Bands(np.searchsorted(kept, starts), self._halo.local_numbers(columns[kept]), self._halo.size)
            self._order = kept[self._bands.order]
            del self._bands.order
            entries, index_bytes = values[self._order], sum(array.nbytes for array in self._bands.arrays)
        return StoredMatrix(self._halo, self._bands.shape, self._bands.arrays, entries, entries.nbytes + index_bytes)
