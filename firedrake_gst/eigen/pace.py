"""How a search is getting on: its progress, a warning if it will be slow, and how accurate its sweeps must be."""
from __future__ import annotations

import time
from collections.abc import Callable

import numpy as np

from ..errors import warn
from ..support.parallel import Array
from .settings import Settings
from .store import ProductStore

FIRST_FORECAST = 30  # sweeps; before that the residual says little about its rate
SLOW = 200  # sweeps in all, of which at least half are yet to come
SWEEP_SHARE = 0.1  # of the allowed residual that inexact sweeps may take up
LOOSEST = 1e-6  # well below the asymmetry that is taken for a wrong adjoint
LOOSEST_IN_A_FILE = 1e-8  # well below the mismatch that marks a restart file as foreign


class Pace:
    def __init__(self, settings: Settings, store: ProductStore, report: Callable[[str], None], may_warn: bool):
        self._settings, self._store, self._report, self.may_warn = settings, store, report, may_warn
        self._began = time.monotonic()
        self._values = self._residuals = np.empty(0)
        self._history: list[tuple[int, float]] = []  # the sweeps so far, and by what factor the residuals had to fall
        self.products = self._sweeps = 0

    def swept(self, products: int) -> None:
        self.products, self._sweeps = self.products + products, self._sweeps + 1
        self._show()

    def observe(self, values: Array, residuals: Array) -> None:
        """The leading Ritz values and their residuals."""
        self._values, self._residuals = values, residuals
        if len(values) == self._settings.count:
            self._history.append((self._sweeps, self._excesses.max()))
            self._forecast()
        self._show()

    def finish(self, values: Array, residuals: Array) -> int:
        """Returns how many of the leading values have converged."""
        self._values, self._residuals = values, residuals
        return self._show(is_over=True)

    def _show(self, is_over: bool = False) -> int:
        """The value that is being worked on, or else the largest."""
        count, estimate = self._settings.count, ""
        converged = int(np.argmin(np.append(self._excesses <= 1, False)))
        if len(self._values):
            index = converged % len(self._values)
            sigma, upper = np.sqrt(np.maximum(self._values[index] + np.array([0, self._residuals[index]]), 0))
            estimate = f"sigma{f'[{index}]' if index else ''} = {sigma:.8g} +- {upper - sigma:.1e}, "
        task = ", looking for multiple values" if converged == count and not is_over else ""
        self._report(f"{estimate}{time.monotonic() - self._began:.1f} s, {self.products} products, {converged} of {count} "
                     f"triplets converged{task}")
        return converged

    def accuracy(self, is_for_a_file: bool) -> tuple[float | None, bool]:
        """The relative error that the next product may have, and whether that is more than the first ones may.

        A product counts in a Ritz vector by about the residual at its time over the gap, so late ones may be rough.
        """
        settings, largest = self._settings, self._store.largest
        if len(self._values) < settings.count or not largest:
            return (min(SWEEP_SHARE*settings.tolerance, LOOSEST_IN_A_FILE) if settings.count == 1 else None), False
        tight = SWEEP_SHARE*settings.allowed(self._values, 0).min()/largest
        if is_for_a_file or self._excesses.max() <= 1:
            return min(tight, LOOSEST_IN_A_FILE), False
        levels = self._store.ranked()[0][settings.count - 1:settings.count + 1]
        relaxation = max(1, (levels[0] - levels[-1])/self._residuals.max()/2)
        return min(tight*relaxation, LOOSEST), relaxation > 1

    @property
    def _excesses(self) -> Array:
        return self._settings.excesses(self._values, self._residuals, self._store.noise)

    def _forecast(self) -> None:
        """From the rate at which the residuals fell over the second half of the search."""
        if not self.may_warn or self._sweeps < FIRST_FORECAST + self._settings.count:
            return
        sweeps, excesses = np.array(self._history).T
        earlier, latest = (excesses[sweeps <= limit].min(initial=np.inf) for limit in (self._sweeps//2, self._sweeps))
        if latest <= 1 or np.log(latest)*self._sweeps/2 <= max(SLOW - self._sweeps, SLOW/2)*np.log(earlier/latest):
            return
        self.may_warn = False
        relative = np.max(self._residuals/np.maximum(self._values, self._store.noise))
        warn(self._store.norm.comm,
             f"The eigensolver converges slowly, as it does where the leading singular values crowd together. After "
             f"{self.products} products sigma is {np.sqrt(self._values[0]):.6g} with a residual of {relative:.1e}, and "
             f"eps_tol={self._settings.tolerance:g} may take hundreds more. The relative error of sigma is at most about "
             "half its residual, so if fewer digits will do, pass solver_parameters={'eps_tol': 1e-3}, or cap the cost "
             "with max_products.")
