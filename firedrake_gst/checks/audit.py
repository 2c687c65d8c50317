"""Every recorded state, put back into its recorded equation."""
from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import GSTError, StepError
from ..steps.foreign import ForeignOperation
from ..steps.operations import operation_of
from ..steps.solve import SolveOperation
from ..steps.step import Operation, Step
from ..steps.trajectory import Trajectory
from ..support.parallel import Array, anywhere, generator, length
from ..support.spaces import FIELDS, relative_differences
from ..tape.records import Node, Record, Solve, layout_of
from ..templates.state import State, Trial
from .results import result_misfit
from .solves import solve_misfit
from .tolerances import excused_error

USE_RECORD = "Run the model under record(), in the place of continue_annotation()."
SOLVER_CAUSES = "the solver stopped early (snes_max_it, a very loose tolerance), or a callback changed its equation"
UNWATCHED_CAUSES = (
    "a Function was changed off the tape (through .dat.data, bc.apply, assign with a subset or stop_annotating); a "
    "Constant changed without assign being recorded; a constant_jacobian is stale; project was given its own quadrature; "
    "the mesh has changed; a Function filled off the tape was first used to overwrite itself; an earlier tape that is "
    f"still alive lent its old values; or {SOLVER_CAUSES}. record(), in the place of continue_annotation(), records or "
    "names all but the last two")
STALE_HALO = (" On several ranks, Firedrake's first u.sub(i) of a vector also passes a stale halo for valid, and the "
              "run itself is then wrong: write u[i] in forms, or call u.sub(i) once as soon as u is made.")
FOREIGN_TOLERANCE = 1e-5  # the misfit of a block of the user's own, which may well hold an iterative solver
EVEN_TICKS = 1e-6  # by how much the ticks of a clock may differ
SWAYED = 1e-4  # the relative change of a derivative that makes a doubtful value matter
WITNESSES = 8  # the last steps that read a doubtful value


def misfit_of(operation: Operation[Any], state: State, step: Step) -> float:
    """By what fraction the output in `state` is not the operation's result; zero within its tolerance."""
    if isinstance(operation, SolveOperation):
        return solve_misfit(operation, state, step)
    if not isinstance(operation, ForeignOperation):
        return result_misfit(operation, state)
    try:
        misfit = result_misfit(operation, state)
    except NotImplementedError:  # a block need not know how to recompute itself
        return 0.0
    return misfit if misfit > FOREIGN_TOLERANCE else 0.0


def audit_step(trajectory: Trajectory, step: Step, accepted: float | None) -> None:
    """`accepted` is a misfit that the user has allowed."""
    record = step.record
    if record.output in trajectory.recorded:
        misfit = misfit_of(operation_of(record, trajectory.context), trajectory, step)
        if misfit > (accepted or 0) and misfit > _inherited_error(trajectory, record):
            lost = [node.owner.name for node in trajectory.guessed if isinstance(node.owner, fd.Constant)]
            hint = (f"The Constant {lost[0]} was reassigned, and its first value is not on the tape: assign that too "
                    "after continue_annotation(). ") if lost else ""
            causes = UNWATCHED_CAUSES if record.line is None else SOLVER_CAUSES if isinstance(record, Solve) else (
                "a subclass does more than Firedrake's own operation, or the result was changed at once")
            halo = STALE_HALO if trajectory.window.comm.size > 1 else ""
            raise StepError(f"the recorded state does not satisfy the recorded equation (it is off by {misfit:.1e} of "
                            f"its size), so the tape is not the model that ran. {hint}Likely causes: {causes}.{halo}")


def _inherited_error(trajectory: Trajectory, record: Record) -> float:
    """A result that was updated in place is not on the tape. It is computed again, more tightly than the model did."""
    error, pending, seen = 0.0, list(record.data()), set(trajectory.recorded)
    while pending:
        if (node := pending.pop()) in seen or node.producer is None:
            continue
        seen.add(node)
        operation = operation_of(node.producer, trajectory.context)
        if isinstance(operation, SolveOperation):
            error = max(error, excused_error(operation.options.tolerance))
        elif isinstance(operation, ForeignOperation):
            error = max(error, FOREIGN_TOLERANCE)
        pending += node.producer.data()
    return error


def audit_doubtful_values(trajectory: Trajectory, steps: dict[Record, Step]) -> None:
    """A state at rest satisfies its equation whatever the coefficients are, so it cannot confirm a doubtful one."""
    for node, other, reason in _doubts(trajectory):
        trial, swayed = Trial(trajectory, node, other, trajectory.window.comm), None
        for record in [record for record in steps if node in record.inputs][-WITNESSES:]:
            operation = operation_of(record, trajectory.context)
            try:
                step = operation.linearise(trial, trajectory.window.active, trajectory.context.scratch)
                if record.output in trajectory.recorded and misfit_of(operation, trial, step):
                    break
                swayed = record if derivatives_differ(trajectory, steps[record], step) else swayed
            except StepError:  # the model cannot have run with the other value
                break
        else:
            if swayed is not None:
                refuse(trajectory, swayed, f"the derivative depends on a value that the states cannot confirm: {reason}")


def refuse(trajectory: Trajectory, record: Record, message: str) -> None:
    raise GSTError(f"In {trajectory.window.label(record)}: {message}")


def _doubts(trajectory: Trajectory) -> Iterator[tuple[Node, Array, str]]:
    """Coefficients, each with another value that it may have had."""
    window = trajectory.window
    for node in dict.fromkeys(node for record in window.records for node in record.inputs if node not in window.active):
        if isinstance(node.owner, fd.Constant) and node in trajectory.guessed:
            value = trajectory[node]
            if not _is_clock(trajectory, node):
                yield node, value + np.where(value, value, 1)/2, (
                    f"the Constant {node.owner.name} was reassigned, and its first value is not on the tape. Assign that "
                    f"too after continue_annotation(). Or: {USE_RECORD}")
        elif isinstance(node.owner, FIELDS) and node in trajectory.recorded and not trajectory.is_reevaluated:
            held = trajectory.held_outside(node)
            if held is not None and anywhere(window.comm, np.any(held != trajectory[node])):
                yield node, held, (f"{node.owner.name()!r} was changed off the tape, during the run or since. Change it "
                                   f"with assign or interpolate, with annotation on. Or: {USE_RECORD}")


def _is_clock(trajectory: Trajectory, node: Node) -> bool:
    later = trajectory.window.graph.history(node.owner)[1:4]
    if len(later) < 3 or not trajectory.window.active.isdisjoint(later):
        return False
    first, second = np.diff([trajectory[other] for other in later], axis=0)
    tick = length(trajectory.window.comm, first)
    return length(trajectory.window.comm, second - first) < EVEN_TICKS*tick


def derivatives_differ(trajectory: Trajectory, step: Step, other: Step) -> bool:
    """Field by field, for a perturbation of each field of each input in turn."""
    comm, fields = trajectory.window.comm, layout_of(step.record.output).fields
    for node in dict.fromkeys(node for node, _ in step.terms):
        layout = layout_of(node)
        block = np.zeros((len(layout.fields), layout.size))
        for row, field in zip(block, layout.fields):
            row[field] = generator(comm).standard_normal(len(row[field]))
        first, second = step.tangent({node: block}), other.tangent({node: block})
        if first is not None and second is not None and any(
                np.any(relative_differences(comm, fields, *rows) > SWAYED) for rows in zip(first, second)):
            return True
    return False
