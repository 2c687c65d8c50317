"""Tangent and adjoint sweeps through a list of linear steps."""
from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..errors import GSTError, StepError
from ..steps.step import Step
from ..support.parallel import Array, total
from ..tape.ends import Ends
from ..tape.records import Node
from ..tape.window import Window


class Sweeps:
    def __init__(self, window: Window, steps: Sequence[Step], source: Ends, target: Ends):
        self._window, self._steps, self._source, self._target = window, steps, source, target
        last_use = {node: index for index, step in enumerate(steps) for node, _ in (*step.terms, *step.bypasses)}
        self._finished: list[list[Node]] = [[] for _ in steps]
        for node, index in last_use.items():
            if node not in target.nodes:
                self._finished[index].append(node)

    def tangent(self, block: Array, careful: bool = False) -> Array:
        tangents = self._source.spread(block)
        for step, finished in zip(self._steps, self._finished):
            try:
                _add(tangents, step.record.output, result := step.tangent(tangents))
                if careful and result is not None:
                    self._require_finite([result])
            except StepError as error:
                raise self._named(step, error) from error.__cause__
            for node in finished:
                tangents.pop(node, None)
        result = self._target.collect(tangents, block.shape[:1])
        return result if careful or self._is_finite([result]) else self.tangent(block, careful=True)

    def adjoint(self, block: Array, careful: bool = False) -> Array:
        adjoints = self._target.spread(block)
        for step in reversed(self._steps):
            output = step.record.output
            weights = adjoints.get(output) if output in self._source.nodes else adjoints.pop(output, None)
            try:
                parts = [] if weights is None else step.adjoint(weights)
                if careful:
                    self._require_finite([part for _, part in parts])
            except StepError as error:
                raise self._named(step, error) from error.__cause__
            for node, part in parts:
                _add(adjoints, node, part)
        result = self._source.collect(adjoints, block.shape[:1])
        return result if careful or self._is_finite([result]) else self.adjoint(block, careful=True)

    def _is_finite(self, blocks: list[Array]) -> bool:
        return not total(self._window.comm, not all(np.isfinite(block).all() for block in blocks))

    def _require_finite(self, blocks: list[Array]) -> None:
        if not self._is_finite(blocks):
            raise StepError("the perturbation stopped being finite. Either the model has no derivative here, as "
                            "sqrt(u) has none at zero, or growth overflowed; regularise the term or shorten the window.")

    def _named(self, step: Step, error: StepError) -> GSTError:
        return StepError(f"In {self._window.label(step.record)}: {error}")


def _add(values: dict[Node, Array], node: Node, part: Array | None) -> None:
    if part is not None:
        values[node] = values[node] + part if node in values else part
