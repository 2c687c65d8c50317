"""A recorded equation as a residual, whatever way it was written in."""
from __future__ import annotations

import firedrake as fd
import ufl

from ..tape.records import Equation
from ..templates.template import Templates
from .assembly import separate


class Residual:
    """An equation as a residual in its symbols and, after those, its solution."""

    def __init__(self, equation: Equation, templates: Templates):
        unknown = equation.unknown
        is_plain_residual = equation.rhs is None and not equation.single_step
        solution = unknown if is_plain_residual else fd.Function(unknown.function_space())
        self.symbols = [*equation.symbols, *equation.helpers, solution]
        if equation.rhs is not None:
            operator, (source, vectors) = equation.lhs, separate(equation.rhs)
            self.vectors = [(-weight, vector) for weight, vector in vectors]
        else:
            operator, (source, self.vectors) = equation.jacobian, separate(equation.lhs)

        def build() -> ufl.Form:
            if equation.rhs is not None:
                return fd.action(operator, solution) - source if source else fd.action(operator, solution)
            # The one step that was taken: J(guess) (solution - guess) + F(guess) = 0.
            slope = ufl.algorithms.expand_derivatives(operator or fd.derivative(source, unknown))
            return ufl.replace(slope, {slope.arguments()[1]: solution - unknown}) + source

        parameters = equation.compiler_parameters
        if is_plain_residual:
            self.pattern = templates.pattern([source], self.symbols, parameters)
        else:
            recipe = equation.single_step, tuple(symbol is unknown for symbol in self.symbols)
            self.pattern = templates.pattern([part for part in (operator, source) if part], self.symbols, parameters,
                                             build, recipe)
        self.solution_index = self.pattern.slots.index(len(self.symbols) - 1)
