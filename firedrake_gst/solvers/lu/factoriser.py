"""Chooses how to factorise, and tests every factor before it is used."""
from __future__ import annotations

from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from ...support.parallel import anywhere, generator, length
from ...support.vectors import Vectors
from .package import PackageFactor
from .substructure import Substructure, SubstructureFactor

Factor = SubstructureFactor | PackageFactor


class SingularMatrix(Exception):
    pass


class Factoriser:
    """For matrices of one pattern. The fast way pivots only within fronts, so a package stands behind it."""

    def __init__(self, parameters: dict[str, Any]):
        self._parameters = parameters
        self._plan: Substructure | None = None
        self._try_fast = True

    def __call__(self, matrix: Any, recycled: Factor | None = None) -> Factor:
        comm = matrix.comm.tompi4py()
        if anywhere(comm, not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS))):
            raise SingularMatrix("has entries that are not finite")
        if self._plan is None:
            self._plan, self._vectors = Substructure(matrix), Vectors(*matrix.createVecs())
            self._probe = generator(comm).standard_normal((1, matrix.getLocalSize()[0]))
        if self._try_fast and self._plan.is_worthwhile:
            fast = recycled if isinstance(recycled, SubstructureFactor) else SubstructureFactor(self._plan)
            if fast.factorise(matrix) and self._passes(matrix, fast, residual=1e-11, error=1e-7):
                return fast
            self._try_fast = False
            if fast is not recycled:
                fast.destroy()
        robust = recycled if isinstance(recycled, PackageFactor) else PackageFactor(
            matrix, self._parameters, self._vectors)
        if robust.factorise(matrix) and self._passes(matrix, robust, residual=1e-7, error=np.inf):
            return robust
        raise SingularMatrix("is singular")

    def _passes(self, matrix: Any, factor: Factor, residual: float, error: float) -> bool:
        """Solve a system whose solution is known."""
        comm = matrix.comm.tompi4py()
        given = self._vectors.through(matrix.mult, self._probe)
        solved = factor.apply(given)
        missed = self._vectors.through(matrix.mult, solved) - given
        return (length(comm, missed) <= residual*length(comm, given)
                and length(comm, solved - self._probe) <= error*length(comm, self._probe))
