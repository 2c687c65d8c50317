"""Numbers that depend on the input, and that UFL wrote into an expression as plain ones.

UFL folds such a number into others, and drops a zero, so it cannot always be followed. It is refused where it surely
leads to the output, and otherwise named in the result.
"""
from __future__ import annotations

from bisect import bisect_left
from itertools import takewhile

from ..steps.trajectory import Trajectory
from ..tape.notes import Literal, note_of
from ..tape.records import Foreign, Record, Selection, expressions_of
from ..tape.window import Window
from .audit import refuse


def active_literals(window: Window) -> dict[Literal, int]:
    """With the position of the first block after each, for those that were made before the output."""
    graph, found = window.graph, dict[Literal, int]()
    end = max((record.position for record in window.upstream), default=-1)
    for position, block in enumerate(graph.blocks[:end + 1]):
        for literal in note.literals if (note := note_of(block)) else ():
            if graph.nodes.get(literal.variable) in window.active:
                found.setdefault(literal, position)
    return found


def refuse_literals(trajectory: Trajectory) -> None:
    window = trajectory.window
    uses = literal_uses(window)
    for index, line in sorted(use for theirs in window.comm.allgather(uses) for use in theirs)[:1]:
        refuse(trajectory, window.upstream[index], f"a number that was computed from the state went into a UFL expression "
               f"or a DirichletBC at {line}. There it is a plain float, which hides that from the tape. Write "
               "Constant(number) in its place.")


def literal_uses(window: Window) -> list[tuple[int, str]]:
    """The index of each upstream record that takes a literal as it is, or is what the literal's own line does next."""
    if not (literals := active_literals(window)):
        return []
    indices = {record: index for index, record in enumerate(window.upstream)}
    takers = {id(expression): record for record in reversed(window.upstream) for expression in expressions_of(record)}
    positions = [record.position for record in window.graph.records]
    users = [(takers.get(id(literal.expression))
              or _next_on_line(window.graph.records, bisect_left(positions, position), literal.line), literal.line)
             for literal, position in literals.items()]
    return [(indices[record], line) for record, line in users if record is not None and record in indices]


def _next_on_line(records: list[Record], start: int, line: str) -> Record | None:
    following = takewhile(lambda record: record.line == line, (records[index] for index in range(start, len(records))))
    return next((record for record in following if not isinstance(record, (Foreign, Selection))), None)
