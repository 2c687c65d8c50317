"""The errors and warnings that users can catch."""
from __future__ import annotations

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr
from numbers import Integral, Real
from typing import Any

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI


class GSTError(Exception):
    """Base class of every refusal. The message gives the cause and the remedy."""


class GSTConvergenceError(GSTError, ConvergenceError):
    """An eigensolve that did not converge.

    Attributes
    ----------
    result
        What did converge, in the form that the call would have returned.
    """

    def __init__(self, message: str, result: Any = None):
        super().__init__(message)
        self.result = result


class GSTWarning(UserWarning):
    """A result that may not mean what it seems to. The message gives the cause and the remedy."""


def warn(comm: MPI.Comm, message: str) -> None:
    """Every rank warns, so that a filter which raises stops them all, but only the first one prints."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ("firedrake_gst", "pyadjoint",
                                                                                     "contextlib"):
        frame, level = frame.f_back, level + 1
    with redirect_stderr(io.StringIO()) if comm.rank else nullcontext():
        warnings.warn(message, GSTWarning, stacklevel=level)


class StepError(GSTError):
    """One step of the model could not be differentiated or solved."""


def underivable(error: Exception) -> StepError:
    reason = str(error).strip().rpartition("\n")[2]
    return StepError(f"Firedrake could not take the derivative ({type(error).__name__}: {reason}). Write this step with "
                     "plain forms; see 'Supported models' in the manual.")


@contextmanager
def naming_step(label: str) -> Iterator[None]:
    """Say in which step a `StepError` arose."""
    try:
        yield
    except StepError as error:
        raise StepError(f"In {label}: {error}") from error.__cause__


def require_count(name: str, value: object, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise GSTError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def require_positive(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < np.inf:
        raise GSTError(f"{name} must be a positive number, not {value!r}.")
    return float(value)
