"""The unknowns that Dirichlet conditions fix."""
from __future__ import annotations

from functools import cached_property, reduce

import firedrake as fd
import numpy as np
from pyop2 import op2

from ..support.parallel import Array
from ..support.spaces import (
    Space,
    is_restricted,
    local_size,
    owned_values,
    piece_indices,
    plain_space,
    primal,
    set_owned_values,
)
from .records import DirichletRegion


def fixed_unknowns(space: Space, bcs: list[fd.DirichletBC]) -> Array:
    """A mask of the owned unknowns of `space` that the conditions fix."""
    ones = set_owned_values(fd.Function(space), np.ones(local_size(space)))
    for bc in bcs:
        bc.zero(ones)
    with ones.dat.vec_ro as vector:
        return vector.array_r == 0


def subset_places(space: Space, subset: tuple[op2.Set | None, ...]) -> Array:
    """The owned unknowns of the plain space that lie on these nodes of each field. None stands for all nodes."""
    marked = fd.Function(primal(space) if is_restricted(space) else plain_space(space))
    for array, nodes in zip(marked.dat, subset):
        array.data[nodes.owned_indices if isinstance(nodes, op2.Subset) else ...] = 1
    return np.flatnonzero(owned_values(marked))


class HomogeneousBC:
    """A condition of our own, for a region of one plain space."""

    def __init__(self, space: Space, region: DirichletRegion):
        self.space, self.region = space, region
        self.piece = reduce(lambda whole, index: whole.sub(index), region.path, space)
        self.value_space = plain_space(self.piece)

    def condition(self, values: fd.Function | None = None) -> fd.DirichletBC:
        """A condition here that takes its values from a Function on the whole space, or is zero."""
        value = 0 if values is None else reduce(lambda whole, index: whole.sub(index), self.region.path, values)
        bc = fd.DirichletBC(self.piece, value, self.region.markers)
        if self.region.custom is not None:
            bc.nodes = self.region.custom.nodes
        return bc

    @cached_property
    def places(self) -> Array:
        """The fixed unknowns, among those of the whole space."""
        return np.flatnonzero(fixed_unknowns(self.space, [self.condition()]))

    @cached_property
    def picks(self) -> Array:
        """The same unknowns, among those of the boundary value."""
        return np.searchsorted(piece_indices(self.space, self.region.path), self.places)


def restriction(space: Space) -> Array:
    """Where the unknowns of a restricted space lie among those of its plain space."""
    numbered = set_owned_values(fd.Function(space), np.arange(1, local_size(space) + 1))
    numbers = owned_values(numbered)
    return np.argsort(numbers, kind="stable")[np.count_nonzero(numbers == 0):]
