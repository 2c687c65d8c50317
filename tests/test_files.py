"""Saved results and ParaView output."""
import shutil
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from cases import kinds, models
from firedrake import *
from helpers import EXPECTED, recorded

from firedrake_gst import GSTError, compute_gst, load_gst

DATA = Path(__file__).with_name("data")


def same_names():
    V, x, ic = models.line(7)
    return ic, lambda ic: Function(FunctionSpace(UnitIntervalMesh(5), "CG", 2)).interpolate(ic**2)


def restricted_ends():
    V, x, _ = models.line(7)
    W = RestrictedFunctionSpace(V, ["on_boundary"])
    return Function(W).interpolate(x*(1 - x)), lambda ic: Function(V).interpolate(ic**2)


CASES = [models.split_step, kinds.separate_velocity_and_height, kinds.shallow_water_hdiv, kinds.real_multiplier,
         kinds.state_and_number, kinds.extruded, kinds.periodic_square, kinds.interpolation_to_points, same_names,
         restricted_ends]


def moments(gst):
    """Numbers that tell the vectors apart, whatever the partition."""
    found = []
    for end in (end for triplet in gst for end in (triplet.initial, triplet.final)):
        for part in (part for f in (end if isinstance(end, list) else [end]) for part in f.subfunctions):
            mesh = part.function_space().mesh()
            weight = exp(sum((k + 1)*x for k, x in enumerate(SpatialCoordinate(mesh))))
            found += [assemble(part[index]*weight*dx(mesh, degree=12)) for index in np.ndindex(part.ufl_shape)]
    return found


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", CASES)
def test_round_trip_to_another_number_of_ranks(folder, case):
    gst = compute_gst(*recorded(case), 2)
    gst.save(folder/"new"/"result.h5")
    loaded, expected = load_gst(folder/"new"/"result.h5"), moments(gst)
    assert str(loaded) == str(gst) and list(loaded.sigma) == list(gst.sigma)
    assert type(loaded[0].initial) is type(gst[0].initial)
    assert moments(loaded) == pytest.approx(expected, abs=1e-8)
    if COMM_WORLD.size > 1 and case in CASES[:2]:
        assert moments(load_gst(folder/"new"/"result.h5", comm=COMM_SELF)) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parallel([1, 2, 3])
def test_a_file_of_version_1():
    gst = load_gst(DATA/"result_version_1.h5")
    assert gst.sigma == pytest.approx(EXPECTED["separate_velocity_and_height"][:2], rel=1e-6)
    assert moments(gst) == pytest.approx(moments(compute_gst(*recorded(kinds.separate_velocity_and_height), 2)), abs=1e-6)


@pytest.mark.parallel([1, 2])
def test_onto_a_mesh_that_is_loaded_already(folder):
    gst = compute_gst(*recorded(models.picard_jacobian))
    gst.save(folder/"result.h5")
    meshes = {"own": gst[0].initial.function_space().mesh(), "longer": IntervalMesh(12, 2), "finer": UnitIntervalMesh(13)}
    for name in meshes:
        with CheckpointFile(str(folder/f"{name}.h5"), "w") as file:
            file.save_mesh(meshes[name])
        with CheckpointFile(str(folder/f"{name}.h5"), "r") as file:
            meshes[name] = file.load_mesh()
    loaded = load_gst(folder/"result.h5", meshes["own"])
    assert loaded[0].final.function_space().mesh() is meshes["own"] and moments(loaded) == pytest.approx(moments(gst))
    for mesh in meshes["longer"], meshes["finer"], UnitIntervalMesh(12, name="other"):
        with pytest.raises(GSTError, match="mesh"):
            load_gst(folder/"result.h5", mesh)


@pytest.mark.parallel([1, 2])
def test_bad_files(folder):
    if COMM_WORLD.rank == 0:
        whole = (DATA/"result_version_1.h5").read_bytes()
        for name, content in ("cut", whole[:len(whole)//2]), ("empty", b""), ("text", b"sigma = 3"), ("newer", whole):
            (folder/name).write_bytes(content)
        with h5py.File(folder/"newer", "a") as file:
            file["firedrake_gst"].attrs["format_version"] = 3
    with CheckpointFile(str(folder/"mesh"), "w") as file:
        file.save_mesh(UnitIntervalMesh(4))
    for name, words in {"absent": "missing", "cut": "truncated", "empty": "truncated", "text": "not a result",
                        "mesh": "not a result", "newer": "version 3, from a newer", ".": "cannot be read"}.items():
        with pytest.raises(GSTError, match=words):
            load_gst(folder/name)


def test_an_interrupted_save_keeps_the_old_file(tmp_path, monkeypatch):
    path = shutil.copy(DATA/"result_version_1.h5", tmp_path)
    gst, save_function = compute_gst(*recorded(models.picard_jacobian)), CheckpointFile.save_function

    def interrupted(*arguments):
        save_function(*arguments)
        raise KeyboardInterrupt
    monkeypatch.setattr(CheckpointFile, "save_function", interrupted)
    with pytest.raises(KeyboardInterrupt):
        gst.save(path)
    assert len(load_gst(path)) == 2 and len(list(tmp_path.iterdir())) == 1


@pytest.mark.parametrize("case, files", [(kinds.shallow_water_hdiv, 1), (kinds.state_and_number, 1), (same_names, 2)])
def test_paraview(tmp_path, case, files):
    gst = compute_gst(*recorded(case), 2)
    paths = gst.write_vtk(tmp_path/"optimals.pvd")
    assert len(paths) == files and all(Path(path).read_text().count("<DataSet") == 2 for path in paths)
    text = b"".join(path.read_bytes() for path in tmp_path.rglob("*.vtu"))
    assert b'Name="initial' in text and b'Name="final' in text


def test_paraview_without_its_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "vtkmodules.vtkCommonDataModel", None)
    with pytest.raises(GSTError, match=r"firedrake_gst\[vtk\]"):
        load_gst(DATA/"result_version_1.h5").write_vtk(tmp_path/"optimals.pvd")
