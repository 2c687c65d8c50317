"""Functions and positions cell by cell, for the cells that this rank owns."""
from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc

from .elements import basis_at
from .maps import SparseMatrix
from .matrices import from_local_rows
from .parallel import Array, first_index
from .spaces import local_size, set_owned_values


def cell_nodes(space: WithGeometry) -> Array:
    """A row for each cell, with its nodes. Firedrake lists only the lowest cell of each column of an extruded mesh."""
    mesh = space.mesh()
    lowest = space.cell_node_list[:mesh.cell_set.size]
    if not mesh.extruded:
        return lowest
    bounds = np.broadcast_to(mesh.cell_set.layers_array[:len(lowest)], (len(lowest), 2))
    heights = bounds[:, 1] - bounds[:, 0] - 1
    column = np.repeat(np.arange(len(lowest)), heights)
    layer = (np.arange(len(column)) - (np.cumsum(heights) - heights)[column])[:, None]
    if mesh.extruded_periodic and space.offset_quotient is not None:
        height = heights[column, None]
        layer = (layer + space.offset_quotient) % height - space.offset_quotient % height
    return lowest[column] + layer*space.offset


def cell_values(function: fd.Function) -> Array:
    """The unknowns, indexed by cell, node and component."""
    space = function.function_space()
    return function.dat.data_ro_with_halos.reshape(-1, space.block_size)[cell_nodes(space)]


def positions(mesh: fd.MeshGeometry, points: Array) -> Array:
    """Where these points of the reference cell are, indexed by cell, point and coordinate."""
    return basis_at(mesh.coordinates.ufl_element(), points) @ cell_values(mesh.coordinates)


class CellMap:
    """From the unknowns of a field to ``basis @ unknowns`` in each cell, for each component."""

    def __init__(self, space: WithGeometry, basis: Array):
        self._comm, self._basis, self._nodes, self._components = space.comm, basis, cell_nodes(space), space.block_size
        size = local_size(space)
        self._columns = size, self._comm.allreduce(size)
        # Counted from one, so that a node which a restricted space leaves out is zero.
        numbered = set_owned_values(fd.Function(space), first_index(self._comm, size) + 1.0 + np.arange(size))
        numbers = numbered.dat.data_ro_with_halos.ravel().astype(np.int64)
        rows = np.flatnonzero(numbers)
        self._picks = scipy.sparse.csr_array((np.ones(len(rows)), (rows, numbers[rows] - 1)),
                                             (len(numbers), self._columns[1]))
        self._with_halo = SparseMatrix(from_local_rows(self._comm, self._picks, self._columns))

    def apply(self, block: Array) -> Array:
        values = self._with_halo.apply(block).reshape(len(block), self._node_count, self._components)
        return (self._basis @ values[:, self._nodes]).reshape(len(block), self._size)

    def transpose(self, block: Array) -> Array:
        values = block.reshape(len(block), len(self._nodes), len(self._basis), self._components)
        return self._summed(np.einsum("pn,rcpk->rkcn", self._basis, values, optimize=True))

    def squared_column_lengths(self) -> Array:
        return self._summed(np.broadcast_to((self._basis**2).sum(axis=0), (1, self._components, *self._nodes.shape)))[0]

    @cached_property
    def matrix(self) -> PETSc.Mat:
        unknowns = self._components*self._nodes[..., None] + np.arange(self._components)
        rows = self._picks[unknowns.ravel()]
        if len(self._nodes):
            of_cell = scipy.sparse.kron(scipy.sparse.csr_array(self._basis), scipy.sparse.identity(self._components), "csr")
            rows = scipy.sparse.kron(scipy.sparse.identity(len(self._nodes)), of_cell, "csr") @ rows
        return from_local_rows(self._comm, rows, self._columns)

    @property
    def _node_count(self) -> int:
        return self._picks.shape[0]//self._components

    @property
    def _size(self) -> int:
        return len(self._nodes)*len(self._basis)*self._components

    def _summed(self, shares: Array) -> Array:
        """For each unknown, over its cells. The shares are indexed by row, component, cell and node."""
        sums = np.zeros((len(shares), self._node_count, self._components))
        for row, component in np.ndindex(shares.shape[:2]):
            sums[row, :, component] = np.bincount(self._nodes.ravel(), shares[row, component].ravel(), self._node_count)
        return self._with_halo.transpose(sums.reshape(len(shares), self._picks.shape[0]))
