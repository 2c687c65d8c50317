"""Variational solves. For ``F(u, m) = 0`` the step is ``-inverse(dF/du) dF/dm``."""
from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import StepError
from ..solvers.direct import DirectSolver
from ..solvers.iterative import IterativeInverse, IterativeSolver, linear_parameters
from ..solvers.newton import newton
from ..solvers.nullspaces import orthonormal_basis, pinned_unknowns
from ..solvers.store import Store
from ..support.maps import Chain, Erasure, Map, Projection, Scaling
from ..support.parallel import Array, generator, length
from ..support.spaces import has_real_part, is_cheap_to_factorise
from ..tape.records import Equation, Node, Solve, Wall
from ..tape.walls import PlacedWall
from ..templates.template import BoundForm, Templates
from .assembly import FormSum, separate, vector_sum
from .couplings import coupling
from .step import ROUNDING, Operation, State, Step, Trial

MASS_SOLVER = {"ksp_type": "cg", "pc_type": "jacobi"}
LOOSEST = 3e-2  # the largest relative error that a solver's tolerance excuses


class Residual:
    """An equation as a residual in its symbols and, after those, its solution."""

    def __init__(self, equation: Equation, templates: Templates):
        unknown = equation.unknown
        is_plain_residual = equation.rhs is None and not equation.single_step
        solution = unknown if is_plain_residual else fd.Function(unknown.function_space())
        self.symbols = [*equation.symbols, *equation.helpers, solution]
        if equation.rhs is not None:
            operator, (source, vectors) = equation.lhs, separate(equation.rhs)
            self.vectors = [(-weight, vector) for weight, vector in vectors]
        else:
            operator, (source, self.vectors) = equation.jacobian, separate(equation.lhs)

        def build() -> Any:
            if equation.rhs is not None:
                return fd.action(operator, solution) - source if source else fd.action(operator, solution)
            # The one step that was taken: J(guess) (solution - guess) + F(guess) = 0.
            slope = ufl.algorithms.expand_derivatives(operator or fd.derivative(source, unknown))
            return ufl.replace(slope, {slope.arguments()[1]: solution - unknown}) + source

        parameters = equation.compiler_parameters
        if is_plain_residual:
            self.pattern = templates.pattern([source], self.symbols, parameters)
        else:
            recipe = equation.single_step, tuple(symbol is unknown for symbol in self.symbols)
            self.pattern = templates.pattern([part for part in (operator, source) if part], self.symbols, parameters,
                                             build, recipe)
        self.solution_index = self.pattern.slots.index(len(self.symbols) - 1)


class SolveOperation(Operation[Solve]):
    def evaluate(self, state: State) -> Array:
        def at(values: Array) -> State:
            return Trial(state, self.record.output, values, self.layout.comm)

        guess, boundary = state.start(self.record)
        if boundary is not None:
            guess = guess.copy()
            guess[self._fixed] = boundary[self._fixed]
        return newton(self.layout.comm, guess, lambda values: self._sum.evaluate(at(values)),
                      lambda values: self._inverse(at(values), self.workshop.scratch))

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        record, matrix_free = self.record, self._parameters.get("mat_type") == "matfree"
        inverse = Chain([self._inverse(state, store), Scaling(-1.0)])
        step = Step(record, self._sum.derivatives(state, active & set(record.data()), store, matrix_free), inverse)
        if record.boundary in active:
            lifting = coupling(self._jacobian, self.layout, self.layout, state, store, matrix_free)
            step.terms.append((record.boundary, lifting))
            step.bypasses.append((record.boundary, Scaling()))
        if record.guess in active and (nullspace := self._nullspaces[0]) is not None:
            step.bypasses.append((record.guess, Projection(self.layout.comm, nullspace)))
        return step

    def misfit(self, state: State, step: Step) -> float:
        """The Newton correction of the recorded solution, unless the solver's own tolerances explain it."""
        assert step.inverse is not None
        record, comm, options = self.record, self.layout.comm, self.record.equation.parameters
        solution, residual = state[record.output], self._sum.evaluate(state)
        residual[self._fixed] = 0
        correction = step.inverse.apply(residual[None])[0]
        if any(node is record.boundary for node, _ in step.bypasses) and record.boundary is not None:
            correction[self._fixed] = (state[record.boundary] - solution)[self._fixed]
        error, size = length(comm, correction), length(comm, solution)
        methods = ["ksp"] if options.get("snes_type") == "ksponly" else ["snes"]
        if methods == ["ksp"] and options.get("ksp_type") == "preonly":
            if self._is_direct:
                methods = []
            elif length(comm, solution - state[record.guess]) <= ROUNDING*size:
                self.workshop.shared((self._solver, "inverts"), lambda: self._require_inverting(state))
        relative = max((float(options.get(f"{method}_{name}", default)) for method in methods
                        for name, default in (("rtol", 1e-5 if method == "ksp" else 1e-8), ("stol", 0))), default=0)
        if error <= np.clip(100*relative, 1e-5, LOOSEST)*size or error <= 100*self.noise(state):
            return 0.0
        misfit, left = error/max(size, error), length(comm, residual)
        absolute = max((float(options.get(f"{method}_atol", 0)) for method in methods), default=0)
        nudged = self._sum.evaluate(Trial(state, record.output, 1.001*solution, comm)) - residual
        nudged[self._fixed] = 0
        # An ill-conditioned Jacobian turns a residual that the solver rightly accepted into a large correction.
        allowed = max(absolute, (relative if misfit < LOOSEST else 1e-12)*1e3*length(comm, nudged))
        return 0.0 if 0 < left <= allowed and length(comm, correction[self._fixed]) == 0 else misfit

    def _require_inverting(self, state: State) -> None:
        """For a preconditioner that stands in for the solver, where a state at rest shows nothing of its error."""
        given = generator(self.layout.comm).standard_normal(self.layout.size)
        given[self._fixed] = 0
        if (basis := next((basis for basis in self._nullspaces[::-1] if basis is not None), None)) is not None:
            given = Projection(self.layout.comm, basis, complement=True).apply(given[None])[0]
        if (left := self._iterative_inverse(state).left_by_preconditioner(given)) > LOOSEST:
            raise StepError(f"with ksp_type preonly, this preconditioner leaves {left:.0%} of a residual, so the model does "
                            "not solve the equation that the tape holds. Use a Krylov method, or write a lumped mass as "
                            "a form with its own quadrature. check=False differentiates the equation as it is written.")

    @cached_property
    def _residual(self) -> Residual:
        equation = self.record.equation
        return self.workshop.shared(equation, lambda: Residual(equation, self.workshop.templates))

    @cached_property
    def _sum(self) -> FormSum:
        record, residual = self.record, self._residual
        return FormSum(residual.pattern.bind([*record.inputs, record.output]),
                       vector_sum(residual.vectors, record.reads, record.inputs, self.layout), self.layout)

    @cached_property
    def _jacobian(self) -> BoundForm:
        jacobian = self._sum.integrals and self._sum.integrals.derivative(self._residual.solution_index, as_matrix=True)
        if jacobian is None:
            raise StepError("the equation does not depend smoothly on its unknown, so it has no Jacobian.")
        return jacobian

    @cached_property
    def _walls(self) -> tuple[PlacedWall, ...]:
        """Those of the conditions, and those that a restricted space implies."""
        walls = [wall for wall, _ in self.record.conditions]
        space = self.record.target.function_space()
        walls += [Wall((index,) if len(space) > 1 else (), (marker,)) for index, part in enumerate(space)
                  for marker in sorted(part.boundary_set, key=str)]
        return tuple(self.workshop.shared((self.layout, wall), lambda wall=wall: PlacedWall(self.layout.space, wall))
                     for wall in dict.fromkeys(walls))

    @cached_property
    def _fixed(self) -> Array:
        return self.workshop.shared(self._walls, lambda: np.unique(np.concatenate(
            [np.arange(0), *(wall.places for wall in self._walls)])))

    @cached_property
    def _nullspaces(self) -> list[Array | None]:
        given = [self.record.equation.keywords[name] for name in ("nullspace", "transpose_nullspace")]
        return [self.workshop.shared((basis, self.layout), lambda basis=basis: orthonormal_basis(basis, self.layout))
                for basis in given]

    @cached_property
    def _parameters(self) -> dict[str, Any]:
        equation, space = self.record.equation, self.layout.space
        if equation.is_projection and not is_cheap_to_factorise([space]):  # the tape drops a projection's options
            return MASS_SOLVER
        return equation.parameters

    @property
    def _is_direct(self) -> bool:
        return (self._parameters.get("pc_type") in ("lu", "cholesky") and self._parameters.get("mat_type") != "matfree"
                and not has_real_part(self.layout.space))

    @cached_property
    def _preconditioner(self) -> BoundForm | None:
        record, equation = self.record, self.record.equation
        form = equation.preconditioner or (None if equation.single_step else equation.jacobian)
        if self._is_direct or not isinstance(form, ufl.Form):
            return None
        given = [*record.reads, equation.unknown]
        pattern = self.workshop.shared((equation, "preconditioner"), lambda: self.workshop.templates.pattern(
            [ufl.algorithms.expand_derivatives(form)], given, equation.compiler_parameters))
        return pattern.bind([*record.inputs, record.output])

    @cached_property
    def _solver(self) -> DirectSolver | IterativeSolver:
        """Shared by all steps with this Jacobian, these walls and these options."""
        template, equation = self._jacobian.template, self.record.equation
        preconditioner = self._preconditioner.template if self._preconditioner else None
        key: Hashable = (tuple(wall.wall for wall in self._walls), repr(self._parameters), preconditioner,
                         *(value if name != "appctx" else repr(sorted((entry, id(item)) for entry, item in (
                             value or {}).items())) for name, value in equation.keywords.items()))
        if key not in template.cache:
            bcs, right = [wall.condition() for wall in self._walls], self._nullspaces[0]
            if self._is_direct:
                pinned = None if right is None else pinned_unknowns(right, self.layout)
                template.cache[key] = DirectSolver(template, bcs, self._parameters, pinned)
            else:
                parameters = linear_parameters(self._parameters, equation.jacobian is not None)
                template.cache[key] = IterativeSolver(template, preconditioner, bcs, parameters, equation.keywords)
        return template.cache[key]

    def _iterative_inverse(self, state: State) -> IterativeInverse:
        assert isinstance(self._solver, IterativeSolver)
        forms = [form for form in (self._jacobian, self._preconditioner) if form]
        return IterativeInverse(self._solver, forms, state, self.record.output)

    def _inverse(self, state: State, store: Store) -> Map:
        """Of the Jacobian, away from the fixed unknowns and the nullspaces."""
        if isinstance(self._solver, DirectSolver):
            core = self._solver.inverse(self._jacobian, state, store)
        else:
            core = self._iterative_inverse(state)
        right, left = ([] if basis is None else [Projection(self.layout.comm, basis, complement=True)]
                       for basis in self._nullspaces)
        walls = [Erasure(self._fixed)] if self._walls else []
        return Chain([*walls, *left, core, *right, *([] if self._is_direct else walls)])
