"""The result of `compute_modes`."""
from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ..errors import GSTError
from ..support.parallel import Array
from .paraview import Fields, Frame
from .result import Listing
from .saved import Saved
from .text import counted, table


@dataclass(frozen=True, eq=False)
class Mode(Saved):
    """An eigenvalue λ of a propagator, with ``L direct = λ direct`` and ``L* adjoint = conj(λ) adjoint``.

    Attributes
    ----------
    multiplier : complex
        λ.
    direct : (Function, Function)
        The real and the imaginary part of the mode, which has length one.
    adjoint : (Function, Function)
        Those of the adjoint mode. Its inner product, conjugated, is one with this direct mode and zero with the others.
    wavemaker : Function
        The scalar field ``|u||u†|/|⟨u†, u⟩|`` of the direct and the adjoint mode: where local feedback moves the
        eigenvalue most. A list with one for each mesh, if there are several, and None if no field has values in cells.
    """

    multiplier: complex
    direct: tuple[Fields, Fields]
    adjoint: tuple[Fields, Fields]
    wavemaker: Fields | None = None


class Modes(Listing[Mode]):
    """A sequence of `Mode`, by descending modulus or by distance from the target.

    Of a complex pair that ties, the one above the real axis is first. In ParaView the index of a mode is the time.

    Attributes
    ----------
    multipliers : numpy.ndarray
        The complex eigenvalues.
    horizon : float or None
        As it was given.
    sweeps : int
        The applications of L and of L*.
    target : complex or None
        As it was given.
    solves : int
        The solves with the shifted propagator, for a target.
    """

    def __init__(self, modes: Iterable[Mode], horizon: float | None, sweeps: int, target: complex | None = None,
                 solves: int = 0):
        super().__init__(modes)
        self.multipliers = np.array([mode.multiplier for mode in self], dtype=complex)
        self.horizon, self.sweeps, self.target, self.solves = horizon, sweeps, target, solves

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

    def _summary(self) -> str:
        columns = {"multiplier": self.multipliers, "modulus": abs(self.multipliers)}
        if self.horizon is not None:
            columns |= {"growth rate": self.growth_rates, "frequency": self.frequencies}
        origin = f"from {counted(self.sweeps, 'sweep')}" if self.target is None else (
            f"nearest {self.target:g}, from {counted(self.solves, 'solve')}")
        return table(f"{counted(len(self), 'mode')} {origin}", ["i", *columns],
                     [(index, *(f"{value:.7g}" for value in row)) for index, row in enumerate(zip(*columns.values()))])

    def _frames(self) -> list[Frame]:
        return [Frame(index, {"direct_real": mode.direct[0], "direct_imaginary": mode.direct[1],
                              "adjoint_real": mode.adjoint[0], "adjoint_imaginary": mode.adjoint[1],
                              **({} if mode.wavemaker is None else {"wavemaker": mode.wavemaker})})
                for index, mode in enumerate(self)]
