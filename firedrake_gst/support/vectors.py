"""PETSc operations on blocks of numpy rows."""
from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from .parallel import Array


class Vectors:
    """A pair of PETSc vectors through which PETSc operations act on our arrays, without copying."""

    def __init__(self, domain: Any, range_: Any):
        self._domain, self._range = domain, range_

    def through(self, operation: Callable[[Any, Any], Any], block: Array, backward: bool = False) -> Array:
        source, target = (self._range, self._domain) if backward else (self._domain, self._range)
        result = np.empty((len(block), target.getLocalSize()))
        for given, wanted in zip(np.ascontiguousarray(block), result):
            source.placeArray(given)
            target.placeArray(wanted)
            try:
                operation(source, target)
            finally:
                source.resetArray()
                target.resetArray()
        return result
