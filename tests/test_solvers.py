"""The derivative is that of what the model's solver really did, in any units; or the model is refused."""
import gc
import warnings
from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
from cases import field, inverses, kinds, models, oracle
from cases.field import EXACT
from firedrake import *
from helpers import EXPECTED, named, random_like, recorded, run_python, watched_run

from firedrake_gst import GSTError, Propagator, compute_gst, verify
from firedrake_gst.errors import GSTWarning
from firedrake_gst.propagator import engine_of
from firedrake_gst.solvers.iterative import Preconditioner
from firedrake_gst.solvers.krylov import Krylov
from firedrake_gst.solvers.lu import seams, substructure
from firedrake_gst.support import spaces

pytestmark = pytest.mark.filterwarnings("error::firedrake_gst.errors.GSTWarning")
GMRES = {"ksp_type": "gmres", "ksp_rtol": 1e-13, "pc_type": "jacobi"}
SWEEPS = {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 40, "ksp_norm_type": "none"}  # blind to units
# As G-ADOPT's iterative solver has it: one application, with the tolerances inside.
INNER_TOLERANCES = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur",
                    "fieldsplit_0": {"ksp_type": "cg", "ksp_rtol": 1e-5, "pc_type": "python",
                                     "pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "sor"},
                    "fieldsplit_1": {"ksp_type": "fgmres", "ksp_rtol": 1e-4, "pc_type": "python",
                                     "pc_python_type": "firedrake.MassInvPC", "Mp_pc_type": "jacobi"}}


@pytest.fixture
def large(monkeypatch):
    """Every problem takes the paths of one that is too large to be factorised unasked."""
    monkeypatch.setattr(spaces, "MOST_FACTORISED_IN_2D", 0)
    monkeypatch.setattr(spaces, "MOST_FACTORISED_IN_3D", 0)


def assert_derivative(case, tolerance=1e-6, step=1e-4):
    """The tangent against differences of the model itself, and the adjoint against the tangent."""
    ic, run = case()
    direction, base = random_like(ic), oracle.values(ic)
    ahead, behind = (oracle.values(run(oracle.with_values(ic, base + h*oracle.values(direction)))) for h in (step, -step))
    ic, final = recorded(lambda: (ic, run))
    L = Propagator.between(ic, final)
    response = oracle.values(L.tlm(direction))
    assert response == pytest.approx((ahead - behind)/(2*step), abs=tolerance*abs(response).max())
    weights = random_like(Cofunction(final.function_space().dual()), 1)
    assert oracle.values(L.adjoint(weights)) @ oracle.values(direction) == pytest.approx(
        oracle.values(weights) @ response, rel=1e-7)
    return L


def assert_expected(case, **keywords):
    expected = EXPECTED[case.__name__]
    assert compute_gst(*recorded(case), nsv=len(expected), **keywords).sigma == pytest.approx(expected, rel=1e-6)


# Inverses

@pytest.mark.parametrize("case", [field.large_viscosity_shifted_lu, field.stiff_cholmod], ids=named)
@pytest.mark.parametrize("widest_border", [-1, 3000])
def test_a_package_factorises_exactly(monkeypatch, case, widest_border):
    monkeypatch.setattr(substructure, "WIDEST_BORDER", widest_border)
    assert_expected(case)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [
    field.cavity_solver_object, kinds.neumann_potential, kinds.nested_fieldsplit, kinds.geometric_multigrid,
    kinds.krylov_with_own_preconditioner, kinds.interpolation_between_spaces, models.enclosed_flow,
    models.oscillating_inflow], ids=named)
def test_with_every_size_threshold_low(large, monkeypatch, case):
    monkeypatch.setattr(seams, "LARGEST_DENSE_SEAM", 0)
    monkeypatch.setattr(substructure, "WIDEST_BORDER", -1 if case is models.enclosed_flow else 3000)
    assert_expected(case)


def test_an_external_operator_with_actions_alone():
    assert_expected(field.external_operator_with_actions)


@pytest.mark.parametrize("case", [
    field.quasi_newton_with_rough_inner_solve,
    partial(inverses.diffusion, EXACT, rough_form=True),
    partial(inverses.diffusion, EXACT, rough_form=True, start=1.0),
    partial(inverses.diffusion, {"ksp_type": "richardson", "pc_type": "sor", "ksp_max_it": 2, "ksp_norm_type": "none"}),
    partial(inverses.diffusion, {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 3, "ksp_converged_maxits": None}),
    partial(inverses.diffusion, {**GMRES, "ksp_max_it": 2, "snes_max_linear_solve_fail": 5}),
    partial(inverses.picard_at_rest, 2)])
def test_a_solver_that_is_inexact_on_purpose_is_refused(case):
    with pytest.raises(GSTError, match="no inverse of its matrix"):
        Propagator.between(*recorded(case))


@pytest.mark.parametrize("case", [
    partial(inverses.diffusion, {"ksp_type": "preonly", "pc_type": "ilu"}),
    partial(inverses.diffusion, GMRES | {"pc_type": "lu"}, rough_form=True),
    partial(inverses.diffusion, SWEEPS),
    partial(inverses.picard_at_rest, 12)])
def test_a_solver_that_only_looks_inexact_is_accepted(case):
    assert_derivative(case)


@pytest.mark.parametrize("viscosity", [1.0, 1e21])
@pytest.mark.parametrize("tilt", [0.0, 0.1])
def test_tolerances_inside_a_preconditioner_are_no_fault(viscosity, tilt):
    rough, exact = (compute_gst(*recorded(partial(inverses.stokes, *arguments, tilt=tilt))).sigma
                    for arguments in ((viscosity, INNER_TOLERANCES), (1.0, EXACT)))
    assert rough == pytest.approx(exact, rel=1e-6)


def test_a_rough_solver_within_the_misfit_that_the_user_accepts():
    ends = recorded(partial(inverses.diffusion, EXACT, rough_form=True))
    assert compute_gst(*ends, check=0.05).sigma == pytest.approx([1], rel=1e-8)


def test_a_rough_projection_at_rest_under_record():
    with pytest.raises(GSTError, match="no inverse of its matrix"):
        Propagator.between(*watched_run(field.rough_projection_at_rest))


@pytest.mark.parametrize("way", ["aP", "snes_lag_preconditioner", "snes_lag_jacobian", "petsc4py", "exact"])
def test_a_factor_that_fits_only_the_first_matrix_at_rest(way):
    V, rate = FunctionSpace(UnitIntervalMesh(8), "CG", 1), Constant(1.0)
    mass = TrialFunction(V)*TestFunction(V)*dx

    def run(u):
        problem = LinearVariationalProblem(rate*mass, u*TestFunction(V)*dx, new := Function(V),
                                           aP=mass if way == "aP" else None)
        solver = LinearVariationalSolver(problem, solver_parameters=EXACT | (
            {way: -2, f"{way}_persists": True} if "lag" in way else {}))
        if way == "petsc4py":
            solver.snes.ksp.pc.setType("jacobi")
        for value in 1.0, 2.0, 1.0:
            rate.assign(value)
            solver.solve()
            u.assign(new)
        return u
    ends = watched_run(lambda: (Function(V), run))
    with nullcontext() if way == "exact" else pytest.raises(GSTError, match="no inverse of its matrix"):
        assert compute_gst(*ends).sigma == pytest.approx([0.5])


def projected_at_rest(options):
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    return Function(V), lambda ic: Function(V).project(2*ic, solver_parameters=options)


@pytest.mark.parallel([1, 2])
def test_a_rough_projection_at_rest_after_continue_annotation():
    with pytest.raises(GSTError, match=r"line \d+ of field.py is no inverse of its matrix"):
        Propagator.between(*recorded(field.rough_projection_at_rest))


@pytest.mark.parametrize("options, is_exact", [({"ksp_type": "preonly", "pc_type": "jacobi"}, False), (EXACT, True),
                                               ({"ksp_rtol": 1e-4, "pc_type": "jacobi"}, True)])
def test_the_options_of_a_projection_at_rest_are_tried(options, is_exact):
    ic, run = projected_at_rest(options)
    with pytest.warns(GSTWarning, match="options of project") if is_exact else pytest.raises(GSTError, match="no inverse"):
        assert compute_gst(*recorded(lambda: (ic, run))).sigma == pytest.approx([2], rel=1e-8)


def test_a_large_plain_projection_at_rest(large):
    def case():
        V = VectorFunctionSpace(UnitSquareMesh(3, 3), "CG", 2)
        return Function(V), lambda ic: project(2*ic, V)

    with pytest.warns(GSTWarning, match="options of project"):
        assert compute_gst(*recorded(case)).sigma == pytest.approx([2], rel=1e-8)
    assert compute_gst(*watched_run(case)).sigma == pytest.approx([2], rel=1e-8)


def test_a_form_that_was_assembled_in_two_ways():
    V, x, ic = models.line()

    def run(ic):
        u, load = Function(V), ic*TestFunction(V)*dx
        solve(TrialFunction(V)*TestFunction(V)*dx == assemble(load), u)
        assemble(load, bcs=DirichletBC(V, 0, 1))
        return u

    with pytest.raises(GSTError, match=r"different boundary conditions.*record\(\)"):
        compute_gst(*recorded(lambda: (ic.assign(0), run)))
    assert compute_gst(*watched_run(lambda: (ic, run))).sigma == pytest.approx([1], rel=1e-8)


@pytest.mark.parametrize("case, memory, set_ups", [
    (kinds.geometric_multigrid, None, 2), (partial(inverses.diffusion, GMRES), None, 1),
    (inverses.stiffening, None, 2), (inverses.stiffening, 0, 5)])
def test_preconditioners_are_shared_while_they_serve(large, monkeypatch, case, memory, set_ups):
    """One for each direction, one for both if there is symmetry, and one more for a very different step."""
    points, set_up = [], Preconditioner.set_up
    monkeypatch.setattr(Preconditioner, "set_up", lambda self, point: points.append(point) or set_up(self, point))
    ic, final = recorded(case)
    L = Propagator.between(ic, final, memory=memory, check=False)
    for _ in range(2):
        L.tlm(random_like(ic))
        L.adjoint(random_like(Cofunction(final.function_space().dual())))
    assert len(points) == set_ups


def test_sweeps_are_only_as_accurate_as_asked(large):
    engine = engine_of(Propagator.between(*recorded(kinds.geometric_multigrid)), "the test")
    block = np.random.default_rng(0).standard_normal((2, engine.source.size))
    tight = engine.tangent(block)
    assert engine.set_accuracy(1e-4)
    assert 1e-9 < np.linalg.norm(engine.tangent(block) - tight)/np.linalg.norm(tight) < 1e-4


# Nullspaces

@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("parameters, keywords", [
    (GMRES, {"nullspace": 1}), (GMRES, {"nullspace": 1, "drift": 3.0}), (GMRES, {"nullspace": 1, "loss": 0.2}),
    (GMRES, {"nullspace": 1, "transpose_nullspace": 1, "drift": 3.0}),
    ({**EXACT, "ksp_type": "gmres", "ksp_rtol": 1e-13}, {"nullspace": 1, "shifted": True}),
    ({**EXACT, "mat_mumps_icntl_24": 1}, {"nullspace": 1, "transpose_nullspace": 1})])
@pytest.mark.parametrize("is_small", [True, False])
def test_an_inconsistent_right_hand_side(monkeypatch, is_small, parameters, keywords):
    monkeypatch.setattr(spaces, "MOST_FACTORISED_IN_2D", 1000*is_small)
    solvers = []
    assert_derivative(partial(inverses.ring, parameters, keep=solvers, **keywords))


@pytest.mark.parametrize("collect", [False, True])
def test_a_preconditioning_form_that_is_gone(collect):
    gc.disable()
    try:
        ends = recorded(field.charged_ring)
        if collect:
            gc.collect()
        with pytest.warns(GSTWarning, match="multiple of the mass matrix"):
            assert compute_gst(*ends, nsv=3).sigma == pytest.approx(EXPECTED["charged_ring"], rel=1e-6)
    finally:
        gc.enable()


def test_a_solver_that_fails_on_a_perturbation():
    least_squares = {**GMRES, "ksp_type": "fgmres", "ksp_atol": 1e-14, "ksp_max_it": 7, "pc_type": "none"}
    with pytest.raises(GSTError, match="transpose_nullspace="):
        compute_gst(*recorded(partial(inverses.ring, least_squares, nullspace=1)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("parameters", [EXACT, GMRES])
@pytest.mark.parametrize("declared", [{"nullspace": 1}, {"nullspace": 1, "transpose_nullspace": 1}])
def test_a_mode_that_is_only_nearly_null(parameters, declared):
    L = assert_derivative(partial(inverses.nearly_null, parameters, **declared))
    if parameters is EXACT:
        assert verify(L)


def test_a_nearly_null_mode_of_a_matrix_that_moves():
    with pytest.raises(GSTError, match="only nearly null"):
        compute_gst(*recorded(partial(inverses.nearly_null, GMRES, varying=1.0, nullspace=1)))


@pytest.mark.parametrize("side, shown, warns", [("right", "potential", True), ("right", "charge", False),
                                                ("left", "potential", False)])
def test_an_output_that_sees_the_nullspace(side, shown, warns):
    case = partial(inverses.ring, {**GMRES, "ksp_pc_side": side}, nullspace=1, transpose_nullspace=1,
                   shown=lambda rho, phi: phi if shown == "potential" else rho)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Propagator.between(*recorded(case))
    assert any("lies in the nullspace" in str(warning.message) for warning in caught) == warns


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("viscosity", [1.0, 1e21])
def test_a_singular_jacobian_without_a_nullspace(viscosity):
    with pytest.raises(GSTError, match="Jacobian is singular.*pass nullspace="):
        compute_gst(*recorded(partial(inverses.stokes, viscosity, {**EXACT, "mat_mumps_icntl_24": 1}, declared=False)))


# Units

@pytest.mark.parametrize("memory", [None, 0])
def test_a_small_equation(memory):
    assert_expected(field.small_equation_with_jacobian, memory=memory)


def random_scales(seed):
    return 10.0**np.random.default_rng(seed).uniform(-12, 12, (2, 2))


def in_own_units(L, units):
    """The singular values of its matrix, which do not depend on how the mesh is shared among the ranks."""
    matrix = L.to_dense()
    ends = Function(L._engine.source.spaces[0])
    for part, unit in zip(ends.subfunctions, units):
        part.assign(unit)
    return np.linalg.svd(matrix*oracle.values(ends)/oracle.values(ends)[:, None], compute_uv=False)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("parameters, memory", [(EXACT, None), (SWEEPS, 0)])
def test_units_change_no_answer_and_few_iterations(monkeypatch, parameters, memory):
    iterations = []

    def counted(*arguments, solve=Krylov.solve):
        outcome = solve(*arguments)
        iterations[-1] += outcome.iterations
        return outcome

    monkeypatch.setattr(Krylov, "solve", counted)
    spectra = []
    for units, weights in [np.ones((2, 2)), ((1e5, 1e-9), (1, 1)), *map(random_scales, range(3))]:
        iterations.append(0)
        ends = recorded(partial(inverses.two_fields, units, weights, parameters))
        L = Propagator.between(*ends, memory=memory)
        spectra.append(in_own_units(L, units))
        assert spectra[-1] == pytest.approx(spectra[0], abs=1e-8)
    assert max(iterations) <= 1.5*iterations[0]


@pytest.mark.parametrize("seed", range(3))
def test_units_do_not_change_a_replay(seed):
    units, weights = random_scales(seed)
    ic, run = inverses.two_fields(units, weights, EXACT)
    base = oracle.values(ic)
    expected = oracle.values(run(oracle.with_values(ic, 1.3*base))) - oracle.values(run(ic))
    engine = engine_of(Propagator.between(*recorded(lambda: (ic, run))), "the test")
    assert engine.perturbed(0.3*base).response == pytest.approx(expected, rel=1e-9, abs=0)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("index", [0, 1])
def test_units_hide_no_change_off_the_tape(seed, index):
    def nudge(state):
        state.dat[index].data[:] *= 1.001

    with pytest.raises(GSTError, match="tape is not the model"):
        Propagator.between(*recorded(partial(inverses.two_fields, *random_scales(seed), EXACT, nudge)))


@pytest.mark.parametrize("size", [1e-2, 1e-12])
def test_clipped_water_beside_a_deep_layer(size):
    with pytest.raises(GSTError, match="tape is not the model"):
        Propagator.between(*recorded(partial(field.moist, 5000.0, size)))


@pytest.mark.parametrize("parameters, viscosity", [(EXACT, 1e21), ({**field.SCHUR, "ksp_rtol": 1e-5}, 1.0)])
def test_a_field_that_is_zero_but_for_the_solver(large, parameters, viscosity):
    found, expected = (compute_gst(*recorded(partial(inverses.stokes, *arguments, closed=False, tilt=0.0))).sigma
                       for arguments in ((viscosity, parameters), (1.0, EXACT)))
    assert found == pytest.approx(expected, rel=1e-6)


# Options

@pytest.mark.parametrize("parameters", [
    {**GMRES, "ksp_error_if_not_converged": None, "ksp_max_it": 9}, {**GMRES, "ksp_rtol": "1e-13", "ksp_atol": "default"},
    {**GMRES, "snes_type": "newtonls", "snes_rtol": "default", "snes_stol": "default"}])
def test_options_are_read_as_petsc_reads_them(large, parameters):
    assert_derivative(partial(inverses.diffusion, parameters, start=1.0))


def assert_derivatives_with_an_empty_prefix():
    V, x, ic = models.line()
    start = ic.copy(deepcopy=True)

    def run(as_object, ic):
        new = Function(V).assign(start)
        if as_object:
            solver = NonlinearVariationalSolver(NonlinearVariationalProblem(models.burgers_form(new, ic), new),
                                                options_prefix="")
            solver.solve()
            assert solver.snes.getType() == "ksponly"
        else:
            solve(models.burgers_form(new, ic) == 0, new, options_prefix="")
        return new

    assert_derivative(lambda: (ic, partial(run, False)))
    assert_derivative(lambda: (ic, partial(run, True)))


def test_options_from_the_command_line_with_an_empty_prefix(tmp_path):
    script = tmp_path/"script.py"
    script.write_text("import test_solvers\ntest_solvers.assert_derivatives_with_an_empty_prefix()\nprint('agree')")
    assert "agree" in run_python(script, "-snes_type", "ksponly")
