"""The perturbations that are allowed, with the norm that is definite on them."""
from __future__ import annotations

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from ..errors import GSTError
from ..support.matrices import plus_diagonal, scaled
from ..support.parallel import Array, total
from ..support.sampling import Samples
from ..support.shell import Action
from ..support.spaces import Side
from .checks import require_definite
from .constraints import Conditions, Constraint, ConstraintForms, condition_groups, constraint_groups, fixed_unknowns
from .covariance import Covariance
from .inverses import Conditioning, ConstrainedInverse, definite_inverse
from .norm import Norm, NormLike

NOTHING_LEFT = 1e-9  # of a random vector, which has a length of about one for each unknown that a constraint leaves


class InputNorm(Norm):
    """`prefix` begins the names of the user's arguments: ``norm``, ``bcs`` and ``constraint``.

    `units` has for each unknown the value at which its basis function has length one.
    """

    has_inverse = True  # whether `riesz` undoes `apply`

    def __init__(self, side: Side, given: NormLike, bcs: Conditions = None, constraint: ConstraintForms = None,
                 prefix: str = "ic_"):
        super().__init__(side, given, f"{prefix}norm")
        self._prefix, self._bcs = prefix, condition_groups(side, bcs, f"{prefix}bcs")
        self._forms = constraint_groups(side, constraint, f"{prefix}constraint")
        self.free = self.seen & ~fixed_unknowns(side, self._bcs)
        self.dimension = int(total(self.comm, self.free.sum()))  # an upper bound, if there is a constraint
        if not self.dimension:
            raise GSTError(f"{prefix}bcs and {prefix}norm together leave nothing to perturb. Free some unknowns.")
        if self.is_custom:
            require_definite(self.matrix, self.free, self.may_factorise, f"{prefix}norm")
        self.units = 1/np.sqrt(np.where(self.seen, self.matrix.getDiagonal().array_r, 1))
        # No rows can be struck from a covariance, so there conditions are constraints.
        self.unknowns_of_inverse = self.free.copy()
        for index in self.covariances:
            side.split(self.unknowns_of_inverse)[index][:] = side.split(self.seen)[index]
        self._constraint = Constraint.of(side, self._forms, self.unknowns_of_inverse & ~self.free, self.units,
                                         self.unknowns_of_inverse, f"{prefix}constraint")

    def doubled(self) -> InputNorm:
        return InputNorm(self._doubled_side, 2*self._norms, 2*self._bcs, 2*self._forms, self._prefix)

    def require_room(self, name: str, count: int) -> None:
        if count > self.dimension:
            raise GSTError(f"{name}={count} is above the dimension of the input: {self.dimension} of its "
                           f"{self.side.dimension} unknowns can be perturbed. Ask for at most {self.dimension}.")

    def riesz(self, block: Array) -> Array:
        """The allowed perturbations that stand for these linear functionals."""
        if self._constraint is None or self.covariances:
            return self.plain_inverse(self.conditioned(block))*self.free
        return self._constrained_inverse(block*self.free)*self.free

    def project(self, block: Array) -> Array:
        """Onto the allowed perturbations, which it leaves as they are."""
        block = block*self.free
        return block if self._constraint is None or self._constraint.holds(block) else self.riesz(self.apply(block))

    def perturbations(self, block: Array) -> Array:
        """What an eigensolver's vectors stand for."""
        return block

    def random(self, seed: int) -> Array:
        """A perturbation of length one that favours no direction, and does not depend on the partition."""
        values = self.riesz(self._noise(seed)[None])[0]
        size = self.length(values)
        if not size > NOTHING_LEFT:
            raise GSTError(f"{self._prefix}constraint leaves nothing to perturb. Use a smaller test space in it.")
        return values/size

    def moments(self, block: Array, count: int) -> Array:
        """The values of `count` fixed functionals, in columns, that depend on neither the partition nor the units."""
        weights = np.ones(self.side.size)
        for field in self.side.fields if self.is_custom else ():
            weights[field] = np.sqrt(total(self.comm, np.sum(self.free[field]/self.units[field]**2)))
        return self.samples.moments(block*weights, count)

    def plain_inverse(self, block: Array) -> Array:
        """The inverse of the norm, without the constraint."""
        return self._plain_inverse(block*self.unknowns_of_inverse)*self.unknowns_of_inverse

    def conditioned(self, block: Array) -> Array:
        """Functionals that do the same to allowed perturbations, and whose `plain_inverse` is allowed."""
        block = block*self.unknowns_of_inverse
        return block if self._constraint is None else self._conditioning(block)

    @cached_property
    def samples(self) -> Samples:
        return Samples(self.side)

    @cached_property
    def definite_matrix(self) -> PETSc.Mat:
        if self.dimension == self.side.dimension:
            return self.matrix
        return plus_diagonal(scaled(self.matrix, self.free, self.free), ~self.free*self.units**-2.0)

    def _noise(self, seed: int) -> Array:
        return self.samples.noise(seed)/self.units

    @cached_property
    def _plain_inverse(self) -> Action:
        inverse = definite_inverse(self.definite_matrix, self.may_factorise, f"{self._prefix}norm")
        return self._with_covariances(inverse, Covariance.action)

    @cached_property
    def _constrained_inverse(self) -> Action:
        assert self._constraint is not None
        return ConstrainedInverse(self.definite_matrix, self._constraint, self.may_factorise)

    @cached_property
    def _conditioning(self) -> Action:
        assert self._constraint is not None
        return Conditioning(self._plain_inverse, self._constraint)
