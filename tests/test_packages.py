"""G-ADOPT, HydroGym and Irksome against central differences of the whole script. `make packages` runs the slow ones."""
import numpy as np
import pytest
from cases import oracle, packages
from helpers import named, watched_run

from firedrake_gst import GSTError, GSTSolver, Propagator, compute_gst

QUICK = [packages.isoviscous_convection, packages.irksome_dirk]
SLOW = [packages.temperature_dependent_viscosity, packages.convection_by_fieldsplit, packages.cylindrical_shell,
        packages.level_set, packages.free_cylinder, packages.actuated_cylinder, packages.cylinder_with_feedback,
        packages.irksome_explicit, packages.irksome_imex, packages.irksome_nystrom, packages.irksome_stage_values,
        packages.irksome_continuous_galerkin, packages.irksome_discontinuous_galerkin]
STEPS = {packages.level_set: 1e-8}  # which has kinks close by


def misses(L, ic, model, step=1e-5):
    """For the optimal perturbation and for a random one, by what fraction L misses the differences."""
    base, optimal = oracle.values(ic), GSTSolver(L).solve()[0]
    random = np.random.default_rng(0).standard_normal(len(base))
    found = []
    for direction in oracle.values(optimal.initial), random:
        direction /= abs(direction).max()
        ahead, behind = (oracle.values(model(oracle.with_values(ic, base + size*direction))) for size in (step, -step))
        response = oracle.values(L.tlm(oracle.with_values(ic, direction)))
        found.append(np.linalg.norm((ahead - behind)/(2*step) - response)/np.linalg.norm(response))
    print(f"sigma {optimal.sigma:.8g}, misses {found[0]:.1e} and {found[1]:.1e}. {str(L).partition('Checked')[2]}")
    return max(found)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("case", [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)], ids=named)
def test_against_differences(case):
    ic, model = case()
    assert misses(Propagator.of(model, ic), ic, model, STEPS.get(case, 1e-5)) < 1e-4


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_an_adaptive_step_under_hold():
    ic, model = packages.convection(is_adaptive=True)
    with pytest.raises(GSTError, match="'dt'.*hold="):
        Propagator.of(model, ic)
    L = Propagator.of(model, ic, hold="dt")
    model(ic.copy(deepcopy=True))
    steps = model.steps
    assert len(set(steps)) == 3 and misses(L, ic, lambda T: model(T, steps)) < 1e-4


@pytest.mark.parametrize("case", QUICK, ids=named)
def test_a_script_under_record(case):
    assert compute_gst(*watched_run(case)).sigma == pytest.approx(compute_gst(*case()).sigma, rel=1e-8)
