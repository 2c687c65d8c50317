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
from ..support.spaces import FIELDS
from ..tape.records import Node, Record, layout_of
from ..templates.state import State, Trial
from .results import result_misfit
from .solves import solve_misfit

OPT_OUT = "If this is intended, check=False turns the audit off."
CAUSES = (
    "Likely causes: a Function was changed off the tape (through .dat.data, bc.apply, assign with a subset, a callback "
    "or stop_annotating); a Constant changed without assign being recorded (hold it in a Function on a Real space); "
    "the solver stopped early (snes_max_it, a very loose tolerance, a stale constant_jacobian); project was given "
    "its own quadrature; or a Function filled off the tape was first used to overwrite itself (snapshot it first).")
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
    return misfit if misfit > 1e-5 else 0.0  # it may well hold an iterative solver


def audit_step(trajectory: Trajectory, step: Step) -> None:
    record = step.record
    if record.output in trajectory.recorded:
        if misfit := misfit_of(operation_of(record, trajectory.context), trajectory, step):
            lost = [node.owner.name for node in trajectory.guessed if isinstance(node.owner, fd.Constant)]
            hint = (f"The Constant {lost[0]} was reassigned, and its first value is not on the tape: assign that too "
                    "after continue_annotation(). ") if lost else ""
            raise StepError(f"the recorded state does not satisfy the recorded equation (it is off by {misfit:.1e} of "
                            f"its size), so the tape is not the model that ran. {hint}{CAUSES} {OPT_OUT}")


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
                swayed = record if _differ(trajectory, steps[record], step) else swayed
            except StepError:  # the model cannot have run with the other value
                break
        else:
            if swayed is not None:
                refuse(trajectory, swayed, f"the derivative depends on a value that the states cannot confirm: {reason}")


def refuse(trajectory: Trajectory, record: Record, message: str) -> None:
    raise GSTError(f"In {trajectory.window.label(record)}: {message} {OPT_OUT}")


def _doubts(trajectory: Trajectory) -> Iterator[tuple[Node, Array, str]]:
    """Coefficients, each with another value that it may have had."""
    window = trajectory.window
    for node in dict.fromkeys(node for record in window.records for node in record.inputs if node not in window.active):
        if isinstance(node.owner, fd.Constant) and node in trajectory.guessed:
            value = trajectory[node]
            if not _is_clock(trajectory, node):
                yield node, value + np.where(value, value, 1)/2, (
                    f"the Constant {node.owner.name} was reassigned, and its first value is not on the tape. Assign that "
                    "too after continue_annotation(), or hold it in a Function on a Real space.")
        elif isinstance(node.owner, FIELDS) and node in trajectory.recorded and not trajectory.is_reevaluated:
            held = trajectory.held_outside(node)
            if held is not None and anywhere(window.comm, np.any(held != trajectory[node])):
                yield node, held, (f"{node.owner.name()!r} was changed off the tape, during the run or since. Change it "
                                   "with assign or interpolate, with annotation on.")


def _is_clock(trajectory: Trajectory, node: Node) -> bool:
    later = trajectory.window.graph.history(node.owner)[1:4]
    if len(later) < 3 or not trajectory.window.active.isdisjoint(later):
        return False
    first, second = np.diff([trajectory[other] for other in later], axis=0)
    tick = length(trajectory.window.comm, first)
    return length(trajectory.window.comm, second - first) < 1e-6*tick


def _differ(trajectory: Trajectory, step: Step, other: Step) -> bool:
    comm = trajectory.window.comm
    random = generator(comm)
    tangents = {node: random.standard_normal((1, layout_of(node).size)) for node, _ in step.terms}
    first, second = step.tangent(tangents), other.tangent(tangents)
    return first is not None and second is not None and length(comm, first - second) > 1e-4*length(comm, first)
