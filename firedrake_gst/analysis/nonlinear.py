"""Nonlinear optimal perturbations: the largest response to a perturbation of a given, finite size."""
from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from firedrake.petsc import PETSc
from petsctools import OptionsManager
from pyadjoint import no_annotations

from ..eigen.options import options_manager, refusing_options
from ..eigen.svd import SingularValueProblem
from ..engines.engine import Engine
from ..errors import GSTError, StepError, require_positive, warn
from ..norms.constraints import Conditions, ConstraintForms
from ..norms.norm import NormLike
from ..propagator import Propagator, engine_of
from ..results.nonlinear import NonlinearOptimal
from ..results.paraview import Fields
from ..support.matrices import vector
from ..support.parallel import Array, length
from ..support.reporting import Progress, event
from ..support.shell import Guard, shell_matrix, solve_with
from .gst import GSTSolver, problem_of
from .perturbed import prepare_replays

OPTIONS = {"tao_type": "lmvm", "tao_max_it": 200, "tao_gatol": 1e-5, "tao_grtol": 0, "tao_gttol": 0}
NEARLY_STATIONARY = 1e-3  # the slope of a point that counts as a maximum, if TAO can do no better
MOST_ROUNDING = 1e-4  # the share of a perturbation, or of its response, that rounding may take
EQUALLY_GOOD = 1e-9  # the relative difference in growth that must not decide between two climbs


@no_annotations
def nonlinear_optimal(L: Propagator, amplitude: float, ic_norm: NormLike = "mass", final_norm: NormLike = "mass", *,
                      ic_bcs: Conditions = None, ic_constraint: ConstraintForms = None, guess: Fields | None = None,
                      solver_parameters: Mapping[str, object] | None = None,
                      options_prefix: str | None = None) -> NonlinearOptimal:
    """Maximise ``‖M(m + δ) - M(m)‖`` over ``‖δ‖ = amplitude``, for the nonlinear model M of a propagator.

    PETSc's TAO climbs from both signs of the linear optimal, so the result is the better of two local maxima. The
    tape and the model's Functions stay as they are.

    Parameters
    ----------
    L : Propagator
        Names the model, its input and its output.
    amplitude : float
        The size of the perturbation, in `ic_norm`.
    ic_norm, final_norm, ic_bcs, ic_constraint
        As for `GSTSolver`.
    guess : Function or list, optional
        A third perturbation to climb from, such as the optimal of a nearby amplitude.
    solver_parameters : dict, optional
        TAO's ``tao_*`` options, and ``eps_*`` options for the linear optimal.
    options_prefix : str, optional
        The prefix of those options on the command line.

    Returns
    -------
    NonlinearOptimal
    """
    engine, amplitude = engine_of(L, "nonlinear_optimal"), require_positive("amplitude", amplitude)
    options = options_manager(solver_parameters, options_prefix, "gst_nonlinear", OPTIONS)
    solver = GSTSolver(L, 1, ic_norm, final_norm, ic_bcs=ic_bcs, ic_constraint=ic_constraint, options_prefix=options_prefix,
                       solver_parameters={name: value for name, value in options.parameters.items() if "tao_" not in name})
    problem, guesses = problem_of(solver), [] if guess is None else [engine.source.values(guess, "guess")]
    if guesses and not problem.inner.length(problem.inner.project(guesses[0][None])[0]) > 0:
        raise GSTError("guess has no part that may be perturbed. Pass one that is not zero, or leave it out.")
    linear = solver.solve()[0]
    optimal = engine.source.values(linear.initial, "The linear optimal")
    _require_above_rounding(engine, problem, amplitude, linear.sigma)
    prepare_replays(engine)
    with event("Optimise"), Progress(engine.source.comm, "Nonlinear optimal", engine.progress) as progress:
        climbs = [Climb(engine, problem, amplitude, progress) for _ in range(2 + len(guesses))]
        for climb, start in zip(climbs, [optimal, -optimal, *guesses]):
            climb.run(start, options)
    largest = max(climb.growth for climb in climbs)
    best = next(climb for climb in climbs if np.isclose(climb.growth, largest, EQUALLY_GOOD, 0))
    if best.best is None:
        raise GSTError(f"The model fails for both signs of the linear optimal at amplitude {amplitude:g}. Use a smaller "
                       f"amplitude, or pass a guess. {best.failure}")
    has_converged = best.best.slope <= max(NEARLY_STATIONARY, float(options.parameters["tao_gatol"]))
    if not has_converged:
        cause = "The model failed on some trial steps." if best.failure else "Raise tao_max_it in solver_parameters."
        warn(engine.source.comm, f"The optimiser stopped short of a maximum, so the growth is a lower bound. {cause}")
    return NonlinearOptimal(
        amplitude, best.growth, linear.sigma, max(climb.history[0] for climb in climbs[:2]),
        engine.source.functions(best.best.perturbation, "initial"), engine.target.functions(best.best.response, "final"),
        np.array(best.history), has_converged)


def _require_above_rounding(engine: Engine, problem: SingularValueProblem, amplitude: float, sigma: float) -> None:
    """The response is a difference of two runs, and every unknown of each is rounded."""
    assert problem.outer is not None
    start, end = (np.finfo(float).eps*length(norm.comm, state*np.sqrt(abs(norm.matrix.getDiagonal().array_r)))
                  for norm, state in zip((problem.inner, problem.outer), engine.states()))
    least = max(start, end/sigma if sigma else 0)/MOST_ROUNDING
    if amplitude < least:
        raise GSTError(f"amplitude={amplitude:g} is lost in the rounding of the model's state. Use at least {least:.0e}; "
                       f"below that the optimal is the linear one, with a growth of {sigma:.7g}.")


@dataclass
class Point:
    growth: float
    slope: float  # of the logarithm of the growth, per radian
    perturbation: Array
    response: Array


class Climb:
    """One ascent. Its unknown is a direction of any length, which leaves TAO a problem without constraints."""

    def __init__(self, engine: Engine, problem: SingularValueProblem, amplitude: float, progress: Callable[[str], None]):
        assert problem.outer is not None
        self._engine, self._inner, self._outer = engine, problem.inner, problem.outer
        self._amplitude, self._progress = amplitude, progress
        self.best: Point | None = None
        self.history: list[float] = []  # the best growth after each run of the model
        self.failure = ""

    @property
    def growth(self) -> float:
        return self.best.growth if self.best else -1.0

    def run(self, start: Array, options: OptionsManager) -> None:
        """TAO's unknowns are divided by their units, as some of its safeguards use Euclidean lengths."""
        inner, side, units = self._inner, self._engine.source, self._inner.units

        def objective(_: PETSc.TAO, direction: PETSc.Vec, gradient: PETSc.Vec) -> float:
            growth, gradient.array_w[:] = 0.0, 0.0
            if guard.error is None:
                with guard.catching():
                    growth, slope = self._evaluate(units*direction.array_r)
                    scale = self.history[0] or 1
                    growth, gradient.array_w[:] = growth/scale, -units*slope/scale
            return -growth

        tao = PETSc.TAO().create(side.comm)
        tao.setOptionsPrefix(options.options_prefix)
        with Guard() as guard, options.inserted_options(), refusing_options("TAO"):
            metric = guard.or_identity(lambda block: inner.free*units*inner.apply(inner.free*units*block))
            riesz = guard.or_identity(lambda block: inner.riesz(block/units)/units)
            tao.setObjectiveGradient(objective)
            tao.setSolution(vector(side.comm, start/units/inner.length(start)))
            tao.setFromOptions()
            if tao.getType() in ("lmvm", "blmvm"):  # steps in the norm's own geometry do not depend on the mesh
                tao.setLMVMH0(shell_matrix(side, side, metric))
                solve_with(tao.getLMVMH0KSP(), riesz)
            tao.setGradientNorm(shell_matrix(side, side, riesz))
            tao.solve()
        tao.destroy()

    def _evaluate(self, direction: Array) -> tuple[float, Array]:
        """The growth and its gradient. Where the model fails both are zero, which makes the line search step back."""
        inner, amplitude = self._inner, self._amplitude
        direction = inner.project(direction[None])[0]
        size = inner.length(direction)
        try:
            run = self._engine.perturbed(amplitude/size*direction)
            growth = self._outer.length(run.response)/amplitude
            if not np.isfinite(growth):
                raise StepError("The response is not finite.")
            pull = inner.riesz(run.adjoint(self._outer.apply(run.response[None])))[0]/(amplitude*growth or 1)
        except StepError as error:
            self.failure, growth, pull = str(error), 0.0, np.zeros_like(direction)
        else:
            pull -= direction*float(inner.gram(pull[None], direction[None])[0, 0])/size**2
            if growth > self.growth:
                self.best = Point(growth, inner.length(pull)/(growth or 1), amplitude/size*direction, run.response)
        self.history.append(max(self.growth, 0))
        self._progress(f"{len(self.history)} runs from this start, growth {self.history[-1]:.7g}")
        return growth, inner.free*inner.apply(pull[None])[0]/size
