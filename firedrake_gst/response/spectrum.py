"""The search for eigenvalues of a propagator, with their right and left vectors: the largest, or those near a target."""
from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass

import numpy as np
from petsctools import OptionsManager
from scipy.optimize import linear_sum_assignment

from ..eigen.resume import SolveLog
from ..eigen.schur import Eigensolves, InvariantSubspace
from ..engines.power import PowerEngine
from ..restart.journal import Journal
from ..support.parallel import Array
from ..support.shell import Action
from .step import SteadyStep, root_of
from .transfer import SingularStep, multipliers_of

EXTRA_BASIS, EXTRA_BASIS_NEAR_TARGET = 40, 20
EQUAL = 1e-7  # the relative difference of two copies of an eigenvalue
PARTNER = 1e-4  # how far the adjoint's eigenvalues may be from the direct ones, as both can be ill-conditioned
# Sweeps round relative to the largest multiplier. Beside it, one is
LOST = 1e-10  # noise if it is this small,
DOUBTFUL = 1e-4  # and from here down is trusted only if the direct and the adjoint solve
AGREEMENT = 1e-6  # agree on it this well.
OFFSET = 1e-7  # of z from the target's multiplier, which may be an eigenvalue
RATE_ERROR = 1e-6  # beyond which z is moved outwards,
BACKING_OFF = 4.0**np.arange(1, 4)  # by these multiples of the distance of the modes,
FARTHEST_OFFSET = 2  # but no further than this
LEAST_RETREAT = 1e-3  # of z from a target that is singular to rounding; it also goes at least to the unit circle
NEAR_TIE = 0.01  # the nearest mode is not searched for again over this share of its distance
WIDEST_SEARCH = 1.5  # beyond the farthest wanted mode


@dataclass
class Eigenpairs:
    """The vectors are complex rows in the scales of the step's balance, with ``left @ L = multiplier*left``."""

    multipliers: Array
    right: Array
    left: Array
    has_converged: bool
    supported: int  # how many of them are not lost in rounding


class Search:
    """Refuses bad options when it is made. `target` is the logarithm of a multiplier of the step."""

    def __init__(self, step: SteadyStep, count: int, target: complex | None, options: OptionsManager,
                 journal: Journal | None):
        self._step, self._count, self._target, self._journal = step, count, target, journal
        extra = EXTRA_BASIS if target is None else EXTRA_BASIS_NEAR_TARGET
        self._solves = Eigensolves(step.side, options, count, extra, is_complex=bool(target and target.imag))
        self._subspaces: list[InvariantSubspace] = []
        self.solves = 0  # with a transfer

    def status(self) -> str:
        direct, adjoint = [min(self._count, len(subspace.values)) for subspace in self._subspaces[-2:]] or (0, 0)
        work = f"{self._step.sweeps} sweeps" + (f", {self.solves} solves" if self._target is not None else "")
        return f"{work}, {direct} direct and {adjoint} adjoint modes of {self._count}"

    def run(self) -> Eigenpairs:
        return self._largest() if self._target is None else self._nearest(self._target)

    def _largest(self) -> Eigenpairs:
        """What rounding hides in a power is found from a lower one."""
        step = self._step
        found = self._largest_of(step.tangent, step.adjoint)
        root, exponent = root_of(step.engine)
        for lower in (power for power in range(exponent//2, 0, -1) if not exponent % power):
            if found.supported == len(found.multipliers):
                break
            engine = PowerEngine(root, lower)
            found = self._largest_of(step.counting(engine.tangent), step.counting(engine.adjoint))
            found.multipliers **= exponent//lower
        return found

    def _largest_of(self, tangent: Action, adjoint: Action) -> Eigenpairs:
        direct, transposed = self._pair(tangent, adjoint)
        has_converged = direct.grow(self._count, lambda: direct.newest <= max(
            (1 + EQUAL)*abs(direct.values[self._count - 1]), LOST*abs(direct.values[0])))
        found, gaps = _with_partners(direct, transposed, np.arange(min(self._count, len(direct.values))), has_converged)
        sizes, largest = abs(found.multipliers), abs(found.multipliers).max(initial=0)
        is_lost = (sizes <= LOST*largest) | ((sizes < DOUBTFUL*largest) & (gaps > AGREEMENT*sizes))
        found.supported = _leading(~is_lost)
        return found

    def _nearest(self, target: complex) -> Eigenpairs:
        """Where L is far from normal, a transfer among the eigenvalues is huge and rounds them away. It then backs off."""
        try:
            found, error, reach = self._nearest_from(target, OFFSET)
        except SingularStep:
            found, error, reach = self._nearest_from(target, max(-target.real, LEAST_RETREAT))
        for offset in reach*BACKING_OFF:
            if error <= RATE_ERROR or not found.has_converged or not offset < FARTHEST_OFFSET:
                break
            other, other_error, _ = self._nearest_from(target, offset)
            if other.has_converged and other_error < error:
                found, error = other, other_error
            elif error < np.inf:
                break
        return found

    def _nearest_from(self, target: complex, offset: float) -> tuple[Eigenpairs, float, float]:
        """The largest eigenvalues of a transfer belong to the multipliers nearest its z.

        Also gives their relative error as rates, and the distance of the farthest from the target.
        """
        step, count = self._step, self._count

        def counted(action: Action) -> Action:
            def solve(block: Array) -> Array:
                self.solves += len(block)
                step.on_progress()
                return action(block)
            return solve

        def distances() -> Array:
            """Between logarithms, in which the order may differ a little from that of the transfer's eigenvalues."""
            with np.errstate(divide="ignore"):
                return abs(np.log(multipliers_of(transfer, direct.values)/np.exp(target)))

        def chosen() -> Array:
            return np.argsort(distances(), kind="stable")[:count]

        def is_enough() -> bool:
            with np.errstate(over="ignore"):
                nearer = 1/np.expm1(distances()[chosen()[-1]] + abs(np.log(transfer.z/np.exp(target) + 0j)))
            smallest = max(nearer, abs(direct.values[chosen()]).min()/WIDEST_SEARCH, LOST*abs(direct.values[0]))
            is_hit = count == 1 and distances().min() <= 10*OFFSET
            return is_hit or direct.newest <= smallest*(1 + (NEAR_TIE if count == 1 else EQUAL))

        with closing(step.transfers.at(np.exp(target + offset))) as transfer:
            direct, transposed = self._pair(counted(transfer.apply), counted(transfer.transpose))
            has_converged = direct.grow(count, is_enough)
            found, gaps = _with_partners(direct, transposed, chosen(), has_converged)
        found.supported = _leading(abs(found.multipliers) > LOST*abs(direct.values).max(initial=0))
        values = multipliers_of(transfer, found.multipliers)
        errors = gaps/abs(found.multipliers*(1 + found.multipliers) + LOST)  # of the logarithms
        found.multipliers = np.where(abs(values.imag) <= LOST*abs(values - transfer.z), values.real, values)
        reach = distances()[chosen()].max(initial=0)
        return found, errors.max()/(abs(target) + reach + OFFSET) if len(values) == count else np.inf, reach

    def _pair(self, operator: Action, transpose: Action) -> tuple[InvariantSubspace, InvariantSubspace]:
        balance, solves = self._step.balance, self._solves
        for action, is_dual in ((balance.on_states(operator), False), (balance.on_functionals(transpose), True)):
            key = f"operator {len(self._subspaces)} to {solves.tolerance:g}"
            log = SolveLog(self._journal, key, balance.side, solves.is_complex, is_dual) if self._journal else None
            self._subspaces.append(InvariantSubspace(action, solves, balance.samples, log))
        return self._subspaces[-2], self._subspaces[-1]


def _with_partners(direct: InvariantSubspace, transposed: InvariantSubspace, chosen: Array,
                   has_converged: bool) -> tuple[Eigenpairs, Array]:
    """The chosen eigenvalues, as far as the transpose is found to have them too, and by how much the two differ."""
    values = direct.values[chosen]
    sizes, largest = abs(values), abs(values).max(initial=0)

    def is_enough() -> bool:
        return (all(_partners(values, transposed.values)[1] <= PARTNER*sizes + LOST*largest)
                or transposed.newest < sizes.min()*(1 - PARTNER))

    if len(values):
        has_converged &= transposed.grow(len(values), is_enough)
    partners, gaps = _partners(values, transposed.values)
    count = _leading(gaps <= PARTNER*largest)
    return Eigenpairs(values[:count], direct.vectors[chosen[:count]], transposed.vectors[partners[:count]], has_converged,
                      count), gaps[:count]


def _partners(values: Array, candidates: Array) -> tuple[Array, Array]:
    """For each value, the index of a candidate of its own that is near it, and their distance."""
    distances = abs(values[:len(candidates), None] - candidates)
    rows, columns = linear_sum_assignment(distances)
    return columns, distances[rows, columns]


def _leading(flags: Array) -> int:
    """How many are true before the first that is not."""
    return int(np.argmin(np.append(flags, False)))
