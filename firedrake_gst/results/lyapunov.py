"""The result of `lyapunov_spectrum`."""
from __future__ import annotations

from dataclasses import dataclass

from ..support.parallel import Array
from .paraview import Fields, Frame
from .result import Result
from .text import counted, table


@dataclass(frozen=True, eq=False, repr=False)
class LyapunovSpectrum(Result):
    """Lyapunov exponents, in descending order.

    Attributes
    ----------
    times : numpy.ndarray
        The time that has been averaged over, at the end of each window.
    history : numpy.ndarray
        The exponents at those times, with a column for each.
    vectors : list
        The orthonormal (backward) Lyapunov vectors at the end.
    state : Function or list
        A copy of the state at the end.
    """

    times: Array
    history: Array
    vectors: list[Fields]
    state: Fields

    @property
    def exponents(self) -> Array:
        """The mean rates of stretching, per unit time."""
        return self.history[-1]

    def _summary(self) -> str:
        later = self.history[len(self.history)//2:]
        return table(f"{counted(len(self.exponents), 'Lyapunov exponent')} over a time of {self.times[-1]:g}",
                     ["i", "exponent", "range in the second half"],
                     [(index, f"{exponent:.5f}", f"{column.max() - column.min():.1e}")
                      for index, (exponent, column) in enumerate(zip(self.exponents, later.T))])

    def _frames(self) -> list[Frame]:
        return [Frame(index, {"vector": vector, "state": self.state}) for index, vector in enumerate(self.vectors)]
