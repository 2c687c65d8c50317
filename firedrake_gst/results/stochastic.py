"""The result of `stochastic_optimals`."""
from __future__ import annotations

from dataclasses import dataclass

from ..support.parallel import Array
from .paraview import Fields, Frame
from .result import Result
from .text import counted, table


@dataclass(frozen=True, eq=False, repr=False)
class StochasticOptimals(Result):
    """The response to white noise of unit intensity. In ParaView the index of a pattern is the time.

    Attributes
    ----------
    optimal_variances : numpy.ndarray
        The variance, in the final norm, that noise in each optimal alone keeps up. Descending.
    optimals : list of Functions
        The forcing patterns that excite most variance, orthonormal in the input norm.
    eof_variances : numpy.ndarray
        The variance that each EOF holds, under noise in all allowed patterns. Descending.
    eofs : list of Functions
        The empirical orthogonal functions: the patterns that hold most variance, orthonormal in the final norm.
    horizon : float
        As it was given.
    duration : float or None
        For how long the noise acts on a state at rest, or None for the statistically steady state.
    products : int
        The applications of the two Gramians.
    """

    optimal_variances: Array
    optimals: list[Fields]
    eof_variances: Array
    eofs: list[Fields]
    horizon: float
    duration: float | None
    products: int

    def _summary(self) -> str:
        when = "in the steady state" if self.duration is None else f"after a time of {self.duration:g}"
        return table(f"Variances under white noise {when}, from {counted(self.products, 'product')}",
                     ["i", "excited by optimal", "held by EOF"],
                     [(index, *(f"{value:#.9g}" for value in pair))
                      for index, pair in enumerate(zip(self.optimal_variances, self.eof_variances))])

    def _frames(self) -> list[Frame]:
        return [Frame(index, {"optimal": optimal, "eof": eof})
                for index, (optimal, eof) in enumerate(zip(self.optimals, self.eofs))]
