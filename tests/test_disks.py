"""Paths, permissions and full disks. A limit on the size of files is a full disk that needs no privileges."""
import os
import resource
import shutil
import stat
from contextlib import contextmanager

import numpy as np
import pytest
from cases import models
from firedrake import *
from helpers import EXPECTED, recorded

from firedrake_gst import GSTError, GSTWarning, compute_gst, load_gst, lyapunov_spectrum


@contextmanager
def files_limited_to(size, is_ours=True):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]) if is_ours else limits)
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("on_last_rank_only", [False, True])
def test_a_full_disk_during_a_save(folder, on_last_rank_only):
    ends, path = recorded(models.picard_jacobian), folder/"result.h5"
    gst = compute_gst(*ends, 3)
    gst.save(path)
    content = path.read_bytes()
    for share in 0.02, 0.3, 0.7, 0.99:
        with files_limited_to(int(share*len(content)), not on_last_rank_only or COMM_WORLD.rank == COMM_WORLD.size - 1):
            with pytest.raises(GSTError, match="still in memory"):
                gst.save(path)
        COMM_WORLD.Barrier()
        assert path.read_bytes() == content and list(folder.iterdir()) == [path]
        COMM_WORLD.Barrier()
    gst.save(folder/"elsewhere.h5")
    assert str(load_gst(folder/"elsewhere.h5")) == str(gst)


@pytest.mark.parallel([1, 2])
def test_a_full_disk_during_output_for_paraview(folder):
    gst = compute_gst(*recorded(models.picard_jacobian))
    gst.write_vtk(folder/"first.pvd")
    with files_limited_to(500, COMM_WORLD.rank == COMM_WORLD.size - 1), pytest.raises(GSTError, match="still in memory"):
        gst.write_vtk(folder/"second.pvd")


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("share", [0.05, 0.7])
def test_a_full_disk_under_a_restart_file(folder, share):
    ends, path = recorded(models.picard_jacobian), folder/"restart"
    whole = compute_gst(*ends, 3, restart_file=folder/"whole")
    size = int(share*(folder/"whole").stat().st_size)
    with pytest.warns(GSTWarning, match="could not be written") as caught:
        with files_limited_to(size, COMM_WORLD.rank == COMM_WORLD.size - 1):
            gst = compute_gst(*ends, 3, restart_file=path)
    assert len(caught) == 1 and gst.sigma == pytest.approx(whole.sigma, rel=1e-12) and path.exists() == (share > 0.5)
    again = compute_gst(*ends, 3, restart_file=path)
    assert again.sigma == pytest.approx(whole.sigma, rel=1e-10) and (again.products < whole.products) == (share > 0.5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("name", ["a"*100 + "/" + "b"*100 + "/" + "c"*100, "d"*250, "12:30/run: é"], ids=len)
def test_long_and_odd_paths(folder, name):
    ends = recorded(models.picard_jacobian)
    compute_gst(*ends, restart_file=folder/f"{name}.r").save(folder/f"{name}.h5")
    assert load_gst(folder/f"{name}.h5").sigma == pytest.approx(EXPECTED["picard_jacobian"][:1], rel=1e-6)
    assert compute_gst(*ends, restart_file=folder/f"{name}.r").products == 1
    assert sorted(path.suffix for path in folder.rglob("*") if path.is_file()) == [".h5", ".r"]


@pytest.mark.parallel([1, 2])
def test_saving_over_a_file_keeps_its_permissions_and_its_link(folder):
    gst, path, link = compute_gst(*recorded(models.picard_jacobian)), folder/"result.h5", folder/"link.h5"
    if COMM_WORLD.rank == 0:
        path.write_text("old")
        path.chmod(0o640)
        link.symlink_to(path)
    gst.save(link)
    assert stat.S_IMODE(path.stat().st_mode) == 0o640 and link.is_symlink() and str(load_gst(path)) == str(gst)


@pytest.mark.parallel([1, 2])
def test_paths_that_cannot_be_written_are_refused_before_the_model_is_touched(folder):
    def advance(state):
        raise AssertionError("the long work has begun")

    if COMM_WORLD.rank == 0:
        shutil.copy(__file__, folder/"file")
        os.mkfifo(folder/"pipe")
        (folder/"loop").symlink_to(folder/"loop")
    state = models.line()[2]
    for path in (*(folder/name for name in (".", "file/below", "n"*300, "pipe", "loop")), "a\0b", np.pi):
        with pytest.raises(GSTError, match="Give the name|Choose another place|must be the name"):
            lyapunov_spectrum(advance, state, 1, 1, restart_file=path)
