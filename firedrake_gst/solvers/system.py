"""All that the solves with one Jacobian share, and the choice of how it is inverted."""
from __future__ import annotations

from collections.abc import Mapping
from enum import Enum
from functools import cached_property
from typing import Any

from ..support.maps import Map
from ..support.spaces import is_cheap_to_factorise, set_owned_values
from ..support.sparse import StoredMatrix
from .direct import BorderedFactor, DirectSolver
from .iterative import IterativeSolver
from .jacobian import Jacobian, Point, unusable_jacobian
from .krylov import Accuracy
from .lu.factoriser import Factor, SingularMatrix
from .model_solver import ModelSolver, linear_solver
from .nullspaces import Nullspaces
from .options import SolverOptions
from .store import Rebuilt, Store


class Method(Enum):
    LU = "by LU"
    SPARSE_INVERSE = "by the sparse inverse of a block-diagonal matrix"
    LU_FOR_KRYLOV = "by stored LU factors, in place of the model's iterative solver"
    KRYLOV = "by a Krylov method with the model's preconditioner"


class _NotWorthFactorising(Exception):
    pass


class LinearSystem:
    """`is_direct` says that the model factorises this Jacobian. `keywords` are its nullspaces and its appctx."""

    def __init__(self, jacobian: Jacobian, options: SolverOptions, keywords: Mapping[str, Any], nullspaces: Nullspaces,
                 is_direct: bool, is_models_operator: bool):
        self.jacobian, self.options, self.keywords, self.nullspaces = jacobian, options, keywords, nullspaces
        self.is_direct, self._is_models_operator = is_direct, is_models_operator
        self._direct = DirectSolver(jacobian, options, nullspaces)
        self._is_small = is_cheap_to_factorise([jacobian.layout.space])
        self._may_factorise = not jacobian.is_matrix_free  # until that turns out not to pay
        self._has_factorised = False
        self.is_singular = False  # as far as is known

    def inverse(self, point: Point, store: Store, accuracy: Accuracy) -> tuple[Map, Method]:
        """Of the bordered Jacobian."""
        if self.is_direct:
            inverse = store.keep_or_rebuild(self, point.jacobian_digest, lambda old=None: self._factor(point, old))
            return inverse, Method.SPARSE_INVERSE if isinstance(inverse, StoredMatrix) else Method.LU
        if store.is_scratch and self._has_factorised:
            return Rebuilt(lambda: self._borrowed(point, store, accuracy)), Method.LU_FOR_KRYLOV
        try:
            factor = self._may_factorise and store.keep(self, point.jacobian_digest, lambda: self._cheap(point, store))
        except _NotWorthFactorising:
            factor = None
        if not factor:
            return self._iterative.inverse(point, store, accuracy), Method.KRYLOV
        self._has_factorised = True
        return factor, Method.SPARSE_INVERSE if isinstance(factor, StoredMatrix) else Method.LU_FOR_KRYLOV

    def model_solver(self, point: Point, options: Mapping[str, object]) -> ModelSolver:
        """The model's solver for the linearised equation at this point. The caller destroys it."""
        jacobian, preconditioner = (form and form.template.form for form in (point.own_jacobian, point.preconditioner))
        if options.get("snes_type") == "ksponly":
            jacobian, preconditioner = None, preconditioner or jacobian
        template = self.jacobian.template
        solver = linear_solver(template.form, jacobian, preconditioner, self.jacobian.bcs, template.parameters, options,
                               self.keywords)
        set_owned_values(solver.state, point.state[point.solution])
        return solver

    def destroy(self) -> None:
        if "_iterative" in vars(self):
            self._iterative.destroy()

    @cached_property
    def _iterative(self) -> IterativeSolver:
        return IterativeSolver(self.jacobian, self.options, self.keywords, self.nullspaces, self._is_models_operator)

    def _factor(self, point: Point, recycled: Factor | BorderedFactor | None) -> Factor | BorderedFactor:
        try:
            return self._direct.factorise(point, recycled)
        except SingularMatrix as error:
            raise unusable_jacobian(str(error)) from None

    def _cheap(self, point: Point, store: Store, recycled: Factor | BorderedFactor | None = None
               ) -> Factor | BorderedFactor:
        """A direct inverse that the model did not ask for."""
        if inverse := self._direct.sparse_inverse(point):
            return inverse
        self._may_factorise = self._may_factorise and self._is_small
        if not self._may_factorise or not (store.is_scratch or store.has_room(self._direct.predicted_nbytes(point))):
            raise _NotWorthFactorising
        try:
            return self._direct.factorise(point, recycled)
        except SingularMatrix:  # which a Krylov method need not mind, as long as its right-hand sides are consistent
            self._may_factorise, self.is_singular = False, True
            raise _NotWorthFactorising from None

    def _borrowed(self, point: Point, store: Store, accuracy: Accuracy) -> Map:
        try:
            return store.borrow(self, point.jacobian_digest, lambda old: self._cheap(point, store, old))
        except _NotWorthFactorising:
            return self._iterative.inverse(point, store, accuracy)
