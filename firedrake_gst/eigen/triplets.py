"""From a converged subspace to singular triplets that do not depend on the number of ranks."""
from __future__ import annotations

import numpy as np

from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..results.triplets import GSTResult, Triplet
from ..support.parallel import Array
from .subspace import Subspace

ZERO = 1e-8  # of the largest singular value, whose square is then all that rounding leaves
EQUAL = 1e-9


def leading_triplets(subspace: Subspace, inner: InputNorm, outer: Norm, count: int, products: int) -> GSTResult:
    if not count:
        return GSTResult([], products)
    found = subspace.known.combined(_canonical(subspace, inner, count))
    sigma = outer.lengths(found.responses)  # more accurate than the root of an eigenvalue
    sigma[sigma <= ZERO*sigma.max()] = 0
    scale = np.where(sigma > 0, sigma, sigma.max() or 1)
    residuals = inner.lengths(found.images - sigma[:, None]**2*found.vectors)/scale**2
    responses = found.responses*((sigma > 0)/scale)[:, None]
    # Equal values keep their canonical order, whichever way rounding has turned them.
    order = np.argsort(-_cluster_leaders(sigma), kind="stable")
    return GSTResult([Triplet(float(value), inner.side.functions(found.vectors[index], "initial"),
                              outer.side.functions(responses[index], "final"), float(residuals[index]))
                      for value, index in zip(np.sort(sigma)[::-1], order)], products)


def _cluster_leaders(values: Array) -> Array:
    """For each value, the first of the run of equal ones that it is in."""
    is_new = np.append(True, abs(np.diff(values)) > EQUAL*abs(values[:-1]))
    return values[is_new][np.cumsum(is_new) - 1]


def _canonical(subspace: Subspace, inner: InputNorm, count: int) -> Array:
    """The weights of the Ritz vectors, with a fixed sign, and a fixed basis where a value is multiple."""
    weights, leaders = subspace.ritz[:count].copy(), _cluster_leaders(subspace.values[:count])
    clusters = [np.flatnonzero(leaders == leader) for leader in np.unique(leaders)]
    moments = weights @ inner.samples.moments(subspace.known.vectors, max(map(len, clusters)))
    for members in clusters:
        rotation, triangle = np.linalg.qr(moments[members, :len(members)])
        weights[members] = (rotation*np.where(np.diag(triangle) < 0, -1, 1)).T @ weights[members]
    return inner.comm.bcast(weights)
