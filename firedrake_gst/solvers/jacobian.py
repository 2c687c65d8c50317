"""The Jacobian of a solve as a matrix, at whichever state is asked for."""
from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property

import firedrake as fd
from firedrake.petsc import PETSc

from ..errors import StepError
from ..support.maps import Map, SparseMatrix
from ..support.parallel import Array
from ..support.spaces import Layout
from ..tape.records import Node
from ..templates.state import State
from ..templates.template import BoundForm, Template
from .scales import FieldProbes, Scales
from .store import Rebuilt

REMEMBERED_SCALES = 4096


@dataclass(eq=False)
class Point:
    """The bilinear forms of one solve, and the state at which they are taken."""

    jacobian: BoundForm
    own_jacobian: BoundForm | None  # what the model's Newton iteration used in its place
    preconditioner: BoundForm | None
    state: State
    solution: Node

    @property
    def forms(self) -> list[BoundForm]:
        return [form for form in (self.jacobian, self.own_jacobian, self.preconditioner) if form]

    @cached_property
    def jacobian_digest(self) -> Hashable:
        return self.jacobian.digest(self.state)

    @cached_property
    def digest(self) -> Hashable:
        return tuple(form.digest(self.state) for form in self.forms)

    def load(self) -> None:
        for form in self.forms:
            form.load(self.state)


class Jacobian:
    """One for each distinct form and conditions. The rows and columns of the `fixed` unknowns are the identity's."""

    def __init__(self, template: Template, bcs: Sequence[fd.DirichletBC], fixed: Array, layout: Layout,
                 is_matrix_free: bool):
        self.template, self.bcs, self.fixed, self.layout = template, list(bcs), fixed, layout
        self.is_matrix_free = is_matrix_free
        self._assemble = template.matrix_assembler(self.bcs, "matfree" if is_matrix_free else "aij")
        self._probes = FieldProbes(layout.comm, layout.fields, fixed)
        self._scales: dict[Hashable, Scales] = {}
        self._latest_scales: Scales | None = None
        self._assembled_at: Hashable = None

    def matrix(self, point: Point) -> PETSc.Mat:
        """Good until this or another form of the template is taken at another point."""
        is_stale = self._assembled_at != point.jacobian_digest
        if is_stale or self.is_matrix_free:
            point.jacobian.load(point.state)
        if is_stale:
            self._assembled_at = None
            self._matrix = self._assemble()
            self._assembled_at = point.jacobian_digest
        return self._matrix

    def at(self, point: Point) -> Map:
        def current() -> Map:
            matrix = self.matrix(point)
            return SparseMatrix(matrix, self.template.vectors(matrix))
        return Rebuilt(current)

    def scales(self, point: Point) -> Scales:
        """The same object for as long as the gains change little."""
        if point.jacobian_digest not in self._scales:
            scales = Scales(self._probes, self._probes.gains(self.at(point)))
            if not scales.is_finite:
                raise unusable_jacobian("has entries that are not finite")
            if self._latest_scales is None or not scales.is_near(self._latest_scales):
                self._latest_scales = scales
            if len(self._scales) >= REMEMBERED_SCALES:
                del self._scales[next(iter(self._scales))]
            self._scales[point.jacobian_digest] = self._latest_scales
        return self._scales[point.jacobian_digest]


def unusable_jacobian(fault: str) -> StepError:
    return StepError(
        f"the Jacobian {fault}, so the linearised solve has no unique solution. Likely causes: a nullspace that the "
        "solver was not given, such as a constant pressure in a closed domain (pass nullspace=), or a term such as "
        "sqrt(u) or u**3 that has no usable derivative at the recorded state.")
