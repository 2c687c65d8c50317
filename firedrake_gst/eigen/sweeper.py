"""Filling a store with products: from a restart file, from random vectors, and as SLEPc asks for them."""
from __future__ import annotations

from typing import Protocol

import numpy as np

from ..errors import GSTError
from ..norms.norm import Norm
from ..restart.file import ProductLog
from ..restart.products import Products
from ..support.parallel import Array
from ..support.spaces import Side
from .pace import Pace
from .store import ProductStore

RANGE = 1e65  # of σ, as the lengths of residuals hold its fourth power
LEAST_ROOM = 24  # for the products of a restart file, beyond the wanted ones
RANDOM_SHARE = 0.1  # beside a guess, to find a branch that the guess lacks


class Operator(Protocol):
    """Blocks have a row of owned unknowns for each vector. An `Engine` is one, and its `set_accuracy` is optional here."""

    source: Side
    target: Side

    def tangent(self, block: Array) -> Array: ...

    def adjoint(self, block: Array) -> Array:
        """The transpose of `tangent`."""

    def width(self, wanted: int) -> int:
        """How many vectors are best taken together."""


class OutOfProducts(Exception):
    pass


class Sweeper:
    def __init__(self, operator: Operator, outer: Norm | None, store: ProductStore, pace: Pace, file: ProductLog | None,
                 most_products: float):
        self._operator, self._outer, self._pace, self._file = operator, outer, pace, file
        self.store, self.most_products = store, most_products
        self.set_accuracy = getattr(operator, "set_accuracy", lambda relative: False)
        self._is_inexact = self.set_accuracy(None)
        self._starts = 0  # random vectors so far
        self._kept: Array | None = None  # of the store as it was after the latest product
        self.first_starts = 0  # those that began the search together

    def resume(self, basis_size: int, count: int) -> None:
        """Store the products of the file, and forget what its run forgot."""
        if not self._file:
            return
        store, all_kept = self.store, self._file.kept()
        # Files of format 1 do not say what their run kept: the leading half, once it had this many.
        most = max(2*basis_size, count + LEAST_ROOM, *(kept[0] + 1 for kept in all_kept if kept))
        for index, (products, starts) in enumerate(self._file.read(self._multiply)):
            if (kept := all_kept[index]) and kept[0] == len(store):
                store.keep(np.reshape(kept[1:], (-1, len(store))))
            elif kept or (len(store) >= most and (store.probe is None or len(store) >= 2*most)):
                store.keep(store.ranked()[1][:(len(store) + count)//2])
            self._add(store.beside(products), starts)

    def keep(self, weights: Array) -> Array:
        """Forget all but the span of these combinations. Returns their new weights."""
        kept = self.store.keep(weights)
        self._kept = kept if self._kept is None else kept @ self._kept
        return weights @ kept.T

    def start(self, count: int, guess: Array | None = None) -> bool:
        """Add random vectors. False if the store holds every allowed perturbation."""
        norm = self.store.norm
        starts = np.array([norm.random(self._starts + index) for index in range(count)])
        if guess is not None:
            starts[0] = guess/(norm.length(guess) or 1) + RANDOM_SHARE*starts[0]
        return self.extend(starts, count)

    def fill(self, count: int) -> None:
        while len(self.store) < count:
            if not self.start(1):
                raise GSTError(f"nsv={count} is above the dimension of the input: ic_constraint leaves "
                               f"{len(self.store)} independent perturbations. Ask for at most that many.")

    def extend(self, block: Array, starts: int = 0) -> bool:
        """Sweep what is new in a block, if anything. `starts` counts its random vectors."""
        wanted = self.store.unknown(block)
        vectors = wanted[:int(np.clip(self.most_products - self._pace.products, 0, len(wanted)))]
        if len(vectors):
            accuracy, is_relaxed = self._pace.accuracy(self._file is not None) if self._is_inexact else (None, False)
            self.set_accuracy(accuracy)
            products = self._multiply(vectors)
            self._add(products, starts, accuracy or 0.0, is_relaxed)
            if self._file:
                self._file.append(products, starts, () if self._kept is None else (self._kept.shape[1], *self._kept.flat))
            self._kept = None
        if len(vectors) < len(wanted):
            raise OutOfProducts
        return bool(len(vectors))

    def _add(self, products: Products, starts: int, looseness: float = 0.0, is_relaxed: bool = False) -> None:
        self._starts += starts
        if len(products):
            if not len(self.store):
                self.first_starts = len(products)
            elif starts:
                self.store.probe = len(self.store)
            self.store.add(products, looseness, is_relaxed)

    def _multiply(self, vectors: Array) -> Products:
        operator, norm, outer = self._operator, self.store.norm, self._outer
        responses = functionals = operator.tangent(norm.perturbations(vectors))
        if outer is not None:
            if not self._pace.products and (size := _largest_length(outer, responses)) and not 1/RANGE < size < RANGE:
                raise GSTError(f"A perturbation of size one has a response of size {size:.0e}, whose square is beyond what "
                               "the eigensolver can work with. Scale final_norm, or shorten the window.")
            functionals = operator.adjoint(outer.apply(responses))
        self._pace.swept(len(vectors))
        return Products(vectors, norm.riesz(functionals), responses)


def _largest_length(norm: Norm, block: Array) -> float:
    """Also where its square would overflow or underflow."""
    scale = max(norm.comm.allgather(abs(block).max(initial=0))) or 1
    return scale*norm.lengths(block/scale).max()
