"""Could a copy of a multiple value be missing? Each starting vector reveals only one, whatever SLEPc's method."""
from __future__ import annotations

import numpy as np

from ..support.parallel import Array
from .store import ProductStore

# A random vector has 1/sqrt(n) along any direction. The chance that it has under this share of that is about as small.
UNLIKELY_SHARE = 1e-3
SETTLED = 3e-3  # the share of a copy that a deflated vector may hold; its square must be well below the above


def suspects(values: Array, margins: Array, starts: int) -> Array:
    """The values that have turned up once for each start, and of which one more copy would change the answer."""
    copies = np.sum(abs(values[:, None] - values) <= margins[:, None], axis=1)
    return values[(values - values[-1] > margins) & (copies >= starts)]


def are_ruled_out(store: ProductStore, probe: int, count: int, values: Array) -> bool:
    """Whether the random vector `probe` has next to nothing along further eigenvectors with these eigenvalues.

    Such a part survives in the residual of any solve with ``value - operator``, and the store gives that solve for nothing.
    """
    levels, weights = (part[count:] for part in store.ranked())
    solutions = (weights[:, probe]/(values[:, None] - levels)) @ weights
    outside = solutions @ store.known.images - (solutions @ store.projected) @ store.known.vectors
    return bool(store.norm.lengths(outside).max() < UNLIKELY_SHARE/np.sqrt(store.norm.dimension))


def settled(store: ProductStore, count: int, value: float) -> Array:
    """The weights of the leading Ritz vectors, and of the next ones that can hold no part of a copy of `value`."""
    levels, weights = store.ranked()
    size = count
    while size < len(store) - 1:
        residual = store.norm.lengths(store.residuals(weights[size:size + 1], levels[size:size + 1]))[0]
        if residual > SETTLED*(value - levels[size]):
            break
        size += 1
    return weights[:size]
