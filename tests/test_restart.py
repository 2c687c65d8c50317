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

from firedrake_gst import GSTConvergenceError, GSTError, GSTWarning, Propagator, compute_gst, growth_curve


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
@pytest.mark.parametrize("version", [1, 2])
def test_a_file_of_every_version_resumes_and_grows(folder, version):
    ends, path = recorded(models.picard_jacobian), folder/"restart"
    if COMM_WORLD.rank == 0:
        shutil.copy(ROOT/f"tests/data/restart_version_{version}", path)
    # The file of version 2 spans all perturbations. That of version 1 is written anew, as version 2, when it grows.
    for count, is_new in (2, False), (5, version == 1), (5, False):
        gst = compute_gst(*ends, count, restart_file=path)
        assert (gst.products > 1) == is_new
        assert gst.sigma[:3] == pytest.approx(EXPECTED["picard_jacobian"][:min(count, 3)], rel=1e-6)


def two_scales(scale, factor=1.0):
    """The second field has units of its own, and the third is zero but for rounding."""
    V, x, start = models.line(5)
    scale, factor = Constant(scale), Constant(factor)
    ic = [start, Function(V).interpolate(scale*x)]

    def run(ic):
        large = Function(V).assign(1.7*ic[0])
        return [Function(V).interpolate(x*ic[0]), Function(V).interpolate(factor*x*x*ic[1]),
                Function(V).assign(large/1.7 - ic[0])]
    return ic, run


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_a_change_in_any_field_is_noticed_in_any_units(tmp_path, scale):
    def solve(factor):
        ic, final = recorded(lambda: two_scales(scale, factor))
        mass = TrialFunction(V := ic[0].function_space())*TestFunction(V)*dx
        weighted = Constant(scale**-2)*mass
        return compute_gst(ic, final, 2, [mass, weighted], [mass, Constant(1e-20)*weighted, mass],
                           restart_file=tmp_path/"restart")

    whole = solve(1.0)
    again = solve(1.0)
    assert again.products <= 5 and again.sigma == pytest.approx(whole.sigma, rel=1e-12)
    with pytest.raises(GSTError, match="belongs to another"):
        solve(1.001)


@pytest.mark.parallel(2)
def test_a_response_to_rounding_in_the_trajectory_does_not_bar_other_ranks(folder):
    def tracer(comm):
        V = FunctionSpace(UnitIntervalMesh(9, comm=comm), "CG", 2)
        x, = SpatialCoordinate(V.mesh())
        uniform = Function(V).assign(1)
        uniform.dat.data[:] += 1e-15*np.random.default_rng(comm.size).standard_normal(V.dof_dset.size)
        return Function(V), lambda u: [Function(V).interpolate(x*u), Function(V).interpolate(u*(uniform - 1))]

    whole = compute_gst(*recorded(lambda: tracer(COMM_SELF)), restart_file=folder/str(COMM_WORLD.rank))
    COMM_WORLD.Barrier()
    with pytest.warns(GSTWarning, match="field 1 of the output"):
        again = compute_gst(*recorded(lambda: tracer(COMM_WORLD)), restart_file=folder/"0")
    assert again.products == 2 and again.sigma == pytest.approx(whole.sigma, rel=1e-12)


def test_the_file_of_another_analysis_is_refused(tmp_path):
    ends = recorded(models.picard_jacobian)
    compute_gst(*ends, restart_file=tmp_path/"restart")
    with pytest.raises(GSTError, match="another analysis, compute_gst"):
        growth_curve(Propagator.between(*ends), {1: 1}, restart_file=tmp_path/"restart")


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
