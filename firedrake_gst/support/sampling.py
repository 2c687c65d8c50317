"""A side's vectors in terms that do not depend on the number of ranks: values at points inside the cells.

The numbering of unknowns, and even the basis on a cell, change with the partition. These values do not, so they give
random vectors, signs and restart files that are the same on any number of ranks.
"""
from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI

from .maps import SparseMatrix
from .matrices import as_aij, block_diagonal, diagonal_matrix, squared_row_lengths, transposed
from .parallel import Array, bounding_box, first_index, total
from .spaces import Side, broken_family, is_real, local_size, plain_space

NO_VALUES_IN_CELLS = "HDiv Trace", "Quadrature", "Boundary Quadrature"
SIGN_SEED = 10**6


class Samples:
    """`matrix` takes a vector to its samples. `points` has a row for each: a label of its component, and its place."""

    def __init__(self, side: Side):
        self.side = side
        parts = [_sampled(part if part.boundary_set else plain_space(part)) for space in side.spaces for part in space]
        self.matrix = SparseMatrix(block_diagonal([matrix for matrix, _ in parts]))
        self.points = np.concatenate([points + [1000*field, 0, 0, 0] for field, (_, points) in enumerate(parts)])

    def noise(self, seed: int) -> Array:
        """Entries of about unit size and independent of each other, for a linear functional."""
        return self._functional(seed)/self._weights

    def moments(self, block: Array, count: int) -> Array:
        """The values of `count` fixed functionals, in columns, on the rows of a block."""
        functionals = np.array([self._functional(SIGN_SEED + index) for index in range(count)])
        return total(self.side.comm, block @ functionals.T)

    def _functional(self, seed: int) -> Array:
        # A hash that is continuous, because coordinates differ by rounding from one partition to another.
        *frequencies, phase = 1000*np.random.default_rng(seed).standard_normal(5)
        return self.matrix.transpose(np.sin(100*np.sin(self.points @ frequencies + phase))[None])[0]

    @cached_property
    def _weights(self) -> Array:
        return np.sqrt(squared_row_lengths(transposed(self.matrix.matrix)))


def _sampled(space: Any) -> tuple[Any, Array]:
    mesh, size, comm = space.mesh(), local_size(space), space.comm
    element = space.ufl_element()
    if is_real(space) or any(family in repr(element) for family in NO_VALUES_IN_CELLS):
        first = first_index(comm, size)
        points = np.zeros((size, 4))
        points[:, 1] = np.arange(first, first + size)
        return diagonal_matrix(comm, np.ones(size)), points
    degree = int(np.max(element.embedded_superdegree))
    scalar = fd.FunctionSpace(mesh, broken_family(mesh), degree).ufl_element()
    if mesh.topological_dimension:
        shape = space.value_shape
        broken = fd.FunctionSpace(mesh, fd.TensorElement(scalar, shape=shape) if shape else scalar)
        matrix = as_aij(fd.assemble(fd.interpolate(fd.TrialFunction(space), broken), mat_type="aij").petscmat)
        components = space.value_size
    else:
        matrix, components = diagonal_matrix(comm, np.ones(size)), space.block_size
    places = fd.Function(fd.VectorFunctionSpace(mesh, scalar)).interpolate(fd.SpatialCoordinate(mesh)).dat.data_ro
    places = _in_unit_box(comm, places.reshape(-1, mesh.geometric_dimension))
    points = np.zeros((len(places), components, 4))
    points[..., 0] = np.arange(components)
    points[..., 1:1 + places.shape[1]] = places[:, None]
    return matrix, points.reshape(-1, 4)


def _in_unit_box(comm: MPI.Comm, places: Array) -> Array:
    lower, upper = bounding_box(comm, places)
    is_flat = upper - lower <= 1e-9*np.abs([lower, upper]).max()
    return (places - lower)/np.where(is_flat, 1, upper - lower)
