"""Small questions about UFL expressions and forms."""
from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms.analysis import extract_type

Symbolic: TypeAlias = ufl.BaseForm | ufl.core.expr.Expr


def symbols(*expressions: Symbolic) -> list[fd.Function | fd.Cofunction | fd.Constant]:
    """The Functions, Cofunctions and Constants in the expressions, in the order that the form compiler gives them."""
    if len(expressions) == 1 and isinstance(expressions[0], (fd.Function, fd.Constant, float)):
        return [] if isinstance(expressions[0], float) else list(expressions)
    found: set[fd.Function | fd.Cofunction | fd.Constant] = set()
    for expression in expressions:
        if isinstance(expression, ufl.core.expr.Expr) and not isinstance(expression, ufl.Interpolate):
            found.update(_terminals(expression))
        elif isinstance(expression, ufl.FormSum):
            found.update(symbols(*expression.components(), *expression.weights()))
        elif isinstance(expression, ufl.Cofunction):
            found.add(expression)
        elif isinstance(expression, ufl.Interpolate):
            found.update(symbols(*expression.argument_slots()))
        elif isinstance(expression, ufl.Form):
            found.update(expression.coefficients(), extract_type(expression, fd.Constant))
        elif hasattr(expression, "coefficients") and not isinstance(expression, (ufl.Coargument, ufl.ZeroBaseForm)):
            found.update(expression.coefficients())
    return sorted(found, key=lambda symbol: (isinstance(symbol, fd.Constant), symbol.count()))


def _terminals(expression: ufl.core.expr.Expr) -> Iterable[fd.Function | fd.Constant]:
    """As ``extract_type`` finds them, but quickly for the small expressions that a time loop assigns."""
    found, pending, visited = [], [expression], set()
    while pending:
        node = pending.pop()
        if node._ufl_is_terminal_:
            if isinstance(node, (fd.Function, fd.Constant)):
                found.append(node)
        elif isinstance(node, ufl.BaseForm):  # an operator, with operands of its own kind
            return extract_type(expression, (fd.Function, fd.Constant))
        elif id(node) not in visited:
            visited.add(id(node))
            pending += node.ufl_operands
    return found


def weighted_terms(form: Symbolic, weight: Symbolic | float = 1) -> list[tuple[Symbolic | float, Symbolic]]:
    """A sum of forms and Cofunctions, flattened into (weight, term) pairs."""
    if isinstance(form, ufl.FormSum):
        return [pair for term, factor in zip(form.components(), form.weights())
                for pair in weighted_terms(term, weight*factor)]
    return [] if is_empty(form) else [(weight, form)]


def number_derivative(form: Symbolic, symbol: fd.Constant | fd.Function, entry: int) -> Symbolic:
    """Of a form or an expression, with respect to one entry of a Constant or of a Real-space Function."""
    indices = list(np.ndindex(symbol.ufl_shape))
    variable = ufl.variable(symbol[indices[entry]] if symbol.ufl_shape else symbol)
    entries = np.empty(symbol.ufl_shape, object)
    for index in indices:
        entries[index] = variable if index == indices[entry] else symbol[index]
    varying = ufl.as_tensor(entries.tolist()) if symbol.ufl_shape else variable
    return ufl.algorithms.expand_derivatives(ufl.diff(ufl.replace(form, {symbol: varying}), variable))


def is_empty(form: Symbolic) -> bool:
    if isinstance(form, ufl.Form):
        return form.empty()
    return isinstance(form, (ufl.ZeroBaseForm, ufl.classes.Zero, int, float))


def literals(expression: Symbolic) -> set[float]:
    """The magnitudes of the plain floats that are written into an expression."""
    terms = [term for _, term in weighted_terms(expression) if not isinstance(term, ufl.Cofunction)]
    return {abs(float(value)) for term in terms for value in extract_type(term, ufl.classes.FloatValue)}
