"""Products of an assembled matrix and a field, written without the matrix."""
from __future__ import annotations

from functools import reduce
from operator import add

import firedrake as fd
import ufl
from firedrake.assemble import BaseFormAssembler

from ...support.forms import weighted_terms
from ...support.spaces import FIELDS
from ...tape import adapter
from .matrices import bilinear, contents_of, holds_matrix

NO_PRODUCT = ("it multiplies by an assembled matrix in a way that no form describes: the matrix was changed after it was "
              "assembled, is a product or a partial interpolation, or has boundary conditions and acts on the unknown of "
              "a solve. Use the form in place of the matrix, or assemble one product at a time.")


def with_forms_for_matrices(form: ufl.BaseForm, unknown: fd.Function | None = None) -> ufl.BaseForm:
    """The same sum, but for the matrices in it. Those that cannot be written out stay. `unknown` is that of a solve."""
    if not holds_matrix(form):
        return form
    if isinstance(form, ufl.FormSum):
        terms = [(weight, with_forms_for_matrices(term, unknown)) for weight, term in weighted_terms(form)]
        if any(isinstance(term, ufl.Interpolate) for _, term in terms):
            return form
        return reduce(add, (term if weight == 1 else weight*term for weight, term in terms))
    if not isinstance(form, ufl.Action) or not isinstance(form.right(), FIELDS):
        return form
    operator, operand = form.ufl_operands
    known = bilinear(operator) if len(operator.arguments()) == 2 else with_forms_for_matrices(operator, unknown)
    if known is not None:
        product = fd.action(known, operand)
        return BaseFormAssembler.preprocess_base_form(product) if isinstance(known, ufl.Interpolate) else product
    if unknown is not None and adapter.whole_function(operand) is adapter.whole_function(unknown):
        return form
    product = _with_conditions(operator, operand)
    return form if product is None else product


def _with_conditions(operator: ufl.BaseForm, operand: fd.Function) -> fd.Cofunction | None:
    """Such a matrix has only its diagonal in the rows and columns of the conditions. These operations are recorded."""
    matrix = operator.form() if isinstance(operator, ufl.Adjoint) else operator
    if not isinstance(matrix, fd.MatrixBase) or not isinstance((contents := contents_of(matrix)).form, ufl.Form):
        return None
    test, trial = (argument.function_space() for argument in contents.form.arguments())
    if test != trial or not all(isinstance(bc, fd.DirichletBC) for bc in contents.bcs):
        return None
    interior = fd.Function(trial).assign(operand)
    for bc in contents.bcs:
        bc.zero(interior)
    product = fd.assemble(fd.action(contents.form if matrix is operator else fd.adjoint(contents.form), interior))
    for bc in contents.bcs:
        bc.zero(product)
    product += fd.Function(trial).assign(contents.weight*(operand - interior)).riesz_representation("l2")
    return product
