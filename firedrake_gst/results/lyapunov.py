"""The result of `lyapunov_spectrum`."""
from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..support.parallel import Array
from .text import counted, table


@dataclass(frozen=True, eq=False, repr=False)
class LyapunovSpectrum:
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
    vectors: list[Any]
    state: Any

    @property
    def exponents(self) -> Array:
        """The mean rates of stretching, per unit time."""
        return self.history[-1]

    def __str__(self) -> str:
        later = self.history[len(self.history)//2:]
        return table(f"{counted(len(self.exponents), 'Lyapunov exponent')} over a time of {self.times[-1]:g}",
                     ["i", "exponent", "range in the second half"],
                     [(index, f"{exponent:.5f}", f"{column.max() - column.min():.1e}")
                      for index, (exponent, column) in enumerate(zip(self.exponents, later.T))])

    __repr__ = __str__
