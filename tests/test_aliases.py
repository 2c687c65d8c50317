"""Models that reach one array under several names, or that update a value before the tape has saved it."""
import numpy as np
import pytest
from cases import oracle
from cases.models import TIGHT, burgers_form, line
from firedrake import *
from helpers import named, random_like, recorded, watched_run

from firedrake_gst import GSTError, Propagator

pytestmark = pytest.mark.filterwarnings("error::firedrake_gst.GSTWarning")


def step(u):
    new = Function(u.function_space()).assign(u)
    solve(burgers_form(new, u) == 0, new, solver_parameters=TIGHT)
    return u.assign(new)


def diffusion(V):
    w, v = TrialFunction(V), TestFunction(V)
    return (w*v + 0.02*inner(grad(w), grad(v)))*dx


def view_on_an_extruded_mesh():
    """As ocean and mantle models lend a surface field to their columns."""
    V, x, ic = line()
    columns = ExtrudedMesh(V.mesh(), 2)

    def run(ic):
        height, total = Function(V).assign(ic), Function(FunctionSpace(columns, "CG", 1)).assign(1.0)
        view = Function(FunctionSpace(columns, "CG", 1, vfamily="R", vdegree=0), val=height.dat._data)
        for _ in range(2):
            step(height)
            if V.comm.size > 1:
                height.dat.data_ro_with_halos  # noqa: B018  # the view has a flag of its own for its halo
            total.interpolate(total*view)
        return total
    return ic, run


def field_read_through_its_parent_at_rest():
    V = line()[0]

    def run(ic):
        whole = Function(V*V).assign(ic)
        first, second = whole.subfunctions
        for _ in range(2):
            solve((first + 0.3*whole[0] - whole[1])*TestFunction(V)*dx == 0, first, solver_parameters=TIGHT)
            second.assign(0.5*(first + second))
        return whole
    return Function(V*V), run


def unknown_read_through_a_subfunction():
    """Newton's method is then Picard's, and still converges to the coupled solution."""
    V, x, start = line()
    ic = Function(V*V).interpolate(as_vector([start, x]))

    def run(ic):
        new, test = Function(V*V).assign(ic), TestFunction(V*V)
        solve((inner(new - ic, test) + 0.05*new.sub(1)*new[0]*test[1])*dx == 0, new, solver_parameters=TIGHT,
              J=inner(TrialFunction(V*V), test)*dx)
        return new
    return ic, run


def condition_that_reads_another_at_rest():
    V = FunctionSpace(UnitSquareMesh(2, 2), "CG", 1)

    def run(ic):
        old, new = Function(V).assign(ic), Function(V).assign(ic)
        solve(diffusion(V) == old*TestFunction(V)*dx, new, [DirichletBC(V, 0, 1), DirichletBC(V, 0.5*new, 3)])
        return new
    return Function(V), run


def newton_step_before_the_conditions():
    V, x, ic = line()

    def run(ic):
        new = Function(V).assign(ic)
        solve(burgers_form(new, ic) == 0, new, DirichletBC(V, 0.5, 2), solver_parameters={"snes_type": "ksponly"},
              pre_apply_bcs=False)
        return new
    return ic, run


def scaled_after_a_loose_solve():
    V, x, ic = line(40)

    def run(ic):
        new = Function(V)
        solve(diffusion(V) == ic**2*TestFunction(V)*dx, new,
              solver_parameters={"ksp_type": "richardson", "ksp_richardson_scale": 0.9, "pc_type": "lu", "ksp_rtol": 3e-7})
        new *= 0.9
        return Function(V).assign(new)
    return ic, run


def sum_over_the_cells_of_a_node():
    V, x, ic = line()

    def run(ic):
        means = Function(FunctionSpace(V.mesh(), "DG", 0)).interpolate(ic)
        return Function(V).interpolate(means*ic, access=op2.INC)
    return ic, run


def open_boundary_from_the_height_inside():
    """The value is discontinuous, but each flux on the boundary belongs to one cell."""
    mesh = UnitSquareMesh(2, 2)
    W = FunctionSpace(mesh, "RT", 1)*FunctionSpace(mesh, "DG", 0)

    def run(ic):
        new = Function(W)
        solve(inner(TrialFunction(W), TestFunction(W))*dx == inner(ic, TestFunction(W))*dx, new,
              DirichletBC(W.sub(0), as_vector([-ic[2], 0]), 1))
        return new
    return random_like(Function(W)), run


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [
    view_on_an_extruded_mesh, field_read_through_its_parent_at_rest, unknown_read_through_a_subfunction,
    condition_that_reads_another_at_rest, newton_step_before_the_conditions, scaled_after_a_loose_solve,
    sum_over_the_cells_of_a_node, open_boundary_from_the_height_inside], ids=named)
def test_against_differences(case):
    ic, run = case()
    direction, base = random_like(ic, 1), oracle.values(ic)
    ahead, behind = (oracle.values(run(oracle.with_values(ic, base + h*oracle.values(direction)))) for h in (1e-5, -1e-5))
    expected = (ahead - behind)/2e-5
    for record_case in recorded, watched_run:
        _, final = ends = record_case(lambda: (oracle.with_values(ic, base), run))
        L = Propagator.between(*ends)
        assert oracle.values(L.tlm(direction)) == pytest.approx(expected, abs=1e-6*abs(expected).max())
        weights = random_like(Cofunction(final.function_space().dual()), 2)
        assert oracle.values(L.adjoint(weights)) @ oracle.values(direction) == pytest.approx(
            oracle.values(weights) @ expected, abs=1e-6*np.linalg.norm(expected))


def test_a_linear_solve_that_adds_to_its_guess():
    V = line()[0]

    def run(u):
        solve(diffusion(V) == Function(V).assign(u)*TestFunction(V)*dx, u, DirichletBC(V, 0, 1), pre_apply_bcs=False)
        return u
    with pytest.raises(GSTError, match="pre_apply_bcs"):
        Propagator.of(run, Function(V))


def test_extremes_over_cells():
    with pytest.raises(GSTError, match="access=MIN or MAX"):
        Propagator.of(lambda u: assemble(interpolate(u.dx(0), u.function_space(), access=op2.MAX)), line()[2])


def test_a_first_value_that_the_tape_lost():
    def updated(update):
        return recorded(lambda: (line()[2], lambda u: u.interpolate(update(u)).interpolate(update(u))))
    with pytest.raises(GSTError, match="lacks its first value"):
        Propagator.between(*updated(lambda u: u - 0.3*u**2))
    assert np.allclose(Propagator.between(*updated(lambda u: 0.5*u + 1)).to_dense(), 0.25*np.eye(13))
