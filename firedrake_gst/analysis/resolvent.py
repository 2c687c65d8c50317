"""Resolvent analysis: the harmonic forcings to which a steady state answers most."""
from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..eigen.options import options_manager
from ..eigen.rows import parts_of
from ..errors import GSTConvergenceError, GSTError
from ..norms.constraints import Conditions, ConstraintForms
from ..norms.norm import NormLike
from ..propagator import Propagator
from ..response.fingerprint import claim
from ..response.gains import Gains, GainSolver
from ..response.stability import remembered_growth
from ..response.step import require_resolved
from ..response.team import Team
from ..restart.journal import Journal
from ..results.resolvent import Gain, Resolvent
from ..support.files import FileName
from ..support.reporting import Progress, event
from .forcing import ForcedProblem, instability

FEW_STEPS = 20  # in a period; Crank-Nicolson then shifts the frequency by 0.8 %
UNREAL = "The gains then describe no real response, which would grow without bound. Use compute_modes, or a stable base."


@no_annotations
def compute_resolvent(L: Propagator, frequencies: float | Iterable[float], horizon: float, nsv: int = 1,
                      ic_norm: NormLike = "mass", final_norm: NormLike = "mass", *, ic_bcs: Conditions = None,
                      ic_constraint: ConstraintForms = None, ensemble: fd.Ensemble | None = None,
                      factorise: bool | None = None, solver_parameters: Mapping[str, object] | None = None,
                      options_prefix: str | None = None, restart_file: FileName | None = None,
                      progress: bool | None = None) -> Resolvent:
    """The largest gains of ``du/dt = A u + f exp(iωt)``: the singular values of ``inverse(iω - A)``.

    Parameters
    ----------
    L : Propagator
        Of one step, or a few, about a steady state, with the whole state as its input and its output.
    frequencies : float or sequence of floats
        The angular frequencies ω, each below ``π/horizon`` in size.
    horizon : float
        The time that L spans.
    nsv : int
        The number of gains at each frequency.
    ic_norm, final_norm, ic_bcs, ic_constraint
        As for `GSTSolver`, with the forcing as the input and the response as the output.
    ensemble : firedrake.Ensemble, optional
        Its members share the frequencies. Each must have recorded the same model, and gets the whole result.
    factorise : bool, optional
        Whether each frequency is solved by a sparse factorisation, or else by a Krylov method on L. By default it is
        factorised if the model's own solves are direct or small, and the factor fits in the memory of L.
    solver_parameters, options_prefix
        SLEPc's ``eps_*`` options, as for `GSTSolver`.
    restart_file : str or path, optional
        Keeps every frequency that is finished, for this call and for later ones.
    progress : bool, optional
        By default as L has it.

    Returns
    -------
    Resolvent
        ``result.sigma[i, k]`` is the k-th gain at the i-th frequency, and ``result[i][k]`` has its forcing and response.

    Raises
    ------
    GSTConvergenceError
        If ``eps_max_it`` is reached. Its ``result`` has the frequencies that were finished.

    Warns
    -----
    GSTWarning
        If the base state is unstable.
    """
    problem = ForcedProblem("compute_resolvent", L, horizon, ("nsv", nsv), ic_norm, final_norm, ic_bcs, ic_constraint,
                            factorise, progress)
    with problem.step as step:
        team, wanted = Team(ensemble, step.comm), _require_frequencies(frequencies)
        team.require_same("arguments", (wanted, problem.horizon, problem.count, restart_file))
        require_resolved(max(wanted, key=abs), problem.horizon)
        # L is real, so the resolvent at -ω is the conjugate of that at ω.
        distinct = sorted(set(map(abs, wanted)))
        solver = GainSolver(step, problem.dt, problem.inner, problem.outer, problem.count,
                            options_manager(solver_parameters, options_prefix, "gst_resolvent"), distinct)
        curve = Curve(problem, solver, team, restart_file)
        team.gather(partial(problem.prepare, team.everyone))
        with event("Resolvent"), Progress(team.everyone, "Resolvent", problem.progress) as report:
            failure = curve.complete(distinct, report)
        if slowest := curve.finished.get(distinct[0]):
            problem.warn_of_false_patterns(team.everyone, slowest.responses.real + slowest.responses.imag)
    result = Resolvent([curve.gains(frequency) for frequency in wanted if abs(frequency) in curve.finished],
                       problem.horizon, sum(gains.products for gains in curve.finished.values()))
    if not result.sigma.all():
        problem.warn(team.everyone, "Some gains are lost in the rounding of the largest, and are given as zero. The forcing "
                                    "may reach the response in fewer ways than nsv. Ask for fewer, or widen the norms.")
    coarse = 2*np.pi/FEW_STEPS/problem.dt
    result.with_notes(problem.notes + [f"Above the frequency {coarse:.3g} a period has fewer than {FEW_STEPS} steps, so "
                                       "the time error may be large."]*(distinct[-1] > coarse))
    if failure:
        raise GSTConvergenceError(f"{failure} The finished frequencies are in this error's .result. Raise eps_max_it or "
                                  "eps_ncv, or loosen eps_tol, in solver_parameters.", result)
    return result


def _require_frequencies(given: object) -> list[float]:
    if isinstance(given, np.ndarray):
        given = given.tolist()
    values: list[Any] = list(given) if isinstance(given, Iterable) else [given]
    if not values or not all(isinstance(value, Real) and not isinstance(value, bool) and np.isfinite(float(value))
                             for value in values):
        raise GSTError(f"frequencies must be one or more real angular frequencies, such as [0, 0.5, 1]; not {given!r}.")
    return [float(value) for value in values]


class Curve:
    """The members of a team do one job each, and then exchange the outcomes. Only the first has the restart file."""

    def __init__(self, problem: ForcedProblem, solver: GainSolver, team: Team, restart_file: FileName | None):
        self._problem, self._solver, self._team, self._side = problem, solver, team, problem.step.side
        self._journal: Journal | None = None
        self.finished: dict[float, Gains] = {}
        if restart_file is not None:
            team.lead(partial(self._open, restart_file))

    def complete(self, frequencies: list[float], report: Callable[[str], None]) -> str:
        """Returns the message of a solve that did not converge, if there was one."""
        team = self._team
        self.finished = team.lead(partial(self._resume, frequencies))
        team.require_same_model(self._problem.step)
        jobs = [None, *(frequency for frequency in frequencies if frequency not in self.finished)]
        for first in range(0, len(jobs), team.size):
            shared, failure = jobs[first:first + team.size], ""
            for frequency, outcome in zip(shared, team.gather(partial(self._do, shared, len(frequencies), report))):
                if isinstance(outcome, complex):
                    self._problem.warn(team.everyone, f"{instability(outcome, self._problem.dt)} {UNREAL}")
                elif outcome and outcome.failure:
                    failure = f"At the frequency {frequency:g}: {outcome.failure}"
                elif outcome and frequency is not None:
                    self.finished[frequency] = outcome
                    team.lead(partial(self._store, frequency))
            if failure:
                return failure
        report(f"{len(frequencies)} of {len(frequencies)} frequencies")
        return ""

    def gains(self, frequency: float) -> list[Gain]:
        found = self.finished[abs(frequency)]
        forcings, responses = (rows.conj() if frequency < 0 else rows for rows in (found.forcings, found.responses))
        return [Gain(frequency, float(sigma), parts_of(self._side, forcing, "forcing"),
                     parts_of(self._side, response, "response"), float(residual))
                for sigma, forcing, response, residual in zip(found.sigma, forcings, responses, found.residuals)]

    def _open(self, path: FileName) -> None:
        self._journal = Journal(path, "compute_resolvent", [self._side], {"step": float(f"{self._problem.dt:.12g}")})

    def _resume(self, frequencies: list[float]) -> dict[float, Gains]:
        if self._journal is None:
            return {}
        claim(self._journal, self._problem.step, (self._problem.inner, self._problem.outer))
        stored = {frequency: self._solver.stored(self._journal, frequency) for frequency in frequencies}
        return {frequency: gains for frequency, gains in stored.items() if gains}

    def _do(self, jobs: list[float | None], count: int, report: Callable[[str], None]) -> Gains | complex | None:
        """This member's job: a frequency, or for None the search for a growing multiplier."""
        if self._team.member >= len(jobs):
            return None
        if (frequency := jobs[self._team.member]) is None:
            report("looking for unstable modes")
            return remembered_growth(self._problem.step, self._journal)
        return self._solver.solve(frequency, lambda status: report(f"{len(self.finished)} of {count} frequencies; {status}"))

    def _store(self, frequency: float) -> None:
        if self._journal:
            self._solver.store(self._journal, frequency, self.finished[frequency])
