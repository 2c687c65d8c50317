"""PETSc's Krylov methods on our maps, continued until the true residual of every equation is small."""
from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..support.parallel import Array
from ..support.spaces import Layout
from .model_solver import petsc_failures
from .options import SolverOptions
from .scales import Scales

Action = Callable[[Array], Array]

# Residuals, each beside the size of the other terms of its equation.
TIGHTEST_RESIDUAL = 1e-10  # what a solve aims for, unless it is told that less will do
WORST_RESIDUAL = 1e-7  # accepted from a solve that gets no further
WORST_ROUNDED_RESIDUAL = 1e-4  # accepted where rounding in the product with the solution explains it
ROUNDING = 1e-15
MARGIN = 4  # by which each round aims below the tolerance, as its own estimate of the residual may be low
NEGLIGIBLE_FIELD = 1e-3  # of the length at which it would balance the other terms
MOST_ROUNDS = 30
ITERATIONS_IN_A_ROUND = 1000
RESTART = 100
SHORT_RECURRENCES = ("cg", "bcgs", "bcgsl", "fbcgs", "tfqmr", "cgs")


class Accuracy:
    """How small a residual iterative solves must leave just now."""

    def __init__(self) -> None:
        self.tolerance = TIGHTEST_RESIDUAL

    @contextmanager
    def of(self, tolerance: float) -> Iterator[None]:
        before, self.tolerance = self.tolerance, tolerance
        try:
            yield
        finally:
            self.tolerance = before


@dataclass
class Outcome:
    solution: Array
    residual: float  # of the worst equation
    iterations: int
    is_good: bool


class _Shell:
    """An action as a matrix or a preconditioner for PETSc."""

    action: Action | None = None

    def apply(self, _: PETSc.Object, given: PETSc.Vec, result: PETSc.Vec) -> None:
        assert self.action is not None
        result.array_w[:] = self.action(given.array_r[None])[0]

    mult = apply


class Krylov:
    """The model's own method where that has a short recurrence and works, and otherwise flexible GMRES."""

    def __init__(self, layout: Layout, options: SolverOptions, is_models_operator: bool):
        self._operator, self._preconditioner = _Shell(), _Shell()
        matrix = PETSc.Mat().createPython(((layout.size, None),)*2, self._operator, comm=layout.comm)
        matrix.setUp()
        self._solved, self._given = matrix.createVecs()
        self._ksp = PETSc.KSP().create(layout.comm)
        self._ksp.setOptionsPrefix("gst_krylov_")
        self._ksp.setOperators(matrix)
        self._ksp.pc.setType("python")
        self._ksp.pc.setPythonContext(self._preconditioner)
        self._restart = int(max(RESTART, options.number("ksp_gmres_restart", 0)))
        # A preconditioner that the model applies only once is a whole solve, and costs as much.
        self._longest_round = self._restart if options.method == "preonly" else ITERATIONS_IN_A_ROUND
        # Equations are weighted, which would take away the symmetry of several fields.
        is_usable = is_models_operator and len(layout.fields) == 1 and options.method in SHORT_RECURRENCES
        self._use(options.method if is_usable else "fgmres")

    def solve(self, operator: Action, preconditioner: Action, scales: Scales, given: Array, tolerance: float,
              start: Array | None = None, patience: int | None = None) -> Outcome:
        """Gives up after `patience` iterations, if that is set."""
        given_lengths = scales.lengths(given)
        if not np.all(np.isfinite(given_lengths)) or not given_lengths.any():
            return Outcome(given.copy(), 0.0, 0, True)
        balanced = scales.balanced_sizes(given_lengths)
        solution, iterations, best = np.zeros_like(given) if start is None else start, 0, np.inf
        for done in range(MOST_ROUNDS):
            if done == 0 and start is None:
                residual, sizes, worst, is_rounded = given, balanced, 1.0, False
            else:
                residual = given - operator(solution[None])[0]
                sizes, worst, is_rounded = _judged(scales, given_lengths, balanced, solution, residual)
            if worst <= tolerance or is_rounded:
                return Outcome(solution, worst, iterations, True)
            is_stuck = not worst < best/2 and (done > 1 or len(sizes) == 1)
            if patience is not None and (iterations >= patience or is_stuck):
                return Outcome(solution, worst, iterations, False)
            if is_stuck:
                if worst <= WORST_RESIDUAL or self._ksp.getType() == "fgmres":
                    break
                self._use("fgmres")
                if not worst < 1:
                    solution, residual, sizes, worst = np.zeros_like(given), given, balanced, 1.0
            best = worst
            limit = self._longest_round if patience is None else patience - iterations
            aim = tolerance/MARGIN if len(sizes) > 1 else tolerance/1.1
            solution = solution + self._round(operator, preconditioner, residual, scales.spread(sizes), aim, limit)
            iterations += max(self._ksp.getIterationNumber(), 1)
        return Outcome(solution, worst, iterations, worst <= WORST_RESIDUAL)

    def destroy(self) -> None:
        self._ksp.destroy()

    def _round(self, operator: Action, preconditioner: Action, residual: Array, sizes: Array, aim: float,
               limit: int) -> Array:
        """The equations are divided by their `sizes`, so that PETSc's norm sees them all."""
        self._operator.action = lambda block: operator(block)/sizes
        self._preconditioner.action = lambda block: preconditioner(block*sizes)
        self._given.array_w[:] = residual/sizes
        self._ksp.setTolerances(rtol=ROUNDING*100, atol=aim, max_it=limit)
        try:
            with petsc_failures():
                self._ksp.solve(self._given, self._solved)
        except fd.ConvergenceError:
            return np.zeros_like(residual)
        finally:
            self._operator.action = self._preconditioner.action = None
        return self._solved.array_r.copy()

    def _use(self, method: str) -> None:
        ksp = self._ksp
        ksp.setType(method)
        ksp.setPCSide(PETSc.PC.Side.LEFT if method == "cg" else PETSc.PC.Side.RIGHT)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
        ksp.setGMRESRestart(self._restart)
        ksp.setFromOptions()


def _judged(scales: Scales, given: Array, balanced: Array, solution: Array,
            residual: Array) -> tuple[Array, float, bool]:
    """The size of each equation, the worst residual beside its size, and whether only rounding is left."""
    lengths, left = scales.lengths(solution), scales.lengths(residual)
    sizes = scales.loads(np.maximum(lengths, NEGLIGIBLE_FIELD*scales.driven_sizes(lengths, given)), given)
    sizes = np.where(sizes > 0, sizes, balanced)
    worst = float(np.max(left/sizes))
    is_rounded = np.all(left <= np.maximum(TIGHTEST_RESIDUAL*sizes, ROUNDING*(scales.gains @ lengths)))
    return sizes, worst, bool(is_rounded) and worst <= WORST_ROUNDED_RESIDUAL
