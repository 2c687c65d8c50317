"""The derivative against the model itself, run again from a perturbed input.

One run settles it if the two agree. Otherwise further runs tell the causes apart. Only a missing link, which shows as a
value that differs between the recordings although L takes it for given, and a model that does not repeat itself, are
refused. Solver noise, a kink and strong nonlinearity are the model's own.
"""
from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np

from ..errors import GSTError, StepError, warn
from ..support.parallel import Array
from ..support.sampling import Samples
from ..support.spaces import Side, field_lengths, relative_differences
from ..tape.ends import Ends
from ..tape.window import Window
from .parting import Parting, partings

BEST_REPORTED = 1e-9  # a closer agreement is luck in the rounding
FIRST_STEP = 1e-6  # relative to each field of the input, for a model that neither damps nor amplifies
FURTHER_STEPS = 1e-2, 1e2, 1e-4, 1e4, 1e-6  # as multiples of the first
STEPS_AT_REST = 1e-10, 1e-14, 1e-18, 1e6, 1e10  # likewise, for a state that gives no hint of its units
STEPS_FOR_LOOPS = 1e-3, 1e-4  # above the tolerance of an iteration, and still nearly linear
LARGEST_STEP = 1e-2
AGREEMENT = 1e-3  # the misfit that passes, relative to each field's response
CLOSE_AGREEMENT = 1e-5  # the same, where a value that L takes for given has changed
DOUBTFUL = 3e-2  # a misfit that is the model's own, and yet so large that it is worth a warning
ROUNDING = 1e-14  # of each field of the output
REPLAY_ROUNDING = 1e-13  # the same, between two exact solutions of a model that does not amplify
SYSTEMATIC = 0.1  # by how much a misfit may change with the step, and still not be noise or curvature
UNKNOWN = Parting(0, "a value that could not be named")


class NotRepeatable(GSTError):
    pass


class Subject(Protocol):
    """The propagator under test."""

    source: Side
    target: Side

    def tangent(self, block: Array) -> Array: ...

    def states(self) -> tuple[Array, Array]: ...

    def significant_states(self) -> tuple[Array, Array]: ...

    def direction_at(self, start: Array, end: Array) -> Array: ...

    def replayed(self, perturbation: Array) -> Array:
        """The response of the recorded equations, nonlinear as they are."""


@dataclass
class Trial:
    step: float
    slope: Array  # the change of the output, over the step
    misfit: float  # in the worst field
    partings: list[Parting]


@dataclass
class SecondRun:
    """`rerun` records the model from other input values, and `audit` refuses a recording that is not its own run.

    `replay` gives the output of a recording's equations, solved to rounding from a shifted input.
    """

    subject: Subject
    window: Window
    rerun: Callable[[Array], Window]
    audit: Callable[[Window], None]
    replay: Callable[[Window, Array], Array]
    accepted: float | None

    def check(self) -> str:
        """Returns a sentence on what was found."""
        return self._check_about(*self.subject.states())

    def _check_about(self, start: Array, end: Array) -> str:
        subject, self._start, self._end = self.subject, start, end
        self._direction = subject.direction_at(start, end)
        self._response = subject.tangent(self._direction[None])[0]
        self._leftovers: set[int] = set()
        trials: list[Trial] = []
        growth = self._growth
        self._first_step = min(FIRST_STEP/(np.sqrt(growth) if growth > 1 else growth), LARGEST_STEP/100)
        for step in self._steps():
            trials += filter(None, [self._try(step)])
            if step == self._first_step and not (trials and self._passes(trials[0])):
                if (states := self._states_without_noise()) is not None:
                    return self._check_about(*states)
                self._require_repeatable()
            if passed := next(filter(self._passes, trials), None):
                self._require_same_loops(trials)
                return self._agreement(passed)
        if not trials:
            raise GSTError("The model's solvers failed from every perturbed input, so its derivative could not be checked. "
                           "Make them more robust, or run it once under record() and analyse that.")
        best = min(trials, key=lambda trial: trial.misfit)
        self._require_same_equations(best)
        return self._agreement(best) if best.misfit <= AGREEMENT else self._own_misfit(best, trials)

    def _states_without_noise(self) -> tuple[Array, Array] | None:
        """If the size of a field, which set that of its perturbation, was noise."""
        try:
            start, end = self.subject.significant_states()
        except StepError:
            return None
        return (start, end) if np.any((self._lengths(end) == 0) & (self._lengths(self._end) > 0)) else None

    @property
    def _growth(self) -> float:
        """Of a perturbation relative to the state, in the field where it is least."""
        sizes, responses = self._lengths(self._end), self._lengths(self._response)
        is_known = (sizes > 0) & (responses > 0)
        return float(np.min(responses[is_known]/sizes[is_known])) if is_known.any() else 1.0

    def _steps(self) -> list[float]:
        first = self._first_step
        steps = [first, *(first*factor for factor in FURTHER_STEPS if first*factor <= LARGEST_STEP)]
        has_units = field_lengths(self.window.comm, self.subject.source.fields, self._start).any()
        return steps + [first*factor for factor in STEPS_AT_REST if not has_units]

    def _try(self, step: float) -> Trial | None:
        try:
            other = self.rerun(self._start + step*self._direction)
        except fd.ConvergenceError:
            return None
        slope = (_output(other) - self._end)/step
        errors = self._lengths(slope - self._response)
        sizes = np.maximum(self._lengths(slope), self._lengths(self._response))
        # A smaller step gets no more allowance, or it would pass anything.
        rounding = ROUNDING*self._lengths(self._end)/max(abs(step), self._first_step)
        misfit = float(np.max(np.maximum(errors - rounding, 0)/np.where(sizes > 0, sizes, 1)))
        return Trial(step, slope, misfit, partings(self.window, other)) if np.isfinite(errors).all() else None

    def _links(self, trial: Trial) -> list[Parting]:
        return [parting for parting in trial.partings if parting.index not in self._leftovers]

    def _passes(self, trial: Trial) -> bool:
        return trial.misfit <= (self.accepted or self._allowed(trial))

    def _allowed(self, trial: Trial) -> float:
        return CLOSE_AGREEMENT if any(parting.is_value for parting in self._links(trial)) else AGREEMENT

    def _require_repeatable(self) -> None:
        other = self.rerun(self._start)
        parted = partings(self.window, other)
        sizes = np.maximum(self._lengths(self._end), FIRST_STEP*self._lengths(self._response))
        drift = np.max(self._lengths(_output(other) - self._end)/np.where(sizes > 0, sizes, 1))
        if not drift <= (self.accepted or (CLOSE_AGREEMENT if parted else DOUBTFUL)):
            where = f" The two recordings first part in {parted[0].description}." if parted else ""
            raise NotRepeatable(
                f"The model does not repeat itself: from the same input, its output differs by {drift:.1e} of its size."
                f"{where} Have the function make or reset all that it changes (its clock, older time levels, the seed of "
                "its random numbers), or name that in hold=.")
        self._leftovers = {parting.index for parting in parted if parting.is_value}  # of earlier calls, and harmless

    def _require_same_loops(self, trials: list[Trial]) -> None:
        """A loop to a tolerance ends at once at a steady state, and also for a perturbation below that tolerance."""
        if not self._is_steady or not (any(map(self._other_steps, trials)) or self._has_norms):
            return
        first = self._try(STEPS_FOR_LOOPS[0])
        if first and (parting := self._other_steps(first)) and not self._passes(first):
            if (second := self._try(STEPS_FOR_LOOPS[1])) and self._is_systematic(first, [second]):
                raise self._missing_link(first, parting)

    def _other_steps(self, trial: Trial) -> Parting | None:
        return next((parting for parting in trial.partings if not parting.is_value), None)

    @property
    def _is_steady(self) -> bool:
        start = self._start if self.subject.source.matches(self.subject.target) else 0
        return bool(np.all(self._lengths(self._end - start) <= STEPS_FOR_LOOPS[1]*self._lengths(self._end)))

    @property
    def _has_norms(self) -> bool:
        """Whether the model assembles numbers from its state, as a test for convergence does."""
        return any(isinstance(node.owner, float) for node in self.window.active)

    def _is_systematic(self, best: Trial, trials: list[Trial]) -> bool:
        error = best.slope - self._response
        worst = np.argmax(relative_differences(self.window.comm, self.subject.target.fields, best.slope, self._response))
        return any(self._lengths(other.slope - best.slope)[worst] <= SYSTEMATIC*self._lengths(error)[worst]
                   for other in trials if other is not best)

    def _require_same_equations(self, best: Trial) -> None:
        """Solved exactly from one input, the equations of the two recordings differ by a missing link, and by no noise."""
        effects = []
        for step in dict.fromkeys((best.step, self._first_step, self._first_step/100)):
            shift = step*self._direction
            try:
                ours, theirs = self.replay(self.window, shift), self.replay(self.rerun(self._start + shift), 0*shift)
            except (StepError, fd.ConvergenceError):
                continue
            sizes = step*np.maximum(self._lengths(best.slope), self._lengths(self._response))
            rounding = REPLAY_ROUNDING*max(self._growth, 1)*self._lengths(self._end)
            effects.append(np.max(np.maximum(self._lengths(theirs - ours) - rounding, 0)/np.where(sizes > 0, sizes, 1)))
            if effects[-1] <= (self.accepted or self._allowed(best)) and (
                    step >= self._first_step or np.all(rounding <= CLOSE_AGREEMENT*sizes)):
                return
        if effects or self._links(best):
            raise self._missing_link(best, next(iter(self._links(best)), UNKNOWN))

    def _missing_link(self, best: Trial, parting: Parting) -> GSTError:
        remedy = (
            "It is computed from the state off the tape: through an array, a float, or under stop_annotating. If it is "
            "to keep its recorded values, as an adaptive time step should, name it in hold=, or pass hold=\"numbers\". "
            "Otherwise compute it with assemble, assign or interpolate, with annotation on." if parting.is_value else
            "Give its loops a fixed length, and its adaptive time step, if it has one, to hold=.")
        return GSTError(f"A second run of the model, from a perturbed input, misses the derivative by {best.misfit:.1e} at "
                        f"the best step size, so the recording lacks a link. The two recordings first part in "
                        f"{parting.description}. {remedy}")

    def _own_misfit(self, best: Trial, trials: list[Trial]) -> str:
        """The equations are the same in both runs. So do they hold in the second, and is L their derivative?"""
        gap = self._replay_misfit(best.step, best.slope)
        if gap > SYSTEMATIC*best.misfit:
            largest = max(trial.step for trial in trials if trial.step <= max(LARGEST_STEP, best.step))
            self.audit(self.rerun(self._start + largest*self._direction))
            return self._caveat(min(gap, best.misfit), "the tolerances of its solvers, or rounding,",
                                "Tighten them, or shorten the window.")
        if self._replay_misfit(min(best.step, self._first_step), self._response) <= AGREEMENT:
            return f"Checked against a second run of the model, which follows the recorded equations to {gap:.0e}."
        if self._is_systematic(best, trials) and self._is_linear(best):
            raise GSTError(f"A second run of the model misses the derivative by {best.misfit:.1e}, although it follows the "
                           "recorded steps. So one of those has a wrong derivative: look for a block or an external "
                           "operator of your own. verify(L) tests them without a second run.")
        return self._caveat(best.misfit, "a kink at the recorded state, or very strong nonlinearity,",
                            "L is the derivative of the branch that was taken; perturbed_growth shows what the model does.")

    def _replay_misfit(self, step: float, slope: Array) -> float:
        try:
            replayed = self.subject.replayed(step*self._direction)/step
        except StepError:
            return np.inf
        return float(np.max(relative_differences(self.window.comm, self.subject.target.fields, replayed, slope)))

    def _caveat(self, misfit: float, cause: str, remedy: str) -> str:
        sentence = f"Checked against a second run of the model, which differs by {misfit:.0e}: {cause} can do that."
        if misfit > DOUBTFUL:
            warn(self.window.comm, f"{sentence} {remedy}")
        return sentence

    def _is_linear(self, best: Trial) -> bool:
        """As a derivative is, and a kink or a limiter is not."""
        part = self._direction*(2*Samples(self.subject.source).noise(1))
        try:
            outputs = [_output(self.rerun(self._start + best.step*shift)) for shift in (part, self._direction - part)]
        except fd.ConvergenceError:
            return False
        slope = (np.array(outputs) - self._end).sum(axis=0)/best.step
        return bool(SYSTEMATIC*best.misfit >= np.max(
            relative_differences(self.window.comm, self.subject.target.fields, slope, best.slope)))

    def _agreement(self, trial: Trial) -> str:
        return f"Checked against a second run of the model, which agrees to {max(trial.misfit, BEST_REPORTED):.0e}."

    def _lengths(self, values: Array) -> Array:
        return field_lengths(self.window.comm, self.subject.target.fields, values)


def _output(window: Window) -> Array:
    ends = Ends(window.outputs, True)
    return ends.collect({node: node.seen() for node in ends.nodes if node.seen is not None})
