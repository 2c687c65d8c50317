"""Growth against the horizon, powers of a propagator, and replays of the nonlinear model."""
import numpy as np
import pytest
from cases import kinds, models, oracle
from cases.models import TIGHT, burgers_form, line
from firedrake import *
from helpers import diagonal_model, random_like, recorded, recorded_with_matrix, recording

from firedrake_gst import GSTError, GSTSolver, Propagator, growth_curve, perturbed_growth, snapshot, verify
from firedrake_gst.engines.model import Model


@pytest.mark.parallel([1, 2])
def test_curve_from_one_linearisation(monkeypatch):
    V, x, ic = line()
    mass, expected = oracle.masses(ic), []
    for steps in 1, 3:
        expected.append(oracle.singular_values(oracle.jacobian(ic, kinds.stepped(burgers_form, steps)), mass, mass)[:2])
    with recording():
        u, new, horizons = Function(V).assign(ic), Function(V), {}
        for step in range(4):
            if step != 2:
                horizons[0.05*step] = snapshot(u)
            solve(burgers_form(new, u) == 0, new, solver_parameters=TIGHT)
            u.assign(new)
    calls, original = [], Model._linearise
    monkeypatch.setattr(Model, "_linearise", lambda self: calls.append(original(self)))
    curve = growth_curve(u, dict(reversed(horizons.items())), nsv=2)
    assert len(calls) == 1 and curve.times == pytest.approx([0, 0.05, 0.15])
    assert curve.sigma == pytest.approx(np.array([[1, 1], *expected]), rel=1e-6)
    assert curve.peak == (curve.times[2], curve.sigma[2, 0], curve[2][0]) and "peaking at time 0.15" in str(curve)
    with pytest.raises(GSTError, match="earlier value"):
        growth_curve(horizons[0.05], horizons)


def test_a_change_of_the_leading_branch():
    ic, first = diagonal_model(np.linspace(1, 2, 200))
    V = ic.function_space()
    with recording():
        second = Function(V).interpolate(conditional(SpatialCoordinate(V.mesh())[0] < 0.005, 2.002, 1)*first)
    assert growth_curve(ic, {1: snapshot(first), 2: snapshot(second)}).sigma[:, 0] == pytest.approx([2, 2.002])


def convection():
    V, x, ic = line(16)
    v = TestFunction(V)
    return ic, kinds.stepped(lambda new, old: ((new - old + 0.1*new.dx(0) - 0.3*new)*v + 0.01*new.dx(0)*v.dx(0))*dx, 1,
                             lambda V: DirichletBC(V, 0, "on_boundary"))


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("error:The state changes")
def test_powers():
    ic, final, matrix = recorded_with_matrix(convection)
    L, mass = Propagator.between(ic, final), oracle.masses(ic)
    expected = [oracle.singular_values(np.linalg.matrix_power(matrix, n), mass, mass)[0] for n in (0, 1, 6, 30)]
    assert GSTSolver((L**2)**3).solve().sigma[0] == pytest.approx(expected[2], rel=1e-6)
    curve = growth_curve(L, {n/10: n for n in (0, 1, 6, 30)})
    assert curve.sigma[:, 0] == pytest.approx(expected, rel=1e-6) and curve.peak.time == 0.6
    assert perturbed_growth(L**6, curve[2][0].initial)[[0, 6]] == pytest.approx([1, expected[2]], rel=1e-6)


def test_powers_of_an_unsteady_flow_warn():
    with pytest.warns(UserWarning, match="steady"):
        Propagator.between(*recorded(models.picard_jacobian))**2


@pytest.mark.parallel([1, 2])
def test_replay_matches_a_perturbed_run_at_every_step(fresh_tape):
    V, x, ic = line()

    def states(ic):
        old, new, g = Function(V).assign(ic), Function(V), Function(V)
        solver = NonlinearVariationalSolver(
            NonlinearVariationalProblem(burgers_form(new, old), new, DirichletBC(V, g, 1)), solver_parameters=TIGHT)
        yield old
        for k in range(4):
            g.assign(0.5 + 0.4*sin(2.0*k))
            solver.solve()
            yield old.assign(new)

    direction = random_like(ic)
    perturbed = Function(V).assign(ic + 0.1/norm(direction)*direction)
    expected = [errornorm(a, b)/0.1 for a, b in zip(states(ic), states(perturbed))]
    with recording():
        *_, final = states(ic)
    checkpoints = [variable.checkpoint for block in fresh_tape.get_blocks() for variable in block.get_outputs()]
    assert perturbed_growth(Propagator.between(ic, final), direction, 0.1) == pytest.approx(expected, rel=1e-9)
    assert checkpoints == [variable.checkpoint for block in fresh_tape.get_blocks() for variable in block.get_outputs()]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [models.oscillating_inflow, models.double_values, models.enclosed_flow,
                                  models.nonlocal_term, kinds.separate_velocity_and_height])
def test_verify_passes(case):
    report = verify(Propagator.between(*recorded(case)))
    assert report and "PASSED" in str(report) and report.replay_error < 1e-10 and report.identity < 1e-10
    if case is not models.double_values:  # which is linear
        assert report.tangent.orders == pytest.approx(2, abs=0.1)


@pytest.mark.parallel([1, 2])
def test_a_curve_goes_on_from_its_restart_file(folder):
    L, path = Propagator.between(*diagonal_model(np.linspace(1.1, 0.5, 60))), folder/"restart"
    horizons = {1: 1, 2: 2, 4: 4}
    whole = growth_curve(L, horizons, 2)
    growth_curve(L, {1: 1, 2: 2}, 2, restart_file=path)
    rest = growth_curve(L, horizons, 2, restart_file=path)
    assert [result.products for result in rest] == [1, 1, pytest.approx(whole[2].products, abs=2)]
    assert rest.sigma == pytest.approx(np.linspace(1.1, 0.5, 60)[:2]**rest.times[:, None], rel=1e-10)
    content = path.read_bytes()
    for foreign in lambda: growth_curve(L, {1: 3}, restart_file=path), GSTSolver(L, restart_file=path).solve:
        with pytest.raises(GSTError, match="belongs to"):
            foreign()
        assert path.read_bytes() == content
