"""Linear steps as one flat list of instructions, ``target += weight*map(source)``, over numbered values.

Copies and scalings by a number cost no instruction. Reversing the list, and transposing each map, gives the adjoint.
"""
from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..steps.solve import SolveStep
from ..steps.step import Step
from ..support.kernels import Kernel, library
from ..support.maps import Chain, Erasure, Map, Placement, Scaling
from ..support.parallel import Array
from ..support.sparse import StoredMatrix
from ..tape.records import Node, layout_of


class Instruction(NamedTuple):
    map: Map
    weight: float
    source: int
    target: int
    step: Step  # for messages


class Multiple(NamedTuple):
    """A value times a number."""

    value: int
    weight: float


@dataclass
class Guard:
    """The identity, which may refuse a tangent."""

    check: Callable[[Array], None]

    def apply(self, block: Array) -> Array:
        self.check(block)
        return block

    def transpose(self, block: Array) -> Array:
        return block


class Program:
    """`values` gives those of the `inputs` and of such `outputs` as depend on them, and `sizes` the size of each."""

    def __init__(self, steps: Sequence[Step], inputs: Sequence[Node], outputs: Sequence[Node]):
        self.sizes: list[int] = []
        self.instructions: list[Instruction] = []
        self.values = {node: self._new(layout_of(node).size) for node in inputs}
        self._tangents = {node: Multiple(value, 1.0) for node, value in self.values.items()}
        self._kernels: dict[Hashable, Kernel] = {}
        is_output = set(outputs)
        for self._step in steps:
            node = self._step.record.output
            if parts := self._parts(self._step):
                if node in is_output and node not in self.values:
                    self.values[node] = self._new(layout_of(node).size)
                self._tangents[node] = self._sum(parts, layout_of(node).size, self.values.get(node))

    def _parts(self, step: Step) -> list[tuple[Multiple, list[Map]]]:
        """The operands whose images add up to the step's output, each with its maps."""
        terms, bypasses = ([(self._tangents[node], [link]) for node, link in links if node in self._tangents]
                           for links in (step.terms, step.bypasses))
        if step.inverse is None or not terms:
            return terms + bypasses
        if not isinstance(step, SolveStep) and not isinstance(step.inverse, Erasure):  # it may not be square
            terms = [(operand, [Chain([*maps, step.inverse])]) for operand, maps in terms]
            return terms + bypasses
        guard: list[Map] = [Guard(step.guard)] if step.guard else []
        return [(self._sum(terms, layout_of(step.record.output).size), guard + _links(step.inverse)), *bypasses]

    def _sum(self, parts: list[tuple[Multiple, list[Map]]], size: int, target: int | None = None) -> Multiple:
        for (source, weight), maps in parts:
            links = []
            for link in maps:
                if isinstance(link, Scaling) and not np.ndim(link.weight):
                    weight *= float(link.weight)
                else:
                    links.append(link)
            if not links and len(parts) == 1 and target is None:
                return Multiple(source, weight)
            for link in links[:-1]:
                source = self._emit(link, 1.0, source, self._new(size))
            target = self._new(size) if target is None else target
            self._emit(links[-1] if links else Scaling(), weight, source, target)
        assert target is not None
        return Multiple(target, 1.0)

    def _emit(self, link: Map, weight: float, source: int, target: int) -> int:
        if isinstance(link, StoredMatrix) and link.halo:
            source = self._emit(link.halo, 1.0, source, self._new(link.halo.size))
        self.instructions.append(Instruction(self._compiled(link, self.sizes[target]), weight, source, target, self._step))
        return target

    def _compiled(self, link: Map, size: int) -> Map:
        """The same map as a kernel, if there is one."""
        shape = size, size
        if isinstance(link, Scaling) and np.ndim(link.weight):
            return Kernel(library(), "scale", shape, size, np.ascontiguousarray(link.weight, float))
        if isinstance(link, Scaling):
            return self._shared(size, lambda: Kernel(library(), "scale", shape, size, None))
        if isinstance(link, Erasure):
            return self._shared((id(link.places), size), lambda: _erasure(link.places, size))
        if isinstance(link, Placement):
            return self._shared((id(link.places), id(link.picks), size, link.columns), lambda: _placement(link))
        return getattr(link, "kernel", None) or link

    def _shared(self, key: Hashable, build: Callable[[], Kernel]) -> Kernel:
        if key not in self._kernels:
            self._kernels[key] = build()
        return self._kernels[key]

    def _new(self, size: int) -> int:
        self.sizes.append(size)
        return len(self.sizes) - 1


def _links(whole: Map) -> list[Map]:
    return [link for part in whole.maps for link in _links(part)] if isinstance(whole, Chain) else [whole]


def _erasure(places: Array, size: int) -> Kernel:
    places = np.unique(np.arange(size)[places])
    return Kernel(library(), "erase", (size, size), size, len(places), places)


def _placement(link: Placement) -> Kernel:
    def indices(given: Array | slice, size: int) -> Array | None:
        if isinstance(given, slice):
            return None if given == slice(None) else np.arange(size)[given]
        return np.ascontiguousarray(given, np.int64)

    places, picks = indices(link.places, link.rows), indices(link.picks, link.columns)
    return Kernel(library(), "place", (link.rows, link.columns), link.rows, link.columns,
                  link.rows if places is None else len(places), places, picks)
