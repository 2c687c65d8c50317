"""Assembled matrices, as forms over copies of the values that they were assembled with."""
from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import BaseFormAssembler
from pyadjoint import stop_annotating
from pyadjoint.block_variable import BlockVariable

from ...support.forms import symbols, weighted_terms
from ...support.parallel import anywhere, generator
from ...tape import adapter
from ...tape.records import Symbol
from ..hooks import inside

SAME_PRODUCT = 1e-11  # by which two assemblies of a row may differ in a product, relative to its largest term


@dataclass
class Contents:
    """What was last assembled into a matrix. Its own ``a`` and ``bcs`` are only what it was first made for."""

    form: ufl.Form | ufl.Interpolate | None  # None if no form gives the entries
    copies: dict[Symbol, Symbol] = field(default_factory=dict)  # by their originals
    versions: list[BlockVariable] = field(default_factory=list)  # of the originals on the tape, when they were copied
    bcs: list[fd.DirichletBC] = field(default_factory=list)
    weight: float = 1.0  # of the diagonal, where a condition holds
    is_own_form: bool = True


def freeze(form: ufl.BaseForm, options: Mapping[str, Any], assemble: Callable[[], fd.MatrixBase]) -> fd.MatrixBase:
    """Assemble a matrix. The copies are recorded, so the matrix depends on what they depend on."""
    tensor = options.get("tensor")
    is_added = tensor is not None and not options.get("needs_zeroing", True)
    whole = ufl.FormSum((form, 1), (tensor, 1)) if is_added else form
    described, reads = bilinear(whole), symbols_behind(whole)  # before the tensor, which may be a term, is overwritten
    with stop_annotating():
        matrix = assemble()
    if (_has_entries(matrix) or _is_interpolation(form, matrix)) and (matrix is not form or tensor is not None):
        is_own_form = tensor is None or (isinstance(form, ufl.Form) and not is_added
                                         and BaseFormAssembler.preprocess_base_form(form).equals(matrix.a))
        contents = replace(_over_copies(described, reads, options.get("form_compiler_parameters")),
                           bcs=adapter.flattened([options.get("bcs") or []]), weight=options.get("weight", 1.0),
                           is_own_form=is_own_form)
        if contents.bcs and (is_added or not isinstance(form, ufl.Form)):  # Firedrake applies them to some terms only
            contents.form = None
        matrix.gst_contents = contents, matrix.petscmat.stateGet()
    return matrix


def _is_interpolation(form: ufl.BaseForm, matrix: object) -> bool:
    """Firedrake 2026.4 assembles one into a matrix that does not know its form."""
    return isinstance(form, ufl.Interpolate) and isinstance(matrix, fd.AssembledMatrix)


def contents_of(matrix: fd.MatrixBase) -> Contents:
    """Collective."""
    if not _has_entries(matrix):  # without entries it follows its coefficients
        return Contents(matrix.a if isinstance(matrix.a, ufl.Form) else None, bcs=list(matrix.bcs))
    contents, state = getattr(matrix, "gst_contents", (None, None))
    if anywhere(matrix.comm, state != matrix.petscmat.stateGet()):  # assembled before the recording, or changed since
        with inside, stop_annotating():
            if contents is None:
                contents = replace(_over_copies(bilinear(matrix.a), symbols_behind(matrix.a),
                                                matrix.form_compiler_parameters), bcs=list(matrix.bcs))
            if contents.form is not None and not _gives(contents, matrix):
                contents = replace(contents, form=None)
        matrix.gst_contents = contents, matrix.petscmat.stateGet()
    assert contents is not None
    return contents


def _has_entries(matrix: object) -> bool:
    return isinstance(matrix, fd.Matrix) or hasattr(matrix, "gst_contents")


def form_of(matrix: fd.MatrixBase) -> ufl.Form | None:
    """For a solver, which takes the conditions from the matrix. None if no form gives the entries with those."""
    def nodes(bcs: list[fd.DirichletBC]) -> set[tuple[object, int]]:
        return {(bc._indices, node) for bc in bcs for node in bc.nodes}

    contents, own = contents_of(matrix), list(matrix.bcs)
    if contents.bcs != own and anywhere(matrix.comm, nodes(contents.bcs) != nodes(own)):
        return None
    return contents.form if isinstance(contents.form, ufl.Form) else None


def has_left_its_form(matrix: fd.MatrixBase) -> bool:
    """Whether ``matrix.a`` would give other entries now, or would from a perturbed input. Collective."""
    contents = contents_of(matrix)
    if not contents.is_own_form or _versions(contents.copies) != contents.versions:
        return True
    pairs = [pair for symbol, copy in contents.copies.items()
             for pair in zip(adapter.storage(symbol)[0], adapter.storage(copy)[0])]
    return anywhere(matrix.comm, any(not np.array_equal(now.data_ro, then.data_ro) for now, then in pairs))


def _versions(symbols: Iterable[Symbol]) -> list[BlockVariable]:
    return [adapter.whole_function(symbol).block_variable for symbol in symbols]


def bilinear(operator: ufl.BaseForm | None) -> ufl.Form | ufl.Interpolate | None:
    """One form for a sum of forms, of matrices without conditions and of their adjoints, or else None."""
    if isinstance(operator, fd.MatrixBase):
        contents = contents_of(operator)
        return None if contents.bcs else contents.form
    if isinstance(operator, ufl.Adjoint):
        form = bilinear(operator.form())
        return None if form is None else BaseFormAssembler.preprocess_base_form(fd.adjoint(form))
    if isinstance(operator, ufl.FormSum):
        terms = [(weight, bilinear(term)) for weight, term in weighted_terms(operator)]
        forms = [weight*term for weight, term in terms if isinstance(term, ufl.Form)]
        return reduce(add, forms) if forms and len(forms) == len(terms) else None
    if isinstance(operator, ufl.Interpolate):
        options = operator.options
        is_whole = options.subset is None and options.access is None and not options.allow_missing_dofs
        return operator if is_whole and not holds_matrix(operator) else None
    return operator if isinstance(operator, ufl.Form) else None


def holds_matrix(form: object) -> bool:
    if isinstance(form, ufl.Form):  # as nearly all are, and this is asked at every step
        return False
    return isinstance(form, fd.MatrixBase) or any(map(holds_matrix, _operands(form)))


def symbols_behind(*forms: Any) -> list[Symbol]:
    """The symbols of forms, and those that their matrices were assembled with."""
    found: list[Symbol] = []
    for form in forms:
        if isinstance(form, fd.MatrixBase):
            found += contents_of(form).copies.values() if _has_entries(form) else symbols(form.a)
        else:
            found += symbols_behind(*_operands(form)) if holds_matrix(form) else symbols(form)
    return list({id(symbol): symbol for symbol in found}.values())


def _operands(form: object) -> tuple[object, ...]:
    if isinstance(form, ufl.FormSum):
        return *form.components(), *form.weights()
    if isinstance(form, ufl.Interpolate):
        return form.argument_slots()
    return form.ufl_operands if isinstance(form, (ufl.Action, ufl.Adjoint)) else ()


def _over_copies(form: ufl.BaseForm | None, reads: list[Symbol], parameters: Mapping[str, object] | None) -> Contents:
    def copy(symbol: Symbol) -> Symbol:
        if isinstance(symbol, fd.Constant):
            return fd.Constant(np.zeros(symbol.ufl_shape)).assign(symbol)
        return fd.Function(symbol.function_space()).assign(symbol)

    copies = {symbol: copy(symbol) for symbol in reads}
    rule = {name: value for name, value in (parameters or {}).items() if name.startswith("quadrature") and value != "auto"}
    if rule and isinstance(form, ufl.Form):  # it must go with the form, into equations that have other parameters
        form = ufl.Form([integral.reconstruct(metadata=rule | integral.metadata()) for integral in form.integrals()])
    return Contents(None if form is None else ufl.replace(form, copies), copies, _versions(copies))


def _gives(contents: Contents, matrix: fd.Matrix) -> bool:
    fresh = fd.assemble(contents.form, bcs=contents.bcs, weight=contents.weight, mat_type="aij").petscmat
    probe, ours = fresh.createVecs()
    theirs = ours.duplicate()
    probe.array_w[:] = generator(matrix.comm).uniform(1, 2, probe.getLocalSize())
    fresh.mult(probe, ours)
    matrix.petscmat.mult(probe, theirs)
    starts, _, entries = fresh.getValuesCSR()
    sizes = np.zeros(len(starts) - 1)
    np.maximum.at(sizes, np.repeat(np.arange(len(sizes)), np.diff(starts)), abs(entries))
    return not anywhere(matrix.comm, np.any(abs(ours.array_r - theirs.array_r) > SAME_PRODUCT*sizes))
