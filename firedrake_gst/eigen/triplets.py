"""From eigenvectors to singular triplets that do not depend on the number of ranks."""
from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..restart.products import Products
from ..support.parallel import Array
from .store import ProductStore

ZERO = 1e-8  # of the largest singular value, whose square is then all that rounding leaves
NO_DIGITS = 0.1  # the share of an eigenvalue that rounding may hide, before it is not told from zero
EQUAL = 1e-9  # the relative distance within which values share a basis
UNRELATED = 0.5  # the length that a unit vector keeps beside the complex multiples of others, if it is none of them


@dataclass
class Decomposition:
    """A row for each triplet. `failure` is a message if some did not converge, and those are then left out."""

    sigma: Array
    vectors: Array
    responses: Array
    residuals: Array
    guess: Array  # to start the search of a similar operator from
    floor: float  # the singular value below which the arithmetic tells none from zero
    products: int
    failure: str
    is_capped: bool


def decomposition(store: ProductStore, weights: Array, outer: Norm | None, is_complex: bool, products: int, failure: str,
                  is_capped: bool) -> Decomposition:
    norm, found = store.norm, store.known.combined(weights)
    errors = store.asymmetry + store.largest*np.linalg.norm(weights*store.looseness, axis=1)
    if is_complex and len(found):
        found = _with_turned(found, norm)
        errors = np.full(len(found), errors.max())
    found = _canonical(found, norm)
    if is_complex and len(found):
        found = Products(*(part[::2] for part in _with_turned(found, norm).parts))
    # The length of a response is more accurate than the root of an eigenvalue.
    sigma = outer.lengths(found.responses) if outer else np.sqrt(np.maximum(_values(found, norm), 0))
    residuals = norm.lengths(found.images - sigma[:, None]**2*found.vectors) + errors[:len(sigma)]
    largest = sigma.max(initial=0)
    floor = max(ZERO*largest, np.sqrt(store.noise/NO_DIGITS))
    is_zero = (sigma <= ZERO*largest) | ((sigma < floor) & (residuals > NO_DIGITS*sigma**2))
    sigma[is_zero] = 0
    scale = np.where(is_zero, largest or 1, sigma)
    # Equal values keep their canonical order, whichever way rounding has turned them.
    order = np.argsort(-_cluster_leaders(sigma), kind="stable")
    return Decomposition(np.sort(sigma)[::-1], norm.perturbations(found.vectors)[order],
                         (found.responses*(~is_zero/scale)[:, None])[order], (residuals/scale**2)[order],
                         found.vectors.sum(axis=0), floor, products, failure, is_capped)


def _values(found: Products, norm: InputNorm) -> Array:
    return norm.gram(found.vectors, found.images).diagonal()


def _cluster_leaders(values: Array) -> Array:
    """For each value, the first of the run of equal ones that it is in."""
    is_new = abs(np.diff(values, prepend=np.inf)) > EQUAL*abs(values)
    return values[is_new][np.cumsum(is_new) - 1]


def _canonical(found: Products, norm: InputNorm) -> Products:
    """With a fixed sign, and a fixed basis where a value is multiple."""
    leaders, rotations = _cluster_leaders(_values(found, norm)), np.zeros((len(found), len(found)))
    clusters = [np.flatnonzero(leaders == leader) for leader in np.unique(leaders)]
    moments = norm.moments(found.vectors, max(map(len, clusters), default=1))
    for members in clusters:
        rotation, triangle = np.linalg.qr(moments[members, :len(members)])
        rotations[np.ix_(members, members)] = (rotation*np.where(np.diag(triangle) < 0, -1, 1)).T
    return found.combined(norm.comm.bcast(rotations))


def _with_turned(found: Products, norm: InputNorm) -> Products:
    """Pairs v, iv with the span of these real vectors, of which two may be the same complex one."""
    pairs = found.combined(np.empty((0, len(found))))
    for pick in np.eye(len(found))[:, None]:
        single = found.combined(pick)
        taken = pairs.combined(norm.gram(pairs.vectors, single.vectors).T)
        rest = [part - other for part, other in zip(single.parts, taken.parts)]
        if len(pairs) < len(found) and (size := norm.length(rest[0][0])) > UNRELATED:
            pairs = Products(*(np.concatenate([old, new/size, _turned(new)/size]) for old, new in zip(pairs.parts, rest)))
    return pairs


def _turned(block: Array) -> Array:
    real, imaginary = np.split(block, 2, axis=1)
    return np.hstack([-imaginary, real])
