"""Powers, modes and Lyapunov exponents take the input for all that one window hands to the next."""
from __future__ import annotations

from bisect import bisect
from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..errors import GSTError, naming_step
from ..solvers.store import Store
from ..steps.operations import operation_of
from ..steps.trajectory import Trajectory
from ..support.parallel import Array
from ..support.spaces import FIELDS, field_lengths, name_of
from ..tape.ends import Ends
from ..tape.records import Combination, Interpolation, Node, Numbers, Record, Selection
from ..tape.window import Window, following_from, leading_to

NEGLIGIBLE = 1e-7  # what the hidden state adds to a field over two windows, relative to that field's response


def refuse_hidden_state(trajectory: Trajectory, store: Store, source: Ends, target: Ends, direction: Callable[[], Array],
                        what: str, is_fresh: Callable[[Node], bool]) -> None:
    """Takes `direction` through a window, and what that leaves beside the output through the next ones."""
    window = trajectory.window
    carried = _carried(window, is_fresh)
    if not carried:
        return

    def swept(tangents: dict[Node, Array], wanted: set[Node]) -> dict[Node, Array]:
        return _swept(trajectory, store, tangents, wanted)

    def lengths(tangents: dict[Node, Array]) -> Array:
        return field_lengths(window.comm, target.side.fields, target.collect(swept(tangents, target.nodes), (1,))[0])

    after = swept(source.spread(direction()[None]), {*carried.values(), *target.nodes})
    sizes = lengths(source.spread(target.collect(after, (1,))))
    for remaining in reversed(range(len(carried))):  # a delay passes through each of its time levels
        left = {first: after[last].copy() for first, last in carried.items() if last in after}
        for first, tangent in left.items():
            for end in source.ends:
                tangent[:, end.indices if end.node is first else slice(0)] = 0
            if np.any(lengths({first: tangent}) > NEGLIGIBLE*sizes):
                raise handed_on(what, f"{'the rest of ' if first in source.nodes else ''}{name_of(first.owner)}")
        after = swept(left, set(carried.values())) if remaining else {}


def handed_on(what: str, name: str) -> GSTError:
    return GSTError(f"{what} takes the input for the whole state, but the model also hands {name} from one window to the "
                    "next: it reads it, and leaves something in it that depends on the input. List it in the input and "
                    "in the output. If it is only a work array, set it to zero before it is read.")


def _carried(window: Window, is_fresh: Callable[[Node], bool]) -> dict[Node, Node]:
    """Each value from before the window that matters to it, with the perturbed one that the next window would read."""
    overwritten = {first: later for first, later in _read_and_overwritten(window).items() if not is_fresh(first)}
    inputs, reached = {end.node for end in window.inputs}, window.active
    while new := {first for first, later in overwritten.items() if later[-1] in reached} - reached:
        reached = following_from(reached | new, window.links)
    return {first: later[-1] for first, later in overwritten.items() if later[-1] in reached
            and (first in inputs or (first not in window.active and not _is_reset(window, first, later, reached)))}


def _read_and_overwritten(window: Window) -> dict[Node, list[Node]]:
    """With the later values of each. It may be read only for the sake of another, as the middle one of three levels is."""
    whole = {end.node for end in window.inputs if not end.path}
    last, wanted = _next_output(window), [end.node for end in window.outputs]
    found: dict[Node, list[Node]] = {}
    while wanted:
        read = dict.fromkeys(node for record in leading_to(wanted, window.links) for node in data_of(record)
                             if isinstance(node.owner, (*FIELDS, fd.Constant)) and node not in whole and node not in found
                             and (not node.producer or node.position <= window.start or node not in window.active)
                             and (record.position >= window.start or _is_shifted(window, record, node)))
        new = {first: later for first in read if (later := _values_between(window, first, last))}
        found |= new
        wanted = [later[-1] for later in new.values()]
    return found


def _values_between(window: Window, first: Node, last: float) -> list[Node]:
    history = window.graph.history(first.owner)
    start, stop = (bisect(history, position, key=lambda node: node.position) for position in (first.position, last - 1))
    return history[start:stop]


def _next_output(window: Window) -> float:
    """Where a longer tape next writes an output. What comes before that may still belong to the window's last step."""
    end = max(end.node.position for end in window.outputs)
    later = [node.position for output in window.outputs for node in window.graph.history(output.node.owner)
             if node.position > end and node.producer is not None]
    return np.inf if window.is_whole_tape else min(later, default=np.inf)


def _is_shifted(window: Window, record: Record, node: Node) -> bool:
    """For a read before the window: whether time levels are being moved along, just ahead of its first step."""
    if window.is_whole_tape:
        return True
    if not window.steps or any(node.owner is end.node.owner for end in (*window.inputs, *window.outputs)):
        return False
    between = (other for other in window.graph.records if record.position <= other.position < window.steps[0].position)
    return bool(_values_between(window, node, window.steps[0].position)) and all(
        isinstance(other, (Combination, Selection, Numbers, Interpolation)) for other in between)


def data_of(record: Record) -> list[Node]:
    # The base of a write to one field passes its other fields on.
    return record.inputs if isinstance(record, Selection) else record.data()


def _is_reset(window: Window, first: Node, later: list[Node], reached: set[Node]) -> bool:
    """Whether the model gives it this value itself in every window."""
    record = first.producer
    if record is None:
        return False
    is_zeroed = isinstance(record, Combination) and isinstance(record.expression, (int, float)) and not record.expression
    return (is_zeroed or window.is_whole_tape or first.position > window.start
            or any(node not in reached for node in later))


def _swept(trajectory: Trajectory, store: Store, tangents: dict[Node, Array], wanted: set[Node]) -> dict[Node, Array]:
    """The tangents of the wanted nodes, from those of any others."""
    window, active = trajectory.window, set(tangents)
    records = leading_to(wanted, window.links)
    last_use = {node: record for record in records for node in record.dependencies()}
    for record in records:
        if active.isdisjoint(record.dependencies()):
            continue
        active.add(record.output)
        with naming_step(window.label(record)):
            result = operation_of(record, trajectory.context).linearise(trajectory, active, store).tangent(tangents)
        if result is not None:
            tangents[record.output] = tangents.get(record.output, 0) + result
        for node in record.dependencies():
            if last_use[node] is record and node not in wanted:
                tangents.pop(node, None)
    return tangents
