"""Linear maps. Each acts on a block of vectors, one per row, and never changes its argument."""
from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from .parallel import Array, total
from .spaces import Layout
from .vectors import Vectors


class Map(Protocol):
    def apply(self, block: Array) -> Array: ...

    def transpose(self, block: Array) -> Array: ...


@dataclass
class Scaling:
    """Multiplies by a number, or entry by entry."""

    weight: float | Array = 1.0

    def apply(self, block: Array) -> Array:
        return block if isinstance(self.weight, float) and self.weight == 1 else self.weight*block

    transpose = apply


@dataclass
class Placement:
    """``result[places] = vector[picks]``, with zeros elsewhere."""

    columns: int
    picks: Array | slice
    rows: int
    places: Array | slice

    def apply(self, block: Array) -> Array:
        result = np.zeros((len(block), self.rows))
        result[:, self.places] = block[:, self.picks]
        return result

    def transpose(self, block: Array) -> Array:
        return Placement(self.rows, self.places, self.columns, self.picks).apply(block)


@dataclass
class Erasure:
    """Sets some entries to zero."""

    places: Array

    def apply(self, block: Array) -> Array:
        result = block.copy()
        result[:, self.places] = 0
        return result

    transpose = apply


@dataclass
class Column:
    """Multiplies a fixed vector by the one number that `number` lays out."""

    vector: Array
    number: Layout

    def apply(self, block: Array) -> Array:
        return self.number.everywhere(block)*self.vector

    def transpose(self, block: Array) -> Array:
        return total(self.number.comm, block @ self.vector)[:, None][:, :self.number.size]


@dataclass
class Transposed:
    original: Map

    def apply(self, block: Array) -> Array:
        return self.original.transpose(block)

    def transpose(self, block: Array) -> Array:
        return self.original.apply(block)


@dataclass
class Chain:
    """The maps one after another, from the first to the last."""

    maps: list[Map]

    def apply(self, block: Array) -> Array:
        for link in self.maps:
            block = link.apply(block)
        return block

    def transpose(self, block: Array) -> Array:
        for link in reversed(self.maps):
            block = link.transpose(block)
        return block


@dataclass
class Projection:
    """Projects onto the orthonormal rows of `basis`, or onto their complement."""

    comm: MPI.Comm
    basis: Array
    complement: bool = False

    def apply(self, block: Array) -> Array:
        part = total(self.comm, block @ self.basis.T) @ self.basis
        return block - part if self.complement else part

    transpose = apply


@dataclass
class LowRank:
    """The sum of the outer products of the rows of `left` with those of `right`."""

    comm: MPI.Comm
    left: Array
    right: Array

    def apply(self, block: Array) -> Array:
        return total(self.comm, block @ self.right.T) @ self.left

    def transpose(self, block: Array) -> Array:
        return total(self.comm, block @ self.left.T) @ self.right


@dataclass
class Sum:
    first: Map
    second: Map

    def apply(self, block: Array) -> Array:
        return self.first.apply(block) + self.second.apply(block)

    def transpose(self, block: Array) -> Array:
        return self.first.transpose(block) + self.second.transpose(block)


def oblique_projection(comm: MPI.Comm, along: Array, normals: Array) -> Map:
    """Takes off a vector the combination of the rows of `along` that leaves it orthogonal to those of `normals`."""
    return Sum(Scaling(), LowRank(comm, -along, np.linalg.solve(total(comm, normals @ along.T), normals)))


class SparseMatrix:
    def __init__(self, matrix: PETSc.Mat, vectors: Vectors | None = None):
        self.matrix = matrix
        self._vectors = vectors or Vectors(*matrix.createVecs())

    @property
    def nbytes(self) -> int:
        entries = self.matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
        return int(12*entries + 24*self.matrix.getLocalSize()[0])

    def apply(self, block: Array) -> Array:
        return self._vectors.through(self.matrix.mult, block)

    def transpose(self, block: Array) -> Array:
        return self._vectors.through(self.matrix.multTranspose, block, backward=True)

    def destroy(self) -> None:
        self.matrix.destroy()
