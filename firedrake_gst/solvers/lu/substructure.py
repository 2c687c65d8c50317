"""A distributed factorisation: each rank eliminates its interior, which leaves the thin seams between the ranks."""
from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse
from mpi4py import MPI

from ...support.parallel import Array, anywhere
from .fronts import Fronts, kernels
from .seams import Seam, find_seam, index_set

WIDEST_BORDER = 3000  # beyond this the dense blocks are large, and MUMPS is at its best anyway


class Substructure:
    """How all matrices with one pattern are divided among the ranks."""

    def __init__(self, matrix: Any):
        self.comm = comm = matrix.comm.tompi4py()
        first, _ = matrix.getOwnershipRange()
        on_seam, ghosts = find_seam(matrix)
        interior, own_seam = np.flatnonzero(~on_seam), np.flatnonzero(on_seam)
        border = np.concatenate([first + own_seam, ghosts])
        self.interior, self.size = len(interior), len(interior) + len(border)
        widest = comm.allreduce(len(border), MPI.MAX)
        self.is_worthwhile = widest <= WIDEST_BORDER
        if not self.is_worthwhile:
            return
        self._unknowns = index_set(np.concatenate([first + interior, border]))
        self._local: Any = None
        starts, columns, entries = self.local_entries(matrix)
        self.fronts = Fronts(kernels(comm), scipy.sparse.csr_array((entries, columns, starts), (self.size,)*2),
                             self.interior)
        self.picks = np.concatenate([interior[self.fronts.order[:self.interior]], own_seam])
        self.places = np.argsort(self.picks)
        self.seam = Seam(matrix, border, len(own_seam)) if widest else None

    def local_entries(self, matrix: Any) -> tuple[Array, Array, Array]:
        if self.comm.size == 1:
            return matrix.getValuesCSR()
        self._local = matrix.createSubMatrices(self._unknowns, self._unknowns, submats=self._local)
        return self._local[0].getValuesCSR()


class SubstructureFactor:
    def __init__(self, plan: Substructure):
        self._plan = plan
        self._entries = np.empty(plan.fronts.entries)
        self._seam = None if plan.seam is None else plan.seam.new_factor()

    def factorise(self, matrix: Any) -> bool:
        plan = self._plan
        update = plan.fronts.factorise(plan.local_entries(matrix)[2], self._entries)
        if anywhere(plan.comm, update is None or not np.isfinite(update).all()) or update is None:
            return False
        return plan.seam is None or self._seam is None or self._seam.factorise(plan.seam.entries(matrix, update))

    @property
    def nbytes(self) -> int:
        return self._entries.nbytes + (self._seam.nbytes if self._seam else 0)

    def apply(self, block: Array) -> Array:
        return self._solve(block, transposed=False)

    def transpose(self, block: Array) -> Array:
        return self._solve(block, transposed=True)

    def _solve(self, block: Array, transposed: bool) -> Array:
        plan = self._plan
        work = np.zeros((len(block), plan.size))
        work[:, :len(plan.picks)] = block.take(plan.picks, axis=1)
        plan.fronts.forward(self._entries, work, transposed)
        if self._seam:
            work[:, plan.interior:] = self._seam.solve(work[:, plan.interior:], transposed)
        plan.fronts.backward(self._entries, work, transposed)
        return work.take(plan.places, axis=1)

    def destroy(self) -> None:
        self._entries = np.empty(0)
        if self._seam:
            self._seam.destroy()
        self._seam = None
        del self._plan  # a solve must fail rather than read freed entries
