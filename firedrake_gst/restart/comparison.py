"""Whether stored products are those of the model at hand. Fields have units of their own, so each is held to itself."""
from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ..support.parallel import Array

MISMATCH = 1e-6  # between two runs of one model, whose trajectories differ by the tolerance of its solver
NOISE_MARGIN = 30  # how many times the rounding of one product a field may be off by
RESCALINGS = np.pi/4, 1/np.e, np.sqrt(3), np.log(3)  # each changes how a product rounds, and nothing else

Measure = Callable[[Array], Array]  # the sizes of the parts of a vector
Recompute = Callable[..., Array | Sequence[Array]]


class Comparison:
    """Of the `stored` blocks with those that the linear map `recompute` makes of the `given`. Each has one row."""

    def __init__(self, recompute: Recompute, given: Sequence[Array], stored: Sequence[Array], measures: Sequence[Measure]):
        self._recompute, self._given, self._measures = recompute, given, measures
        self.fresh = self._product(1)
        self._misfits = self._sizes(map(np.subtract, stored, self.fresh))

    def differing(self, tolerance: float) -> Array:
        """For each part of each block, whether it differs by more than this fraction and more than rounding."""
        sizes = self._sizes(self.fresh)
        noise, differs = 0*sizes, ~(self._misfits <= tolerance*sizes)
        # A field that is zero but for rounding differs from itself, which its size cannot show and another product can.
        is_undecided = differs
        for factor in RESCALINGS:
            if not is_undecided.any():
                break
            noise = np.maximum(noise, self._sizes(map(np.subtract, self._product(factor), self.fresh)))
            differs = ~(self._misfits <= tolerance*sizes + NOISE_MARGIN*noise)
            is_undecided = differs & np.all(sizes[differs] <= NOISE_MARGIN*noise[differs])
        return differs

    def _product(self, factor: float) -> list[Array]:
        blocks = self._recompute(*(factor*block for block in self._given))
        return [block/factor for block in ([blocks] if isinstance(blocks, np.ndarray) else blocks)]

    def _sizes(self, blocks: Iterable[Array]) -> Array:
        return np.concatenate([np.ravel(measure(block[0])) for measure, block in zip(self._measures, blocks)])
