"""The inverse of a Jacobian, for models that solve directly."""
from __future__ import annotations

from typing import Any

from firedrake.petsc import PETSc

from ..errors import StepError
from ..support.maps import Map
from ..support.parallel import Array
from ..templates.state import State
from ..templates.template import BoundForm, Template
from .lu.factoriser import Factor, Factoriser, SingularMatrix
from .store import Store


class DirectSolver:
    """One for each distinct Jacobian. `pinned` masks the unknowns whose fixing removes its nullspace."""

    def __init__(self, template: Template, bcs: list[Any], parameters: dict[str, Any], pinned: Array | None):
        self._assemble = template.matrix_assembler(bcs)
        self._factoriser = Factoriser(parameters)
        self._pinned = pinned

    def inverse(self, jacobian: BoundForm, state: State, store: Store) -> Map:
        def build(recycled: Factor | None = None) -> Factor:
            jacobian.load(state)
            return self._factorise(recycled)

        return store.keep_or_rebuild(self, jacobian.digest(state), build)

    def _factorise(self, recycled: Factor | None) -> Factor:
        matrix = self._assemble()
        if self._pinned is not None:
            # With a right-hand side in the range, this gives the solution that is zero at the pinned unknowns.
            shift = matrix.createVecLeft()
            shift.array_w[:] = self._pinned*matrix.norm(PETSc.NormType.INFINITY)
            matrix.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
            shift.destroy()
        try:
            return self._factoriser(matrix, recycled)
        except SingularMatrix as error:
            raise StepError(
                f"the Jacobian {error}, so the linearised solve fails. Likely causes: a nullspace that the solver was "
                "not given (pass nullspace=), or a term such as sqrt(u) or u**3 that has no usable derivative at the "
                "recorded state.") from None
