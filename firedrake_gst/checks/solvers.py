"""Do the model's solvers solve their equations? The recorded states need not show it, least of all at rest."""
from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from ..errors import StepError, naming_step, warn
from ..solvers.jacobian import Point
from ..solvers.model_solver import Stop
from ..solvers.nullspaces import row_lengths
from ..solvers.performance import EXACT, Performance, performance, performances
from ..solvers.system import LinearSystem
from ..steps.operations import operation_of
from ..steps.solve import SolveOperation, SolveStep
from ..steps.step import Step
from ..steps.trajectory import Trajectory
from ..support.parallel import Array, generator
from ..support.spaces import field_lengths
from ..tape.ends import Ends
from .motion import is_at_rest
from .projections import audit_projection
from .tolerances import LOOSEST, TIGHTEST, TOLERANCE_MARGIN

UNNAMED_TOLERANCE = 1e-5  # PETSc's, for an inner solver that the options do not mention
NOISE_MARGIN = 30  # an error that is this much more than the solver's noise is a bias
MOST_TRIED = 8  # of the matrices of one solver at rest
SEEN = 1e-6  # the part of an output field that may come from a nullspace


def audit_solvers(trajectory: Trajectory, steps: Sequence[Step], source: Ends, target: Ends) -> None:
    unsettled: list[SolveStep] = []
    resting: dict[LinearSystem, dict[Hashable, SolveOperation]] = defaultdict(dict)
    for step in steps:
        solve = operation_of(step.record, trajectory.context)
        if not isinstance(solve, SolveOperation) or not isinstance(step, SolveStep):
            continue
        with naming_step(trajectory.window.label(step.record)):
            found = require_solving_once(solve, solve.point(trajectory))
            if solve.record.equation.is_projection:
                audit_projection(trajectory, solve, step)
        if found and is_at_rest(trajectory, solve.record, TIGHTEST):
            resting[solve.system].setdefault(solve.point(trajectory).digest, solve)
        if solve.record.equation.may_have_lost_preconditioner:
            _warn_of_lost_preconditioner(trajectory, solve, step)
        if found and _keeps_null_part(solve, step, found):
            unsettled.append(step)
    for solves in resting.values():
        _require_solving_throughout(trajectory, list(solves.values()))
    if unsettled and _output_sees_nullspace(trajectory, steps, unsettled, source, target):
        warn(trajectory.window.comm,
             f"In {trajectory.window.label(unsettled[0].record)}: the output depends on the part of the solution that lies "
             "in the nullspace. The analysis takes that part out, but the model's solver leaves in whatever its "
             "preconditioner gives: PETSc takes it out only under left preconditioning, and only with nullspace=. Take "
             "it out in the model, use left preconditioning, or leave that field out of the output.")


def require_solving_once(solve: SolveOperation, point: Point) -> Performance | None:
    """Once for each distinct solver, unless nothing could come of it."""
    options = solve.options
    is_sure = options.tests_its_residual and TOLERANCE_MARGIN*options.tolerance < 1 and solve.nullspaces.modes is None
    if is_sure or solve.record.equation.is_projection:
        return None
    found = solve.jacobian.template.shared((solve.system, "performance"), lambda: performance(solve.system, point))
    require_solving(solve, found)
    return found


def _require_solving_throughout(trajectory: Trajectory, solves: list[SolveOperation]) -> None:
    """For solves at rest, with distinct matrices. A factor that is lagged, or of another form, may fit the first alone."""
    if len(solves) > 1:
        tried = [solves[index] for index in np.linspace(0, len(solves) - 1, min(len(solves), MOST_TRIED), dtype=int)]
        for solve, found in zip(tried, performances(tried[0].system, [solve.point(trajectory) for solve in tried])):
            with naming_step(trajectory.window.label(solve.record)):
                require_solving(solve, found)


def require_solving(solve: SolveOperation, found: Performance) -> None:
    options = solve.options
    # After a failure the model's own run would not have gone on.
    if found.is_exact or found.stop is Stop.FAILURE or found.error <= solve.context.accepted_misfit:
        return
    if found.stop is Stop.TOLERANCE:
        # A norm of the whole residual need not see a small field, which is a matter for the audit of the states.
        is_blind = len(solve.layout.fields) == 1 and found.residual > LOOSEST
        if found.error <= LOOSEST or not (is_blind or TOLERANCE_MARGIN*options.tolerance > 1):
            return
    elif options.method == "preonly" or not options.is_one_linear_solve:  # then inner solvers have the tolerances
        excused = min(TOLERANCE_MARGIN*max(options.tolerance, UNNAMED_TOLERANCE), LOOSEST)
        if found.error <= NOISE_MARGIN*found.noise and min(found.error, found.residual) <= excused:
            return
    if solve.is_direct and solve.nullspaces.modes is not None and found.error <= NOISE_MARGIN*found.noise:
        solve.context.shared("a singular matrix is factorised", lambda: warn(
            solve.layout.comm,
            f"The solve for {solve.record.target.name()!r} factorises a singular matrix, and rounding spoils a test "
            f"solution by {found.error:.1e}. The model's runs hold that noise, and the derivative is that of exact solves "
            "about them. Let MUMPS find the null pivots, with mat_mumps_icntl_24=1, or use an iterative solver."))
        return
    raise StepError(
        f"the model's solver is no inverse of its matrix: it gets a test vector wrong by {found.error:.1e}, so the model "
        "does not solve the equation that the tape holds. That comes of preonly with an inexact preconditioner or with "
        "the LU of another form (Jp, aP) or of an earlier matrix, of a fixed number of iterations, or of a very loose "
        "tolerance. Iterate to a tolerance, or write the approximation as the equation, such as a lumped mass by its own "
        "quadrature.")


def _warn_of_lost_preconditioner(trajectory: Trajectory, solve: SolveOperation, step: SolveStep) -> None:
    correction = step.solver.correction
    if correction and correction.difference and solve.options.method != "preonly":
        assumed = "the matrix plus a multiple of the mass matrix" if solve.assumes_shift else "the matrix itself"
        trajectory.context.shared("a preconditioner is lost", lambda: warn(
            solve.layout.comm,
            f"In {trajectory.window.label(solve.record)}: where a perturbation takes the right-hand side out of the range "
            "of this singular Jacobian, the result depends on the preconditioner. The tape drops a problem's Jp or aP, so "
            f"that is taken to be {assumed}. Run the model under record(), or keep the solver alive until the analysis."))


def _keeps_null_part(solve: SolveOperation, step: SolveStep, found: Performance) -> bool:
    if solve.nullspaces.modes is None:
        return False
    is_accounted_for = step.solver.depends_on_guess and step.solver.correction and step.solver.correction.difference
    is_left_in = solve.nullspaces.right is None or found.null_part > max(EXACT, NOISE_MARGIN*found.noise)
    return is_left_in and not is_accounted_for


def _output_sees_nullspace(trajectory: Trajectory, steps: Sequence[Step], unsettled: list[SolveStep], source: Ends,
                           target: Ends) -> bool:
    """Sweeps one tangent twice, once with null vectors of its own size added to the solutions of those steps."""
    comm, added = trajectory.window.comm, {step.record: step for step in unsettled}
    random, shared_random = generator(comm, 8), np.random.default_rng(8)
    tangents = source.spread(np.tile(random.standard_normal(source.side.size), (2, 1)))
    last_reader = {node: step for step in steps for node, _ in (*step.terms, *step.bypasses)}
    for step in steps:
        result = step.tangent(tangents)
        for node, _ in (*step.terms, *step.bypasses):
            if last_reader[node] is step and node not in target.nodes:
                tangents.pop(node, None)
        if result is None:
            continue
        if step.record in added:
            result = result + np.outer([0, 1], _null_vector(added[step.record], result[0], shared_random))
        output = step.record.output
        tangents[output] = tangents[output] + result if output in tangents else result
    plain, shifted = target.collect(tangents, (2,))
    change, size = (field_lengths(comm, target.side.fields, values) for values in (shifted - plain, plain))
    return bool(np.any(change > SEEN*size))


def _null_vector(step: SolveStep, like: Array, random: np.random.Generator) -> Array:
    """As large as `like` is where the null vectors lie."""
    singular = step.solver.singular
    assert singular is not None
    vectors, scales = singular.null_vectors(), singular.scales
    sizes = row_lengths(scales, vectors*like)/row_lengths(scales, vectors*vectors)
    return (random.uniform(0.5, 1.5, len(sizes))*sizes) @ vectors
