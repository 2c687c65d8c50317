"""The linear steps of a window as one sparse system. This module alone knows how steps are made up."""
from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import add

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..engines.engine import Engine
from ..engines.linearised import LinearisedEngine
from ..solvers.nullspaces import pinned_unknowns
from ..solvers.store import Rebuilt
from ..steps.operations import operation_of
from ..steps.solve import SolveOperation
from ..steps.step import Step
from ..support import maps
from ..support.parallel import Array, first_index
from ..support.spaces import has_real_part, is_cheap_to_factorise
from ..tape.ends import Ends
from ..tape.records import Node, Solve, layout_of
from ..templates.actions import FormAction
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
    if not isinstance(engine, LinearisedEngine):
        raise Unreadable("the propagator does not show its steps")
    operations = [operation_of(record, engine.model.context) for record in engine.records]
    return [operation for operation in operations if isinstance(operation, SolveOperation)]


def may_factorise(engine: Engine) -> bool:
    """Whether each solve is one that the model itself factorises, or is small."""
    return all(solve.is_direct or is_cheap_to_factorise([solve.layout.space]) for solve in solves_of(engine))


def pencil_of(engine: Engine) -> Pencil:
    """Of a prepared engine with its input and output on the same spaces."""
    solves = {solve.record: solve for solve in solves_of(engine)}
    assert isinstance(engine, LinearisedEngine)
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
        if (terms := _sum(comm, step.terms, values, step)) is not None and solve is None:
            _accumulate(values, record.output, _after(comm, step.inverse, terms, layout_of(record.output).size))
        if solve is not None:
            unknown = block(starts[solve.record], solve.layout.size)
            residual, solution = _equation(solve, engine, unknown, terms)
            rows = slice(starts[solve.record], starts[solve.record] + solve.layout.size)
            equations += Matrix.placing(comm, solve.layout.size, slice(None), solved, rows) @ residual
            _accumulate(values, record.output, solution)
        if (bypasses := _sum(comm, step.bypasses, values, step)) is not None:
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


def _equation(solve: SolveOperation, engine: LinearisedEngine, unknown: Matrix,
              terms: Matrix | None) -> tuple[Matrix, Matrix]:
    """The residual of a linearised solve, and its solution."""
    layout, comm = solve.layout, unknown.comm
    if has_real_part(layout.space):
        raise Unreadable("a solve has unknowns in a Real space")
    template = solve.jacobian.load(engine.model.trajectory)
    assembled = fd.assemble(template.form, mat_type="aij", form_compiler_parameters=template.parameters).petscmat
    jacobian, free = Matrix.of_petsc(assembled), _erasing(comm, layout.size, solve.fixed)
    assembled.destroy()
    right, left = solve.nullspaces
    # A fixed unknown gets an equation of its own, and a pinned one a shift that makes the Jacobian regular.
    shifted = np.zeros(layout.size) if right is None else pinned_unknowns(right, layout)
    shifted[solve.fixed] = 1
    residual = (free @ jacobian @ free + Matrix.diagonal(comm, shifted*_diagonal_scale(jacobian, layout.fields))) @ unknown
    if terms is not None:
        residual += _beside(comm, left, free @ terms)
    return residual, _beside(comm, right, unknown)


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


def _beside(comm: MPI.Comm, basis: Array | None, matrix: Matrix) -> Matrix:
    return matrix if basis is None else matrix + Matrix.outer(comm, -basis, basis) @ matrix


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


def _sum(comm: MPI.Comm, terms: list[tuple[Node, maps.Map]], values: dict[Node, Matrix], step: Step) -> Matrix | None:
    size = layout_of(step.record.output).size
    parts = [_after(comm, term, values[node], size) for node, term in terms if node in values]
    return reduce(add, parts) if parts else None


def _after(comm: MPI.Comm, action: maps.Map | None, given: Matrix, height: int) -> Matrix:
    if action is None:
        return given
    if isinstance(action, maps.Chain):
        return reduce(lambda result, link: _after(comm, link, result, height), action.maps, given)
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
    if isinstance(action, FormAction):
        template = action.form.load(action.state)
        return Matrix.of_petsc(
            fd.assemble(template.form, mat_type="aij", form_compiler_parameters=template.parameters).petscmat)
    if (matrix := getattr(action, "matrix", None)) is None:
        raise Unreadable("a step, such as a block of the user's own, is known only by its action")
    return Matrix.of_petsc(matrix)
