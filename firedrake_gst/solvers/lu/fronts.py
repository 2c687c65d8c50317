"""Multifrontal elimination of one rank's own unknowns, driving the loops in ``fronts.c``.

The packages that PETSc offers do not fit a job of many matrices with one pattern and hundreds of solves with each.
MUMPS substitutes ten times more slowly than memory allows, and PETSc's LU is serial, repeats its symbolic work for
every factor that is kept, and does not expose the half solves that joining ranks needs.
"""
from __future__ import annotations

import ctypes
from functools import cache

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from petsctools import get_external_packages
from scipy import LowLevelCallable
from scipy.linalg import cython_blas

from ...support.kernels import Kernel, call, library, structure
from ...support.parallel import Array

MOST_VECTORS, LANES = 8, 8  # as in fronts.c
ZERO_PIVOT, OUT_OF_MEMORY = 1, 2


@cache
def _gemm() -> ctypes.c_void_p:
    capsule = ctypes.py_object(LowLevelCallable.from_cython(cython_blas, "dgemm").function)
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.c_void_p(pointer(capsule, name(capsule)))


def _indices(values: Array) -> Array:
    return np.ascontiguousarray(values, dtype=np.int32)


class Fronts:
    """The plan for eliminating the first `interior` unknowns of any matrix with the pattern of `matrix`."""

    def __init__(self, matrix: scipy.sparse.csr_array, interior: int):
        self._library = loops = library(__package__, "fronts.c")
        size = matrix.shape[0]
        marks = scipy.sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
        symmetric, rest = (marks + marks.T).tocsr(), np.arange(interior, size)
        order = np.concatenate([_dissection(symmetric[:interior, :interior], matrix.diagonal()[:interior] == 0), rest])

        ordered = symmetric[order][:, order]
        top, further, work = (np.zeros(size, np.int32) for _ in range(3))
        above = np.full(size, -1, np.int32)
        call(loops.group, size, interior, _indices(ordered.indptr), _indices(ordered.indices), top, above, further, work)
        tops, front, pivots = np.unique(top[:interior], return_inverse=True, return_counts=True)
        by_front = np.argsort(front, kind="stable")
        self.order = order[np.concatenate([by_front, rest])]
        del ordered

        self._pattern = _numbered(matrix, symmetric, self.order)
        rows = further[tops].astype(np.int64)
        start, square, offset = (np.concatenate([[0], np.cumsum(sizes)]) for sizes in (rows, pivots**2, pivots*rows))
        self._arrays = [_indices(np.concatenate([[0], np.cumsum(pivots)])),
                        _indices(np.append(front, len(tops))[above[tops]]), start, np.zeros(start[-1], np.int32),
                        square, offset]
        self._tree = structure(size, interior, len(tops), *self._arrays)
        call(loops.list_rows, self._tree, *self._pattern[:2],
              _indices(np.concatenate([front[by_front], np.full(len(rest), len(tops))])), start.copy())
        self.entries, self._border = int(square[-1] + 2*offset[-1]) + LANES, len(rest)
        self._work = np.empty(2*(size + LANES) + MOST_VECTORS*size)

    def factorise(self, entries: Array, units: Array, factor: Array) -> tuple[int, Array]:
        """Fills `factor`. Returns the failure, or 0, and what elimination adds to the remaining block."""
        schur = np.zeros((self._border, self._border))
        failure = call(self._library.factorise, self._tree, *self._pattern, np.append(0.0, entries), units, factor, schur,
                       _gemm())
        return failure, schur.T

    def kernel(self, factor: Array, picks: Array) -> Kernel:
        """The whole solve, where all unknowns are interior."""
        return Kernel(self._library, "solve", (len(picks), len(picks)), self._tree, factor, picks, self._work,
                      *self._arrays)  # the last are only kept alive

    def forward(self, factor: Array, block: Array, transposed: bool) -> None:
        call(self._library.forward, self._tree, factor, transposed, len(block), block, self._work)

    def backward(self, factor: Array, block: Array, transposed: bool) -> None:
        call(self._library.backward, self._tree, factor, transposed, len(block), block, self._work)


def _numbered(matrix: scipy.sparse.csr_array, symmetric: scipy.sparse.csr_array, order: Array) -> list[Array]:
    """The reordered symmetric pattern, with the numbers of each entry and of its mirror image; 0 for a missing one."""
    numbers = scipy.sparse.csr_array((np.arange(1, matrix.nnz + 1, dtype=np.int32), matrix.indices, matrix.indptr),
                                     matrix.shape)
    along = (numbers + symmetric)[order][:, order]
    along.sort_indices()
    across = along.T.tocsr()
    return [_indices(part) for part in (along.indptr, along.indices, along.data - 1, across.data - 1)]


def _dissection(pattern: scipy.sparse.csr_array, zero_diagonal: Array) -> Array:
    """An order of elimination with little fill, in which no pivot is zero from the start."""
    size = pattern.shape[0]
    if not size:
        return np.arange(0)
    pattern = (pattern + scipy.sparse.eye_array(size, dtype=bool, format="csr")).tocsr()
    pattern.sort_indices()
    starts, columns = (part.astype(PETSc.IntType) for part in (pattern.indptr, pattern.indices))
    graph = PETSc.Mat().createAIJ((size, size), csr=(starts, columns), comm=PETSc.COMM_SELF)
    method = "natural" if pattern.nnz == size else "metisnd" if "metis" in get_external_packages() else "nd"
    turn = np.argsort(graph.getOrdering(method)[0].indices).astype(np.int32)
    graph.destroy()
    # A constraint, such as a pressure, waits for the unknowns that it constrains.
    latest = np.maximum.reduceat(np.where(zero_diagonal[columns], 0, turn[columns]), starts[:-1])
    return np.argsort(np.where(zero_diagonal, np.maximum(turn, latest + 0.5), turn), kind="stable")
