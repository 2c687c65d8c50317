"""PETSc operations on blocks of numpy rows."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc

from .parallel import Array


class Vectors:
    """A pair of PETSc vectors through which PETSc operations act on our arrays, without copying."""

    def __init__(self, domain: PETSc.Vec, range_: PETSc.Vec):
        self._domain, self._range = domain, range_

    def through(self, operation: Callable[[PETSc.Vec, PETSc.Vec], object], block: Array,
                backward: bool = False) -> Array:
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
