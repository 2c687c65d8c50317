"""The vertex-based slope limiter, ``mean + alpha*(q - mean)`` in each cell, on the branch that it took.

``alpha`` is the largest number up to one that keeps each node between the least and the greatest mean of the cells at
its vertex.
"""
from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import firedrake as fd
import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc

from ..errors import StepError
from ..solvers.store import Store
from ..support.maps import SparseMatrix
from ..support.matrices import as_aij, from_local_rows, transposed
from ..support.parallel import Array, first_index
from ..support.spaces import Layout, owned_values
from ..tape.records import Limiting, Node
from ..templates.state import State
from .step import Operation, Step

TIE = 1e-13  # the relative difference up to which two values are equal, so that rounding chooses no branch


class LimitingOperation(Operation[Limiting]):
    @property
    def _limiter(self) -> Limiter:
        return self.context.shared((Limiter, self.layout), partial(Limiter, self.layout))

    def evaluate(self, state: State) -> Array:
        return self._limiter.limited(state[self.record.inputs[0]])

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        source, limiter = self.record.inputs[0], self._limiter
        slope = store.keep_or_rebuild(limiter, state.digest(source), lambda _=None: limiter.derivative(state[source]))
        return Step(self.record, [(source, slope)])


@dataclass
class Branch:
    """With a row for each cell."""

    deviations: Array  # of its nodes from its mean
    alpha: Array
    shares: Array  # of the nodes that set alpha: equal among those that tie, and zero for the others
    choices: list[Array]  # for the upper and the lower bound, the share of each neighbour of each vertex


class Limiter:
    def __init__(self, layout: Layout):
        space, comm = layout.space, layout.comm
        mesh, self._comm, self._size = space.mesh(), comm, layout.size
        vertices, cells = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
        self._nodes, corners = _cell_nodes(space), _cell_nodes(vertices)
        if self._nodes.shape != corners.shape or space.block_size > 1:
            raise StepError("VertexBasedLimiter is for scalar discontinuous elements of degree one. Limit each "
                            "component in such a space.")
        self._first = first_index(comm, layout.size)
        self._columns = layout.size, space.dim()
        integrals = owned_values(fd.assemble(fd.TestFunction(space)*fd.dx))[self._nodes]
        self._weights = integrals/integrals.sum(axis=1, keepdims=True)
        order, cell_columns = _cell_nodes(cells)[:, 0], (len(self._nodes), cells.dim())
        self._means = self._matrix(order[:, None], self._first + self._nodes, self._weights, len(order), self._columns)
        vertex_columns = vertices.dof_dset.size, vertices.dim()
        self._at_nodes = self._matrix(self._nodes, vertices.dof_dset.lgmap.indices[corners], 1.0, layout.size,
                                      vertex_columns)
        in_cell = self._matrix(self._nodes, first_index(comm, len(order)) + order[:, None], 1.0, layout.size, cell_columns)
        self._starts, self._neighbours, _ = as_aij(transposed(self._at_nodes).matMult(in_cell)).getValuesCSR()
        self._vertex = np.repeat(np.arange(len(self._starts) - 1), np.diff(self._starts))
        self._cell_columns = cell_columns
        self._neighbouring_means = SparseMatrix(self._matrix(
            np.arange(len(self._neighbours)), self._neighbours, 1.0, len(self._neighbours), cell_columns
        ).matMult(self._means))
        self._to_nodes = SparseMatrix(self._at_nodes)

    def limited(self, values: Array) -> Array:
        branch, result = self._branch(values), values.copy()
        result[self._nodes] -= (1 - branch.alpha)*branch.deviations
        return result

    def derivative(self, values: Array) -> SparseMatrix:
        """``dalpha = (dbound - dmean - alpha*(dq - dmean))/(q - mean)`` at the node that sets alpha."""
        branch, nodes, weights = self._branch(values), self._nodes, self._weights[:, None, :]
        alpha, identity = branch.alpha[..., None], np.eye(nodes.shape[1])
        ratios = branch.shares/np.where(branch.shares > 0, branch.deviations, 1)
        pull = branch.deviations[:, :, None]*ratios[:, None, :]
        own = alpha*identity + (1 - alpha)*weights
        rows, columns = nodes[:, :, None], self._first + nodes[:, None, :]
        result = self._matrix(rows, columns, own - pull @ own, self._size, self._columns)
        for sign, choice in zip((1, -1), branch.choices):
            is_active = sign*branch.deviations[:, None, :] > 0
            bounds = self._matrix(self._vertex, self._neighbours, choice, len(self._starts) - 1, self._cell_columns)
            term = self._matrix(rows, columns, pull*is_active, self._size, self._columns)
            for factor in self._at_nodes, bounds, self._means:
                term, used = term.matMult(factor), term
                used.destroy()
            result.axpy(1.0, term, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            for used in term, bounds:
                used.destroy()
        return SparseMatrix(result)

    def _branch(self, values: Array) -> Branch:
        own = values[self._nodes]
        means = (self._weights*own).sum(axis=1, keepdims=True)
        around, deviations = self._neighbouring_means.apply(values[None])[0], own - means
        bounds, choices = [], []
        for extreme in np.maximum, np.minimum:
            bound = extreme.reduceat(around, self._starts[:-1]) if len(around) else around
            is_chosen = abs(around - bound[self._vertex]) <= TIE*abs(around)
            choices.append(is_chosen/np.bincount(self._vertex, is_chosen)[self._vertex])
            bounds.append(self._to_nodes.apply(bound[None])[0][self._nodes])
        is_flat = abs(deviations) <= TIE*abs(means)
        ratios = np.where(is_flat, 1, (np.where(deviations > 0, *bounds) - means)/np.where(is_flat, 1, deviations))
        alpha = np.minimum(ratios.min(axis=1, keepdims=True), 1)
        is_setting = (ratios <= alpha + TIE) & (alpha < 1 - TIE)
        return Branch(deviations, alpha, is_setting/np.maximum(is_setting.sum(axis=1, keepdims=True), 1), choices)

    def _matrix(self, rows: Array, columns: Array, entries: Array | float, height: int,
                widths: tuple[int, int]) -> PETSc.Mat:
        """From this rank's rows, and global columns."""
        rows, columns, entries = (part.ravel() for part in np.broadcast_arrays(rows, columns, entries))
        local = scipy.sparse.csr_array((entries, (rows, columns)), (height, widths[1]))
        local.eliminate_zeros()
        return from_local_rows(self._comm, local, widths)


def _cell_nodes(space: fd.FunctionSpace) -> Array:
    """Of the cells that this rank owns."""
    mesh = space.mesh()
    nodes = space.cell_node_list[:mesh.cell_set.size]
    if mesh.extruded:
        nodes = (nodes[:, None] + np.arange(mesh.layers - 1)[:, None]*space.offset).reshape(-1, nodes.shape[1])
    return nodes
