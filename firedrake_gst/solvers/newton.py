"""Solving a recorded equation again, to rounding error, whatever the tolerance of the model's own solver."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..errors import StepError
from ..support.maps import Map
from ..support.parallel import Array
from .scales import Scales

MOST_ITERATIONS = 80
SHORTEST_STEP = 1e-3
FAST = 20  # the Jacobian is kept for as long as each correction is this many times smaller than the last
# Corrections, each beside the size of its field.
CONVERGED = 1e-14
NEAR_ROUNDING = 1e-9  # below this, a correction that stops shrinking is rounding error
NEGLIGIBLE_FIELD = 1e-3  # of its guess, or of the length at which it would balance the other terms


def newton(guess: Array, residual: Callable[[Array], Array], linearised: Callable[[Array], tuple[Map, Scales]]) -> Array:
    """Damped Newton iteration. `linearised` gives the inverse of the Jacobian at some values, and its scales."""
    def correction(values: Array) -> tuple[Array, Array]:
        misfit = residual(values)
        if not np.isfinite(lengths := scales.lengths(misfit)).all():
            return misfit, np.full_like(lengths, np.inf)
        change = inverse.apply(misfit[None])[0]
        return change, scales.lengths(change)

    solution, (inverse, scales), is_fresh = guess, linearised(guess), True
    change, lengths = correction(solution)
    guess_lengths, damping = scales.lengths(guess), 1.0
    for _ in range(MOST_ITERATIONS):
        if not np.isfinite(lengths).all() or damping < SHORTEST_STEP:
            break
        trial = solution - damping*change
        sizes = _sizes(scales, scales.lengths(trial), guess_lengths, lengths)
        size = _relative(lengths, sizes)
        if size <= CONVERGED:
            return trial
        next_change, next_lengths = correction(trial)
        next_size = _relative(next_lengths, sizes)
        if size <= NEAR_ROUNDING and not next_size < size/2:
            return trial
        # A field that was zero until now has no size by which to judge its first correction.
        is_waking = is_fresh and np.isfinite(next_lengths).all() and np.any((sizes == 0) & (next_lengths > 0))
        if next_size < (1 - damping/4)*size or is_waking:
            solution, change, lengths, damping, is_fresh = trial, next_change, next_lengths, 1.0, False
            if next_size < size/FAST:
                continue
        elif is_fresh:
            damping /= 2
            continue
        (inverse, scales), is_fresh = linearised(solution), True
        change, lengths = correction(solution)
    raise StepError("Newton's method did not converge when the model was replayed. Use a smaller perturbation, or "
                    "shorter time steps.")


def _sizes(scales: Scales, lengths: Array, guess: Array, change: Array) -> Array:
    lengths = np.maximum.reduce([lengths, change, NEGLIGIBLE_FIELD*guess])
    return np.maximum(lengths, NEGLIGIBLE_FIELD*scales.driven_sizes(lengths))


def _relative(lengths: Array, sizes: Array) -> float:
    """The worst of the fields."""
    return float(np.max(np.divide(lengths, sizes, out=np.where(lengths == 0, 0.0, np.inf), where=sizes > 0)))
