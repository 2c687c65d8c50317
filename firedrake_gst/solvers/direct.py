"""The inverse of a Jacobian, by factorising it."""
from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.maps import Chain, LowRank, Map, Scaling, Sum
from ..support.parallel import Array, total
from .jacobian import Jacobian, Point
from .lu.factoriser import Factor, Factoriser, SingularMatrix
from .nullspaces import Border, Nullspaces, pins, row_lengths
from .options import SolverOptions
from .scales import Scales

WORST_CONDITION = 1e13  # of the small system that takes the pins out again


class BorderedFactor(Chain):
    """The factor of a matrix with some unknowns pinned, and the correction that frees them."""

    def __init__(self, factor: Factor, correction: LowRank):
        super().__init__([factor, Sum(Scaling(), correction)])
        self.factor, self.nbytes = factor, factor.nbytes + 2*correction.left.nbytes
        self.owns_factor = True  # until a successor recycles it

    def destroy(self) -> None:
        if self.owns_factor:
            self.factor.destroy()


class DirectSolver:
    """One for each distinct Jacobian. Its inverses are those of the bordered system, and it raises SingularMatrix."""

    def __init__(self, jacobian: Jacobian, options: SolverOptions, nullspaces: Nullspaces):
        self._jacobian, self._nullspaces = jacobian, nullspaces
        self._factoriser = Factoriser(options.parameters)
        self._pins: Array | None = None

    def factorise(self, point: Point, recycled: Factor | BorderedFactor | None = None) -> Factor | BorderedFactor:
        scales, matrix = self._jacobian.scales(point), self._jacobian.matrix(point)
        reusable = recycled.factor if isinstance(recycled, BorderedFactor) else recycled
        if self._nullspaces.modes is None:
            return self._factoriser(matrix, reusable, scales)
        border = Border(self._nullspaces, scales)
        if self._pins is None:
            self._pins = pins(border.modes/scales.units, self._jacobian.layout)
        with _added_to_diagonal(matrix, self._pins.sum(axis=0)/(scales.weights*scales.units)):
            factor = self._factoriser(matrix, reusable, scales)
        if isinstance(recycled, BorderedFactor):
            recycled.owns_factor = factor is not reusable
        return BorderedFactor(factor, _unpinning(factor, border, self._pins, scales))

    def sparse_inverse(self, point: Point) -> Factor | None:
        """If the Jacobian falls apart into small blocks."""
        if self._nullspaces.modes is not None:
            return None
        return self._factoriser.by_blocks(self._jacobian.matrix(point), self._jacobian.scales(point))

    def predicted_nbytes(self, point: Point) -> float:
        """On the fullest rank."""
        nbytes = self._factoriser.predicted_nbytes(self._jacobian.matrix(point))
        return self._jacobian.layout.comm.allreduce(nbytes, MPI.MAX)


@contextmanager
def _added_to_diagonal(matrix: PETSc.Mat, values: Array) -> Iterator[None]:
    original = matrix.getDiagonal()
    shifted = original.copy()
    shifted.array_w[:] = original.array_r + values
    matrix.setDiagonal(shifted)
    try:
        yield
    finally:
        matrix.setDiagonal(original)
        original.destroy()
        shifted.destroy()


def _unpinning(factor: Map, border: Border, pins: Array, scales: Scales) -> LowRank:
    """With P the pinned matrix, ``P x = b - columns m + pins s``. This finds the m and s for which x is orthogonal
    to the modes and has the values s at the pins, so that the pins cancel. Everything is in balanced units.
    """
    columns = border.columns/row_lengths(scales, border.columns*scales.weights)[:, None]
    modes = border.modes/row_lengths(scales, border.modes*scales.units)[:, None]
    responses = factor.apply(np.concatenate([columns, -pins/scales.weights]))
    conditions = np.concatenate([modes, pins/scales.units])
    system = total(scales.comm, conditions @ responses.T) + np.diag(np.repeat([0.0, 1.0], len(pins)))
    if not np.linalg.cond(system/np.abs(system).max(axis=0, initial=1)) < WORST_CONDITION:
        raise SingularMatrix("is singular even without its nullspace")
    return LowRank(scales.comm, -responses, np.linalg.solve(system, conditions))
