"""Whole kinds of model get the answer of the tape-free oracle, or a refusal."""
import numpy as np
import pytest
from cases import kinds, models, oracle, pitfalls
from helpers import EXPECTED, named, random_like, recorded

from firedrake_gst import GSTError, Propagator, compute_gst

RIGHT = [case for case in models.RIGHT_ANSWER + kinds.ALL + pitfalls.RIGHT_ANSWER
         if case is not models.preassembled_matrix] + [models.changing_constant, models.one_newton_step]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", RIGHT, ids=named)
def test_right_answer(case):
    expected = EXPECTED[case.__name__]
    assert compute_gst(*recorded(case), nsv=len(expected)).sigma == pytest.approx(expected, rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case, words", [(models.untaped_edit, r"step 2 .*\.dat\.data"), *pitfalls.REFUSED], ids=named)
def test_refusal(case, words):
    with pytest.raises(GSTError, match=words):
        compute_gst(*recorded(case))


def test_equivalent_of_a_preassembled_matrix():
    assert EXPECTED["matrix_assembled_once"] == pytest.approx(EXPECTED["preassembled_matrix"], rel=1e-7)


@pytest.mark.parametrize("case", [models.enclosed_flow, models.restricted_space, models.nonlocal_term,
                                  models.matrix_free_schur, models.changing_constant, models.one_newton_step,
                                  kinds.point_sources], ids=named)
def test_tape_engine_refuses_what_pyadjoint_gets_wrong(case):
    with pytest.raises(GSTError, match='engine="linearised"'):
        compute_gst(*recorded(case), engine="tape")


@pytest.mark.parametrize("case", [models.free_solve, models.oscillating_inflow, models.boundary_value_input,
                                  models.split_step, kinds.separate_velocity_and_height], ids=named)
def test_tape_engine(case):
    assert compute_gst(*recorded(case), nsv=2, engine="tape").sigma == pytest.approx(EXPECTED[case.__name__][:2], rel=1e-6)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case", [models.oscillating_inflow, models.enclosed_flow, models.split_step,
                                  kinds.operators_inside_a_form], ids=named)
def test_rebuilt_steps_give_the_same_answer(case):
    assert compute_gst(*recorded(case), nsv=5, memory=0).sigma == pytest.approx(EXPECTED[case.__name__], rel=1e-6)


def test_the_table_is_the_oracles():
    assert oracle.expected(models.picard_jacobian) == pytest.approx(EXPECTED["picard_jacobian"], rel=1e-7)


def test_tangent_against_finite_differences():
    ic, run = kinds.shallow_water_hdiv()
    direction, base = oracle.values(random_like(ic)), oracle.values(ic)
    ahead, behind = (oracle.values(run(oracle.with_values(ic, base + h*direction))) for h in (1e-5, -1e-5))
    matrix = Propagator.between(*recorded(lambda: (ic, run))).to_dense()
    assert np.allclose(matrix @ direction, (ahead - behind)/2e-5, atol=1e-7)
