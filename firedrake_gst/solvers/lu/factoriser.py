"""Chooses how to invert a matrix, and makes every inverse prove itself before it is used."""
from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, auto

import numpy as np
from firedrake.petsc import PETSc

from ...support.maps import SparseMatrix
from ...support.parallel import Array, generator, length
from ...support.sparse import StoredMatrix
from ...support.vectors import Vectors
from ..scales import Scales
from .blocks import block_inverse
from .package import PackageFactor, exact_options
from .substructure import Substructure, SubstructureFactor

Factor = StoredMatrix | SubstructureFactor | PackageFactor

# All three are measured with the fields and the equations in balanced units.
SMALL_RESIDUAL = 1e-10  # beside the right-hand side; an inverse that leaves no more is exact
STABLE_RESIDUAL = 1e-14  # beside the solution; no inverse of an ill-conditioned matrix does better
SINGULAR_RESIDUAL = 1e-2  # beside the hardest right-hand side; no digit of its solution is left
MOST_REFINEMENTS = 3


class SingularMatrix(Exception):
    pass


class Verdict(Enum):
    EXACT = auto()
    INEXACT = auto()
    SINGULAR = auto()


class Factoriser:
    """For matrices of one pattern. Our own LU pivots only within fronts, so a package stands behind it.

    `parameters` are the PETSc options of a model, which may name that package.
    """

    def __init__(self, parameters: Mapping[str, object]):
        self._package_options = exact_options(parameters)
        self._plan: Substructure | None = None
        self._vectors: Vectors | None = None
        self._try_blocks = self._try_fronts = True

    def __call__(self, matrix: PETSc.Mat, recycled: Factor | None = None, scales: Scales | None = None) -> Factor:
        """`recycled` is an earlier result that may be overwritten. Without `scales` the matrix has one field."""
        scales = scales or self._scales(matrix)
        if not scales.is_finite:
            raise SingularMatrix("has entries that are not finite")
        factor = (self.by_blocks(matrix, scales) or self._by_fronts(matrix, recycled, scales)
                  or self._by_package(matrix, recycled, scales, self._package_options))
        if factor is None and self._package_options:
            self._package_options = {}
            factor = self._by_package(matrix, None, scales, {})
        if factor is None:
            raise SingularMatrix("is singular")
        return factor

    def predicted_nbytes(self, matrix: PETSc.Mat) -> float:
        """Of a factor on this rank, by a symbolic analysis that later calls reuse; infinite if a package must do it."""
        plan = self._planned(matrix)
        return plan.nbytes if plan.is_worthwhile else np.inf

    def by_blocks(self, matrix: PETSc.Mat, scales: Scales) -> StoredMatrix | None:
        """The inverse itself, if it is sparse."""
        inverse = block_inverse(matrix, scales) if self._try_blocks else None
        self._try_blocks = inverse is not None and self._verdict(matrix, inverse, scales) is Verdict.EXACT
        return inverse if self._try_blocks else None

    def _by_fronts(self, matrix: PETSc.Mat, recycled: Factor | None, scales: Scales) -> Factor | None:
        if not (self._try_fronts and self._planned(matrix).is_worthwhile):
            return None
        factor = recycled if isinstance(recycled, SubstructureFactor) else SubstructureFactor(self._planned(matrix))
        if factor.factorise(matrix, scales) and self._verdict(matrix, factor, scales) is Verdict.EXACT:
            return factor
        self._try_fronts = False
        if factor is not recycled:
            factor.destroy()
        return None

    def _by_package(self, matrix: PETSc.Mat, recycled: Factor | None, scales: Scales,
                    options: Mapping[str, object]) -> Factor | None:
        factor = recycled if isinstance(recycled, PackageFactor) else PackageFactor(matrix, options, self._vectors)
        if factor.factorise(matrix, scales):
            while ((verdict := self._verdict(matrix, factor, scales)) is Verdict.INEXACT
                   and factor.refinements < MOST_REFINEMENTS):
                factor.refinements += 1
            if verdict is Verdict.EXACT:
                return factor
        if factor is not recycled:
            factor.destroy()
        return None

    def _verdict(self, matrix: PETSc.Mat, factor: Factor, scales: Scales) -> Verdict:
        """Solve a test system. Its right-hand side is random, and so outside the range of a singular matrix."""
        comm, weights, units, operator = scales.comm, scales.weights, scales.units, self._operator(matrix)
        given = self._noise*scales.free
        solution = factor.apply((given/weights)[None])
        missed = length(comm, weights*operator.apply(solution) - given)
        if missed <= SMALL_RESIDUAL*length(comm, given):
            return Verdict.EXACT
        if not missed <= STABLE_RESIDUAL*length(comm, solution/units):
            return Verdict.INEXACT
        # A large solution is nearly a null vector, which is the hardest right-hand side for the transpose.
        hardest = solution/units
        missed = length(comm, units*operator.transpose(factor.transpose(hardest/units)) - hardest)
        return Verdict.EXACT if missed <= SINGULAR_RESIDUAL*length(comm, hardest) else Verdict.SINGULAR

    def _planned(self, matrix: PETSc.Mat) -> Substructure:
        self._plan = self._plan or Substructure(matrix)
        return self._plan

    def _operator(self, matrix: PETSc.Mat) -> SparseMatrix:
        if self._vectors is None:
            self._vectors = Vectors(*matrix.createVecs())
            self._noise: Array = generator(matrix.comm.tompi4py()).standard_normal(matrix.getLocalSize()[0])
        return SparseMatrix(matrix, self._vectors)

    def _scales(self, matrix: PETSc.Mat) -> Scales:
        return Scales.of(self._operator(matrix), matrix.comm.tompi4py(), [slice(0, matrix.getLocalSize()[0])])
