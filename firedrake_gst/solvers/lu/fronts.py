"""Multifrontal elimination of one rank's own unknowns, driving the loops in ``fronts.c``.

The packages that PETSc offers do not fit a job of many matrices with one pattern and hundreds of solves with each.
MUMPS substitutes ten times more slowly than memory allows, and PETSc's LU is serial, repeats its symbolic work for
every factor that is kept, and does not expose the half solves that joining ranks needs.
"""
from __future__ import annotations

import ctypes
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import scipy.sparse
from firedrake.petsc import PETSc
from mpi4py import MPI
from petsctools import get_external_packages
from pyop2.compilation import load
from scipy import LowLevelCallable
from scipy.linalg import cython_blas

from ...support.parallel import Array

ARRAYS = "first", "parent", "start", "rows", "square", "offset"


class Tree(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int64) for name in ("n", "m", "count")] + [(name, ctypes.c_void_p) for name in ARRAYS]


def kernels(comm: MPI.Comm) -> Any:
    """Compiled and cached as Firedrake's own kernels are. Collective."""
    return load(files(__package__).joinpath("fronts.c").read_text(), "c", ldargs=("-lm",), comm=comm)


@cache
def _gemm() -> ctypes.c_void_p:
    capsule = ctypes.py_object(LowLevelCallable.from_cython(cython_blas, "dgemm").function)
    name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi))
    return ctypes.c_void_p(pointer(capsule, name(capsule)))


def _call(function: Any, *arguments: Any) -> int:
    return function(*(ctypes.c_void_p(argument.ctypes.data) if isinstance(argument, np.ndarray) else argument
                      for argument in arguments))


def _indices(values: Any) -> Array:
    return np.ascontiguousarray(values, dtype=np.int32)


class Fronts:
    """The plan for eliminating the first `interior` unknowns of any matrix with the pattern of `matrix`."""

    def __init__(self, library: Any, matrix: Any, interior: int):
        self._library = library
        size = matrix.shape[0]
        # Real and imaginary parts number each entry and its mirror image, from 1 as 0 stands for a missing one.
        numbers = scipy.sparse.csr_array((np.arange(1.0, matrix.nnz + 1), matrix.indices, matrix.indptr), matrix.shape)
        both = (numbers + 1j*numbers.T).tocsr()
        rest = np.arange(interior, size)
        order = np.concatenate([_dissection(both[:interior, :interior], matrix.diagonal()[:interior] == 0), rest])

        ordered = both[order][:, order]
        top, further, work = (np.zeros(size, np.int32) for _ in range(3))
        above = np.full(size, -1, np.int32)
        _call(library.group, size, interior, _indices(ordered.indptr), _indices(ordered.indices), top, above, further,
              work)
        tops, front, pivots = np.unique(top[:interior], return_inverse=True, return_counts=True)
        by_front = np.argsort(front, kind="stable")
        self.order = order[np.concatenate([by_front, rest])]

        ordered = both[self.order][:, self.order]
        self._pattern = [_indices(part) for part in (ordered.indptr, ordered.indices, ordered.data.real,
                                                     ordered.data.imag)]
        rows = further[tops].astype(np.int64)
        start, square, offset = (np.concatenate([[0], np.cumsum(sizes)]) for sizes in (rows, pivots**2, pivots*rows))
        self._arrays = [_indices(np.concatenate([[0], np.cumsum(pivots)])),
                        _indices(np.append(front, len(tops))[above[tops]]), start, np.zeros(start[-1], np.int32),
                        square, offset]
        self._tree = ctypes.pointer(Tree(size, interior, len(tops), *(array.ctypes.data for array in self._arrays)))
        _call(library.list_rows, self._tree, *self._pattern[:2],
              _indices(np.concatenate([front[by_front], np.full(len(rest), len(tops))])), start.copy())
        self.entries, self._border = int(square[-1] + 2*offset[-1]), len(rest)
        self._work = np.empty(size)

    def factorise(self, entries: Array, factor: Array) -> Array | None:
        """Fill `factor`, and return what elimination adds to the remaining block, or None after a zero pivot."""
        schur = np.zeros((self._border, self._border))
        failure = _call(self._library.factorise, self._tree, *self._pattern, np.append(0.0, entries), factor, schur,
                        _gemm())
        return None if failure else schur.T

    def forward(self, factor: Array, block: Array, transposed: bool) -> None:
        _call(self._library.forward, self._tree, factor, transposed, len(block), block, self._work)

    def backward(self, factor: Array, block: Array, transposed: bool) -> None:
        _call(self._library.backward, self._tree, factor, transposed, len(block), block, self._work)


def _dissection(pattern: Any, zero_diagonal: Array) -> Array:
    """An order of elimination with little fill, in which no pivot is zero from the start."""
    size = pattern.shape[0]
    if not size:
        return np.arange(0)
    pattern = (abs(pattern) + scipy.sparse.eye_array(size)).tocsr()
    pattern.sort_indices()
    starts, columns = (part.astype(PETSc.IntType) for part in (pattern.indptr, pattern.indices))
    graph = PETSc.Mat().createAIJ((size, size), csr=(starts, columns, pattern.data), comm=PETSc.COMM_SELF)
    method = "natural" if pattern.nnz == size else "metisnd" if "metis" in get_external_packages() else "nd"
    turn = np.argsort(graph.getOrdering(method)[0].indices)
    # A constraint, such as a pressure, waits for the unknowns that it constrains.
    latest = np.maximum.reduceat(np.where(zero_diagonal[columns], 0, turn[columns]), starts[:-1])
    return np.argsort(np.where(zero_diagonal, np.maximum(turn, latest + 0.5), turn), kind="stable")
