"""The derivative of an assembled form with respect to one of its inputs, as a linear map."""
from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.assemble import get_assembler

from ..solvers.store import Store
from ..support.maps import Column, Map, SparseMatrix, Transposed
from ..support.matrices import without_zeros
from ..support.parallel import Array
from ..support.spaces import Layout, has_real_part, owned_values, set_owned_values
from ..templates.state import State
from ..templates.template import BoundForm, Template


def coupling(slope: BoundForm, source: Layout, target: Layout, state: State, store: Store,
             matrix_free: bool = False) -> Map:
    """`slope` is the derivative of a form with values in `target` with respect to an input in `source`."""
    template = slope.template
    arguments = template.form.arguments()
    if len(arguments) < 2:
        values = slope.load(state).assembled()
        if source.is_numbers:
            return Column(values[:target.size], source)
        return Transposed(Column(values, target))

    def build(_: Any = None) -> SparseMatrix:
        return _matrix(slope.load(state))

    if template.has_operators:  # Firedrake cannot apply their adjoints without a matrix
        return store.keep_or_rebuild(template, slope.digest(state), build)
    if matrix_free or any(has_real_part(argument.function_space()) for argument in arguments):
        return FormAction(slope, state)
    return store.keep(template, slope.digest(state), build) or FormAction(slope, state)


def _matrix(template: Template) -> SparseMatrix:
    if "matrix" not in template.cache:
        template.cache["matrix"] = template.matrix_assembler()
    matrix = without_zeros(template.cache["matrix"]())
    return SparseMatrix(matrix, template.vectors(matrix))


class FormAction:
    """A bilinear form applied without a matrix, which is also far cheaper than rebuilding one for a single use."""

    def __init__(self, form: BoundForm, state: State):
        self._form, self._state = form, state
        template = form.template
        if "actions" not in template.cache:
            template.cache["actions"] = [_action(bilinear, template.parameters)
                                         for bilinear in (template.form, fd.adjoint(template.form))]
        self._forward, self._backward = template.cache["actions"]

    def apply(self, block: Array) -> Array:
        return self._through(block, *self._forward)

    def transpose(self, block: Array) -> Array:
        return self._through(block, *self._backward)

    def _through(self, block: Array, operand: Any, assembler: Any, result: Any) -> Array:
        self._form.load(self._state)
        rows = []
        for row in block:
            set_owned_values(operand, row)
            rows.append(owned_values(assembler.assemble(tensor=result)).copy())
        return np.array(rows)


def _action(form: Any, parameters: dict[str, Any]) -> tuple[Any, Any, Any]:
    test, trial = (argument.function_space() for argument in form.arguments())
    operand = fd.Function(trial)
    assembler = get_assembler(fd.action(form, operand), form_compiler_parameters=parameters)
    return operand, assembler, fd.Cofunction(test.dual())
