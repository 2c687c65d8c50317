"""Bilinear forms applied without a matrix."""
from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property, reduce

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler

from ..support.maps import Chain, Map, Scaling, Sum
from ..support.parallel import Array
from ..support.spaces import owned_values, set_owned_values
from .state import State
from .template import BoundForm


@dataclass
class FormAction:
    """A bilinear form at one state. For a single use this is also far cheaper than assembling a matrix."""

    form: BoundForm
    state: State

    def apply(self, block: Array) -> Array:
        return self._loaded().apply(block)

    def transpose(self, block: Array) -> Array:
        return self._loaded().transpose(block)

    def _loaded(self) -> Map:
        template = self.form.load(self.state)
        return template.shared("action", lambda: _action(template.form, template.parameters))


def _action(form: ufl.BaseForm, parameters: dict[str, object]) -> Map:
    """The derivative of a form with an external operator is a sum of products, which Firedrake cannot transpose."""
    if isinstance(form, ufl.FormSum):
        terms: list[Map] = [Chain([_action(term, parameters), Scaling(float(weight))])
                            for term, weight in zip(form.components(), form.weights())]
        return reduce(Sum, terms)
    if isinstance(form, ufl.Action) and len(form.left().arguments()) == len(form.right().arguments()) == 2:
        return Chain([_action(form.right(), parameters), _action(form.left(), parameters)])
    return _Factor(form, parameters)


class _Factor:
    def __init__(self, form: ufl.BaseForm, parameters: dict[str, object]):
        self._form, self._parameters = form, parameters

    def apply(self, block: Array) -> Array:
        return self._forward(block)

    def transpose(self, block: Array) -> Array:
        return self._backward(block)

    @cached_property
    def _forward(self) -> _Assembler:
        return _Assembler(self._form, self._parameters)

    @cached_property
    def _backward(self) -> _Assembler:
        return _Assembler(fd.adjoint(self._form), self._parameters)


class _Assembler:
    def __init__(self, form: ufl.BaseForm, parameters: dict[str, object]):
        test, trial = (argument.function_space() for argument in form.arguments())
        self._operand = fd.Function(trial)
        self._result = fd.Function(test.dual()) if isinstance(form, ufl.Form) else None
        self._assembler = get_assembler(fd.action(form, self._operand), form_compiler_parameters=parameters)

    def __call__(self, block: Array) -> Array:
        rows = []
        for row in block:
            set_owned_values(self._operand, row)
            rows.append(owned_values(self._assembler.assemble(tensor=self._result)).copy())
        return np.array(rows)
