"""The linear steps of a window as one sparse system. This module alone knows how steps are made up."""
from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass
from functools import reduce
from operator import add

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..engines.engine import Engine
from ..engines.recorded import RecordedEngine
from ..errors import GSTError
from ..norms.matrices import constraint_matrix
from ..solvers.nullspaces import pins
from ..solvers.store import Rebuilt
from ..steps.operations import operation_of
from ..steps.solve import SolveOperation
from ..steps.step import Step
from ..support import maps
from ..support.parallel import Array, first_index
from ..support.spaces import has_real_part, is_cheap_to_factorise
from ..support.sparse import StoredMatrix
from ..tape.ends import Ends
from ..tape.records import Node, Solve, layout_of
from ..templates.actions import FormAction
from ..templates.state import State
from ..templates.template import BoundForm
from .sparse import Multiplier
from .sparse import SparsePlusLowRank as Matrix


class Unreadable(Exception):
    """A step that is known only by its action. The message says which kind."""


@dataclass
class Pencil:
    """``L = outputs inverse(equations) inputs``, where the unknowns are the solutions of all solves in the window."""

    equations: Matrix
    inputs: Matrix
    outputs: Matrix
    fields: list[slice]  # of the unknowns


def solves_of(engine: Engine) -> list[SolveOperation]:
    if not isinstance(engine, RecordedEngine):
        raise Unreadable("the propagator does not show its steps")
    operations = [operation_of(record, engine.model.context) for record in engine.records]
    return [operation for operation in operations if isinstance(operation, SolveOperation)]


def may_factorise(engine: Engine) -> bool:
    """Whether each solve is one that the model itself factorises, or is small."""
    return all(solve.is_direct or is_cheap_to_factorise([solve.layout.space]) for solve in solves_of(engine))


def pencil_of(engine: Engine) -> Pencil:
    """Of a prepared engine with its input and output on the same spaces."""
    solves = {solve.record: solve for solve in solves_of(engine)}
    assert isinstance(engine, RecordedEngine)
    comm, model, size = engine.source.comm, engine.model, engine.source.size
    # Until the end, every matrix acts on the solutions followed by the input.
    offsets = np.cumsum([0, *(solve.layout.size for solve in solves.values())])
    solved, starts = int(offsets[-1]), dict(zip(solves, offsets))

    def block(start: int, count: int) -> Matrix:
        return Matrix.placing(comm, solved + size, slice(start, start + count), count, slice(None))

    values: dict[Node, Matrix] = {}
    for node, spread in _spreading(model.source):
        _accumulate(values, node, spread @ block(solved, size))
    equations = Matrix.placing(comm, solved + size, slice(0), solved, slice(0))
    for record in engine.records:
        step, solve = model.steps[record], solves.get(record) if isinstance(record, Solve) else None
        if (terms := _sum(comm, step.terms, values)) is not None and solve is None:
            _accumulate(values, record.output, _after(comm, step.inverse, terms))
        if solve is not None:
            unknown = block(starts[solve.record], solve.layout.size)
            residual, solution = _equation(solve, step, _assembled(solve.jacobian, model.trajectory), unknown, terms)
            rows = slice(starts[solve.record], starts[solve.record] + solve.layout.size)
            equations += Matrix.placing(comm, solve.layout.size, slice(None), solved, rows) @ residual
            _accumulate(values, record.output, solution)
        if (bypasses := _sum(comm, step.bypasses, values)) is not None:
            _accumulate(values, record.output, bypasses)
    collected = [spread.transposed() @ values[node] for node, spread in _spreading(engine.outputs) if node in values]
    outputs = reduce(add, collected, Matrix.placing(comm, solved + size, slice(0), size, slice(0)))
    outputs = Matrix.diagonal(comm, np.full(size, model.settings.scale)) @ outputs
    fields = [slice(start + field.start, start + field.stop)
              for solve, start in zip(solves.values(), offsets) for field in solve.layout.fields]
    return _without_feedthrough(equations, outputs, fields, engine.target.fields)


def _without_feedthrough(equations: Matrix, outputs: Matrix, fields: list[slice], output_fields: list[slice]) -> Pencil:
    """Entries of the output that read the input directly, as an older time level does, become further unknowns."""
    comm, solved, size = equations.comm, equations.height, outputs.height
    of_input = Matrix.placing(comm, size, slice(None), solved + size, slice(solved, None))
    direct = (outputs @ of_input).nonzero_rows()
    count = solved + len(direct)
    of_unknowns = Matrix.placing(comm, count, slice(solved), solved + size, slice(solved))
    further = Matrix.placing(comm, size, direct, count, slice(solved, None))
    system = Matrix.placing(comm, solved, slice(None), count, slice(solved)) @ equations + -(further @ outputs)
    further_fields = [slice(*(solved + np.searchsorted(direct, [field.start, field.stop]))) for field in output_fields]
    return Pencil(system @ of_unknowns + Matrix.diagonal(comm, np.arange(count) >= solved), -(system @ of_input),
                  _erasing(comm, size, direct) @ outputs @ of_unknowns + further.transposed(),
                  fields + [field for field in further_fields if comm.allreduce(field.stop - field.start)])


def _equation(solve: SolveOperation, step: Step, jacobian: Matrix, unknown: Matrix,
              terms: Matrix | None) -> tuple[Matrix, Matrix]:
    """The residual of a linearised solve, and its solution."""
    layout, comm, modes = solve.layout, unknown.comm, solve.nullspaces.modes
    free, scale = _erasing(comm, layout.size, solve.fixed), _diagonal_scale(jacobian, layout.fields)
    jacobian = free @ jacobian @ free
    # A fixed unknown gets an equation of its own, and a pinned one a shift that makes the Jacobian regular.
    pinned = np.empty((0, layout.size)) if modes is None else pins(modes, layout)
    shifted = pinned.sum(axis=0)
    shifted[solve.fixed] = 1
    residual = (jacobian + Matrix.diagonal(comm, shifted*scale)) @ unknown
    if terms is not None:
        residual += free @ terms
    if modes is None:
        return residual, unknown
    # The right-hand side is J y plus the shifts at the pins. What the model's solver makes of the first is y but for a
    # part in the nullspace, and of the second a few fixed vectors. Its own inverse, which has a minus sign, tells both.
    assert step.inverse is not None
    with closing(Multiplier(jacobian)) as multiplier:
        amounts = modes + multiplier.transpose(step.inverse.transpose(modes))
    shapes = np.concatenate([modes, step.inverse.apply(pinned*scale)])
    return residual, unknown + Matrix.outer(comm, -shapes, np.concatenate([amounts, pinned])) @ unknown


def _assembled(form: BoundForm, state: State) -> Matrix:
    template = form.load(state)
    if template.has_operators and not template.has_matrix:
        raise Unreadable("an external operator is known only by its action")
    test, trial = (argument.function_space() for argument in template.form.arguments())
    if has_real_part(test) or has_real_part(trial):
        try:
            matrix, _ = constraint_matrix(template.form, trial, "A form")
        except GSTError:
            raise Unreadable("a form with a Real space has no matrix") from None
    else:
        matrix = fd.assemble(template.form, mat_type="aij", form_compiler_parameters=template.parameters).petscmat
    result = Matrix.of_petsc(matrix)
    matrix.destroy()
    return result


def _diagonal_scale(jacobian: Matrix, fields: list[slice]) -> Array:
    """For each unknown, the size of a diagonal entry in the units of its field and its equation."""
    comm, height = jacobian.comm, jacobian.height
    magnitudes = Matrix(comm, abs(jacobian.sparse), jacobian.left, jacobian.right)
    diagonal = magnitudes.sparse.diagonal(first_index(comm, height))[:height]
    # Where there is no diagonal, as for a pressure, that of the Schur complement stands in.
    inverse = Matrix.diagonal(comm, (diagonal > 0)/np.where(diagonal > 0, diagonal, 1))
    schur = (magnitudes @ inverse).sparse.multiply(magnitudes.transposed().sparse).sum(axis=1)
    scale = np.empty(height)
    for field in fields:
        scale[field] = (comm.allreduce(diagonal[field].max(initial=0), MPI.MAX)
                        or comm.allreduce(schur[field].max(initial=0), MPI.MAX) or 1)
    return scale


def _erasing(comm: MPI.Comm, size: int, places: Array) -> Matrix:
    weights = np.ones(size)
    weights[places] = 0
    return Matrix.diagonal(comm, weights)


def _spreading(ends: Ends) -> list[tuple[Node, Matrix]]:
    side = ends.side
    return [(end.node, Matrix.placing(side.comm, side.size, picks, layout_of(end.node).size, end.indices))
            for end, picks in zip(ends.ends, side.split(np.arange(side.size)))]


def _accumulate(values: dict[Node, Matrix], node: Node, part: Matrix) -> None:
    values[node] = values[node] + part if node in values else part


def _sum(comm: MPI.Comm, terms: list[tuple[Node, maps.Map]], values: dict[Node, Matrix]) -> Matrix | None:
    parts = [_after(comm, term, values[node]) for node, term in terms if node in values]
    return reduce(add, parts) if parts else None


def _after(comm: MPI.Comm, action: maps.Map | None, given: Matrix) -> Matrix:
    if action is None:
        return given
    if isinstance(action, maps.Chain):
        return reduce(lambda result, link: _after(comm, link, result), action.maps, given)
    return _matrix(comm, action, given.height) @ given


def _matrix(comm: MPI.Comm, action: maps.Map, width: int) -> Matrix:
    match action:
        case Rebuilt():
            return _matrix(comm, action.current(), width)
        case maps.Scaling():
            return Matrix.diagonal(comm, action.weight*np.ones(width))
        case maps.Erasure():
            return _erasing(comm, width, action.places)
        case maps.Placement():
            return Matrix.placing(comm, action.columns, action.picks, action.rows, action.places)
        case maps.Column():
            return Matrix.outer(comm, action.vector[None], np.ones((1, action.number.size)))
        case maps.Projection(complement=False):
            return Matrix.outer(comm, action.basis, action.basis)
        case maps.Transposed():
            return _matrix(comm, action.original, width).transposed()
        case maps.LowRank():
            return Matrix.outer(comm, action.left, action.right)
        case maps.Sum():
            return _matrix(comm, action.first, width) + _matrix(comm, action.second, width)
        case FormAction():
            return _assembled(action.form, action.state)
        case maps.SparseMatrix() | StoredMatrix():
            return Matrix.of_petsc(action.matrix)
    raise Unreadable("a step, such as a block of the user's own, is known only by its action")
