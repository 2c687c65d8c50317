"""Solving a recorded equation again, to rounding error, whatever the tolerance of the model's own solver."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from ..errors import StepError
from ..support.maps import Map
from ..support.parallel import Array, length

MOST_ITERATIONS = 80
SHORTEST_STEP = 1e-3


def newton(comm: MPI.Comm, guess: Array, residual: Callable[[Array], Array],
           inverse_at: Callable[[Array], Map]) -> Array:
    """Damped Newton iteration that keeps its Jacobian for as long as the corrections shrink fast."""
    def correction(values: Array) -> tuple[Array, float]:
        misfit = residual(values)
        if not np.isfinite(length(comm, misfit)):
            return misfit, np.inf
        change = inverse.apply(misfit[None])[0]
        return change, length(comm, change)

    solution, inverse, is_fresh = guess, inverse_at(guess), True
    change, size = correction(solution)
    scale, damping = length(comm, guess), 1.0
    for _ in range(MOST_ITERATIONS):
        if not np.isfinite(size) or damping < SHORTEST_STEP:
            break
        trial = solution - damping*change
        reference = max(length(comm, trial), 1e-3*scale)
        if size <= 1e-14*reference:
            return trial
        next_change, next_size = correction(trial)
        if size <= 1e-9*reference and not next_size < size/2:  # only rounding is left
            return trial
        if next_size < (1 - damping/4)*size:
            is_fast = next_size < size/20
            solution, change, size, damping, is_fresh = trial, next_change, next_size, 1.0, False
            if is_fast:
                continue
        elif is_fresh:
            damping /= 2
            continue
        inverse, is_fresh = inverse_at(solution), True
        change, size = correction(solution)
    raise StepError("Newton's method did not converge when the model was replayed. Use a smaller perturbation, or "
                    "shorter time steps.")
