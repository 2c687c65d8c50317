"""The user's nullspaces, as arrays."""
from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from ..errors import StepError
from ..support.parallel import Array, total
from ..support.spaces import Layout, piece_indices


def orthonormal_basis(nullspace: Any, layout: Layout) -> Array | None:
    """One row for each vector of a `VectorSpaceBasis` or a `MixedVectorSpaceBasis`."""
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
    return np.linalg.solve(np.linalg.cholesky(total(layout.comm, block @ block.T)), block)


def pinned_unknowns(basis: Array, layout: Layout) -> Array:
    """A mask of as few unknowns as leave no vector of the nullspace zero on all of them."""
    comm, rest, mask = layout.comm, basis.copy(), np.zeros(layout.size)
    for index, row in enumerate(rest):
        place = int(np.argmax(abs(row))) if layout.size else None
        owner = int(np.argmax(comm.allgather(-1 if place is None else abs(row[place]))))
        column = comm.bcast(rest[:, place].copy() if comm.rank == owner else None, root=owner)
        if comm.rank == owner:
            mask[place] = 1
        rest[index + 1:] -= np.outer(column[index + 1:]/column[index], row)
    return mask
