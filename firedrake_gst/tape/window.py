"""The part of the tape between an input and an output."""
from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable

import firedrake as fd
from pyadjoint import Tape

from ..support.collector import without_full_collections
from ..support.spaces import FIELDS, name_of
from .ends import End, input_end, is_simultaneous, output_end, without_guess
from .graph import Graph
from .notes import Note
from .records import (
    AdjointInterpolation,
    Assembly,
    Combination,
    Interpolation,
    Limiting,
    Node,
    Numbers,
    Overwrite,
    Record,
    Selection,
    Solve,
    Transfer,
    Unsupported,
)
from .snapshots import Snapshot, function_of

KINDS = {Solve: "the solve for", Assembly: "the assembly of", Interpolation: "the interpolation into",
         Combination: "the assignment to", Selection: "the update of", AdjointInterpolation: "the interpolation into",
         Overwrite: "the write to", Numbers: "the assignment to", Limiting: "the limiter on", Transfer: "the transfer to",
         Unsupported: "the operation on"}


def leading_to(nodes: Iterable[Node], records: list[Record]) -> list[Record]:
    """Those of the records that the nodes depend on."""
    needed, found = set(nodes), []
    for record in reversed(records):
        if record.output in needed:
            needed.update(record.dependencies())
            found.append(record)
    return found[::-1]


def following_from(nodes: Iterable[Node], records: list[Record]) -> set[Node]:
    """The nodes, and all that the records make of them."""
    reached = set(nodes)
    for record in records:
        if not reached.isdisjoint(record.dependencies()):
            reached.add(record.output)
    return reached


def _independent(graph: Graph, inputs: list[End]) -> set[Node]:
    """Inputs that were computed from others before the start, as an older time level is copied from the state.

    One that the model computes later, inside the window, stays linked, and its perturbation is added.
    """
    reached = following_from((end.node for end in inputs), graph.records) if len(inputs) > 1 else set()
    found = set()
    for end in inputs:
        if end.node.producer is not None and not reached.isdisjoint(end.node.producer.dependencies()):
            behind = {node for record in leading_to([end.node], graph.records) for node in record.dependencies()}
            if all(is_simultaneous(graph, other, end) for other in inputs if other.node in behind):
                found.add(end.node)
    return found


class Window:
    """The records through which the outputs depend on the inputs, in the order of the tape."""

    @without_full_collections()
    def __init__(self, tape: Tape, ic: list[fd.Function | Snapshot], final: list[fd.Function | Snapshot],
                 last_note: Note | None = None, is_whole_tape: bool = False):
        """`is_whole_tape` says that the tape holds one call of a model, and nothing else."""
        self.is_whole_tape = is_whole_tape
        functions = [function_of(given) for given in (*ic, *final)]
        self.comm = functions[0].function_space().comm
        self.graph = graph = Graph(tape, self.comm, functions, last_note)
        self.outputs = [output_end(graph, given) for given in final]
        self.upstream = leading_to((end.node for end in self.outputs), graph.records)
        self.inputs = [input_end(graph, given, self.upstream) for given in ic]
        self.inputs = [without_guess(graph, end, self.inputs, self.upstream) for end in self.inputs]
        self.links = graph.records  # through which a perturbation may pass
        if cut := _independent(graph, self.inputs):
            self.links = [record for record in graph.records if record.output not in cut]
            self.upstream = leading_to((end.node for end in self.outputs), self.links)
        self.active = following_from((end.node for end in self.inputs), self.links)
        self.records = [record for record in self.upstream if not self.active.isdisjoint(record.dependencies())]
        self.steps = [record for record in self.records if not isinstance(record, (Selection, Combination, Numbers))]
        self._step_positions = [record.position for record in self.steps]
        self.start = self.records[0].position if self.records else 0
        self.is_watched = all(record.line is not None for record in self.records)

    def steps_before(self, position: int) -> int:
        """How many steps are done once the block at this position is."""
        return bisect_right(self._step_positions, position)

    def label(self, record: Record) -> str:
        """How messages name a record. Steps are the solves, assemblies and interpolations of the window."""
        step = max(1, self.steps_before(record.position))
        owner = record.output.owner
        name = name_of(owner) if isinstance(owner, (*FIELDS, fd.Constant)) else "a piece" if owner is None else "a number"
        kind = KINDS.get(type(record), f"the {type(record.block).__name__} for")
        tag = f", tagged {record.block.tag!r}" if record.block is not None and record.block.tag else ""
        line = f", at {record.line}" if record.line else ""
        return f"step {step} ({kind} {name}{line}, block {record.position} of the tape{tag})"

    def is_fixed_number(self, node: Node) -> bool:
        """Whether the node is a Constant that never changes, or is made of such alone."""
        if isinstance(node.owner, fd.Constant):
            return len(self.graph.history(node.owner)) == 1 or (node.is_last and node.position < self.start)
        return node.owner is None and node.producer is not None and all(map(self.is_fixed_number, node.producer.inputs))
