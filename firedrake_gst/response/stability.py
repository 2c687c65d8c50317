"""Is the base state unstable? The multipliers of one step crowd around 1, so the largest is not found directly.

Short Arnoldi runs on transfers with real z, which are long implicit steps, look at one time scale after another. A
Ritz value outside the unit circle may only show transient growth, so it counts once a transfer at that very value has
made it converge. An instability is therefore certain when it is reported, but a very weak one may be missed.
"""
from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass

import numpy as np
from slepc4py import SLEPc

from ..eigen.options import options_manager
from ..eigen.schur import ATTEMPTS, Eigensolves, InvariantSubspace, try_solving
from ..restart.journal import Journal
from ..support.matrices import vector
from ..support.parallel import Array
from ..support.shell import Action
from .step import SteadyStep
from .transfer import SingularStep, multipliers_of

NEUTRAL = 1e-8  # a multiplier this near the unit circle neither grows nor decays
CONVERGED = 1e-9  # the relative residual of a Ritz value that is taken for an eigenvalue
PLAUSIBLE = 0.25  # and of one that is worth a closer look,
LIGHT_DAMPING = 0.02  # if its damping ratio is below this
TIME_SCALES = 0.3*8.0**-np.arange(6)  # log z of the real transfers
CLOSER_LOOKS = 2
OFFSET = 1e-6  # of a transfer from its suspect, which may be an eigenvalue

GLANCE = {"eps_ncv": 30, "eps_max_it": 1}  # at L itself
LONG_RUN = {"eps_ncv": 100, "eps_max_it": 12}  # on L itself, where transfers are not factorised
SURVEY = {"eps_ncv": 60, "eps_max_it": 1}  # of a real transfer
CLOSER_LOOK = {"eps_ncv": 20, "eps_max_it": 6}  # at a suspect


@dataclass
class Ritz:
    multiplier: complex
    residual: float
    uncertainty: float

    @property
    def damping_ratio(self) -> float:
        logarithm = np.log(self.multiplier)
        return -logarithm.real/max(abs(logarithm), NEUTRAL)

    @property
    def is_suspect(self) -> bool:
        """Of a pair, the one above the real axis."""
        return (CONVERGED < self.residual < PLAUSIBLE and self.multiplier.imag >= 0 and self.multiplier.real > 0
                and self.damping_ratio < LIGHT_DAMPING)


def remembered_growth(step: SteadyStep, journal: Journal | None) -> complex | None:
    """`growing_multiplier`, which a restart file keeps."""
    log = None if journal is None else journal.log("stability", [step.side])
    if log:
        return complex(*log.numbers()[0]) or None
    multiplier = growing_multiplier(step)
    if log is not None:
        log.append([np.zeros((1, step.side.size))], [multiplier.real, multiplier.imag] if multiplier else [0, 0])
    return multiplier


def growing_multiplier(step: SteadyStep) -> complex | None:
    """An eigenvalue outside the unit circle, if one is found."""
    suspects: list[Ritz] = []
    for found in _surveys(step):
        if (growing := _growing([ritz.multiplier for ritz in found if ritz.residual <= CONVERGED])) is not None:
            return growing
        suspects += [ritz for ritz in found if ritz.is_suspect]
    for _ in range(CLOSER_LOOKS):
        if not suspects:
            break
        suspect = min(suspects, key=lambda ritz: (ritz.damping_ratio - LIGHT_DAMPING)/ritz.residual)
        nearest = _nearest(step, suspect.multiplier*(1 + OFFSET)/min(1, abs(suspect.multiplier)))
        if (growing := _growing(list(nearest))) is not None:
            return growing
        cleared = abs(nearest - suspect.multiplier).max(initial=suspect.uncertainty)
        suspects = [ritz for ritz in suspects if abs(ritz.multiplier - suspect.multiplier) > cleared]
    return None


def _growing(multipliers: list[complex]) -> complex | None:
    largest = max(multipliers, key=abs, default=0j)
    return complex(largest.real, abs(largest.imag)) if abs(largest) > 1 + NEUTRAL else None


def _surveys(step: SteadyStep) -> Iterator[list[Ritz]]:
    is_factorised = step.transfers.is_factorised
    for limits in [GLANCE] if is_factorised else [GLANCE, LONG_RUN]:
        values, residuals = _ritz_values(step, step.tangent, limits)
        yield list(map(Ritz, values, residuals, residuals*abs(values)))
    for scale in TIME_SCALES if is_factorised else ():
        with closing(step.transfers.at(np.exp(scale))) as transfer:
            values, residuals = _ritz_values(step, transfer.apply, SURVEY)
        multipliers = multipliers_of(transfer, values)
        yield list(map(Ritz, multipliers, residuals, residuals*abs(multipliers/(1 + values))))
        if abs(multipliers - 1).min(initial=np.inf) > scale:  # nothing is slower
            return


def _solves(step: SteadyStep, limits: dict[str, int], is_complex: bool = False) -> Eigensolves:
    options = options_manager({**limits, "eps_tol": CONVERGED}, None, "gst_stability")
    return Eigensolves(step.side, options, 1, 0, is_complex)


def _ritz_values(step: SteadyStep, operator: Action, limits: dict[str, int]) -> tuple[Array, Array]:
    """With their relative residuals, converged or not."""
    cycles: list[tuple[list[complex], list[float]]] = [([], [])]
    for attempt in range(ATTEMPTS):
        with _solves(step, limits).solver(step.balance.on_states(operator), 1, step.side.dimension) as eps:
            eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)  # Crank-Nicolson's stiff modes crowd around -1
            eps.setTrackAll(True)
            eps.setMonitor(lambda _, cycle, converged, values, residuals: cycles.append((values, residuals)))
            eps.setInitialSpace(vector(step.comm, step.balance.samples.noise(attempt)))
            if try_solving(eps):
                break
    values, residuals = step.comm.bcast(cycles[-1])
    return np.array(values, dtype=complex), np.array(residuals)


def _nearest(step: SteadyStep, z: complex) -> Array:
    """The eigenvalues near z that converge quickly."""
    try:
        transfer = step.transfers.at(z)
    except SingularStep:
        return np.empty(0)
    with closing(transfer):
        subspace = InvariantSubspace(step.balance.on_states(transfer.apply), _solves(step, CLOSER_LOOK, bool(z.imag)),
                                     step.balance.samples)
        subspace.grow(1, lambda: True)
    return multipliers_of(transfer, subspace.values)
