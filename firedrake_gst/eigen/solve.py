"""One SLEPc solve on the shell matrices, with a convergence test in the input norm."""
from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from slepc4py import SLEPc

from ..support.parallel import Array
from ..support.shell import Guard
from . import hooks
from .pencil import Pencil
from .settings import DAVIDSON, Settings
from .sweeper import Sweeper

Reason = SLEPc.EPS.ConvergedReason
METHODS_WITHOUT_TESTS = "subspace", "power"  # which refuse a convergence test of ours
SPARE_PRODUCTS = 16  # that are kept beyond SLEPc's basis
Observer = Callable[[Array, Array], None]  # of the leading Ritz values and their residuals


class Solve:
    """What a sweep raises ends the solve, and `run` raises it again."""

    def __init__(self, eps: SLEPc.EPS, settings: Settings, sweeper: Sweeper, observe: Observer):
        self._eps, self._settings, self._store, self._observe = eps, settings, sweeper.store, observe
        self._sweeper, self._pencil, self._guard = sweeper, Pencil(sweeper), Guard()
        self._pencil.attach(eps, self._guard, self._companions)
        self._basis = np.empty((0, 0))  # the weights of SLEPc's basis
        self._values = self._residuals = np.empty(0)
        self._pending = range(0)
        self._deflated = np.empty((0, 0))

    def run(self, starts: Array, deflated: Array, strictness: float = 1.0,
            is_enough: Callable[[], bool] | None = None) -> None:
        """From these weights, and beside those. With `is_enough`, only that ends it, and the store keeps everything."""
        eps, known = self._eps, self._store.known.vectors
        self._deflated, self._strictness, self._is_enough = deflated, strictness, is_enough
        self._is_davidson = eps.getType() == DAVIDSON
        eps.setInitialSpace(self._pencil.vectors(starts @ known))
        if len(deflated):
            eps.setDeflationSpace(self._pencil.vectors(deflated @ known))
        eps.setStoppingTest(self._stopping_test)
        if not self._is_davidson:
            eps.setMonitor(self._monitor)
        takes_a_test = eps.getType() not in METHODS_WITHOUT_TESTS
        with self._guard, hooks.convergence_test(eps, self._errors) if takes_a_test else nullcontext():
            eps.setUp()
            if self._is_davidson:  # which would otherwise orthogonalise in the Euclidean norm
                eps.getBV().setMatrix(eps.getOperators()[1], False)
            hooks.solve_unviewed(eps)

    def eigenvectors(self) -> Array:
        return self._pencil.rows(self._eps.getEigenvector, range(min(self._eps.getConverged(), self._count)))

    @property
    def _count(self) -> int:
        return self._eps.getDimensions()[0]

    def _stopping_test(self, eps: SLEPc.EPS, iterations: int, most: int, converged: int, wanted: int) -> int:
        if self._guard.error is None:
            with self._guard.catching():
                if self._is_enough() if self._is_enough else converged >= wanted:
                    return Reason.CONVERGED_TOL
                if iterations < most:
                    self._follow(eps.getBV())
                    return Reason.CONVERGED_ITERATING
        return Reason.DIVERGED_ITS

    def _errors(self, value: float, residual: float) -> list[float]:
        """The residual, scaled so that it is ``eps_tol`` where it is just allowed."""
        settings, noise = self._settings, self._store.noise
        if self._guard.error is None and not self._is_enough:
            with self._guard.catching():
                if not self._is_davidson:
                    return list(settings.tolerance*settings.excesses(np.array([value]), self._strictness*residual, noise))
                distances = abs(self._values - value)
                meant = np.flatnonzero(distances == distances.min())
                excesses = settings.excesses(self._values, self._residuals, noise)
                # SLEPc would turn to the next block of Ritz pairs, without asking whether there are that many.
                is_too_early = meant[-1] + self._eps.getGDBlockSize() >= len(self._basis)
                following = excesses[meant[0] + 1:meant[0] + 2] if distances.min() == 0 else excesses[:0]
                return [settings.tolerance*excess for excess in (max(excesses[meant].max(), is_too_early), *following)]
        return [max(1.0, settings.tolerance)]

    def _follow(self, basis: SLEPc.BV) -> None:
        """Forget the products that SLEPc has dropped, and measure the residuals of Davidson's Ritz pairs."""
        store, size = self._store, basis.getActiveColumns()[1]
        has_restarted = size < len(self._basis) or not self._is_davidson
        is_full = has_restarted and len(store) > len(self._deflated) + size + SPARE_PRODUCTS
        if not (is_full or self._is_davidson):
            return
        kept = store.padded(self._basis[:0] if has_restarted else self._basis)
        self._basis = np.concatenate([kept, store.weights(self._pencil.columns(basis, range(len(kept), size)))])
        if is_full and not self._is_enough:
            weights = self._sweeper.keep(np.concatenate([store.padded(self._deflated), self._basis]))
            self._deflated, self._basis = np.split(weights, [len(self._deflated)])
        if self._is_davidson:
            self._measure(size)

    def _measure(self, size: int) -> None:
        eps, store = self._eps, self._store
        block_size, projected = eps.getGDBlockSize(), eps.getDS()
        values = projected.getArray(SLEPc.DS.MatType.A).diagonal()
        order = np.argsort(-values, kind="stable")[:self._count + (0 if store.norm.has_inverse else block_size - 1)]
        residuals = store.residuals(projected.getArray(SLEPc.DS.MatType.Q).T[order] @ self._basis, values[order])
        self._pencil.expect(residuals)
        self._values, self._residuals = values[order[:self._count]], store.norm.lengths(residuals[:self._count])
        self._pending = range(size + 1, min(size + block_size, eps.getDimensions()[1]))
        self._observe(self._values, self._residuals)

    def _monitor(self, _: SLEPc.EPS, iterations: int, converged: int, values: list[complex], errors: list[float]) -> None:
        if self._guard.error is None and len(values):
            with self._guard.catching():
                leading = np.real(values[:self._count])
                allowed = self._settings.allowed(leading, self._store.noise)
                self._observe(leading, allowed*errors[:self._count]/self._settings.tolerance)

    def _companions(self) -> Array:
        """Davidson's method has put a whole block into its basis before it asks for the first product."""
        pending, self._pending = self._pending, range(0)
        return self._pencil.columns(self._eps.getBV(), pending)
