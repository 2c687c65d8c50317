"""A field as a grid of pixels. Each rank fills in its own cells, so only the picture is ever communicated."""
from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from numpy.typing import ArrayLike
from scipy.spatial import Delaunay
from ufl.algorithms import estimate_total_polynomial_degree, extract_coefficients
from ufl.core.expr import Expr

from ..errors import GSTError
from ..support.cells import cell_nodes
from ..support.elements import nodes
from ..support.parallel import Array, bounding_box
from ..support.polynomials import as_polynomials, is_polynomial
from ..support.spaces import broken_family

PIXELS = {1: 2001, 2: 601}
HIGHEST_DEGREE = 4
EQUILATERAL = np.array([[1, 0], [0.5, 0.875]])  # a shear after which the nodes have only one good triangulation
DOT_RADIUS = 0.01  # of a point, as a share of the picture's width
ON_EDGE = 1e-6  # how far outside a simplex a pixel may be, in pixels or in barycentric coordinates
LEAST_AREA = 1e-12  # in pixels: a thinner simplex has no barycentric coordinates
UNPAINTED = -np.inf


@dataclass
class Raster:
    values: Array  # indexed by x and then y; NaN outside the mesh
    lower: Array
    upper: Array


def raster(scalar: Expr, limits: ArrayLike | None = None) -> Raster:
    scalar = _with_values_in_cells(scalar)
    mesh = ufl.domain.extract_unique_domain(scalar)
    whole = mesh
    while whole and not whole.topological_dimension:
        whole = whole._parent_mesh
    dimension = whole and whole.topological_dimension
    if dimension not in PIXELS or dimension != whole.geometric_dimension:
        raise GSTError("Only fields on flat meshes in one or two dimensions can be drawn. Use write_vtk and ParaView.")
    places, values = (_on_simplices if mesh is whole else _at_points)(mesh, scalar)
    covered = places if mesh is whole else whole.coordinates.dat.data_ro
    lower, upper = bounding_box(mesh.comm, covered.reshape(-1, dimension))
    if limits is not None:
        if np.shape(limits) != (dimension, 2) or not np.all(np.diff(limits) > 0):
            raise GSTError(f"limits must list a (least, greatest) pair for each of the {dimension} coordinate(s).")
        lower, upper = np.array(limits, dtype=float).T
    image = np.full((PIXELS[dimension],)*dimension, UNPAINTED)
    (_paint_simplices if mesh is whole else _paint_dots)(image, (places - lower)/(upper - lower)*(len(image) - 1), values)
    mesh.comm.Allreduce(MPI.IN_PLACE, image, MPI.MAX)
    return Raster(np.where(image == UNPAINTED, np.nan, image), lower, upper)


def _with_values_in_cells(scalar: Expr) -> Expr:
    """With polynomials in place of the Functions on facets, at quadrature points or of macroelements."""
    replacements = {}
    for function in extract_coefficients(scalar):
        if not all(is_polynomial(field.ufl_element()) for field in function.subfunctions):
            fields = [as_polynomials(field) for field in function.subfunctions]
            replacements[function] = fields[0] if len(fields) == 1 else ufl.as_vector(
                [field[entry] for field in fields for entry in np.ndindex(field.ufl_shape)])
    return ufl.replace(scalar, replacements) if replacements else scalar


def _at_points(mesh: fd.MeshGeometry, scalar: Expr) -> tuple[Array, Array]:
    values = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(scalar)
    return mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension), values.dat.data_ro


def _on_simplices(mesh: fd.MeshGeometry, scalar: Expr) -> tuple[Array, Array]:
    """The corners of simplices that are small enough for the field to be nearly linear, and its values there."""
    dimension = mesh.topological_dimension
    degree = max(np.max(estimate_total_polynomial_degree(scalar)), np.max(mesh.coordinates.ufl_element().degree()))
    is_linear = degree <= 1 and mesh.ufl_cell().is_simplex
    space = fd.FunctionSpace(mesh, broken_family(mesh), 1 if is_linear else HIGHEST_DEGREE, variant="equispaced")
    points = nodes(space.ufl_element()).points
    if dimension == 1:
        order = np.argsort(points[:, 0])
        pieces = np.column_stack([order[:-1], order[1:]])
    else:
        pieces = Delaunay(points @ EQUILATERAL).simplices
    corners = cell_nodes(space)[:, pieces].reshape(-1, dimension + 1)
    *coordinates, values = (fd.Function(space).interpolate(part).dat.data_ro[corners]
                            for part in (*fd.SpatialCoordinate(mesh), scalar))
    return np.stack(coordinates, axis=-1), values


def _paint_dots(image: Array, centres: Array, values: Array) -> None:
    """`centres` are in units of pixels."""
    radius = round(DOT_RADIUS*len(image))
    square = np.array(list(product(range(-radius, radius + 1), repeat=image.ndim)))
    for offset in square[np.linalg.norm(square, axis=1) <= radius]:
        pixels = np.rint(centres + offset).astype(int)
        inside = np.all((pixels >= 0) & (pixels < len(image)), axis=1)
        np.maximum.at(image, tuple(pixels[inside].T), values[inside])


def _paint_simplices(image: Array, corners: Array, values: Array) -> None:
    """By linear interpolation. `corners` are in units of pixels."""
    first = np.clip(np.ceil(corners.min(axis=1) - ON_EDGE), 0, len(image)).astype(int)
    widths = np.clip(np.floor(corners.max(axis=1) + ON_EDGE) + 1, 0, len(image)).astype(int) - first
    edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    # Every pixel of every simplex's bounding box, in one list.
    counts = widths.prod(axis=1)*(abs(np.linalg.det(edges)) > LEAST_AREA)
    simplex = np.repeat(np.arange(len(corners)), counts)
    number = np.arange(len(simplex)) - np.repeat(np.cumsum(counts) - counts, counts)
    pixel = first[simplex] + np.column_stack(np.divmod(number, widths[simplex, -1])[-image.ndim:])
    weights = np.linalg.solve(edges[simplex], (pixel - corners[simplex, 0])[..., None])[..., 0]
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    inside = weights.min(axis=1) > -ON_EDGE
    image[tuple(pixel[inside].T)] = (weights*values[simplex]).sum(axis=1)[inside]
