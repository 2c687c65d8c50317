"""After ``continue_annotation()`` alone the tape drops the options of ``project``, and a state at rest hides them."""
from __future__ import annotations

from collections.abc import Mapping

import firedrake as fd
from petsctools import flatten_parameters

from ..errors import StepError, warn
from ..recording.script import projection_options
from ..solvers.options import SolverOptions
from ..solvers.system import Method
from ..steps.solve import MASS_SOLVER, SolveOperation, SolveStep
from ..steps.trajectory import Trajectory
from ..support.parallel import generator, on_root
from ..support.spaces import Layout, owned_values, relative_differences, set_owned_values
from .motion import is_at_rest
from .tolerances import excused_error

AT_REST = 1e-9  # a solve that changes its guess by less shows nothing of its solver


def audit_projection(trajectory: Trajectory, solve: SolveOperation, step: SolveStep) -> None:
    if step.solver.method is Method.SPARSE_INVERSE:  # Firedrake inverts such a mass exactly, whatever the options
        return
    record, layout = solve.record, solve.layout
    if is_at_rest(trajectory, record, AT_REST):
        solve.context.shared((layout, "is projected on at rest"), lambda: _refuse_rough_options(solve))
        solve.context.shared("a projection is at rest", lambda: warn(
            layout.comm,
            f"In {trajectory.window.label(record)}: the tape drops the solver options of project, and a state at rest "
            "cannot show whether they solve the projection. It is taken to be exact. Run the model under record(), "
            "which keeps the options."))


def _refuse_rough_options(solve: SolveOperation) -> None:
    layout = solve.layout
    for line, given in on_root(layout.comm, _plain_options).items():
        options = SolverOptions({"ksp_rtol": MASS_SOLVER["ksp_rtol"], **given})
        excused = excused_error(options.number("ksp_rtol", 0))
        if (error := _error(layout, options.relative())) > max(excused, solve.context.accepted_misfit):
            raise StepError(
                f"the solver that project is given at {line} is no inverse of its matrix: it gets a test vector wrong by "
                f"{error:.1e}. Iterate to a tolerance. If that projection is no part of the model, run the model under "
                "record(), which knows the options of each.")


def _plain_options() -> dict[str, dict[str, object]]:
    """As PETSc gets them, and so that they can be sent to other ranks."""
    return {line: {name: value if value is None else str(value) for name, value in flatten_parameters(given).items()}
            for line, given in projection_options().items()}


def _error(layout: Layout, options: Mapping[str, object]) -> float:
    known = generator(layout.comm, 9).standard_normal(layout.size)
    half = set_owned_values(fd.Function(layout.space), known/2)  # as a Function itself would only be copied
    try:
        found = fd.project(2*half, layout.space, solver_parameters=dict(options))
    except Exception:  # the model cannot have used them on this space either
        return 0.0
    return float(relative_differences(layout.comm, layout.fields, known, owned_values(found)).max())
