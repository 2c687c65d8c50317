"""The products that SLEPc has asked for, kept so that responses, residuals and a resumed run cost no sweeps."""
from __future__ import annotations

import numpy as np

from ..errors import GSTError
from ..norms.admissible import InputNorm
from ..restart.products import Products
from ..support.parallel import Array

ROUNDING = 1e-14  # the residual that rounding alone can leave, as a share of the largest eigenvalue
MOST_ASYMMETRY = 1e-5  # of the operator, likewise; more means a wrong adjoint
NEGLIGIBLE = 1e-12  # the share of a vector that is not worth a sweep
WELL_ORTHOGONAL = 0.5  # a vector that keeps this much of its length in Gram-Schmidt needs no second pass
INDEPENDENT = 1e-4  # the squared share of a stored vector that must be new, or rounding in its product is magnified


class ProductStore:
    """Orthonormal vectors with their products. A row of *weights* stands for a combination of them."""

    def __init__(self, norm: InputNorm, response_size: int):
        self.norm = norm
        self._room = Products(*(np.empty((0, size)) for size in (norm.side.size, norm.side.size, response_size)))
        self.projected = np.empty((0, 0))  # the operator between the vectors
        self.looseness = np.empty(0)  # the relative error that each product was allowed
        self.largest = 0.0  # a lower bound for the largest eigenvalue
        self.asymmetry = 0.0  # the error of a product, as far as it shows
        self.probe: int | None = None  # where the latest random vector is, unless it began the search
        self._has_rough_products = False

    def __len__(self) -> int:
        return len(self.projected)

    @property
    def known(self) -> Products:
        return Products(*(part[:len(self)] for part in self._room.parts))

    @property
    def noise(self) -> float:
        """The residual below which the products can tell nothing."""
        return ROUNDING*self.largest + 2*self.asymmetry + np.finfo(float).tiny

    def weights(self, block: Array) -> Array:
        return self.norm.gram(self.known.vectors, block).T

    def padded(self, weights: Array) -> Array:
        """Weights from before the latest products."""
        return np.pad(weights, ((0, 0), (0, len(self) - weights.shape[1])))

    def residuals(self, weights: Array, values: Array) -> Array:
        return weights @ self.known.images - (values[:, None]*weights) @ self.known.vectors

    def measured(self, weights: Array) -> tuple[Array, Array]:
        """The Rayleigh quotients of these combinations, and the lengths of their residuals."""
        values = np.einsum("ij,ij->i", weights @ self.projected, weights)
        return values, self.norm.lengths(self.residuals(weights, values))

    def unknown(self, block: Array) -> Array:
        """An orthonormal basis for the allowed perturbations in a block whose products are not known."""
        norm, found = self.norm, block[:0]
        for row, length in zip(block[:, None], norm.lengths(block)):
            left, size = length, length
            while left > NEGLIGIBLE*length:
                row = norm.project(row/size)
                for basis in filter(len, (self.known.vectors, found)):
                    row = row - norm.gram(basis, row).T @ basis
                size = norm.length(row[0])
                left *= size
                if size > WELL_ORTHOGONAL:
                    found = np.concatenate([found, row/size])
                    break
        return found

    def beside(self, stored: Products) -> Products:
        """Products from a restart file, recombined so that they can be added."""
        _, overlaps = self.norm.remainder(stored.vectors, self.known.vectors)
        rest = Products(*(part - taken for part, taken in zip(stored.parts, self.known.combined(overlaps).parts)))
        squares, axes = self.norm.comm.bcast(np.linalg.eigh(self.norm.gram(rest.vectors, rest.vectors)))
        kept = squares > INDEPENDENT
        weights = (axes[:, kept]/np.sqrt(squares[kept])).T
        return rest.combined(axes @ weights if kept.all() else weights)

    def add(self, new: Products, looseness: float = 0.0, is_relaxed: bool = False) -> None:
        """Orthonormal vectors that are orthogonal to all others. `is_relaxed` excuses the errors of their products."""
        old, size = len(self), len(self) + len(new)
        if size > len(self._room):
            # Pages that are never written cost nothing.
            known, self._room = self.known, Products(*(np.empty((2*size + 62, part.shape[1])) for part in new.parts))
            for room, part in zip(self._room.parts, known.parts):
                room[:old] = part
        for room, part in zip(self._room.parts, new.parts):
            room[old:size] = part
        self.projected = np.pad(self.projected, (0, len(new)))
        self.looseness = np.append(self.looseness, [looseness]*len(new))
        # SLEPc needs a symmetric operator, so the new images are made to agree with the earlier ones.
        found, mirrored = self.weights(new.images), self.norm.gram(self.known.images, new.vectors).T
        mirrored[:, old:] = (found[:, old:] + mirrored[:, old:])/2
        self._room.images[old:size] += (mirrored - found) @ self.known.vectors
        self.projected[old:], self.projected[:, old:] = mirrored, mirrored.T
        self.largest = max(self.largest, np.linalg.norm(mirrored, axis=1).max())
        asymmetry = np.linalg.norm(mirrored - found, axis=1).max()
        if max(asymmetry, -self.projected.diagonal().min()) > MOST_ASYMMETRY*self.largest:
            raise GSTError("The adjoint of this propagator is not the transpose of its tangent, so it has no singular "
                           "values. Look for a custom block with a wrong evaluate_tlm or evaluate_adj, or for a loose "
                           "solver tolerance; verify(L) shows which of the two is at fault.")
        self._has_rough_products |= is_relaxed
        if not self._has_rough_products:
            self.asymmetry = max(self.asymmetry, asymmetry)

    def keep(self, weights: Array) -> Array:
        """Forget all but the span of these combinations. Returns the old weights of the vectors that remain."""
        kept = self._orthonormal(weights)
        self.probe = None
        for part in self.known.parts:
            part[:len(kept)] = kept @ part
        self.projected, self.looseness = kept @ self.projected @ kept.T, np.sqrt(kept**2 @ self.looseness**2)
        return kept

    def ranked(self, weights: Array | None = None) -> tuple[Array, Array]:
        """The Ritz values, descending, and their weights: within these combinations, or else within all products."""
        basis = np.eye(len(self)) if weights is None else self._orthonormal(weights)
        values, axes = self.norm.comm.bcast(np.linalg.eigh(basis @ self.projected @ basis.T))
        return values[::-1], axes.T[::-1] @ basis

    def _orthonormal(self, weights: Array) -> Array:
        """Orthonormal rows stay as they are. One that adds nothing to those before it is replaced by one that does."""
        # Ranks with different processors might round differently, and then branch differently.
        axes, triangle = self.norm.comm.bcast(np.linalg.qr(weights.T))
        return (axes*np.where(triangle.diagonal() < 0, -1, 1)).T
