"""The inner product in which EOFs are sought."""
from __future__ import annotations

import numpy as np

from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..support.parallel import Array, total
from ..support.sampling import Samples


class StateNorm(InputNorm):
    """EOFs solve ``P X e = variance e``, for the covariance P of the state and the final norm X.

    X may be semi-definite, and is never inverted: a state e stands for the functional X e, and P makes a state of that.
    """

    has_inverse = False

    def __init__(self, outer: Norm, samples: Samples):
        self.side, self.comm, self.apply, self.samples = outer.side, outer.comm, outer.apply, samples
        self.free, self.is_custom, self.covariances, self._prefix = outer.seen, outer.is_custom, {}, "final_"
        self.dimension = int(total(self.comm, self.free.sum()))
        self.units = 1/np.sqrt(np.where(self.free, outer.matrix.getDiagonal().array_r, 1))

    def riesz(self, block: Array) -> Array:
        return block*self.free

    project = riesz

    def perturbations(self, block: Array) -> Array:
        return self.apply(block)

    def _noise(self, seed: int) -> Array:
        return self.samples.noise(seed)*self.units
