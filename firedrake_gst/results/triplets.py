"""The result of a singular value decomposition."""
from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import GSTError
from ..support.parallel import Array
from .paraview import Fields, Frame
from .result import Listing, load_gst
from .saved import Saved
from .text import counted, table

__all__ = ["GSTResult", "Listing", "Triplet", "load_gst"]


@dataclass(frozen=True, eq=False)
class Triplet(Saved):
    """A singular value with its two vectors: ``L initial = sigma*final``.

    Attributes
    ----------
    sigma : float
        The growth in norm. Growth in energy is its square.
    initial, final : Function, or a list where that end is a list
        The perturbation and its response, each of length one in its own norm. If `sigma` is zero, so is `final`.
    residual : float
        ``‖L*L v - σ² v‖/σ²`` for the perturbation v, in the input norm. For a zero σ it is divided by the largest σ².
    error_bound : float or None
        Only from a run that was stopped before it converged: how far `sigma` may be from a singular value.
    """

    sigma: float
    initial: Fields
    final: Fields
    residual: float
    error_bound: float | None = None


class GSTResult(Listing[Triplet]):
    """A sequence of `Triplet`, by descending singular value. It holds no factors and no tape.

    Attributes
    ----------
    products : int
        The applications of L*L that the run computed.
    """

    def __init__(self, triplets: Iterable[Triplet], products: int):
        super().__init__(triplets)
        self.products = products

    @property
    def sigma(self) -> Array:
        """The singular values, as a numpy array."""
        return np.array([triplet.sigma for triplet in self], dtype=float)

    @property
    def ncv(self) -> int:
        """The number of converged triplets, under dolfin-adjoint's name for it."""
        return len(self)

    def get_gst(self, i: int, return_vectors: bool = False, return_residual: bool = False) -> Any:
        """``sigma``, or ``(sigma[, final, initial][, residual])``, as in dolfin-adjoint."""
        if not isinstance(i, (int, np.integer)) or not -len(self) <= i < len(self):
            raise GSTError(f"There is no triplet {i!r} among the {len(self)} of this result. Count from 0, or raise nsv.")
        triplet = self[i]
        extras = [triplet.final, triplet.initial]*bool(return_vectors) + [triplet.residual]*bool(return_residual)
        return (triplet.sigma, *extras) if extras else triplet.sigma

    def _summary(self) -> str:
        columns = {"i": list(map(str, range(len(self)))),
                   "sigma": [f"{sigma:#.9g}" for sigma in self.sigma],
                   "energy growth": [f"{sigma**2:#.6g}" for sigma in self.sigma],
                   "residual": [f"{triplet.residual:.1e}" for triplet in self]}
        if any(triplet.error_bound is not None for triplet in self):
            columns["error bound"] = ["" if triplet.error_bound is None else f"{triplet.error_bound:.1e}"
                                      for triplet in self]
        return table(f"{counted(len(self), 'singular triplet')} from {counted(self.products, 'product')}", list(columns),
                     zip(*columns.values()))

    def _frames(self) -> list[Frame]:
        return [Frame(index, {"initial": triplet.initial, "final": triplet.final}) for index, triplet in enumerate(self)]
