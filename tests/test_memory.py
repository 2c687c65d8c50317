import gc
import re

import pytest
from cases import kinds, models, oracle
from firedrake import *
from helpers import random_like, recorded

from firedrake_gst import GSTSolver, Propagator, compute_gst
from firedrake_gst.engines.memory import available_memory
from firedrake_gst.solvers.lu.substructure import SubstructureFactor
from firedrake_gst.templates.template import Template


def six_steps():
    return kinds.bump(FunctionSpace(UnitSquareMesh(40, 40), "CG", 1)), kinds.stepped(kinds.reaction, 6)


def described(L):
    stored, used = re.search(r"steps: \d+, of which (\d+) stored.*memory: ([\d.]+) MiB", str(L), re.DOTALL).groups()
    return int(stored), float(used)*2**20


@pytest.mark.parallel([1, 2])
def test_a_budget_is_kept_with_the_same_answer():
    ic, final = recorded(six_steps)
    whole, direction = Propagator.between(ic, final), random_like(ic)
    stored, used = described(whole)
    half = Propagator.between(ic, final, memory=used/2)
    assert stored == 6 and 0 < described(half)[0] < 6 and described(half)[1] <= used/2 + 0.05*2**20
    assert len(set(COMM_WORLD.allgather(str(half)))) == 1
    assert oracle.values(half.tlm(direction)) == pytest.approx(oracle.values(whole.tlm(direction)), abs=1e-12)


def living_factors():
    gc.collect()
    return sum(type(item) is SubstructureFactor and item.nbytes > 0 for item in gc.get_objects())


def test_a_result_keeps_no_factors():
    before = living_factors()
    ends = recorded(models.picard_jacobian)
    results = [compute_gst(*ends), GSTSolver(Propagator.between(*ends)).solve()]
    assert living_factors() <= before and results[0].sigma == results[1].sigma


def test_an_analysis_leaves_no_assemblers_to_the_garbage_collector():
    def living_templates():
        return sum(type(item) is Template for item in gc.get_objects())

    ends = recorded(models.picard_jacobian)
    gc.collect()
    gc.disable()
    try:
        before = living_templates()
        compute_gst(*ends)
        assert living_templates() == before
    finally:
        gc.enable()


@pytest.mark.parametrize("case, factors", [(models.double_values, 1), (models.explicit_dg, 1), (models.free_solve, 4),
                                           (models.matrix_free_schur, 0), (kinds.geometric_multigrid, 0)])
def test_only_distinct_operators_of_direct_solvers_are_factorised(case, factors):
    ends, before = recorded(case), living_factors()
    L = Propagator.between(*ends)
    assert living_factors() - before == factors
    assert case is not models.matrix_free_schur or described(L)[1] == 0


@pytest.mark.parametrize("line, files", [
    ("0::/job/step", {"job/memory.max": "3000", "job/memory.current": "1500", "job/memory.stat": "inactive_file 500",
                      "job/step/memory.max": "max"}),
    ("4:memory:/job", {"memory/job/memory.limit_in_bytes": "2500", "memory/job/memory.usage_in_bytes": "500"})])
def test_control_groups_limit_what_is_available(tmp_path, line, files):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {**contents, "proc/self/cgroup": line, "proc/meminfo": "MemAvailable: 100 kB"}.items():
        (tmp_path/name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path/name).write_text(text)
    assert available_memory(tmp_path) == 2000
