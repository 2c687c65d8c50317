"""From what the user passed as an input or an output to nodes of the graph."""
from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import firedrake as fd
import numpy as np
from pyadjoint import Control

from ..errors import GSTError
from ..support.parallel import Array
from ..support.spaces import Side, Space, is_restricted, plain_space
from .dirichlet import restriction
from .graph import Graph
from .records import Foreign, Node, Path, Record, Selection, Solve, layout_of
from .snapshots import Pointer, Snapshot, function_of, is_pinned
from .storage import overlap


@dataclass(eq=False)
class End:
    """A node, or the piece of it at `indices`."""

    node: Node
    given: Pointer
    path: Path
    indices: Array | slice
    space: Space

    @property
    def name(self) -> str:
        return repr(function_of(self.given).name())


class Ends:
    """The ends of one side: between the side's vector and the nodes that it stands for."""

    def __init__(self, ends: Sequence[End], is_list: bool):
        self.ends = list(ends)
        self.nodes = {end.node for end in ends}
        self.side = Side([end.space for end in ends], [end.name for end in ends], is_list)

    def spread(self, block: Array) -> dict[Node, Array]:
        values: dict[Node, Array] = {}
        for end, part in zip(self.ends, self.side.split(block)):
            whole = values.setdefault(end.node, np.zeros((*block.shape[:-1], layout_of(end.node).size)))
            whole[..., end.indices] += part
        return values

    def collect(self, values: dict[Node, Array], shape: tuple[int, ...] = ()) -> Array:
        """A node without an entry counts as zero."""
        block = np.zeros((*shape, self.side.size))
        for end, part in zip(self.ends, self.side.split(block)):
            if end.node in values:
                part[:] = values[end.node][..., end.indices]
        return block


def output_end(graph: Graph, given: Pointer) -> End:
    if isinstance(given, Control) and graph.storage.view(given.control).path:
        raise GSTError("final is a Control of a subfunction, which does not follow its parent Function on the tape. "
                       "Use snapshot(f.sub(i)).")
    node = _pinned(graph, given, "final") if is_pinned(given) else _history(graph, given, "final")[-1]
    return _end(graph, given, node)


def input_end(graph: Graph, given: Pointer, upstream: list[Record]) -> End:
    """`upstream` holds the records that lead to the output."""
    node = _pinned(graph, given, "ic") if is_pinned(given) else _first_used(graph, given, upstream)
    return _end(graph, given, node)


def without_guess(graph: Graph, end: End, inputs: list[End], upstream: list[Record]) -> End:
    """The unknown of the solves, listed beside the older time levels, stands for its guess and not for the first result."""
    if is_pinned(end.given) or len(inputs) == 1 or not _is_solved(end.node):
        return end
    history, used = graph.history(end.node.owner), {node for record in upstream for node in record.data()}
    index = history.index(end.node)
    reached = {other.node for other in inputs if other.node is not end.node}
    for record in upstream:
        if not reached.isdisjoint(record.dependencies()):
            reached.add(record.output)
    if end.node in reached and all(_is_solved(node) for node in history[index:] if node in used):
        return replace(end, node=history[index - 1])
    return end


def is_simultaneous(graph: Graph, earlier: End, later: End) -> bool:
    """Whether the later input already had its value when the earlier one was pinned, or while it still had its own."""
    if isinstance(earlier.given, Snapshot):
        return graph.positions.get(id(earlier.given.after), -1) >= later.node.position
    return not later.path and not any(earlier.node.position < node.position <= later.node.position
                                      for node in graph.history(earlier.node.owner))


def _is_solved(node: Node) -> bool:
    record = node.producer
    return isinstance(record, Solve) or (
        isinstance(record, Selection) and record.source is not None and isinstance(record.source.producer, Solve))


def _end(graph: Graph, given: Pointer, node: Node) -> End:
    function = function_of(given)
    view, space = graph.storage.view(function), function.function_space()
    if is_restricted(space):
        inner = restriction(space)
        return End(node, given, view.path, inner if view.indices is None else view.indices[inner], space)
    return End(node, given, view.path, slice(None) if view.indices is None else view.indices, plain_space(space))


def _history(graph: Graph, function: fd.Function, role: str) -> list[Node]:
    if not graph.knows(function):
        raise GSTError(f"{role}: the Function {function.name()!r} is not on the tape, so the output does not depend on "
                       "the input. Call record() or continue_annotation() before it is used, and copy Functions with "
                       "assign, not through their arrays.")
    return graph.history(function)


def _pinned(graph: Graph, given: Pointer, role: str) -> Node:
    function = function_of(given)
    if isinstance(given, Snapshot):
        position = graph.positions.get(id(given.after), -1)
        if given.tape is not graph.tape or (given.after is not None and position < 0):
            raise GSTError(f"{role}: {given} was taken on another tape, or on one that was cleared or optimised since. "
                           "Take it again, or pass its tape as tape=.")
        redeclared = graph.nodes.get(given.variable)
        if redeclared is not None and redeclared.replaces is not None and redeclared.position > position:
            return redeclared
        return [node for node in _history(graph, function, role) if node.position <= position][-1]
    first = _history(graph, function, role)[0]
    if given.block_variable in graph.nodes:
        return graph.nodes[given.block_variable]
    if first.variable is None and graph.storage.view(function).root is function:
        return first
    raise GSTError(f"{role}: the tape has no value for the Control of {function.name()!r}. It belongs to another tape, "
                   "or to a subfunction, which pyadjoint cannot pin. Use snapshot(f) at the same point of the script.")


def _first_used(graph: Graph, function: fd.Function, upstream: list[Record]) -> Node:
    """The value that the model first uses as data."""
    history, path = _history(graph, function, "ic"), graph.storage.view(function).path
    used = {node for record in upstream for node in record.data() if overlap(_read_piece(record), path)}
    index = next((index for index, node in enumerate(history) if node in used), len(history) - 1)
    while _is_still_being_filled(history, index, upstream):
        index += 1
    return history[index + _adjustments(history[index:], upstream)]


def _adjustments(history: list[Node], upstream: list[Record]) -> int:
    """How many updates in place, such as ``u *= amplitude``, come before a time loop that never repeats them."""
    readers: dict[Node, list[Record]] = defaultdict(list)
    for record in upstream:
        for node in record.data():
            readers[node].append(record)
    solved = {record.position for record in upstream if isinstance(record, (Solve, Foreign))}

    def is_in_place(before: Node, after: Node) -> bool:
        is_on_subset = any(record.subset is not None for record in readers[before])  # as bc.apply is
        updates = [record for record in readers[before] if not is_measure(record, after)]
        return bool(updates) and after.position not in solved and not is_on_subset and all(
            record.position == after.position and overlap(_read_piece(record), _written_piece(after))
            for record in updates)

    def is_measure(record: Record, update: Node) -> bool:
        """A number, such as a norm, that only the update uses."""
        is_number = record.output.layout is not None and record.output.layout.is_numbers
        return is_number and record.position < update.position and all(
            reader.position == update.position or is_measure(reader, update) for reader in readers[record.output])

    in_place = [is_in_place(*pair) for pair in pairwise(history)]
    count = [*in_place, False].index(False)
    pieces = [_written_piece(node) for node in history[count + 1:]]
    is_looped = len(set(pieces)) < len(pieces) if pieces else sum(step > history[-1].position for step in solved) > 1
    return count if is_looped and not any(in_place[count:]) else 0


def _read_piece(record: Record) -> Path:
    return record.path if isinstance(record, Selection) and record.places is None else ()


def _written_piece(node: Node) -> Path:
    return node.producer.path if isinstance(node.producer, Selection) else ()


def _is_still_being_filled(history: list[Node], index: int, upstream: list[Record]) -> bool:
    """Whether the next write gives a subfunction its first value, computed from those that were filled before."""
    if not 0 < index < len(history) - 1:
        return False
    earlier = [_written_piece(node) for node in history[1:index + 1]]
    piece, *later = [_written_piece(node) for node in history[index + 1:]]
    read = [_read_piece(record) for record in upstream if history[index] in record.data()]
    return bool(piece) and not any(overlap(piece, other) for other in (*earlier, *filter(None, later + read)))



