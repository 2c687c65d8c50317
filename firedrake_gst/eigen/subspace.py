"""All products made so far, and the best approximations that they give."""
from __future__ import annotations

import numpy as np

from ..errors import GSTError
from ..norms.admissible import InputNorm
from ..restart.products import Products
from ..support.parallel import Array

MOST_ASYMMETRY = 1e-5
ROUNDING = 1e-14


class Subspace:
    """Orthonormal vectors with their products. `values` and the rows of `ritz` solve the projected problem."""

    def __init__(self, norm: InputNorm, response_size: int):
        self._norm = norm
        self._room = Products(*(np.empty((0, size)) for size in (norm.side.size, norm.side.size, response_size)))
        self.projected = np.empty((0, 0))
        self.values, self.ritz, self.noise = np.empty(0), np.empty((0, 0)), 0.0

    def __len__(self) -> int:
        return len(self.projected)

    @property
    def known(self) -> Products:
        return Products(*(part[:len(self)] for part in self._room.parts))

    def new_directions(self, candidates: Array, least: float) -> Array:
        """An orthonormal basis for what the candidates add, leaving out parts below `least` of their length."""
        norm, known, found = self._norm, self.known.vectors, candidates[:0]

        def rest(row: Array) -> tuple[Array, float]:
            row = norm.remainder(norm.remainder(row[None], known)[0], found)[0]
            return row, norm.length(row[0])

        for candidate, length in zip(candidates, norm.lengths(candidates)):
            row, size = rest(candidate*norm.free)
            if size > least*length and (norm.is_constrained or (len(found) and size < 1e-3*length)):
                row, size = rest(norm.project(row/size)[0])  # cancellation has magnified the rounding errors
                length = 1e-3/least
            if size > least*length:
                found = np.concatenate([found, row/size])
        return found

    def beside(self, stored: Products) -> Products:
        """Products from elsewhere, recombined so that they can be added."""
        _, overlaps = self._norm.remainder(stored.vectors, self.known.vectors)
        rest = Products(*(part - taken for part, taken in zip(stored.parts, self.known.combined(overlaps).parts)))
        squares, axes = self._norm.comm.bcast(np.linalg.eigh(self._norm.gram(rest.vectors, rest.vectors)))
        kept = squares > 1e-4
        weights = (axes[:, kept]/np.sqrt(squares[kept])).T
        return rest.combined(axes @ weights if kept.all() else weights)

    def add(self, new: Products) -> Array:
        """Add orthonormal vectors that are orthogonal to all others. Returns what their images have outside."""
        old, size = len(self), len(self) + len(new)
        if size > len(self._room):
            # Pages that are never written cost nothing.
            known, self._room = self.known, Products(*(np.empty((2*size + 14, part.shape[1])) for part in new.parts))
            for room, part in zip(self._room.parts, known.parts):
                room[:old] = part
        for room, part in zip(self._room.parts, new.parts):
            room[old:size] = part
        self.projected = np.pad(self.projected, (0, len(new)))
        self.projected[:, old:] = self._norm.gram(self.known.vectors, new.images)
        self.projected[old:, :old] = self._norm.gram(self.known.images[:old], new.vectors).T
        self._solve_projected()
        outside = new.images - self.projected[:, old:].T @ self.known.vectors
        return outside[self._norm.lengths(outside) > ROUNDING*abs(self.values).max()]

    def compress(self, size: int) -> None:
        """Keep only the leading Ritz vectors."""
        kept = self.ritz[:size]
        for part in self.known.parts:
            part[:size] = kept @ part
        self.projected = kept @ self.projected @ kept.T
        self._solve_projected()

    def residuals(self, indices: slice) -> Array:
        known, weights = self.known, self.ritz[indices]
        return weights @ known.images - (self.values[indices, None]*weights) @ known.vectors

    def hidden_share(self, first: int, values: Array) -> float:
        """At most how much of vector `first` lies along an eigenvector with one of these eigenvalues.

        That is for eigenvectors orthogonal to all earlier vectors. Such a part survives in the residual of any
        solve with ``value - operator``, and the later vectors give that solve for nothing.
        """
        block = self.projected[first:, first:]
        levels, axes = np.linalg.eigh((block + block.T)/2)
        gaps = values[:, None] - levels
        if not gaps.all():
            return np.inf
        solutions = (axes[0]/gaps) @ axes.T
        known = self.known
        outside = solutions @ known.images[first:] - (solutions @ self.projected[:, first:].T) @ known.vectors
        return float(self._norm.lengths(outside).max())

    def _solve_projected(self) -> None:
        values, vectors = np.linalg.eigh((self.projected + self.projected.T)/2)
        # Ranks with different processors might round differently, and then branch differently.
        self.values, self.ritz = self._norm.comm.bcast((values[::-1], vectors.T[::-1]))
        largest, asymmetry = abs(self.values).max(), float(np.linalg.norm(self.projected - self.projected.T))
        if asymmetry > MOST_ASYMMETRY*largest or self.values[-1] < -MOST_ASYMMETRY*largest:
            raise GSTError("The adjoint of this propagator is not the transpose of its tangent, so it has no singular "
                           "values. Look for a custom block with a wrong evaluate_tlm or evaluate_adj, or for a loose "
                           "solver tolerance; verify(L) shows which of the two is at fault.")
        self.noise = ROUNDING*largest + 2*asymmetry
