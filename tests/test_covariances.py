"""Covariance operators as norms, against a published set-up and against dense calculations."""
import numpy as np
import pytest
import scipy.linalg
from cases import kinds, oracle
from firedrake import *
from firedrake.adjoint import AutoregressiveCovariance, MixedCovarianceOperator
from helpers import recorded, recorded_with_matrix

from firedrake_gst import GSTError, GSTSolver, Propagator, compute_gst, growth_curve, nonlinear_optimal


class OnlyAction(AutoregressiveCovariance):
    def apply_inverse(self, x, tensor=None):
        raise NotImplementedError


def precision(V, length, sigma=1.0):
    """The inverse of the covariance with two diffusion steps, from its formula."""
    u, v = TrialFunction(V), TestFunction(V)
    covariance, mass = AutoregressiveCovariance(V, length, sigma), oracle.dense(u*v*dx)
    diffusion = mass + float(covariance.kappa)*oracle.dense(u.dx(0)*v.dx(0)*dx)
    return diffusion @ np.linalg.solve(mass, diffusion)/(sigma**2*float(covariance.lambda_m))


def test_eady():
    """The real and the imaginary part of a wave of wavenumber 1.6, after a time of 5. Each value is double."""
    V = FunctionSpace(UnitIntervalMesh(24), "CG", 2)
    W, (z,), k = V*V, SpatialCoordinate(V.mesh()), 1.6

    def energy(psi, v):
        return (inner(psi.dx(0), v.dx(0)) + k**2*inner(psi, v))*dx

    def step(new, old):
        v, middle = TestFunction(W), (new + old)/2
        turned = k*as_vector([-middle[1], middle[0]])
        return energy(new - old, v) + 0.025*inner(z*turned.dx(0) - turned, v.dx(0))*dx + 0.025*k**2*z*inner(turned, v)*dx

    L = Propagator.between(*recorded(lambda: (Function(W), kinds.stepped(step, 1))))**200
    norm = energy(TrialFunction(W), TestFunction(W))
    covariance = MixedCovarianceOperator(W, [OnlyAction(part, L=0.2, sigma=1, m=2) for part in W.subspaces])
    assert GSTSolver(L, 1, norm, norm).solve().sigma == pytest.approx([8.085945], rel=2e-3)
    assert GSTSolver(L, 2, covariance, norm).solve().sigma == pytest.approx([15.20151]*2, rel=2e-3)


@pytest.mark.parallel([1, 2])
def test_against_a_dense_inverse(folder):
    ic, final, L = recorded_with_matrix()
    V, mass = ic.function_space(), oracle.masses(ic)
    inner, covariance = precision(V, 0.3, 1e-6), OnlyAction(V, 0.3, 1e-6)
    expected = oracle.singular_values(L, inner, mass)[:2]
    gst = compute_gst(ic, final, 2, covariance, restart_file=folder/"restart")
    assert gst.sigma == pytest.approx(expected, rel=1e-6, abs=0) and gst[1].residual < 1e-8
    vectors = np.array([oracle.values(triplet.initial) for triplet in gst])
    assert vectors @ inner @ vectors.T == pytest.approx(np.eye(2), abs=1e-8)
    again = compute_gst(ic, final, 2, covariance, restart_file=folder/"restart")
    assert again.products == 1 and again.sigma == pytest.approx(gst.sigma, rel=1e-9, abs=0)


def test_with_conditions_and_a_constraint():
    ic, final, L = recorded_with_matrix()
    V, mass = ic.function_space(), oracle.masses(ic)
    u, v = TrialFunction(V), TestFunction(V)
    allowed = scipy.linalg.null_space(np.vstack([mass.sum(axis=0), oracle.dense(u*v*ds)]), 1e-10)
    gst = compute_gst(ic, final, 2, OnlyAction(V, 0.3), ic_bcs=DirichletBC(V, 0, "on_boundary"),
                      ic_constraint=u*TestFunction(FunctionSpace(V.mesh(), "R", 0))*dx)
    assert gst.sigma == pytest.approx(oracle.singular_values(L, precision(V, 0.3), mass, allowed)[:2], rel=1e-6)
    assert abs(assemble(gst[0].initial*dx)) + assemble(gst[0].initial**2*ds) < 1e-11


def test_for_one_function_of_a_list():
    ic, final, L = recorded_with_matrix(kinds.separate_velocity_and_height)
    V = ic[0].function_space()
    inner = scipy.linalg.block_diag(precision(V, 0.3), oracle.masses(ic[1]))
    assert compute_gst(ic, final, 2, [OnlyAction(V, 0.3), "mass"]).sigma == pytest.approx(
        oracle.singular_values(L, inner, oracle.masses(ic))[:2], rel=1e-6)


def test_other_analyses_and_refusals():
    ic, final, matrix = recorded_with_matrix()
    V, L = ic.function_space(), Propagator.between(ic, final)
    expected = oracle.singular_values(matrix, precision(V, 0.3), oracle.masses(ic))[0]
    covariance = OnlyAction(V, 0.3)
    assert growth_curve(L, {0: 0, 1: 1}, 1, covariance).sigma[1] == pytest.approx(expected, rel=1e-6)
    krylov = GSTSolver(L, 1, covariance, solver_parameters={"eps_type": "krylovschur"})
    assert krylov.solve().sigma == pytest.approx(expected)
    assert nonlinear_optimal(L, 1e-6, AutoregressiveCovariance(V, 0.3)).growth == pytest.approx(expected, rel=1e-5)
    with pytest.raises(GSTError, match="needs apply_inverse"):
        nonlinear_optimal(L, 1e-6, covariance)
    with pytest.raises(GSTError, match="invert the covariance"):
        GSTSolver(L, 1, covariance, solver_parameters={"eps_type": "subspace"})
    with pytest.raises(GSTError, match="wrong function space"):
        GSTSolver(L, 1, OnlyAction(FunctionSpace(V.mesh(), "DG", 0), 0.3, m=0))
    with pytest.raises(GSTError, match="no covariance"):
        GSTSolver(L, 1, OnlyAction(V, 0.3, bcs=DirichletBC(V, 1, 1)))
