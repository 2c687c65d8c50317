"""Powers, modes and Lyapunov exponents take the input for all that one window hands to the next."""
from __future__ import annotations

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
from ..tape.records import Combination, Node, Record, Selection, Solve, layout_of
from ..tape.window import Window, leading_to

NEGLIGIBLE = 1e-7  # what the hidden state adds to a field over two windows, relative to that field's response


def refuse_hidden_state(trajectory: Trajectory, store: Store, source: Ends, target: Ends, direction: Callable[[], Array],
                        what: str, is_fresh: Callable[[Node], bool]) -> None:
    """Takes `direction` through two windows, with and without whatever else the first leaves for the second."""
    window = trajectory.window
    carried = {first: last for first, last in _read_and_overwritten(window) if not is_fresh(first)}
    if not carried:
        return

    def swept(tangents: dict[Node, Array], wanted: set[Node]) -> dict[Node, Array]:
        return _swept(trajectory, store, tangents, wanted)

    after_one = swept(source.spread(direction()[None]), {*carried.values(), *target.nodes})
    plain = target.collect(swept(source.spread(target.collect(after_one, (1,))), target.nodes), (1,))[0]
    sizes = field_lengths(window.comm, target.side.fields, plain)
    for first, last in carried.items():
        left = after_one.get(last, np.zeros((1, layout_of(last).size))).copy()
        for end in source.ends:
            left[:, end.indices if end.node is first else slice(0)] = 0
        added = target.collect(swept({first: left}, target.nodes), (1,))[0]
        if np.any(field_lengths(window.comm, target.side.fields, added) > NEGLIGIBLE*sizes):
            name = f"{'the rest of ' if first in source.nodes else ''}{name_of(first.owner)}"
            raise GSTError(
                f"{what} takes the input for the whole state, but the model also hands {name} from one window to the "
                "next: it reads it, and then overwrites it with something that depends on the input. List it in the "
                "input and in the output. If it is only a work array, set it to zero before it is read.")


def _read_and_overwritten(window: Window) -> list[tuple[Node, Node]]:
    """Each value from before the window that it reads, with the value that the next window would read."""
    graph, whole = window.graph, {end.node for end in window.inputs if not end.path}
    end = max(end.node.position for end in window.outputs)
    next_step = next((record.position for record in graph.records if isinstance(record, Solve) and record.position > end),
                     np.inf)
    read = dict.fromkeys(node for record in window.upstream if record.position >= window.start
                         for node in _data(record) if isinstance(node.owner, (*FIELDS, fd.Constant)))
    inputs, pairs = {end.node for end in window.inputs}, []
    for first in read:
        later = [node for node in graph.history(first.owner) if first.position < node.position < next_step]
        if first in whole or not later or later[-1] not in window.active:
            continue
        if first in inputs or (first not in window.active and not _is_reset(window, first, later)):
            pairs.append((first, later[-1]))
    return pairs


def _data(record: Record) -> list[Node]:
    # The base of a write to one field passes its other fields on.
    return record.inputs if isinstance(record, Selection) else record.data()


def _is_reset(window: Window, first: Node, later: list[Node]) -> bool:
    """Whether the model gives it this value itself in every window."""
    record = first.producer
    if record is None:
        return False
    is_zeroed = isinstance(record, Combination) and isinstance(record.expression, (int, float)) and not record.expression
    return (is_zeroed or window.is_whole_tape or first.position > window.start
            or any(node not in window.active for node in later))


def _swept(trajectory: Trajectory, store: Store, tangents: dict[Node, Array], wanted: set[Node]) -> dict[Node, Array]:
    """The tangents of the wanted nodes, from those of any others."""
    window, active = trajectory.window, set(tangents)
    records = leading_to(wanted, window.graph.records)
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
