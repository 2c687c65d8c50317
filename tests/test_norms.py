"""Norms, regions, boundary conditions and constraints, against dense calculations."""
import numpy as np
import pytest
import scipy.linalg
from cases import field, kinds, models, oracle
from firedrake import *
from helpers import diagonal_model, recorded, recorded_with_matrix

from firedrake_gst import GSTError, Propagator, compute_gst
from firedrake_gst.norms import norm as norm_module
from firedrake_gst.norms.norm import Norm
from firedrake_gst.support.spaces import Side


def arguments(f):
    V = f.function_space()
    return TrialFunction(V), TestFunction(V), SpatialCoordinate(V.mesh())[0]


def seen(matrix):
    return np.eye(len(matrix))[:, np.diag(matrix) > 1e-20]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("spelling", ["H1", None, "form", "matrix", "matfree", "petsc"])
def test_spellings(spelling):
    ic, final, L = recorded_with_matrix()
    u, v, x = arguments(ic)
    form = (u*v + u.dx(0)*v.dx(0))*dx if spelling == "H1" else (1 + x)*u*v*dx + u*v*ds
    given = {"form": form, "matrix": assemble(form), "matfree": assemble(form, mat_type="matfree"),
             "petsc": assemble(form).petscmat}.get(spelling, spelling)
    matrix, mass = np.eye(len(L)) if spelling is None else oracle.dense(form), oracle.masses(ic)
    assert compute_gst(ic, final, 3, given).sigma == pytest.approx(oracle.singular_values(L, matrix, mass)[:3], rel=1e-6)
    gst = compute_gst(ic, final, 3, final_norm=given)
    assert gst.sigma == pytest.approx(oracle.singular_values(L, mass, matrix)[:3], rel=1e-6)
    response = oracle.values(gst[1].final)
    assert response @ matrix @ response == pytest.approx(1)


@pytest.mark.parallel([1, 2])
def test_components_and_regions_on_both_sides():
    ic, final, L = recorded_with_matrix(models.split_step)
    u, v, x = arguments(ic)
    first, last = conditional(x < 0.5, 1, 0)*u[1]*v[1]*dx, conditional(x > 0.25, 1, 0)*u[0]*v[0]*dx
    gst, inner = compute_gst(ic, final, 3, first, last), oracle.dense(first)
    assert gst.sigma == pytest.approx(oracle.singular_values(L, inner, oracle.dense(last), seen(inner))[:3], rel=1e-6)
    assert not oracle.values(gst[0].initial)[np.diag(inner) == 0].any()


@pytest.mark.parallel([1, 2])
@pytest.mark.filterwarnings("error::firedrake_gst.GSTWarning")
def test_an_output_norm_of_low_rank_gives_zeros():
    ic, final, L = recorded_with_matrix(models.in_place_linear_solve)
    u, v, x = arguments(ic)
    gst = compute_gst(ic, final, 4, final_norm=u*v*ds)
    expected = oracle.singular_values(L, oracle.masses(ic), oracle.dense(u*v*ds))
    assert gst.sigma[:2] == pytest.approx(expected[:2], rel=1e-6) and list(gst.sigma[2:]) == [0, 0]
    assert norm(gst[3].initial) == pytest.approx(1) and norm(gst[3].final) == 0 and gst[3].residual < 1e-12


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("may_factorise", [True, False])
def test_conditions_make_a_seminorm_definite(monkeypatch, may_factorise):
    monkeypatch.setattr(norm_module, "is_cheap_to_factorise", lambda spaces: may_factorise)
    ic, final, L = recorded_with_matrix()
    u, v, x = arguments(ic)
    slope = u.dx(0)*v.dx(0)*dx
    with pytest.raises(GSTError, match="singular"):
        compute_gst(ic, final, 1, slope)
    allowed = np.eye(len(L))[:, np.diag(oracle.dense(u*v*ds(1))) == 0]
    assert compute_gst(ic, final, 3, slope, slope, ic_bcs=DirichletBC(ic.function_space(), 5, 1)).sigma == pytest.approx(
        oracle.singular_values(L, oracle.dense(slope), oracle.dense(slope), allowed)[:3], rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_norm_for_each_function_of_a_list():
    ic, final, L = recorded_with_matrix(kinds.separate_velocity_and_height)
    h, q, x = arguments(ic[1])
    u, v, x = arguments(ic[0])
    matrix = scipy.linalg.block_diag(oracle.masses(ic[0]), oracle.dense(9.81*h*q*dx))
    allowed = np.eye(len(L))[:, np.append(np.diag(oracle.dense(u*v*ds)), np.zeros(6)) == 0]
    norms = ["mass", 9.81*h*q*dx]
    gst = compute_gst(ic, final, 3, norms, norms, ic_bcs=DirichletBC(ic[0].function_space(), 0, "on_boundary"))
    assert gst.sigma == pytest.approx(oracle.singular_values(L, matrix, matrix, allowed)[:3], rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_a_form_with_a_real_part():
    ic, final = recorded(kinds.real_multiplier)
    u, v, x = arguments(ic)
    assert compute_gst(ic, final, 2, 4*inner(u, v)*dx).sigma == pytest.approx(compute_gst(ic, final, 2).sigma/2)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("may_factorise", [True, False])
def test_divergence_free_perturbations(monkeypatch, may_factorise):
    monkeypatch.setattr(norm_module, "is_cheap_to_factorise", lambda spaces: may_factorise)
    ic, final, L = recorded_with_matrix(vector_reaction)
    u, v, x = arguments(ic)
    constraint = div(u)*TestFunction(FunctionSpace(ic.function_space().mesh(), "CG", 1))*dx
    rows, mass = np.vstack([oracle.dense(constraint), oracle.dense(inner(u, v)*ds)]), oracle.masses(ic)
    options = {"ic_constraint": constraint, "ic_bcs": DirichletBC(ic.function_space(), 0, "on_boundary")}
    allowed = scipy.linalg.null_space(rows, 1e-10)
    gst = compute_gst(ic, final, allowed.shape[1], **options)
    assert gst.sigma == pytest.approx(oracle.singular_values(L, mass, mass, allowed), rel=1e-6)
    assert max(abs(rows @ oracle.values(triplet.initial)).max() for triplet in gst) < 1e-11
    with pytest.raises(GSTError, match=f"leaves {allowed.shape[1]} independent"):
        compute_gst(ic, final, allowed.shape[1] + 1, **options)


def vector_reaction():
    return kinds.bump(VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 2)), kinds.stepped(kinds.reaction, 1)


@pytest.mark.parallel([1, 2])
def test_zero_mean():
    ic, final, L = recorded_with_matrix()
    mass, u = oracle.masses(ic), arguments(ic)[0]
    gst = compute_gst(ic, final, 2, ic_constraint=u*TestFunction(FunctionSpace(ic.function_space().mesh(), "R", 0))*dx)
    allowed = scipy.linalg.null_space(mass.sum(axis=0)[None])
    assert gst.sigma == pytest.approx(oracle.singular_values(L, mass, mass, allowed)[:2], rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("role", ["ic_norm", "final_norm"])
def test_what_is_no_norm(role):
    ic, final = recorded(models.picard_jacobian)
    u, v, x = arguments(ic)
    other = FunctionSpace(ic.function_space().mesh(), "CG", 2)
    elsewhere = TrialFunction(other)*TestFunction(other)*dx
    for given, words in [(elsewhere, "wrong function space"), (assemble(elsewhere).petscmat, "size"),
                         (v*dx, "not bilinear"), (u*u*v*dx, "not bilinear"), ((u + u.dx(0))*v*dx, "not symmetric"),
                         (-u*v*dx, "negative"), ((u*v - 1e-3*u.dx(0)*v.dx(0))*dx, "negative"), ("energy", '"mass", "H1"'),
                         (Constant(0)*u*v*dx, "zero"), (u*v/Constant(0)*dx, "not finite"), (["mass"]*2, "lists 2 norms")]:
        with pytest.raises(GSTError, match=f"{role}.*{words}"):
            compute_gst(ic, final, **{role: given})


def weighted(state, sizes):
    trial, test = TrialFunctions(state.function_space()), TestFunctions(state.function_space())
    return sum(Constant(size**-2.0)*u*v for size, u, v in zip(sizes, trial, test))*dx


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("may_factorise", [True, False])
def test_pressure_and_seepage_in_their_own_units(monkeypatch, may_factorise):
    monkeypatch.setattr(norm_module, "is_cheap_to_factorise", lambda spaces: may_factorise)
    plain = recorded(lambda: field.two_scales(1.0, 1.0))
    mass = oracle.masses(plain[0])
    expected = oracle.singular_values(Propagator.between(*plain).to_dense(), mass, mass)[:3]
    ic, final = recorded(field.pressure_and_seepage)
    energy = weighted(ic, [1e5, 1e-9])
    assert compute_gst(ic, final, 3, energy, energy).sigma == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("may_factorise", [True, False])
def test_faults_of_a_norm_in_a_small_field(monkeypatch, may_factorise):
    monkeypatch.setattr(norm_module, "is_cheap_to_factorise", lambda spaces: may_factorise)
    ic, final = recorded(field.pressure_and_seepage)
    (p, u), (q, v) = TrialFunctions(ic.function_space()), TestFunctions(ic.function_space())
    for small, words in (-p*q, "negative"), ((p + p.dx(0))*q, "not symmetric"), (p.dx(0)*q.dx(0), "singular"):
        with pytest.raises(GSTError, match=words):
            compute_gst(ic, final, 1, (Constant(1e-10)*small + Constant(1e18)*u*v)*dx)


def test_a_weight_that_spans_many_decades():
    ic, final = diagonal_model(np.linspace(1, 2, 20))
    u, v, x = arguments(ic)
    density = exp(-80*x)*u*v*dx
    assert compute_gst(ic, final, 1, density, density).sigma == pytest.approx([2])


def test_the_mass_of_a_trace_is_over_the_facets():
    ic, final = recorded(field.hdg_state_with_trace)
    L = Propagator.between(ic, final).to_dense()
    (u, t), (v, s) = TrialFunctions(ic.function_space()), TestFunctions(ic.function_space())
    mass = oracle.dense(u*v*dx + t*s*ds + t("+")*s("+")*dS)
    assert compute_gst(ic, final, 3).sigma == pytest.approx(oracle.singular_values(L, mass, mass)[:3], rel=1e-6)


@pytest.mark.parametrize("name", ["mass", "H1"])
def test_the_norm_of_one_on_facets_and_at_quadrature_points(name):
    layers = ExtrudedMesh(UnitIntervalMesh(2), 3)
    points = FiniteElement("Quadrature", interval, 2, quad_scheme="default")
    for V, measure in [(FunctionSpace(layers, "HDiv Trace", 0), 3 + 4), (FunctionSpace(IntervalMesh(4, 3), points), 3),
                       (FunctionSpace(UnitSquareMesh(2, 1), "HDiv Trace", 1), 5 + sqrt(5))]:
        ones = np.ones(V.dim())
        assert Norm(Side([V], ["f"], False), name, "norm").length(ones)**2 == pytest.approx(measure)


def test_walls_all_round_on_the_path_of_large_problems(monkeypatch):
    V = VectorFunctionSpace(UnitSquareMesh(8, 8), "CG", 2)
    ic, final = recorded(lambda: (kinds.bump(V), kinds.stepped(kinds.reaction, 1)))
    constraint = div(TrialFunction(V))*TestFunction(FunctionSpace(V.mesh(), "CG", 1))*dx
    options = {"ic_constraint": constraint, "ic_bcs": DirichletBC(V, 0, "on_boundary")}
    factorised = compute_gst(ic, final, 2, **options)
    monkeypatch.setattr(norm_module, "is_cheap_to_factorise", lambda spaces: False)
    iterative = compute_gst(ic, final, 2, **options)
    assert iterative.sigma == pytest.approx(factorised.sigma, rel=1e-9) and iterative.products <= factorised.products + 2
    assert abs(assemble(action(constraint, iterative[0].initial)).dat.data).max() < 1e-11


def test_constraints_in_different_units():
    ic, final, L = recorded_with_matrix()
    (u, v, x), mass = arguments(ic), oracle.masses(ic)
    r = TestFunction(FunctionSpace(ic.function_space().mesh(), "R", 0))
    allowed = scipy.linalg.null_space([oracle.values(assemble(weight*v*dx)) for weight in (1, x)])
    gst = compute_gst(ic, final, 2, ic_constraint=[Constant(1e12)*u*r*dx, Constant(1e-12)*x*u*r*dx])
    assert gst.sigma == pytest.approx(oracle.singular_values(L, mass, mass, allowed)[:2], rel=1e-6)
