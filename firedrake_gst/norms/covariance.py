"""Firedrake's covariance operators, whose inverses are norms."""
from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeGuard

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry

from ..errors import GSTError
from ..support.parallel import Array, total
from ..support.sampling import Samples
from ..support.spaces import Side, field_lengths, same_space, set_owned_values, vector_values

MOST_ASYMMETRY = 1e-6  # that the solves inside a covariance may leave


class CovarianceOperator(Protocol):
    def function_space(self) -> WithGeometry: ...

    def apply_action(self, x: fd.Cofunction) -> fd.Function: ...

    def apply_inverse(self, x: fd.Function) -> fd.Cofunction: ...


def is_covariance(norm: object) -> TypeGuard[CovarianceOperator]:
    return hasattr(norm, "apply_action")


class Covariance:
    """`precisions` has about the reciprocal variance of each unknown, or zero in a field that does not vary."""

    def __init__(self, operator: CovarianceOperator, space: WithGeometry, role: str):
        if not same_space(operator.function_space(), space):
            raise GSTError(f"{role} is a covariance on the wrong function space. Make it on f.function_space(), for the "
                           "Function f that it measures; for a mixed space there is MixedCovarianceOperator.")
        self._operator, self._role, self._space = operator, role, operator.function_space()
        self._side = side = Side([space], [role], is_list=False)
        samples = Samples(side)
        noise = np.array([samples.noise(seed) for seed in range(2)])
        self.precisions = np.zeros(side.size)
        for field in side.fields:
            probes = np.zeros_like(noise)
            probes[:, field] = noise[:, field]
            products = total(side.comm, probes @ self.action(probes).T)
            variance = products.trace()
            if not (products.diagonal().min() >= 0 and abs(products[0, 1] - products[1, 0]) <= MOST_ASYMMETRY*variance):
                raise GSTError(f"{role} is no covariance: its apply_action is not symmetric and positive. Give it zero "
                               "boundary values, and solvers with a tolerance of 1e-10 or less.")
            self.precisions[field] = total(side.comm, np.sum(probes**2))/variance if variance else 0

    def action(self, block: Array) -> Array:
        return self._applied(self._operator.apply_action, self._space.dual(), block)

    def inverse(self, block: Array) -> Array:
        """Only for analyses that need the norm of a given Function."""
        return self._applied(self._operator.apply_inverse, self._space, block)

    def _applied(self, method: Callable[[fd.Function], fd.Function], space: WithGeometry, block: Array) -> Array:
        result, side = np.empty_like(block), self._side
        for given, row in zip(block, result):
            # Its solvers start from their last solution, whose rounding would swamp a much smaller one.
            size = field_lengths(side.comm, side.fields, given).max()
            try:
                row[:] = size*vector_values(method(set_owned_values(fd.Function(space), given/size))) if size else 0
            except NotImplementedError:
                raise GSTError(f"This analysis needs {method.__name__} of the covariance in {self._role}, which it does "
                               "not implement. Add that method, or pass a bilinear form.") from None
        return result
