"""The unknowns between the ranks, which are solved for once each rank has eliminated its interior."""
from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from ...support.parallel import Array, anywhere, total
from ...support.vectors import Vectors
from .package import PackageFactor

LARGEST_DENSE_SEAM = 1000  # up to here an inverse is applied sooner than a parallel package gets going


def index_set(indices: Array, comm: PETSc.Comm = PETSc.COMM_SELF) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)


def find_seam(matrix: PETSc.Mat) -> tuple[Array, Array]:
    """A mask of the own unknowns that touch a lower rank, and the foreign unknowns that the others touch."""
    first, last = matrix.getOwnershipRange()
    on_seam = np.zeros(last - first, bool)
    if matrix.comm.size == 1:
        return on_seam, np.arange(0)
    transposed = matrix.transpose(PETSc.Mat())
    patterns = [part.getValuesCSR()[:2] for part in (matrix, transposed)]
    transposed.destroy()
    rows = np.concatenate([np.repeat(np.arange(last - first), np.diff(starts)) for starts, _ in patterns])
    columns = np.concatenate([columns for _, columns in patterns])
    on_seam[rows[columns < first]] = True
    return on_seam, np.unique(columns[(columns >= last) & ~on_seam[rows]])


class Seam:
    """`border` lists the seam unknowns that this rank touches, beginning with the `owned` ones."""

    def __init__(self, matrix: PETSc.Mat, border: Array, owned: int):
        self.comm = matrix.comm.tompi4py()
        self._rows = index_set(border[:owned], matrix.comm)
        own = matrix.createSubMatrix(self._rows, self._rows)
        self.size = own.getSize()[0]
        numbers = matrix.createVecRight()
        numbers.array_w[border[:owned] - matrix.getOwnershipRange()[0]] = np.arange(*own.getOwnershipRange())
        self.local = PETSc.Vec().createSeq(len(border), comm=PETSc.COMM_SELF)
        PETSc.Scatter().create(numbers, index_set(border), self.local, None)(numbers, self.local)
        self.border = border = self.local.array_r.astype(PETSc.IntType)
        starts, columns, _ = own.getValuesCSR()
        self.places = (np.concatenate([np.repeat(border[:owned], np.diff(starts)), np.repeat(border, len(border))]),
                       np.concatenate([columns, np.tile(border, len(border))]))
        self.dense_nbytes = 0 if self.size > LARGEST_DENSE_SEAM else 8*self.size**2
        if self.size > LARGEST_DENSE_SEAM:
            self.schur = PETSc.Mat().create(matrix.comm)
            self.schur.setSizes(own.getSizes())
            self.schur.setType("aij")
            self.schur.setPreallocationCOO(*self.places)
            self.given, self.solved = own.createVecs()
            self.scatter = PETSc.Scatter().create(self.solved, index_set(border), self.local, None)

    def entries(self, matrix: PETSc.Mat, update: Array) -> Array:
        """This rank's terms of the Schur complement, at `places`."""
        own = matrix.createSubMatrix(self._rows, self._rows)
        entries = np.concatenate([own.getValuesCSR()[2], update.ravel()])
        own.destroy()
        return entries

    def new_factor(self) -> DenseSeamFactor | SparseSeamFactor:
        return SparseSeamFactor(self) if self.size > LARGEST_DENSE_SEAM else DenseSeamFactor(self)


class DenseSeamFactor:
    def __init__(self, seam: Seam):
        self._seam, self.nbytes = seam, seam.dense_nbytes

    def factorise(self, entries: Array, own_weights: Array) -> bool:
        """LAPACK pivots by rows, so each equation is first given its weight."""
        seam, (rows, columns) = self._seam, self._seam.places
        schur = total(seam.comm, np.bincount(rows*seam.size + columns, entries, seam.size**2))
        weights = total(seam.comm, np.bincount(seam.border[:len(own_weights)], own_weights, seam.size))
        try:
            self._inverse = np.linalg.inv(weights[:, None]*schur.reshape(seam.size, seam.size))*weights
            has_failed = False
        except np.linalg.LinAlgError:
            has_failed = True
        return not anywhere(seam.comm, has_failed)

    def solve(self, block: Array, transposed: bool) -> Array:
        """From each rank's terms of the right-hand side on its border to the solution there."""
        given = np.zeros((len(block), self._seam.size))
        given[:, self._seam.border] = block
        return (total(self._seam.comm, given) @ (self._inverse if transposed else self._inverse.T))[:, self._seam.border]

    def destroy(self) -> None:
        self._inverse = np.empty((0, 0))


class SparseSeamFactor:
    def __init__(self, seam: Seam):
        self._seam = seam
        self._package: PackageFactor | None = None

    def factorise(self, entries: Array, own_weights: Array) -> bool:
        """The package scales the equations itself."""
        seam = self._seam
        seam.schur.setValuesCOO(entries)
        if self._package is None:
            self._package = PackageFactor(seam.schur, {"mat_mumps_icntl_7": 0}, Vectors(seam.given, seam.solved))
        return self._package.factorise(seam.schur)

    @property
    def nbytes(self) -> int:
        return self._package.nbytes if self._package else 0

    def solve(self, block: Array, transposed: bool) -> Array:
        assert self._package is not None
        seam, factor, result = self._seam, self._package.factor, np.empty_like(block)
        for given, solved in zip(block, result):
            seam.local.array_w[:] = given
            seam.given.zeroEntries()
            seam.scatter(seam.local, seam.given, addv=True, mode=True)
            (factor.solveTranspose if transposed else factor.solve)(seam.given, seam.solved)
            seam.scatter(seam.solved, seam.local)
            solved[:] = seam.local.array_r
        return result

    def destroy(self) -> None:
        if self._package is not None:
            self._package.destroy()
