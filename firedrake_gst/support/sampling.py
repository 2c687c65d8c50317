"""A side's vectors in terms that do not depend on the number of ranks: values at points inside the cells.

The numbering of unknowns, and even the basis on a cell, change with the partition. These values do not, so they give
random vectors, signs and files that are the same on any number of ranks.
"""
from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from FIAT.reference_element import ufc_cell
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from finat.ufl import FiniteElementBase
from firedrake.functionspaceimpl import WithGeometry

from . import elements
from .cells import CellMap, positions
from .least_squares import LeastSquares
from .maps import SparseMatrix
from .matrices import as_aij, diagonal_matrix, squared_row_lengths, transposed
from .parallel import Array, bounding_box, first_index, total
from .spaces import Side, is_cheap_to_factorise, is_real, local_size, plain_space

SIGN_SEED = 10**6
LABELS_PER_FIELD = 1000
SAME_POINT = 1e-10  # how far apart two points of the unit box may be, and count as one
COORDINATE_ROUNDING = 1e-13  # what a coordinate may differ by between partitions, as a fraction of the largest
INWARD = 0.125  # the label of a node moves this part of the way to the middle of its cell, to be that cell's alone


class FieldSamples:
    """`matrix` takes the unknowns of one field to its samples: each component at each of `places`, in turn.

    `points` has a row for each sample: its component, and its place in the unit box. Another partition gives the same
    points to within `tolerance`.
    """

    def __init__(self, space: WithGeometry, matrix: SparseMatrix | CellMap, places: Array, components: int):
        self.space, self.matrix, self.tolerance = space, matrix, SAME_POINT
        points = np.zeros((len(places), components, 4))
        points[..., 0] = np.arange(components)
        points[..., 1:1 + places.shape[1]] = places[:, None]
        self.points = points.reshape(-1, 4)

    def in_unit_box(self) -> FieldSamples:
        lower, upper = bounding_box(self.space.comm, self.points[:, 1:])
        rounding = COORDINATE_ROUNDING*np.maximum(abs(lower), abs(upper))
        widths = np.where(upper - lower > 10*rounding, upper - lower, np.inf)
        self.points[:, 1:] = (self.points[:, 1:] - lower)/widths
        self.tolerance = max(SAME_POINT, float(np.nan_to_num(rounding/widths).max()))
        return self

    def squared_column_lengths(self) -> Array:
        if isinstance(self.matrix, CellMap):
            return self.matrix.squared_column_lengths()
        return squared_row_lengths(transposed(self.matrix.matrix))

    @cached_property
    def fit(self) -> LeastSquares:
        return LeastSquares(self.matrix.matrix, is_cheap_to_factorise([self.space]))


Scheme = Callable[[WithGeometry], FieldSamples]


def in_cells(space: WithGeometry) -> FieldSamples:
    """At the nodes of a discontinuous space that holds this one, where there is such a space."""
    element, mesh = space.ufl_element(), space.mesh()
    if is_real(space):
        return by_number(space)
    if not mesh.topological_dimension:
        return _at_vertices(space)
    if elements.lacks_values_in_cells(element):
        return _at_nodes(space)
    if elements.is_macroelement(element):
        return _at_nodes(space) if elements.is_lagrange(element) else _in_subcells(space)
    broken = elements.broken_element(mesh, elements.highest_degree(element))
    if elements.is_lagrange(element) and space.block_size == space.value_size:
        points = elements.nodes(broken).points
        return _tabulated(space, elements.basis_at(element, points), points)  # the same, with nothing to assemble
    return interpolated(space, broken).in_unit_box()


def for_files(space: WithGeometry) -> FieldSamples:
    """At the space's own nodes where that is possible, as the unknowns then come back to the last bit."""
    has_nodes = space.mesh().topological_dimension and elements.is_lagrange(space.ufl_element())
    return _at_nodes(space) if has_nodes else in_cells(space)


def by_number(space: WithGeometry) -> FieldSamples:
    size = local_size(space)
    numbers = first_index(space.comm, size) + np.arange(size)
    return FieldSamples(space, _identity(space), numbers[:, None], 1)


def interpolated(space: WithGeometry, scalar: FiniteElementBase) -> FieldSamples:
    """At the nodes of a discontinuous scalar element."""
    mesh, shape = space.mesh(), space.value_shape
    target = fd.FunctionSpace(mesh, fd.TensorElement(scalar, shape=shape) if shape else scalar)
    matrix = as_aij(fd.assemble(fd.interpolate(fd.TrialFunction(space), target), mat_type="aij").petscmat)
    places = fd.Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    return FieldSamples(space, SparseMatrix(matrix), places.reshape(-1, mesh.geometric_dimension), space.value_size)


def _identity(space: WithGeometry) -> SparseMatrix:
    return SparseMatrix(diagonal_matrix(space.comm, np.ones(local_size(space))))


def _at_vertices(space: WithGeometry) -> FieldSamples:
    mesh = space.mesh()
    places = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    samples = FieldSamples(space, _identity(space), places, space.block_size)
    # A point may be listed more than once, and its copies, which are all on one rank, need labels of their own.
    _, distinct, counts = np.unique(places, axis=0, return_inverse=True, return_counts=True)
    copy = np.empty(len(places))
    copy[np.argsort(distinct.ravel(), kind="stable")] = np.arange(len(places)) - np.repeat(counts.cumsum() - counts, counts)
    samples.points[:, 0] += np.repeat(copy/(copy + 1), space.block_size)
    return samples.in_unit_box()


def _in_subcells(space: WithGeometry) -> FieldSamples:
    cell, points = space.mesh().ufl_cell(), elements.subcell_points(space.ufl_element())
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ref_el=ufc_cell(cell))
    return interpolated(space, fd.FiniteElement("Quadrature", cell, 1, quad_scheme=rule)).in_unit_box()


def _at_nodes(space: WithGeometry) -> FieldSamples:
    """Each cell lists all its nodes, as a node on a periodic seam has no single place."""
    mesh, nodes = space.mesh(), elements.nodes(space.ufl_element())
    middle = np.mean(ufc_cell(mesh.ufl_cell()).get_vertices(), axis=0)
    return _tabulated(space, nodes.basis, nodes.points + INWARD*(middle - nodes.points))


def _tabulated(space: WithGeometry, basis: Array, points: Array) -> FieldSamples:
    places = positions(space.mesh(), points).reshape(-1, space.mesh().geometric_dimension)
    return FieldSamples(space, CellMap(space, basis), places, space.block_size).in_unit_box()


class Samples:
    """The samples of all fields of a side, one field after the other. The labels of `points` tell the fields apart."""

    def __init__(self, side: Side, scheme: Scheme = in_cells):
        self.side = side
        self.fields = [scheme(part if part.boundary_set else plain_space(part)) for space in side.spaces for part in space]
        self.points = np.concatenate([field.points + [LABELS_PER_FIELD*index, 0, 0, 0]
                                      for index, field in enumerate(self.fields)])
        self.tolerance = max(field.tolerance for field in self.fields)
        ends = np.cumsum([len(field.points) for field in self.fields])
        self._stretches = [slice(end - len(field.points), end) for end, field in zip(ends, self.fields)]

    def of(self, block: Array, dual: bool = False) -> Array:
        """The samples of each row. Those of a functional are weights, with which it sums the samples of a vector."""
        parts = []
        for field, unknowns in zip(self.fields, self.side.fields):
            values = block[:, unknowns]
            parts.append(field.fit.transpose(values) if dual else field.matrix.apply(values))
        return np.concatenate(parts, axis=1)

    def vectors(self, samples: Array, dual: bool = False) -> Array:
        """The inverse of `of`."""
        parts = []
        for field, stretch in zip(self.fields, self._stretches):
            values = samples[:, stretch]
            parts.append(field.matrix.transpose(values) if dual else field.fit.apply(values))
        return np.concatenate(parts, axis=1)

    def noise(self, seed: int) -> Array:
        """Entries of about unit size and independent of each other, for a linear functional."""
        return self._functional(seed)/self._weights

    def random(self, seed: int) -> Array:
        """A vector with values of about unit size in every field, which is the same function on any partition."""
        return self.vectors(self._hash(seed)[None])[0]

    def moments(self, block: Array, count: int) -> Array:
        """The values of `count` fixed functionals, in columns, on the rows of a block."""
        functionals = np.array([self._functional(SIGN_SEED + index) for index in range(count)])
        return total(self.side.comm, block @ functionals.T)

    def _functional(self, seed: int) -> Array:
        return self.vectors(self._hash(seed)[None], dual=True)[0]

    def _hash(self, seed: int) -> Array:
        # It is continuous, because coordinates differ by rounding from one partition to another.
        *frequencies, phase = 1000*np.random.default_rng(seed).standard_normal(5)
        return np.sin(100*np.sin(self.points @ frequencies + phase))

    @cached_property
    def _weights(self) -> Array:
        squares = np.concatenate([field.squared_column_lengths() for field in self.fields])
        return np.sqrt(np.where(squares > 0, squares, 1))
