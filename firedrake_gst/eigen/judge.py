"""When a search may stop: the wanted values have converged, and no copy of one of them is missing."""
from __future__ import annotations

from enum import Enum, auto

import numpy as np

from ..norms.admissible import InputNorm
from ..support.parallel import Array
from .subspace import Subspace

# A random vector has 1/sqrt(n) along any direction. The chance that it has under this share of that is about as small.
UNLIKELY_SHARE = 1e-3


class Verdict(Enum):
    GO_ON = auto()
    PROBE = auto()  # a Krylov sequence sees one copy of a multiple value, so start another from a random vector
    STOP = auto()


class Judge:
    def __init__(self, subspace: Subspace, norm: InputNorm, count: int, tolerance: float, is_absolute: bool):
        self._subspace, self._norm, self._count = subspace, norm, count
        self._tolerance, self._is_absolute = tolerance, is_absolute
        self.converged = 0  # leading values
        self.sequences = 1  # that were started together
        self._probe: tuple[int, Array] | None = None  # its first vector, and the wanted values before it

    @property
    def is_probing(self) -> bool:
        return self._probe is not None and self.converged == self._count

    def begin_probe(self) -> None:
        self._probe = len(self._subspace), self._subspace.values[:self._count]

    def forget_probe(self) -> None:
        self._probe = None

    def verdict(self) -> Verdict:
        # One residual for most products, and all of them before the end.
        available = min(self._count, len(self._subspace))
        while self.converged < available and self._excess(slice(self.converged, self.converged + 1))[0] <= 1:
            self.converged += 1
        if self.converged == self._count:
            self.recount()
        if self.converged < self._count:
            return Verdict.GO_ON
        values = self._subspace.values[:self._count]
        if not len(suspects := self._suspects(values)):
            return Verdict.STOP
        if self._probe is None or len(self._probe[1]) < len(values) or np.any(
                values - self._probe[1] > 10*self._allowed(values)):
            return Verdict.PROBE
        share = self._subspace.hidden_share(self._probe[0], suspects)
        return Verdict.STOP if share < UNLIKELY_SHARE/np.sqrt(self._norm.dimension) else Verdict.GO_ON

    def recount(self) -> int:
        self.converged = int(np.argmin(np.append(self._excess(slice(self._count)) <= 1, False)))
        return self.converged

    def worst_residual(self) -> Array | None:
        """The largest among those of the wanted values that have not converged."""
        residuals = self._subspace.residuals(slice(self._count))
        sizes = self._norm.lengths(residuals)
        sizes[sizes <= self._allowed(self._subspace.values[:self._count])] = 0
        return residuals[np.argmax(sizes)] if sizes.any() else None

    def _excess(self, indices: slice) -> Array:
        return self._norm.lengths(self._subspace.residuals(indices))/self._allowed(self._subspace.values[indices])

    def _allowed(self, values: Array) -> Array:
        scale = np.ones_like(values) if self._is_absolute else abs(values)
        return self._tolerance*scale + self._subspace.noise + np.finfo(float).tiny

    def _suspects(self, values: Array) -> Array:
        """The values of which one more copy would change the answer, and could have gone unseen."""
        margins = 10*self._allowed(values)
        copies = np.sum(abs(values[:, None] - values) <= margins[:, None], axis=1)
        return values[(values - values[-1] > margins) & (copies >= self.sequences)]
