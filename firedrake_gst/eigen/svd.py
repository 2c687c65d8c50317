"""The leading singular triplets of an operator between two norms, by a SLEPc EPS on ``L* X_F L v = σ² X_I v``."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsctools import OptionsManager
from slepc4py import SLEPc

from ..norms.admissible import InputNorm
from ..norms.dual import searched_norm
from ..norms.norm import Norm
from ..restart.file import ProductLog
from ..support.parallel import Array
from . import copies, hooks
from .options import eigensolver
from .pace import Pace
from .settings import KRYLOV_METHODS, Settings
from .solve import Solve
from .store import ProductStore
from .sweeper import Operator, OutOfProducts, Sweeper
from .triplets import Decomposition, decomposition

__all__ = ["Operator", "SingularValueProblem"]

MOST_LOST_PRODUCTS = 2  # when a job with a restart file is killed
SPARE_SOLVES = 8  # beyond two for each value


class SingularValueProblem:
    """What is asked of an operator, or of several with the same ends.

    Without `outer`, the operator's `tangent` is itself the symmetric form on the left. A restart file is made with
    `norm`, which is `inner` unless that holds a covariance.
    """

    def __init__(self, inner: InputNorm, outer: Norm | None, count: int, options: OptionsManager,
                 max_products: int | None = None):
        self.inner, self.outer, self.count, self.max_products = inner, outer, count, max_products
        self.norm = searched_norm(inner)
        self._settings = Settings(options, self.norm, count)
        self._may_warn = not max_products

    def solve(self, operator: Operator, report: Callable[[str], None], guess: Array | None = None,
              file: ProductLog | None = None, is_complex: bool = False) -> Decomposition:
        """`guess` is a perturbation to start near. A complex operator acts on rows of a real and an imaginary part."""
        settings, width = self._settings, operator.width(self.count)
        if is_complex and self.count > 1:  # in real terms each value is double
            settings, width = Settings(settings.options, self.norm, 2*self.count), max(width, 2)
        store = ProductStore(self.norm, (self.outer or self.norm).side.size)
        pace = Pace(settings, store, report, self._may_warn)
        sweeper = Sweeper(operator, self.outer, store, pace, file, self.max_products or np.inf)
        search = Search(settings, sweeper, pace, settings.block_size(min(width, MOST_LOST_PRODUCTS) if file else width))
        try:
            weights = search.run(guess)
        finally:
            sweeper.set_accuracy(None)
            self._may_warn = pace.may_warn
        return decomposition(store, weights, self.outer, is_complex, pace.products, search.failure, search.is_capped)


class Search:
    """SLEPc solves, and solves again for as long as a look for further copies of a value finds one."""

    def __init__(self, settings: Settings, sweeper: Sweeper, pace: Pace, block_size: int):
        self._settings, self._sweeper, self._pace, self._block_size = settings, sweeper, pace, block_size
        self._store, self._count = sweeper.store, settings.count
        self.failure, self.is_capped = "", False

    def run(self, guess: Array | None) -> Array:
        """The weights of the leading eigenvectors. After a failure, only of those that converged."""
        store, sweeper, settings, count, found = self._store, self._sweeper, self._settings, self._count, None
        try:
            sweeper.resume(settings.basis_size, count)
            if not len(store):
                sweeper.start(self._block_size, guess)
            found = self._solve() if store.largest else None
        except OutOfProducts:
            self.is_capped = True
        sweeper.most_products = np.inf
        sweeper.fill(count)
        weights = store.ranked()[1][:count] if found is None else store.padded(found)
        converged = self._pace.finish(*store.measured(weights))
        if found is not None or self.is_capped or not store.largest:
            return weights
        state = (f"only {converged} of {count} triplets had converged" if converged < count
                 else "copies of a multiple singular value might still be missing")
        self.failure = (f"The eigensolver did not converge: with eps_max_it={settings.most_cycles}, after "
                        f"{self._pace.products} products, {state}.")
        return weights[:converged]

    def _solve(self) -> Array | None:
        """None if SLEPc gives up."""
        store, settings = self._store, self._settings
        found, strictness, is_krylov = np.empty((0, len(store))), 1.0, settings.method in KRYLOV_METHODS
        starts = min(self._block_size, self._sweeper.first_starts)
        for _ in range(2*self._count + SPARE_SOLVES):
            with eigensolver(settings.options, store.norm.comm) as eps:
                try:
                    found = self._run_slepc(eps, store.padded(found if is_krylov else found[:0]), strictness)
                    values, residuals = store.measured(found)
                    excess = settings.excesses(values, residuals, store.noise).max()
                    has_failed = excess > 1 and eps.getConvergedReason() < 0
                    if excess > 1 and not has_failed and settings.method == "lobpcg":  # whose residuals are Euclidean
                        strictness *= 2*excess
                        continue
                    is_missing = None if has_failed else copies.is_one_missing(values, starts, self._sweeper, settings)
                except OutOfProducts:
                    hooks.view(eps)
                    raise
                if is_krylov or not is_missing:
                    hooks.view(eps)
                if not is_missing:
                    return None if is_missing is None else found
        return None

    def _run_slepc(self, eps: SLEPc.EPS, deflated: Array, strictness: float) -> Array:
        """The weights of the leading eigenvectors, among the deflated ones and those that SLEPc finds beside them."""
        store, sweeper, settings = self._store, self._sweeper, self._settings
        count = 1 if len(deflated) else self._count
        complement = store.norm.comm.bcast(np.linalg.qr(deflated.T, "complete")[0].T[len(deflated):])
        starts = store.ranked(complement)[1][:max(count, settings.basis_size - 2*self._block_size - 2)]
        if settings.method in KRYLOV_METHODS:  # which take a single vector
            starts = starts[:count].sum(axis=0, keepdims=True)
        solve, vectors = Solve(eps, settings, sweeper, self._pace.observe), deflated @ store.known.vectors
        settings.configure(eps, count, len(deflated), self._block_size, len(starts))
        solve.run(starts, deflated, strictness)
        vectors = np.concatenate([vectors, solve.eigenvectors()])
        sweeper.extend(vectors)
        sweeper.fill(self._count)
        # For a zero value SLEPc may have no vector, or one that is not allowed. Any other then serves.
        weights = np.pad(store.weights(vectors), ((0, max(0, self._count - len(vectors))), (0, 0)))
        return store.ranked(weights)[1][:self._count]
