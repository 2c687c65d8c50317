"""Variational solves. For ``F(u, m) = 0`` the step is ``-inverse(dF/du) dF/dm``."""
from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import ufl

from ..errors import StepError
from ..solvers.inconsistency import Correction, SingularSystem
from ..solvers.jacobian import Jacobian, Point
from ..solvers.newton import newton
from ..solvers.nullspaces import Nullspaces, orthonormal_basis
from ..solvers.options import SolverOptions
from ..solvers.scales import Scales
from ..solvers.store import Store
from ..solvers.system import LinearSystem, Method
from ..support.maps import Chain, Erasure, Map, Projection, Scaling, Sum
from ..support.parallel import Array
from ..support.spaces import has_real_part
from ..tape.dirichlet import HomogeneousBC
from ..tape.records import DirichletRegion, Node, Solve
from ..templates.state import State, Trial, digest_of
from ..templates.template import BoundForm
from .assembly import FormSum, vector_sum
from .couplings import coupling
from .residual import Residual
from .step import Operation, Step

# For a projection, whose options the tape drops. The tolerance is Firedrake's.
MASS_SOLVER = {"snes_type": "ksponly", "mat_type": "aij", "ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "jacobi"}


@dataclass
class Inverse:
    """What the model's solver does to a residual, and what its nullspace has to do with that."""

    maps: list[Map]
    method: Method
    singular: SingularSystem | None = None
    correction: Correction | None = None

    @property
    def depends_on_guess(self) -> bool:
        """Beyond the part in the nullspace, as it does if that is only nearly null."""
        return self.singular is not None and not self.singular.is_exact


@dataclass(kw_only=True)
class SolveStep(Step):
    solver: Inverse


class SolveOperation(Operation[Solve]):
    _reached: tuple[int, ...] | None = None  # the directions outside the range that perturbations were seen to take

    def evaluate(self, state: State) -> Array:
        def at(values: Array) -> State:
            return Trial(state, self.record.output, values, self.layout.comm)

        def linearised(values: Array) -> tuple[Map, Scales]:
            point = self.point(at(values))
            return Chain(self.inverse(point, self.context.scratch).maps), self.system.jacobian.scales(point)

        guess, boundary = state.start(self.record)
        if boundary is not None:
            guess = guess.copy()
            guess[self.fixed] = boundary[self.fixed]
        if self.nullspaces.modes is not None and self.options.is_one_linear_solve:
            inverse = self.inverse(self.point(at(guess)), self.context.scratch)
            if inverse.depends_on_guess:
                guess = self.own_guess(state)
                return guess - Chain(inverse.maps).apply(self.residual_sum.evaluate(at(guess))[None])[0]
        return newton(guess, lambda values: self.residual_sum.evaluate(at(values)), linearised)

    def linearise(self, state: State, active: set[Node], store: Store) -> SolveStep:
        record, matrix_free = self.record, self.options.is_matrix_free
        terms = self.residual_sum.derivatives(state, active & set(record.data()), store, matrix_free)
        bypasses: list[tuple[Node, Map]] = []
        if record.boundary in active:
            terms.append((record.boundary, coupling(self.jacobian, self.layout, self.layout, state, store, matrix_free)))
            bypasses.append((record.boundary, Scaling()))
        inverse = self.inverse(self.point(state), store, terms)
        if record.guess in active and inverse.depends_on_guess:
            # The solver adds to its guess: u = guess - inverse(J guess + ...).
            jacobian = coupling(self.jacobian, self.layout, self.layout, state, store, matrix_free)
            terms.append((record.guess, Chain([Erasure(self.fixed), jacobian])))
            bypasses.append((record.guess, Erasure(self.fixed)))
        elif record.guess in active and self.nullspaces.right is not None:
            bypasses.append((record.guess, Projection(self.layout.comm, self.nullspaces.right)))
        correction = inverse.correction
        guard = correction.require_solvable if correction and len(correction.unsolvable) else None
        return SolveStep(record, terms, Chain([*inverse.maps, Scaling(-1.0)]), bypasses, guard, solver=inverse)

    def point(self, state: State) -> Point:
        return Point(self.jacobian, *self._helpers, state, self.record.output)

    def own_guess(self, state: State) -> Array:
        """What the model's solver started from."""
        guess = state[self.record.guess].copy()
        guess[self.fixed] = state[self.record.boundary][self.fixed] if self.record.boundary else 0
        return guess

    def inverse(self, point: Point, store: Store, terms: Sequence[tuple[Node, Map]] | None = None) -> Inverse:
        """`terms` make the right-hand side of a perturbation."""
        bordered, method = self.system.inverse(point, store, self.context.accuracy)
        erasure: list[Map] = [Erasure(self.fixed)] if self.bcs else []
        if self.nullspaces.modes is None:
            return Inverse([*erasure, bordered], method)
        singular = self.context.latest((self.system, store, "singular"), point.digest,
                                       lambda: SingularSystem(self.system, point, bordered))
        if terms is not None:
            self._reached = singular.reached(terms)
        rows = singular.reached(None) if self._reached is None else self._reached
        correction = None
        if rows:
            find = singular.correction_for_shift if self.assumes_shift else singular.correction
            correction = self.context.latest((self.system, rows), point.digest, partial(find, rows))
            bordered = Sum(bordered, correction.difference) if correction.difference else bordered
        return Inverse([*erasure, singular.off_left, bordered], method, singular, correction)

    @cached_property
    def residual(self) -> Residual:
        equation = self.record.equation
        return self.context.shared(equation, lambda: Residual(equation, self.context.templates))

    @cached_property
    def residual_sum(self) -> FormSum:
        record, residual = self.record, self.residual
        return FormSum(residual.pattern.bind([*record.inputs, record.output]),
                       vector_sum(residual.vectors, record.reads, record.inputs, self.layout), self.layout)

    @cached_property
    def jacobian(self) -> BoundForm:
        integrals = self.residual_sum.integrals
        jacobian = integrals and integrals.derivative(self.residual.solution_index, as_matrix=True)
        if jacobian is None:
            raise StepError("the equation does not depend smoothly on its unknown, so it has no Jacobian.")
        return jacobian

    @cached_property
    def bcs(self) -> tuple[HomogeneousBC, ...]:
        """Those of the conditions, and those that a restricted space implies."""
        regions = [region for region, _ in self.record.conditions]
        space = self.record.target.function_space()
        regions += [DirichletRegion((index,) if len(space) > 1 else (), (marker,)) for index, part in enumerate(space)
                    for marker in sorted(part.boundary_set, key=str)]
        return tuple(self.context.shared((self.layout, region), partial(HomogeneousBC, self.layout.space, region))
                     for region in dict.fromkeys(regions))

    @cached_property
    def fixed(self) -> Array:
        return self.context.shared(self.bcs, lambda: np.unique(np.concatenate(
            [np.arange(0), *(bc.places for bc in self.bcs)])))

    @cached_property
    def nullspaces(self) -> Nullspaces:
        given = [self.record.equation.keywords[name] for name in ("nullspace", "transpose_nullspace")]
        return Nullspaces(*(self.context.shared((basis, self.layout), partial(orthonormal_basis, basis, self.layout))
                            for basis in given))

    @cached_property
    def options(self) -> SolverOptions:
        equation = self.record.equation
        return self.context.shared((equation, "options"), lambda: SolverOptions(
            MASS_SOLVER if equation.is_projection else equation.parameters))

    @property
    def is_direct(self) -> bool:
        """Whether the model factorises this Jacobian, or one like it."""
        return self.options.factorises and not has_real_part(self.layout.space) and self._helpers[1] is None

    @property
    def assumes_shift(self) -> bool:
        """A Krylov method on the LU of a singular matrix must have had a Jp, and that is gone."""
        options = self.options
        return (self.record.equation.may_have_lost_preconditioner and options.factorises and options.method != "preonly"
                and self.nullspaces.left is None)

    @cached_property
    def system(self) -> LinearSystem:
        return self.context.shared((self.record.equation, self.bcs, "system"), self._find_system)

    def _find_system(self) -> LinearSystem:
        """One serves all equations with this Jacobian, these conditions and these options."""
        template, keywords, comm = self.jacobian.template, self.record.equation.keywords, self.layout.comm
        key: Hashable = (
            tuple(bc.region for bc in self.bcs), repr(self.options.parameters),
            *(form and form.template for form in self._helpers),
            *(None if basis is None else digest_of(comm, basis) for basis in self.nullspaces),
            keywords["near_nullspace"] is None,
            tuple(sorted((str(name), id(item)) for name, item in (keywords["appctx"] or {}).items() if name != "state")))
        if key not in template.cache:
            is_matrix_free = self.options.is_matrix_free or has_real_part(self.layout.space)
            jacobian = Jacobian(template, [bc.condition() for bc in self.bcs], self.fixed, self.layout, is_matrix_free)
            template.cache[key] = system = LinearSystem(jacobian, self.options, keywords, self.nullspaces, self.is_direct,
                                                        is_models_operator=self._helpers[0] is None)
            template.destructors.append(system.destroy)
        return template.cache[key]

    @cached_property
    def _helpers(self) -> tuple[BoundForm | None, BoundForm | None]:
        """The Jacobian that the model gave for its Newton iteration, and its preconditioning form."""
        equation = self.record.equation
        return (self._bound(None if equation.single_step else equation.jacobian, "jacobian"),
                self._bound(equation.preconditioner, "preconditioner"))

    def _bound(self, form: ufl.BaseForm | None, role: str) -> BoundForm | None:
        record, equation = self.record, self.record.equation
        if not isinstance(form, ufl.Form):
            return None
        given = record.reads if equation.reads_old_unknown else [*record.reads, equation.unknown]
        pattern = self.context.shared((equation, role), lambda: self.context.templates.pattern(
            [ufl.algorithms.expand_derivatives(form)], given, equation.compiler_parameters))
        return pattern.bind([*record.inputs[:len(record.reads)], record.output])
