"""Which checks a recording gets, by how it was made."""
from __future__ import annotations

from ..errors import GSTError
from ..steps.step import Step
from ..steps.trajectory import Trajectory
from ..tape.ends import Ends
from ..tape.records import Record
from .applied_conditions import DoubtfulInput, audit_applied_conditions
from .audit import audit_doubtful_values
from .lost_values import audit_lost_values
from .meshes import REMEDY, Coordinates
from .motion import is_moving
from .solver_objects import refuse_changing_callbacks, refuse_stale_jacobians, warn_of_callbacks
from .start import audit_start
from .untaped import audit_new_data, audit_untaped
from .writes import refuse_overwritten_perturbations


def check_before_steps(trajectory: Trajectory, coordinates: Coordinates) -> None:
    """Causes that have a name of their own, which the audit of each step would report only as a misfit."""
    audit_start(trajectory)
    refuse_changing_callbacks(trajectory.window)
    refuse_stale_jacobians(trajectory)
    coordinates.require_as_seen()
    if coordinates.differ_from_tape() and not is_moving(trajectory):
        raise GSTError("The mesh has changed since the tape first used it, and a steady state cannot show which mesh "
                       f"the run had. {REMEDY} If it changed before the run, use record().")


def check_steps(trajectory: Trajectory, steps: dict[Record, Step], source: Ends,
                is_run_again: bool) -> DoubtfulInput | None:
    """Once each step has passed its audit."""
    refuse_overwritten_perturbations(trajectory, list(steps.values()))
    doubtful = None
    if not trajectory.window.is_watched:
        audit_doubtful_values(trajectory, steps)
        audit_lost_values(trajectory, steps)
        audit_untaped(trajectory)
        doubtful = audit_applied_conditions(trajectory, list(steps.values()), source)
    if not is_run_again:
        audit_new_data(trajectory)
        warn_of_callbacks(trajectory)
    return doubtful
