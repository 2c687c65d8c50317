"""Killed jobs go on from their restart file."""
import json
import shutil
import signal
import subprocess

import numpy as np
import pytest
import restartable
from cases import kinds, models
from firedrake import *
from helpers import EXPECTED, ROOT, command, diagonal_model, environment, recorded, run_python

from firedrake_gst import GSTConvergenceError, GSTError, compute_gst


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_job_that_is_killed_during_a_write(tmp_path, ranks):
    whole, path = compute_gst(*recorded(restartable.model), 3), tmp_path/"job.restart"
    killed = subprocess.run(command(restartable.__file__, path, 3*20 + 1), env=environment(), timeout=600)
    assert killed.returncode == -signal.SIGKILL
    products, summary = json.loads(run_python(restartable.__file__, path, ranks=ranks))
    assert products <= whole.products - 20 + 2
    assert summary == pytest.approx(restartable.summary(whole), abs=1e-6)
    again = compute_gst(*recorded(restartable.model), 3, restart_file=path)
    assert again.products == 1 and restartable.summary(again) == pytest.approx(summary, abs=1e-9)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", [models.double_values, kinds.shallow_water_hdiv, kinds.state_and_number])
def test_a_file_that_is_cut_or_damaged_anywhere(folder, case):
    ends, path = recorded(case), folder/"restart"
    whole = compute_gst(*ends, 4, restart_file=path)
    content = path.read_bytes()
    for share in 0.55, 0.8, 0.999:
        place = int(share*len(content))
        for damaged in content[:place], content[:place] + bytes([content[place] ^ 1]) + content[place + 1:]:
            COMM_WORLD.Barrier()
            if COMM_WORLD.rank == 0:
                path.write_bytes(damaged)
            again = compute_gst(*ends, 4, restart_file=path)
            assert again.sigma == pytest.approx(whole.sigma, rel=1e-10) and 1 < again.products < whole.products


def test_going_on_after_a_failure_and_for_more_triplets(tmp_path):
    weights, path = np.linspace(2, 1, 300), tmp_path/"restart"
    ends = diagonal_model(weights)
    with pytest.raises(GSTConvergenceError):
        compute_gst(*ends, restart_file=path, solver_parameters={"eps_ncv": 8, "eps_max_it": 9})
    assert compute_gst(*ends, 3, restart_file=path).sigma == pytest.approx(weights[:3], rel=1e-10)


@pytest.mark.parallel([1, 2])
def test_a_file_of_version_1(folder):
    if COMM_WORLD.rank == 0:
        shutil.copy(ROOT/"tests/data/restart_version_1", folder)
    gst = compute_gst(*recorded(models.picard_jacobian), 2, restart_file=folder/"restart_version_1")
    assert gst.products == 1 and gst.sigma == pytest.approx(EXPECTED["picard_jacobian"][:2], rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_foreign_files_are_refused_and_left_alone(folder):
    ic, run = models.picard_jacobian()
    ends, path = recorded(lambda: (ic, run)), folder/"restart"
    compute_gst(*ends, restart_file=path)
    content, V = path.read_bytes(), ic.function_space()
    scaled = 2*TrialFunction(V)*TestFunction(V)*dx
    for other, options in [(recorded(models.free_solve), {}), (recorded(models.double_values), {}),
                           (recorded(lambda: (Function(V).assign(1.001*ic), run)), {}), (ends, {"ic_norm": "H1"}),
                           (ends, {"final_norm": None}), (ends, {"ic_bcs": DirichletBC(V, 0, 1)}),
                           (ends, {"ic_norm": scaled, "final_norm": scaled})]:
        with pytest.raises(GSTError, match="belongs to another"):
            compute_gst(*other, restart_file=path, **options)
        assert path.read_bytes() == content
    for text, words in (b"my notes", "not a restart file"), (content[:24] + b"\3" + content[25:], "version 3"):
        COMM_WORLD.Barrier()
        if COMM_WORLD.rank == 0:
            path.write_bytes(text)
        with pytest.raises(GSTError, match=words):
            compute_gst(*ends, restart_file=path)
        assert path.read_bytes() == text
