"""What a long computation tells its user: progress, PETSc log events and the citation."""
from __future__ import annotations

import os
import sys
import time

import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import GSTError

PAPER = """@article{FarrellCotterFunke2014,
  author = {Farrell, P. E. and Cotter, C. J. and Funke, S. W.},
  title = {A framework for the automation of generalized stability theory},
  journal = {SIAM Journal on Scientific Computing},
  volume = {36},
  number = {1},
  pages = {C25--C48},
  year = {2014},
  doi = {10.1137/120900745}
}
"""


def cite_paper() -> None:
    petsctools.add_citation("FarrellCotterFunke2014", PAPER)
    petsctools.cite("FarrellCotterFunke2014")


def event(phase: str) -> PETSc.LogEvent:
    """A context that ``-log_view`` lists as ``GST<phase>``."""
    return PETSc.Log.Event(f"GST{phase}")


def require_progress(progress: bool | None) -> bool | None:
    if progress not in (None, True, False):
        raise GSTError(f"progress must be True, False or None (only on a terminal), not {progress!r}.")
    return progress


def on_terminal() -> bool:
    if not sys.stdout.isatty():
        return False
    # Open MPI gives every rank a pseudo-terminal, wherever the output of mpiexec itself goes.
    launcher_output = f"/proc/{os.getppid()}/fd/1"
    if "OMPI_COMM_WORLD_SIZE" in os.environ and os.path.islink(launcher_output):
        return os.readlink(launcher_output).startswith(("/dev/pts/", "/dev/tty"))
    return True


class Progress:
    """The progress of one phase, from rank 0: one rewritten line on a terminal, plain lines in a log."""

    def __init__(self, comm: MPI.Comm, phase: str, wanted: bool | None):
        self._phase = phase
        self._terminal = on_terminal()
        if wanted is None:
            wanted = PETSc.Options().getBool("gst_progress", self._terminal)
        self._shown = wanted and comm.rank == 0
        self._interval = 0.1 if self._terminal else 5.0
        self._written_at = -self._interval
        self._latest = self._written = ""

    def __call__(self, status: str) -> None:
        self._latest = status
        if time.monotonic() - self._written_at >= self._interval:
            self._write()

    def __enter__(self) -> Progress:
        return self

    def __exit__(self, *_: object) -> None:
        self._write()
        if self._terminal and self._written:
            print(flush=True)

    def _write(self) -> None:
        if self._shown and self._latest != self._written:
            line = f"{self._phase}: {self._latest}"
            print(f"\r{line}\x1b[K" if self._terminal else f"{line}\n", end="", flush=True)
            self._written, self._written_at = self._latest, time.monotonic()
