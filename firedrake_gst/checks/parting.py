"""Where two recordings of one model part, other than in what depends on the input."""
from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from numbers import Number

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat

from ..support.forms import Symbolic, literals
from ..support.spaces import FIELDS, name_of
from ..tape.records import Node, Overwrite, Record, expressions_of
from ..tape.window import Window
from .literals import literal_uses


@dataclass(frozen=True)
class Parting:
    index: int  # of the record, among those that lead to the output
    description: str
    is_value: bool = True  # and not a difference in the steps that were taken


def partings(first: Window, second: Window) -> list[Parting]:
    """In the order of the run, and the same on every rank. Anything that L takes for given must agree to the bit."""
    found: dict[int, Parting] = {}
    own = _own_partings(first, second)
    lines = dict(literal_uses(first)) if own else {}
    own = [_literal(parting.index, lines[parting.index]) if parting.index in lines else parting for parting in own]
    for theirs in first.comm.allgather(own):
        for parting in theirs:
            found.setdefault(parting.index, parting)
    return [found[index] for index in sorted(found)]


def _own_partings(first: Window, second: Window) -> list[Parting]:
    numbers_in = cache(lambda key: literals(known[key]))
    known: dict[int, Symbolic] = {}

    def written_numbers(record: Record) -> list[object]:
        known.update({id(expression): expression for expression in expressions_of(record)})
        expression = getattr(record, "expression", None)
        entries = getattr(record, "entries", [entry for pair in expression for entry in pair]
                          if isinstance(expression, list) else [expression])
        plain = [entry for entry in entries if isinstance(entry, Number) and not isinstance(entry, AdjFloat)]
        return [plain, *(numbers_in(id(expression)) for expression in expressions_of(record))]

    found: list[Parting] = []
    compared = {end.node for end in first.inputs}
    for index, (ours, theirs) in enumerate(zip(first.upstream, second.upstream)):
        if type(ours) is not type(theirs) or len(ours.inputs) != len(theirs.inputs) or ours.line != theirs.line:
            extra = theirs if isinstance(theirs, Overwrite) else ours
            return [*found, _other_steps(index, extra)]
        sources = [(node, other) for node, other in zip(ours.inputs, theirs.inputs)
                   if node.producer is None and node not in compared and node in ours.data()]
        compared.update(node for node, _ in sources)
        if changed := [node for node, other in sources if not _agree(node, other)]:
            found.append(Parting(index, _named(changed[0], ours)))
        elif isinstance(ours, Overwrite) and isinstance(theirs, Overwrite):
            if ours.values is not None and theirs.values is not None and not np.array_equal(ours.values, theirs.values):
                found.append(Parting(index, f"{name_of(ours.output.owner)}, which is written {ours.write}"))
        elif written_numbers(ours) != written_numbers(theirs):
            found.append(Parting(index, _plain_number(ours)))
    shorter, longer = sorted((first.upstream, second.upstream), key=len)
    if len(shorter) < len(longer):
        found.append(_other_steps(len(shorter), longer[len(shorter)]))
    return found


def _literal(index: int, line: str) -> Parting:
    return Parting(index, f"a number that went into a UFL expression or a DirichletBC at {line}, and that "
                          "Constant(number) would keep on the tape")


def _other_steps(index: int, record: Record) -> Parting:
    if isinstance(record, Overwrite):
        return Parting(index, f"{name_of(record.output.owner)}, which is written {record.write}")
    return Parting(index, f"the steps that it takes, from {record.line} on", is_value=False)


def _agree(node: Node, other: Node) -> bool:
    if node.seen is not None and other.seen is not None:
        return np.array_equal(node.seen(), other.seen(), equal_nan=True)
    return not isinstance(node.owner, (float, np.ndarray)) or np.array_equal(node.owner, other.owner, equal_nan=True)


def _named(node: Node, reader: Record) -> str:
    if isinstance(node.owner, (*FIELDS, fd.Constant)):
        return f"{name_of(node.owner)}, which is first read at {reader.line}"
    return _plain_number(reader)


def _plain_number(reader: Record) -> str:
    target = reader.output.owner
    if isinstance(target, (*FIELDS, fd.Constant)):
        return f"a plain number that goes into {name_of(target)} at {reader.line}"
    return f"a plain number at {reader.line}"
