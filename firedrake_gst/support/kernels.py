"""Linear maps that are written in C, so that a sweep can run many of them without coming back to Python."""
from __future__ import annotations

import ctypes
from collections.abc import Callable
from functools import cache
from importlib.resources import files

import numpy as np
from mpi4py import MPI
from pyop2.compilation import load

from .parallel import Array

ACTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p, ctypes.c_int, ctypes.c_int, ctypes.c_double, ctypes.c_void_p,
                          ctypes.c_void_p)


@cache
def library(package: str = __package__, name: str = "kernels.c") -> ctypes.CDLL:
    """Compiled and cached as Firedrake's own kernels are. Each rank loads it for itself, so this is not collective."""
    return load(files(package).joinpath(name).read_text(), "c", ldargs=("-lm",), comm=MPI.COMM_SELF)


def call(function: ctypes._NamedFuncPointer, *arguments: object) -> int:
    """Calls a C function with pointers in the place of arrays."""
    return function(*(ctypes.c_void_p(argument.ctypes.data) if isinstance(argument, np.ndarray) else argument
                      for argument in arguments))


def structure(*members: int | Array | None) -> Array:
    """A C structure of 64-bit integers and pointers. The caller keeps the arrays alive."""
    return np.array([member.ctypes.data if isinstance(member, np.ndarray) else member or 0 for member in members],
                    np.int64)


@cache
def _entry(library: ctypes.CDLL, name: str) -> tuple[int, Callable[..., None]]:
    function = ACTION((name, library))
    return ctypes.cast(function, ctypes.c_void_p).value or 0, function


class Kernel:
    """The function `name` of a library, with the members of the structure that describes one matrix of `shape`."""

    __slots__ = ("shape", "function_address", "address", "_function", "_members", "_structure")

    def __init__(self, library: ctypes.CDLL, name: str, shape: tuple[int, int], *members: int | Array | None):
        self.shape = shape
        self.function_address, self._function = _entry(library, name)
        self._members, self._structure = members, structure(*members)
        self.address = self._structure.ctypes.data

    def apply(self, block: Array) -> Array:
        return self._through(block, transposed=False)

    def transpose(self, block: Array) -> Array:
        return self._through(block, transposed=True)

    def _through(self, block: Array, transposed: bool) -> Array:
        wanted, given = self.shape[::-1] if transposed else self.shape
        block = np.ascontiguousarray(block, dtype=float)
        assert block.shape[1] == given
        result = np.zeros((len(block), wanted))
        self._function(self.address, transposed, len(block), 1.0, block.ctypes.data, result.ctypes.data)
        return result
