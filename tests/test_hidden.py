"""What lies beside the recorded equations: further state, callbacks, the mesh, and what earlier calls left behind."""
import gc
import weakref

import numpy as np
import pytest
from cases import field, kinds, models, oracle
from cases.models import TIGHT, burgers_form, line
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, Tape, set_working_tape, taylor_test
from helpers import EXPECTED, named, random_like, recorded, recording, run_python, watched_run

from firedrake_gst import *

pytestmark = pytest.mark.filterwarnings("error::firedrake_gst.GSTWarning")
both_ways = pytest.mark.parametrize("record_case", [recorded, watched_run], ids=named)


@pytest.mark.parallel([1, 2])
@both_ways
@pytest.mark.parametrize("case", [field.interpolation_from_split, field.held_nodes_dummy_marker], ids=named)
def test_ordinary_models(record_case, case):
    model = case()  # once: a mesh that is built again can be partitioned otherwise
    if COMM_WORLD.size > 1 and case is field.held_nodes_dummy_marker:  # its nodes are numbers on each rank
        expected = oracle.expected(lambda: model, 3)
    else:
        expected = EXPECTED[case.__name__]
    assert compute_gst(*record_case(lambda: model), 3).sigma == pytest.approx(expected, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family, degree", [("DG", 0), ("R", 0)])
def test_interpolation_from_all_fields_into_several(family, degree):
    V = line(4)[0]
    ic = random_like(Function(V*FunctionSpace(V.mesh(), family, degree)))

    def run(ic):
        first, second = split(ic)
        broken = FunctionSpace(V.mesh(), "DG", 0)
        return Function(broken*broken).interpolate(as_vector([first*sin(second), first**2]))
    assert np.allclose(Propagator.between(*recorded(lambda: (ic, run))).to_dense(), oracle.jacobian(ic, run), atol=1e-8)


@pytest.mark.parallel([1, 2])
@both_ways
def test_an_older_time_level_outside_the_input(record_case):
    L = Propagator.between(*record_case(field.bdf2_with_one_level))
    for call in (lambda: L**2), (lambda: compute_modes(L, 1)), (lambda: growth_curve(L, {1: 1, 2: 2})):
        with pytest.raises(GSTError, match="whole state.*also hands 'function_"):
            call()
    ic, run = field.bdf2_with_one_level()
    with pytest.raises(GSTError, match="lyapunov_spectrum takes the input for the whole state"):
        lyapunov_spectrum(run, ic, 1, 2)


def split_scheme(step, first, second):
    return lambda u: (step(u, first), step(first, u))


def history_by_projection(step, first, second):
    return lambda u: (step(u, first), first.project(2*u))


def delay(step, first, second):
    return lambda u: (old := u.copy(deepcopy=True), step(u, second), second.assign(first), first.assign(old))


def levels_shifted_first(step, first, second):
    return lambda u: (second.assign(first), first.assign(u), step(u, second))


def levels_swapped_by_reference(step, *levels):
    levels = list(levels)
    return lambda u: (levels[1].assign(u), step(u, levels[0]), levels.reverse())


@pytest.mark.parametrize("scheme", [split_scheme, history_by_projection, delay, levels_shifted_first,
                                    levels_swapped_by_reference], ids=named)
def test_other_ways_to_hand_on_a_state(scheme):
    V = line()[0]

    def step(u, source):
        solve(TrialFunction(V)*TestFunction(V)*dx == (u + source/2)*TestFunction(V)*dx, new := Function(V))
        u.assign(new)

    def case():
        advance = scheme(step, Function(V, name="level"), Function(V, name="level"))
        return Function(V), lambda u: advance(u) and u

    calls = [lambda: Propagator.of(*case()[::-1])**2, lambda: lyapunov_spectrum(*case()[::-1], 1, 2)]
    if scheme is not levels_swapped_by_reference:  # of which the tape of one window shows nothing
        calls.append(lambda: Propagator.between(*recorded(case))**2)
    for call in calls:
        with pytest.raises(GSTError, match="whole state.*hands 'level'"):
            call()


def wave_step(reads_velocity):
    V, x, _ = line(6)
    state, new = Function(V*V, name="state"), Function(V*V)
    (h, u), (h0, u0), (v, w) = split(new), split(state), TestFunctions(V*V)
    with recording():
        solve(((h - h0 + 0.1*u.dx(0))*v + (u - reads_velocity*u0 + 0.1*h.dx(0))*w)*dx == 0, new)
        state.assign(new)
    return Propagator.between(state.sub(0), state.sub(0))


def test_another_field_is_hidden_state_only_if_it_matters():
    with pytest.raises(GSTError, match="the rest of 'state'"):
        wave_step(Constant(1))**2
    L = wave_step(Constant(0))
    assert np.allclose((L**2).to_dense(), L.to_dense() @ L.to_dense())


def test_a_guess_a_clock_and_work_arrays_are_no_hidden_state():
    V, x, u = line()
    new, total, t = Function(V), Function(V), Constant(0.0)

    def step(u):
        nonlocal total
        total.assign(0)
        solve(burgers_form(new, u) + t*Constant(0)*TestFunction(V)*dx == 0, new, solver_parameters=TIGHT)
        total += new
        t.assign(t + 1)
        return u.assign(total)

    matrix = oracle.jacobian(u.assign(0), step)
    new.assign(0)
    assert np.allclose((Propagator.between(*watched_run(lambda: (u, step)))**2).to_dense(), matrix @ matrix, atol=1e-8)
    assert lyapunov_spectrum(step, u, len(matrix), 1).exponents.sum() == pytest.approx(np.log(np.linalg.det(matrix)))


@both_ways
def test_a_guess_in_a_list_of_inputs(record_case):
    ic, run = field.all_time_levels_listed()
    _, final = record_case(lambda: (ic, run))
    assert np.array_equal(*(Propagator.between(ends, final).to_dense() for ends in (run.levels, run.marks)))


@pytest.mark.parallel([1, 2])
def test_a_mesh_that_changed_after_the_run():
    with pytest.raises(GSTError, match="mesh has changed"):
        compute_gst(*recorded(field.mesh_scaled_after_the_run))
    ic, final = recorded(models.picard_jacobian)
    L = Propagator.between(ic, final)
    ic.function_space().mesh().coordinates.dat.data[:] *= 2
    for call in (lambda: GSTSolver(L).solve()), (lambda: compute_gst(ic, final)):
        with pytest.raises(GSTError, match="mesh has changed"):
            call()


@pytest.mark.parallel([1, 2])
@both_ways
def test_a_tape_that_was_evaluated_elsewhere(record_case):
    ic, run = models.picard_jacobian()
    control = Control(ic)
    _, final = record_case(lambda: (ic, run))
    with recording():
        rf = ReducedFunctional(assemble(final**2*dx), control)
    taylor_test(rf, ic, Function(ic.function_space()).assign(1))
    with pytest.warns(GSTWarning, match="evaluated again"):
        compute_gst(ic, final)
    rf(ic)
    assert compute_gst(ic, final).sigma == pytest.approx(EXPECTED["picard_jacobian"][:1], rel=1e-6)


def with_callbacks(size, **callbacks):
    ic = line()[2]
    return ic.assign(size*ic), field.stepped(burgers_form, keywords=lambda new: callbacks)


@pytest.mark.parallel([1, 2])
def test_callbacks():
    watchers = {"pre_function_callback": lambda X: X.norm(), "post_function_callback": lambda X, F: F.norm(),
                "post_jacobian_callback": lambda X, J: J.norm()}
    for size, record_case in (1, recorded), (0, watched_run):
        expected = oracle.expected(lambda size=size: with_callbacks(size), 1)
        ends = record_case(lambda size=size: with_callbacks(size, **watchers))
        assert compute_gst(*ends).sigma == pytest.approx(expected, rel=1e-6)
    with pytest.warns(GSTWarning, match="pre_function_callback"):
        compute_gst(*recorded(field.source_from_a_callback_at_rest))
    ic, run = with_callbacks(0, post_function_callback=lambda X, F: F.axpy(0.1, X))
    with pytest.warns(GSTWarning, match="post_function_callback"):
        compute_gst(*watched_run(lambda: (ic, run)))
    with pytest.raises(GSTError, match="callback"):
        compute_gst(ic, run)


def test_bc_apply_without_record_is_served_with_ic_bcs():
    ic, final = recorded(field.walls_applied_before_every_step)
    other, run = field.walls_applied_before_every_step()
    mass, inner = oracle.masses(other), np.diag(oracle.dense(TrialFunction(other.function_space())*TestFunction(
        other.function_space())*ds)) == 0
    expected = oracle.singular_values(oracle.jacobian(other, run), mass, mass, np.eye(len(mass))[:, inner])
    gst = compute_gst(ic, final, ic_bcs=DirichletBC(ic.function_space(), 0, "on_boundary"))
    assert gst.sigma == pytest.approx(expected[:1], rel=1e-6)


def test_one_bc_apply_without_record_gets_a_warning():
    with pytest.warns(GSTWarning, match=r"bc.apply.*record\(\)"):
        compute_gst(*recorded(lambda: field._walls_applied_first(1)))


@pytest.mark.parametrize("keeps_propagators", [False, True])
def test_a_parameter_sweep_without_the_collector(keeps_propagators):
    V, x, ic = line()
    nu, kept = Function(FunctionSpace(V.mesh(), "R", 0)), []
    run = kinds.stepped(lambda new, old: burgers_form(new, old, nu))
    gc.disable()
    try:
        for value in 0.02, 0.05:
            nu.assign(value)
            with set_working_tape(Tape()):
                L = Propagator.between(*recorded(lambda: (ic, run)))
            sigma = GSTSolver(L).solve().sigma
            kept += [L]*keeps_propagators
            del L
    finally:
        gc.enable()
    assert sigma == pytest.approx(oracle.expected(lambda: (ic, run), 1), rel=1e-6)


@both_ways
@pytest.mark.parametrize("analyse", [compute_gst, lambda *ends: verify(Propagator.between(*ends))])
def test_an_analysis_does_not_keep_a_dropped_tape_alive(record_case, analyse):
    ic, run = models.picard_jacobian()
    gc.disable()
    try:
        with set_working_tape(Tape()):
            analyse(*record_case(lambda: (ic, run)))
            variable = weakref.ref(ic.block_variable)
        assert variable() is None
    finally:
        gc.enable()


def test_ranks_that_collect_garbage_at_different_times():
    output = run_python("-c", """if True:
        import gc
        from cases import models
        from firedrake import COMM_WORLD, PETSc
        from firedrake.adjoint import Tape, set_working_tape
        from helpers import recorded
        from firedrake_gst import compute_gst
        gc.disable()
        ic, run = models.picard_jacobian()
        for _ in range(3):
            set_working_tape(Tape())
            PETSc.Sys.Print(compute_gst(*recorded(lambda: (ic, run))).sigma[0])
            set_working_tape(Tape())
            if COMM_WORLD.rank == 0:
                gc.collect()
        """, ranks=2, timeout=120)
    assert list(map(float, output.split())) == pytest.approx(EXPECTED["picard_jacobian"][:1]*3, rel=1e-6)


def test_a_block_of_a_later_firedrake_is_refused(fresh_tape):
    ends = recorded(models.picard_jacobian)
    block = next(block for block in fresh_tape.get_blocks() if "Solve" in type(block).__name__)
    block.__class__ = type("CachedSolverBlock", (type(block),), {"__module__": type(block).__module__})
    with pytest.raises(GSTError, match="CachedSolverBlock.*supports Firedrake 20"):
        compute_gst(*ends)
