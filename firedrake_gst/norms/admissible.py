"""The perturbations that are allowed, with the norm that is definite on them."""
from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import GSTError
from ..support.matrices import joined, plus_diagonal, scaled, zero_matrix
from ..support.parallel import Array, total
from ..support.sampling import Samples
from ..support.shell import Action
from ..support.spaces import Side, as_list, is_restricted, local_size, plain_space, same_space
from ..tape.adapter import region_of
from ..tape.dirichlet import HomogeneousBC, restriction
from .checks import require_definite
from .inverses import ConstrainedInverse, definite_inverse
from .matrices import constraint_matrix
from .norm import Norm


class InputNorm(Norm):
    """`prefix` begins the names of the user's arguments: ``norm``, ``bcs`` and ``constraint``."""

    def __init__(self, side: Side, given: Any, bcs: Any = None, constraint: Any = None, prefix: str = "ic_"):
        super().__init__(side, given, f"{prefix}norm")
        self._prefix = prefix
        self.free = self.seen & ~_fixed(side, bcs, f"{prefix}bcs")
        self.dimension = int(total(self.comm, self.free.sum()))  # an upper bound, if there is a constraint
        if not self.dimension:
            raise GSTError(f"{prefix}bcs and {prefix}norm together leave nothing to perturb. Free some unknowns.")
        if self.is_custom:
            require_definite(self.matrix, self.free, self.may_factorise, f"{prefix}norm")
        self.definite_matrix = self.matrix if self.dimension == side.dimension else plus_diagonal(
            scaled(self.matrix, self.free, self.free), ~self.free)
        self._constraint = _constraint(side, constraint, f"{prefix}constraint")
        self.is_constrained = self._constraint is not None

    def require_room(self, name: str, count: int) -> None:
        if count > self.dimension:
            raise GSTError(f"{name}={count} is above the dimension of the input: {self.dimension} of its "
                           f"{self.side.dimension} unknowns can be perturbed. Ask for at most {self.dimension}.")

    def riesz(self, block: Array) -> Array:
        """The allowed perturbations that stand for these linear functionals."""
        return self._inverse(block*self.free)*self.free

    def project(self, block: Array) -> Array:
        """Onto the allowed perturbations, which it leaves as they are."""
        return block*self.free if self._constraint is None else self.riesz(self.apply(block*self.free))

    def random(self, seed: int) -> Array:
        """A perturbation of length one that favours no direction, and does not depend on the partition."""
        values = self.riesz((np.sqrt(abs(self.matrix.getDiagonal().array_r))*self.samples.noise(seed))[None])[0]
        size = self.length(values)
        if not size > 1e-9:
            raise GSTError(f"{self._prefix}constraint leaves nothing to perturb. Use a smaller test space in it.")
        return values/size

    @cached_property
    def samples(self) -> Samples:
        return Samples(self.side)

    @cached_property
    def _inverse(self) -> Action:
        if self._constraint is None:
            return definite_inverse(self.definite_matrix, self.may_factorise, f"{self._prefix}norm")
        constraint = scaled(self._constraint, np.ones(self._constraint.getLocalSize()[0]), self.free)
        return ConstrainedInverse(self.definite_matrix, constraint, self.may_factorise, f"{self._prefix}constraint")


def _for_each_input(side: Side, given: Any) -> list[list[Any]] | None:
    """If the user gave an entry for each Function of a list: None, one item or a list of them."""
    if side.is_list and isinstance(given, (list, tuple)) and len(given) == len(side.spaces):
        return [[] if entry is None else as_list(entry) for entry in given]
    return None


def _fixed(side: Side, bcs: Any, role: str) -> Array:
    """Conditions in a flat list hold for every input that is on their space."""
    given = [] if bcs is None else as_list(bcs)
    groups = None if all(isinstance(bc, fd.DirichletBC) for bc in given) else _for_each_input(side, bcs)
    masks = [np.zeros(len(part), bool) for part in side.split(np.zeros(side.size))]
    inputs = list(zip(side.spaces, masks))
    for group, candidates in zip(groups, ([pair] for pair in inputs)) if groups else [(given, inputs)]:
        for bc in group:
            if not isinstance(bc, fd.DirichletBC):
                raise GSTError(f"{role} must be a DirichletBC or a list of them, but holds a {type(bc).__name__}.")
            if not sum(_mark(bc, space, mask) for space, mask in candidates):
                raise GSTError(f"{role} holds a condition on another function space than the input's. Make it on "
                               "f.function_space(), or on a piece of that, for the input f.")
    return np.concatenate(masks)


def _mark(bc: Any, space: Any, mask: Array) -> bool:
    plain, piece, depth = plain_space(space), bc.function_space(), 0
    while piece is not None and not same_space(plain_space(piece), plain):
        piece, depth = piece.parent, depth + 1
    if piece is None:
        return False
    places = HomogeneousBC(plain, region_of(bc, depth)).places
    mask[np.isin(restriction(space), places) if is_restricted(space) else places] = True
    return True


def _constraint(side: Side, given: Any, role: str) -> Any:
    groups = _for_each_input(side, given)
    if groups is None and given is not None and len(side.spaces) > 1:
        raise GSTError(f"{role} must be a list with an entry for each of {', '.join(side.names)}: a form, or None.")
    groups = groups or [[] if given is None else as_list(given)]
    rows = []
    for index, group in enumerate(groups):
        for form in group:
            block = constraint_matrix(form, side.spaces[index], role)
            rows.append([block if other == index else zero_matrix(side.comm, block.getLocalSize()[0], local_size(space))
                         for other, space in enumerate(side.spaces)])
    return joined(rows) if rows else None
