"""Keeps a derivative on the quadrature rule of the form that it is taken from.

The form compiler picks a rule for each form that it sees. Where no rule is exact, the derivative would get another
rule than its form did, and would then not be the derivative of the model that ran.
"""
from __future__ import annotations

from collections import defaultdict

import firedrake as fd
import ufl
from firedrake.formmanipulation import split_form
from tsfc.ufl_utils import compute_form_data
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal

NOT_POLYNOMIAL = (classes.MathFunction, classes.Atan2, classes.BesselFunction, classes.Abs, classes.Conditional,
                  classes.MinValue, classes.MaxValue, classes.Inverse)


def with_fixed_rules(form: ufl.BaseForm | Expr) -> ufl.BaseForm | Expr:
    """The same form, with the degrees that the compiler would choose for it written into its integrals."""
    if not isinstance(form, ufl.Form) or all(map(_is_exact, form.integrals())):
        return form
    if operators := form.base_form_operators():  # the compiler sees their values in their place
        values = {operator: fd.Function(operator.function_space()) for operator in operators}
        return ufl.replace(with_fixed_rules(ufl.replace(form, values)), dict(zip(values.values(), values)))
    groups = defaultdict(list)
    for integral in form.integrals():
        groups[integral.ufl_domain(), integral.integral_type(), integral.subdomain_id(),
               repr(sorted(integral.metadata().items()))].append(integral)
    return ufl.Form([fixed for group in groups.values() for fixed in _fixed(ufl.Form(group))])


def _is_exact(integral: ufl.Integral) -> bool:
    mesh = integral.ufl_domain()
    if not mesh.ufl_cell().is_simplex or mesh.ufl_coordinate_element().embedded_superdegree > 1:
        return False
    for node in unique_pre_traversal(integral.integrand()):
        if isinstance(node, NOT_POLYNOMIAL) or (isinstance(node, classes.Division) and _varies(node.ufl_operands[1])):
            return False
        if isinstance(node, classes.Power):
            base, exponent = node.ufl_operands
            if _varies(node) and not (isinstance(exponent, classes.IntValue) and int(exponent) >= 0):
                return False
    return True


def _varies(expression: Expr) -> bool:
    return not ufl.checks.is_cellwise_constant(expression)


def _fixed(form: ufl.Form) -> list[ufl.Integral]:
    """For integrals that the compiler merges into one kernel per field of the test function."""
    if {"quadrature_degree", "quadrature_rule"} & set(form.integrals()[0].metadata()):
        return list(form.integrals())
    degrees = {}
    for indices, part in split_form(form):
        if isinstance(part, ufl.Form) and not part.empty():
            for data in compute_form_data(part).integral_data:
                degrees[indices] = data.integrals[0].metadata()["estimated_polynomial_degree"]
    if len(set(degrees.values())) <= 1:
        parts = [(form, degree) for degree in set(degrees.values())]
    else:
        test, = form.arguments()
        parts = [(ufl.replace(form, {test: _one_field(test, index)}), degree) for (index,), degree in degrees.items()]
    return [integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})
            for part, degree in parts for integral in part.integrals()]


def _one_field(test: ufl.Argument, index: int) -> Expr:
    fields = [position for position, space in enumerate(test.function_space()) for _ in range(space.value_size)]
    return ufl.as_vector([test[entry] if position == index else 0 for entry, position in enumerate(fields)])
