"""The restart file of searches for singular triplets: every product, appended as it is made."""
from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..support.parallel import Array
from .journal import MISMATCH, Journal
from .layout import FIRST_ANALYSIS, Key
from .products import Products


class ProductLog:
    """The products of one search. Without an `outer` norm, the responses are functionals on the input."""

    def __init__(self, journal: Journal, key: Key, inner: InputNorm, outer: Norm | None):
        self.journal, self._inner, self._outer = journal, inner, outer
        self._log = journal.log(key, [inner.side, inner.side, (outer or inner).side], [False, False, outer is None])

    def read(self, multiply: Callable[[Array], Products], tolerance: float = MISMATCH) -> Iterator[tuple[Products, int]]:
        """The whole records, once one product has shown that they belong to this propagator and these norms."""
        inner = self._inner
        entries = self._log.read(lambda block: multiply(block*inner.free).parts[1:], tolerance=tolerance,
                                 measures=[lambda image: inner.lengths(image[None]), None])
        for index, entry in enumerate(entries):
            vectors, images, responses = entry.blocks
            # Both norms times one number give the same products, but not the same vectors.
            if not index and not np.allclose(inner.lengths(vectors), 1, rtol=MISMATCH):
                raise self.journal.foreign("another norm")
            yield Products(vectors*inner.free, images*inner.free, responses), int(entry.numbers[0])

    def append(self, products: Products, starts: int) -> None:
        """`starts` counts the random vectors among them."""
        self._log.append(products.parts, [starts])


class RestartFile(ProductLog):
    """For one search, or for several with the same ends, each in a `part`. Refuses at once what a `Journal` refuses."""

    def __init__(self, path: object, inner: InputNorm, outer: Norm | None, analysis: str = FIRST_ANALYSIS,
                 settings: Mapping[str, object] | None = None):
        sides = [inner.side] if outer is None else [inner.side, outer.side]
        super().__init__(Journal(path, analysis, sides, settings), "", inner, outer)

    def part(self, key: Key) -> ProductLog:
        return ProductLog(self.journal, key, self._inner, self._outer)
