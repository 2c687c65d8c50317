"""Searching among functionals g, which stand for the perturbations C g, so that only the action of C is needed."""
from __future__ import annotations

from collections import deque

import numpy as np

from ..support.parallel import Array, length, total
from .admissible import InputNorm

RECENT = 12  # actions that are kept
SAME_VECTOR = 1e-14  # the relative distance of two vectors that differ by rounding


class DualNorm(InputNorm):
    """The length of g is that of C g in the norm C⁻¹."""

    has_inverse = False

    def __init__(self, primal: InputNorm):
        self._primal, self._prefix = primal, primal._prefix
        self.side, self.comm, self.samples = primal.side, primal.comm, primal.samples
        self.free = primal.unknowns_of_inverse
        self.dimension = self.comm.allreduce(int(self.free.sum()))
        self.units = 1/primal.units
        self._recent: deque[tuple[Array, Array]] = deque(maxlen=RECENT)

    def apply(self, block: Array) -> Array:  # type: ignore[override]
        return np.array([self._action(row) for row in block]).reshape(block.shape)

    def riesz(self, block: Array) -> Array:
        return self._primal.conditioned(block)

    project = riesz

    def perturbations(self, block: Array) -> Array:
        return self.apply(block)*self._primal.free

    def moments(self, block: Array, count: int) -> Array:
        return self._primal.moments(self.perturbations(block), count)

    def _action(self, functional: Array) -> Array:
        """An eigensolver asks many times for multiples of one vector."""
        plain = functional/self.units
        if not (size := length(self.comm, plain)):
            return functional
        for known, action in self._recent:
            multiple = total(self.comm, plain @ known)
            if length(self.comm, plain - multiple*known) <= SAME_VECTOR*size:
                return multiple*action
        self._recent.appendleft((plain/size, self._primal.plain_inverse(functional[None])[0]/size))
        return size*self._recent[0][1]

    def _noise(self, seed: int) -> Array:
        return self._primal._noise(seed)


def searched_norm(norm: InputNorm) -> InputNorm:
    """The norm on the vectors that an eigensolver works with."""
    return DualNorm(norm) if norm.covariances else norm
