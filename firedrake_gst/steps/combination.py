"""Assignments: sums of fields whose weights are expressions in numbers."""
from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
import ufl
from ufl import classes

from ..errors import StepError
from ..solvers.store import Store
from ..support.maps import Column, Map, Scaling
from ..support.parallel import Array
from ..support.spaces import Layout
from ..tape.records import Combination, Node, Symbol, layout_of
from ..templates.state import State
from .entries import by_entries, count_of
from .step import Operation, Step

Value: TypeAlias = float | Array
Dual: TypeAlias = tuple[Value, Value]  # a value and its derivative
Term: TypeAlias = float | ufl.core.expr.Expr | ufl.BaseForm
Products: TypeAlias = list[tuple[Term, Term]]  # to be summed


class WeightedSum:
    """An assignment's right-hand side, evaluated on arrays. `operands` pairs each symbol with its node."""

    def __init__(self, expression: Term | Products, operands: Sequence[tuple[Symbol, Node]], layout: Layout):
        self._expression, self._operands, self._layout = expression, operands, layout

    def evaluate(self, state: State) -> Array:
        return self._spread(self._walk(self._expression, self._values(state), None)[0])

    def derivatives(self, state: State, active: set[Node]) -> list[tuple[Node, Map]]:
        terms: list[tuple[Node, Map]] = []
        for symbol, node in self._operands:
            layout = layout_of(node)
            if node not in active:
                continue
            slope = self._walk(self._expression, self._values(state, fields=layout.is_numbers), symbol)[1]
            terms += by_entries(node, partial(self._column, slope, layout)) if layout.is_numbers else [
                (node, Scaling(float(slope)))]
        return terms

    def _column(self, slope: Array | float, numbers: Layout, entry: int, source: Layout) -> Column:
        """A vector of numbers is repeated at every node."""
        return Column(self._spread(slope)*(np.arange(self._layout.size) % count_of(numbers) == entry), source)

    def _values(self, state: State, fields: bool = True) -> dict[int, Value]:
        values: dict[int, Value] = {}
        for symbol, node in self._operands:
            if (layout := layout_of(node)).is_numbers:
                numbers = layout.everywhere(state[node])
                values[id(symbol)] = numbers[0] if len(numbers) == 1 else np.resize(numbers, self._layout.size)
            else:
                values[id(symbol)] = state[node] if fields else 0.0
        return values

    def _spread(self, value: Value) -> Array:
        return value if isinstance(value, np.ndarray) and value.ndim else np.full(self._layout.size, float(value))

    def _walk(self, term: Term | Products, values: dict[int, Value], variable: Symbol | None) -> Dual:
        if id(term) in values:
            return values[id(term)], float(term is variable)
        if isinstance(term, (classes.ScalarValue, classes.Zero, int, float)):
            return 0.0 if isinstance(term, classes.Zero) else float(term), 0.0
        if isinstance(term, (classes.Indexed, classes.ComponentTensor)):
            return self._walk(term.ufl_operands[0], values, variable)
        if isinstance(term, ufl.FormSum):
            term = list(zip(term.weights(), term.components()))
        if isinstance(term, list):
            products = [_product(*(self._walk(factor, values, variable) for factor in pair)) for pair in term]
            return sum(value for value, _ in products), sum(slope for _, slope in products)
        if type(term) not in RULES:
            raise StepError(f"an assignment holds a {type(term).__name__}, which is not supported. Use interpolate.")
        return RULES[type(term)](*(self._walk(operand, values, variable) for operand in term.ufl_operands))


def _product(first: Dual, second: Dual) -> Dual:
    return first[0]*second[0], first[1]*second[0] + first[0]*second[1]


def _power(base: Dual, exponent: Dual) -> Dual:
    value = base[0]**exponent[0]
    slope = base[1] and exponent[0]*base[0]**(exponent[0] - 1)*base[1]
    return value, slope + (exponent[1] and value*np.log(base[0])*exponent[1])


RULES: dict[type, Callable[..., Dual]] = {
    classes.Sum: lambda first, second: (first[0] + second[0], first[1] + second[1]),
    classes.Product: _product,
    classes.Division: lambda top, bottom: (top[0]/bottom[0], (top[1] - top[0]*bottom[1]/bottom[0])/bottom[0]),
    classes.Power: _power,
    classes.Abs: lambda operand: (abs(operand[0]), np.sign(operand[0])*operand[1]),
}


class CombinationOperation(Operation[Combination]):
    @cached_property
    def _sum(self) -> WeightedSum:
        return WeightedSum(self.record.expression, list(zip(self.record.reads, self.record.inputs)), self.layout)

    def evaluate(self, state: State) -> Array:
        return self._sum.evaluate(state)

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        return Step(self.record, self._sum.derivatives(state, active))
