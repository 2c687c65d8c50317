"""The singular values of the resolvent at one frequency, and their place in a restart file.

A force acts on a step as half a kick before it and half a kick after it, each of its mean over the step. With
``z = exp(iω horizon)`` the response to ``f exp(iωt)`` then solves ``(z - L) u = kick (1 + L) f``, where
``kick = horizon (1 + z)/4``. That is of second order, and for Crank-Nicolson it is the forced scheme itself.
"""
from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from functools import partial

import numpy as np
from petsctools import OptionsManager

from ..eigen.options import eigensolver
from ..eigen.rows import as_complex, on_pairs
from ..eigen.svd import SingularValueProblem
from ..errors import GSTError
from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..restart.journal import Journal
from ..support.parallel import Array
from ..support.shell import Action
from ..support.spaces import Side
from .step import SteadyStep
from .transfer import DAMPING, Transfer

TOLERANCE = 1e-8  # SLEPc's default
SUSPECT_AMPLIFICATION = 1e10  # by a transfer, from which z may be an eigenvalue
LARGEST_AMPLIFICATION = 1e14  # from which it is one, to rounding
DAMPED_SHARE = 1e-2  # of the forcing, that may go into the damping which a neutral multiplier was given
STORED_MISFIT = 1e-4  # in the equation of a stored response, relative to its forcing
STORED_ROUNDING = 1e-9  # and relative to the response


@dataclass
class Gains:
    """With a complex row of `forcings` and of `responses` for each."""

    sigma: Array
    forcings: Array
    responses: Array
    residuals: Array
    products: int = 0
    failure: str = ""


@dataclass
class Operator:
    """What the singular value solver needs."""

    source: Side
    target: Side
    tangent: Action
    adjoint: Action

    def width(self, wanted: int) -> int:
        return min(wanted, 2)


class GainSolver:
    """Refuses bad options when it is made. At frequency zero the resolvent is real, and costs a quarter."""

    def __init__(self, step: SteadyStep, horizon: float, inner: InputNorm, outer: Norm, count: int, options: OptionsManager,
                 frequencies: list[float]):
        self._step, self._horizon, self.count = step, horizon, count
        self._problems: dict[bool, SingularValueProblem] = {}  # by whether the resolvent is complex
        if not all(frequencies):
            self._problems[False] = SingularValueProblem(inner, outer, count, options)
        if any(frequencies):
            self._problems[True] = SingularValueProblem(inner.doubled(), outer.doubled(), count, options)
        with eigensolver(options, step.comm) as eps:
            eps.setTolerances(TOLERANCE)
            eps.setFromOptions()
            self._tolerance = eps.getTolerances()[0]
        self._guesses: dict[bool, Array] = {}

    def solve(self, frequency: float, report: Callable[[str], None]) -> Gains:
        horizon, is_complex, z = self._horizon, bool(frequency), np.exp(1j*frequency*self._horizon)
        problem = self._problems[is_complex]
        with closing(self._transfer(z)) as transfer:
            def response(through: Action, block: Array) -> Array:
                return _kick(horizon, transfer.z)/transfer.z*(block + (1 + transfer.z)*through(block))

            actions: list[Action] = [partial(response, transfer.apply),
                                     lambda block: response(transfer.transpose, block.conj()).conj()]
            side, (forward, backward) = problem.inner.side, map(on_pairs, actions) if is_complex else actions
            found = problem.solve(Operator(side, side, forward, backward), report,
                                  self._guesses.get(is_complex), is_complex=is_complex)
        forcings, responses = (as_complex(rows) if is_complex else rows + 0j for rows in (found.vectors, found.responses))
        if not found.failure:
            self._guesses[is_complex] = found.guess
            length = self._step.balance.length
            amplification = found.sigma[0]*length(responses[0])/length(forcings[0])/horizon
            if amplification > LARGEST_AMPLIFICATION or amplification*abs(transfer.z - z) > DAMPED_SHARE:
                raise GSTError(f"The gain at frequency {frequency:g} has no bound, as the forcing excites a neutral mode of "
                               "that frequency, such as a conserved quantity or a boundary value that the step keeps. Leave "
                               "the frequency out, or keep the forcing from that mode with ic_bcs or ic_constraint.")
        return Gains(found.sigma, forcings, responses, found.residuals, found.products, found.failure)

    def store(self, journal: Journal, frequency: float, gains: Gains) -> None:
        journal.log(frequency, [self._step.side]*4).append(
            [gains.forcings.real, gains.forcings.imag, gains.responses.real, gains.responses.imag],
            [self._tolerance, *gains.sigma, *gains.residuals])

    def stored(self, journal: Journal, frequency: float) -> Gains | None:
        """If the file has enough of them, to the tolerance."""
        for entry in journal.log(frequency, [self._step.side]*4).entries():
            tolerance, *numbers = entry.numbers
            if tolerance <= self._tolerance and len(entry.blocks[0]) >= self.count:
                sigma, residuals = np.reshape(numbers, (2, -1))[:, :self.count]
                parts = [block[:self.count] for block in entry.blocks]
                gains = Gains(sigma, parts[0] + 1j*parts[1], parts[2] + 1j*parts[3], residuals)
                if not self._is_a_response(frequency, gains):
                    raise journal.foreign("another model or base state")
                return gains
        return None

    def _transfer(self, z: complex) -> Transfer:
        """A neutral mode that the forcing does not excite would still be excited by rounding, so it is damped a little."""
        transfers, balance = self._step.transfers, self._step.balance
        transfer = transfers.at(z)
        if not transfers.is_factorised or transfer.z != z:
            return transfer
        probe = balance.random_state(0)
        if (size := balance.length(transfer.apply(probe[None])[0])) < SUSPECT_AMPLIFICATION*balance.length(probe):
            return transfer
        transfer.close()
        damped = transfers.at(z*(1 + DAMPING))
        if not balance.length(damped.apply(probe[None])[0]) > size/2:
            return damped
        damped.close()
        return transfers.at(z)

    def _is_a_response(self, frequency: float, gains: Gains) -> bool:
        """Short steps of two models hardly differ, but their gains may. So the equation of the response is tested."""
        length, z = self._step.balance.length, np.exp(1j*frequency*self._horizon)
        kick, response = _kick(self._horizon, z)*gains.forcings[0], gains.sigma[0]*gains.responses[0]
        misfit = self._step.tangent((response + kick)[None])[0] + kick - z*response
        return not gains.sigma[0] or length(misfit) <= STORED_MISFIT*length(kick) + STORED_ROUNDING*length(response)


def _kick(horizon: float, z: complex) -> complex:
    return horizon*(1 + z)/4
