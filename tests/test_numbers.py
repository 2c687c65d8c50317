"""Numbers that a model assigns or assembles keep their history, or are refused, named or held."""
import re
from functools import cache

import numpy as np
import pytest
from cases import oracle
from cases.models import line
from firedrake import *
from firedrake.adjoint import stop_annotating
from helpers import named, watched_run

from firedrake_gst import GSTError, Propagator, compute_gst, perturbed_growth, record


@cache
def spaces():
    mesh = UnitIntervalMesh(4)
    return FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)


def model(change, size=1):
    V = spaces()[0]

    def run(ic):
        u = Function(V, name="u").assign(ic)
        change(u)
        return Function(V).assign(2*u)
    return Function(V).interpolate(Constant(size)*(1 + SpatialCoordinate(V.mesh())[0]**2)), run


def analysed(change, size=1):
    ic, run = model(change, size)
    plain = oracle.values(run(ic))
    with record():
        final = run(ic)
    assert np.array_equal(oracle.values(final), plain)
    return compute_gst(ic, final, 2)


def total(u):
    return assemble(u*dx)


def kinds_of_number(u):
    c = Constant(1.0)
    for number in 2, True, np.int32(3), np.float32(0.1), np.True_:
        u *= c.assign(number)
    u += c.zero()


def first_values(u):
    u *= Constant(2*Constant([total(u), 1.0])[0])
    u *= Function(spaces()[1], val=total(u))
    u += Function(spaces()[1], [total(u)])


def functions_of_a_number(u):
    u /= sqrt(total(u))
    u *= exp(-total(u)) + ln(total(u)) + tanh(total(u))
    log = np.ones(2)
    log /= sqrt(total(u))


def diagnostic(u):
    Function(u.function_space()).assign(u - total(u))
    sqrt(total(u))
    u += Constant(total(u))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("change", [kinds_of_number, first_values, functions_of_a_number], ids=named)
def test_right_answer_and_the_same_bits(change):
    assert analysed(change).sigma == pytest.approx(oracle.expected(lambda: model(change), 2), rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_orthogonalize_at_rest():
    vector = model(None)[0]
    VectorSpaceBasis([vector]).orthonormalize()

    def change(u):
        VectorSpaceBasis([vector], constant=True).orthogonalize(u)

    assert analysed(change, 0).sigma == pytest.approx(oracle.expected(lambda: model(change), 2), rel=1e-6)
    with pytest.raises(GSTError, match="basis of orthogonalize"):
        analysed(lambda u: VectorSpaceBasis([u.copy(deepcopy=True)]).orthogonalize(u))


def test_a_literal_that_may_be_a_diagnostic_is_named():
    gst = analysed(diagnostic, 0)
    assert gst.sigma == pytest.approx(oracle.expected(lambda: model(diagnostic), 2), rel=1e-6)
    assert f"UFL expression at line {diagnostic.__code__.co_firstlineno + 1} of" in " ".join(str(gst).split())


def quotient(u):
    u -= Constant(total(u)/Constant(0.7))


def controller(u):
    u += (c := Constant(0.0)).assign(c + total(u))


def boundary_value(u):
    wall = DirichletBC(u.function_space(), total(u), 1)
    wall.apply(u)


def orthogonalized_off_the_tape(u):
    stop_annotating()(VectorSpaceBasis(constant=True, comm=u.comm).orthogonalize)(u)


def number_reset(u):
    (c := Constant(total(u))).assign(0, annotate=False)
    u += c


def real_zeroed(u):
    (r := Function(spaces()[1]).assign(total(u))).dat.zero()
    u += r


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("change", [quotient, controller, boundary_value, orthogonalized_off_the_tape, number_reset,
                                    real_zeroed], ids=named)
def test_a_lost_link_is_refused_at_rest_with_its_line(change):
    with pytest.raises(GSTError, match=f"(DirichletBC|off the tape) at line {change.__code__.co_firstlineno + 1} of"):
        analysed(change, 0)


def test_a_second_run_names_the_literal():
    with pytest.raises(GSTError, match=r"Constant\(number\)"):
        compute_gst(*model(controller, 0))


@pytest.mark.parallel([1, 2])
def test_clocks_and_interpolated_numbers_are_held():
    def advance(u, step=None):
        step = step or 1/float(total(u))
        t, s, dt = Constant(0.0), Function(spaces()[1]), Function(spaces()[1])
        dt.interpolate(step)
        for _ in range(2):
            t.assign(t + step)
            s.assign(s + step)
            s += step
            u *= Constant(t*s*dt + Constant(total(u)))

    ic, run = model(advance)
    step = 1/total(ic)
    expected = oracle.expected(lambda: model(lambda u: advance(u, step)), 2)
    assert compute_gst(ic, run, 2, hold="numbers").sigma == pytest.approx(expected, rel=1e-6)
    with pytest.raises(GSTError, match="hold="):
        Propagator.of(run, ic)


def test_a_replay_clips_again():
    V, x, ic = line()

    def run(u):
        for _ in range(2):
            u = Function(V).assign(u*Constant(np.clip(assemble(u**2*dx), 1/3, 0.7)))
        return u
    push = Function(V).assign(0.5*ic)
    expected = errornorm(run(Function(V).assign(ic + push)), run(ic))/norm(push)
    assert perturbed_growth(Propagator.between(*watched_run(lambda: (ic, run))), push)[-1] == pytest.approx(expected)


def test_a_constant_that_is_made_from_a_reading_is_listed_as_held():
    V, x, ic = line()

    def run(u):
        for _ in range(2):
            u = Function(V).interpolate(u*Constant(u.dat.data_ro.max()))
        return u
    assert re.search(r"held fixed: 1 unnamed value at line \d+ of", str(compute_gst(*watched_run(lambda: (ic, run)))))
