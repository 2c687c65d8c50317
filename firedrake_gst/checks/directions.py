"""A perturbation for testing a derivative, which is as large in each field as that field's own units suggest."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..support.parallel import Array, total
from ..support.sampling import Samples
from ..support.spaces import Side, field_lengths, relative_differences

ROUNDING_LEVEL = 1e-10  # a field that is this much smaller than its response to the others is zero but for rounding
UNREPEATED = 0.1  # a field that two solutions of the same equations give so differently has no digits
NOISE_SPREAD = 1e3  # between two samples of one field's noise


def balanced_direction(source: Side, target: Side, tangent: Callable[[Array], Array], start: Array, end: Array) -> Array:
    """Rough and smooth parts together, as a hidden link may see only a mean or a maximum.

    A field that is zero has no size of its own, and gets the one at which its response matches that of the others.
    """
    comm, noise = source.comm, Samples(source).noise(0)
    sizes = field_lengths(comm, source.fields, start)
    shape = np.zeros(source.size)
    for field, size, count in zip(source.fields, sizes, total(comm, [len(start[field]) for field in source.fields])):
        # Where the state is zero, a clip or a switch shows only if both signs occur.
        shape[field] = np.where(start[field], 0.5 + 0.4*noise[field], 0.4 + noise[field])/np.sqrt(max(count, 1))
        shape[field] += 0.3*start[field]/(size or 1)
    if len(sizes) == 1 and sizes[0]:
        return sizes[0]*shape
    pieces = np.zeros((len(sizes), source.size))
    for piece, field in zip(pieces, source.fields):
        piece[field] = shape[field]
    gains = np.array([field_lengths(comm, target.fields, response) for response in tangent(pieces)])
    finals = field_lengths(comm, target.fields, end)
    if source.matches(target):
        sizes, finals = _without_rounding(sizes, finals, gains)
    for index in np.flatnonzero(sizes == 0):
        responses = np.maximum(finals, sizes @ gains)
        is_shared = (responses > 0) & (gains[index] > 0)
        sizes[index] = np.min(responses[is_shared]/gains[index, is_shared]) if is_shared.any() else 1
    return sizes @ pieces


def without_noise(source: Side, target: Side, start: Array, end: Array, replayed: Array) -> tuple[Array, Array]:
    """Chaos also spoils a replay, but spoils all fields, and starts from a state that is not zero."""
    comm, start, end = source.comm, start.copy(), end.copy()
    sizes, finals = field_lengths(comm, source.fields, start), field_lengths(comm, target.fields, end)
    is_noise = relative_differences(comm, target.fields, end, replayed) > UNREPEATED
    is_noise &= not sizes.any() or finals[~is_noise].any()
    if source.matches(target):
        is_noise &= sizes <= NOISE_SPREAD*finals
    for index in np.flatnonzero(is_noise):
        end[target.fields[index]] = 0
        if source.matches(target):
            start[source.fields[index]] = 0
    return start, end


def _without_rounding(sizes: Array, finals: Array, gains: Array) -> tuple[Array, Array]:
    responses = sizes @ gains
    growth = max(1, np.min(responses[sizes > 0]/sizes[sizes > 0], initial=np.inf)) if sizes.any() else 1
    return (np.where(sizes*growth > ROUNDING_LEVEL*responses, sizes, 0),
            np.where(finals*growth > ROUNDING_LEVEL*responses, finals, 0))
