"""From the user's boundary conditions and constraints to the unknowns that are fixed and the rows that must vanish."""
from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import scipy.sparse
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import GSTError
from ..support.maps import SparseMatrix
from ..support.matrices import from_local_rows, joined, scaled, squared_row_lengths, zero_matrix
from ..support.parallel import Array, anywhere, first_index, total
from ..support.spaces import Side, as_list, field_slices, is_restricted, local_size, plain_space, same_space
from ..tape.adapter import region_of
from ..tape.dirichlet import HomogeneousBC, restriction
from .matrices import constraint_matrix

Conditions: TypeAlias = fd.DirichletBC | Sequence[fd.DirichletBC | Sequence[fd.DirichletBC] | None] | None
ConstraintForms: TypeAlias = ufl.BaseForm | Sequence[ufl.BaseForm | Sequence[ufl.BaseForm] | None] | None
EMPTY_ROW = 1e-13  # of the longest row of its field: what is left of one that vanishes but for rounding
SATISFIED = 1e-12  # what the rows may give, as a share of the length of a vector


def condition_groups(side: Side, bcs: Conditions, role: str) -> list[list[fd.DirichletBC]]:
    """The conditions of each input. Those in a flat list hold for every input that is on their space."""
    given = [] if bcs is None else as_list(bcs)
    groups = None if all(isinstance(bc, fd.DirichletBC) for bc in given) else _for_each_input(side, bcs)
    for group, spaces in zip(groups, ([space] for space in side.spaces)) if groups else [(given, side.spaces)]:
        for bc in group:
            if not isinstance(bc, fd.DirichletBC):
                raise GSTError(f"{role} must be a DirichletBC or a list of them, but holds a {type(bc).__name__}.")
            if all(_depth(bc, space) is None for space in spaces):
                raise GSTError(f"{role} holds a condition on another function space than the input's. Make it on "
                               "f.function_space(), or on a piece of that, for the input f.")
    return groups or [[bc for bc in given if _depth(bc, space) is not None] for space in side.spaces]


def fixed_unknowns(side: Side, groups: list[list[fd.DirichletBC]]) -> Array:
    is_fixed = np.zeros(side.size, bool)
    for space, mask, group in zip(side.spaces, side.split(is_fixed), groups):
        for bc in group:
            places = HomogeneousBC(plain_space(space), region_of(bc, _depth(bc, space) or 0)).places
            mask[np.isin(restriction(space), places) if is_restricted(space) else places] = True
    return is_fixed


def constraint_groups(side: Side, given: ConstraintForms, role: str) -> list[list[ufl.BaseForm]]:
    """The forms of each input."""
    groups = _for_each_input(side, given)
    if groups is None and given is not None and len(side.spaces) > 1:
        raise GSTError(f"{role} must be a list with an entry for each of {', '.join(side.names)}: a form, or None.")
    return groups or [[] if given is None else as_list(given) for _ in side.spaces]


class Constraint:
    """`matrix` acts on the unknowns divided by their `units`. Its rows have length one, but for those that `is_empty`."""

    def __init__(self, matrix: PETSc.Mat, row_fields: list[slice], units: Array, free: Array, role: str):
        self.comm, self.units, self.role = matrix.comm.tompi4py(), units, role
        ones = np.ones(matrix.getLocalSize()[0])
        matrix = scaled(matrix, ones, units*free)
        sizes, self.is_empty = np.sqrt(squared_row_lengths(matrix)), np.zeros(len(ones), bool)
        for field in row_fields:
            self.is_empty[field] = sizes[field] <= EMPTY_ROW*self.comm.allreduce(sizes[field].max(initial=0), MPI.MAX)
        self.matrix = scaled(matrix, ~self.is_empty/np.where(self.is_empty, 1, sizes), np.ones(len(units)))
        self.rows = SparseMatrix(self.matrix)

    @classmethod
    def of(cls, side: Side, groups: list[list[ufl.BaseForm]], held: Array, units: Array, free: Array,
           role: str) -> Constraint | None:
        """The rows of these forms, and one for each unknown that is `held` at zero."""
        blocks, test_spaces = [], []
        for index, group in enumerate(groups):
            for form in group:
                block, test_space = constraint_matrix(form, side.spaces[index], role)
                row = [zero_matrix(side.comm, local_size(test_space), local_size(space)) for space in side.spaces]
                row[index] = block
                blocks.append(joined([row]))
                test_spaces.append(test_space)
        if anywhere(side.comm, held.any()):
            places = np.flatnonzero(held)
            entries = 1/units[places], (np.arange(len(places)), first_index(side.comm, side.size) + places)
            blocks.append(from_local_rows(side.comm, scipy.sparse.csr_array(entries, (len(places), side.dimension)),
                                          (side.size, side.dimension)))
        return cls(joined([[block] for block in blocks]), field_slices(test_spaces), units, free, role) if blocks else None

    def holds(self, block: Array) -> bool:
        block = block/self.units
        misfits, sizes = total(self.comm, [np.sum(self.rows.apply(block)**2, axis=1), np.sum(block**2, axis=1)])
        return bool(np.all(misfits <= SATISFIED**2*sizes))

    def failure(self) -> GSTError:
        return GSTError(f"{self.role} could not be imposed, as its rows are nearly dependent. Use a smaller test space, "
                        "one that is inf-sup stable with the input's. Beside a very smooth covariance, give boundary "
                        "conditions to the covariance operator itself.")


def _for_each_input(side: Side, given: object) -> list[list[Any]] | None:
    """If the user gave an entry for each Function of a list: None, one item or a list of them."""
    if side.is_list and isinstance(given, (list, tuple)) and len(given) == len(side.spaces):
        return [[] if entry is None else as_list(entry) for entry in given]
    return None


def _depth(bc: fd.DirichletBC, space: WithGeometry) -> int | None:
    """How many times ``sub`` leads from a space to that of a condition, if it does."""
    piece, depth = bc.function_space(), 0
    while piece is not None and not same_space(plain_space(piece), plain_space(space)):
        piece, depth = piece.parent, depth + 1
    return None if piece is None else depth
