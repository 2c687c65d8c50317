import json
import os
import subprocess
import sys
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
from cases import models, oracle
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation

from firedrake_gst import record

ROOT = Path(__file__).parent.parent
EXPECTED = json.loads(oracle.TABLE.read_text()) | json.loads(oracle.TABLE.with_name("field.json").read_text())


@contextmanager
def recording():
    continue_annotation()
    try:
        yield
    finally:
        pause_annotation()


def recorded(case):
    ic, run = case()
    with recording():
        return ic, run(ic)


def watched_run(case):
    ic, run = case()
    with record():
        return ic, run(ic)


def named(value):
    """As the id of a test."""
    return getattr(value, "__name__", "")


@cache
def dense_case(case):
    """A model, and its propagator by finite differences."""
    ic, run = case()
    return ic, run, oracle.jacobian(ic, run)


def recorded_with_matrix(case=models.picard_jacobian):
    ic, run, matrix = dense_case(case)
    ic = oracle.with_values(ic, oracle.values(ic))
    with recording():
        return ic, run(ic), matrix


def random_like(end, seed=0):
    return oracle.with_values(end, np.random.default_rng(seed).standard_normal(len(oracle.values(end))))


def diagonal_model(weights):
    """Multiplies the cells of a piecewise constant state by these numbers, which are its singular values."""
    V = FunctionSpace(UnitIntervalMesh(len(weights)), "DG", 0)
    cells = (len(weights)*Function(V).interpolate(SpatialCoordinate(V.mesh())[0]).dat.data_ro).astype(int)
    factor, ic = Function(V, val=np.zeros(V.node_count)), Function(V).assign(1)
    factor.dat.data[:] = np.array(weights, dtype=float)[cells]
    with recording():
        return ic, Function(V).interpolate(factor*ic)


def command(*arguments, ranks=1):
    launcher = [os.environ.get("MPIEXEC", "mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def environment(path=f"{ROOT}{os.pathsep}{ROOT/'tests'}"):
    """Without what would make a new process look like part of our own MPI job."""
    ours = "PMIX_", "PMI_", "ORTE_", "OMPI_MCA_ess", "OMPI_MCA_orte", "OMPI_MCA_pmix", "OMPI_APP_", "OMPI_COMM_"
    return {name: value for name, value in os.environ.items() if not name.startswith(ours)} | {"PYTHONPATH": str(path)}


def run_python(*arguments, ranks=1, env=None, timeout=600, **keywords):
    done = subprocess.run(command(*arguments, ranks=ranks), env=env or environment(), capture_output=True, text=True,
                          timeout=timeout, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout
