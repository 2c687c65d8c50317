"""Factorisation by one of PETSc's packages, which pivot freely."""
from __future__ import annotations

from collections.abc import Mapping

from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from petsctools import OptionsManager

from ...support.parallel import Array
from ...support.vectors import Vectors
from ..scales import Scales

PIVOTING_PACKAGES = ("mumps", "superlu", "superlu_dist", "umfpack", "mkl_pardiso", "mkl_cpardiso")
# MUMPS's ordering and workspace. Other options, such as shifts, static pivots and compression, change the factor.
HARMLESS_OPTIONS = tuple(f"mat_mumps_icntl_{number}" for number in (7, 14, 22, 23, 28, 29))


def exact_options(parameters: Mapping[str, object]) -> dict[str, object]:
    """Those of a model's PETSc options that can go with an exact LU."""
    options = {name: parameters[name] for name in HARMLESS_OPTIONS if name in parameters}
    package = parameters.get("pc_factor_mat_solver_type")
    if parameters.get("pc_type") == "lu" and package in PIVOTING_PACKAGES:
        options["pc_factor_mat_solver_type"] = package
    return options


class PackageFactor:
    """`options` are PETSc's. Each solve is followed by as many `refinements`."""

    def __init__(self, matrix: PETSc.Mat, options: Mapping[str, object], vectors: Vectors | None = None):
        defaults = {"pc_type": "lu", "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER, "mat_mumps_icntl_14": 200}
        self._options = OptionsManager({**defaults, **options}, options_prefix="gst_factor_")
        self._matrix = matrix.copy()
        self._vectors = vectors or Vectors(*matrix.createVecs())
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOperators(self._matrix)
        self._options.set_from_options(self._pc)
        self._weights: Array | float = 1.0
        self._units: Array | float = 1.0
        self.factor: PETSc.Mat = None
        self.refinements = 0

    def factorise(self, matrix: PETSc.Mat, scales: Scales | None = None) -> bool:
        """Factorise a matrix of the first one's pattern, reusing the analysis. False if it is singular."""
        comm = matrix.comm.tompi4py()
        matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if scales is not None:
            self._weights, self._units = scales.weights, scales.units
            units, weights = self._matrix.createVecs()
            weights.array_w[:], units.array_w[:] = self._weights, self._units
            self._matrix.diagonalScale(weights, units)
            weights.destroy()
            units.destroy()
        with self._options.inserted_options():
            self._pc.setUp()
        self.factor, self.refinements = self._pc.getFactorMatrix(), 0
        reason = self._pc.getFailedReason()
        if comm.allreduce(reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY):
            raise MemoryError(f"no room for an LU factor by {self._pc.getFactorSolverType()}")
        return not comm.allreduce(reason != 0)

    @property
    def nbytes(self) -> int:
        held = 12*self._matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
        if self._pc.getFactorSolverType() == "mumps":
            return int(2*held + 1e6*(self.factor.getMumpsInfo(22) + 1))
        return int(held + 12*max(self.factor.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"], held))

    def apply(self, block: Array) -> Array:
        return self._units*self._solve(self._weights*block, transposed=False)

    def transpose(self, block: Array) -> Array:
        return self._weights*self._solve(self._units*block, transposed=True)

    def _solve(self, block: Array, transposed: bool) -> Array:
        solve = self.factor.solveTranspose if transposed else self.factor.solve
        multiply = self._matrix.multTranspose if transposed else self._matrix.mult
        solution = self._vectors.through(solve, block)
        for _ in range(self.refinements):
            solution += self._vectors.through(solve, block - self._vectors.through(multiply, solution))
        return solution

    def destroy(self) -> None:
        for part in (self.factor, self._pc, self._matrix):
            if part is not None:
                part.destroy()
