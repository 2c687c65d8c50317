import gc

import numpy as np
import pytest
from cases import elements, models, oracle
from firedrake import *
from firedrake.adjoint import annotate_tape, get_working_tape
from helpers import dense_case, diagonal_model
from pyadjoint import Block

from firedrake_gst import GSTError, GSTWarning, lyapunov_spectrum


def henon_state():
    V = FunctionSpace(UnitIntervalMesh(1, comm=COMM_SELF), "DG", 0)
    return [Function(V).assign(0.1), Function(V).assign(0.2)]


def henon(state):
    x, y = state
    return [Function(x.function_space()).interpolate(1 - 1.4*x**2 + y), Function(x.function_space()).assign(0.3*x)]


def test_henon_map_against_its_jacobians(fresh_tape):
    state = henon_state()
    result = lyapunov_spectrum(henon, state, 2, 25, 2.0, discard=20)
    (x, y), basis, logs = (0.1, 0.2), np.eye(2), []
    for _ in range(45):
        basis, triangle = np.linalg.qr(np.array([[-2.8*x, 1], [0.3, 0]]) @ basis)
        x, y = 1 - 1.4*x**2 + y, 0.3*x
        logs.append(np.log(abs(np.diag(triangle))))
    assert result.history == pytest.approx(np.cumsum(logs[20:], axis=0)/result.times[:, None], abs=1e-6)
    assert result.exponents.sum() == pytest.approx(np.log(0.3)/2, abs=1e-12)
    assert oracle.values(result.state) == pytest.approx([x, y], abs=1e-6)
    assert abs(oracle.values(result.vectors[0]) @ basis[:, 0]) == pytest.approx(1)
    assert list(oracle.values(state)) == [0.1, 0.2] and "2 Lyapunov exponents" in str(result)
    assert get_working_tape() is fresh_tape and not fresh_tape.get_blocks() and not annotate_tape()


def test_exponents_descend_before_they_have_converged():
    def stretch(state):
        return [Function(f.function_space()).assign(rate*f) for f, rate in zip(state, rates)]

    for rates in (1.0, 1.1), (1.1, 1.0):
        exponents = lyapunov_spectrum(stretch, henon_state(), 2, 1).exponents
        assert exponents[0] > exponents[1] and exponents.sum() == pytest.approx(np.log(np.prod(rates)))


@pytest.mark.parallel([1, 2])
def test_linear_model_with_one_solver_and_zero_mean():
    ic, _, matrix = dense_case(models.double_values)
    V = ic.function_space()
    u, new, w, v = Function(ic), Function(V), TrialFunction(V), TestFunction(V)
    solver = LinearVariationalSolver(
        LinearVariationalProblem((w*v + 0.02*(w.dx(0)*v + 0.1*w.dx(0)*v.dx(0)))*dx, u*v*dx, new))

    def advance(u):
        for _ in range(5):
            solver.solve()
            u.assign(new)
    result = lyapunov_spectrum(advance, u, 4, 3, discard=12, constraint=w*TestFunction(FunctionSpace(V.mesh(), "R", 0))*dx)
    assert result.exponents == pytest.approx(np.log(np.sort(abs(np.linalg.eigvals(matrix)))[::-1][1:5]), abs=1e-5)


def test_windows_are_dropped():
    counts = []

    def advance(state):
        if len(counts) in (5, 29):
            gc.collect()
        counts.append(len(counts) in (5, 29) and sum(issubclass(type(o), (Block, Function)) for o in gc.get_objects()))
        return henon(state)
    lyapunov_spectrum(advance, henon_state(), 1, 30)
    assert 0 < counts[29] <= counts[5]


def test_vectors_that_collapse():
    u, factor = diagonal_model([1, 0, 0])
    with pytest.raises(GSTError, match="ask for n=1"):
        lyapunov_spectrum(lambda u: Function(u.function_space()).interpolate(factor*u), u, 2, 3)


class Killed(Exception):
    pass


def counting(advance, calls, most=np.inf):
    def counted(state):
        if len(calls) >= most:
            raise Killed
        calls.append(None)
        return advance(state)
    return counted


def two_fields(scales=(1.0, 1.0), rate=1.0, pulse=0.0, comm=COMM_WORLD):
    """Two fields in units of their own, with the norm that goes with those. A pulse comes at a time that a clock keeps."""
    V = FunctionSpace(UnitIntervalMesh(5, comm=comm), "CG", 1)
    x, = SpatialCoordinate(V.mesh())
    R = FunctionSpace(V.mesh(), "R", 0)
    a, b, rate, pulse, clock = (Function(R).assign(value) for value in (*scales, rate, pulse, 0))
    has_clock, state = bool(float(pulse)), [Function(V).interpolate(a*(0.2 + x)), Function(V).interpolate(b*x*x)]

    def advance(state):
        p, q = state[0]/a, state[1]/b
        if has_clock:
            clock.assign(float(clock) + 1)
        kick = conditional(gt(clock, 6.5), pulse, 0)
        return [Function(V).interpolate(a*(sin(p) + 0.3*q + x + kick)), Function(V).interpolate(b*(0.5*rate*q*cos(q) + p/3))]
    return advance, state, [TrialFunction(V)*TestFunction(V)/scale**2*dx for scale in (a, b)]


def spectrum_of(model, windows, calls=None, most=np.inf, **options):
    advance, state, norm = model
    return lyapunov_spectrum(counting(advance, [] if calls is None else calls, most), state, 3, windows, discard=1,
                             **{"norm": norm} | options)


@pytest.mark.parametrize("seed", range(2))
def test_units_change_nothing(seed):
    scales = 10**np.random.default_rng(seed).uniform(6, 12, 2)
    scales[seed] = 1/scales[seed]
    assert spectrum_of(two_fields(scales), 2).history == pytest.approx(spectrum_of(two_fields(), 2).history, rel=1e-9)


@pytest.mark.parametrize("growth, is_refused", [(1e9, False), (5e12, True), (1e20, True)])
def test_a_window_that_is_too_long_for_the_weaker_vector(growth, is_refused):
    """Stretches by `growth` along (0.6, 0.8), and by a half across it."""
    def advance(state):
        x, y = state
        along, across = (Function(x.function_space()).assign(value) for value in (0.6*x + 0.8*y, 0.8*x - 0.6*y))
        return [Function(x.function_space()).assign(a*growth*along + b*0.5*across) for a, b in ((0.6, 0.8), (0.8, -0.6))]

    state = [function.zero() for function in henon_state()]
    if is_refused:
        with pytest.raises(GSTError, match="shorten"):
            lyapunov_spectrum(advance, state, 2, 3)
    else:
        assert lyapunov_spectrum(advance, state, 2, 1, discard=2).exponents == pytest.approx(np.log([growth, 0.5]), abs=1e-6)


@pytest.mark.parallel(2)
def test_a_short_run_does_not_depend_on_the_ranks():
    histories = []
    for comm in COMM_WORLD, COMM_SELF:
        V = elements.SPACES["curved RT2"](comm)
        w, v, x = TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())

        def advance(u, w=w, v=v, x=x):
            solve(inner(w, v)*dx(degree=6) == x[0]*inner(u, v)*dx(degree=6), new := Function(u.function_space()))
            return new
        histories.append(lyapunov_spectrum(advance, Function(V), 2, 1, norm=inner(w, v)*dx(degree=6)).history)
    assert histories[0] == pytest.approx(histories[1], abs=1e-7)


def test_a_vector_that_becomes_rounding_on_the_way_is_dropped():
    V = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
    state, calls = [Function(V).assign(1), Function(V).assign(1)], []

    def advance(state):
        x, y = state
        gain = 0.01 if len(calls) < 25 else 1e-15
        large = Function(V).assign(1.7*y)
        return [Function(V).assign(2*x), Function(V).assign(Function(V).assign(large/1.7 + gain*y) - y)]
    with pytest.warns(GSTWarning, match="only 1 of the 2"):
        result = lyapunov_spectrum(counting(advance, calls), state, 2, 8, discard=20)
    assert result.exponents == pytest.approx([np.log(2)]) and "lost in rounding" in str(result)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("pulse, windows, done, repeated", [(0, 21, 19, 2), (0.5, 8, 5, 5), (0, 2, 1, 1)])
def test_a_killed_run_goes_on_from_its_restart_file(folder, pulse, windows, done, repeated):
    path, own = folder/"0", folder/str(COMM_WORLD.rank)
    calls, whole = [], spectrum_of(two_fields(pulse=pulse), windows)
    with pytest.raises(Killed):
        spectrum_of(two_fields(pulse=pulse, comm=COMM_SELF), windows, most=done + 1, restart_file=own)
    COMM_WORLD.Barrier()
    again = spectrum_of(two_fields(pulse=pulse), windows, calls, restart_file=path)
    assert len(calls) == repeated + windows + 2 - done  # with the second run of the first window
    assert again.history == pytest.approx(whole.history, rel=1e-10)
    assert list(map(norm, again.state)) == pytest.approx(list(map(norm, whole.state)), rel=1e-12)
    assert path.stat().st_size < 16*5*20*8  # the samples of sixteen windows


@pytest.mark.parametrize("tick", [1.0, 1])
def test_a_forcing_that_a_python_variable_switches_on_after_the_job_was_killed(tmp_path, tick):
    def run(most=np.inf, **options):
        state, time = henon_state()[0], 0*tick

        def advance(u):
            nonlocal time
            time += tick
            return Function(u.function_space()).assign(Function(u.function_space()).assign(2.0 if time > 6 else 0.5) + u/2)
        return lyapunov_spectrum(counting(advance, [], most), state, 1, 12, **options).state.dat.data_ro[0]

    with pytest.raises(Killed):
        run(4, restart_file=tmp_path/"restart")
    if isinstance(tick, float):
        assert run(restart_file=tmp_path/"restart") == pytest.approx(run(), rel=1e-14)
    else:
        with pytest.warns(GSTWarning, match="late by"):
            run(restart_file=tmp_path/"restart")


def test_the_restart_file_of_another_run_is_left_alone(tmp_path):
    path, scales = tmp_path/"restart", (1e5, 1e-9)
    spectrum_of(two_fields(scales), 3, restart_file=path)
    content = path.read_bytes()
    moved = two_fields(scales)
    moved[1][1].assign(1.001*moved[1][1])
    for model, windows, options in [(two_fields(scales, rate=1.001), 3, {}), (moved, 3, {}), (two_fields(scales), 2, {}),
                                    (two_fields(scales), 3, {"norm": "mass"})]:
        with pytest.raises(GSTError, match="belongs to"):
            spectrum_of(model, windows, restart_file=path, **options)
        assert path.read_bytes() == content
