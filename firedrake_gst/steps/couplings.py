"""The derivative of an assembled form with respect to one of its inputs, as a linear map."""
from __future__ import annotations

from ..solvers.store import Store
from ..support.maps import Column, Map, Transposed
from ..support.spaces import Layout, has_real_part
from ..support.sparse import MatrixFamily, StoredMatrix
from ..templates.actions import FormAction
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

    def build(_: object = None) -> StoredMatrix:
        return _matrix(slope.load(state))

    if template.has_operators:
        has_matrix = slope.load(state).has_matrix
        return store.keep_or_rebuild(template, slope.digest(state), build) if has_matrix else FormAction(slope, state)
    if matrix_free or any(has_real_part(argument.function_space()) for argument in arguments):
        return FormAction(slope, state)
    return store.keep(template, slope.digest(state), build) or FormAction(slope, state)


def _matrix(template: Template) -> StoredMatrix:
    assembled = template.shared("assembler", template.matrix_assembler)()
    if template.has_operators:  # the sparsity of a product of matrices may change
        return MatrixFamily(assembled).stored(assembled)
    return template.shared("family", lambda: MatrixFamily(assembled)).stored(assembled)
