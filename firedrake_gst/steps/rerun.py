"""A recorded solve, run again by a solver with the model's own options."""
from __future__ import annotations

import firedrake as fd
import ufl

from ..solvers.model_solver import ModelSolver, Stop
from ..support.parallel import Array
from ..support.spaces import set_owned_values
from ..templates.state import State
from ..templates.template import BoundForm
from .solve import SolveOperation


def rerun(solve: SolveOperation, state: State) -> tuple[Array, Stop]:
    """From the recorded guess, with the boundary values of the recorded solution."""
    record, point, integrals = solve.record, solve.point(state), solve.residual_sum.integrals
    assert integrals is not None
    solver, boundary_values = solve.context.shared((record.equation, solve.system, "rerun"),
                                                   lambda: _solver(solve, state, integrals))
    solution, guess = state[record.output], state[record.guess].copy()
    guess[solve.fixed] = solution[solve.fixed]
    set_owned_values(boundary_values, solution)
    set_owned_values(solver.state, solution)
    given = -solve.residual_sum.vectors.evaluate(state)
    integrals.load(state)
    point.load()
    return solver.solve(given, guess)


def _solver(solve: SolveOperation, state: State, integrals: BoundForm) -> tuple[ModelSolver, fd.Function]:
    point, space = solve.point(state), solve.layout.space
    unknown, boundary_values = fd.Function(space), fd.Function(space)

    def in_unknown(form: BoundForm | None) -> ufl.Form | None:
        if form is None:
            return None
        pairs = zip(form.template.placeholders, form.nodes)
        return ufl.replace(form.template.form, {symbol: unknown for symbol, node in pairs if node is point.solution})

    solver = ModelSolver(in_unknown(integrals), unknown, in_unknown(point.own_jacobian or point.jacobian),
                         in_unknown(point.preconditioner), [bc.condition(boundary_values) for bc in solve.bcs],
                         integrals.template.parameters, solve.options.quiet(), solve.system.keywords)
    solve.context.destructors.append(solver.close)
    return solver, boundary_values
