"""Checkpoint schedules, blocks of the user's own, and the audit."""
import pytest
from cases import kinds, models, oracle
from cases.models import TIGHT, burgers_form, line
from checkpoint_schedules import Revolve, SingleDiskStorageSchedule, SingleMemoryStorageSchedule
from firedrake import *
from firedrake.adjoint import *
from helpers import EXPECTED, recorded, recording
from pyadjoint import Block

from firedrake_gst import GSTError, Propagator, compute_gst, verify

SCHEDULES = {"revolve": lambda: Revolve(3, 1), "memory": SingleMemoryStorageSchedule, "disk": SingleDiskStorageSchedule}


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("schedule", SCHEDULES)
@pytest.mark.parametrize("after_adjoint", [False, True])
def test_checkpoint_schedules(fresh_tape, folder, schedule, after_adjoint):
    mesh = UnitIntervalMesh(12)
    if schedule == "disk":
        enable_disk_checkpointing(dirname=str(folder))
        mesh = checkpointable_mesh(mesh)
    fresh_tape.enable_checkpointing(SCHEDULES[schedule]())
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    ic = Function(V).interpolate(sin(2*pi*x) + 0.3*x)
    try:
        with recording():
            old, new = Function(V).assign(ic), Function(V)
            problem = NonlinearVariationalProblem(burgers_form(new, old), new, DirichletBC(V, 0, "on_boundary"))
            solver = NonlinearVariationalSolver(problem, solver_parameters=TIGHT)
            for step in fresh_tape.timestepper(iter(range(3))):
                solver.solve()
                old.assign(new)
                if step == 2:
                    energy = assemble(old**2*dx)
        if after_adjoint:
            ReducedFunctional(energy, Control(ic)).derivative()
        assert compute_gst(ic, old, 3).sigma == pytest.approx(EXPECTED["picard_jacobian"][:3], rel=1e-6)
        with pytest.raises(GSTError, match="checkpoint schedule"):
            compute_gst(ic, old, engine="tape")
    finally:
        pause_disk_checkpointing()


class Cube(Block):
    """Cubes the values of a Function. `fault` spoils its derivatives."""

    def __init__(self, f, fault):
        super().__init__()
        self.fault = fault
        self.add_dependency(f)

    def recompute_component(self, inputs, *_):
        return Function(inputs[0].function_space()).interpolate(inputs[0]**3)

    def evaluate_tlm_component(self, inputs, tlm_inputs, *_):
        if self.fault == "raises":
            raise ZeroDivisionError("from the user's block")
        slope = 2 if self.fault == "wrong tangent" else 3
        return Function(inputs[0].function_space()).interpolate(slope*inputs[0]**2*tlm_inputs[0])

    def evaluate_adj_component(self, inputs, adj_inputs, *_):
        result = adj_inputs[0].copy(deepcopy=True)
        result.dat.data[:] *= 3*inputs[0].dat.data_ro**(1 if self.fault == "wrong adjoint" else 2)
        return result


def with_own_block(fault=None):
    V, x, ic = line()

    def run(ic):
        u = kinds.stepped(burgers_form)(ic)
        with stop_annotating():
            cubed = Function(V).interpolate(u**3)
        if annotate_tape():
            block = Cube(u, fault)
            get_working_tape().add_block(block)
            block.add_output(cubed.create_block_variable())
        return kinds.stepped(burgers_form)(cubed)
    return ic, run


@pytest.mark.parallel([1, 2])
def test_a_block_of_the_users_own():
    assert compute_gst(*recorded(with_own_block), 3).sigma == pytest.approx(oracle.expected(with_own_block, 3), rel=1e-6)


@pytest.mark.parallel([1, 2])
def test_an_exception_in_a_sweep_arrives_as_itself(capfd, monkeypatch):
    ends, calls, original = recorded(with_own_block), [], Cube.evaluate_tlm_component

    def failing_later(block, *arguments):
        calls.append(None)
        block.fault = "raises" if len(calls) > 3 else None
        return original(block, *arguments)
    monkeypatch.setattr(Cube, "evaluate_tlm_component", failing_later)
    with pytest.raises(ZeroDivisionError, match="user's block"):
        compute_gst(*ends, 3)
    assert "PETSC ERROR" not in "".join(capfd.readouterr())


def test_a_wrong_adjoint_is_refused():
    ends = recorded(lambda: with_own_block("wrong adjoint"))
    with pytest.raises(GSTError, match="not the transpose"):
        compute_gst(*ends)
    report = verify(Propagator.between(*ends))
    assert report.tangent.passed and not report.adjoint.passed and "FAILED" in str(report)


def test_verify_finds_a_wrong_tangent():
    report = verify(Propagator.between(*recorded(lambda: with_own_block("wrong tangent"))))
    assert not report and report.tangent.orders == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("parameters", [
    {"snes_rtol": 1e-3}, {"snes_atol": 1e-3},
    {"snes_rtol": 1e-4, "ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-2}])
def test_a_loose_tolerance_passes_the_audit(parameters):
    run = kinds.stepped(burgers_form, 3, lambda V: DirichletBC(V, 0, "on_boundary"), parameters)
    assert compute_gst(*recorded(lambda: (line()[2], run))).sigma == pytest.approx(EXPECTED["picard_jacobian"][0], rel=1e-3)


def test_a_zero_state_passes_the_audit():
    def at_rest():
        return line()[2].assign(0), kinds.stepped(burgers_form)
    assert compute_gst(*recorded(at_rest), 2).sigma == pytest.approx(oracle.expected(at_rest, 2), rel=1e-6)


def test_the_audit_can_be_turned_off():
    L = Propagator.between(*recorded(models.untaped_edit), check=False)
    report = verify(L)
    assert not report and report.replay_error > 0.1


@pytest.mark.parallel([1, 2])
def test_a_failed_inner_solve_names_its_step():
    V, x, ic = line(40)
    # The state at rest needs no iterations, so only the linearised solve meets this singular matrix.
    run = kinds.stepped(lambda new, old: (new.dx(0)*TestFunction(V).dx(0) - old*TestFunction(V))*dx, parameters={
        "ksp_type": "gmres", "pc_type": "none", "snes_atol": 1e-10})
    with pytest.raises(GSTError, match=r"step \d .*Jacobian is singular"):
        compute_gst(*recorded(lambda: (ic.assign(0), run)))
