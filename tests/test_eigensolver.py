"""Multiple values, options, failures and determinism, on models whose spectrum is given."""
import re

import numpy as np
import pytest
from cases import field, kinds, models
from firedrake import *
from helpers import EXPECTED, diagonal_model, recorded
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from firedrake_gst import GSTError, GSTSolver, GSTWarning, Propagator, compute_gst, compute_modes, nonlinear_optimal
from firedrake_gst.eigen.options import options_manager
from firedrake_gst.eigen.svd import SingularValueProblem
from firedrake_gst.norms.admissible import InputNorm
from firedrake_gst.norms.norm import Norm
from firedrake_gst.support.spaces import Side

pytestmark = pytest.mark.filterwarnings("ignore:The eigensolver converges slowly", "ignore:From sigma")
SLOW_DECAY = np.linspace(2, 1, 300)
CROWDED = 1 - np.linspace(0, 0.5, 2000)**2
VIEWERS = {"eps_monitor": None, "eps_view": None, "eps_view_values": None, "eps_converged_reason": None,
           "eps_error_relative": "::ascii_info_detail"}


@settings(max_examples=40, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.sampled_from([0, 1e-3, 0.5, 1, 1 + 1e-6, 2, 2, 30]), min_size=1, max_size=10), st.integers(0, 60),
       st.integers(1, 12), st.sampled_from([None, 0]))
def test_any_spectrum(fresh_tape, leading, others, nsv, memory):
    fresh_tape.clear_tape()
    weights = np.append(leading, np.linspace(0.1, 0.9, others))
    nsv = min(nsv, len(weights))
    sigma = compute_gst(*diagonal_model(weights), nsv, memory=memory).sigma
    assert sigma == pytest.approx(np.sort(weights)[::-1][:nsv], rel=1e-7)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("ncv", [None, 10])
def test_many_copies_among_close_values(ncv):
    gst = compute_gst(*diagonal_model(np.append([2.01]*5, SLOW_DECAY)), 7, solver_parameters={"eps_ncv": ncv} if ncv else {})
    assert gst.sigma == pytest.approx([2.01]*5 + list(SLOW_DECAY[:2]), rel=1e-9)
    assert max(triplet.residual for triplet in gst) < 2e-8
    assert np.allclose([[assemble(a.initial*b.initial*dx) for a in gst] for b in gst], np.eye(7), atol=1e-10)


@pytest.mark.parametrize("size, copies", [(9, 3), (14, 4), (40, 5)])
def test_each_random_start_reveals_one_copy(size, copies):
    weights = np.linspace(2, 1, size)
    weights[1:1 + copies] = weights[1]
    assert compute_gst(*diagonal_model(weights), copies + 2).sigma == pytest.approx(weights[:copies + 2], rel=1e-9)


def test_the_look_for_copies_is_short_above_a_low_tail():
    weights = np.repeat(np.concatenate([[435, 325, 88, 69], np.linspace(23, 20, 10), np.geomspace(1, 1e-3, 200)]), 2)
    gst = compute_gst(*diagonal_model(weights), 6)
    assert gst.sigma == pytest.approx(weights[:6]) and gst.products <= 26


@pytest.mark.parametrize("method", ["krylovschur", "power", "lanczos", "arnoldi", "subspace", "lapack", "gd", "lobpcg"])
def test_other_methods(method, capfd):
    gst = compute_gst(*recorded(models.double_values), 3, solver_parameters={"eps_type": method, "eps_view": None})
    assert set(re.findall(r"EPS Object.*\n  type: (\w+)", capfd.readouterr().out)) == {method}
    assert gst.sigma == pytest.approx(EXPECTED["double_values"][:3], rel=1e-6)


@pytest.mark.parametrize("options", [{"eps_ncv": 3}, {"eps_ncv": 6}, {"eps_mpd": 20}, {"eps_conv_abs": None},
                                     {"eps_true_residual": None}, {"eps_krylovschur_restart": 0.3}, {"st_type": "shift"},
                                     {"eps_gd_blocksize": 3}], ids=str)
def test_other_options(options):
    weights = SLOW_DECAY[::10]
    assert compute_gst(*diagonal_model(weights), 2, solver_parameters=options).sigma == pytest.approx(weights[:2], rel=1e-9)


@pytest.mark.parametrize("scale", [1e-50, 1e50])
def test_extreme_scales(scale):
    assert compute_gst(*diagonal_model(scale*SLOW_DECAY[::10]), 2).sigma/scale == pytest.approx(SLOW_DECAY[:20:10])
    for extreme in scale**2, 1e-200:  # the square of the second underflows
        with pytest.raises(GSTError, match="Scale final_norm"):
            compute_gst(*diagonal_model(extreme*SLOW_DECAY[::10]))


def test_options_from_the_command_line():
    ends, options = diagonal_model(SLOW_DECAY), PETSc.Options()
    options["loose_eps_tol"] = 1e-3
    try:
        loose, tight = compute_gst(*ends, options_prefix="loose"), compute_gst(*ends)
    finally:
        del options["loose_eps_tol"]
    assert loose.products < tight.products and tight[0].residual < 1.1e-8 < loose[0].residual < 1e-3


@pytest.mark.parallel([1, 2])
def test_no_convergence_carries_what_did_converge():
    with pytest.raises(ConvergenceError, match="eps_max_it") as caught:
        compute_gst(*diagonal_model(np.append(20, SLOW_DECAY)), 3, solver_parameters={"eps_max_it": 1, "eps_ncv": 12})
    assert isinstance(caught.value, GSTError) and caught.value.result.sigma == pytest.approx([20])


@pytest.mark.parallel([2, 3])
@pytest.mark.parametrize("family, degree", [("CG", 2), ("RT", 2)])
def test_vectors_do_not_depend_on_the_ranks(fresh_tape, family, degree):
    moments = []
    for comm in COMM_SELF, COMM_WORLD:
        fresh_tape.clear_tape()
        mesh = UnitSquareMesh(4, 4, diagonal="crossed", comm=comm)
        V, (x, y) = FunctionSpace(mesh, family, degree), SpatialCoordinate(mesh)
        v, gain = TestFunction(V), 1 if family == "CG" else 1 + x*y**2  # the first has a double value
        run = kinds.stepped(lambda new, old, v=v, g=gain: (inner(new - g*old, v) + 0.02*inner(grad(new), grad(v)))*dx, 1,
                            lambda V: DirichletBC(V, 0, "on_boundary"))
        gst = compute_gst(*recorded(lambda V=V, run=run: (Function(V), run)), 4)
        probe = exp(x)*sin(1 + 3*y)*(as_vector([1, x]) if V.value_shape else 1)
        moments.append([assemble(inner(triplet.initial, probe)*dx) for triplet in gst] + list(gst.sigma))
    assert moments[0] == pytest.approx(moments[1], abs=1e-5)


def test_the_interface_of_dolfin_adjoint():
    gst = compute_gst(*diagonal_model([3, 2, 1]), 2)
    assert gst.ncv == len(gst) == 2 and gst.get_gst(1) == pytest.approx(2)
    assert gst.get_gst(0, return_vectors=True, return_residual=True) == (
        gst[0].sigma, gst[0].final, gst[0].initial, gst[0].residual)
    assert "3.00000000" in str(gst)


@pytest.mark.parametrize("prefix", [None, "", "mine"])
def test_viewers_tell_the_truth(capfd, prefix):
    """The third copy is found only by a second solve, so that of the first must not be shown."""
    ends, options = diagonal_model(np.append([5, 5, 5, 4], np.linspace(1, 0.1, 100))), PETSc.Options(prefix and f"{prefix}_")
    for name, value in VIEWERS.items() if prefix is not None else ():
        options[name] = value
    try:
        gst = compute_gst(*ends, 4, solver_parameters=VIEWERS if prefix is None else {}, options_prefix=prefix)
        assert all(name in options for name in VIEWERS) == (prefix is not None)
    finally:
        for name in VIEWERS:
            del options[name]
    output = capfd.readouterr().out
    assert gst.sigma == pytest.approx([5, 5, 5, 4]) and output.count("converged (4 eigenpairs) due to CONVERGED_TOL") == 1
    assert output.split("Eigenvalues =")[1].split() == ["25.00000"]*3 + ["16.00000"] and "type: gd" in output
    values, errors = np.array(re.findall(r"^ +([\d.]+) +(\S+)$", output, re.MULTILINE), float).T
    assert values == pytest.approx(gst.sigma**2) and errors.max() < 1e-8
    assert float(re.findall(r"unconverged value \(error\) 16\S* \((.*)\)", output)[-1]) < 1e-8


def test_viewers_of_a_failure(capfd):
    with pytest.raises(ConvergenceError):
        compute_gst(*diagonal_model(SLOW_DECAY), solver_parameters={"eps_max_it": 1, "eps_converged_reason": None})
    assert "did not converge due to DIVERGED_ITS" in capfd.readouterr().out


def test_an_empty_prefix_ignores_the_options_of_others():
    L, options = Propagator.between(*diagonal_model([3, 2, 1, 0.5]*3)), PETSc.Options()
    others = {"ksp_type": "gmres", "pc_type": "none", "ksp_max_it": 1, "flow_eps_smallest_real": None, "tao_max_it": 50}
    for name, value in others.items():
        options[name] = value
    try:
        assert GSTSolver(L, options_prefix="").solve().sigma == pytest.approx([3])
        assert nonlinear_optimal(L, 0.1, options_prefix="").growth == pytest.approx(3)
        assert compute_modes(L, options_prefix="").multipliers == pytest.approx([3])
        assert options.getString("ksp_type") == "gmres"
    finally:
        for name in others:
            del options[name]


@pytest.mark.parametrize("analysis", [GSTSolver, compute_modes])
@pytest.mark.parametrize("options", [{"rg_type": "ellipse", "rg_ellipse_radius": 1.5},
                                     {"rg_interval_endpoints": "0,1.5,-1,1"}, {"eps_threshold_absolute": 1.5}])
def test_a_region_is_refused(analysis, options):
    with pytest.raises(GSTError, match="another part of the spectrum"):
        analysis(Propagator.between(*diagonal_model(SLOW_DECAY[::10])), solver_parameters=options)


def test_the_tolerance_is_met_in_a_badly_conditioned_norm():
    V = FunctionSpace(UnitIntervalMesh(400), "CG", 1)
    ends = recorded(lambda: (kinds.bump(V), kinds.stepped(kinds.reaction, 1)))
    assert 1e-6 < compute_gst(*ends, 1, "H1", solver_parameters={"eps_tol": 1e-3})[0].residual <= 1e-3


def test_blocks_under_a_tight_budget(monkeypatch):
    L, widths = Propagator.between(*recorded(models.double_values), memory=0), []
    tangent = L._engine.tangent
    monkeypatch.setattr(L._engine, "tangent", lambda block: widths.append(len(block)) or tangent(block))
    assert GSTSolver(L).solve().products == sum(widths) and min(widths[:-1]) == L._engine.width(1) > 1


@pytest.mark.parallel([1, 2])
def test_values_lost_in_rounding():
    L = Propagator.between(*recorded(field.strong_instability))
    with pytest.warns(GSTWarning, match=r"From sigma\[1\] on the values are given as zero.*shorten the window"):
        gst = GSTSolver(L**50, 3).solve()
    assert gst.sigma[0] > 1e20 and list(gst.sigma[1:]) == [0, 0] and "given as zero" in str(gst)


@pytest.mark.filterwarnings("error:From sigma")
@pytest.mark.parametrize("small", [1e-4, 1e-5, 1e-6, 1e-7, 3e-8])
def test_small_values_are_right_or_flagged(small, recwarn):
    weights = np.append(1, small*np.linspace(1, 0.1, 40))
    second = compute_gst(*diagonal_model(weights), 2)[1]
    assert len(recwarn) or second.sigma == pytest.approx(small, rel=1e-5, abs=0)
    assert second.sigma == 0 or second.sigma == pytest.approx(small, rel=second.residual, abs=0)


@pytest.mark.parallel([1, 2])
def test_a_cap_on_products(folder):
    ends = diagonal_model(CROWDED)
    with pytest.warns(GSTWarning, match="max_products=25"):
        gst = compute_gst(*ends, 2, max_products=25, restart_file=folder/"restart")
    assert gst.products == 25 and "error bound" in str(gst) and "max_products" in str(gst)
    assert np.all(gst.sigma < CROWDED[:2]) and 1 < gst.sigma[0] + gst[0].error_bound < 1.01
    assert all(abs(CROWDED - triplet.sigma).min() <= triplet.error_bound for triplet in gst)
    with pytest.warns(GSTWarning, match="max_products=25"):
        assert compute_gst(*ends, 2, max_products=25, restart_file=folder/"restart").sigma[0] > gst.sigma[0]
    with pytest.raises(GSTError, match="max_products must be a whole number of at least 2"):
        compute_gst(*ends, 2, max_products=1)


@pytest.mark.parametrize("weights, nsv", [(SLOW_DECAY, 1), (np.append([2.01]*3, SLOW_DECAY), 5)])
def test_a_long_search_loses_nothing_in_a_restart_file(tmp_path, weights, nsv):
    ends, options = diagonal_model(weights), {"solver_parameters": {"eps_ncv": 24}}
    whole = compute_gst(*ends, nsv, **options)
    with pytest.warns(GSTWarning, match="max_products"):
        compute_gst(*ends, nsv, max_products=80, restart_file=tmp_path/"restart", **options)
    rest, again = (compute_gst(*ends, nsv, restart_file=tmp_path/"restart", **options) for _ in range(2))
    assert 80 + rest.products <= 1.1*whole.products and again.products == 1
    assert again.sigma == pytest.approx(weights[:nsv], rel=1e-10)


@pytest.mark.parametrize("weights, count", [(CROWDED[::10], 1), (SLOW_DECAY[::2], 0)])
def test_slow_convergence_is_announced_once_and_early(recwarn, capfd, weights, count):
    gst = compute_gst(*diagonal_model(weights), progress=True)
    messages = [str(warning.message) for warning in recwarn if warning.category is GSTWarning]
    assert len(messages) == count and gst[0].error_bound is None
    for text in messages:
        assert int(re.search(r"After (\d+) products", text)[1]) < 60 < gst.products/3 and "eps_tol" in text
    assert re.search(r"sigma = [\d.]+ \+- \S+, [\d.]+ s, \d+ products, 1 of 1 triplets converged", capfd.readouterr().out)


class Dense:
    """An operator that makes errors as large as it is allowed."""

    def __init__(self, matrix, side):
        self.matrix, self.source, self.target, self.accuracies = matrix, side, side, [None]

    def set_accuracy(self, relative):
        self.accuracies.append(relative)
        return True

    def tangent(self, block):
        return self._rough(block @ self.matrix.T)

    def adjoint(self, block):
        return self._rough(block @ self.matrix)

    def width(self, wanted):
        return 1

    def _rough(self, block):
        errors = np.random.default_rng(len(self.accuracies)).uniform(-0.5, 0.5, block.shape)
        return block*(1 + (self.accuracies[-1] or 0)*errors)


def euclidean(size):
    side = Side([FunctionSpace(UnitIntervalMesh(size), "DG", 0)], ["f"], False)
    return InputNorm(side, None), Norm(side, None, "final_norm")


@pytest.mark.parametrize("count", [1, 3])
def test_late_sweeps_may_be_rough(count):
    inner, outer = euclidean(100)
    operator = Dense(np.random.default_rng(0).standard_normal((100, 100)), inner.side)
    found = SingularValueProblem(inner, outer, count, options_manager(None, None, "gst")).solve(operator, print)
    misfits = found.vectors @ operator.matrix.T @ operator.matrix/found.sigma[:, None]**2 - found.vectors
    assert found.sigma == pytest.approx(np.linalg.svd(operator.matrix)[1][:count], rel=1e-8)
    assert np.all(np.linalg.norm(misfits, axis=1) <= found.residuals) and found.residuals.max() < 2e-8
    assert max(filter(None, operator.accuracies)) == 1e-6 and operator.accuracies[-1] is None


@pytest.mark.parametrize("count", [1, 3])
def test_a_complex_operator_and_a_gramian(count):
    inner, outer = euclidean(30)
    real, imaginary = np.random.default_rng(0).standard_normal((2, 30, 30))
    options, doubled = options_manager(None, None, "gst"), inner.doubled()
    operator = Dense(np.block([[real, -imaginary], [imaginary, real]]), doubled.side)
    found = SingularValueProblem(doubled, outer.doubled(), count, options).solve(operator, print, is_complex=True)
    vectors = found.vectors[:, :30] + 1j*found.vectors[:, 30:]
    assert found.sigma == pytest.approx(np.linalg.svd(real + 1j*imaginary)[1][:count])
    assert np.allclose(vectors @ vectors.conj().T, np.eye(count))
    assert np.allclose(found.vectors @ operator.matrix.T, found.sigma[:, None]*found.responses, atol=1e-6)
    found = SingularValueProblem(inner, None, count, options).solve(Dense(real.T @ real, inner.side), print)
    assert found.sigma == pytest.approx(np.linalg.svd(real)[1][:count])


@pytest.mark.parametrize("tolerance", [1e-8, 1e-4])
def test_residuals_stay_true_with_iterative_solves(tolerance):
    """A matrix-free solve is never factorised."""
    V = FunctionSpace(UnitSquareMesh(8, 8), "CG", 1)
    krylov = {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none", "ksp_rtol": 1e-12, "snes_rtol": 1e-11}
    runs = (kinds.stepped(kinds.reaction, 1, parameters=parameters) for parameters in (models.TIGHT, krylov))
    direct, iterative = (Propagator.between(*recorded(lambda run=run: (kinds.bump(V), run))) for run in runs)
    for triplet, sigma in zip(GSTSolver(iterative, 2, solver_parameters={"eps_tol": tolerance}).solve(),
                              GSTSolver(direct, 2).solve().sigma):
        functional = direct.adjoint(assemble(direct.tlm(triplet.initial)*TestFunction(V)*dx))
        image = Function(V)
        solve(TrialFunction(V)*TestFunction(V)*dx == functional, image)
        assert norm(image/triplet.sigma**2 - triplet.initial) <= triplet.residual < 2*tolerance
        assert triplet.sigma == pytest.approx(sigma, rel=tolerance)
