"""Transfers by one sparse factorisation for each z.

With ``L = C inverse(P) B``, the transfer is ``C inverse(z P - B C) B``: the size of the model's own equations.
"""
from __future__ import annotations

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..eigen.rows import on_complex, products
from ..solvers.lu.factoriser import Factor, Factoriser, SingularMatrix
from ..solvers.scales import Scales
from ..support.maps import SparseMatrix
from ..support.matrices import from_local_rows
from ..support.parallel import Array
from .pencil import Pencil
from .sparse import Multiplier
from .transfer import DAMPING, SingularStep


class FactorisedTransfers:
    is_factorised = True

    def __init__(self, pencil: Pencil):
        self.comm, equations, feedback = pencil.equations.comm, pencil.equations, pencil.inputs @ pencil.outputs
        self._fields = pencil.fields
        self.inputs, self.outputs = Multiplier(pencil.inputs), Multiplier(pencil.outputs)
        # One pattern serves every z: the real part holds P, and the imaginary part B C.
        self._both = (equations.sparse + 1j*feedback.sparse).tocsr()
        self._both.sort_indices()
        self._lefts, self._right = (equations.left, feedback.left), np.concatenate([equations.right, feedback.right])
        self._factorisers = {is_complex: Factoriser({}) for is_complex in (False, True)}

    def at(self, z: complex) -> FactorisedTransfer:
        try:
            return self._at(z)
        except SingularMatrix:
            self._factorisers[bool(z.imag)] = Factoriser({})  # the old one has given up its fastest method
        try:
            return self._at(z*(1 + DAMPING))
        except SingularMatrix:
            raise SingularStep(f"The step is singular to rounding at the multiplier {z:.9g}, which is a defective "
                               "eigenvalue or has a gain beyond the arithmetic. Leave that frequency out, or move the "
                               "target to a higher growth rate.") from None

    def predicted_nbytes(self) -> float:
        """Of the factor for a real z, on the fullest rank. Infinite if it cannot be told without making it."""
        matrix = self._matrix(1.0)
        nbytes = self._factorisers[False].predicted_nbytes(matrix)
        matrix.destroy()
        return self.comm.allreduce(nbytes, MPI.MAX)

    def close(self) -> None:
        self.inputs.close()
        self.outputs.close()

    def _at(self, z: complex) -> FactorisedTransfer:
        z = z if z.imag else z.real
        matrix = self._matrix(z)
        parts = 2 if z.imag else 1
        try:
            scales = Scales.of(SparseMatrix(matrix), self.comm, [slice(parts*field.start, parts*field.stop)
                                                                 for field in self._fields])
            factor = self._factorisers[bool(z.imag)](matrix, scales=scales)
        finally:
            matrix.destroy()
        return FactorisedTransfer(self, z, factor, np.concatenate([z*self._lefts[0], -self._lefts[1]]), self._right)

    def _matrix(self, z: complex) -> PETSc.Mat:
        """A complex one is written as a real one of 2 x 2 blocks."""
        both, (height, width) = self._both, self._both.shape
        entries = z*both.data.real - both.data.imag
        if not z.imag:
            return from_local_rows(self.comm, scipy.sparse.csr_array((entries, both.indices, both.indptr), both.shape),
                                   (height, width))
        blocks = np.stack([entries.real, -entries.imag, entries.imag, entries.real], axis=1).reshape(-1, 2, 2)
        rows = scipy.sparse.bsr_array((blocks, both.indices, both.indptr), (2*height, 2*width)).tocsr()
        return from_local_rows(self.comm, rows, (2*height, 2*width))


class FactorisedTransfer:
    """`factor` is that of the sparse part. The rest, ``left.T @ right``, goes through Woodbury's formula."""

    def __init__(self, owner: FactorisedTransfers, z: complex, factor: Factor, left: Array, right: Array):
        self._owner, self.z, self._factor, self._left, self._right = owner, z, factor, left, right
        if len(left):
            self._solved_left, self._solved_right = self._sparse_solve(left, False), self._sparse_solve(right, True)
            self._capacitance = np.eye(len(left)) + products(owner.comm, right, self._solved_left)
            if owner.comm.bcast(np.linalg.slogdet(self._capacitance)[0] == 0):
                factor.destroy()
                raise SingularMatrix

    @property
    def nbytes(self) -> int:
        return self._factor.nbytes

    def apply(self, block: Array) -> Array:
        solved = self._sparse_solve(on_complex(self._owner.inputs.apply, block), False)
        if len(self._left):
            weights = np.linalg.solve(self._capacitance, products(self._owner.comm, self._right, solved))
            solved = solved - weights.T @ self._solved_left
        return on_complex(self._owner.outputs.apply, solved)

    def transpose(self, block: Array) -> Array:
        solved = self._sparse_solve(on_complex(self._owner.outputs.transpose, block), True)
        if len(self._left):
            weights = np.linalg.solve(self._capacitance.T, products(self._owner.comm, self._left, solved))
            solved = solved - weights.T @ self._solved_right
        return on_complex(self._owner.inputs.transpose, solved)

    def close(self) -> None:
        self._factor.destroy()

    def _sparse_solve(self, block: Array, is_transposed: bool) -> Array:
        solve = self._factor.transpose if is_transposed else self._factor.apply
        if not self.z.imag:
            return on_complex(solve, block)
        # The transpose of the real form is the conjugate transpose.
        given = np.ascontiguousarray(block.conj() if is_transposed else block, dtype=complex)
        solved = np.ascontiguousarray(solve(given.view(float))).view(complex)
        return solved.conj() if is_transposed else solved
