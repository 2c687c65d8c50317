"""The paper's verification, on Burgers' equation with P2 elements and the trapezoidal rule, for both engines."""
import numpy as np
import pytest
from cases import oracle
from cases.kinds import stepped
from cases.models import line
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from helpers import dense_case, random_like, recorded_with_matrix

from firedrake_gst import GSTSolver, Propagator


def trapezoidal_burgers():
    V, x, ic = line(10, degree=2)

    def form(new, old):
        v = TestFunction(V)
        return ((new - old)/0.05*v + sum(u*u.dx(0)*v + 0.01*u.dx(0)*v.dx(0) for u in (new, old))/2)*dx
    return ic, stepped(form, 3, bcs=lambda V: DirichletBC(V, 0, "on_boundary"))


@pytest.fixture(params=["linearised", "tape"])
def engine(request):
    return request.param


@pytest.fixture
def model(engine):
    ic, final, matrix = recorded_with_matrix(trapezoidal_burgers)
    return Propagator(ReducedFunctional(final, Control(ic)), engine=engine), ic, final, matrix


def run(ic):
    return dense_case(trapezoidal_burgers)[1](Function(ic))


def shifted(ic, size, direction):
    return Function(ic.function_space()).assign(ic + size*direction)


@pytest.mark.parametrize("mode", ["tangent", "adjoint"])
def test_taylor_remainders_are_of_second_order(model, mode):
    L, ic, final, _ = model
    direction, gradient = random_like(ic), assemble(2*final*TestFunction(final.function_space())*dx)
    slope = assemble(action(gradient, L.tlm(direction)) if mode == "tangent" else action(L.adjoint(gradient), direction))
    remainders = np.array([abs(norm(run(shifted(ic, h, direction)))**2 - norm(final)**2 - h*slope)
                           for h in 1e-3/2**np.arange(5)])
    assert np.log2(remainders[:-1]/remainders[1:]) == pytest.approx(2, abs=0.01)


@pytest.mark.parallel([1, 2, 3])
def test_adjoint_identity(model):
    L, ic, final, _ = model
    v, w = random_like(ic), assemble(random_like(final, 1)*TestFunction(final.function_space())*dx)
    assert assemble(action(w, L.tlm(v))) == pytest.approx(assemble(action(L.adjoint(w), v)), rel=1e-10)


def test_full_decomposition(model, engine):
    L, ic, final, matrix = model
    mass, size = oracle.masses(ic), len(matrix)
    gst = GSTSolver(L, nsv=size).solve()
    assert gst.sigma == pytest.approx(oracle.singular_values(matrix, mass, mass), abs=1e-7)
    V, U = (np.column_stack([oracle.values(getattr(triplet, end)) for triplet in gst]) for end in ("initial", "final"))
    assert np.allclose(V.T @ mass @ V, np.eye(size), atol=1e-10)
    for t in np.random.default_rng(0).uniform(size=(200 if engine == "linearised" else size, size)):
        tangent = oracle.values(L.tlm(oracle.with_values(ic, t)))
        assert np.linalg.norm(U @ (gst.sigma*(V.T @ mass @ t)) - tangent) < 1e-7
    for triplet in gst:
        assert np.linalg.norm(oracle.values(L.tlm(triplet.initial)) - triplet.sigma*oracle.values(triplet.final)) < 1e-7


@pytest.mark.parallel([1, 2])
def test_the_nonlinear_model_grows_by_sigma(model):
    L, ic, final, _ = model
    optimal = GSTSolver(L).solve()[0]
    assert (norm(optimal.initial), norm(optimal.final)) == pytest.approx((1, 1), rel=1e-12)
    assert errornorm(final, run(shifted(ic, 1e-4, optimal.initial)))/1e-4 == pytest.approx(optimal.sigma, rel=0.01)


@pytest.mark.parallel([1, 3])
def test_shell_and_dense_matrix(model):
    L, ic, final, matrix = model
    assert np.allclose(L.to_dense(), matrix, atol=1e-8)
    given, result = random_like(ic), Function(final)
    for multiply, expected in (L.mat.mult, matrix), (L.mat.multTranspose, matrix.T):
        with given.dat.vec_ro as x, result.dat.vec_wo as y:
            multiply(x, y)
        assert np.allclose(oracle.values(result), expected @ oracle.values(given), atol=1e-7)


def test_solving_again(model, engine):
    _, ic, final, _ = model
    rf = ReducedFunctional(final, Control(ic))
    solver = GSTSolver(Propagator(rf, engine=engine), 2)
    first, second = solver.solve(), solver.solve()
    rounding = 1e-12 if engine == "tape" else 0  # pyadjoint's solves start from their last solutions
    assert first.sigma == pytest.approx(second.sigma, rel=0, abs=rounding)
    assert oracle.values(first[1].initial) == pytest.approx(oracle.values(second[1].initial), rel=0, abs=rounding)
    other, mass = shifted(ic, 0.5, ic), oracle.masses(ic)
    rf(other)
    expected = oracle.singular_values(oracle.jacobian(other, run), mass, mass)
    assert solver.solve().sigma == pytest.approx(expected[:2], rel=1e-6)
