"""Building and joining PETSc AIJ matrices."""
from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from .parallel import Array, first_index


def vector(comm: MPI.Comm, values: Array) -> PETSc.Vec:
    return PETSc.Vec().createWithArray(np.array(values, dtype=float), (len(values), None), comm=comm)


def diagonal_matrix(comm: MPI.Comm, values: Array) -> PETSc.Mat:
    size, first = len(values), first_index(comm, len(values))
    starts = np.arange(size + 1, dtype=PETSc.IntType)
    return PETSc.Mat().createAIJ(((size, None),)*2, csr=(starts, first + starts[:-1], values.astype(float)), comm=comm)


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy of an AIJ matrix that stores only its nonzero entries."""
    starts, columns, entries = matrix.getValuesCSR()
    kept = np.flatnonzero(entries)
    starts = np.searchsorted(kept, starts).astype(starts.dtype)
    return PETSc.Mat().createAIJ(matrix.getSizes(), csr=(starts, columns[kept], entries[kept]), comm=matrix.comm)


def scaled(matrix: PETSc.Mat, rows: Array, columns: Array) -> PETSc.Mat:
    comm, result = matrix.comm.tompi4py(), matrix.copy()
    result.diagonalScale(vector(comm, rows), vector(comm, columns))
    return result


def plus_diagonal(matrix: PETSc.Mat, values: Array) -> PETSc.Mat:
    result = diagonal_matrix(matrix.comm.tompi4py(), values)
    result.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    return result


def squared_row_lengths(matrix: PETSc.Mat) -> Array:
    starts, _, entries = matrix.getValuesCSR()
    rows = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    return np.bincount(rows, entries**2, len(starts) - 1)


def transposed(matrix: PETSc.Mat) -> PETSc.Mat:
    return matrix.transpose(PETSc.Mat())


def joined(blocks: Sequence[Sequence[PETSc.Mat | None]]) -> PETSc.Mat:
    """One matrix from rows of blocks, with None for a zero block. Each rank holds its part of every block in order."""
    if len(blocks) == len(blocks[0]) == 1:
        return blocks[0][0]
    comm = next(block for block in blocks[0] if block is not None).comm
    return PETSc.Mat().createNest(blocks, comm=comm).convert("aij", PETSc.Mat())


def block_diagonal(blocks: Sequence[PETSc.Mat]) -> PETSc.Mat:
    return joined([[block if row == column else None for column in range(len(blocks))]
                   for row, block in enumerate(blocks)])


def from_local_rows(comm: MPI.Comm, rows: Array | scipy.sparse.csr_array, columns: tuple[int, int]) -> PETSc.Mat:
    """From this rank's rows, dense or sparse. `columns` are the local and the global number of them."""
    local = scipy.sparse.csr_array(rows)
    csr = local.indptr.astype(PETSc.IntType), local.indices.astype(PETSc.IntType), local.data
    return PETSc.Mat().createAIJ(((local.shape[0], None), columns), csr=csr, comm=comm)


def zero_matrix(comm: MPI.Comm, rows: int, columns: int) -> PETSc.Mat:
    """Of these local sizes."""
    width = comm.allreduce(columns)
    return from_local_rows(comm, scipy.sparse.csr_array((rows, width)), (columns, width))


def as_aij(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy without stored zeros."""
    return without_zeros(matrix if matrix.getType() in ("seqaij", "mpiaij") else matrix.convert("aij", PETSc.Mat()))
