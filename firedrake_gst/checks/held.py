"""What the script changed during the run, and the derivative takes for given."""
from __future__ import annotations

import re
from collections import Counter

import firedrake as fd

from ..support.spaces import FIELDS, name_of
from ..tape.records import Combination, Numbers, Overwrite, Record
from ..tape.window import Window
from .literals import active_literals

MOST_ENTRIES = 5
UNNAMED = re.compile(r"'(function|cofunction|constant)_\d+'")


def held_fixed(window: Window) -> list[str]:
    """One sentence, or none."""
    places: dict[str, str] = {}
    for record in window.upstream:
        owner = record.output.owner
        if record.position >= window.start and isinstance(owner, (*FIELDS, fd.Constant)):
            if isinstance(record, Overwrite):
                places.setdefault(name_of(owner), f" {record.write}")
            elif _assigns_plain_numbers(record):
                places.setdefault(name_of(owner), f" at {record.line}" if record.line else "")
    places |= _new_constants(window)
    unnamed = Counter(place for name, place in places.items() if UNNAMED.fullmatch(name))
    entries = [name + place for name, place in places.items() if not UNNAMED.fullmatch(name)] + [
        f"{count} unnamed value{'s'*(count > 1)}{place}" for place, count in unnamed.items()]
    lines = dict.fromkeys(literal.line for literal in active_literals(window))
    entries[:0] = [f"any use of the number from the state that went into a UFL expression at {line}" for line in lines]
    rest = f"; and {len(entries) - MOST_ENTRIES} more" if len(entries) > MOST_ENTRIES else ""
    return [f"Changed during the run, and held fixed: {'; '.join(entries[:MOST_ENTRIES])}{rest}."] if entries else []


def _new_constants(window: Window) -> dict[str, str]:
    """Those that `record` saw made between steps may hold a reading of the state. A second run would have shown that."""
    if window.is_whole_tape or not window.steps:
        return {}
    births = {node.owner: getattr(node.owner, "gst_birth", (0, "")) for record in window.upstream for node in record.data()
              if node.producer is None and isinstance(node.owner, fd.Constant)}
    return {name_of(constant): f" at {line}" for constant, (length, line) in births.items()
            if length > window.steps[0].position}


def _assigns_plain_numbers(record: Record) -> bool:
    layout = record.output.layout
    return isinstance(record, (Combination, Numbers)) and layout is not None and layout.is_numbers and all(
        isinstance(node.owner, float) and node.producer is None for node in record.inputs)
