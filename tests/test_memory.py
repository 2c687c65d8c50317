import gc
import re

import pytest
from cases import field, inverses, kinds, models, oracle
from firedrake import *
from helpers import random_like, recorded, run_python

from firedrake_gst import GSTSolver, Propagator, compute_gst
from firedrake_gst.engines.memory import available_memory, naming_lack_of_memory
from firedrake_gst.errors import underivable
from firedrake_gst.solvers.lu.substructure import SubstructureFactor
from firedrake_gst.support import spaces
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


@pytest.mark.parametrize("case, memory, factors, method", [
    (models.double_values, None, 1, "5 by LU"), (models.free_solve, None, 4, "4 by LU"),
    (models.explicit_dg, None, 0, "12 by the sparse inverse"), (field.upwind_block_inverse, None, 0, "20 by the sparse inv"),
    (kinds.geometric_multigrid, None, 2, "2 by stored LU factors, in place of"),
    (kinds.geometric_multigrid, 0, 0, "2 by a Krylov"), (models.matrix_free_schur, None, 0, "2 by a Krylov")])
def test_how_each_kind_of_solve_is_inverted(case, memory, factors, method):
    ends, before = recorded(case), living_factors()
    L = Propagator.between(*ends, memory=memory)
    assert living_factors() - before == factors and f"solves: {method}" in str(L)
    assert case is not models.matrix_free_schur or described(L)[1] == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("family, method", [("CG", "a Krylov"), ("DG", "the sparse inverse")])
def test_a_large_problem_is_not_factorised_unasked(monkeypatch, family, method):
    monkeypatch.setattr(spaces, "MOST_FACTORISED_IN_3D", 0)
    parameters = {"ksp_type": "cg", "pc_type": "jacobi"}
    assert f"1 by {method}" in str(Propagator.between(*recorded(lambda: inverses.explicit_step(family, parameters))))


LIMITED = """if True:
    import resource
    import numpy as np
    from test_memory import *
    from firedrake_gst import GSTError
    ends = recorded(lambda: (kinds.bump(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)), kinds.stepped(kinds.reaction)))
    L = Propagator.between(*ends)
    used = int(re.search(r"VmSize:\\s*(\\d+)", open("/proc/self/status").read()).group(1))*1024
    resource.setrlimit(resource.RLIMIT_AS, (used + 200*2**20, resource.RLIM_INFINITY))
    print(Propagator.between(*ends))
    try:
        L._engine.tangent(np.ones((10**6, 16)))
    except GSTError as error:
        print(error)
    """


def test_a_limit_on_the_address_space():
    output = run_python("-c", LIMITED)
    assert 0 < float(re.search(r"budget: ([\d.]+) MiB", output).group(1)) <= 0.6*200 and "ran out of memory" in output


def test_petsc_running_out_of_memory_is_no_failed_derivative():
    with pytest.raises(MemoryError, match="smaller memory="), naming_lack_of_memory():
        try:
            PETSc.Mat().createDense((2**24, 2**24), comm=COMM_SELF).setUp()
        except PETSc.Error as error:
            raise underivable(error) from error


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
