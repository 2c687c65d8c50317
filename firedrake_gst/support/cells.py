"""Functions and positions cell by cell, for the cells that this rank owns."""
from __future__ import annotations

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from .elements import basis_at
from .parallel import Array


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
