import ctypes
import gc
import os
from pathlib import Path

import pytest

os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"  # or PETSc warns of pytest's options

from firedrake import COMM_WORLD, PETSc
from firedrake.adjoint import Tape, pause_annotation, set_working_tape

import irksome  # noqa: F401  # isort: skip  # it refuses to load once any form has been processed

os.environ.setdefault("MPLBACKEND", "Agg")


@pytest.fixture(autouse=True)
def fresh_tape():
    with set_working_tape(Tape()) as tape:
        yield tape
    pause_annotation()
    gc.collect(1)
    PETSc.garbage_cleanup(COMM_WORLD)


@pytest.fixture(autouse=True)
def repeatable_partitions():
    """Scotch's random numbers go on from one mesh to the next, so a test would depend on those before it."""
    getattr(ctypes.CDLL(PETSc.__file__), "SCOTCH_randomReset", lambda: None)()


@pytest.fixture
def folder(tmp_path):
    """The same one on every rank."""
    return Path(COMM_WORLD.bcast(str(tmp_path)))
