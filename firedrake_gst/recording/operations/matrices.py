"""Assembled matrices, as forms over copies of the values that they were assembled with."""
from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from ...support.forms import symbols, weighted_terms
from ...support.parallel import anywhere, generator
from ...tape.records import Symbol
from ..hooks import inside

SAME_PRODUCT = 1e-11  # by which two assemblies of a row may differ in a product, relative to its largest term


def freeze(matrix: fd.MatrixBase) -> None:
    """When a matrix has just been assembled. The copies are recorded, so the matrix depends on what they depend on."""
    if _has_entries(matrix):
        matrix.gst_form = _over_copies(matrix.a), matrix.petscmat.stateGet()


def form_of(matrix: fd.MatrixBase) -> ufl.Form | None:
    """None if no form gives its entries. Collective."""
    if not _has_entries(matrix):
        return matrix.a if isinstance(matrix.a, ufl.Form) else None  # without entries it follows its coefficients
    form, state = getattr(matrix, "gst_form", (None, None))
    if anywhere(matrix.comm, state != matrix.petscmat.stateGet()):  # assembled before the recording, or changed since
        with inside, stop_annotating():
            form = _over_copies(matrix.a) if form is None else form
            form = form if _gives(form, matrix) else None
        matrix.gst_form = form, matrix.petscmat.stateGet()
    return form


def with_forms_for_matrices(form: ufl.BaseForm) -> ufl.BaseForm:
    """The same sum, with each product of a matrix and a Function written as a form."""
    def rewritten(term: ufl.BaseForm) -> ufl.BaseForm:
        if isinstance(term, ufl.Action):
            matrix, function = term.ufl_operands
            if isinstance(matrix, fd.MatrixBase) and isinstance(function, fd.Function) and not matrix.has_bcs:
                bilinear = form_of(matrix)
                return term if bilinear is None else fd.action(bilinear, function)
        return term

    terms = weighted_terms(form) if isinstance(form, (ufl.Action, ufl.FormSum)) else []
    changed = [(rewritten(term), weight) for weight, term in terms]
    return form if all(new is old for (new, _), (_, old) in zip(changed, terms)) else ufl.FormSum(*changed)


def _has_entries(matrix: fd.MatrixBase) -> bool:
    return isinstance(matrix, fd.Matrix) and isinstance(matrix.a, ufl.Form)


def _over_copies(form: ufl.Form) -> ufl.Form:
    def copy(symbol: Symbol) -> Symbol:
        if isinstance(symbol, fd.Constant):
            return fd.Constant(np.zeros(symbol.ufl_shape)).assign(symbol)
        return fd.Function(symbol.function_space()).assign(symbol)

    return ufl.replace(form, {symbol: copy(symbol) for symbol in symbols(form)})


def _gives(form: ufl.Form, matrix: fd.Matrix) -> bool:
    fresh = fd.assemble(form, bcs=matrix.bcs, form_compiler_parameters=matrix.form_compiler_parameters,
                        mat_type="aij").petscmat
    probe, ours = fresh.createVecs()
    theirs = ours.duplicate()
    probe.array_w[:] = generator(matrix.comm).uniform(1, 2, probe.getLocalSize())
    fresh.mult(probe, ours)
    matrix.petscmat.mult(probe, theirs)
    starts, _, entries = fresh.getValuesCSR()
    sizes = np.zeros(len(starts) - 1)
    np.maximum.at(sizes, np.repeat(np.arange(len(sizes)), np.diff(starts)), abs(entries))
    return not anywhere(matrix.comm, np.any(abs(ours.array_r - theirs.array_r) > SAME_PRODUCT*sizes))
