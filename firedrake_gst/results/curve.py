"""The result of `growth_curve`."""
from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from .paraview import Fields, Frame
from .result import Listing
from .text import counted, table
from .triplets import GSTResult, Triplet


class Peak(NamedTuple):
    """The horizon with the largest growth: its `time`, its `sigma` and its leading `triplet`."""

    time: float
    sigma: float
    triplet: Triplet


class GrowthCurve(Listing[GSTResult]):
    """A sequence with the `GSTResult` of each horizon.

    Attributes
    ----------
    times : numpy.ndarray
        The horizons, ascending.
    sigma : numpy.ndarray
        With a row for each horizon, and a column for each triplet.
    products : int
        The applications of L*L, over all horizons.
    """

    def __init__(self, times: Sequence[float], results: Iterable[GSTResult]):
        super().__init__(results)
        self.times = np.array(times, dtype=float)
        self.sigma = np.array([result.sigma for result in self]) if len(self) else np.empty((0, 0))
        self.products = sum(result.products for result in self)
        self.notes = tuple(dict.fromkeys(note for result in self for note in result.notes))

    @property
    def peak(self) -> Peak:
        """The best of the horizons that were given."""
        index = int(np.argmax(self.sigma[:, 0]))
        return Peak(float(self.times[index]), float(self.sigma[index, 0]), self[index][0])

    def _summary(self) -> str:
        peak = f", peaking at time {self.peak.time:g}" if len(self) else ""
        headings = ["sigma", *(f"sigma[{index}]" for index in range(1, self.sigma.shape[1]))]
        return table(f"Optimal growth at {counted(len(self), 'horizon')}{peak}",
                     ["time", *headings, "energy growth", "products"],
                     [(f"{time:g}", *(f"{value:#.9g}" for value in result.sigma), f"{result.sigma[0]**2:#.6g}",
                       result.products) for time, result in zip(self.times, self)])

    def _frames(self) -> list[Frame]:
        frames = []
        for time, result in zip(self.times, self):
            fields: dict[str, Fields] = {}
            for index, triplet in enumerate(result):
                prefix = f"triplet{index}_" if index else ""
                fields |= {f"{prefix}initial": triplet.initial, f"{prefix}final": triplet.final}
            frames.append(Frame(float(time), fields))
        return frames
