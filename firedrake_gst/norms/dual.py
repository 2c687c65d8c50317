"""Searching among functionals g, which stand for the perturbations C g, so that only the action of C is needed."""
from __future__ import annotations

import numpy as np

from ..support.parallel import Array
from .admissible import InputNorm


class DualNorm(InputNorm):
    """The length of g is that of C g in the norm C⁻¹."""

    has_inverse = False

    def __init__(self, primal: InputNorm):
        self._primal, self._prefix = primal, primal._prefix
        self.side, self.comm, self.samples = primal.side, primal.comm, primal.samples
        self.free = primal.unknowns_of_inverse
        self.dimension = self.comm.allreduce(int(self.free.sum()))
        self.units = 1/primal.units
        self._latest = np.empty(0), np.empty(0)

    def apply(self, block: Array) -> Array:  # type: ignore[override]
        # SLEPc and we often ask for the same product in turn.
        if not self.comm.allreduce(not np.array_equal(block, self._latest[0])):
            return self._latest[1].copy()
        self._latest = block.copy(), self._primal.plain_inverse(block)
        return self._latest[1].copy()

    def riesz(self, block: Array) -> Array:
        return self._primal.conditioned(block)

    project = riesz

    def perturbations(self, block: Array) -> Array:
        return self.apply(block)*self._primal.free

    def moments(self, block: Array, count: int) -> Array:
        return self._primal.moments(self.perturbations(block), count)

    def _noise(self, seed: int) -> Array:
        return self._primal._noise(seed)


def searched_norm(norm: InputNorm) -> InputNorm:
    """The norm on the vectors that an eigensolver works with."""
    return DualNorm(norm) if norm.covariances else norm
