"""The part of the tape between an input and an output."""
from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import GSTError
from ..support.spaces import FIELDS, is_restricted
from . import adapter
from .ends import End, input_end, output_end
from .graph import Graph
from .marks import function_of
from .records import (
    AdjointInterpolation,
    Assembly,
    Combination,
    Foreign,
    Interpolation,
    Node,
    Record,
    Selection,
    Solve,
    Unsupported,
)
from .storage import overlap

KINDS = {Solve: "the solve for", Assembly: "the assembly of", Interpolation: "the interpolation into",
         Combination: "the assignment to", Selection: "the update of", AdjointInterpolation: "the interpolation into"}


def leading_to(nodes: Iterable[Node], records: list[Record]) -> list[Record]:
    """Those of the records that the nodes depend on."""
    needed, found = set(nodes), []
    for record in reversed(records):
        if record.output in needed:
            needed.update(record.dependencies())
            found.append(record)
    return found[::-1]


class Window:
    """The records through which the outputs depend on the inputs, in the order of the tape."""

    def __init__(self, tape: Any, ic: list[Any], final: list[Any]):
        functions = [function_of(mark) for mark in (*ic, *final)]
        self.comm = functions[0].function_space().comm
        self.graph = graph = Graph(tape, self.comm, functions)
        self.outputs = [output_end(graph, mark) for mark in final]
        self.upstream = leading_to((end.node for end in self.outputs), graph.records)
        self.inputs = [input_end(graph, mark, self.upstream) for mark in ic]
        self.active = {end.node for end in self.inputs}
        for record in graph.records:
            if not self.active.isdisjoint(record.dependencies()):
                self.active.add(record.output)
        self.records = [record for record in self.upstream if not self.active.isdisjoint(record.dependencies())]
        self.steps = [record for record in self.records if not isinstance(record, (Selection, Combination))]
        self._step_positions = [record.position for record in self.steps]
        self._start = self.records[0].position if self.records else 0
        self._refuse_lost_solves()
        self._refuse_bad_ends()
        self._refuse_moving_meshes()
        for record in self.records:
            if reason := self._obstacle(record):
                raise GSTError(f"In {self.label(record)}: {reason} See 'Supported models' in the manual.")

    def steps_before(self, position: int) -> int:
        """How many steps are done once the block at this position is."""
        return bisect_right(self._step_positions, position)

    def label(self, record: Record) -> str:
        """How messages name a record. Steps are the solves, assemblies and interpolations of the window."""
        step = max(1, self.steps_before(record.position))
        owner = record.output.owner
        name = repr(owner.name()) if isinstance(owner, FIELDS) else "a number" if owner is not None else "a piece"
        kind = KINDS.get(type(record), f"the {type(record.block).__name__} for")
        tag = f", tagged {record.block.tag!r}" if record.block is not None and record.block.tag else ""
        return f"step {step} ({kind} {name}, block {record.position} of the tape{tag})"

    def is_fixed_number(self, node: Node) -> bool:
        """Whether the node is a Constant that never changes, or is made of such alone."""
        if isinstance(node.owner, fd.Constant):
            return len(self.graph.history(node.owner)) == 1 or (node.is_last and node.position < self._start)
        return node.owner is None and node.producer is not None and all(map(self.is_fixed_number, node.producer.inputs))

    def _refuse_bad_ends(self) -> None:
        for first, second in combinations(self.inputs, 2):
            if first.node is second.node and overlap(first.path, second.path):
                raise GSTError(f"ic lists the same values twice, as {first.name} and {second.name}. List each once.")
        read = {node for record in self.records for node in record.dependencies()}
        for end in self.inputs:
            if end.node not in read and any(end.node is other.node and overlap(end.path, other.path)
                                            for other in self.outputs):
                raise GSTError(
                    f"The input and the output are the same value of {end.name}, so nothing happens between them. "
                    "A Control or snapshot made after the run pins the final value: make it before the time loop, "
                    "or pass the Function or its name as ic. Check also that the loop ran with annotation on.")
        for end in self.outputs:
            if all(other.node.owner is end.node.owner and other.node.position > end.node.position for other in self.inputs):
                raise GSTError(f"The output is an earlier value of {end.name} than the input, so it does not depend on it. "
                               "Check that ic and final are not swapped, and that no horizon lies before ic.")
        if not any(end.node in self.active for end in self.outputs):
            raise GSTError(
                f"The output {_names(self.outputs)} does not depend on the input {_names(self.inputs)} anywhere on the "
                "tape. Likely causes: ic and final are swapped; ic is only a Newton initial guess; it was pinned "
                "before it was filled in, or after the run; or a copy through .dat.data or under stop_annotating "
                "broke the chain (use assign).")

    def _refuse_lost_solves(self) -> None:
        ends = {end.node for end in self.outputs}
        read = {id(node.owner) for record in self.graph.records for node in record.data()}
        for record in self.graph.records:
            if (isinstance(record, Solve) and record.output in self.active and id(record.target) not in read
                    and is_restricted(record.target.function_space())
                    and ends.isdisjoint(self.graph.history(record.target))):
                raise GSTError(
                    f"In {self.label(record)}: a solver with restrict=True copies its solution to your Function off "
                    "the tape, and that Function could not be identified. Record the model with restrict=False.")

    def _refuse_moving_meshes(self) -> None:
        used = {variable for record in self.records if record.block is not None
                for variable in record.block.get_dependencies() if isinstance(variable.output, fd.MeshGeometry)}
        meshes = [variable.output for variable in used] + [end.space.mesh() for end in self.outputs]
        for record in self.graph.records:
            if isinstance(record, Unsupported) and any(record.target is mesh for mesh in meshes) and (
                    record.position > self._start or record.output in self.active):
                raise GSTError(
                    f"The mesh moves during the run or depends on the input (block {record.position} of the tape), "
                    "which is not supported. Write the model on a fixed reference mesh.")

    def _obstacle(self, record: Record) -> str | None:
        if isinstance(record, Unsupported):
            return record.reason
        if isinstance(record, Foreign) and not adapter.is_differentiable(record.block):
            return "this block has no tangent or no adjoint. Give it evaluate_tlm_component and evaluate_adj_component."
        for node in (record.output, *record.dependencies()):
            if node in self.active and (node.layout is None or isinstance(node.owner, np.ndarray)):
                return (f"the perturbation passes through a {type(node.owner).__name__}. Only Functions, Cofunctions "
                        "and numbers can carry it.")
        return None


def _names(ends: list[End]) -> str:
    return ", ".join(end.name for end in ends)
