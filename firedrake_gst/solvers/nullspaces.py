"""The user's nullspaces, as arrays."""
from __future__ import annotations

from typing import NamedTuple

import firedrake as fd
import numpy as np

from ..errors import StepError
from ..support.maps import Map, Projection, oblique_projection
from ..support.parallel import Array, total
from ..support.spaces import Layout, piece_indices
from .scales import Scales


class Nullspaces(NamedTuple):
    """Orthonormal rows for ``nullspace=`` and for ``transpose_nullspace=``, which need not be exactly null."""

    right: Array | None
    left: Array | None

    @property
    def modes(self) -> Array | None:
        """What a solution is kept orthogonal to."""
        return self.left if self.right is None else self.right


class Border:
    """Makes a singular system regular: ``A x + columns.T m = b``, with x orthogonal to the `modes`.

    `left` is the best guess at the left nullspace: the user's, or else the modes in the units of the equations.
    """

    def __init__(self, nullspaces: Nullspaces, scales: Scales):
        assert nullspaces.modes is not None
        self.modes, self._comm = nullspaces.modes, scales.comm
        if nullspaces.left is not None and len(nullspaces.left) == len(self.modes):
            self.columns = self.left = nullspaces.left
        else:
            balanced = self.modes/scales.units
            self.columns, self.left = balanced/scales.weights, balanced*scales.weights

    def onto_range(self) -> Map:
        return oblique_projection(self._comm, self.columns, self.left)

    def off_nullspace(self) -> Map:
        return Projection(self._comm, self.modes, complement=True)


def row_lengths(scales: Scales, block: Array) -> Array:
    return np.sqrt(total(scales.comm, np.einsum("ij,ij->i", block, block)))


def orthonormal_basis(nullspace: fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis | None, layout: Layout) -> Array | None:
    """One row for each of its vectors."""
    if nullspace is None:
        return None
    is_mixed = isinstance(nullspace, fd.MixedVectorSpaceBasis) and len(layout.space) > 1
    rows = []
    for index, basis in enumerate(nullspace):
        if isinstance(basis, fd.VectorSpaceBasis):
            places = piece_indices(layout.space, (index,) if is_mixed else ())
            vectors = [vector.array_r for vector in basis.nullspace().getVecs()]
            if total(layout.comm, any(len(vector) != len(places) for vector in vectors)):
                raise StepError("the nullspace is on another space than the unknown, such as a restricted one. "
                                "Record the model with restrict=False.")
            for values in vectors + [1.0]*basis.nullspace().hasConstant():
                rows.append(np.zeros(layout.size))
                rows[-1][places] = values
    if not rows:
        return None
    block = np.array(rows)
    try:
        triangle = np.linalg.cholesky(total(layout.comm, block @ block.T))
    except np.linalg.LinAlgError:
        raise StepError("the vectors of the nullspace are not independent. List each mode once.") from None
    return np.linalg.solve(triangle, block)


def pins(basis: Array, layout: Layout) -> Array:
    """As few unknowns as leave no vector of the nullspace zero on all of them: a mask for each, in rows."""
    comm, rest, marks = layout.comm, basis.copy(), np.zeros_like(basis)
    for index, row in enumerate(rest):
        place = int(np.argmax(abs(row))) if layout.size else None
        owner = int(np.argmax(comm.allgather(-1 if place is None else abs(row[place]))))
        column = comm.bcast(rest[:, place].copy() if comm.rank == owner else None, root=owner)
        if comm.rank == owner:
            marks[index, place] = 1
        rest[index + 1:] -= np.outer(column[index + 1:]/column[index], row)
    return marks
