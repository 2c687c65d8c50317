"""A vector of numbers is differentiated one entry at a time, as UFL has no argument for it."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..support.maps import Chain, Map, Placement
from ..support.spaces import Layout
from ..tape.records import Node, layout_of


def count_of(numbers: Layout) -> int:
    return int(np.prod(numbers.shape if numbers.space is None else numbers.space.value_shape))


def by_entries(node: Node, term: Callable[[int, Layout], Map | None]) -> list[tuple[Node, Map]]:
    """``term(entry, layout)`` is the map from one entry, or from the whole of a field or of a single number."""
    layout = layout_of(node)
    if not layout.is_numbers or count_of(layout) == 1:
        return [] if (whole := term(0, layout)) is None else [(node, whole)]
    single = Layout(layout.comm)
    return [(node, Chain([Placement(layout.size, slice(entry, entry + single.size), single.size, slice(None)), part]))
            for entry in range(count_of(layout)) if (part := term(entry, single)) is not None]
