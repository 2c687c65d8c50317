"""A Function that is given as the input has many values. Is the one that was taken where the run began?"""
from __future__ import annotations

from collections.abc import Hashable, Iterable

import firedrake as fd
import ufl

from ..errors import GSTError, warn
from ..steps.operations import operation_of
from ..steps.trajectory import Trajectory
from ..support.forms import symbols
from ..support.spaces import FIELDS, name_of
from ..tape import adapter
from ..tape.ends import End
from ..tape.records import Combination, Interpolation, Node, Overwrite, Record, Selection, Solve
from ..tape.snapshots import is_pinned
from ..tape.window import Window, following_from, leading_to
from .results import result_misfit

MARK_THE_START = "pass ic=snapshot(f), taken where the window is to start, or pass the model as a function."


def audit_start(trajectory: Trajectory) -> None:
    window = trajectory.window
    for end in window.inputs:
        if not is_pinned(end.given):
            _refuse_broken_chain(trajectory, end)
            _warn_of_skipped_step(window, end)
            _warn_of_skipped_solve(window, end)


def start_taken(window: Window) -> list[str]:
    """A sentence, if the start was ours to choose."""
    ends = [end for end in window.inputs if not is_pinned(end.given) and len(window.graph.history(end.node.owner)) > 1]
    if not ends or not window.steps:
        return []
    count, line = len(window.steps), window.records[0].line
    return [f"The window starts where {ends[0].name} is first used{f', at {line},' if line else ''} and has {count} "
            f"step{'s'*(count > 1)}."]


def _refuse_broken_chain(trajectory: Trajectory, end: End) -> None:
    """After a copy off the tape, the first value that the output depends on lies in the middle of the run."""
    window = trajectory.window
    steps = _steps_left_out(window, end.node)
    if not steps or any(steps[-1].position < length <= end.node.position
                        for length in adapter.analysed_lengths(window.graph.tape)):  # a new run, as in a sweep
        return
    if (source := _new_data(trajectory, end.node, steps[0].position)) is not None:
        place = (end.node.producer and end.node.producer.line) or f"block {end.node.position} of the tape"
        raise GSTError(
            f"ic: the output depends on none of the earlier steps of {end.name}, as at {place} it gets values that were put "
            f"into {name_of(source.owner)} off the tape: through an array, in a par_loop, on a subset or under "
            "stop_annotating. If those steps belong to the window, make that change with assign or interpolate, under "
            f"record(). Otherwise {MARK_THE_START}")


def _steps_left_out(window: Window, start: Node) -> list[Record]:
    """Those that took earlier values of its Function to later ones, if they are like the steps of the window."""
    history = window.graph.history(start.owner)
    earlier, upstream = history[:history.index(start)], set(window.upstream)
    records = [record for record in leading_to(earlier, window.graph.records) if record not in upstream]
    reached = following_from(earlier, records)
    steps = [record for record in records if not reached.isdisjoint(record.data())]
    return [] if _kinds(window.steps or window.records).isdisjoint(_kinds(steps)) else steps


def _kinds(records: Iterable[Record]) -> set[Hashable]:
    return {(type(record), record.output.layout, len(record.reads)) for record in records
            if not isinstance(record, Selection)}


def _new_data(trajectory: Trajectory, start: Node, since: int) -> Node | None:
    """A field behind the start whose values no record gave, and that nothing had read by that position."""
    graph = trajectory.window.graph
    known = {node for record in graph.records if record.position <= since for node in record.data()}
    records = [record for record in leading_to([start], graph.records) if record.position > since]
    for node in (start, *(node for record in records for node in record.data())):
        if isinstance(node.owner, FIELDS) and node not in known and (
                node.producer is None or (isinstance(node.producer, Overwrite) and node.position > since)):
            return node
    # After continue_annotation() alone, a write to a subset is taped as a write to the whole.
    write = start.producer
    if isinstance(write, (Combination, Selection)) and write.line is None and start in trajectory.recorded:
        return start if result_misfit(operation_of(write, trajectory.context), trajectory) else None
    return None


def _warn_of_skipped_step(window: Window, end: End) -> None:
    """An update in place before the loop counts as filling the input in. One that is not linear is more like a step."""
    storage = window.graph.storage
    for record in leading_to([end.node], window.upstream):
        if (isinstance(record, Interpolation) and storage.view(record.target).root is end.node.owner
                and any(symbol is record.target for symbol in record.reads)
                and _is_nonlinear(record.expression, record.target)):
            warn(window.comm, f"ic: the window starts after an update of {end.name} in place"
                 f"{f' at {record.line}' if record.line else ''}, which is taken for part of filling it in, as the time "
                 f"loop does not repeat it. If it is a step of the model, {MARK_THE_START}")
            return


def _warn_of_skipped_solve(window: Window, end: End) -> None:
    """The unknown of a time step is only a guess before its first solve, so as an input it begins one step late."""
    first = end.node.producer
    if isinstance(first, Solve) and any(isinstance(record, Solve) and record.target is first.target
                                        and _signature(record) == _signature(first) for record in window.steps):
        warn(window.comm, f"ic: {end.name} is only a Newton guess until its first solve, so the window starts after that "
             "step. To include it, pass the older time level as ic. To start here, pass a snapshot.")


def _signature(solve: Solve) -> object:
    return solve.equation.lhs.signature() if isinstance(solve.equation.lhs, ufl.Form) else solve.equation


def _is_nonlinear(expression: ufl.core.expr.Expr, function: fd.Function) -> bool:
    slope = ufl.derivative(expression, function, fd.Function(function.function_space()))
    return any(symbol is function for symbol in symbols(ufl.algorithms.expand_derivatives(slope)))
