"""Orthonormal vectors through one window of a Lyapunov spectrum, and what rounding leaves of their stretching."""
from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..norms.admissible import InputNorm
from ..support.elements import is_lagrange
from ..support.parallel import Array
from ..support.shell import Action
from ..support.spaces import is_real

ROUNDING = np.finfo(float).eps
STRETCH_ERROR = 1e-4  # the most that rounding may change a stretch by, as a fraction of it
SETTLING_ERROR = 0.1  # the same in a discarded window, which only has to turn the vectors
SUSPECT = 1e-4  # of the longest vector, before or after the window: the error of a smaller stretch is measured
DEPENDENT = 1e-6  # a random vector whose rest has a larger error than this lies among the others
SHARES = np.pi/4, 1/np.e  # of a vector and of the one before it in a probe, which must round in a way of its own


@dataclass
class Stretching:
    """`stretches` has the length of each vector beside those before it, and `errors` has its relative error."""

    vectors: Array
    stretches: Array
    errors: Array

    def within(self, tolerance: float) -> Stretching:
        """The leading vectors, up to the first whose error is larger."""
        count = np.argmin(np.append(self.errors <= tolerance, False))
        return Stretching(self.vectors[:count], self.stretches[:count], self.errors[:count])


def first_vectors(norm: InputNorm, count: int) -> Array:
    """Random, orthonormal and the same on any number of ranks. Fewer than `count` if there are no more."""
    if all(is_lagrange(field.ufl_element()) or is_real(field) for space in norm.side.spaces for field in space):
        block = np.array([norm.random(seed) for seed in range(count)])
    else:
        # A norm weights its random vectors unknown by unknown, and other bases than Lagrange's turn with the partition.
        block = np.zeros((count, norm.side.size))
        noise = np.array([norm.samples.random(seed) for seed in range(count)])*norm.free
        for field in norm.side.fields:
            part = np.zeros_like(noise)
            part[:, field] = noise[:, field]
            block += part/(norm.lengths(part).max() or 1)
        block = norm.project(block)
    return orthonormalised(block, norm).within(DEPENDENT).vectors


def orthonormalised(block: Array, norm: InputNorm) -> Stretching:
    """By Gram-Schmidt, up to the first vector that depends on those before it."""
    vectors, stretches, lengths = np.empty_like(block), np.empty(len(block)), norm.lengths(block)
    count = 0
    for row, length in zip(block, lengths):
        rest = norm.remainder(row[None], vectors[:count])[0][0]
        stretches[count] = norm.length(rest)
        if not ROUNDING*length < stretches[count] < np.inf:
            break
        vectors[count] = rest/stretches[count]
        count += 1
    return Stretching(vectors[:count], stretches[:count], ROUNDING*lengths[:count]/stretches[:count])


def stretched(sweep: Action, vectors: Array, norm: InputNorm) -> Stretching:
    """Rounding and iterative solves make a sweep slightly nonlinear, so a combination of the vectors shows their errors."""
    images = sweep(vectors)
    found, lengths = orthonormalised(images, norm), norm.lengths(images)
    suspects = np.flatnonzero(found.stretches < SUSPECT*max(1, lengths.max()))
    if len(suspects):
        weights = np.zeros((len(suspects), len(vectors)))
        for row, index in zip(weights, suspects):
            row[index] = SHARES[0]
            if index:
                row[index - 1] = SHARES[1]*min(1, lengths[index]/lengths[index - 1])
        for index, misfit in zip(suspects, sweep(weights @ vectors) - weights @ images):
            rest = norm.remainder(misfit[None], found.vectors[:index])[0][0]
            found.errors[index] += norm.length(rest)/found.stretches[index]
    return found
