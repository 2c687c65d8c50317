"""The few functions of SLEPc that slepc4py does not wrap."""
from __future__ import annotations

import ctypes
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from firedrake.petsc import PETSc
from slepc4py import SLEPc

_LIBRARY = ctypes.CDLL(SLEPc.__file__)  # which finds the symbols of the libslepc that it was linked with
_REAL, _POINTER = ctypes.c_double, ctypes.c_void_p
_CONVERGENCE_TEST = ctypes.CFUNCTYPE(ctypes.c_int, _POINTER, _REAL, _REAL, _REAL, ctypes.POINTER(_REAL), _POINTER)
_LAST_VIEWERS = ("eps_view", "eps_converged_reason", "eps_error_absolute", "eps_error_relative", "eps_error_backward",
                 "eps_view_values", "eps_view_vectors")


@contextmanager
def convergence_test(eps: SLEPc.EPS, errors: Callable[[float, float], Sequence[float]]) -> Iterator[None]:
    """`errors` takes an eigenvalue and its residual to the estimate that SLEPc compares with ``eps_tol``.

    Further estimates are for the pairs that follow it in SLEPc's array, where its monitors read them.
    """
    @_CONVERGENCE_TEST
    def test(_eps: int, value: float, _imaginary: float, residual: float, estimate: ctypes.Array, _context: int) -> int:
        for index, error in enumerate(errors(value, residual)):
            estimate[index] = error
        return 0

    _call("EPSSetConvergenceTestFunction", eps, test, None, None)
    yield  # while `test` is alive


def solve_unviewed(eps: SLEPc.EPS) -> None:
    """With the monitors, but without the viewers that follow a solve, which may yet prove to lack a multiple value."""
    options = PETSc.Options(eps.getOptionsPrefix())
    held = {name: options.getString(name) for name in _LAST_VIEWERS if name in options}
    for name in held:
        del options[name]
    try:
        eps.solve()
    finally:
        for name, value in held.items():
            options[name] = value


def view(eps: SLEPc.EPS) -> None:
    """Show what `solve_unviewed` held back."""
    eps.viewFromOptions("-eps_view")
    for viewer in "ConvergedReason", "Error", "Values", "Vectors":
        _call(f"EPS{viewer}ViewFromOptions", eps)


def _call(name: str, eps: SLEPc.EPS, *arguments: object) -> None:
    if code := getattr(_LIBRARY, name)(_POINTER(eps.handle), *arguments):
        raise PETSc.Error(code)
