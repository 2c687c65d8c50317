"""Resolvent analysis and stochastic optimals, against the continuous operators as dense matrices."""
import flows
import numpy as np
import pytest
import scipy.linalg
from cases import field, oracle
from firedrake import *
from flows import joined
from helpers import diagonal_model, recorded, recording

from firedrake_gst import (
    GSTConvergenceError,
    GSTError,
    GSTWarning,
    Propagator,
    compute_resolvent,
    load_gst,
    plot,
    stochastic_optimals,
)
from firedrake_gst.response import krylov, step
from firedrake_gst.response.gains import GainSolver

pytestmark = pytest.mark.filterwarnings("error::firedrake_gst.GSTWarning")


def resolvent(flow, frequency):
    """Crank-Nicolson's is the continuous one at a slightly higher frequency."""
    generator = flow.generator()
    return np.linalg.inv(2j*np.tan(frequency*flow.dt/2)/flow.dt*np.eye(len(generator)) - generator)


def dense_gains(flow, frequencies, count):
    return np.array([scipy.linalg.svdvals(resolvent(flow, frequency))[:count] for frequency in frequencies])


def of_the_step(L, state, dt, frequency, count=2):
    """The gains in the mass norm, from the dense propagator."""
    matrix, root = L.to_dense(), scipy.linalg.cholesky(oracle.masses(state))
    z, one = np.exp(1j*frequency*dt), np.eye(len(matrix))
    response = np.linalg.solve(z*one - matrix, dt*(1 + z)/4*(one + matrix))
    return scipy.linalg.svdvals(root @ response @ np.linalg.inv(root))[:count]


def largest(matrix, count):
    return np.linalg.eigvalsh(matrix)[::-1][:count]


def dense_variances(flow, count):
    generator = flow.generator()
    return [largest(scipy.linalg.solve_continuous_lyapunov(matrix, -np.eye(len(matrix))), count)
            for matrix in (generator.T, generator)]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("factorise", [True, False])
def test_gains_against_a_dense_calculation(factorise):
    flow, frequencies = flows.convection(), [3, 0, -3, 0.5]
    result = compute_resolvent(flow.L, frequencies, flow.dt, 3, factorise=factorise, **flow.options)
    assert result.sigma == pytest.approx(dense_gains(flow, frequencies, 3), rel=1e-8)
    assert list(result.frequencies) == frequencies and result.peak.frequency == 0
    coordinates = flow.allowed().T @ oracle.masses(flow.state)
    for frequency, gains in zip(frequencies, result):
        forcings, responses = (coordinates @ np.column_stack([joined(getattr(gain, part)) for gain in gains])
                               for part in ("forcing", "response"))
        assert np.allclose(resolvent(flow, frequency) @ forcings, responses*[gain.sigma for gain in gains], atol=1e-7)
        assert np.allclose(forcings.conj().T @ forcings, np.eye(3), atol=1e-7)


def test_a_few_steps_converge_at_second_order():
    errors = []
    for dt in 0.004, 0.002:
        flow = flows.convection(dt, steps=3)
        exact = scipy.linalg.svdvals(np.linalg.inv(4j*np.eye(23) - flow.generator()))[0]
        errors.append(compute_resolvent(flow.L, 4, flow.dt, factorise=True, **flow.options).sigma[0, 0]/exact - 1)
    assert errors[0]/errors[1] == pytest.approx(4, rel=0.02) and abs(errors[1]) < (4*flow.dt)**2
    flow = flows.convection()
    of_a_power = compute_resolvent(flow.L**4, [0, 4], 4*flow.dt, **flow.options)
    assert of_a_power.sigma == pytest.approx(dense_gains(flow, [0, 4], 1))


def test_ginzburg_landau():
    """In real form each gain at zero is double, and those at ω and -ω are merged."""
    flow = flows.ginzburg_landau()
    sigma = compute_resolvent(flow.L, [0, 0.4, 0.645763], flow.dt, 2, **flow.options).sigma
    assert [*sigma[0], *sigma[1], sigma[2, 0]] == pytest.approx(
        [27.70545, 27.70545, 117.86827, 10.15726, 881.6451], rel=2e-3)


def test_forcing_the_nonlinear_model_gives_the_gain():
    """About a steady Burgers flow, which a source keeps up against the walls."""
    V, dt, period, amplitude = FunctionSpace(UnitIntervalMesh(24), "CG", 1), 1/32, 2, 1e-5
    u, new, force, v, walls = Function(V), Function(V), Function(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")

    def burgers(w):
        return ((w*w.dx(0) - 1 - force)*v + 0.2*w.dx(0)*v.dx(0))*dx

    solve(burgers(new) == 0, new, walls)
    base = Function(V).assign(u.assign(new))
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem((new - u)/dt*v*dx + burgers((new + u)/2), new, walls),
                                        solver_parameters={"snes_atol": 1e-14})
    with recording():
        solver.solve()
        u.assign(new)
    gain, = compute_resolvent(Propagator.between(u, u), 2*pi/period, dt, ic_bcs=walls)[0]
    for index in range(round(3*period/dt)):
        wave = amplitude*np.exp(1j*gain.frequency*dt*np.array([index, index + 1])).mean()
        force.assign(wave.real*gain.forcing[0] - wave.imag*gain.forcing[1])
        solver.solve()
        u.assign(new)
        if index + 1 == round(2.75*period/dt):
            imaginary = Function(V).assign((u - base)/amplitude)
    real = Function(V).assign((u - base)/amplitude)
    assert np.hypot(norm(real), norm(imaginary)) == pytest.approx(gain.sigma, rel=1e-4)
    assert max(norm(found/gain.sigma - part) for found, part in zip((real, imaginary), gain.response)) < 1e-4


def cavity(whole_state):
    """With a pressure nullspace, and inputs that make the equations inconsistent."""
    mesh = UnitSquareMesh(2, 2)
    Z = VectorFunctionSpace(mesh, "CG", 2)*FunctionSpace(mesh, "CG", 1)
    old, new, (v, q) = Function(Z), Function(Z), TestFunctions(Z)
    (u, p), constant = split(new), MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    velocity = Function(Z.sub(0).collapse())
    previous = split(old)[0] if whole_state else velocity
    F = (inner((u - previous)/0.05 + u.dx(0), v) + 0.1*inner(grad(u), grad(v)) - p*div(v) - q*div(u + previous/2))*dx
    with recording():
        new.assign(old)
        solve(F == 0, new, DirichletBC(Z.sub(0), 0, "on_boundary"), nullspace=constant,
              solver_parameters={"mat_mumps_icntl_24": 1})
        return old.assign(new) if whole_state else velocity.assign(new.sub(0))


def two_stages():
    """Explicit, with Cofunctions, assignments, an interpolation, and feedback through a number."""
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    u, stage, rate, v = Function(V), Function(V), Function(V), TestFunction(V)
    mean = Function(FunctionSpace(V.mesh(), "R", 0))
    with recording():
        stage.assign(u)
        for share in 0.5, 1:
            mean.assign(assemble(stage*dx))
            solve(TrialFunction(V)*v*dx == assemble(-((stage + 2*mean)*v + 0.01*stage.dx(0)*v.dx(0))*dx), rate)
            stage.assign(u + share*0.05*rate)
        return u.interpolate(stage*(1 - 0.1*SpatialCoordinate(V.mesh())[0]))


def multiplier():
    """A number in a Real space keeps the mean at zero."""
    mesh = UnitIntervalMesh(8)
    V = FunctionSpace(mesh, "CG", 1)
    u, both = Function(V), Function(V*FunctionSpace(mesh, "R", 0))
    (new, force), (v, weight) = split(both), TestFunctions(both.function_space())
    with recording():
        solve((((new - u)/0.05 + new.dx(0) - force)*v + 0.1*new.dx(0)*v.dx(0) + new*weight)*dx == 0, both)
        return u.assign(both.sub(0))


def moving_boundary_value():
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    u, new, edge, v = Function(V), Function(V), Function(V), TestFunction(V)
    with recording():
        edge.assign(0.5*u)
        solve(((new - u)/0.05*v + 0.1*new.dx(0)*v.dx(0))*dx == 0, new, DirichletBC(V, edge, 1))
        return u.assign(new)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("model", [lambda: cavity(False), lambda: cavity(True), two_stages, multiplier,
                                   moving_boundary_value],
                         ids=["velocity", "velocity and pressure", "two stages", "Real space", "boundary value"])
def test_steps_of_every_kind_are_factorised(model):
    state = model()
    L = Propagator.between(state, state)
    assert compute_resolvent(L, 2, 0.05, 2, factorise=True).sigma[0] == pytest.approx(
        of_the_step(L, state, 0.05, 2), rel=1e-7)


@pytest.mark.parametrize("settings", [{"memory": 0}, {"engine": "tape"},
                                      {"parameters": {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none"}}])
def test_every_engine_gives_the_same(settings):
    flow = flows.convection(**settings)
    assert compute_resolvent(flow.L, 2, flow.dt, **flow.options).sigma == pytest.approx(dense_gains(flow, [2], 1), rel=1e-7)


def test_without_room(monkeypatch):
    """A Krylov subspace restarts and takes powers, poles are factorised again, and a Gramian's states are recomputed."""
    monkeypatch.setattr(step, "LEAST_ROOM", 1000)
    monkeypatch.setattr(krylov, "FEWEST_VECTORS", 14)
    flow = flows.convection()
    flow.L._engine.model.store.budget = flow.L._engine.model.store.used
    with step.SteadyStep(flow.L._engine) as steady:
        assert not steady.transfers.is_factorised
    assert compute_resolvent(flow.L, 2, flow.dt, **flow.options).sigma == pytest.approx(dense_gains(flow, [2], 1), rel=1e-7)
    noise = stochastic_optimals(flow.L, 1, flow.dt, factorise=True, **flow.options)
    assert np.array([noise.optimal_variances, noise.eof_variances]) == pytest.approx(np.array(dense_variances(flow, 1)))


@pytest.mark.parametrize("seed, factorise", [(0, True), (1, True), (2, False)])
def test_units_change_no_value(seed, factorise):
    plain = flows.three_species([1, 1, 1])
    flow = flows.three_species(10.0**np.random.default_rng(seed).permutation([-12, 12, 5 - 6*seed]))
    assert compute_resolvent(flow.L, [0, 2], flow.dt, 2, factorise=factorise, **flow.options).sigma == pytest.approx(
        dense_gains(plain, [0, 2], 2), rel=1e-7)
    noise = stochastic_optimals(flow.L, 2, flow.dt, factorise=factorise, **flow.options)
    assert np.array([noise.optimal_variances, noise.eof_variances]) == pytest.approx(
        np.array(dense_variances(plain, 2)), rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_forcing_and_response_in_regions():
    flow = flows.convection()
    V, basis = flow.state.function_space(), flow.allowed()
    u, v, (x,) = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())
    norms = conditional(x < 0.5, 1, 0)*u*v*dx, conditional(x > 0.25, 1, 0)*u.dx(0)*v.dx(0)*dx
    inner, outer = map(oracle.dense, norms)
    forced = np.eye(V.dim())[:, (np.diag(inner) > 0) & basis.any(axis=1)]
    forced = basis.T @ oracle.masses(flow.state) @ forced @ np.linalg.inv(scipy.linalg.cholesky(forced.T @ inner @ forced))
    response = basis @ resolvent(flow, 2) @ forced
    assert compute_resolvent(flow.L, 2, flow.dt, 2, *norms, **flow.options).sigma[0]**2 == pytest.approx(
        largest(response.conj().T @ outer @ response, 2), rel=1e-7)
    generator = flow.generator()
    covariance = basis @ scipy.linalg.solve_continuous_lyapunov(generator, -forced @ forced.T) @ basis.T
    observed = forced.T @ scipy.linalg.solve_continuous_lyapunov(generator.T, -basis.T @ outer @ basis) @ forced
    noise = stochastic_optimals(flow.L, 2, flow.dt, *norms, **flow.options)
    assert noise.optimal_variances == pytest.approx(largest(observed, 2), rel=1e-6)
    assert noise.eof_variances == pytest.approx(np.sort(np.linalg.eigvals(covariance @ outer).real)[::-1][:2], rel=1e-6)
    eofs, optimals = (np.column_stack(list(map(oracle.values, patterns))) for patterns in (noise.eofs, noise.optimals))
    assert np.allclose(covariance @ outer @ eofs, eofs*noise.eof_variances, atol=1e-6)
    assert np.allclose(eofs.T @ outer @ eofs, np.eye(2)) and np.allclose(optimals.T @ inner @ optimals, np.eye(2))


def test_variances_of_a_weakly_damped_wave():
    flow = flows.ginzburg_landau(cells=30)
    noise = stochastic_optimals(flow.L, 3, flow.dt, **flow.options)
    assert np.array([noise.optimal_variances, noise.eof_variances]) == pytest.approx(
        np.array(dense_variances(flow, 3)), rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("factorise", [True, False])
def test_an_unstable_base(factorise):
    flow = flows.ginzburg_landau(growth=0.36, cells=40)
    rate = np.linalg.eigvals(flow.generator()).real.max()
    with pytest.warns(GSTWarning, match=f"unstable.*rate {rate:.2g}"):
        result = compute_resolvent(flow.L, 0, flow.dt, factorise=factorise, **flow.options)
    assert result.sigma == pytest.approx(dense_gains(flow, [0], 1), rel=1e-6) and "unstable" in str(result)
    with pytest.raises(GSTError, match="unstable.*duration"):
        stochastic_optimals(flow.L, 1, flow.dt, factorise=factorise, **flow.options)


def test_noise_for_a_finite_time():
    flow, duration = flows.convection(dt=0.004, growth=7), 0.305
    generator = flow.generator()
    noise = stochastic_optimals(flow.L, 2, flow.dt, duration=duration, **flow.options)
    for matrix, found in (generator.T, noise.optimal_variances), (generator, noise.eof_variances):
        grown = scipy.linalg.expm(duration*matrix)
        expected = scipy.linalg.solve_continuous_lyapunov(matrix, grown @ grown.T - np.eye(len(matrix)))
        assert found == pytest.approx(largest(expected, 2), rel=5e-4)


def test_a_conserved_mean():
    """Diffusion between insulating walls."""
    V, dt = FunctionSpace(UnitIntervalMesh(24), "CG", 1), 0.01
    u, new, v = Function(V), Function(V), TestFunction(V)
    with recording():
        solve(((new - u)/dt*v + (new + u).dx(0)/2*v.dx(0))*dx == 0, new)
        u.assign(new)
    L, no_mean = Propagator.between(u, u), TrialFunction(V)*TestFunction(FunctionSpace(V.mesh(), "R", 0))*dx
    slowest = scipy.linalg.eigvalsh(oracle.dense(TrialFunction(V).dx(0)*v.dx(0)*dx), oracle.masses(u))[1]
    assert compute_resolvent(L, 0, dt, ic_constraint=no_mean).sigma[0, 0] == pytest.approx(1/slowest, rel=1e-6)
    assert stochastic_optimals(L, 1, dt, ic_constraint=no_mean).eof_variances == pytest.approx([0.5/slowest], rel=1e-6)
    with pytest.raises(GSTError, match="neutral mode"):
        compute_resolvent(L, 0, dt)
    with pytest.raises(GSTError, match="neutral.*duration"):
        stochastic_optimals(L, 1, dt)


def test_several_time_levels_get_a_warning():
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, older, new = Function(V), Function(V), Function(V)
    with recording():
        new.assign((4*u - older)/3.2)
        older.assign(u)
        u.assign(new)
    with pytest.warns(GSTWarning, match="time levels"):
        compute_resolvent(Propagator.between([u, older], [u, older]), 1, 0.1)


@pytest.mark.parametrize("analysis, arguments, message", [
    (compute_resolvent, {"frequencies": [1, -40]}, "cannot resolve.*shorter step"),
    *((compute_resolvent, {"frequencies": bad}, "frequencies must be") for bad in ([], [1j], "1", [np.nan], [[1]], None)),
    (compute_resolvent, {"nsv": 9}, "nsv=9"), (compute_resolvent, {"ensemble": 2}, "Ensemble"),
    (compute_resolvent, {"horizon": 0}, "horizon"), (compute_resolvent, {"L": None}, "Propagator"),
    (stochastic_optimals, {"n": 0}, "n must be"), (stochastic_optimals, {"duration": -1}, "duration"),
    (stochastic_optimals, {"progress": "yes"}, "progress"), (stochastic_optimals, {"ic_norm": "energy"}, "ic_norm")])
def test_refusals(analysis, arguments, message):
    usual = {"frequencies": 1} if analysis is compute_resolvent else {"n": 1}
    with pytest.raises(GSTError, match=message):
        analysis(**{"L": Propagator.between(*diagonal_model([0.5]*6)), "horizon": 0.1, **usual, **arguments})


def test_hidden_state_is_refused():
    L = Propagator.between(*recorded(field.bdf2_with_one_level))
    for analysis in compute_resolvent, stochastic_optimals:
        with pytest.raises(GSTError, match="input"):
            analysis(L, 1, 0.5)


def test_no_convergence_keeps_the_finished_frequencies():
    L = Propagator.between(*diagonal_model([0.99, *np.linspace(-0.6, 0.6, 300)]))
    with pytest.raises(GSTConvergenceError, match="frequency 1.5") as caught:
        compute_resolvent(L, [0, 1.5], 1, solver_parameters={"eps_max_it": 1, "eps_ncv": 10})
    assert caught.value.result.sigma == pytest.approx(np.array([[0.5*1.99/0.01]]))


@pytest.mark.parallel([1, 2])
def test_files_and_restarts(folder):
    flow, file = flows.convection(), folder/"gains.restart"
    first = compute_resolvent(flow.L, [0, 1], flow.dt, 2, restart_file=file, **flow.options)
    assert compute_resolvent(flow.L, [-1], flow.dt, 1, restart_file=file, **flow.options).products == 0
    gains = compute_resolvent(flow.L, [2, 1, 0], flow.dt, 2, restart_file=file, **flow.options)
    assert gains.sigma == pytest.approx(dense_gains(flow, [2, 1, 0], 2)) and 0 < gains.products < first.products
    assert np.allclose(joined(gains[1][1].forcing), joined(first[1][1].forcing))
    for other, options in (flows.convection(growth=3.00002), {}), (flow, {"final_norm": "H1"}):
        with pytest.raises(GSTError, match="another model"):
            compute_resolvent(other.L, [0], flow.dt, restart_file=file, **options, **other.options)
    noise, again = (stochastic_optimals(flow.L, 2, flow.dt, restart_file=folder/"noise.restart", **flow.options)
                    for _ in range(2))
    assert again.products <= 2 < noise.products and again.eof_variances == pytest.approx(noise.eof_variances)
    for name, result, field_of in (("gains", gains, lambda found: found[0][1].response[1]),
                                   ("noise", noise, lambda found: found.eofs[1])):
        result.save(folder/f"{name}.h5")
        loaded = load_gst(folder/f"{name}.h5")
        assert str(loaded) == str(result) and norm(field_of(loaded)) == pytest.approx(norm(field_of(result)))
        assert result.write_vtk(folder/f"{name}.pvd") == [str(folder/f"{name}.pvd")]
    assert plot.gain(gains).lines[1].get_xydata() == pytest.approx(np.column_stack([[0, 1, 2], gains.sigma[::-1, 1]]))


@pytest.mark.parallel(2)
def test_an_ensemble_shares_the_frequencies(folder, monkeypatch):
    ensemble, frequencies, solved, solve = Ensemble(COMM_WORLD, 1), [0.5, 1, 2], [], GainSolver.solve
    flow = flows.convection(comm=ensemble.comm)
    alone = compute_resolvent(flow.L, frequencies, flow.dt, **flow.options)
    monkeypatch.setattr(GainSolver, "solve", lambda solver, frequency, report: (
        solved.append(frequency) or solve(solver, frequency, report)))
    shared, resumed = (compute_resolvent(flow.L, frequencies, flow.dt, ensemble=ensemble, restart_file=folder/"shared",
                                         **flow.options) for _ in range(2))
    assert shared.sigma == pytest.approx(dense_gains(flow, frequencies, 1)) and resumed.products == 0
    assert COMM_WORLD.allgather(solved) == [[1], [0.5, 2]]
    for ours, theirs in zip(resumed, alone):
        assert np.allclose(joined(ours[0].response), joined(theirs[0].response), atol=1e-6)
    other = flows.convection(growth=ensemble.ensemble_comm.rank, comm=ensemble.comm)
    with pytest.raises(GSTError, match="different models"):
        compute_resolvent(other.L, frequencies, flow.dt, ensemble=ensemble)
    with pytest.raises(GSTError, match="ensemble.comm"):
        compute_resolvent(flows.convection().L, frequencies, flow.dt, ensemble=ensemble)


@pytest.mark.parallel([1, 2])
def test_stiff_modes_that_flip_within_the_window_get_a_warning():
    stiff = flows.convection(dt=0.1, growth=0.0, cells=64, viscosity=1.0, steps=2)
    with pytest.warns(GSTWarning, match="changes its sign"):
        result = compute_resolvent(stiff.L, [0], stiff.dt, solver_parameters={"eps_tol": 1e-2}, **stiff.options)
    assert result.sigma[0, 0] > 10*dense_gains(stiff, [0], 1)[0, 0]
    mild = flows.convection(steps=2)
    result = compute_resolvent(mild.L, [0, 1], mild.dt, **mild.options)
    assert result.sigma == pytest.approx(dense_gains(mild, [0, 1], 1), rel=1e-2)
