"""Does a recorded solution satisfy its recorded equation, as well as its solver was asked to?"""
from __future__ import annotations

import numpy as np

from ..errors import StepError
from ..steps.solve import SolveOperation
from ..steps.step import Step
from ..support.maps import Projection
from ..support.parallel import generator, length
from ..templates.state import State, Trial
from .results import ROUNDING, cancellation_noise

LOOSEST = 3e-2  # the largest relative error that a solver's tolerance excuses


def solve_misfit(solve: SolveOperation, state: State, step: Step) -> float:
    """The Newton correction of the recorded solution, unless the solver's own tolerances explain it."""
    assert step.inverse is not None
    record, comm, options = solve.record, solve.layout.comm, solve.record.equation.parameters
    solution, residual = state[record.output], solve.residual_sum.evaluate(state)
    residual[solve.fixed] = 0
    correction = step.inverse.apply(residual[None])[0]
    if any(node is record.boundary for node, _ in step.bypasses) and record.boundary is not None:
        correction[solve.fixed] = (state[record.boundary] - solution)[solve.fixed]
    error, size = length(comm, correction), length(comm, solution)
    methods = ["ksp"] if options.get("snes_type") == "ksponly" else ["snes"]
    if methods == ["ksp"] and options.get("ksp_type") == "preonly":
        if solve.is_direct:
            methods = []
        elif length(comm, solution - state[record.guess]) <= ROUNDING*size:
            solve.context.shared((solve.solver, "inverts"), lambda: _require_inverting(solve, state))
    relative = max((float(options.get(f"{method}_{name}", default)) for method in methods
                    for name, default in (("rtol", 1e-5 if method == "ksp" else 1e-8), ("stol", 0))), default=0)
    if error <= np.clip(100*relative, 1e-5, LOOSEST)*size or error <= 100*cancellation_noise(solve, state):
        return 0.0
    misfit, left = error/max(size, error), length(comm, residual)
    absolute = max((float(options.get(f"{method}_atol", 0)) for method in methods), default=0)
    nudged = solve.residual_sum.evaluate(Trial(state, record.output, 1.001*solution, comm)) - residual
    nudged[solve.fixed] = 0
    # An ill-conditioned Jacobian turns a residual that the solver rightly accepted into a large correction.
    allowed = max(absolute, (relative if misfit < LOOSEST else 1e-12)*1e3*length(comm, nudged))
    return 0.0 if 0 < left <= allowed and length(comm, correction[solve.fixed]) == 0 else misfit


def _require_inverting(solve: SolveOperation, state: State) -> None:
    """For a preconditioner that stands in for the solver, where a state at rest shows nothing of its error."""
    given = generator(solve.layout.comm).standard_normal(solve.layout.size)
    given[solve.fixed] = 0
    if (basis := next((basis for basis in solve.nullspaces[::-1] if basis is not None), None)) is not None:
        given = Projection(solve.layout.comm, basis, complement=True).apply(given[None])[0]
    if (left := solve.iterative_inverse(state).left_by_preconditioner(given)) > LOOSEST:
        raise StepError(f"with ksp_type preonly, this preconditioner leaves {left:.0%} of a residual, so the model does "
                        "not solve the equation that the tape holds. Use a Krylov method, or write a lumped mass as "
                        "a form with its own quadrature. check=False differentiates the equation as it is written.")
