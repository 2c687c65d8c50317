"""What a solver object can do beside its equation: call the user back, and keep an old Jacobian."""
from __future__ import annotations

from functools import cache

import firedrake as fd

from ..errors import GSTError, warn
from ..steps.trajectory import Trajectory
from ..support.forms import symbols
from ..support.spaces import name_of
from ..tape.notes import note_of
from ..tape.records import Equation, Node, Solve, Symbol
from ..tape.window import Window
from .motion import is_moving


def refuse_changing_callbacks(window: Window) -> None:
    solves = _with_callbacks(window)
    own = [(note := note_of(record.block)) and note.callback_write for record in solves]
    for record, *names in zip(solves, *window.comm.allgather(own)) if solves else ():
        if name := next(filter(None, names), None):
            raise GSTError(f"In {window.label(record)}: the solver's {_named(record.equation)} writes to {name}, which "
                           "changes the equation while it is being solved. Write that term into the form, or update it "
                           "between the solves.")


def warn_of_callbacks(trajectory: Trajectory) -> None:
    """Where the state moves, the audit has shown whether they changed the equation."""
    window = trajectory.window
    solves = _with_callbacks(window)
    own = [(note := note_of(record.block)) is None or note.callback_edit for record in solves]
    doubtful = [record for record, *flags in zip(solves, *window.comm.allgather(own)) if any(flags)] if solves else []
    if doubtful and not is_moving(trajectory):
        warn(window.comm, f"In {window.label(doubtful[0])}: the solver has a {_named(doubtful[0].equation)}, and a steady "
             "state cannot show whether that changes the equation. If it does, this result is wrong. To find out, pass "
             "the model as a function: compute_gst(ic, model).")


def refuse_stale_jacobians(trajectory: Trajectory) -> None:
    """With ``constant_jacobian=True`` a linear solver goes on with the matrix that it first assembled."""
    @cache
    def coefficients(problem: fd.NonlinearVariationalProblem) -> set[int]:
        return {id(symbol) for symbol in symbols(problem.J) if symbol is not problem.u_restrict}

    window, inside = trajectory.window, set(trajectory.window.records)
    assembled_with: dict[Equation, list[tuple[Symbol, Node]]] = {}
    for record in window.graph.records:
        note = note_of(record.block)
        if not (isinstance(record, Solve) and note and note.problem and note.problem._constant_jacobian
                and record.equation.parameters.get("snes_type") == "ksponly"):
            continue
        nodes = [(symbol, node) for symbol, node in zip(record.reads, record.inputs)
                 if id(symbol) in coefficients(note.problem)]
        if note.assembles_jacobian or record.equation not in assembled_with:
            assembled_with[record.equation] = nodes
        for (symbol, now), (_, then) in zip(nodes, assembled_with[record.equation]) if record in inside else ():
            if now is not then and trajectory.digest(now) != trajectory.digest(then):
                raise GSTError(f"In {window.label(record)}: the solver has constant_jacobian=True, but {name_of(symbol)} "
                               "has changed since its matrix was assembled, so it does not solve its equation. Call "
                               "solver.invalidate_jacobian() after the change.")


def _with_callbacks(window: Window) -> list[Solve]:
    return [record for record in window.records if isinstance(record, Solve) and record.equation.callbacks]


def _named(equation: Equation) -> str:
    return " or ".join(equation.callbacks)
