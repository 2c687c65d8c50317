"""Constants and Real-space Functions that are assigned a list or an expression."""
from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from ..errors import StepError
from ..solvers.store import Store
from ..support.maps import Column, Map
from ..support.parallel import Array
from ..tape.records import Node, Numbers, layout_of
from ..templates.state import State
from .step import Operation, Step


class NumbersOperation(Operation[Numbers]):
    def evaluate(self, state: State) -> Array:
        return self._spread(self.record.entries, state)

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        terms: list[tuple[Node, Map]] = [
            (node, Column(self._spread([_slope(entry, symbol) for entry in self.record.entries], state), layout_of(node)))
            for symbol, node in zip(self.record.reads, self.record.inputs) if node in active]
        return Step(self.record, terms)

    def _spread(self, entries: list[Any], state: State) -> Array:
        values = {id(symbol): layout_of(node).everywhere(state[node])
                  for symbol, node in zip(self.record.reads, self.record.inputs)}
        literals = {symbol: _literal(values[id(symbol)].reshape(symbol.ufl_shape))
                    for symbol in self.record.reads if not isinstance(symbol, float)}
        numbers = [values[id(entry)][0] if id(entry) in values else
                   float(ufl.replace(entry, literals) if isinstance(entry, ufl.core.expr.Expr) else entry)
                   for entry in entries]
        return np.resize(numbers, self.layout.size)


def _literal(values: Array) -> ufl.core.expr.Expr:
    return ufl.as_tensor(values.tolist()) if values.shape else ufl.as_ufl(float(values))


def _slope(entry: Any, symbol: fd.Constant | fd.Function | float) -> Any:
    if isinstance(symbol, float) or not isinstance(entry, ufl.core.expr.Expr):
        return 1 if entry is symbol else 0
    if symbol.ufl_shape:
        raise StepError("the perturbation passes through a vector of numbers. Assign them one at a time.")
    variable = ufl.variable(symbol)
    return expand_derivatives(ufl.diff(ufl.replace(entry, {symbol: variable}), variable))
