"""The leading singular triplets of an operator between two norms, by a SLEPc EPS on ``L* X_F L v = σ² X_I v``."""
from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np
from petsctools import OptionsManager
from slepc4py import SLEPc

from ..errors import GSTError
from ..norms.admissible import InputNorm
from ..norms.dual import searched_norm
from ..norms.norm import Norm
from ..restart.file import ProductLog
from ..restart.products import Products
from ..support.parallel import Array
from ..support.spaces import Side
from . import copies, hooks
from .options import eigensolver, options_manager
from .pace import Pace
from .settings import KRYLOV_METHODS, LEAST_PROBE_BASIS, Settings
from .solve import Solve
from .store import ProductStore
from .triplets import Decomposition, decomposition

RANGE = 1e65  # of σ, as the lengths of residuals hold its fourth power
MOST_LOST_PRODUCTS = 2  # when a job with a restart file is killed
RANDOM_SHARE = 0.1  # beside a guess, to find a branch that the guess lacks
SAME_VALUE = 10  # allowed residuals, within which two eigenvalues count as copies
MOST_TIGHTENINGS = 4  # of the tolerance of LOBPCG, which measures its residuals in the Euclidean norm


class Operator(Protocol):
    """Blocks have a row of owned unknowns for each vector. An `Engine` is an operator."""

    source: Side
    target: Side

    def tangent(self, block: Array) -> Array: ...

    def adjoint(self, block: Array) -> Array:
        """The transpose of `tangent`."""

    def width(self, wanted: int) -> int:
        """How many vectors are best taken together."""


class SingularValueProblem:
    """What is asked of an operator, or of several with the same ends.

    Without `outer`, the operator's `tangent` is itself the symmetric form on the left. A restart file is made with
    `norm`, which is `inner` unless that holds a covariance.
    """

    def __init__(self, inner: InputNorm, outer: Norm | None, count: int, options: OptionsManager,
                 max_products: int | None = None):
        self.inner, self.outer, self.count, self.max_products = inner, outer, count, max_products
        self.norm = searched_norm(inner)
        self.settings = Settings(options, self.norm, count)
        self.has_warned = False

    def solve(self, operator: Operator, report: Callable[[str], None], guess: Array | None = None,
              file: ProductLog | None = None, is_complex: bool = False) -> Decomposition:
        """`guess` is a perturbation to start near. A complex operator acts on rows of a real and an imaginary part."""
        settings = self.settings
        if is_complex and self.count > 1:  # in real terms each value is double
            settings = Settings(settings.options, self.norm, 2*self.count)
        search = Search(self, settings, operator, report, file)
        try:
            weights = search.run(guess, least_width=settings.count//self.count)
        finally:
            search.set_accuracy(None)
            self.has_warned = not search.pace.may_warn
        return decomposition(search.store, weights, self.outer, is_complex, search.pace.products, search.failure,
                             search.is_capped)


class OutOfProducts(Exception):
    pass


class Search:
    def __init__(self, problem: SingularValueProblem, settings: Settings, operator: Operator,
                 report: Callable[[str], None], file: ProductLog | None):
        self._problem, self._settings, self._operator, self._file = problem, settings, operator, file
        self._norm, self._count = problem.norm, settings.count
        self.store = ProductStore(self._norm, (problem.outer or self._norm).side.size)
        self.pace = Pace(settings, self.store, report, may_warn=not (problem.has_warned or problem.max_products))
        self.set_accuracy: Callable[[float | None], bool] = getattr(operator, "set_accuracy", lambda relative: False)
        self._most_products = problem.max_products or np.inf
        self._is_inexact = self.set_accuracy(None)
        self._starts = self._sequences = 0  # random vectors in all, and those that were started together
        self._probe: int | None = None  # where the latest random vector is in the store
        self.failure, self.is_capped = "", False

    def run(self, guess: Array | None, least_width: int) -> Array:
        """The weights of the leading eigenvectors. After a failure, only of those that converged."""
        store, settings, count = self.store, self._settings, self._count
        width = max(self._operator.width(count), least_width)
        self._block_size = settings.block_size(min(width, MOST_LOST_PRODUCTS) if self._file else width)
        try:
            self._resume()
            if not len(store):
                self._start(self._block_size, guess)
            weights = self._solve()
        except OutOfProducts:
            self.is_capped, self._most_products = True, np.inf
            self._fill()
            weights = store.ranked()[1][:count]
        values, residuals = self._measured(weights)
        self.pace.may_warn, may_warn = False, self.pace.may_warn
        self.pace.observe(values, residuals)
        self.pace.show(is_over=True)
        self.pace.may_warn = may_warn
        if self.failure:
            weights = weights[:np.argmin(np.append(residuals <= settings.allowed(values, store.noise), False))]
            state = self.failure if len(weights) == count else f"only {len(weights)} of {count} triplets had converged"
            self.failure = (f"The eigensolver did not converge: with eps_max_it={settings.most_cycles}, after "
                            f"{self.pace.products} products, {state}.")
        return weights

    def _solve(self) -> Array:
        """SLEPc solves, and solves again for as long as a look for further copies of a value finds one."""
        store, settings, count = self.store, self._settings, self._count
        found, strictness = np.empty((0, len(store))), [1.0]
        while store.largest:
            with eigensolver(settings.options, self._norm.comm) as eps:
                deflated = store.padded(found if settings.method in KRYLOV_METHODS else found[:0])
                found = self._run_slepc(eps, deflated, strictness[-1])
                values, residuals = self._measured(found)
                excess = settings.excesses(values, residuals, store.noise).max()
                has_converged = eps.getConvergedReason() > 0
                if has_converged and excess > 1 and settings.method == "lobpcg":
                    strictness.append(2*excess*strictness[-1])
                    if has_converged := len(strictness) <= MOST_TIGHTENINGS:
                        continue
                if not has_converged and excess > 1:
                    self.failure = "SLEPc gave up"
                    found = store.ranked()[1][:count]
                try:
                    is_over = bool(self.failure) or not self._lacks_a_copy(values)
                except OutOfProducts:
                    hooks.view(eps)
                    raise
                if is_over or settings.method in KRYLOV_METHODS:
                    hooks.view(eps)
                if is_over:
                    return store.padded(found)
        self._fill()
        return np.eye(count, len(store))

    def _run_slepc(self, eps: SLEPc.EPS, deflated: Array, strictness: float) -> Array:
        """The weights of the leading eigenvectors, among the deflated ones and those that SLEPc finds beside them."""
        store, settings = self.store, self._settings
        count, starts = 1 if len(deflated) else self._count, self._ranked_beside(deflated)
        if settings.method in KRYLOV_METHODS:  # which take a single vector
            starts = starts[:count].sum(axis=0, keepdims=True)
        starts = starts[:max(count, settings.basis_size - 2*self._block_size - 2)]
        solve = Solve(eps, settings, store, self._extend, self.pace.observe)
        settings.configure(eps, count, len(deflated), self._block_size, len(starts))
        deflated, forgotten = deflated @ store.known.vectors, store.forgotten
        try:
            solve.run(starts, store.weights(deflated), strictness)
        except OutOfProducts:
            hooks.view(eps)
            raise
        vectors = np.concatenate([deflated, solve.eigenvectors()])
        self._extend(vectors)
        self._fill()
        if store.forgotten > forgotten:
            self._probe = None
        # For a zero value SLEPc may have no vector, or one that is not allowed. Any other then serves.
        weights = np.pad(store.weights(vectors), ((0, max(0, self._count - len(vectors))), (0, 0)))
        return store.ranked(weights)[1][:self._count]

    def _lacks_a_copy(self, values: Array) -> bool:
        """SLEPc goes on from a random vector beside those it found, until it has a copy or cannot have missed one."""
        store, settings = self.store, self._settings
        margins = SAME_VALUE*settings.allowed(values, store.noise)
        suspects = copies.suspects(values, margins, self._sequences)

        def has_found() -> bool:
            return bool(np.any(store.ranked()[0][:self._count] > values + margins))

        def is_decided() -> bool:
            return has_found() or (self._probe is not None
                                   and copies.are_ruled_out(store, self._probe, self._count, suspects))

        while len(suspects) and not is_decided() and self._start(1):
            if is_decided() or self._norm.dimension - len(store) < LEAST_PROBE_BASIS:
                continue
            deflated = copies.settled(store, self._count, suspects.min())
            with eigensolver(options_manager(None, None, "gst_probe"), self._norm.comm) as eps:
                solve = Solve(eps, settings, store, self._extend, lambda values, residuals: None)
                settings.configure_probe(eps, self._norm.dimension - len(deflated))
                solve.run(np.eye(len(store))[-1:], deflated, is_enough=is_decided)
                if eps.getConvergedReason() < 0:
                    self.failure = "copies of a multiple singular value might still be missing"
                    return False
        return bool(len(suspects)) and has_found()

    def _ranked_beside(self, deflated: Array) -> Array:
        complement = self._norm.comm.bcast(np.linalg.qr(deflated.T, "complete")[0].T[len(deflated):])
        return self.store.ranked(complement)[1]

    def _measured(self, weights: Array) -> tuple[Array, Array]:
        """Rayleigh quotients and residuals."""
        values = np.einsum("ij,ij->i", weights @ self.store.projected, weights)
        return values, self._norm.lengths(self.store.residuals(weights, values))

    def _resume(self) -> None:
        store, most = self.store, 2*self._settings.basis_size
        for products, starts in self._file.read(self._multiply) if self._file else ():
            if len(store) >= most:
                store.keep(store.ranked()[1][:most//2])
                self._probe = None
            self._add(store.beside(products), starts)

    def _fill(self) -> None:
        while len(self.store) < self._count:
            if not self._start(1):
                raise GSTError(f"nsv={self._count} is above the dimension of the input: ic_constraint leaves "
                               f"{len(self.store)} independent perturbations. Ask for at most that many.")

    def _start(self, count: int, guess: Array | None = None) -> bool:
        """Add random vectors to the store. False if it holds every allowed perturbation."""
        starts = np.array([self._norm.random(self._starts + index) for index in range(count)])
        if guess is not None:
            starts[0] = guess/(self._norm.length(guess) or 1) + RANDOM_SHARE*starts[0]
        return self._extend(starts, count)

    def _extend(self, block: Array, starts: int = 0) -> bool:
        """Sweep what is new in a block, if anything. `starts` counts its random vectors."""
        wanted = self.store.unknown(block)
        vectors = wanted[:int(np.clip(self._most_products - self.pace.products, 0, len(wanted)))]
        if len(vectors):
            accuracy, is_relaxed = self.pace.accuracy(self._file is not None) if self._is_inexact else (None, False)
            self.set_accuracy(accuracy)
            products = self._multiply(vectors)
            self._add(products, starts, accuracy or 0.0, is_relaxed)
            if self._file:
                self._file.append(products, starts)
        if len(vectors) < len(wanted):
            raise OutOfProducts
        return bool(len(vectors))

    def _add(self, products: Products, starts: int, looseness: float = 0.0, is_relaxed: bool = False) -> None:
        self._starts += starts
        if len(products):
            if not len(self.store):
                self._sequences = len(products)
            elif starts:
                self._probe = len(self.store)
            self.store.add(products, looseness, is_relaxed)

    def _multiply(self, vectors: Array) -> Products:
        operator, outer = self._operator, self._problem.outer
        responses = functionals = operator.tangent(self._norm.perturbations(vectors))
        if outer is not None:
            if not self.pace.products and (size := outer.lengths(responses).max()) and not 1/RANGE < size < RANGE:
                raise GSTError(f"A perturbation of size one has a response of size {size:.0e}, whose square is beyond what "
                               "the eigensolver can work with. Scale final_norm, or shorten the window.")
            functionals = operator.adjoint(outer.apply(responses))
        self.pace.swept(len(vectors))
        return Products(vectors, self._norm.riesz(functionals), responses)
