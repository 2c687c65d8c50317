"""Factorisation by one of PETSc's packages, which pivot freely."""
from __future__ import annotations

from typing import Any

from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from petsctools import OptionsManager

from ...support.parallel import Array
from ...support.vectors import Vectors


class PackageFactor:
    """`parameters` are PETSc options; those about factorising apply."""

    def __init__(self, matrix: Any, parameters: dict[str, Any], vectors: Vectors | None = None):
        wanted = {name: value for name, value in parameters.items()
                  if name.startswith(("pc_factor_", "mat_mumps_", "mat_superlu", "mat_umfpack_", "mat_mkl_"))}
        defaults = {"pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER, "mat_mumps_icntl_14": 200}
        self._options = OptionsManager(defaults | wanted | {"pc_type": "lu"}, default_prefix="gst_factor")
        self._matrix = matrix.copy()
        self._vectors = vectors or Vectors(*matrix.createVecs())
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setOperators(self._matrix)
        self._options.set_from_options(self._pc)
        self.factor: Any = None

    def factorise(self, matrix: Any) -> bool:
        """Factorise a matrix of the first one's pattern, reusing the analysis. False if it is singular."""
        matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        with self._options.inserted_options():
            self._pc.setUp()
        self.factor = self._pc.getFactorMatrix()
        return not matrix.comm.tompi4py().allreduce(self._pc.getFailedReason() != 0)

    @property
    def nbytes(self) -> int:
        held = 12*self._matrix.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"]
        if self._pc.getFactorSolverType() == "mumps":
            return int(2*held + 1e6*(self.factor.getMumpsInfo(22) + 1))
        return int(held + 12*max(self.factor.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_allocated"], held))

    def apply(self, block: Array) -> Array:
        return self._vectors.through(self.factor.solve, block)

    def transpose(self, block: Array) -> Array:
        return self._vectors.through(self.factor.solveTranspose, block)

    def destroy(self) -> None:
        for part in (self.factor, self._pc, self._matrix):
            if part is not None:
                part.destroy()
