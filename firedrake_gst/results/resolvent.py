"""The result of `compute_resolvent`."""
from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from .paraview import Fields, Frame
from .result import Listing
from .saved import Saved
from .text import counted, table


@dataclass(frozen=True, eq=False)
class Gain(Saved):
    """The force ``Re(forcing exp(iωt))`` keeps up the motion ``Re(sigma response exp(iωt))``.

    Attributes
    ----------
    frequency : float
        The angular frequency ω.
    sigma : float
        The ratio of the amplitudes. The gain in energy is its square.
    forcing, response : (Function, Function)
        The real and the imaginary part of each, which together have length one in its own norm.
    residual : float
        Of the eigenproblem, as for a `Triplet`.
    """

    frequency: float
    sigma: float
    forcing: tuple[Fields, Fields]
    response: tuple[Fields, Fields]
    residual: float


class Resolvent(Listing[list[Gain]]):
    """A sequence with a list of `Gain` for each frequency, by descending gain. In ParaView the frequency is the time.

    Attributes
    ----------
    frequencies : numpy.ndarray
        The angular frequencies, in the order in which they were given.
    sigma : numpy.ndarray
        With a row for each frequency, and a column for each gain.
    horizon : float
        As it was given.
    products : int
        The applications of R*R, for the resolvent R, over all frequencies.
    """

    def __init__(self, gains: Iterable[Sequence[Gain]], horizon: float, products: int):
        super().__init__(map(list, gains))
        self.frequencies = np.array([row[0].frequency for row in self], dtype=float)
        self.sigma = np.array([[gain.sigma for gain in row] for row in self]) if len(self) else np.empty((0, 0))
        self.horizon, self.products = horizon, products

    @property
    def peak(self) -> Gain:
        """The largest gain, among the frequencies that were given."""
        return self[int(np.argmax(self.sigma[:, 0]))][0]

    def _summary(self) -> str:
        where = "1 frequency" if len(self) == 1 else f"{len(self)} frequencies"
        peak = f", peaking at {self.peak.frequency:g}" if len(self) > 1 else ""
        headings = ["sigma", *(f"sigma[{index}]" for index in range(1, self.sigma.shape[1]))]
        return table(f"Gains at {where}{peak}, from {counted(self.products, 'product')}",
                     ["frequency", *headings, "energy gain", "residual"],
                     [(f"{row[0].frequency:g}", *(f"{gain.sigma:#.9g}" for gain in row), f"{row[0].sigma**2:#.6g}",
                       f"{max(gain.residual for gain in row):.1e}") for row in self])

    def _frames(self) -> list[Frame]:
        return [Frame(row[0].frequency, {
            f"{name}_{part}" + (f"_gain{index}" if index else ""): field for index, gain in enumerate(row)
            for name, pair in (("forcing", gain.forcing), ("response", gain.response))
            for part, field in zip(("real", "imaginary"), pair)}) for row in sorted(self, key=lambda row: row[0].frequency)]
