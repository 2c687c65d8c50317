"""How strongly each field of a matrix acts on each of its equations, and the units that balance them.

Fields and equations have units of their own, so lengths of different ones can be compared only through the matrix.
Whatever is worked out here changes with those units exactly as the thing that it is compared with does.
"""
from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components, shortest_path

from ..support.maps import Map
from ..support.parallel import Array, generator, total
from ..support.spaces import field_lengths

BALANCING_ROUNDS = 30
DRIFT = 16  # by this factor a gain may change before the fields are balanced again
ONE_WAY_BIAS, MOST_BIASES = 2.0**40, 10  # a power of two, which rounds nothing, and how often it may be applied


class FieldProbes:
    """One random vector in each field, zero at the `fixed` unknowns, with which to measure many matrices."""

    def __init__(self, comm: MPI.Comm, fields: Sequence[slice], fixed: Array | None = None):
        self.comm, self.fields = comm, list(fields)
        size, random = fields[-1].stop, generator(comm, 1)
        self.free = np.ones(size, bool)
        if fixed is not None:
            self.free[fixed] = False
        self._noise = self.free*random.choice([-1.0, 1.0], size)*random.uniform(0.5, 1.5, size)
        self.counts = np.maximum(total(comm, [self.free[field].sum() for field in fields]), 1)
        self._lengths = np.maximum(field_lengths(comm, fields, self._noise), 0.5)

    def gains(self, matrix: Map) -> Array:
        block = np.zeros((len(self.fields), len(self._noise)))
        for row, field in zip(block, self.fields):
            row[field] = self._noise[field]
        images = matrix.apply(block)
        squares = [np.einsum("ij,ij->i", images[:, field], images[:, field]) for field in self.fields]
        return np.sqrt(total(self.comm, squares))/self._lengths


@dataclass(eq=False)
class Scales:
    """``gains[i, j]`` is the length that a vector of length one in field j typically has in equation i."""

    probes: FieldProbes
    gains: Array

    @classmethod
    def of(cls, matrix: Map, comm: MPI.Comm, fields: Sequence[slice]) -> Scales:
        probes = FieldProbes(comm, fields)
        return cls(probes, probes.gains(matrix))

    @property
    def comm(self) -> MPI.Comm:
        return self.probes.comm

    @property
    def free(self) -> Array:
        return self.probes.free

    @property
    def is_finite(self) -> bool:
        return bool(np.isfinite(self.gains).all())

    @cached_property
    def transposed(self) -> Scales:
        counts = self.probes.counts
        return Scales(self.probes, self.gains.T*np.sqrt(counts[:, None]/counts))

    def is_near(self, other: Scales) -> bool:
        return bool(np.all((self.gains <= DRIFT*other.gains) & (other.gains <= DRIFT*self.gains)))

    def lengths(self, values: Array) -> Array:
        return field_lengths(self.comm, self.probes.fields, values)

    def spread(self, by_field: Array) -> Array:
        """One number for each field, repeated for each of its unknowns."""
        return np.repeat(by_field, [field.stop - field.start for field in self.probes.fields])

    @cached_property
    def weights(self) -> Array:
        """For each row. ``weights[:, None]*matrix*units`` has gains near one, and ones in the fixed rows."""
        return np.where(self.free, self.spread(self._balance[0]), 1/self.units)

    @cached_property
    def units(self) -> Array:
        """For each column."""
        return self.spread(self._balance[1])

    @cached_property
    def bias(self) -> Array:
        """For each unknown, a factor that is far larger in a field than in those that act on it only one way.

        A pivot across such a coupling would leak rounding errors into fields that must stay zero.
        """
        sources = np.isfinite(shortest_path(self.gains > 0)).sum(axis=1)
        return self.spread(ONE_WAY_BIAS**np.minimum(np.unique(sources, return_inverse=True)[1], MOST_BIASES))

    def balanced_sizes(self, given: Array) -> Array:
        """For each equation, the length of the whole right-hand side in its units, from the lengths by equation."""
        weights, is_coupled = self._balance[0], self.gains > 0
        _, group = connected_components(is_coupled @ is_coupled.T, directed=False)
        wholes = np.sqrt(np.bincount(group, (weights*given)**2))
        return np.where(wholes > 0, wholes, wholes.max())[group]/weights

    def loads(self, solution: Array, given: Array | float = 0.0) -> Array:
        """For each equation, the size of all its terms but that of its own field, from the lengths by field."""
        return given + (self.gains - np.diag(self.gains.diagonal())) @ solution

    def driven_sizes(self, solution: Array, given: Array | float = 0.0) -> Array:
        """For each field, the length at which it would balance the other terms. Far below that, it counts as zero."""
        loads = self.loads(solution, given)
        sizes = np.zeros(len(solution))
        for field, column in enumerate(self.gains.T):
            if column[field]:
                sizes[field] = loads[field]/column[field]
            elif column.any():  # a multiplier, such as a pressure, has no term in its own equation
                others = np.delete(self.gains, field, axis=1) @ np.delete(solution, field)
                terms = given + others
                sizes[field] = np.min(terms[column > 0]/column[column > 0])
        return sizes

    @cached_property
    def _balance(self) -> tuple[Array, Array]:
        """Powers of two for the equations and the fields, after which the gains do not depend on the user's units.

        Least squares in the logarithms gives that. But it lets one tiny gain make others large, so the sums of the
        rows and the columns are then fitted to their numbers of gains.
        """
        gains = self.gains*np.sqrt(self.probes.counts/self.probes.counts[:, None])  # of entries, and not of lengths
        count, (rows, columns) = len(gains), np.nonzero(gains)
        if count == 1 or not len(rows):
            return np.full(count, 2.0**-np.round(np.log2(gains.max() or 1.0))), np.ones(count)
        incidence = np.eye(2*count)[rows] + np.eye(2*count)[count + columns]
        weights, units = np.split(np.exp(np.linalg.lstsq(incidence, -np.log(gains[rows, columns]))[0]), 2)
        in_row, in_column = np.bincount(rows, minlength=count), np.bincount(columns, minlength=count)
        for _ in range(BALANCING_ROUNDS):
            np.divide(in_row, gains @ units, out=weights, where=in_row > 0)
            np.divide(in_column, weights @ gains, out=units, where=in_column > 0)
        return 2.0**np.round(np.log2(weights)), 2.0**np.round(np.log2(units))
