"""Constants and Real-space Functions that are assigned a list or an expression."""
from __future__ import annotations

from functools import partial

import numpy as np
import ufl

from ..solvers.store import Store
from ..support.forms import Symbolic, number_derivative
from ..support.maps import Column
from ..support.parallel import Array
from ..support.spaces import Layout
from ..tape.records import Node, Numbers, Symbol, layout_of
from ..templates.state import State
from .entries import by_entries
from .step import Operation, Step


class NumbersOperation(Operation[Numbers]):
    def evaluate(self, state: State) -> Array:
        return self._spread(self.record.entries, state)

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        def column(symbol: Symbol | float, entry: int, source: Layout) -> Column:
            return Column(self._spread([_slope(formula, symbol, entry) for formula in self.record.entries], state), source)

        return Step(self.record, [term for symbol, node in zip(self.record.reads, self.record.inputs) if node in active
                                  for term in by_entries(node, partial(column, symbol))])

    def _spread(self, entries: list[Symbolic | float], state: State) -> Array:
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


def _slope(formula: Symbolic | float, symbol: Symbol | float, entry: int) -> Symbolic | float:
    if isinstance(symbol, float) or not isinstance(formula, ufl.core.expr.Expr):
        return 1 if formula is symbol else 0
    return number_derivative(formula, symbol, entry)
