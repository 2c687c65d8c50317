"""Whatever can be an end is saved exactly, resumes on other ranks, and can be drawn.

Every space of `cases.elements` is tried with ``GST_ALL_SPACES=1``, which takes minutes to compile.
"""
import os

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import elements, field
from firedrake import *
from helpers import recorded

from firedrake_gst import GSTError, GSTResult, GSTWarning, compute_gst, load_gst, plot
from firedrake_gst.restart.journal import Journal
from firedrake_gst.results.triplets import Triplet
from firedrake_gst.support.sampling import Samples
from firedrake_gst.support.spaces import Side, vector_values
from firedrake_gst.support.versions import WRITES_POINTS

NOT_SYMMETRIC = "lopsided quadrature", "cube iso"
NAMES = [name for name in elements.SPACES if name not in NOT_SYMMETRIC] if os.environ.get("GST_ALL_SPACES") else [
    "curved RT2", "trace", "quadrature", "iso", "HCT", "stations", "restricted", "hexahedra"]


def signature(f):
    """An integral that tells functions apart, and does not depend on how the mesh is numbered."""
    mesh, element = f.function_space().mesh(), f.ufl_element()
    corner = mesh.comm.allreduce(mesh.coordinates.dat.data_ro.max(initial=0), max)//1000*1000
    value = sum((count + 1)*f[entry] for count, entry in enumerate(np.ndindex(f.ufl_shape)))
    value = (value + 0.3*value**2)*(1 - corner + sum((axis + 1)*x for axis, x in enumerate(SpatialCoordinate(mesh))))
    rule = {"degree": 12}
    if "Quadrature" in repr(element):
        scalar = element.sub_elements[0] if element.sub_elements else element
        rule = {"degree": scalar.degree(), "scheme": scalar.quadrature_scheme()}
    if "Trace" not in repr(element) and "Boundary" not in repr(element):
        return assemble(value*dx(mesh, **rule))
    return assemble(avg(value)*dS_v(**rule) + avg(value)*dS_h(**rule) if mesh.extruded else avg(value)*dS(**rule))


def random_result(name, comm=COMM_WORLD):
    side = Side([elements.SPACES[name](comm)], ["f"], False)
    f = side.functions(np.random.default_rng(comm.rank).standard_normal(side.size))
    return side, f, GSTResult([Triplet(1.0, f, f, 0.0)], 1)


@pytest.mark.parallel(2)
@pytest.mark.parametrize("name", NAMES)
def test_saving_and_resuming_on_other_ranks(folder, name):
    side, f, gst = random_result(name)
    alone, _, _ = random_result(name, COMM_SELF)
    mesh = alone.spaces[0].mesh()
    expected = pytest.approx(signature(f), rel=1e-8 if name == "far and thin" else 1e-11, abs=0)
    gst.save(folder/"result.h5")
    for options in {}, {"comm": COMM_SELF}, {"mesh": mesh if mesh.topological_dimension else mesh._parent_mesh}:
        loaded = load_gst(folder/"result.h5", **options)[0].final
        assert signature(loaded) == expected and loaded.function_space().boundary_set == f.function_space().boundary_set

    values = vector_values(f)[None]
    Journal(folder/"restart", "test", [side]).log("", [side, side], [False, True]).append([values, values])
    vector, functional = Journal(folder/"restart", "test", [alone]).log("", [alone, alone], [False, True]).last().blocks
    assert signature(alone.functions(vector[0])) == expected
    assert np.vdot(functional, vector) == pytest.approx(COMM_WORLD.allreduce(np.vdot(values, values)), rel=1e-8)

    starts = [signature(end.functions(Samples(end).random(0))) for end in (side, alone)]
    assert starts[0] == pytest.approx(starts[1], rel=1e-3 if name == "far and thin" else 1e-7)
    assert np.isfinite(Samples(side).noise(0)).all()


@pytest.mark.parametrize("name", NAMES)
def test_unknowns_come_back_and_are_drawn(tmp_path, name):
    _, f, gst = random_result(name)
    gst.save(tmp_path/"result.h5")
    loaded = load_gst(tmp_path/"result.h5")
    if name != "stations":  # which are numbered anew
        assert vector_values(loaded[0].final) == pytest.approx(vector_values(f), abs=1e-12)
    if name == "stations" and not WRITES_POINTS:
        with pytest.raises(GSTError, match="VertexOnlyMesh for ParaView"):
            loaded.write_vtk(tmp_path/"result.pvd")
    else:
        loaded.write_vtk(tmp_path/"result.pvd")
        assert b'Name="final' in (tmp_path/"result"/"result_0.vtu").read_bytes()
    if f.function_space().mesh().geometric_dimension == 2:
        assert all(panel.images[0].get_array().count() > 100 for panel in plot.fields({"f": f}))
        plt.close("all")


@pytest.mark.parametrize("name", ["trace", "quadrature", "iso"])
def test_a_linear_field_is_drawn_as_it_is(name):
    V = elements.SPACES[name](COMM_WORLD)
    x, y = SpatialCoordinate(V.mesh())
    f = Function(V).interpolate(as_vector([x - 2*y, y]) if V.value_shape else x - 2*y)
    image = plot.fields({"f": f})[0].images[0]
    left, right, bottom, top = image.get_extent()
    X, Y = np.meshgrid(np.linspace(left, right, 601), np.linspace(bottom, top, 601))
    assert abs(image.get_array() - (X - 2*Y)).max() < 1e-10
    plt.close("all")


def test_points_keep_the_order_in_which_they_were_listed(tmp_path):
    _, f, gst = random_result("stations")
    gst.save(tmp_path/"result.h5")
    listed = [Function(FunctionSpace(g.function_space().mesh().input_ordering, "DG", 0)).interpolate(g).dat.data_ro
              for g in (f, load_gst(tmp_path/"result.h5")[0].final)]
    assert list(listed[0]) == list(listed[1]) and np.count_nonzero(listed[0]) == 5


@pytest.mark.parallel(2)
def test_points_that_move_with_the_ranks_are_fitted_with_a_warning(folder):
    V = elements.SPACES["lopsided quadrature"](COMM_WORLD)
    x, y, z = SpatialCoordinate(V.mesh())
    f, side = Function(V).interpolate(x*y - z), Side([V], ["f"], False)
    GSTResult([Triplet(1.0, f, f, 0.0)], 1).save(folder/"result.h5")
    with pytest.warns(GSTWarning, match="not symmetric"):
        loaded = load_gst(folder/"result.h5", comm=COMM_SELF)[0].final
    x, y, z = SpatialCoordinate(loaded.function_space().mesh())
    assert assemble((loaded - (x*y - z))**2*dx(degree=4)) < 1e-24
    Journal(folder/"restart", "test", [side]).log("", [side]).append([vector_values(f)[None]])
    with pytest.raises(GSTError, match="not symmetric"):
        Journal(folder/"restart", "test", [Side([loaded.function_space()], ["f"], False)])


@pytest.mark.parallel(2)
def test_pieces_that_change_with_the_ranks_get_a_warning(folder):
    _, f, gst = random_result("cube iso")
    gst.save(folder/"result.h5")
    assert signature(load_gst(folder/"result.h5")[0].final) == pytest.approx(signature(f), rel=1e-11)
    with pytest.warns(GSTWarning, match="exact only at the nodes"):
        load_gst(folder/"result.h5", comm=COMM_SELF)


@pytest.mark.parametrize("case", [field.hdiv_on_curved_mesh, field.hdg_state_with_trace, field.quadrature_history])
def test_an_analysis_with_such_ends(tmp_path, case):
    ends = recorded(case)
    gst = compute_gst(*ends, restart_file=tmp_path/"restart")
    again = compute_gst(*ends, restart_file=tmp_path/"restart")
    assert again.products == 1 and again.sigma == pytest.approx(gst.sigma, rel=1e-12)
    gst.save(tmp_path/"result.h5")
    loaded = load_gst(tmp_path/"result.h5")
    for ours, theirs in zip(*(end if isinstance(end, list) else [end] for end in (gst[0].final, loaded[0].final))):
        assert vector_values(theirs) == pytest.approx(vector_values(ours), abs=1e-13)
    assert len(loaded.write_vtk(tmp_path/"result.pvd")) == 1 and len(plot.triplet(loaded[0])) >= 2
    plt.close("all")
