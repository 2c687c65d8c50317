"""After ``continue_annotation()`` alone, a Function that is filled off the tape and updated in place is saved too late."""
from __future__ import annotations

import numpy as np

from ..steps.operations import operation_of
from ..steps.step import Step
from ..steps.trajectory import Trajectory
from ..support.spaces import name_of, relative_differences
from ..tape.ends import End
from ..tape.records import Node, Record, layout_of
from ..tape.window import following_from
from ..templates.state import Trial
from .audit import USE_RECORD, derivatives_differ, refuse
from .tolerances import TIGHTEST


def audit_lost_values(trajectory: Trajectory, steps: dict[Record, Step]) -> None:
    """Where no later state is on the tape to be audited, only the output itself can tell."""
    window = trajectory.window
    lost = [node for record in steps for node in record.data()
            if node.producer is None and node.overwritten and node.seen is None]
    if not (lost and any(_is_missed(trajectory, end) for end in window.outputs)):
        return
    doubtful = following_from(lost, window.records)
    for record, step in steps.items():
        if any(node in doubtful and _sways(trajectory, step, node) for node in record.data()):
            refuse(trajectory, record, f"{name_of(lost[0].owner)} was filled off the tape and first used to overwrite "
                   f"itself, so the tape lacks its first value. Fill it with annotation on. Or: {USE_RECORD}")


def _is_missed(trajectory: Trajectory, end: End) -> bool:
    shown, fields = trajectory.held_outside(end.node), layout_of(end.node).fields
    return shown is not None and bool(np.any(
        relative_differences(trajectory.window.comm, fields, trajectory[end.node], shown) > TIGHTEST))


def _sways(trajectory: Trajectory, step: Step, node: Node) -> bool:
    window, context = trajectory.window, trajectory.context
    trial = Trial(trajectory, node, 1.1*trajectory[node], window.comm)
    other = operation_of(step.record, context).linearise(trial, window.active, context.scratch)
    return derivatives_differ(trajectory, step, other)
