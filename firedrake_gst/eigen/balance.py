"""Scales for the fields of a state, taken from the propagator itself, so that their units do not matter.

Eigenvalues have no norm to measure in. But the size of the response of each field to each other one changes with the
units just as the fields do, so scales that even out those responses take the units out.
"""
from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..support.parallel import Array, total
from ..support.sampling import Samples
from ..support.shell import Action
from ..support.spaces import Side, is_restricted

MOST_COMPONENTS = 9  # a field with more has one scale for all, as each scale costs a sweep
ONE_WAY_COUPLING = 0.1  # the size given to a coupling that has no reverse, relative to a field's response to itself
EVENING_ROUNDS = 50
PROBE_SEED = 10**5


class Balance:
    """Dividing a state by `scales` leaves numbers that can be compared. A piece is a field, or a component of one."""

    def __init__(self, side: Side, piece_scales: ArrayLike | None = None):
        self.side, self.comm = side, side.comm
        self.pieces = _pieces(side)
        self.piece_scales = np.ones(len(self.pieces)) if piece_scales is None else np.array(piece_scales)
        self.scales = np.empty(side.size)
        for piece, scale in zip(self.pieces, self.piece_scales):
            self.scales[piece] = scale

    @cached_property
    def samples(self) -> Samples:
        return Samples(self.side)

    def piece_lengths(self, values: Array) -> Array:
        """The Euclidean length of each piece of a vector, which may be complex."""
        return np.sqrt(total(self.comm, [np.vdot(values[piece], values[piece]).real for piece in self.pieces]))

    def length(self, state: Array) -> float:
        return float(np.linalg.norm(self.piece_lengths(state/self.scales)))

    def random_state(self, seed: int) -> Array:
        return self.scales*self.samples.noise(seed)

    def on_states(self, action: Action) -> Action:
        """The same map between scaled states."""
        return lambda block: action(block*self.scales)/self.scales

    def on_functionals(self, action: Action) -> Action:
        """The same map between scaled functionals, so that transposes stay transposes."""
        return lambda block: action(block/self.scales)*self.scales


def balance_of(side: Side, tangent: Action) -> Balance:
    """Takes one sweep for each piece, if there are several."""
    plain = Balance(side)
    if len(plain.pieces) == 1:
        return plain
    noise, probes = plain.samples.noise(PROBE_SEED), np.zeros((len(plain.pieces), side.size))
    for probe, piece in zip(probes, plain.pieces):
        probe[piece] = noise[piece]
    sizes = plain.piece_lengths(noise)
    couplings = np.column_stack([plain.piece_lengths(response) for response in tangent(probes)])
    balance = Balance(side, _even_scales(couplings/np.where(sizes > 0, sizes, 1)))
    balance.samples = plain.samples
    return balance


def _pieces(side: Side) -> list[slice]:
    pieces = []
    for field, space in zip(side.fields, (part for whole in side.spaces for part in whole)):
        count = 1 if is_restricted(space) or space.block_size > MOST_COMPONENTS else space.block_size
        pieces += [slice(field.start + component, field.stop, count) for component in range(count)]
    return pieces


def _even_scales(couplings: Array) -> Array:
    """`couplings[i, j]` is the response of piece i to piece j. Rescaling a piece changes its own scale alone."""
    count = len(couplings)
    rows, columns = np.nonzero(couplings*(1 - np.eye(count)))
    if not len(rows):
        return np.ones(count)
    # Least squares in the logarithms also fix the scale of a piece that only gives or only takes, as a pressure does.
    wanted = ONE_WAY_COUPLING*(np.diag(couplings).max() or 1)
    incidence = np.eye(count)[rows] - np.eye(count)[columns]
    scales = np.exp(np.linalg.lstsq(incidence, np.log(couplings[rows, columns]/wanted), rcond=None)[0])
    # Osborne's iteration then shrinks any large coupling that the small ones have left.
    for _ in range(EVENING_ROUNDS):
        for piece in range(count):
            taken = max(wanted, (couplings[piece]*scales/scales[piece]).max())
            given = max(wanted, (couplings[:, piece]*scales[piece]/scales).max())
            scales[piece] *= np.sqrt(taken/given)
    return scales
