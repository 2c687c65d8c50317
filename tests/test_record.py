"""What record() records gets the answer of the tape-free oracle, and any other write is seen."""
import inspect

import numpy as np
import pytest
from cases import field, models, oracle, pitfalls, watched
from cases.models import burgers_form, line
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, annotate_tape, continue_annotation, get_working_tape
from helpers import EXPECTED, named, recorded, run_python, watched_run

from firedrake_gst import GSTError, GSTSolver, Propagator, compute_gst, record, snapshot, verify

OPERATIONS = field.RIGHT_ANSWER_UNDER_RECORD + watched.RIGHT_ANSWER + [models.preassembled_matrix]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", OPERATIONS, ids=named)
def test_right_answer_and_the_same_bits(case):
    ic, run = case()
    plain, expected = oracle.values(run(ic.copy(deepcopy=True))), EXPECTED[case.__name__]
    with record():
        final = run(ic)
    assert np.array_equal(oracle.values(final), plain)
    assert compute_gst(ic, final, len(expected)).sigma == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("case", [*pitfalls.RIGHT_ANSWER, models.enclosed_flow, models.nonlocal_term, models.split_step,
                                  models.oscillating_inflow, models.one_newton_step], ids=named)
def test_what_the_tape_alone_gets_right(case):
    expected = EXPECTED[case.__name__][:2]
    assert compute_gst(*watched_run(case), len(expected)).sigma == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("case", field.RIGHT_ANSWER_UNDER_RECORD[:3] + [field.tide_read_into_array], ids=named)
def test_the_tape_alone_is_refused_and_points_to_record(case):
    with pytest.raises(GSTError, match=r"record\(\)") as caught:
        compute_gst(*recorded(case))
    assert "check=False" not in str(caught.value)


@pytest.mark.parallel(2)
def test_a_run_that_a_stale_halo_spoilt_is_refused():
    def model(ic):
        u = Function(ic.function_space()).assign(ic)
        u.dat.halo_valid = False
        u.dat._data[u.dof_dset.size:] = 0  # whatever an earlier step left there
        return project(u.sub(1)**2, u.function_space().sub(1).collapse())
    with pytest.raises(GSTError, match="stale halo"):
        compute_gst(watched.pair(), model)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case, words", watched.REFUSED, ids=named)
def test_refusal(case, words):
    with pytest.raises(GSTError, match=words):
        compute_gst(*watched_run(case))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("write", watched.WRITES, ids=named)
def test_a_write_is_seen_at_rest_and_named_with_its_line(write):
    def named_write(u):
        u.rename("Depth")
        write(u)
    source, first = inspect.getsourcelines(write)
    lines = "|".join(str(first + offset) for offset in range(1, len(source)))
    with pytest.raises(GSTError, match=rf"'Depth' depends on the input.* at line ({lines}) of watched.py"):
        compute_gst(*watched_run(lambda: watched.resting(pitfalls.between_steps(named_write))))


@pytest.mark.parallel([1, 2])
def test_what_is_out_of_reach_is_refused_at_its_line():
    V, x, old = line()
    new, v = Function(V), TestFunction(V)
    F = burgers_form(new, old)
    for call in (lambda: solve(F == 0, new, EquationBC((new - old)*v*ds(1) == 0, new, 1)),
                 lambda: NonlinearVariationalSolver(NonlinearVariationalProblem(F, new)).solve(bounds=(old, old))):
        with pytest.raises(GSTError, match=f"At line {call.__code__.co_firstlineno} of test_record.py"), record():
            call()


def test_hooks_come_out_and_nest():
    V, x, u = line()
    wall, code = DirichletBC(V, 0, 1), inspect.unwrap(DirichletBC.zero).__code__

    def is_hooked():
        blocks = len(get_working_tape().get_blocks())
        continue_annotation()
        wall.zero(u)
        return len(get_working_tape().get_blocks()) > blocks

    with pytest.raises(ZeroDivisionError), record():
        with record():
            assert is_hooked()
        assert annotate_tape() and is_hooked()
        raise ZeroDivisionError
    assert not annotate_tape() and inspect.unwrap(DirichletBC.zero).__code__ is code and type(u.dat.data) is np.ndarray
    assert not is_hooked()
    with record():
        pass
    assert annotate_tape()


def test_a_changed_firedrake_is_refused(monkeypatch):
    monkeypatch.setattr(DirichletBC, "apply", lambda self, r, u=None, weight=1: None)
    with pytest.raises(GSTError, match=r"DirichletBC.apply.*supports Firedrake 20"):
        record()
    assert not annotate_tape() and "hook" not in inspect.unwrap(DirichletBC.zero).__code__.co_filename


def test_record_without_a_with_block():
    output = run_python("-c", """if True:
        from cases import field
        from firedrake.adjoint import get_working_tape
        from firedrake_gst import GSTError, compute_gst, record
        ic, run = field.walls_applied_before_every_step()
        record()
        final = run(ic)
        blocks = len(get_working_tape().get_blocks())
        print(*(compute_gst(ic, final).sigma[0] for _ in range(2)), len(get_working_tape().get_blocks()) - blocks)
        final.dat.data[:] *= 2
        try:
            compute_gst(ic, final)
        except GSTError as error:
            print(error)
        """).splitlines()
    sigma = EXPECTED["walls_applied_before_every_step"][0]
    assert list(map(float, output[0].split())) == pytest.approx([sigma, sigma, 0], rel=1e-6) and "line 10" in output[1]


@pytest.mark.parallel([1, 2])
def test_snapshots_and_changes_after_the_run():
    ic, run = models.picard_jacobian()
    with record():
        start, final = snapshot(ic), run(ic)
        end = snapshot(final)
        final.dat.data[:] = 0
    ic.assign(1)
    gst = compute_gst(start, end)
    assert gst.sigma[0] == pytest.approx(EXPECTED["picard_jacobian"][0], rel=1e-6)
    assert str(gst).endswith("Checked against the recorded equations.")


def test_a_result_says_what_was_held_fixed():
    assert "held fixed" in str(compute_gst(*watched_run(field.tide_read_into_array))).splitlines()[-1]


@pytest.mark.parametrize("case", [field.slope_limited_tracer, field.wall_applied_to_one_field,
                                  watched.continuous_levels], ids=named)
def test_replays_and_the_other_engine(case):
    ends = watched_run(case)
    assert verify(Propagator.between(*ends, memory=0), step=1e-5)
    with pytest.raises(GSTError, match="default engine"):
        compute_gst(*ends, engine="tape")


def test_a_functional_that_is_evaluated_again():
    ic, run = watched.condition_zeroes_and_applies_an_expression()
    other = Function(ic.function_space()).assign(1.5*ic)
    with record():
        rf = ReducedFunctional(run(ic), Control(ic))
    rf(other)
    expected = oracle.expected(lambda: (other, run), 1)
    assert GSTSolver(Propagator(rf)).solve().sigma == pytest.approx(expected, rel=1e-6)
