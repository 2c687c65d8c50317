"""Whether the recorded state moves. One that does not satisfies many equations, so it confirms none."""
from __future__ import annotations

import numpy as np

from ..steps.trajectory import Trajectory
from ..support.spaces import field_lengths, relative_differences
from ..tape.records import Solve, layout_of

MOVING = 1e-2  # the change of some field over the window, relative to its size


def is_moving(trajectory: Trajectory) -> bool:
    window = trajectory.window
    return any(np.any(relative_differences(window.comm, layout_of(start.node).fields, trajectory[start.node],
                                           trajectory[end.node]) > MOVING)
               for start in window.inputs for end in window.outputs
               if start.node.layout is end.node.layout and start.path == end.path)


def is_at_rest(trajectory: Trajectory, solve: Solve, share: float) -> bool:
    """Whether a solve changes no field of its guess by more than this share."""
    layout, solution = layout_of(solve.output), trajectory[solve.output]
    change, size = (field_lengths(layout.comm, layout.fields, values)
                    for values in (solution - trajectory[solve.guess], solution))
    return bool(np.all(change <= share*size))
