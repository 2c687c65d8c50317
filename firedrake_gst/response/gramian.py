"""Gramians: integrals over time of the squared response to a kick, as products with a vector.

The midpoint rule gives ``Q = horizon*sum(Y_k.T X Y_k)`` with ``Y_k = L**k (1 + L)/2``, which is exact for
Crank-Nicolson. Up to a finite time the sum is marched. To infinity it is regrouped, exactly, by the ADI method: for
``|a| < 1`` and ``G = inverse(1 - conj(a) L)``, the sum from x is ``(1 - |a|²) |G x|²`` plus the sum from
``(L - a) G x``. A pole a removes the modes near it, so some tens of solves stand for any number of steps.
"""
from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from mpi4py import MPI

from ..eigen.rows import Images, products
from ..errors import GSTError
from ..support.parallel import Array, length
from ..support.shell import Action
from .stability import NEUTRAL
from .step import SteadyStep
from .transfer import Transfer

DECAYED = 1e-6  # what is left of a random kick, in every field, where the sum is cut off
ROUNDING = 1e-13  # of the whole balanced state
HISTORY = 12  # the latest vectors, whose Ritz values suggest the next pole
DEPENDENT = 1e-12  # an eigenvalue of their Gram matrix
NEAR, NEAR_WITHOUT_ROOM = 0.6, 0.99  # a pole is used again if it leaves at most this much of the wanted mode
SMALLEST_POLE = 0.02
NEARLY_REAL = 0.2  # the imaginary part of a pole, relative to its distance from the unit circle
MOST_KEPT_POLES, MOST_STAGES = 300, 5000


@dataclass
class Stage:
    """Makes the next state, and then some terms of the sum, as combinations of x and the parts of ``operator(x)``."""

    operator: Action
    transpose: Action
    weights: Array  # a row for each thing that is made; columns for x, the real part and perhaps the imaginary part

    def parts(self, state: Array) -> Array:
        image = self.operator(state)
        return np.array([state, image.real, image.imag][:self.weights.shape[1]])

    def forward(self, state: Array) -> Array:
        return np.tensordot(self.weights, self.parts(state), 1)

    def backward(self, functionals: Array) -> Array:
        direct, real, *imaginary = np.tensordot(self.weights.T, functionals, 1)
        return direct + self.transpose(real - 1j*imaginary[0] if imaginary else real).real

    def transposed(self) -> Stage:
        """The same function of the transpose of L."""
        return Stage(self.transpose, self.operator, self.weights)


def gramian(stages: Sequence[Stage], measure: Action, step: SteadyStep, room: int) -> Action:
    """``sum(Y.T measure Y)`` over the terms Y of the stages. What does not fit in `room` is computed again."""
    row_bytes = 8*max(1, step.comm.allreduce(step.side.size, MPI.MAX))

    def pulled_back(some: Sequence[Stage], state: Array, functional: Array) -> Array:
        if len(some) > 1 and 2*len(some)*len(state)*row_bytes > room:
            early, late, middle = some[:len(some)//2], some[len(some)//2:], state
            for stage in early:
                middle = stage.forward(middle)[0]
            return pulled_back(early, state, pulled_back(late, middle, functional))
        measured = []
        for stage in some:
            state, *terms = stage.forward(state)
            measured.append([measure(term) for term in terms])
        for stage in reversed(some):
            functional = stage.backward(np.array([functional, *measured.pop()]))
        return functional

    return lambda block: pulled_back(stages, block, np.zeros_like(block))


def marching(step: SteadyStep, horizon: float, duration: float) -> list[Stage]:
    def stage(share: float) -> Stage:
        return Stage(step.tangent, step.adjoint, np.array([[0, 1], np.sqrt(share*horizon)*np.array([1 - share/2, share/2])]))

    whole, rest = divmod(round(duration/horizon, 9), 1)
    return [stage(1)]*int(whole) + [stage(rest)]*bool(rest)


class Poles:
    """Chooses the stages of the sum to infinity, and keeps their transfers as far as there is room."""

    def __init__(self, step: SteadyStep):
        self._step = step
        self._stages: dict[complex, Stage] = {}
        self._kept: dict[complex, Transfer] = {}
        self._borrowed: dict[complex, Transfer] = {}
        self._largest = 0

    @property
    def room(self) -> int:
        return self._step.room - self._largest*(len(self._kept) + len(self._borrowed))

    def close(self) -> None:
        for transfers in (self._kept, self._borrowed):
            while transfers:
                transfers.popitem()[1].close()

    def stages(self, horizon: float, kick: Array) -> list[Stage]:
        """Enough of them for this random kick to die away, and so for any other."""
        step, balance = self._step, self._step.balance
        stages = [Stage(step.tangent, step.adjoint, np.full((1, 2), np.sqrt(horizon)/2))]
        state, history, peaks = stages[0].forward(kick[None])[0], Images.none(step.side.size), np.zeros(())
        fresh = state[:0]
        while len(stages) < MOST_STAGES:
            sizes = balance.piece_lengths(state[0]/balance.scales)
            peaks = np.maximum(peaks, sizes)
            if np.all(sizes <= DECAYED*peaks + ROUNDING*peaks.max()):
                return stages
            fresh = np.concatenate([fresh, state])
            history = (history + Images(fresh/balance.scales, step.tangent(fresh)/balance.scales))[-HISTORY:]
            stages.append(self._stage_near(_strongest_multiplier(step.comm, history)))
            parts = stages[-1].parts(state)
            state, fresh = np.tensordot(stages[-1].weights[0], parts, 1), parts[2:, 0]
        raise _no_limit(f"A kick has not died away after {MOST_STAGES} solves, so some modes are all but undamped")

    @property
    def _has_room(self) -> bool:
        return self.room >= 2*self._largest and (len(self._kept) < MOST_KEPT_POLES or not self._largest)

    def _stage_near(self, multiplier: complex) -> Stage:
        pole = multiplier if abs(multiplier) < 1 else 1/multiplier.conjugate()
        pole = np.clip(abs(pole), SMALLEST_POLE, 1 - NEUTRAL)*np.exp(1j*abs(np.angle(pole)))
        if pole.imag <= NEARLY_REAL*(1 - abs(pole)):
            pole = np.copysign(abs(pole), pole.real)
        left = {known: abs((pole - known)/(1 - np.conj(known)*pole)) for known in self._stages}
        if left and min(left.values()) <= (NEAR if self._has_room else NEAR_WITHOUT_ROOM):
            return self._stages[min(left, key=left.__getitem__)]
        z = 1/np.conj(pole)
        self._stages[pole] = Stage(lambda block: self._transfer(z).apply(block),
                                   lambda block: self._transfer(z).transpose(block),
                                   _pole_weights(1/np.conj(self._transfer(z).z)))
        return self._stages[pole]

    def _transfer(self, z: complex) -> Transfer:
        if z not in self._kept and z not in self._borrowed:
            if self._borrowed:
                self._borrowed.popitem()[1].close()
            transfer = self._step.transfers.at(z)
            self._largest = max(self._largest, self._step.comm.allreduce(transfer.nbytes, MPI.MAX))
            (self._kept if self._has_room else self._borrowed)[z] = transfer
        return self._kept[z] if z in self._kept else self._borrowed[z]


def _pole_weights(pole: complex) -> Array:
    """With T the transfer at ``1/conj(pole)``, G is 1 + T. A complex pole is followed by its conjugate."""
    size = abs(pole)**2
    if not pole.imag:
        return np.array([[-pole.real, (1 - size)/pole.real], [np.sqrt(1 - size)]*2])
    # Partial fractions give D x and L D x, where D is the product of the two G, from the one solve.
    state, first, second = np.array([[1, 0, 0], [1, 1, -pole.real/pole.imag], [0, 0, -1/pole.imag]])
    following = (state - first + 2*pole.real*second)/size - 2*pole.real*second + size*first
    terms = np.array([abs(1 - pole)*(first + second), abs(1 + pole)*(first - second)])
    return np.array([following, *np.sqrt((1 - size)/2)*terms])


def _strongest_multiplier(comm: MPI.Comm, history: Images) -> complex:
    """The Ritz value of the span of these rows whose vector has the largest share in the last of them."""
    gram = products(comm, history.vectors, history.vectors)
    units = 1/np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    sizes, axes = comm.bcast(np.linalg.eigh(units[:, None]*gram*units))
    basis = history.combined((axes[:, sizes > DEPENDENT]/np.sqrt(sizes[sizes > DEPENDENT])).T*units)
    basis = basis.orthonormal_beside(comm, basis[:0])
    values, vectors = comm.bcast(np.linalg.eig(basis.projection(comm)))
    shares = np.linalg.lstsq(vectors, products(comm, basis.vectors, history.vectors[-1]), rcond=None)[0]
    strongest = comm.bcast(np.argmax(abs(shares)))
    mode = basis.combined(vectors[:, strongest])
    if abs(values[strongest]) > 1 - NEUTRAL and length(comm, abs(mode.images - values[strongest]*mode.vectors)) < NEUTRAL:
        raise _no_limit(f"The base state is unstable or neutral: the noise excites a mode with the multiplier "
                        f"{complex(values[strongest]):.9g}")
    return complex(values[strongest])


def _no_limit(cause: str) -> GSTError:
    return GSTError(f"{cause}, and the variance has no limit. Pass a finite duration=, or keep the noise from that mode "
                    "with ic_bcs or ic_constraint.")
