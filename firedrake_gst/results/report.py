"""The result of `verify`."""
from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..support.parallel import Array
from .text import table

LEAST_ORDER = 1.8
LINEAR = 1e-7  # a remainder that is this small a part of the difference has no order to show
MOST_ROUNDING = 1e-4  # the part of the difference that rounding may excuse
WORST_IDENTITY = 1e-8
WORST_REPLAY = 1e-4


@dataclass(frozen=True, eq=False)
class TaylorTable:
    """For each perturbation size in `steps`, the `differences` that it makes and the `remainders` beside L's part."""

    steps: Array
    differences: Array
    remainders: Array
    _rounding: float

    @property
    def orders(self) -> Array:
        """The orders at which the remainders shrink: 2 for a correct derivative."""
        return _orders(self.remainders)

    @property
    def passed(self) -> bool:
        rounding = np.minimum(self._rounding, MOST_ROUNDING*self.differences)
        is_negligible = self.remainders <= LINEAR*self.differences + rounding
        return bool(np.all(((self.orders > LEAST_ORDER) | is_negligible[1:])[-2:]))

    def _text(self, title: str) -> str:
        orders = [["", *(f"{order:.3f}" if np.isfinite(order) else "" for order in _orders(column))]
                  for column in (self.differences, self.remainders)]
        steps, differences, remainders = ([f"{value:.4e}" for value in column]
                                          for column in (self.steps, self.differences, self.remainders))
        return table(title, ["h", "difference", "order", "remainder", "order"],
                     zip(steps, differences, orders[0], remainders, orders[1]))


def _orders(values: Array) -> Array:
    with np.errstate(all="ignore"):
        return np.log2(values[:-1]/values[1:])


@dataclass(frozen=True, eq=False, repr=False)
class Verification:
    """The report of `verify`, which is true if all its tests passed.

    Attributes
    ----------
    tangent, adjoint : TaylorTable
        The Taylor test of the output itself, and that of a linear functional of it.
    identity : float
        The relative difference between ``<w, L v>`` and ``<L* w, v>``.
    replay_error : float
        By what fraction a replay without a perturbation misses the recorded output.
    """

    tangent: TaylorTable
    adjoint: TaylorTable
    identity: float
    replay_error: float

    @property
    def passed(self) -> bool:
        return not self._faults()

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        verdict = "FAILED. " + " ".join(self._faults()) if self._faults() else (
            "PASSED. The remainders are of second order or negligible, and the adjoint is the tangent's transpose.")
        return "\n".join([self.tangent._text("Taylor test of the tangent"), self.adjoint._text("Taylor test of the adjoint"),
                          f"Adjoint identity: {self.identity:.1e}", f"Unperturbed replay: {self.replay_error:.1e}",
                          f"Verdict: {verdict}"])

    __repr__ = __str__

    def _faults(self) -> list[str]:
        tests = {
            "The tangent is not the model's derivative, unless the model is not smooth here or needs a smaller step=.":
                self.tangent.passed,
            "The adjoint does not give the model's gradient.": self.adjoint.passed,
            "The adjoint is not the transpose of the tangent.": self.identity <= WORST_IDENTITY,
            "A replay misses the recording: the tape is not the model that ran, or its solver tolerance is loose.":
                self.replay_error <= WORST_REPLAY}
        return [fault for fault, passed in tests.items() if not passed]
