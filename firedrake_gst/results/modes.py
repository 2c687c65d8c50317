"""The result of `compute_modes`."""
from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import GSTError
from ..support.parallel import Array
from .text import counted, table
from .triplets import Listing


@dataclass(frozen=True, eq=False)
class Mode:
    """An eigenvalue λ of a propagator, with ``L direct = λ direct`` and ``L* adjoint = conj(λ) adjoint``.

    Attributes
    ----------
    multiplier : complex
        λ.
    direct : (Function, Function)
        The real and the imaginary part of the mode, which has length one.
    adjoint : (Function, Function)
        Those of the adjoint mode. Its inner product, conjugated, is one with this direct mode and zero with the others.
    """

    multiplier: complex
    direct: tuple[Any, Any]
    adjoint: tuple[Any, Any]


class Modes(Listing[Mode]):
    """A sequence of `Mode`, by descending modulus. Of a complex pair, the one above the real axis is first.

    Attributes
    ----------
    multipliers : numpy.ndarray
        The complex eigenvalues.
    horizon : float or None
        As it was given.
    sweeps : int
        The applications of L and of L*.
    """

    def __init__(self, modes: Iterable[Mode], horizon: float | None, sweeps: int):
        super().__init__(modes)
        self.multipliers = np.array([mode.multiplier for mode in self], dtype=complex)
        self.horizon, self.sweeps = horizon, sweeps

    @property
    def growth_rates(self) -> Array:
        """``log|λ|/horizon``."""
        with np.errstate(divide="ignore"):
            return np.log(abs(self.multipliers))/self._duration

    @property
    def frequencies(self) -> Array:
        """``arg(λ)/horizon``, which is the angular frequency only up to multiples of ``2π/horizon``."""
        return np.angle(self.multipliers)/self._duration

    @property
    def _duration(self) -> float:
        if self.horizon is None:
            raise GSTError("Rates need the time that the propagator spans. Pass it as compute_modes(L, n, horizon=...).")
        return self.horizon

    def __str__(self) -> str:
        columns = {"multiplier": self.multipliers, "modulus": abs(self.multipliers)}
        if self.horizon is not None:
            columns |= {"growth rate": self.growth_rates, "frequency": self.frequencies}
        return table(f"{counted(len(self), 'mode')} from {counted(self.sweeps, 'sweep')}", ["i", *columns],
                     [(index, *(f"{value:.7g}" for value in row)) for index, row in enumerate(zip(*columns.values()))])
