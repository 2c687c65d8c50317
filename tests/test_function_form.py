"""A model that is given as a function is checked against a second run, which neither misses a link nor cries wolf."""
import numpy as np
import pytest
from cases import field, kinds, oracle
from cases.models import TIGHT, burgers_form, line
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, annotate_tape, stop_annotating
from helpers import EXPECTED, named, recorded, recording
from test_tapes import with_own_block

from firedrake_gst import *

pytestmark = pytest.mark.filterwarnings("error::firedrake_gst.GSTWarning")


def counted(run):
    def model(ic):
        model.calls += 1
        return run(ic)
    model.calls = 0
    return model


def scaled_by(number, size=1.0, amount=1.0):
    """Two fields; the second, of any size, decays at a rate that ``number(field)`` takes off the tape."""
    V, x, _ = line()
    ic = Function(V*V)
    ic.sub(0).interpolate(1e5*(1 + x))
    ic.sub(1).interpolate(size*(1 + sin(3*x)))

    def run(ic):
        state, rate = Function(V*V).assign(ic), Constant(0.0, name="rate")
        for _ in range(2):
            rate.assign(1 - 0.1*amount*number(state.sub(1))/size)
            state.sub(1).assign(rate*state.sub(1))
        return state
    return ic, run


def largest(f):
    return f.comm.allreduce(f.dat.data_ro.max(), max)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [field.walls_applied_before_every_step, field.tide_read_into_array,
                                  field.slope_limited_tracer, kinds.separate_velocity_and_height], ids=named)
def test_right_answer_for_one_more_run(case):
    (ic, run), expected = case(), EXPECTED[case.__name__]
    model, before = counted(run), oracle.values(ic)
    gst = compute_gst(ic, model, len(expected))
    assert gst.sigma == pytest.approx(expected, rel=1e-6) and model.calls == 2 and "second run" in str(gst)
    assert np.array_equal(oracle.values(ic), before)


def test_the_users_tape_and_input_stay_as_they_are(fresh_tape):
    V, x, u = line()
    start, new = oracle.values(u), Function(V)

    def model(ic):
        u.assign(ic)
        solve(burgers_form(new, u) == 0, new, solver_parameters=TIGHT)
        return u.assign(new)

    with recording():
        control, doubled = Control(u), Function(V).assign(2*u)
        blocks = len(fresh_tape.get_blocks())
        L = Propagator.of(model, u)
        assert annotate_tape() and len(fresh_tape.get_blocks()) == blocks and np.array_equal(oracle.values(u), start)
        rf = ReducedFunctional(assemble((doubled + u)*dx), control)
    assert oracle.values(rf.derivative()).sum() == pytest.approx(3)
    assert verify(L) and "second run" in str(L)
    assert np.allclose(L.to_dense(), oracle.jacobian(u.copy(deepcopy=True), model), atol=1e-8)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case, words", [
    (field.newton_loop_off_the_tape, r"written at line \d+ of field.py"),
    (lambda: scaled_by(largest, 1e-9), "'rate'.*hold="), (lambda: scaled_by(largest, amount=1e-3), "'rate'"),
    (lambda: scaled_by(lambda f: float(assemble(f*dx)), 1e12), "'rate'")])
def test_a_missing_link_is_refused_and_named(case, words):
    ic, run = case()
    with pytest.raises(GSTError, match=f"lacks a link.*{words}"):
        compute_gst(ic, run)


@pytest.mark.parametrize("change", [lambda u: u.assign(u - assemble(u*dx)),
                                    lambda u: u.assign(u + Function(u.function_space(), val=0.5*u.dat.data_ro))])
def test_a_missing_link_at_rest(change):
    def model(ic):
        u = kinds.stepped(burgers_form, 1)(ic)
        return change(u)
    with pytest.raises(GSTError, match="lacks a link"):
        compute_gst(line()[2].assign(0), model)


def test_an_adaptive_step_is_refused_until_it_is_held():
    ic, run = field.courant_limited_step()
    with pytest.raises(GSTError, match="hold="):
        compute_gst(ic, run)
    gst = compute_gst(ic, run, 2, hold="numbers")
    assert gst.sigma == pytest.approx(compute_gst(*recorded(lambda: (ic, run)), 2).sigma, rel=1e-7)
    assert "held fixed" in str(gst)
    assert compute_gst(ic, run, check=0.9).sigma == pytest.approx(gst.sigma[:1])


@pytest.mark.parallel([1, 2])
def test_holding_by_name_and_by_object():
    V, x, ic = line()
    speed = Function(V, name="speed")

    def model(ic, frozen=None):
        old, new = Function(V).assign(ic), Function(V)
        speed.interpolate(frozen or old)
        solve(((new - old)/0.05 + speed*new.dx(0))*TestFunction(V)*dx == 0, new)
        return new

    expected = oracle.expected(lambda: (ic, lambda given: model(given, ic)), 2)
    for hold in speed, ["speed"]:
        assert compute_gst(ic, model, 2, hold=hold).sigma == pytest.approx(expected, rel=1e-6)
    assert compute_gst(*scaled_by(largest), hold="rate").sigma == pytest.approx([1])


@pytest.mark.parallel([1, 2])
def test_a_model_that_does_not_repeat_itself():
    V, x, ic = line()
    t = Constant(0.0, name="t")

    def model(ic):
        t.assign(t + 0.1)
        return Function(V).interpolate((1 + t)*ic)
    with pytest.raises(GSTError, match="does not repeat.*'t'"):
        compute_gst(ic, model)


def test_a_wrong_block_is_refused():
    with pytest.raises(GSTError, match="wrong derivative"):
        compute_gst(*with_own_block("wrong tangent"))


@pytest.mark.parametrize("parameters", [
    {"snes_rtol": 1e-3}, {"snes_atol": 1e-3},
    {"snes_rtol": 1e-4, "ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-2}])
@pytest.mark.parametrize("size", [0, 1])
def test_loose_tolerances_are_no_fault(parameters, size):
    ic = line()[2]
    ic.assign(size*ic)
    expected = oracle.expected(lambda: (ic, kinds.stepped(burgers_form)), 1)
    assert compute_gst(ic, kinds.stepped(burgers_form, parameters=parameters)).sigma == pytest.approx(expected, rel=1e-3)


def test_a_harmless_link_beside_a_loose_solver():
    """At rest, a viscosity that follows the largest speed changes nothing to first order."""
    V, x, ic = line()

    def model(ic, parameters=TIGHT):
        old, new, viscosity = Function(V).assign(ic), Function(V), Constant(0.0)
        viscosity.assign(0.02 + abs(old.dat.data_ro).max())
        solve(burgers_form(new, old, viscosity) == 0, new, solver_parameters=parameters)
        return new
    loose = {"snes_rtol": 1e-2, "ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-3}
    assert compute_gst(ic.assign(0), lambda ic: model(ic, loose)).sigma == pytest.approx([1], rel=1e-6)


def pointwise(formula, start, steps=1):
    V = FunctionSpace(UnitIntervalMesh(4), "DG", 0)

    def model(ic):
        u = Function(V).assign(ic)
        for _ in range(steps):
            u.assign(Function(V).interpolate(formula(u)))
        return u
    return Function(V).assign(start), model


@pytest.mark.parametrize("steps", [15, 35])
def test_a_chaotic_window_is_no_fault(steps):
    value, slope = 0.3, 1
    for _ in range(steps):
        value, slope = 4*value*(1 - value), slope*4*(1 - 2*value)
    assert compute_gst(*pointwise(lambda u: 4*u*(1 - u), 0.3, steps)).sigma == pytest.approx([abs(slope)], rel=1e-4)


def test_a_kink_is_no_fault():
    assert compute_gst(*pointwise(lambda u: u + abs(u - 1 - 1e-8)/2, 1)).sigma == pytest.approx([0.5])
    with pytest.warns(GSTWarning, match="kink"):
        assert compute_gst(*pointwise(lambda u: u + abs(u - 1)/2, 1)).sigma == pytest.approx([1])


def test_a_limiter_on_a_flat_field_is_a_kink():
    V = FunctionSpace(UnitIntervalMesh(8), "DG", 1, variant="equispaced")

    def model(ic):
        VertexBasedLimiter(V).apply(ic)
        return ic
    with pytest.warns(GSTWarning, match="kink"):
        assert 0 < compute_gst(Function(V).assign(1), model).sigma[0] < 2


def test_a_clip_of_a_dry_field_is_seen():
    V, x, ic = line()

    def model(ic):
        u = Function(V).assign(ic)
        u.dat.data[u.dat.data < 0] = 0
        return u
    with pytest.raises(GSTError, match=r"written at line \d+"):
        compute_gst(ic.interpolate(max_value(x - 0.8, 0)), model)


@pytest.mark.parametrize("start, tolerance", [(0, 1e-10), (0, 1e-6), (2, 1e-8)])
def test_a_loop_to_a_tolerance_at_a_steady_state(start, tolerance):
    ic, _ = pointwise(None, start)

    def model(ic, tolerance=tolerance):
        """Iterates u = ic + (u - start)/2, whose derivative is 2."""
        u = Function(ic)
        for _ in range(40):
            new = Function(ic).assign(ic + (u - start)/2)
            change, u = errornorm(new, u), new
            if change < tolerance:
                break
        return u
    with pytest.raises(GSTError, match="loops a fixed length"):
        compute_gst(ic, model)
    assert compute_gst(ic, lambda ic: model(ic, -1)).sigma == pytest.approx([2])


@pytest.mark.parallel([1, 2])
def test_a_species_that_is_absent_and_stays_so():
    V, x, _ = line(5)
    ic, (p, q) = Function(V*V), TestFunctions(V*V)
    ic.sub(0).interpolate(0.5 + 0.3*sin(3*x))

    def model(old):
        new = Function(old)
        (a, b), (a0, b0) = split(new), split(old)
        solve(((a - a0 + 0.3*a*b - 0.2*b)*p + 0.03*a.dx(0)*p.dx(0) + (b - b0 - 0.4*a*b)*q + 0.01*b.dx(0)*q.dx(0))*dx == 0,
              new, solver_parameters=TIGHT)
        return new
    L = Propagator.of(model, ic)
    assert verify(L) and np.allclose(L.to_dense(), oracle.jacobian(ic, model), atol=1e-8)


def test_a_state_at_rest_in_tiny_units():
    assert compute_gst(*pointwise(lambda u: 1e-15*sin(2e15*u), 0)).sigma == pytest.approx([2])


def test_every_analysis_takes_it():
    V, x, ic = line()
    run = kinds.stepped(burgers_form)
    L, matrix = Propagator.of(run, ic.assign(0)), oracle.jacobian(ic, run)
    mass = oracle.masses(ic)
    assert growth_curve(L, {1: 1, 3: 3}, 2).sigma[1] == pytest.approx(
        oracle.singular_values(np.linalg.matrix_power(matrix, 3), mass, mass)[:2], rel=1e-6)
    assert compute_modes(L, 2).multipliers == pytest.approx(np.sort(abs(np.linalg.eigvals(matrix)))[:-3:-1], rel=1e-6)
    assert nonlinear_optimal(L, 1e-5).growth == pytest.approx(1, rel=1e-4)
    assert compute_gst(ic, run, engine="tape").sigma == pytest.approx([1])


@pytest.mark.parallel([1, 2])
def test_mistakes():
    V, x, ic = line()
    model = counted(lambda ic: Function(V).assign(2*ic))
    for options, words in [({"nsv": 0}, "nsv"), ({"ic_norm": "energy"}, "ic_norm"), ({"hold": 0.1}, "Constant"),
                           ({"check": -0.5}, "misfit"), ({"tape": None}, "no option"), ({"ic": "u"}, "must be a Function")]:
        with pytest.raises(GSTError, match=words):
            compute_gst(**{"ic": ic, "final": model, **options})
    assert not model.calls

    def paused(ic):
        with stop_annotating():
            return model(ic)
    for call, words in [
            (lambda: compute_gst(ic, model, hold="dt"), "called 'dt'"), (lambda: Propagator.of(ic, model), "order"),
            (lambda: compute_gst(ic, model, hold=Constant(1)), "does not use"),
            (lambda: compute_gst(ic, lambda ic: None), "must return"), (lambda: compute_gst(ic, paused), "annotation"),
            (lambda: compute_gst(ic, lambda: ic), "one argument"), (lambda: compute_gst(ic, ic, hold="t"), "function")]:
        with pytest.raises(GSTError, match=words):
            call()
    assert not annotate_tape()


def test_lyapunov_checks_its_first_window_and_keeps_its_clock():
    ic, _ = pointwise(None, 1)
    time, rate = 0, Constant(0.0)

    def forced(u):
        nonlocal time
        time += 1
        rate.assign(rate + 0.1*time)
        u.assign((1 + rate)*u)

    spectrum = lyapunov_spectrum(forced, ic, 1, 3)
    assert spectrum.exponents == pytest.approx([np.log(1.1*1.3*1.6)/3]) and time == 3 and "second run" in str(spectrum)

    def normalised(u):
        u.assign(u*Constant(2/largest(u), name="factor"))

    with pytest.raises(GSTError, match="'factor'.*hold="):
        lyapunov_spectrum(normalised, ic, 1, 2)
    assert lyapunov_spectrum(normalised, ic, 1, 2, hold="factor").exponents == pytest.approx([np.log(2)/2])


def fluid_at_rest():
    """Its velocity comes out as rounding noise, and the pressure, which has a size, is never read."""
    mesh = UnitSquareMesh(2, 2)
    W = VectorFunctionSpace(mesh, "CG", 2)*FunctionSpace(mesh, "CG", 1)
    ic = Function(W)
    ic.sub(1).interpolate(9.81*(1 - SpatialCoordinate(mesh)[1]))
    (u, p), (w, q) = TrialFunctions(W), TestFunctions(W)

    def run(z):
        new, operator = Function(W), (inner(u, w) + 0.01*inner(grad(u), grad(w)) - p*div(w) + q*div(u))*dx
        solve(operator == (inner(split(z)[0], w) - 9.81*w[1])*dx, new, DirichletBC(W.sub(0), 0, (1, 2, 3)))
        return new
    return ic, run


def zero_state_from_an_old_guess():
    V, x, guess = line()

    def run(u):
        new = Function(V).assign(guess)
        solve(burgers_form(new, u) == 0, new, solver_parameters={"snes_rtol": 1e-14})
        return new
    return Function(V), run


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [fluid_at_rest, zero_state_from_an_old_guess], ids=named)
def test_a_field_that_is_only_noise_sets_no_scale(case):
    ic, run = case()
    L = Propagator.of(run, ic)
    optimal = GSTSolver(L).solve()[0]
    expected = norm(Function(ic).assign(run(Function(ic).assign(ic + 1e-6*optimal.initial)) - run(ic)))/1e-6
    assert (optimal.sigma, perturbed_growth(L, optimal.initial, 1e-6)[-1]) == pytest.approx([expected]*2, rel=1e-4)
    assert verify(L)
