"""A field as a grid of pixels. Each rank fills in its own cells, so only the picture is ever communicated."""
from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from scipy.spatial import Delaunay
from ufl.algorithms import estimate_total_polynomial_degree

from ..errors import GSTError
from ..support.parallel import Array, bounding_box
from ..support.spaces import broken_family

PIXELS = {1: 2001, 2: 601}
HIGHEST_DEGREE = 4
EQUILATERAL = np.array([[1, 0], [0.5, 0.875]])  # a shear after which the nodes have only one good triangulation


@dataclass
class Raster:
    values: Array  # indexed by x and then y; NaN outside the mesh
    lower: Array
    upper: Array


def raster(scalar: Any, limits: Any = None) -> Raster:
    mesh = ufl.domain.extract_unique_domain(scalar)
    dimension = mesh and mesh.topological_dimension
    if dimension not in PIXELS or dimension != mesh.geometric_dimension:
        raise GSTError("Only fields on flat meshes in one or two dimensions can be drawn. Use write_vtk and ParaView.")
    degree = int(np.max(estimate_total_polynomial_degree(scalar)))
    space = fd.FunctionSpace(mesh, broken_family(mesh), 1 if degree <= 1 and mesh.ufl_cell().is_simplex else HIGHEST_DEGREE,
                             variant="equispaced")
    corners = space.cell_node_list[:mesh.cell_set.size]
    if mesh.extruded:
        corners = (corners[:, None] + np.arange(mesh.layers - 1)[:, None]*space.offset).reshape(-1, corners.shape[1])
    nodes = np.array(space.finat_element.dual_basis[1].points)
    order = np.argsort(nodes[:, 0])
    pieces = np.column_stack([order[:-1], order[1:]]) if dimension == 1 else Delaunay(nodes @ EQUILATERAL).simplices
    corners = corners[:, pieces].reshape(-1, dimension + 1)
    *places, values = (fd.Function(space).interpolate(part).dat.data_ro[corners]
                       for part in (*fd.SpatialCoordinate(mesh), scalar))
    points = np.stack(places, axis=-1)
    lower, upper = bounding_box(mesh.comm, points.reshape(-1, dimension))
    if limits is not None:
        if np.shape(limits) != (dimension, 2) or not np.all(np.diff(limits) > 0):
            raise GSTError(f"limits must list a (least, greatest) pair for each of the {dimension} coordinate(s).")
        lower, upper = np.array(limits, dtype=float).T
    image = _painted((points - lower)/(upper - lower)*(PIXELS[dimension] - 1), values, PIXELS[dimension])
    mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
    return Raster(np.where(image == -np.inf, np.nan, image), lower, upper)


def _painted(corners: Array, values: Array, pixels: int) -> Array:
    """Linear interpolation in simplices whose `corners` are in units of pixels."""
    dimension = corners.shape[-1]
    first = np.clip(np.ceil(corners.min(axis=1) - 1e-6), 0, pixels).astype(int)
    widths = np.clip(np.floor(corners.max(axis=1) + 1e-6) + 1, 0, pixels).astype(int) - first
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    counts = widths.prod(axis=1)*(abs(np.linalg.det(edges)) > 1e-12)
    simplex = np.repeat(np.arange(len(corners)), counts)
    number = np.arange(len(simplex)) - np.repeat(np.cumsum(counts) - counts, counts)
    pixel = first[simplex] + np.column_stack(np.divmod(number, widths[simplex, -1])[-dimension:])
    weights = np.linalg.solve(edges[simplex], (pixel - corners[simplex, 0])[..., None])[..., 0]
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    inside = weights.min(axis=1) > -1e-6
    image = np.full((pixels,)*dimension, -np.inf)
    image[tuple(pixel[inside].T)] = (weights*values[simplex]).sum(axis=1)[inside]
    return image
