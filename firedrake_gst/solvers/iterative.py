"""The inverse of a Jacobian, by a Krylov method with the model's own preconditioner."""
from __future__ import annotations

from collections.abc import Hashable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import StepError
from ..support.maps import Map, Scaling, Transposed
from ..support.parallel import Array, generator
from ..support.spaces import set_owned_values
from ..support.sparse import MatrixFamily, StoredMatrix
from .jacobian import Jacobian, Point
from .krylov import Accuracy, Krylov, Outcome
from .model_solver import ModelSolver, linear_solver
from .nullspaces import Border, Nullspaces
from .options import SolverOptions
from .scales import Scales
from .store import Store

SYMMETRIC = 1e-9  # the difference between a product and that with the transpose
PATIENCE = 1.5  # another step's preconditioner serves while it takes no more than this many times the iterations
# PETSc does not say what a preconditioner holds. These are generous, for each entry of the assembled matrix.
BYTES_PER_ENTRY, BYTES_PER_FACTORISED_ENTRY = 60, 400


class Preconditioner:
    """The model's preconditioner for the Jacobian or its transpose, as it was set up at some point."""

    def __init__(self, solver: ModelSolver, nbytes: int):
        self.solver, self.nbytes = solver, nbytes
        self.set_up_at: Hashable = None
        self.pace = 0.0  # iterations for each digit, at that point
        self.is_alive = True

    def set_up(self, point: Point) -> None:
        self.set_up_at, self.pace = None, 0.0
        point.load()
        values = point.state[point.solution]
        set_owned_values(self.solver.state, values)
        self.solver.solve(np.zeros_like(values))
        self.set_up_at = point.digest

    def destroy(self) -> None:
        if self.is_alive:
            self.is_alive = False
            self.solver.close()


class IterativeSolver:
    """One for each distinct Jacobian. `keywords` are the model's nullspaces and its appctx."""

    def __init__(self, jacobian: Jacobian, options: SolverOptions, keywords: Mapping[str, Any], nullspaces: Nullspaces,
                 is_models_operator: bool):
        self.jacobian, self._nullspaces, self._options, self._keywords = jacobian, nullspaces, options, keywords
        self.krylov = Krylov(jacobian.layout, options, is_models_operator)
        self._matrices: MatrixFamily | None = None
        self._spare: dict[bool, Preconditioner] = {}  # by direction, set up again whenever the store has no room
        self._latest: dict[bool, Preconditioner] = {}
        self._made: list[Preconditioner] = []
        self._projections: tuple[Scales, Map, Map] | None = None

    def inverse(self, point: Point, store: Store, accuracy: Accuracy) -> Map:
        def build() -> StoredMatrix:
            matrix = self.jacobian.matrix(point)
            self._matrices = self._matrices or MatrixFamily(matrix)
            return self._matrices.stored(matrix)

        stored = None if self.jacobian.is_matrix_free else store.keep(self.jacobian, point.jacobian_digest, build)
        return IterativeInverse(self, point, stored or self.jacobian.at(point), store, accuracy)

    def projections(self, scales: Scales) -> tuple[Map, Map]:
        """Onto the range, and off the nullspace."""
        if self._nullspaces.modes is None:
            return Scaling(), Scaling()
        if self._projections is None or self._projections[0] is not scales:
            border = Border(self._nullspaces, scales)
            self._projections = scales, border.onto_range(), border.off_nullspace()
        return self._projections[1:]

    def latest(self, transposed: bool) -> Preconditioner | None:
        found = self._latest.get(transposed)
        return found if found and found.is_alive else self._spare.get(transposed)

    def fresh(self, point: Point, transposed: bool, store: Store) -> Preconditioner:
        """One that is set up at this point."""
        spare, kept = self._spare.get(transposed), None
        if spare is None:
            spare = self._spare[transposed] = self._new_preconditioner(point, transposed)
        elif store.has_room(spare.nbytes):
            kept = store.keep((self._options, self, transposed), point.digest,
                              lambda: self._new_preconditioner(point, transposed))
        chosen = self._latest[transposed] = kept or spare
        if chosen.set_up_at != point.digest:
            chosen.set_up(point)
        return chosen

    def make_robust(self) -> bool:
        """After a failure. False if the options leave nothing to change."""
        before, self._options = self._options, self._options.robust()
        if self._options is not before:
            self._drop_preconditioners()
        return self._options is not before

    def destroy(self) -> None:
        self.krylov.destroy()
        self._drop_preconditioners()

    def _drop_preconditioners(self) -> None:
        while self._made:
            self._made.pop().destroy()
        self._spare.clear()

    def _new_preconditioner(self, point: Point, transposed: bool) -> Preconditioner:
        helper, keywords = point.preconditioner or point.own_jacobian, dict(self._keywords)
        forms: list[ufl.Form] = [form.template.form for form in (point.jacobian, helper) if form]
        if transposed:
            forms = [fd.adjoint(form) for form in forms]
            keywords |= {"nullspace": keywords["transpose_nullspace"] or keywords["nullspace"],
                         "transpose_nullspace": keywords["nullspace"]}
        options = self._options.linear() | {"ksp_type": "gmres", "ksp_max_it": 0}
        for name in "ksp_pc_side", "ksp_norm_type":
            options.pop(name, None)
        if not self.jacobian.is_matrix_free:
            options.setdefault("mg_transfer_mat_type", "aij")  # many times faster, once they are assembled
        solver = linear_solver(forms[0], None, forms[1] if helper else None, self.jacobian.bcs,
                               self.jacobian.template.parameters, options, keywords)
        self._made = [*(made for made in self._made if made.is_alive), Preconditioner(solver, self._estimated_nbytes())]
        return self._made[-1]

    def _estimated_nbytes(self) -> int:
        layout = self.jacobian.layout
        in_cell = sum(part.finat_element.space_dimension() for part in layout.space if part.finat_element)
        factorises = any(value in ("lu", "cholesky") and "coarse" not in name
                         for name, value in self._options.parameters.items() if isinstance(value, str))
        entries = 4*in_cell*layout.space.dim()//layout.comm.size
        return entries*(BYTES_PER_FACTORISED_ENTRY if factorises else BYTES_PER_ENTRY)


class IterativeInverse:
    """Gives the solution that has no part in the nullspace, and leaves a residual only in the border."""

    def __init__(self, solver: IterativeSolver, point: Point, operator: Map, store: Store, accuracy: Accuracy):
        self._solver, self._point, self._operator, self._store, self._accuracy = solver, point, operator, store, accuracy
        self._scales = solver.jacobian.scales(point)
        self._onto_range, self._off_nullspace = solver.projections(self._scales)
        self._preconditioners: dict[bool, Preconditioner] = {}
        self._is_symmetric: bool | None = None

    def apply(self, block: Array) -> Array:
        return np.array([self._solve(row, transposed=False) for row in block])

    def transpose(self, block: Array) -> Array:
        return np.array([self._solve(row, transposed=True) for row in block])

    def _solve(self, given: Array, transposed: bool) -> Array:
        solver, point, start = self._solver, self._point, None
        direction = transposed and not self._has_symmetry()
        used = self._preconditioners.get(direction)
        used = used if used and used.is_alive else solver.latest(direction)
        digits = -np.log10(self._accuracy.tolerance)
        if used and used.pace and used.set_up_at != point.digest:
            outcome = self._iterate(used, given, transposed, None, int(PATIENCE*used.pace*digits) + 2)
            if outcome.is_good:
                self._preconditioners[direction] = used
                return outcome.solution
            start = outcome.solution if outcome.residual < 1 else None
        if used is None or used.set_up_at != point.digest:
            used = solver.fresh(point, direction, self._store)
        self._preconditioners[direction] = used
        outcome = self._iterate(used, given, transposed, start, None)
        if not outcome.is_good and solver.make_robust():
            return self._solve(given, transposed)
        if not outcome.is_good:
            raise _failure(outcome)
        if outcome.iterations and (start is None or not used.pace):
            used.pace = max(used.pace, outcome.iterations/digits)
        return outcome.solution

    def _iterate(self, preconditioner: Preconditioner, given: Array, transposed: bool, start: Array | None,
                 patience: int | None) -> Outcome:
        operator, scales = self._operator, self._scales
        before, after = self._off_nullspace, self._onto_range  # the operator
        if transposed:
            operator, scales = Transposed(operator), scales.transposed
            before, after = Transposed(after), Transposed(before)
        fixed = self._solver.jacobian.fixed

        def precondition(block: Array) -> Array:
            result = preconditioner.solver.precondition(block)
            result[:, fixed] = 0
            return before.apply(result)

        given = after.apply(given[None])[0]
        held, given = given[fixed], given*scales.free
        if self._solver.jacobian.is_matrix_free:
            self._point.load()
        with preconditioner.solver.active(), np.errstate(invalid="ignore"):  # a preconditioner that fails gives inf
            outcome = self._solver.krylov.solve(lambda block: after.apply(operator.apply(block)), precondition, scales,
                                                given, self._accuracy.tolerance, start, patience)
        if outcome.is_good:
            outcome.solution[fixed] += held
        return outcome

    def _has_symmetry(self) -> bool:
        if self._is_symmetric is None:
            scales = self._scales
            vector = scales.units*generator(scales.comm, 2).standard_normal((1, len(scales.units)))*scales.free
            product = self._operator.apply(vector)[0]
            difference = self._operator.transpose(vector)[0] - product
            self._is_symmetric = bool(np.all(scales.lengths(difference) <= SYMMETRIC*scales.lengths(product)))
        return self._is_symmetric


def _failure(outcome: Outcome) -> StepError:
    return StepError(
        f"the linearised solve failed: with the model's own preconditioner, its relative residual stayed at "
        f"{outcome.residual:.1e} after {outcome.iterations} iterations. Either the Jacobian is singular, with a nullspace "
        "that the solver was not given (pass nullspace=), or the preconditioner does not serve the exact Jacobian and its "
        "transpose. If the problem has a Jp or aP, record it under record(), as the tape drops it.")
