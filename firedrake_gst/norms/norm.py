"""A norm, perhaps only semi-definite, on one side of a propagator."""
from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import GSTError
from ..support.maps import SparseMatrix
from ..support.matrices import block_diagonal
from ..support.parallel import Array, anywhere, total
from ..support.spaces import Side, is_cheap_to_factorise
from .checks import require_semidefinite, seen_unknowns
from .matrices import norm_matrix


class Norm:
    """`given` is what the user passed as `role`: one norm for all Functions of the side, or a list with one for each."""

    def __init__(self, side: Side, given: Any, role: str):
        self.side, self.comm = side, side.comm
        norms = list(given) if isinstance(given, (list, tuple)) else [given]*len(side.spaces)
        if len(norms) != len(side.spaces):
            raise GSTError(f"{role} lists {len(norms)} norms for {len(side.spaces)} Function(s). Give one for each of "
                           f"{', '.join(side.names)}, or one for all.")
        self.may_factorise = is_cheap_to_factorise(side.spaces)
        self.is_custom = not all(norm is None or isinstance(norm, str) for norm in norms)
        blocks = [norm_matrix(norm, space, role) for norm, space in zip(norms, side.spaces)]
        for block in blocks if self.is_custom else ():
            require_semidefinite(block, self.may_factorise, role)
        self.seen = np.concatenate([seen_unknowns(block) for block in blocks])
        if not anywhere(self.comm, self.seen.any()):
            raise GSTError(f"{role} is zero for every Function. Check its weights, and that the mesh has the region "
                           "that it is integrated over.")
        self.matrix = block_diagonal(blocks)
        self.apply = SparseMatrix(self.matrix).apply

    def gram(self, first: Array, second: Array) -> Array:
        """The inner products of the rows of two blocks. The second should be the shorter."""
        return total(self.comm, first @ self.apply(second).T)

    def lengths(self, block: Array) -> Array:
        return np.sqrt(np.maximum(total(self.comm, np.einsum("ij,ij->i", block, self.apply(block))), 0))

    def length(self, values: Array) -> float:
        return float(self.lengths(values[None])[0])

    def remainder(self, block: Array, basis: Array) -> tuple[Array, Array]:
        """What is left of a block beside an orthonormal basis, and the coefficients of what was taken out."""
        coefficients = np.zeros((len(block), len(basis)))
        for _ in range(2 if len(basis) else 0):
            change = self.gram(basis, block).T
            block, coefficients = block - change @ basis, coefficients + change
        return block, coefficients
