"""A norm, perhaps only semi-definite, on one side of a propagator."""
from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from ..errors import GSTError
from ..support.maps import SparseMatrix
from ..support.matrices import block_diagonal, diagonal_matrix
from ..support.parallel import Array, anywhere, total
from ..support.shell import Action
from ..support.spaces import Side, field_slices, is_cheap_to_factorise
from .checks import require_semidefinite, seen_unknowns
from .covariance import Covariance, is_covariance
from .matrices import OneNorm, norm_matrix

NormLike: TypeAlias = OneNorm | Sequence[OneNorm]


class Norm:
    """`given` is what the user passed as `role`: one norm for all Functions of the side, or a list with one for each.

    Where a Function's norm is a covariance, `matrix` holds only the size of its entries.
    """

    def __init__(self, side: Side, given: NormLike, role: str):
        self.side, self.comm, self._role = side, side.comm, role
        self._norms = norms = list(given) if isinstance(given, (list, tuple)) else [given]*len(side.spaces)
        if len(norms) != len(side.spaces):
            raise GSTError(f"{role} lists {len(norms)} norms for {len(side.spaces)} Function(s). Give one for each of "
                           f"{', '.join(side.names)}, or one for all.")
        self.may_factorise = is_cheap_to_factorise(side.spaces)
        self.is_custom = not all(norm is None or isinstance(norm, str) for norm in norms)
        self.covariances = {index: Covariance(norm, side.spaces[index], role)
                            for index, norm in enumerate(norms) if is_covariance(norm)}
        blocks, seen = [], []
        for index, (norm, space) in enumerate(zip(norms, side.spaces)):
            covariance, fields = self.covariances.get(index), field_slices([space])
            blocks.append(diagonal_matrix(self.comm, covariance.precisions) if covariance
                          else norm_matrix(norm, space, role))
            if self.is_custom:
                require_semidefinite(blocks[-1], fields, self.may_factorise, role)
            seen.append(seen_unknowns(blocks[-1], fields))
        self.seen = np.concatenate(seen)
        if not anywhere(self.comm, self.seen.any()):
            raise GSTError(f"{role} is zero for every Function. Check its weights, and that the mesh has the region "
                           "that it is integrated over.")
        self.matrix = block_diagonal(blocks)
        self.apply = self._with_covariances(SparseMatrix(self.matrix).apply, Covariance.inverse)

    def doubled(self) -> Norm:
        """The same norm on rows that hold a real and then an imaginary part."""
        return Norm(self._doubled_side, 2*self._norms, self._role)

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

    @property
    def _doubled_side(self) -> Side:
        return Side(2*self.side.spaces, 2*self.side.names, is_list=True)

    def _with_covariances(self, of_matrix: Action, of_covariance: Callable[[Covariance, Array], Array]) -> Action:
        side, covariances = self.side, self.covariances

        def action(block: Array) -> Array:
            result = of_matrix(block)
            for index, covariance in covariances.items():
                side.split(result)[index][:] = of_covariance(covariance, side.split(block)[index])
            return result

        return action if covariances else of_matrix
