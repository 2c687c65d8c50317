"""Is a copy of a multiple value missing? Each starting vector reveals only one, whatever SLEPc's method."""
from __future__ import annotations

import numpy as np

from ..support.parallel import Array
from .options import eigensolver, options_manager
from .settings import LEAST_PROBE_BASIS, Settings
from .solve import Solve
from .store import ProductStore
from .sweeper import Sweeper

SAME_VALUE = 10  # allowed residuals, within which two eigenvalues count as copies
# A random vector has 1/sqrt(n) along any direction. The chance that it has under this share of that is about as small.
UNLIKELY_SHARE = 1e-3
SETTLED = 2e-3  # the share of a copy that a deflated vector may hold; its square must be well below the above


def is_one_missing(values: Array, starts: int, sweeper: Sweeper, settings: Settings) -> bool | None:
    """SLEPc goes on from a random vector, until it has a copy or cannot have missed one. None if it gives up."""
    store, count = sweeper.store, len(values)
    margins = SAME_VALUE*settings.allowed(values, store.noise)
    copies = np.sum(abs(values[:, None] - values) <= margins[:, None], axis=1)
    # The values that have turned up once for each start, and of which one more would change the answer.
    suspects = values[(values - values[-1] > margins) & (copies >= starts)]
    if store.probe is not None and np.linalg.norm(store.ranked()[1][:count, store.probe]) > _least_share(store):
        store.probe = None  # it has revealed its one copy

    def has_found() -> bool:
        return bool(np.any(store.ranked()[0][:count] > values + margins))

    def is_decided() -> bool:
        return not len(suspects) or has_found() or _are_ruled_out(store, count, suspects)

    while not is_decided():
        deflated = _settled(store, count, suspects.min())
        if not sweeper.start(1):
            break
        if is_decided() or store.norm.dimension - len(store) < LEAST_PROBE_BASIS:
            continue
        with eigensolver(options_manager(None, None, "gst_probe"), store.norm.comm) as eps:
            solve = Solve(eps, settings, sweeper, lambda values, residuals: None)
            settings.configure_probe(eps, store.norm.dimension - len(deflated))
            solve.run(np.eye(len(store))[-1:], store.padded(deflated), is_enough=is_decided)
            if eps.getConvergedReason() < 0:
                return None
    return has_found()


def _are_ruled_out(store: ProductStore, count: int, values: Array) -> bool:
    """Whether the latest random vector has next to nothing along further eigenvectors with these eigenvalues.

    Such a part survives in the residual of any solve with ``value - operator``, and the store gives that solve for nothing.
    """
    if store.probe is None:
        return False
    levels, weights = (part[count:] for part in store.ranked())
    solutions = (weights[:, store.probe]/(values[:, None] - levels)) @ weights
    outside = solutions @ store.known.images - (solutions @ store.projected) @ store.known.vectors
    return bool(store.norm.lengths(outside).max() < _least_share(store))


def _least_share(store: ProductStore) -> float:
    return UNLIKELY_SHARE/np.sqrt(store.norm.dimension)


def _settled(store: ProductStore, count: int, value: float) -> Array:
    """The weights of the leading Ritz vectors, and of the next ones that can hold no part of a copy of `value`."""
    levels, weights = store.ranked()
    while count < len(store) and store.measured(weights[count:count + 1])[1][0] <= SETTLED*(value - levels[count]):
        count += 1
    return weights[:count]
