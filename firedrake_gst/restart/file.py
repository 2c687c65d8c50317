"""The restart file of searches for singular triplets: every product, appended as it is made."""
from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping

import numpy as np

from ..errors import warn
from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..support.parallel import Array
from .comparison import MISMATCH
from .journal import ANOTHER_MODEL, Journal
from .layout import FIRST_ANALYSIS, Key
from .products import Products

NEGLIGIBLE = 1e-10  # of a response, in its norm: a field that is smaller may be the model's rounding


class ProductLog:
    """The products of one search. Without an `outer` norm, the responses are functionals on the input."""

    def __init__(self, journal: Journal, key: Key, inner: InputNorm, outer: Norm | None):
        self.journal, self._inner, self._outer = journal, inner, outer
        self._log = journal.log(key, [inner.side, inner.side, (outer or inner).side], [False, False, outer is None])

    def read(self, multiply: Callable[[Array], Products], tolerance: float = MISMATCH) -> Iterator[tuple[Products, int]]:
        """The whole records, once one product has shown that they belong to this propagator and these norms."""
        inner = self._inner
        if len(self._log):
            self._require_reproduced(multiply, tolerance)
        self._log.require_recognised()
        for index, entry in enumerate(self._log.entries()):
            vectors, images, responses = entry.blocks
            # Both norms times one number give the same products, but not the same vectors.
            if not index and not np.allclose(inner.lengths(vectors), 1, rtol=MISMATCH):
                raise self.journal.foreign("another norm")
            yield Products(vectors*inner.free, images*inner.free, responses), int(entry.numbers[0])

    def append(self, products: Products, starts: int, kept: Iterable[float] = ()) -> None:
        """`starts` counts the random vectors among them. `kept` is what the search kept, if it restarted before them."""
        self._log.append(products.parts, [starts, *kept])

    def kept(self) -> list[list[float]]:
        """That of each record. A file of format 1 has none."""
        return [numbers[1:] for numbers in self._log.numbers()]

    def _require_reproduced(self, multiply: Callable[[Array], Products], tolerance: float) -> None:
        """The images are compared in the input norm, and the responses field by field."""
        inner = self._inner
        comparison = self._log.compared(lambda block: multiply(block*inner.free).parts[1:], 1,
                                        [lambda image: inner.lengths(image[None]), None])
        image_differs, *field_differs = comparison.differing(tolerance)
        fields = [index for index, differs in enumerate(field_differs) if differs]
        if image_differs or not all(self._may_be_noise(comparison.fresh[1], index) for index in fields):
            raise self.journal.foreign(ANOTHER_MODEL)
        if fields:
            warn(inner.comm, f"restart_file has other responses than this run in field {', '.join(map(str, fields))} of the "
                             "output, which has no share in final_norm. That is harmless if it is zero but for rounding, as "
                             "for a uniform tracer. If the model has changed there, delete the file.")
        self.journal.accept()

    def _may_be_noise(self, response: Array, index: int) -> bool:
        """A response to the rounding in the trajectory is linear like any other, but changes with the partition."""
        if self._outer is None or not self.journal.is_from_other_partition:
            return False
        part, field = np.zeros_like(response), self._outer.side.fields[index]
        part[:, field] = response[:, field]
        return self._outer.length(part[0]) <= NEGLIGIBLE*self._outer.length(response[0])


class RestartFile(ProductLog):
    """For one search, or for several with the same ends, each in a `part`. Refuses at once what a `Journal` refuses."""

    def __init__(self, path: object, inner: InputNorm, outer: Norm | None, analysis: str = FIRST_ANALYSIS,
                 settings: Mapping[str, object] | None = None):
        sides = [inner.side] if outer is None else [inner.side, outer.side]
        super().__init__(Journal(path, analysis, sides, settings), "", inner, outer)

    def part(self, key: Key) -> ProductLog:
        return ProductLog(self.journal, key, self._inner, self._outer)
