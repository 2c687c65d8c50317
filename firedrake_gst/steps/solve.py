"""Variational solves. For ``F(u, m) = 0`` the step is ``-inverse(dF/du) dF/dm``."""
from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl

from ..errors import StepError
from ..solvers.direct import DirectSolver
from ..solvers.iterative import IterativeInverse, IterativeSolver, linear_parameters
from ..solvers.newton import newton
from ..solvers.nullspaces import orthonormal_basis, pinned_unknowns
from ..solvers.store import Store
from ..support.maps import Chain, Erasure, Map, Projection, Scaling
from ..support.parallel import Array
from ..support.spaces import has_real_part, is_cheap_to_factorise
from ..tape.dirichlet import HomogeneousBC
from ..tape.records import DirichletRegion, Node, Solve
from ..templates.state import State, Trial
from ..templates.template import BoundForm
from .assembly import FormSum, vector_sum
from .couplings import coupling
from .residual import Residual
from .step import Operation, Step

MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi"}


class SolveOperation(Operation[Solve]):
    def evaluate(self, state: State) -> Array:
        def at(values: Array) -> State:
            return Trial(state, self.record.output, values, self.layout.comm)

        guess, boundary = state.start(self.record)
        if boundary is not None:
            guess = guess.copy()
            guess[self.fixed] = boundary[self.fixed]
        return newton(self.layout.comm, guess, lambda values: self.residual_sum.evaluate(at(values)),
                      lambda values: self._inverse(at(values), self.context.scratch))

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        record, matrix_free = self.record, self._parameters.get("mat_type") == "matfree"
        inverse = Chain([self._inverse(state, store), Scaling(-1.0)])
        step = Step(record, self.residual_sum.derivatives(state, active & set(record.data()), store, matrix_free), inverse)
        if record.boundary in active:
            lifting = coupling(self._jacobian, self.layout, self.layout, state, store, matrix_free)
            step.terms.append((record.boundary, lifting))
            step.bypasses.append((record.boundary, Scaling()))
        if record.guess in active and (nullspace := self.nullspaces[0]) is not None:
            step.bypasses.append((record.guess, Projection(self.layout.comm, nullspace)))
        return step

    @cached_property
    def _residual(self) -> Residual:
        equation = self.record.equation
        return self.context.shared(equation, lambda: Residual(equation, self.context.templates))

    @cached_property
    def residual_sum(self) -> FormSum:
        record, residual = self.record, self._residual
        return FormSum(residual.pattern.bind([*record.inputs, record.output]),
                       vector_sum(residual.vectors, record.reads, record.inputs, self.layout), self.layout)

    @cached_property
    def _jacobian(self) -> BoundForm:
        integrals = self.residual_sum.integrals
        jacobian = integrals and integrals.derivative(self._residual.solution_index, as_matrix=True)
        if jacobian is None:
            raise StepError("the equation does not depend smoothly on its unknown, so it has no Jacobian.")
        return jacobian

    @cached_property
    def _bcs(self) -> tuple[HomogeneousBC, ...]:
        """Those of the conditions, and those that a restricted space implies."""
        regions = [region for region, _ in self.record.conditions]
        space = self.record.target.function_space()
        regions += [DirichletRegion((index,) if len(space) > 1 else (), (marker,)) for index, part in enumerate(space)
                    for marker in sorted(part.boundary_set, key=str)]
        return tuple(self.context.shared((self.layout, region), partial(HomogeneousBC, self.layout.space, region))
                     for region in dict.fromkeys(regions))

    @cached_property
    def fixed(self) -> Array:
        return self.context.shared(self._bcs, lambda: np.unique(np.concatenate(
            [np.arange(0), *(bc.places for bc in self._bcs)])))

    @cached_property
    def nullspaces(self) -> list[Array | None]:
        given = [self.record.equation.keywords[name] for name in ("nullspace", "transpose_nullspace")]
        return [self.context.shared((basis, self.layout), lambda basis=basis: orthonormal_basis(basis, self.layout))
                for basis in given]

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        equation, space = self.record.equation, self.layout.space
        if equation.is_projection and not is_cheap_to_factorise([space]):  # the tape drops a projection's options
            return MASS_SOLVER
        return equation.parameters

    @property
    def is_direct(self) -> bool:
        return (self._parameters.get("pc_type") in ("lu", "cholesky") and self._parameters.get("mat_type") != "matfree"
                and not has_real_part(self.layout.space))

    @cached_property
    def _preconditioner(self) -> BoundForm | None:
        record, equation = self.record, self.record.equation
        form = equation.preconditioner or (None if equation.single_step else equation.jacobian)
        if self.is_direct or not isinstance(form, ufl.Form):
            return None
        given = [*record.reads, equation.unknown]
        pattern = self.context.shared((equation, "preconditioner"), lambda: self.context.templates.pattern(
            [ufl.algorithms.expand_derivatives(form)], given, equation.compiler_parameters))
        return pattern.bind([*record.inputs, record.output])

    @cached_property
    def solver(self) -> DirectSolver | IterativeSolver:
        """Shared by all steps with this Jacobian, these conditions and these options."""
        template, equation = self._jacobian.template, self.record.equation
        preconditioner = self._preconditioner.template if self._preconditioner else None
        key: Hashable = (tuple(bc.region for bc in self._bcs), repr(self._parameters), preconditioner,
                         *(value if name != "appctx" else repr(sorted((entry, id(item)) for entry, item in (
                             value or {}).items())) for name, value in equation.keywords.items()))
        if key not in template.cache:
            bcs, right = [bc.condition() for bc in self._bcs], self.nullspaces[0]
            if self.is_direct:
                pinned = None if right is None else pinned_unknowns(right, self.layout)
                template.cache[key] = DirectSolver(template, bcs, self._parameters, pinned)
            else:
                parameters = linear_parameters(self._parameters, equation.jacobian is not None)
                template.cache[key] = IterativeSolver(template, preconditioner, bcs, parameters, equation.keywords)
        return template.cache[key]

    def iterative_inverse(self, state: State) -> IterativeInverse:
        assert isinstance(self.solver, IterativeSolver)
        forms = [form for form in (self._jacobian, self._preconditioner) if form]
        return IterativeInverse(self.solver, forms, state, self.record.output)

    def _inverse(self, state: State, store: Store) -> Map:
        """Of the Jacobian, away from the fixed unknowns and the nullspaces."""
        if isinstance(self.solver, DirectSolver):
            core = self.solver.inverse(self._jacobian, state, store)
        else:
            core = self.iterative_inverse(state)
        right, left = ([] if basis is None else [Projection(self.layout.comm, basis, complement=True)]
                       for basis in self.nullspaces)
        erasure = [Erasure(self.fixed)] if self._bcs else []
        return Chain([*erasure, *left, core, *right, *([] if self.is_direct else erasure)])
