"""pyadjoint evaluates a tape again in place, as ``taylor_test`` does, and the user's Functions do not follow."""
from __future__ import annotations

import numpy as np

from ..errors import warn
from ..steps.trajectory import Trajectory
from ..support.parallel import Array
from ..support.spaces import relative_differences
from ..tape.records import Node, layout_of

SAME_RUN = 1e-7  # the relative difference that solving the same equations again may leave


def warn_if_reevaluated(trajectory: Trajectory) -> None:
    window = trajectory.window
    if not trajectory.is_reevaluated:
        return
    data = (node for record in window.upstream for node in record.data() if node.producer is None)
    for node in dict.fromkeys((*(end.node for end in (*window.inputs, *window.outputs)), *data)):
        if (shown := _shown(trajectory, node)) is not None and np.any(
                relative_differences(window.comm, layout_of(node).fields, shown, trajectory[node]) > SAME_RUN):
            warn(window.comm, "The tape was evaluated again at other values, as by taylor_test or rf(m), so it no longer "
                 "holds the run that your Functions show. This result is for those other values. For the run itself, "
                 "evaluate the ReducedFunctional at the original control first, or record again.")
            return


def _shown(trajectory: Trajectory, node: Node) -> Array | None:
    if node.layout is None or isinstance(node.owner, (float, np.ndarray)):
        return None
    if node.seen is not None:
        return node.seen()
    return node.layout.read(node.owner) if node.is_last else trajectory.first_snapshots.get(node)
