"""State that shows only between two calls of a model function, as when time levels are swapped by reference."""
from __future__ import annotations

from ..support.spaces import FIELDS, name_of
from ..tape.records import Combination, Node, Selection
from ..tape.window import Window
from .hidden_state import data_of


def read_by_next_call(window: Window, following: Window) -> str | None:
    """The name of what one call only writes and the next one reads."""
    graph, inputs = window.graph, {end.node for end in following.inputs}
    read = {node for record in window.upstream for node in data_of(record)}
    for node in dict.fromkeys(node for record in following.records for node in record.data()):
        for origin in _origins(node):
            if origin not in inputs and isinstance(origin.owner, FIELDS) and graph.knows(origin.owner):
                first, *later = graph.history(origin.owner)
                if first not in read and later and later[-1] in window.active:
                    return name_of(origin.owner)
    return None


def _origins(node: Node) -> list[Node]:
    """The values from before the tape that this one is, or is a piece or a sum of."""
    if node.producer is None:
        return [node]
    is_copy = isinstance(node.producer, Combination) or (isinstance(node.producer, Selection) and node.owner is None)
    return [source for source in node.producer.data() if source.producer is None] if is_copy else []
