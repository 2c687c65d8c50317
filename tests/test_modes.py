import flows
import numpy as np
import pytest
from cases import field, models, oracle
from firedrake import *
from flows import joined
from helpers import diagonal_model, recorded, recorded_with_matrix

from firedrake_gst import GSTConvergenceError, GSTError, GSTWarning, Propagator, compute_modes, load_gst
from firedrake_gst.engines.linearised import LinearisedEngine


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case, count", [(models.double_values, 4), (models.explicit_dg, 5), (models.picard_jacobian, 11)])
def test_against_a_dense_calculation(case, count):
    ic, final, matrix = recorded_with_matrix(case)
    modes, mass = compute_modes(Propagator.between(ic, final), count, horizon=0.1), oracle.masses(ic)
    expected = np.linalg.eigvals(matrix)
    expected = expected[np.lexsort((-expected.imag, -abs(expected)))][:count]
    assert modes.multipliers == pytest.approx(expected, abs=1e-7)
    assert modes.growth_rates + 1j*modes.frequencies == pytest.approx(np.log(expected + 0j)/0.1, abs=1e-4)
    direct, adjoint = (np.column_stack([joined(getattr(mode, kind)) for mode in modes]) for kind in ("direct", "adjoint"))
    assert np.allclose(matrix @ direct, direct*expected, atol=1e-6)
    assert np.allclose(matrix.T @ mass @ adjoint, mass @ adjoint*expected.conj(), atol=1e-6)
    assert np.allclose(adjoint.conj().T @ mass @ direct, np.eye(count), atol=1e-6)
    assert np.diag(direct.conj().T @ mass @ direct) == pytest.approx(1)


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("ignore:The multipliers from index 2 on")
@pytest.mark.parametrize("weights", [[3, 3, 3, -2.5, 2, *np.linspace(0, 1.9, 80)], [2, 1] + [0]*30, [1]*30])
def test_multiple_and_zero_multipliers(weights):
    modes = compute_modes(Propagator.between(*diagonal_model(weights)), 5)
    assert modes.multipliers == pytest.approx(weights[:5], abs=1e-9) and "5 modes" in str(modes)
    with pytest.raises(GSTError, match="horizon"):
        modes.growth_rates  # noqa: B018


@pytest.mark.parallel([1, 2])
def test_no_convergence():
    L = Propagator.between(*diagonal_model([50, *np.linspace(1, 2, 300)]))
    with pytest.raises(GSTConvergenceError) as caught:
        compute_modes(L, 3, solver_parameters={"eps_max_it": 1, "eps_ncv": 14})
    assert caught.value.result.multipliers == pytest.approx([50])


def dense_rates(flow):
    """Those of Crank-Nicolson's step, from the continuous operator."""
    rates = np.linalg.eigvals(flow.generator())
    return np.log((1 + flow.dt*rates/2)/(1 - flow.dt*rates/2) + 0j)/flow.dt


def rates_of(modes):
    return modes.growth_rates + 1j*modes.frequencies


@pytest.mark.parametrize("seed", range(3))
def test_units_change_no_multiplier(seed):
    expected = dense_rates(flows.three_species([1, 1, 1]))
    expected = expected[np.lexsort((-expected.imag, -expected.real))][:4]
    flow = flows.three_species(10.0**np.random.default_rng(seed).permutation([-12, 12, 5 - 6*seed]))
    matched = compute_modes(flow.L, 4, flow.dt, flow.options["ic_norm"])
    assert rates_of(matched) == pytest.approx(expected, rel=1e-7)
    assert rates_of(compute_modes(flow.L, 4, flow.dt)) == pytest.approx(expected, rel=1e-7)
    near, = compute_modes(flow.L, 1, flow.dt, flow.options["ic_norm"], target=expected[1] + 0.1)
    assert near.multiplier == pytest.approx(matched.multipliers[1], rel=1e-9)
    plain, = compute_modes(flows.three_species([1, 1, 1]).L, 1, flow.dt, target=expected[1])
    assert assemble(near.wavemaker*dx) == pytest.approx(assemble(plain.wavemaker*dx), rel=1e-6)


def test_what_rounding_hides_in_a_power_comes_from_a_lower_one():
    ic, final, matrix = recorded_with_matrix(field.strong_instability)
    expected = np.sort(abs(np.linalg.eigvals(matrix)))[::-1][:3]
    assert compute_modes(Propagator.between(ic, final)**50, 3).multipliers == pytest.approx(expected**50, rel=1e-6)


def test_what_rounding_hides_in_a_long_window_is_not_returned():
    def fifty_steps():
        ic, run = field.strong_instability()
        return ic, lambda start: [start := run(start) for _ in range(50)][-1]

    largest = abs(np.linalg.eigvals(oracle.jacobian(*field.strong_instability()))).max()
    with pytest.raises(GSTConvergenceError, match="lost in the rounding.*shorter window") as caught:
        compute_modes(Propagator.between(*recorded(fifty_steps)), 3)
    assert caught.value.result.multipliers == pytest.approx([largest**50], rel=1e-6)
    with pytest.warns(GSTWarning, match="given as zero"):
        assert list(compute_modes(Propagator.between(*diagonal_model([2, 1e-13, 1e-14, 0, 0])), 2).multipliers[1:]) == [0]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("factorise", [True, False])
@pytest.mark.parametrize("target, count", [(-2 + 2j, 3), (-9, 2), (0, 1)])
def test_target_against_a_dense_calculation(target, count, factorise):
    flow = flows.three_species([1, 1, 1])
    rates = dense_rates(flow)
    modes = compute_modes(flow.L, count, flow.dt, target=target, factorise=factorise)
    assert abs(rates_of(modes) - target) == pytest.approx(np.sort(abs(rates - target))[:count], rel=1e-7)
    matrix, mass = flow.L.to_dense(), oracle.masses(flow.state)
    direct, adjoint = (np.column_stack([joined(getattr(mode, kind)) for mode in modes]) for kind in ("direct", "adjoint"))
    assert np.allclose(matrix @ direct, direct*modes.multipliers, atol=1e-7)
    assert np.allclose(matrix.T @ mass @ adjoint, mass @ adjoint*modes.multipliers.conj(), atol=1e-7)
    assert np.allclose(adjoint.conj().T @ mass @ direct, np.eye(count), atol=1e-7)


def test_target_among_ill_conditioned_eigenvalues():
    flow = flows.convection(dt=0.01, cells=60, viscosity=0.022)
    slowest = np.sort(dense_rates(flow).real)[::-1][:2]
    assert rates_of(compute_modes(flow.L, 2, flow.dt, target=slowest[0] + 0.2 + 0.5j)) == pytest.approx(slowest, rel=1e-4)


def test_target_at_a_multiple_eigenvalue():
    L = Propagator.between(*diagonal_model([0.5, 0.5, 0.5, 0.45, *np.linspace(0.6, 2, 40)]))
    for target in np.log(0.5), np.log(0.5) + 0.01j:
        assert compute_modes(L, 4, 1, target=target).multipliers == pytest.approx([0.5, 0.5, 0.5, 0.45])


@pytest.mark.parallel([1, 2])
def test_ginzburg_landau_eigenvalue_and_wavemaker(folder):
    flow = flows.ginzburg_landau()
    modes = compute_modes(flow.L**2, 1, 2*flow.dt, target=-0.6j)
    assert modes.growth_rates[0] == pytest.approx(-0.0176887, rel=2e-3)
    assert modes.frequencies[0] == pytest.approx(-0.6478203, rel=2e-3)
    wavemaker = modes[0].wavemaker
    space = wavemaker.function_space()
    places = oracle.values(Function(space).interpolate(SpatialCoordinate(space.mesh())[0]))
    assert oracle.values(wavemaker).max() == pytest.approx(0.137575, rel=2e-3)
    assert places[oracle.values(wavemaker).argmax()] == pytest.approx(0, abs=1e-9)
    modes.save(folder/"modes.h5")
    loaded = load_gst(folder/"modes.h5")
    assert str(loaded) == str(modes) and "nearest" in str(modes)
    assert norm(loaded[0].wavemaker) == pytest.approx(norm(wavemaker))
    assert [norm(part) for part in loaded[0].adjoint] == pytest.approx([norm(part) for part in modes[0].adjoint])
    modes.write_vtk(folder/"modes.pvd")
    assert b'"wavemaker"' in next(folder.rglob("modes*.vtu")).read_bytes()


@pytest.mark.parametrize("arguments, message", [
    ({"solver_parameters": {"rg_type": "interval", "rg_interval_endpoints": "-1,1,-1,1"}}, "rg_type"),
    ({"solver_parameters": {"eps_largest_real": None}}, "eps_largest_real"),
    ({"target": 1j}, "horizon"), ({"target": "1j", "horizon": 1}, "target must be"),
    ({"target": 4j, "horizon": 1}, "resolve"),
    ({"target": 1j, "horizon": 1, "factorise": "lu"}, "factorise"), ({"restart_file": 3}, "restart_file")])
def test_refusals(arguments, message):
    with pytest.raises(GSTError, match=message):
        compute_modes(Propagator.between(*diagonal_model([3, -4, 0.5, 0.4, 0.3, 0.2])), **arguments)


@pytest.mark.parametrize("option", [{"eps_type": "arnoldi"}, {"eps_type": "subspace"}, {"eps_type": "gd"},
                                    {"eps_true_residual": None}], ids=str)
def test_other_methods(option):
    weights = [3, 3, -2.5, *np.linspace(0, 1.5, 60)]
    modes = compute_modes(Propagator.between(*diagonal_model(weights)), 3, solver_parameters=option)
    assert modes.multipliers == pytest.approx(weights[:3])


def test_viewers_show_multipliers_and_their_true_errors(folder):
    weights = [3, 3, -2.5, *np.linspace(0, 1.9, 80)]
    compute_modes(Propagator.between(*diagonal_model(weights)), 3, solver_parameters={
        "eps_view_values": f"ascii:{folder}/values::append", "eps_error_relative": f"ascii:{folder}/errors::append"})
    shown = [float(word) for word in (folder/"values").read_text().split() if word not in ("Eigenvalues", "=")]
    assert shown[0] == 3 and all(abs(np.array(weights) - value).min() < 1e-5 for value in shown)
    assert "Problem" not in (errors := (folder/"errors").read_text()) and "required tolerance" in errors


class Killed(Exception):
    pass


@pytest.mark.parametrize("share", [0.2, pytest.param(0.45, marks=pytest.mark.parallel(2)), 0.45, 0.9])
def test_a_killed_run_goes_on(share, folder, monkeypatch):
    flow, file = flows.convection(dt=0.002, cells=150), folder/"modes.restart"
    whole, done = compute_modes(flow.L, 2), 0

    def mortal(sweep):
        def counted(engine, block):
            nonlocal done
            if done > share*whole.sweeps:
                raise Killed
            done += len(block)
            return sweep(engine, block)
        return counted

    with monkeypatch.context() as patch, pytest.raises(Killed):
        for name in "tangent", "adjoint":
            patch.setattr(LinearisedEngine, name, mortal(getattr(LinearisedEngine, name)))
        compute_modes(flow.L, 2, restart_file=file)
    resumed = compute_modes(flow.L, 2, restart_file=file)
    assert resumed.multipliers == pytest.approx(whole.multipliers, rel=1e-9)
    assert done + resumed.sweeps <= whole.sweeps + 4
    assert compute_modes(flow.L, 2, restart_file=file).sweeps == 1
    with pytest.raises(GSTError, match="another model"):
        compute_modes(flow.L**2, 2, restart_file=file)
