"""The search for the leading singular triplets.

SLEPc chooses the vectors, and every product that it asks for is kept in a `Subspace`. That allows what SLEPc alone
does not: to stop after the very product that converges, to get responses and residuals without further sweeps, to go
on from a restart file, and to look for the copies of a multiple value.
"""
from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from slepc4py import SLEPc

from ..engines.engine import Engine
from ..errors import GSTError
from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..restart.file import RestartFile
from ..restart.products import Products
from ..support.matrices import vector
from ..support.parallel import Array
from ..support.shell import Action, Guard, shell_matrix, solve_with
from .judge import Judge, Verdict
from .options import configure, eigensolver, options_manager
from .subspace import Subspace

EXTRA_BASIS = 63  # a product costs far more than a vector, and a restart loses products
NEGLIGIBLE = 1e-12
RANGE = 1e65  # the lengths of residuals hold fourth powers
MOST_LOST_PRODUCTS = 2  # when a job with a restart file is killed
KRYLOV_SCHUR = SLEPc.EPS.Type.KRYLOVSCHUR


class Search:
    """Checks the options when it is made. Nothing long happens before `run`."""

    def __init__(self, engine: Engine, inner: InputNorm, outer: Norm, count: int, options: Any):
        self._engine, self._inner, self._outer, self._count, self._options = engine, inner, outer, count, options
        self.subspace = Subspace(inner, engine.target.size)
        self.products = self._starts = self._cycles = 0
        self.is_exhausted = False  # the subspace holds every perturbation
        self._verdict = Verdict.GO_ON
        self._frontier = np.empty((0, engine.source.size))  # what the last products have outside the subspace
        self._resting = self._frontier  # the same for the sequences that wait while a probe runs
        with eigensolver(options, inner.comm) as eps:
            self._set_up(eps, np.copy, np.copy)
            eps.setUp()
            self._method, (tolerance, self.most_cycles) = eps.getType(), eps.getTolerances()
            basis_size = eps.getDimensions()[1]
            self._capacity = max(2*basis_size, count + 24)
            self._has_room_for_blocks = self._method == KRYLOV_SCHUR and basis_size >= min(
                count + EXTRA_BASIS, engine.source.dimension)
            self.judge = Judge(self.subspace, inner, count, tolerance, eps.getConvergenceTest() == SLEPc.EPS.Conv.ABS)

    def run(self, report: Callable[[str], None], guess: Array | None, file: RestartFile | None) -> bool:
        """Whether it converged. `guess` is a perturbation of length one to start near."""
        self._report, self._file = report, file
        for products, starts in file.read(self._multiply) if file else ():
            self._make_room()
            self._absorb(self.subspace.beside(products), starts)
        if not len(self.subspace):
            width = self._engine.width(self._count) if self._has_room_for_blocks else 1
            self._start_afresh(min(width, MOST_LOST_PRODUCTS) if file else width, guess)
        if self._method != KRYLOV_SCHUR and self._best_start() is not None and not self.is_exhausted:
            self._run_other_method()
        while self._verdict is not Verdict.STOP and not self.is_exhausted:
            if self._verdict is Verdict.PROBE:
                self._cycles = 0
                self._start_afresh(1)
            elif self._cycles >= self.most_cycles:
                return False
            elif (start := self._best_start()) is None:
                self._start_afresh(1)
            else:
                self._run_krylov_schur(start)
        return True

    def _run_krylov_schur(self, start: Array) -> None:
        """Go on from `start` beside all known vectors, until there is a verdict or the subspace is full."""
        self._make_room()
        is_over, calls = False, 0

        def product(block: Array) -> Array:
            nonlocal is_over, calls
            calls += 1
            answer = block
            if not is_over:
                with guard.catching():
                    answer = self._answer(block)
                is_over = (guard.error is not None or self._verdict is not Verdict.GO_ON or self.is_exhausted
                           or self._is_full or not len(self._frontier))
            # A zero ends SLEPc's cycle at once, but it refuses one for its first vector.
            return answer if not is_over else block*(calls == 1)

        def stopping(eps: Any, cycles: int, *counts: int) -> Any:
            if is_over or self._cycles + cycles >= self.most_cycles or counts[1] >= counts[2]:
                return SLEPc.EPS.ConvergedReason.CONVERGED_USER
            return SLEPc.EPS.ConvergedReason.CONVERGED_ITERATING

        known = self.subspace.known.vectors
        with Guard() as guard, eigensolver(self._options, self._inner.comm) as eps:
            self._set_up(eps, product, guard.or_identity(self._inner.riesz))
            eps.setStoppingTest(stopping)
            if len(known) == self.judge.sequences and len(self._frontier):
                start = known[0]  # so that SLEPc's monitors speak of the whole problem
            else:
                eps.setDeflationSpace([vector(self._inner.comm, row) for row in known])
            eps.setInitialSpace(vector(self._inner.comm, start/self._inner.length(start)))
            eps.solve()
            self._cycles += max(1, eps.getIterationNumber())

    def _run_other_method(self) -> None:
        """To its own end. Krylov-Schur then does whatever the verdict still needs."""
        def product(block: Array) -> Array:
            self._make_room()
            return self._answer(block)

        with Guard() as guard, eigensolver(self._options, self._inner.comm) as eps:
            self._set_up(eps, guard.or_identity(product), guard.or_identity(self._inner.riesz))
            eps.setInitialSpace(vector(self._inner.comm, self.subspace.ritz[0] @ self.subspace.known.vectors))
            eps.solve()
            self._cycles = self.most_cycles if eps.getConvergedReason() < 0 else 0
        self._frontier, self._options = self._frontier[:0], options_manager(None, None, "gst_finish")

    def _set_up(self, eps: Any, product: Action, riesz: Action) -> None:
        side, inner = self._engine.source, self._inner
        eps.setOperators(shell_matrix(side, side, lambda block: inner.free*inner.apply(product(block))),
                         inner.definite_matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setPurify(False)
        configure(eps, self._count, max(2*self._count, self._count + EXTRA_BASIS), side.dimension)
        solve_with(eps.getST().getKSP(), riesz)

    def _answer(self, block: Array) -> Array:
        """The product with a vector of SLEPc's, with a sweep only if it has something new."""
        # Several sequences advance together.
        self._extend(self._frontier if len(self._frontier) > 1 and self._method == KRYLOV_SCHUR else block, 0)
        known = self.subspace.known
        return self._inner.gram(known.vectors, block).T @ known.images

    def _best_start(self) -> Array | None:
        worst = self.judge.worst_residual()
        if len(self._frontier) > 1 and worst is not None:
            # Rounding and restarts can leave a residual that none of the sequences would ever take up.
            outside, _ = self._inner.remainder(worst[None], self.subspace.new_directions(self._frontier, NEGLIGIBLE))
            if self._inner.length(outside[0]) > 0.1*self._inner.length(worst):
                self._frontier = np.concatenate([self._frontier, outside])
        if len(self._frontier) and (self.judge.is_probing or len(self._frontier) > 1):
            return self._frontier[0]
        return worst

    def _start_afresh(self, count: int, guess: Array | None = None) -> None:
        starts = np.array([self._inner.random(self._starts + index) for index in range(count)])
        if guess is not None:
            starts[0] = guess + 0.1*starts[0]  # the random part finds a branch that the guess lacks
        self._make_room()
        self.is_exhausted = not self._extend(starts, count, least=1e-7) or self.is_exhausted

    def _extend(self, candidates: Array, starts: int, least: float = NEGLIGIBLE) -> bool:
        vectors = self.subspace.new_directions(candidates, least)
        if len(vectors):
            products = self._multiply(vectors)
            self._absorb(products, starts)
            if self._file:
                self._file.append(products, starts)
        return bool(len(vectors))

    def _multiply(self, vectors: Array) -> Products:
        responses = self._engine.tangent(vectors)
        if not self.products and (size := self._outer.lengths(responses).max()) and not 1/RANGE < size < RANGE:
            raise GSTError(f"A perturbation of size one has a response of size {size:.0e}, whose square is beyond what the "
                           "eigensolver can work with. Scale final_norm, or shorten the window.")
        images = self._inner.riesz(self._engine.adjoint(self._outer.apply(responses)))
        self.products += len(vectors)
        return Products(vectors, images, responses)

    def _absorb(self, products: Products, starts: int) -> None:
        """`starts` counts the random vectors among them."""
        subspace, judge = self.subspace, self.judge
        self._starts += starts
        if not len(products):
            return
        if not len(subspace):
            judge.sequences = len(products)
        elif starts and judge.converged == self._count:
            judge.begin_probe()
            self._resting = np.concatenate([self._resting, self._frontier])
        self._frontier = subspace.add(products)
        self._verdict = judge.verdict()
        if judge.converged < self._count:  # a probe has found something, and earlier sequences may hold a part of it
            self._frontier, self._resting = np.concatenate([self._frontier, self._resting]), self._resting[:0]
        self.is_exhausted = len(subspace) == self._inner.dimension
        checking = ", looking for multiple values" if judge.is_probing and self._verdict is not Verdict.STOP else ""
        self._report(f"{self.products} products, {judge.converged} of {self._count} triplets converged{checking}")

    @property
    def _is_full(self) -> bool:
        # Several sequences need room for several steps each.
        return len(self.subspace) >= max(self._capacity, self._count + 16*len(self._frontier)) and not self.judge.is_probing

    def _make_room(self) -> None:
        if self._is_full:
            self.subspace.compress((len(self.subspace) + self._count)//2)
            self.judge.forget_probe()
