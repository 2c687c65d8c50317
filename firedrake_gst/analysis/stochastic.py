"""Stochastic optimals and EOFs: how a steady state answers to white noise."""
from __future__ import annotations

from collections.abc import Mapping
from contextlib import closing

import numpy as np
from pyadjoint import no_annotations

from ..eigen.options import options_manager
from ..eigen.svd import SingularValueProblem
from ..errors import GSTConvergenceError, GSTError, require_positive
from ..norms.constraints import Conditions, ConstraintForms
from ..norms.norm import NormLike
from ..propagator import Propagator
from ..response.eofs import StateNorm
from ..response.fingerprint import claim
from ..response.gains import Operator
from ..response.gramian import Poles, Stage, gramian, marching
from ..response.stability import remembered_growth
from ..restart.file import ProductLog
from ..restart.journal import Journal
from ..results.stochastic import StochasticOptimals
from ..support.files import FileName
from ..support.reporting import Progress, event
from .forcing import ForcedProblem, instability

MOST_STEPS = 10**7  # in a finite duration


@no_annotations
def stochastic_optimals(L: Propagator, n: int, horizon: float, ic_norm: NormLike = "mass", final_norm: NormLike = "mass", *,
                        duration: float | None = None, ic_bcs: Conditions = None, ic_constraint: ConstraintForms = None,
                        factorise: bool | None = None, solver_parameters: Mapping[str, object] | None = None,
                        options_prefix: str | None = None, restart_file: FileName | None = None,
                        progress: bool | None = None) -> StochasticOptimals:
    """The patterns that excite most variance in ``du/dt = A u + noise``, and those that hold most.

    The noise is white in time, and of unit intensity in the input norm: each of a set of orthonormal forcings has its
    own. In orthonormal terms the variances are the eigenvalues of Q and of P, where ``A* Q + Q A = A P + P A* = -1``.

    Parameters
    ----------
    L : Propagator
        Of one step, or a few, about a steady state, with the whole state as its input and its output.
    n : int
        The number of patterns of each kind.
    horizon : float
        The time that L spans.
    ic_norm, final_norm, ic_bcs, ic_constraint
        As for `GSTSolver`, with the noise as the input and the response as the output.
    duration : float, optional
        For how long the noise acts on a state at rest. Without it, for ever, which an unstable base does not allow.
    factorise : bool, optional
        As for `compute_resolvent`.
    solver_parameters, options_prefix, restart_file
        As for `GSTSolver`.
    progress : bool, optional
        By default as L has it.

    Returns
    -------
    StochasticOptimals

    Raises
    ------
    GSTConvergenceError
        If ``eps_max_it`` is reached. Its ``result`` has the patterns that did converge.
    """
    problem = ForcedProblem("stochastic_optimals", L, horizon, ("n", n), ic_norm, final_norm, ic_bcs, ic_constraint,
                            factorise, progress)
    inner, outer, count = problem.inner, problem.outer, problem.count
    if duration is not None and (duration := require_positive("duration", duration)) > MOST_STEPS*problem.dt:
        raise GSTError(f"duration={duration:g} is over {MOST_STEPS} steps, each of which is a sweep in every product. "
                       "Record a longer step, or leave duration out for the steady state.")
    states = StateNorm(outer, inner.samples)
    if count > states.dimension:
        raise GSTError(f"n={count} is above the {states.dimension} unknowns that final_norm sees. Ask for fewer.")
    options = options_manager(solver_parameters, options_prefix, "gst_stochastic")
    of_optimals, of_eofs = (SingularValueProblem(norm, None, count, options) for norm in (inner, states))
    with problem.step as step, closing(Poles(step)) as poles:
        side = step.side
        journal = None if restart_file is None else Journal(
            restart_file, "stochastic_optimals", [side], {"step": float(f"{problem.dt:.12g}"), "duration": duration})
        problem.prepare(step.comm)
        if journal:
            claim(journal, step, (inner, outer))
        with event("Stochastic"):
            stages = _to_infinity(problem, poles, journal) if duration is None else marching(step, problem.dt, duration)
            with Progress(step.comm, "Stochastic optimals", problem.progress) as report:
                form = gramian(stages, outer.apply, step, poles.room)
                log = ProductLog(journal, "optimals", of_optimals.norm, None) if journal else None
                optimals = of_optimals.solve(Operator(side, side, form, form), report, file=log)
            with Progress(step.comm, "EOFs", problem.progress) as report:
                form = gramian([stage.transposed() for stage in stages], inner.riesz, step, poles.room)
                log = ProductLog(journal, "eofs", states, outer) if journal else None
                eofs = of_eofs.solve(Operator(side, side, form, form), report, file=log)
    # P X e, unlike e, also has the part of a pattern that the final norm does not see.
    patterns = eofs.responses/np.where(eofs.sigma > 0, eofs.sigma, 1)[:, None]
    problem.warn_of_false_patterns(step.comm, patterns)
    result = StochasticOptimals(optimals.sigma**2, [side.functions(row, "optimal") for row in optimals.vectors],
                                eofs.sigma**2, [side.functions(row, "eof") for row in patterns], problem.horizon, duration,
                                optimals.products + eofs.products)
    if lost := [found.floor**2 for found in (optimals, eofs) if not found.sigma.all()]:
        problem.warn(step.comm, f"Variances below {max(lost):.0e} are lost in the rounding of the largest, and are given as "
                                "zero. Ask for fewer, or use a shorter duration if the base state is unstable.")
    result.with_notes(problem.notes)
    if failure := optimals.failure or eofs.failure:
        raise GSTConvergenceError(f"{failure} Those that converged are in this error's .result. Raise eps_max_it or "
                                  "eps_ncv, or loosen eps_tol, in solver_parameters.", result)
    return result


def _to_infinity(problem: ForcedProblem, poles: Poles, journal: Journal | None) -> list[Stage]:
    step = problem.step
    with Progress(step.comm, "Stochastic optimals", problem.progress) as report:
        report("looking for unstable modes")
        if (multiplier := remembered_growth(step, journal)) is not None:
            raise GSTError(f"{instability(multiplier, problem.dt)} Its variance under noise has no limit. Pass a finite "
                           "duration=, or use a stable base state.")
        report("choosing the time scales")
        noise = problem.inner.samples.noise(0)/problem.inner.units
        return poles.stages(problem.dt, problem.inner.riesz(noise[None])[0])
