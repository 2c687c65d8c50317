"""Reads and writes of subfunctions, components and boundary values."""
from __future__ import annotations

from ..solvers.store import Store
from ..support.maps import Erasure, Map, Placement, Scaling
from ..support.parallel import Array
from ..tape.records import Node, Overwrite, Selection, layout_of, zeros_like
from ..templates.state import State
from .step import Operation, Step


class SelectionOperation(Operation[Selection]):
    def evaluate(self, state: State) -> Array:
        record = self.record
        values = 0.0 if record.source is None else state[record.source]
        if record.source is not None and record.picks is not None:
            values = state[record.source][record.picks]
        if record.places is None:
            return values  # type: ignore[return-value]
        result = zeros_like(record.output) if record.base is None else state[record.base].copy()
        result[record.places] = values
        return result

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        record = self.record
        terms: list[tuple[Node, Map]] = []
        if record.base in active and record.places is not None:
            terms.append((record.base, Erasure(record.places)))
        if record.source in active:
            picks, places = (slice(None) if part is None else part for part in (record.picks, record.places))
            is_copy = record.picks is None and record.places is None
            terms.append((record.source, Scaling() if is_copy else Placement(
                layout_of(record.source).size, picks, self.layout.size, places)))
        return Step(record, terms)


class OverwriteOperation(SelectionOperation):
    record: Overwrite

    def evaluate(self, state: State) -> Array:
        record = self.record
        result = zeros_like(record.output) if record.base is None else state[record.base].copy()
        if record.values is not None:
            result[record.places] = record.values
        return result
