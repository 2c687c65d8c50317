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

from firedrake_gst import (
    GSTError,
    GSTResult,
    Propagator,
    compute_gst,
    growth_curve,
    load_gst,
    lyapunov_spectrum,
    nonlinear_optimal,
)
from firedrake_gst.results.triplets import Triplet

DATA = Path(__file__).with_name("data")


def same_names():
    V, x, ic = models.line(7)
    return ic, lambda ic: Function(FunctionSpace(UnitIntervalMesh(5), "CG", 2)).interpolate(ic**2)


def restricted_ends():
    V, x, _ = models.line(7)
    W = RestrictedFunctionSpace(V, ["on_boundary"])
    return Function(W).interpolate(x*(1 - x)), lambda ic: Function(V).interpolate(ic**2)


def shared_topology():
    V, x, ic = models.line(7)
    bent = Mesh(Function(V.mesh().coordinates.function_space()).interpolate(as_vector([x*(1 + x)/2])))
    return ic, lambda ic: Function(FunctionSpace(bent, "CG", 2)).interpolate(ic**2)


CASES = [models.split_step, kinds.separate_velocity_and_height, kinds.shallow_water_hdiv, kinds.real_multiplier,
         kinds.state_and_number, kinds.extruded, kinds.periodic_square, kinds.interpolation_to_points, same_names,
         restricted_ends, shared_topology]


def moments(gst):
    return field_moments(end for triplet in gst for end in (triplet.initial, triplet.final))


def field_moments(ends):
    """Numbers that tell the vectors apart, whatever the partition."""
    found = []
    for end in ends:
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


def curve():
    return growth_curve(Propagator.between(*recorded(kinds.separate_velocity_and_height)), {0.5: 1, 0: 0}, 2)


def spectrum():
    V, x, ic = models.line(7)
    return lyapunov_spectrum(lambda u: Function(V).interpolate(x*sin(u) + u/2), ic, 2, 3)


def optimal():
    return nonlinear_optimal(Propagator.between(*recorded(same_names)), 0.01)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("analysis, frames, numbers, fields", [
    (curve, 2, lambda curve: [curve.times, curve.sigma], lambda curve: curve.peak.triplet.final + curve[0][1].initial),
    (spectrum, 2, lambda found: [found.times, found.history], lambda found: [*found.vectors, found.state]),
    (optimal, 1, lambda found: [found.history, found.growth, found.converged], lambda found: [found.initial, found.final])])
def test_every_result_comes_back(folder, analysis, frames, numbers, fields):
    result = analysis()
    result.with_notes([*result.notes, "Nothing was held fixed."]).save(folder/"result.h5")
    loaded = load_gst(folder/"result.h5")
    assert type(loaded) is type(result) and str(loaded) == repr(result) and str(loaded).endswith("\nNothing was held fixed.")
    assert all(map(np.array_equal, numbers(loaded), numbers(result)))
    assert field_moments(fields(loaded)) == pytest.approx(field_moments(fields(result)), abs=1e-12)
    assert [f.name() for f in fields(loaded)] == [f.name() for f in fields(result)]
    assert Path(loaded.write_vtk(folder/"result.pvd")[0]).read_text().count("<DataSet") == frames


@pytest.mark.parallel([1, 2])
def test_meshes_that_are_made_of_one_another(folder):
    whole = UnitSquareMesh(4, 2)
    cells = Function(FunctionSpace(whole, "DG", 0)).interpolate(conditional(SpatialCoordinate(whole)[0] < 0.5, 1, 0))
    whole = RelabeledMesh(whole, [cells], [7])
    part = Submesh(whole, 2, 7)
    spaces = [FunctionSpace(mesh, "CG", 1) for mesh in (ExtrudedMesh(whole, 1), whole, ExtrudedMesh(whole, 2))]
    fields = [Function(V) for V in (*spaces, spaces[1]*FunctionSpace(part, "CG", 2))]
    for field in (field for function in fields for field in function.subfunctions):
        field.interpolate(1 + SpatialCoordinate(field.function_space().mesh())[0])
    names = [V.mesh().name for V in spaces]
    GSTResult([Triplet(1.0, fields[:2], fields[2:], 0.0)], 1).save(folder/"result.h5")
    loaded, = load_gst(folder/"result.h5", whole)
    assert field_moments(loaded.initial + loaded.final) == pytest.approx(field_moments(fields))
    assert loaded.initial[1].function_space().mesh() is whole and names == [V.mesh().name for V in spaces]


@pytest.mark.parallel(2)
def test_onto_a_mesh_that_was_checkpointed_on_other_ranks(folder):
    def mesh(comm, height=1e-7):
        return RectangleMesh(4, 4, 1e6, height, comm=comm)

    V = FunctionSpace(mesh(COMM_WORLD), "CG", 2)
    x, y = SpatialCoordinate(V.mesh())
    GSTResult([Triplet(1.0, *[Function(V).interpolate(x*y)]*2, 0.0)], 1).save(folder/"result.h5")
    with CheckpointFile(str(folder/f"{COMM_WORLD.rank}.h5"), "w", comm=COMM_SELF) as file:
        file.save_mesh(mesh(COMM_SELF))
    COMM_WORLD.Barrier()
    with CheckpointFile(str(folder/"0.h5"), "r") as file:
        own = file.load_mesh()
    x, y = SpatialCoordinate(own)
    assert errornorm(x*y, load_gst(folder/"result.h5", own)[0].final) < 1e-15
    with pytest.raises(GSTError, match="not the mesh"):
        load_gst(folder/"result.h5", mesh(COMM_WORLD, 2e-7))


@pytest.mark.parallel([1, 2, 3])
def test_a_file_of_version_2_with_samples_and_points():
    found = load_gst(DATA/"result_version_2.h5")
    flux, gauges = found.state
    x = SpatialCoordinate(flux.function_space().mesh())
    assert errornorm(as_vector([x[0] + 1, x[1]]), flux) < 1e-13 and found.history.tolist() == [[1.0], [0.5]]
    assert assemble(gauges*SpatialCoordinate(gauges.function_space().mesh())[0]*dx) == pytest.approx(0.25**2 + 0.5**2)
    assert found.notes == ("A note.",)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.parametrize("version", [1, 2])
def test_triplets_of_every_version(version):
    gst = load_gst(DATA/("result_version_1.h5" if version == 1 else "triplets_version_2.h5"))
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
