"""The sparse inverse of a matrix that falls apart into small blocks, as the mass of a discontinuous space does."""
from __future__ import annotations

import numpy as np
import scipy.sparse.csgraph
from firedrake.petsc import PETSc

from ...support.parallel import Array, anywhere
from ...support.sparse import MatrixFamily, StoredMatrix
from ..scales import Scales

MOST_FILL = 2  # entries of the inverse for each entry of the matrix


def block_inverse(matrix: PETSc.Mat, scales: Scales) -> StoredMatrix | None:
    """None unless the blocks are small, regular and each on one rank. Collective."""
    comm, (first, last) = matrix.comm.tompi4py(), matrix.getOwnershipRange()
    starts, columns, entries = matrix.getValuesCSR()
    nonzero = np.flatnonzero(entries != 0)
    columns = columns[nonzero] - first
    if anywhere(comm, np.any((columns < 0) | (columns >= last - first))):
        return None
    local = scipy.sparse.csr_array((entries[nonzero], columns, np.searchsorted(nonzero, starts)), (last - first,)*2)
    _, block_of = scipy.sparse.csgraph.connected_components(local, directed=False)
    is_sparse = np.sum(np.bincount(block_of)**2.0) <= MOST_FILL*len(nonzero)
    inverse = _inverted(local, block_of, scales.weights) if is_sparse else None
    if anywhere(comm, inverse is None) or inverse is None:
        return None
    csr = inverse.indptr.astype(PETSc.IntType), (first + inverse.indices).astype(PETSc.IntType), inverse.data
    assembled = PETSc.Mat().createAIJ(matrix.getSizes(), csr=csr, comm=matrix.comm)
    stored = MatrixFamily(assembled).stored(assembled)
    assembled.destroy()
    return stored


def _inverted(matrix: scipy.sparse.csr_array, block_of: Array, weights: Array) -> scipy.sparse.csr_array | None:
    """Blocks of one size are inverted together. LAPACK pivots by rows, so each equation is first given its weight."""
    size_at, by_block = np.bincount(block_of)[block_of], np.argsort(block_of, kind="stable")
    inverse = scipy.sparse.csr_array(matrix.shape)
    for size in np.unique(size_at):
        members = by_block[size_at[by_block] == size].reshape(-1, size)
        rows, columns = np.repeat(members, size, axis=1).ravel(), np.tile(members, size).ravel()
        try:
            blocks = np.linalg.inv((weights[rows]*matrix[rows, columns]).reshape(-1, size, size))
        except np.linalg.LinAlgError:
            return None
        inverse += scipy.sparse.csr_array((blocks.ravel()*weights[columns], (rows, columns)), matrix.shape)
    return inverse
