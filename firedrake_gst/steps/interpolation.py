"""Interpolation on one mesh, between meshes, and to points; and its transpose."""
from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
import ufl
from pyop2 import op2

from ..errors import StepError
from ..solvers.store import Store
from ..support.forms import is_empty
from ..support.maps import Column, Map, Scaling, SparseMatrix, Transposed
from ..support.matrices import from_local_rows, joined, without_zeros, zero_matrix
from ..support.parallel import Array, generator, length
from ..support.spaces import (
    Layout,
    has_real_part,
    is_real,
    local_size,
    owned_values,
    plain_space,
    relative_differences,
    set_owned_values,
)
from ..tape.records import AdjointInterpolation, Interpolation, Node, layout_of, zeros_like
from ..templates.state import State
from ..templates.template import BoundForm, Template
from .assembly import AssemblyOperation
from .entries import by_entries
from .step import Operation, Step

AGREEMENT = 1e-10  # between an interpolation and its matrix, in each field


class InterpolationOperation(Operation[Interpolation]):
    @cached_property
    def _expression(self) -> BoundForm:
        record = self.record
        return self.context.templates.pattern([record.expression], record.reads, {}).bind(record.inputs)

    def evaluate(self, state: State) -> Array:
        previous = self.record.previous
        return self._values(self._expression.load(state), state[previous] if previous else None)

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        record, terms = self.record, []
        for index, node in enumerate(self._expression.nodes):
            if node in active:
                terms += by_entries(node, partial(self._coupling, index, state, store))
        if record.previous in active:
            template, zeros = self._expression.load(state), zeros_like(record.output)
            terms.append((record.previous, Scaling(self._values(template, zeros + 1) - self._values(template, zeros))))
        return Step(record, terms)

    def _coupling(self, index: int, state: State, store: Store, entry: int, source: Layout) -> Map | None:
        node, slope = self._expression.nodes[index], self._expression.derivative(index, entry=entry)
        if slope is None:
            return None
        if source.is_numbers:
            return Column(self._values(slope.load(state), None, default_missing_val=None), source)

        def build(_: object = None) -> SparseMatrix:
            return self._matrix(slope.load(state), node)

        return store.keep_or_rebuild(self._key(slope.template), slope.digest(state), build)

    def _key(self, template: Template, **changes: object) -> tuple[Hashable, ...]:
        return template, self.layout.space, *{**self.record.options, **changes}.items()

    def _symbolic(self, template: Template, **changes: object) -> ufl.BaseForm:
        """Kept with the template, because locating points in another mesh is slow."""
        key = self._key(template, **changes)
        if key not in template.cache:
            template.cache[key] = fd.interpolate(template.form, self.layout.space, **{**self.record.options, **changes})
        return template.cache[key]

    def _values(self, template: Template, previous: Array | None, **changes: object) -> Array:
        result = fd.Function(self.layout.space)
        if previous is not None:
            set_owned_values(result, previous)
        return owned_values(fd.get_interpolator(self._symbolic(template, **changes)).assemble(tensor=result))

    def _matrix(self, template: Template, node: Node) -> SparseMatrix:
        if self.record.options.get("access") is op2.INC:
            matrix = self._summed_over_cells(template)
        elif has_real_part(layout_of(node).space):
            matrix = self._by_fields(template)
        else:
            matrix = _assembled(self._symbolic(template))
        if (checked := (*self._key(template), "checked", id(self.record.kept))) not in template.cache:
            self._check(matrix, template, node)
            template.cache[checked] = self.record.kept
        return matrix

    def _summed_over_cells(self, template: Template) -> SparseMatrix:
        """Firedrake has no matrix for ``access=INC``. In a broken space each cell's values have rows of their own."""
        space, broken = self.layout.space, self.layout.space.broken_space()
        spread = _assembled(fd.interpolate(template.form, broken, **self.record.options | {"access": None}))
        return SparseMatrix(_assembled(fd.interpolate(fd.TrialFunction(broken), space)).matrix.matMult(spread.matrix))

    def _by_fields(self, template: Template) -> SparseMatrix:
        """Firedrake has no matrix with entries for a Real field, so each of its numbers is given a column here."""
        argument, = ufl.algorithms.extract_arguments(template.form)
        spaces, comm = [plain_space(part) for part in argument.function_space()], self.layout.comm

        def interpolated(index: int, value: ufl.core.expr.Expr) -> ufl.Interpolate | None:
            parts = [value if other == index else ufl.zero(space.value_shape) for other, space in enumerate(spaces)]
            whole = ufl.as_vector([part[entry] for part in parts for entry in np.ndindex(part.ufl_shape)])
            operand = ufl.replace(template.form, {argument: whole})
            return None if is_empty(operand) else fd.interpolate(operand, self.layout.space, **self.record.options)

        blocks = []
        for index, space in enumerate(spaces):
            sizes = local_size(space), space.dim()
            if is_real(space):
                units = [interpolated(index, fd.Constant(unit.reshape(space.value_shape))) for unit in np.eye(sizes[1])]
                columns = [np.zeros(self.layout.size) if unit is None else owned_values(fd.assemble(unit)) for unit in units]
                blocks.append(from_local_rows(comm, np.array(columns).T, sizes))
            elif (field := interpolated(index, fd.TrialFunction(space))) is None or len(field.arguments()) < 2:
                blocks.append(zero_matrix(comm, self.layout.size, sizes[0]))
            else:
                blocks.append(_assembled(field).matrix)
        return SparseMatrix(joined([blocks]))

    def _check(self, matrix: SparseMatrix, template: Template, node: Node) -> None:
        """Where cells disagree about a shared node, interpolation takes one value and its matrix adds them up."""
        comm, source = self.layout.comm, layout_of(node)
        direction = generator(comm).standard_normal(source.size)
        argument, = ufl.algorithms.extract_arguments(template.form)
        operand = ufl.replace(template.form, {argument: set_owned_values(fd.Function(source.space), direction)})
        options = {**self.record.options, "default_missing_val": None}
        expected = owned_values(fd.Function(self.layout.space).interpolate(operand, **options))
        found = matrix.apply(direction[None])[0]
        if (kept := self.record.kept) is not None:
            is_kept = np.isin(np.arange(len(found)), kept)
            found, expected = np.where(is_kept, found, 0), np.where(is_kept, expected, 0)
        if not np.isfinite(length(comm, expected)):
            raise StepError("the interpolated expression has no finite derivative at the recorded state, as sqrt(u) "
                            "has none at zero. Regularise it.")
        if np.any(relative_differences(comm, self.layout.fields, found, expected) > AGREEMENT):
            raise StepError("a discontinuous expression is interpolated into a continuous space, so the result "
                            "depends on the order of the cells. Use project, or a discontinuous space.")


class AdjointInterpolationOperation(AssemblyOperation):
    record: AdjointInterpolation

    def _layout_of_sum(self) -> Layout:
        return Layout(self.layout.comm, plain_space(self.record.form.arguments()[0].function_space()))

    @cached_property
    def _finish(self) -> Map:
        record, space = self.record, self._layout_of_sum().space
        template = self.context.templates.pattern([record.expression], [], {}).template

        def build() -> Map:
            test, = ufl.algorithms.extract_arguments(template.form)
            forward = ufl.replace(template.form, {test: fd.TrialFunction(test.function_space())})
            return Transposed(_assembled(fd.interpolate(forward, space, **record.options)))

        return self.context.shared((template, space, *record.options.items()), build)


def _assembled(interpolation: ufl.BaseForm) -> SparseMatrix:
    return SparseMatrix(without_zeros(fd.get_interpolator(interpolation).assemble(bcs=(), mat_type="aij").petscmat))
