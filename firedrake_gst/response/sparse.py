"""Distributed matrices that are sparse but for a few dense outer products, such as a nullspace brings."""
from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..eigen.rows import products
from ..support.matrices import from_local_rows
from ..support.parallel import Array, first_index, total
from ..support.vectors import Vectors


@dataclass
class SparsePlusLowRank:
    """``sparse + left.T @ right``. A rank holds its rows of `sparse`, and its part of each row of the other two."""

    comm: MPI.Comm
    sparse: scipy.sparse.csr_array
    left: Array
    right: Array

    @classmethod
    def of_petsc(cls, matrix: PETSc.Mat) -> SparsePlusLowRank:
        (height, width), (starts, columns, entries) = matrix.getLocalSize(), matrix.getValuesCSR()
        sparse = scipy.sparse.csr_array((entries, columns, starts), (height, matrix.getSize()[1]))
        sparse.eliminate_zeros()
        return cls(matrix.comm.tompi4py(), sparse, np.empty((0, height)), np.empty((0, width)))

    @classmethod
    def placing(cls, comm: MPI.Comm, width: int, picks: Array | slice, height: int, places: Array | slice,
                weights: float | Array = 1.0) -> SparsePlusLowRank:
        """``result[places] = weights*vector[picks]`` on each rank."""
        rows, columns = np.arange(height)[places], first_index(comm, width) + np.arange(width)[picks]
        sparse = scipy.sparse.csr_array((weights*np.ones(len(rows)), (rows, columns)), (height, comm.allreduce(width)))
        sparse.eliminate_zeros()
        return cls(comm, sparse, np.empty((0, height)), np.empty((0, width)))

    @classmethod
    def diagonal(cls, comm: MPI.Comm, weights: Array) -> SparsePlusLowRank:
        return cls.placing(comm, len(weights), slice(None), len(weights), slice(None), weights)

    @classmethod
    def outer(cls, comm: MPI.Comm, left: Array, right: Array) -> SparsePlusLowRank:
        return cls(comm, scipy.sparse.csr_array((left.shape[1], comm.allreduce(right.shape[1]))), left, right)

    @property
    def height(self) -> int:
        return self.left.shape[1]

    @property
    def width(self) -> int:
        """The entries that this rank has of a vector to multiply."""
        return self.right.shape[1]

    @property
    def nbytes(self) -> int:
        return 12*self.sparse.nnz + self.left.nbytes + self.right.nbytes

    def petsc(self) -> PETSc.Mat:
        """The sparse part."""
        self.sparse.sort_indices()
        return from_local_rows(self.comm, self.sparse, (self.width, self.sparse.shape[1]))

    def nonzero_rows(self) -> Array:
        return np.flatnonzero((np.diff(self.sparse.indptr) > 0) | self.left.any(axis=0))

    def __neg__(self) -> SparsePlusLowRank:
        return replace(self, sparse=-self.sparse, left=-self.left)

    def __add__(self, other: SparsePlusLowRank) -> SparsePlusLowRank:
        return SparsePlusLowRank(self.comm, self.sparse + other.sparse, np.concatenate([self.left, other.left]),
                                 np.concatenate([self.right, other.right]))

    def __matmul__(self, other: SparsePlusLowRank) -> SparsePlusLowRank:
        first, second = Multiplier(self), Multiplier(other)
        product = first.matrix.matMult(second.matrix)
        left = np.concatenate([first.sparse_apply(other.left), self.left])
        right = np.concatenate([other.right, second.transpose(self.right)])
        is_nonzero = total(self.comm, [left.any(axis=1), right.any(axis=1)]).all(axis=0)
        result = replace(SparsePlusLowRank.of_petsc(product), comm=self.comm, left=left[is_nonzero], right=right[is_nonzero])
        for temporary in (first.matrix, second.matrix, product):
            temporary.destroy()
        return result

    def transposed(self) -> SparsePlusLowRank:
        matrix = self.petsc()
        mirror = matrix.transpose(PETSc.Mat())
        result = replace(SparsePlusLowRank.of_petsc(mirror), comm=self.comm, left=self.right, right=self.left)
        for temporary in (matrix, mirror):
            temporary.destroy()
        return result


class Multiplier:
    """Applies such a matrix to real rows."""

    def __init__(self, matrix: SparsePlusLowRank):
        self._comm, self._left, self._right = matrix.comm, matrix.left, matrix.right
        self.matrix = matrix.petsc()
        self._vectors = Vectors(*self.matrix.createVecs())

    def sparse_apply(self, block: Array) -> Array:
        return self._vectors.through(self.matrix.mult, block)

    def apply(self, block: Array) -> Array:
        result = self.sparse_apply(block)
        return result + products(self._comm, block, self._right) @ self._left if len(self._left) else result

    def transpose(self, block: Array) -> Array:
        result = self._vectors.through(self.matrix.multTranspose, block, backward=True)
        return result + products(self._comm, block, self._left) @ self._right if len(self._left) else result

    def close(self) -> None:
        self.matrix.destroy()
