"""Optimal growth against the horizon."""
from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from pyadjoint import no_annotations

from ..engines.choice import ENGINE_OPTIONS, engines_between
from ..engines.engine import Engine
from ..engines.power import PowerEngine, warn_if_unsteady
from ..errors import GSTConvergenceError, GSTError, require_count
from ..norms.norm import NormLike
from ..propagator import Propagator, engine_of, propagator_on
from ..restart.file import RestartFile
from ..results.curve import GrowthCurve
from ..results.triplets import GSTResult
from ..support.files import FileName
from ..support.spaces import as_list
from ..tape.snapshots import EndLike, is_pinned
from .gst import SOLVER_OPTIONS, GSTSolver, problem_of, releasing, split_options, triplets_of


@no_annotations
def growth_curve(ic: EndLike | Propagator, horizons: Mapping[float, EndLike] | Mapping[float, int], nsv: int = 1,
                 ic_norm: NormLike = "mass", final_norm: NormLike = "mass", **options: Any) -> GrowthCurve:
    """The optimal growth for each of several horizons, from one linearisation.

    Parameters
    ----------
    ic : as for `compute_gst`, or a Propagator
        The input. A Propagator stands for one step of a steady flow, or one period of a periodic one.
    horizons : dict
        From each time to the `snapshot` of the output at that time, or a list of snapshots. If `ic` is a
        Propagator, from each time to the power of it that reaches that time.
    nsv, ic_norm, final_norm, **options
        As for `compute_gst`. ``max_products`` holds for each horizon, and one ``restart_file`` keeps them all.

    Returns
    -------
    GrowthCurve
        The horizons in order of time.
    """
    if not isinstance(horizons, Mapping) or not horizons or not all(
            isinstance(time, Real) and np.isfinite(float(time)) for time in horizons):
        raise GSTError("horizons must be a dict from times to snapshots, such as {0.5: snapshot(u), ...}, or from times "
                       "to powers for a Propagator; with at least one entry.")
    times = sorted(horizons)
    if isinstance(ic, Propagator):
        of_solver, = split_options("growth_curve", options, SOLVER_OPTIONS)
        base = engine_of(ic, "growth_curve")
        powers = [require_count(f"The power at time {time}", horizons[time], least=0) for time in times]
        engines: list[Engine] = [PowerEngine(base, power) for power in powers]
        solver = GSTSolver(ic, nsv, ic_norm, final_norm, **of_solver)
        file = _restart_file(solver, options.get("restart_file"))
        base.prepare()
        if max(powers) > 1:
            warn_if_unsteady(base)
        return _follow(solver, times, engines, file)
    of_engine, of_solver = split_options("growth_curve", options, ENGINE_OPTIONS, SOLVER_OPTIONS)
    for time in times:
        if not all(map(is_pinned, as_list(horizons[time]))):
            raise GSTError(f"The horizon at time {time} is not a snapshot. A bare Function means its last value at every "
                           "horizon: store snapshot(f) inside the time loop.")
    engines = list(engines_between(ic, [horizons[time] for time in times], **of_engine))
    for time, engine in zip(times, engines):
        if not engine.target.matches(engines[0].target):
            raise GSTError(f"The horizon at time {time} is on other function spaces than the first. Take all snapshots "
                           "of the same Functions.")
    with releasing(engines):
        solver = GSTSolver(propagator_on(engines[0]), nsv, ic_norm, final_norm, **of_solver)
        return _follow(solver, times, engines, _restart_file(solver, options.get("restart_file")))


def _restart_file(solver: GSTSolver, path: FileName | None) -> RestartFile | None:
    problem = problem_of(solver)
    return None if path is None else RestartFile(path, problem.norm, problem.outer, analysis="growth_curve")


def _follow(solver: GSTSolver, times: list[float], engines: list[Engine], file: RestartFile | None) -> GrowthCurve:
    guess = None
    results: list[GSTResult] = []
    for index, (time, engine) in enumerate(zip(times, engines), 1):
        try:
            result, guess = triplets_of(problem_of(solver), engine, file and file.part(float(time)), guess,
                                        f"Horizon {index} of {len(times)}", f"At the horizon {time}: ")
        except GSTConvergenceError as error:
            raise GSTConvergenceError(f"At the horizon {time}: {error} Here .result is the curve up to that horizon.",
                                      GrowthCurve(times[:len(results)], results)) from None
        results.append(result)
    return GrowthCurve(times, results)
