"""Does a recorded solution satisfy its recorded equation, field by field, as well as its solver could be asked to?"""
from __future__ import annotations

import numpy as np

from ..errors import StepError, warn
from ..solvers.jacobian import unusable_jacobian
from ..solvers.model_solver import Stop
from ..solvers.performance import performance
from ..steps.rerun import rerun
from ..steps.solve import SolveOperation, SolveStep
from ..steps.step import Step
from ..support.parallel import Array, generator
from ..tape.records import Node, layout_of
from ..templates.state import State, Trial
from .solvers import require_solving, require_solving_once
from .tolerances import LOOSEST, TIGHTEST, TOLERANCE_MARGIN, excused_error

STABLE_RESIDUAL = 1e-14  # beside the terms of its equation; this needs no solve to be judged
ROUNDING = 1e-12  # by this fraction rounding may have changed each term
SHAKE = 1e-7  # the relative change of the data that shows how large those terms are
NEGLIGIBLE_FIELD = 1e-2  # of the length at which it would balance the other terms
RERUN_MARGIN = 10  # how much less error a second run of the model's solver may happen to leave
ROUGH_SOLVE = 1e-3  # the residual to which errors are worked out


def solve_misfit(solve: SolveOperation, state: State, step: Step) -> float:
    """By what fraction the worst field is not the solution; zero if the solver's tolerance or rounding explains it."""
    assert isinstance(step, SolveStep)
    with solve.context.accuracy.of(ROUGH_SOLVE):
        return _Audit(solve, state, step).misfit()


class _Audit:
    def __init__(self, solve: SolveOperation, state: State, step: SolveStep):
        self._solve, self._state, self._step, self._record = solve, state, step, solve.record
        self._point = solve.point(state)
        self._scales = solve.system.jacobian.scales(self._point)
        self._solution = state[self._record.output]
        self._sizes = self._scales.lengths(self._solution)
        self._allowed = max(excused_error(solve.options.tolerance), solve.context.accepted_misfit)*self._sizes
        # If the result depends on the guess, it is not the solution of the equation, but what one step from there gives.
        self._is_one_step = step.solver.depends_on_guess and solve.options.is_one_linear_solve

    def misfit(self) -> float:
        scales = self._scales
        start = self._solve.own_guess(self._state) if self._is_one_step else self._solution
        residual = self._residual(start)
        errors = self._boundary_errors()
        if np.any(errors > self._allowed):
            return self._fraction(errors, errors > self._allowed)
        if not self._is_one_step and np.all(scales.lengths(residual) <= STABLE_RESIDUAL*(scales.gains @ self._sizes)):
            return 0.0
        errors = scales.lengths(start + self._inverse(residual) - self._solution)
        is_off = ~(errors <= self._allowed)
        if is_off.any():
            self._allowed = np.maximum(self._allowed, self._rounding_errors())
            is_off = ~(errors <= self._allowed)
        if is_off.any():
            require_solving_once(self._solve, self._point)
            is_off &= ~self._left_by_solver(errors, is_off)
        if is_off.any():
            self._require_regular()
            return self._fraction(errors, is_off)
        self._require_fixed_choice(residual)
        return 0.0

    def _residual(self, values: Array) -> Array:
        state = self._state
        if values is not self._solution:
            state = Trial(state, self._record.output, values, self._scales.comm)
        return self._solve.residual_sum.evaluate(state)*self._scales.free

    def _inverse(self, residual: Array) -> Array:
        assert self._step.inverse is not None
        return self._step.inverse.apply(residual[None])[0]

    def _fraction(self, errors: Array, is_off: Array) -> float:
        return float(np.max(np.nan_to_num(errors[is_off]/np.maximum(self._sizes, errors)[is_off], nan=1.0)))

    def _boundary_errors(self) -> Array:
        """Boundary values that the input does not reach may be whatever the model made them."""
        boundary, scales = self._record.boundary, self._scales
        if boundary is None or self._is_one_step or not any(node is boundary for node, _ in self._step.bypasses):
            return np.zeros_like(self._sizes)
        values = self._state[boundary]
        errors = scales.lengths((values - self._solution)*~scales.free)
        return np.where(errors <= ROUNDING*scales.driven_sizes(self._sizes), 0.0, errors)

    def _rounding_errors(self) -> Array:
        """What rounding in all terms does to each field. It is the size of a field that is zero by cancellation."""
        residual_sum, scales = self._solve.residual_sum, self._scales
        change = residual_sum.evaluate(_Shaken(self._state)) - residual_sum.evaluate(self._state)
        signs = generator(scales.comm, 5).choice([-1.0, 1.0], len(change))
        return ROUNDING/SHAKE*scales.lengths(self._inverse(np.nan_to_num(change)*signs*scales.free))

    def _left_by_solver(self, errors: Array, is_off: Array) -> Array:
        """For each field, whether the model's solver leaves such an error when it is run again, for its tolerance."""
        solve, scales = self._solve, self._scales
        values, stop = rerun(solve, self._state)
        if stop is Stop.FAILURE or (stop is Stop.COUNT and not solve.options.is_one_linear_solve):
            return np.zeros_like(is_off)
        if stop is Stop.COUNT:
            require_solving(solve, performance(solve.system, self._point))
        if self._is_one_step:
            start = solve.own_guess(self._state)
            change = start + self._inverse(self._residual(start)) - values
        else:
            change = self._inverse(self._residual(values))
        is_explained = errors <= RERUN_MARGIN*scales.lengths(change)
        is_unsolved = is_off & (errors > LOOSEST*np.maximum(self._sizes, scales.driven_sizes(self._sizes)/NEGLIGIBLE_FIELD))
        if TOLERANCE_MARGIN*solve.options.tolerance > 1:
            return is_explained & ~is_unsolved
        if np.any(is_unsolved & is_explained) and np.any(~is_off & (self._sizes > 0)):
            solve.context.shared("a field is left unsolved", lambda: self._warn_unsolved(int(np.argmax(is_unsolved))))
        return is_explained

    def _warn_unsolved(self, field: int) -> None:
        warn(self._scales.comm,
             f"The model's solver stops before it has solved for field {field} of {self._record.target.name()!r}, which is "
             "too small to show in the norm of the whole residual. The derivative is that of the equation as it is "
             "written. Unless that field is meant to be zero, scale its equation up, or tighten the solver's tolerances.")

    def _require_regular(self) -> None:
        """With a singular Jacobian, an error that the solver rightly left looks as large as a fault of the tape."""
        if self._solve.system.is_singular:
            raise unusable_jacobian("is singular")
        scales = self._scales
        self._inverse(generator(scales.comm, 6).standard_normal(len(scales.free))*scales.free/scales.weights)

    def _require_fixed_choice(self, residual: Array) -> None:
        """The solver's choice among inconsistent solutions may move with the matrix, which we cannot differentiate."""
        correction = self._step.solver.correction
        moving = {self._record.output, *(node for node, _ in self._step.terms)}
        if not (correction and correction.difference) or all(moving.isdisjoint(form.nodes) for form in self._point.forms):
            return
        assert self._step.solver.singular is not None
        choice = correction.difference.apply(self._step.solver.singular.off_left.apply(residual[None]))[0]
        if np.any(self._scales.lengths(choice) > np.maximum(self._allowed, TIGHTEST*self._scales.driven_sizes(self._sizes))):
            raise StepError(
                "the declared nullspace is only nearly null, or the right-hand side is not in the range, so the result "
                "depends on how the solver deals with that; and that changes with the perturbation, as the matrix does. "
                "Pass transpose_nullspace= too, so that the right-hand side is made consistent; or fix the mode with a "
                "Lagrange multiplier or a boundary condition.")


class _Shaken:
    """A state in which each entry of each field is changed by a small random fraction."""

    def __init__(self, state: State):
        self._state, self.start = state, state.start

    def __getitem__(self, node: Node) -> Array:
        values, layout = self._state[node], layout_of(node)
        if layout.is_numbers:  # which may be exponents or switches
            return values
        return values*(1 + SHAKE*generator(layout.comm, 7, node.position + 1).standard_normal(len(values)))

    def digest(self, node: Node) -> bytes:
        return self._state.digest(node) + b"shaken at %d" % node.position
