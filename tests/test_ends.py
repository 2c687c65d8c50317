"""Which values on the tape the input and the output are, and what an analysis leaves alone."""
import re

import numpy as np
import pytest
from cases import kinds, models, oracle
from cases.models import TIGHT, burgers_form, line
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, Tape, annotate_tape, set_working_tape, stop_annotating
from helpers import EXPECTED, named, random_like, recorded, recording
from pyadjoint.reduced_functional import AbstractReducedFunctional

from firedrake_gst import GSTError, GSTSolver, GSTWarning, Propagator, compute_gst, record, snapshot


def advance(u, steps):
    new = Function(u.function_space())
    for _ in range(steps):
        solve(burgers_form(new, u) == 0, new, DirichletBC(u.function_space(), 0, "on_boundary"), solver_parameters=TIGHT)
        u.assign(new)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("spelling", ["name", "function", "control", "snapshot", "list"])
def test_spellings(spelling):
    V, x, start = line()
    with recording():
        u = Function(V, name="State").assign(start)
        ic = {"name": "State", "function": u, "control": Control(u), "snapshot": snapshot(u), "list": [u]}[spelling]
        advance(u, 4)
        final = {"control": Control(u), "snapshot": snapshot(u)}.get(spelling, ic)
        if spelling in ("control", "snapshot"):
            advance(u, 1)
    gst = compute_gst(ic, final, 2)
    assert gst.sigma == pytest.approx(EXPECTED["free_solve"][:2], rel=1e-6)
    assert isinstance(gst[0].initial, list) == (spelling == "list")


def test_a_window_in_the_middle_of_a_run():
    V, x, u = line()
    with recording():
        advance(u, 2)
        middle, start = Function(u), snapshot(u)
        advance(u, 2)

    def run(ic):
        advance(ic, 2)
        return ic
    mass = oracle.masses(u)
    expected = oracle.singular_values(oracle.jacobian(middle, run), mass, mass)
    assert compute_gst(start, u, 2).sigma == pytest.approx(expected[:2], rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_scaling_the_state_before_the_loop_is_part_of_filling_it():
    V, x, start = line()
    with recording():
        u = Function(V).assign(3*start)
        u /= norm(u)
        u.interpolate(norm(start)*u)
        advance(u, 4)
    assert compute_gst(u, u, 2).sigma == pytest.approx(EXPECTED["free_solve"][:2], rel=1e-6)


def test_scaling_the_state_in_every_step_is_part_of_the_model():
    def run(u):
        for _ in range(3):
            u *= 0.8
            advance(u, 1)
        return u
    V, x, u = line()
    mass = oracle.masses(u)
    expected = oracle.singular_values(oracle.jacobian(u, run), mass, mass)
    with recording():
        run(u)
    assert compute_gst(u, u, 2).sigma == pytest.approx(expected[:2], rel=1e-6)


def through_an_array(u):
    copy = Function(u.function_space())
    copy.dat.data[:] = u.dat.data_ro
    u.assign(copy)


def with_annotation_paused(u):
    with stop_annotating():
        filtered = Function(u.function_space()).assign(0.5*u)
    u.assign(filtered)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("way, change", [
    (record, through_an_array), (recording, with_annotation_paused),
    (recording, lambda u: u.zero(subset=DirichletBC(u.function_space(), 0, 1).node_set))], ids=named)
def test_a_broken_chain_does_not_move_the_start(way, change):
    u = line()[2]
    with way():
        advance(u, 2)
        change(u)
        advance(u, 2)
    with pytest.raises(GSTError, match="none of the earlier steps"):
        compute_gst(u, u)


@pytest.mark.filterwarnings("error::firedrake_gst.GSTWarning")
def test_new_runs_on_one_tape():
    V, x, start = line()
    u = Function(V)
    with record():
        for source in start, start.copy(deepcopy=True, annotate=False):
            advance(u.assign(source), 4)
            if source is start:  # one run that is never analysed
                advance(u.assign(start), 4)
            assert compute_gst(u, u).sigma == pytest.approx(EXPECTED["free_solve"][:1], rel=1e-6)


def test_a_first_step_in_place_is_not_dropped_in_silence():
    u = line()[2]
    with record():
        u.interpolate(u + 0.5*u*(1 - u))
        advance(u, 2)
    with pytest.warns(GSTWarning, match="starts after an update"):
        compute_gst(u, u)


def test_the_unknown_of_the_time_step_starts_late_with_a_warning():
    V, x, old = line()
    with record():
        new = Function(V).assign(old)
        for _ in range(3):
            solve(burgers_form(new, old) == 0, new, solver_parameters=TIGHT)
            old.assign(new)
    with pytest.warns(GSTWarning, match="only a Newton guess"):
        assert re.search(r"first used, at line \d+ of test_ends.py, and has 2 steps", str(compute_gst(new, old)))


@pytest.mark.parametrize("is_stepped_itself", [True, False])
def test_normalising_the_input_is_part_of_filling_it(is_stepped_itself):
    V, x, start = line()
    size = norm(start)
    with record():
        ic = Function(V).assign(3*start)
        ic.assign(ic/Constant(norm(ic)/size))
        u = ic if is_stepped_itself else Function(V).assign(ic)
        advance(u, 4)
    assert compute_gst(ic, u, 2).sigma == pytest.approx(EXPECTED["free_solve"][:2], rel=1e-6)


def leapfrog(levels):
    older, u = levels
    for _ in range(2):
        mean = Function(u.function_space()).assign(1.5*u - 0.5*older)
        older.assign(u)
        advance(mean, 1)
        u.assign(mean)
    return levels


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("pin, spin_up", [(snapshot, 0), (snapshot, 1), (Control, 0), (lambda f: f, 0)], ids=named)
def test_inputs_that_were_made_from_each_other_are_independent(pin, spin_up):
    V, x, start = line(6)
    with record():
        u = Function(V).assign(start)
        for _ in range(spin_up):
            advance(u, 1)
        levels = [Function(V).assign(u), u]
        ic, before = [pin(f) for f in levels], oracle.values(levels)
        leapfrog(levels)
    matrix = oracle.jacobian(oracle.with_values(levels, before), leapfrog)
    direction = random_like(levels)
    assert np.allclose(oracle.values(Propagator.between(ic, levels).tlm(direction)), matrix @ oracle.values(direction),
                       atol=1e-8)


def test_a_later_snapshot_is_perturbed_on_top_of_an_earlier_one():
    V, x, u = line(6)
    with record():
        first = snapshot(u)
        advance(u, 1)
        second = snapshot(u)
        advance(u, 1)
    apart = [Propagator.between(start, u).to_dense() for start in (first, second)]
    assert np.allclose(Propagator.between([first, second], u).to_dense(), np.hstack(apart)) and apart[0].any()


def test_input_is_the_state_after_it_was_filled_one_piece_at_a_time():
    start, run = models.split_step()
    with recording():
        ic = Function(start.function_space(), name="start")
        ic.sub(0).assign(start.sub(0))
        ic.sub(1).assign(start.sub(1))
        final = run(ic)
    assert compute_gst("start", final, 3).sigma == pytest.approx(EXPECTED["split_step"][:3], rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_subfunctions_as_ends():
    ic, run = models.split_step()
    matrix = oracle.jacobian(Function(ic.sub(1)), lambda part: Function(run(filled(ic, part)).sub(0)))
    with recording():
        final = run(ic)
    mass = oracle.masses(Function(ic.sub(1).function_space().collapse()))
    assert compute_gst(ic.sub(1), final.sub(0), 2).sigma == pytest.approx(
        oracle.singular_values(matrix, mass, mass)[:2], rel=1e-6)


def filled(whole, part):
    copy = Function(whole)
    copy.sub(1).assign(part)
    return copy


def test_another_tape():
    with set_working_tape(Tape()) as tape:
        ends = recorded(models.free_solve)
    assert compute_gst(*ends, tape=tape).sigma == pytest.approx(EXPECTED["free_solve"][:1], rel=1e-6)


@pytest.mark.parametrize("engine", ["linearised", "tape"])
@pytest.mark.parametrize("annotating", [False, True])
def test_nothing_is_changed(fresh_tape, engine, annotating):
    ic, final = recorded(models.free_solve)
    before = len(fresh_tape.get_blocks()), oracle.values(ic), oracle.values(final), final.block_variable
    with recording() if annotating else np.errstate():
        compute_gst(ic, final, engine=engine)
        assert annotate_tape() == annotating
    np.testing.assert_equal((len(fresh_tape.get_blocks()), oracle.values(ic), oracle.values(final), final.block_variable),
                            before)


def test_a_propagator_outlives_changes_to_the_model(fresh_tape):
    ic, final = recorded(models.picard_jacobian)
    L = Propagator.between(ic, final, memory=0)
    ic.assign(7), final.assign(7)
    fresh_tape.clear_tape()
    assert GSTSolver(L).solve().sigma == pytest.approx(EXPECTED["picard_jacobian"][:1], rel=1e-6)


@pytest.mark.parametrize("case", [models.oscillating_inflow, kinds.condition_from_the_state])
def test_reevaluation_with_changing_boundary_data(case):
    ic, run = case()
    other, mass = Function(ic).assign(0.5*ic), oracle.masses(ic)
    expected = oracle.singular_values(oracle.jacobian(other, run), mass, mass)
    with recording():
        rf = ReducedFunctional(run(ic), Control(ic))
    solver = GSTSolver(Propagator(rf), 2)
    rf(other)
    assert solver.solve().sigma == pytest.approx(expected[:2], rel=1e-6)


class Doubled(AbstractReducedFunctional):
    """A functional of a user's own, with no tape at all."""

    def __init__(self, f):
        self._controls = [Control(f)]

    controls = property(lambda self: self._controls)

    def __call__(self, values):
        return Function(values).assign(2*values)

    tlm = __call__

    def derivative(self, adj_input=1.0, apply_riesz=False):
        return Cofunction(adj_input.function_space()).assign(2*adj_input)

    def hessian(self, *_, **__):
        raise NotImplementedError


def test_any_reduced_functional():
    assert GSTSolver(Propagator(Doubled(line()[2]), engine="tape"), 3).solve().sigma == pytest.approx([2, 2, 2])
