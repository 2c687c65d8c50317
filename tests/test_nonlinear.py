import numpy as np
import pytest
from cases import kinds, models, oracle
from cases.models import TIGHT
from firedrake import *
from helpers import EXPECTED, recorded, recording

from firedrake_gst import GSTError, Propagator, nonlinear_optimal


@pytest.mark.parallel([1, 2])
def test_small_amplitudes_give_sigma():
    result = nonlinear_optimal(Propagator.between(*recorded(models.picard_jacobian)), 1e-6)
    assert result.growth == pytest.approx(EXPECTED["picard_jacobian"][0], rel=1e-5) and result.converged


@pytest.mark.parallel([1, 2])
def test_against_a_scan_of_all_perturbations(fresh_tape):
    """Only the two boundary values matter, so the perturbations of one size form a circle."""
    g, run = models.boundary_value_input()
    V = g.function_space()
    x, = SpatialCoordinate(V.mesh())
    base = run(g)

    def growth(angle):
        return errornorm(base, run(Function(V).interpolate(g + 0.5*(Constant(cos(angle))*(1 - x) + Constant(sin(angle))*x))))
    angles = np.linspace(0, 2*pi, 24, endpoint=False)
    angle = angles[np.argmax([growth(angle) for angle in angles])]
    for width in 0.1, 0.01:
        low, middle, high = (growth(angle + shift) for shift in (-width, 0, width))
        angle -= width/2*(high - low)/(high - 2*middle + low)
    with recording():
        final = run(g)
    before = len(fresh_tape.get_blocks()), list(oracle.values(final))
    result = nonlinear_optimal(Propagator.between(g, final), 0.5, TrialFunction(V)*TestFunction(V)*ds)
    assert result.growth == pytest.approx(growth(angle)/0.5, rel=1e-7)
    assert result.growth >= result.scaled_linear_growth and np.all(np.diff(result.history) >= 0)
    assert errornorm(Function(V).assign(base + result.final), run(Function(V).assign(g + result.initial))) < 1e-10
    assert (len(fresh_tape.get_blocks()), list(oracle.values(final))) == before


def test_differs_from_the_linear_optimal_and_keeps_its_constraints():
    ic, final = recorded(models.picard_jacobian)
    V = ic.function_space()
    result = nonlinear_optimal(Propagator.between(ic, final), 0.5, ic_bcs=DirichletBC(V, 0, "on_boundary"),
                               ic_constraint=TrialFunction(V)*TestFunction(FunctionSpace(V.mesh(), "R", 0))*dx)
    assert result.converged and result.growth > 1.001*result.scaled_linear_growth and "converged" in str(result)
    assert norm(result.initial) == pytest.approx(0.5) and norm(result.final) == pytest.approx(0.5*result.growth)
    assert abs(assemble(result.initial*dx)) + assemble(result.initial**2*ds) < 1e-12


def with_a_fold():
    """``new - new**2 = old`` has no solution above 1/4, and the response is largest just below."""
    V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    x, = SpatialCoordinate(V.mesh())
    step = kinds.stepped(lambda new, old: (new - new**2 - old)*TestFunction(V)*dx, 1, parameters=TIGHT)
    return Function(V).interpolate(conditional(x < 0.5, 0.1, 0)), step


@pytest.mark.filterwarnings("ignore:The optimiser stopped")
def test_survives_failures_of_newton():
    ic, final = recorded(with_a_fold)
    L, guess = Propagator.between(ic, final), Function(ic).assign(1)
    result = nonlinear_optimal(L, 0.2/sqrt(2), guess=guess)
    # The upper bound is where the first cell reaches the fold, and the second takes the rest of the amplitude.
    bound = np.hypot(sqrt(0.15), 0.5 - sqrt(0.25 - sqrt(0.2**2 - 0.15**2)))/0.2
    assert 0.9*bound < result.growth <= bound and result.growth > result.scaled_linear_growth


def test_fails_for_both_signs():
    V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    with pytest.raises(GSTError, match="smaller amplitude"):
        nonlinear_optimal(Propagator.between(*recorded(
            lambda: (Function(V), lambda ic: Function(V).interpolate(asin(ic))))), 10)


def test_an_amplitude_that_rounding_would_hide():
    with pytest.raises(GSTError, match="lost in the rounding.*growth of 1.30999"):
        nonlinear_optimal(Propagator.between(*recorded(models.picard_jacobian)), 1e-15)
