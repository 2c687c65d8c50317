"""A distributed factorisation: each rank eliminates its interior, which leaves the thin seams between the ranks."""
from __future__ import annotations

import numpy as np
import scipy.sparse.csgraph
from firedrake.petsc import PETSc
from mpi4py import MPI

from ...support.kernels import Kernel
from ...support.parallel import Array
from ..scales import Scales
from .fronts import OUT_OF_MEMORY, ZERO_PIVOT, Fronts
from .seams import Seam, find_seam, index_set

WIDEST_BORDER = 3000  # beyond this the dense blocks are large, and MUMPS is at its best anyway


class Substructure:
    """How all matrices with one sparsity are divided among the ranks, and in which order each rank eliminates."""

    def __init__(self, matrix: PETSc.Mat):
        self.comm = comm = matrix.comm.tompi4py()
        first, _ = matrix.getOwnershipRange()
        on_seam, ghosts = find_seam(matrix)
        self.interior, self.own_seam = np.flatnonzero(~on_seam), np.flatnonzero(on_seam)
        border = np.concatenate([first + self.own_seam, ghosts])
        self.size = len(self.interior) + len(border)
        widest = comm.allreduce(len(border), MPI.MAX)
        self.is_worthwhile = widest <= WIDEST_BORDER
        if not self.is_worthwhile:
            return
        self._unknowns = index_set(np.concatenate([first + self.interior, border]))
        self._local: list[PETSc.Mat] | None = None
        self.seam = Seam(matrix, border, len(self.own_seam)) if widest else None
        starts, columns, entries = self._local_rows(matrix)
        self._kept = _coupled_entries(starts, columns, entries)
        self._plan(starts, columns, entries)

    @property
    def nbytes(self) -> int:
        """Of one factor, less a sparse seam."""
        return 8*self.fronts.entries + (self.seam.dense_nbytes if self.seam else 0)

    def local_entries(self, matrix: PETSc.Mat) -> Array:
        """Those that `fronts` expects. It is planned again if the matrix couples what was apart."""
        starts, columns, entries = self._local_rows(matrix)
        if self._kept is None:
            return entries
        kept = entries[self._kept]
        if np.count_nonzero(kept != 0) == np.count_nonzero(entries != 0):
            return kept
        self._kept = None
        self._plan(starts, columns, entries)
        return entries

    def _plan(self, starts: Array, columns: Array, entries: Array) -> None:
        if self._kept is not None:
            starts, columns, entries = np.searchsorted(self._kept, starts), columns[self._kept], entries[self._kept]
        self.fronts = Fronts(scipy.sparse.csr_array((entries, columns, starts), (self.size,)*2), len(self.interior))
        self.picks = np.concatenate([self.interior[self.fronts.order[:len(self.interior)]], self.own_seam])
        self.places = np.argsort(self.picks)

    def _local_rows(self, matrix: PETSc.Mat) -> tuple[Array, Array, Array]:
        if self.comm.size == 1:
            return matrix.getValuesCSR()
        self._local = matrix.createSubMatrices(self._unknowns, self._unknowns, submats=self._local)
        return self._local[0].getValuesCSR()


def _coupled_entries(starts: Array, columns: Array, entries: Array) -> Array | None:
    """The entries within groups of unknowns that act on one another, or None if that is most of them.

    A form often leaves the components of a vector apart, and then the zeros between them would double the factor.
    """
    size, nonzero = len(starts) - 1, np.flatnonzero(entries != 0)
    graph = scipy.sparse.csr_array((entries[nonzero], columns[nonzero], np.searchsorted(nonzero, starts)), (size, size))
    _, group = scipy.sparse.csgraph.connected_components(graph, directed=False)
    kept = np.flatnonzero(np.repeat(group, np.diff(starts)) == group[columns])
    return kept if 4*len(kept) < 3*len(entries) else None


class SubstructureFactor:
    """`kernel` is the whole solve if there is no seam."""

    def __init__(self, plan: Substructure):
        self._plan = plan
        self._entries = np.empty(0)
        self._seam = None if plan.seam is None else plan.seam.new_factor()
        self.kernel: Kernel | None = None

    def factorise(self, matrix: PETSc.Mat, scales: Scales) -> bool:
        plan = self._plan
        entries = plan.local_entries(matrix)
        self._fronts, self._picks, self._places = plan.fronts, plan.picks, plan.places
        try:
            if len(self._entries) != self._fronts.entries:
                self._entries = np.empty(self._fronts.entries)
            failure, update = self._fronts.factorise(entries, (scales.units*scales.bias)[self._picks], self._entries)
            failure = failure or (0 if np.isfinite(update).all() else ZERO_PIVOT)
        except MemoryError:
            failure = OUT_OF_MEMORY
        if plan.comm.size > 1:
            failure = plan.comm.allreduce(failure, MPI.MAX)
        if failure == OUT_OF_MEMORY:
            raise MemoryError("no room for an LU factor")
        if failure:
            return False
        if plan.seam is None or self._seam is None:
            self.kernel = self._fronts.kernel(self._entries, self._picks)
            return True
        return self._seam.factorise(plan.seam.entries(matrix, update), (scales.weights/scales.bias)[plan.own_seam])

    @property
    def nbytes(self) -> int:
        return self._entries.nbytes + (self._seam.nbytes if self._seam else 0)

    def apply(self, block: Array) -> Array:
        return self._solve(block, transposed=False)

    def transpose(self, block: Array) -> Array:
        return self._solve(block, transposed=True)

    def _solve(self, block: Array, transposed: bool) -> Array:
        if self.kernel:
            return (self.kernel.transpose if transposed else self.kernel.apply)(block)
        plan = self._plan
        work = np.zeros((len(block), plan.size))
        work[:, :len(self._picks)] = block.take(self._picks, axis=1)
        self._fronts.forward(self._entries, work, transposed)
        if self._seam:
            work[:, len(plan.interior):] = self._seam.solve(work[:, len(plan.interior):], transposed)
        self._fronts.backward(self._entries, work, transposed)
        return work.take(self._places, axis=1)

    def destroy(self) -> None:
        self._entries = np.empty(0)
        if self._seam:
            self._seam.destroy()
        self._seam = self.kernel = None
        del self._plan  # a solve must fail rather than read freed entries
