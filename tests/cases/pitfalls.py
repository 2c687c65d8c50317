"""Ordinary spellings that the tape records wrongly or in part. Some can be made good, and the others must be refused."""
from firedrake import *
from firedrake.adjoint import stop_annotating

from .kinds import bump, reaction, stepped
from .models import TIGHT, burgers_form, line
from .outcomes import Outcomes

OUTCOMES = Outcomes()
right, refused = OUTCOMES.right, OUTCOMES.refused
RIGHT_ANSWER, REFUSED = OUTCOMES.right_answer, OUTCOMES.refusals


def between_steps(action, steps=2):
    """Burgers' equation, with ``action(state)`` after each step."""
    V, x, ic = line()

    def run(ic):
        old, new = Function(V).assign(ic), Function(V)
        for _ in range(steps):
            solve(burgers_form(new, old) == 0, new, solver_parameters=TIGHT)
            old.assign(new)
            action(old)
        return Function(V).assign(old)
    return ic, run


def at_rest(rate, update):
    """A zero state, which confirms nothing, with a growth rate that ``update(rate)`` changes after each step."""
    V, x, ic = line()

    def run(ic):
        old, new, coefficient = Function(V).assign(ic), Function(V), rate(V)
        for _ in range(4):
            solve(burgers_form(new, old) - cos(3*coefficient)*new*TestFunction(V)*dx == 0, new, solver_parameters=TIGHT)
            old.assign(new)
            update(coefficient)
        return old
    return Function(V), run


def mass_solve(family, pc_type):
    V = FunctionSpace(UnitIntervalMesh(6), family, 1)

    def run(ic):
        u, v = Function(V), TestFunction(V)
        solve(TrialFunction(V)*v*dx == (ic + 0.1*ic.dx(0))*v*dx, u,
              solver_parameters={"ksp_type": "preonly", "pc_type": pc_type})
        return u
    return Function(V), run


@right
def clock_at_rest():
    return at_rest(lambda V: Constant(0.0), lambda t: t.assign(float(t) + 0.1))


@right
def exact_preconditioner_at_rest():
    return mass_solve("DG", "bjacobi")


@right
def nudging_to_a_copy_of_the_start():
    V, x, ic = line()
    target = ic.copy(deepcopy=True)

    def run(ic):
        ic.copy(deepcopy=True)  # as if for a picture
        return stepped(lambda new, old: burgers_form(new, old) + (new - target)*TestFunction(V)*dx)(ic)
    return ic, run


@right
def augmented_assignment():
    V, x, ic = line()

    def run(ic):
        u, change = Function(V).assign(ic), Function(V)
        for _ in range(3):
            change.interpolate(0.2*sin(u)*u)
            u += change
            u *= 0.9
        return u
    return ic, run


@right
def interpolation_in_place():
    return between_steps(lambda u: u.interpolate(u - 0.2*u**3))


@right
def linear_solver_reading_its_unknown():
    V, x, ic = line()

    def run(ic):
        u, w, v = Function(V).assign(ic), TrialFunction(V), TestFunction(V)
        problem = LinearVariationalProblem((w*v + 0.05*u*w.dx(0)*v + 1e-3*w.dx(0)*v.dx(0))*dx, u*v*dx, u,
                                           DirichletBC(V, 0.2, 1))
        solver = LinearVariationalSolver(problem)
        for _ in range(3):
            solver.solve()
        return u
    return ic, run


@right
def vector_components():
    V = VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 1)

    def run(ic):
        u, work = Function(V).assign(ic), Function(FunctionSpace(V.mesh(), "CG", 1))
        for _ in range(2):
            u.sub(0).assign(work.interpolate(u[0] + 0.3*u[1]**2))
            u.assign(stepped(reaction, 1)(u))
        return Function(work.function_space()).interpolate(u[1])
    return bump(V), run


@right
def low_quadrature():
    V, x, ic = line(5, degree=2)

    def run(ic):
        old, new = Function(V).assign(ic), Function(V)
        problem = NonlinearVariationalProblem(burgers_form(new, old) + new**5*TestFunction(V)*dx, new,
                                              form_compiler_parameters={"quadrature_degree": 4})
        solver = NonlinearVariationalSolver(problem, solver_parameters=TIGHT)
        for _ in range(2):
            solver.solve()
            old.assign(new)
        return old
    return ic, run


@right
def inexact_quadrature():
    V, x, ic = line(4)
    return ic, stepped(lambda new, old: burgers_form(new, old) + 5*sin(6*old)*TestFunction(V)*dx)


@right
def conditions_in_assemble():
    V, x, ic = line()

    def run(ic):
        u, w, v = Function(V).assign(ic), TrialFunction(V), TestFunction(V)
        for _ in range(2):
            b = assemble((u - 0.03*u*u.dx(0))*v*dx, bcs=DirichletBC(V, 0, 1))
            solve(w*v*dx == b, u)
        return u
    return ic, run


@right
def riesz_map():
    V, x, ic = line()

    def run(ic):
        u, v = Function(V).assign(ic), TestFunction(V)
        for _ in range(2):
            u.assign(u + assemble(-0.03*u*u.dx(0)*v*dx).riesz_representation("L2"))
        return u
    return ic, run


@right
def matrix_assembled_once():
    """What works in the place of `preassembled_matrix`."""
    V, x, ic = line()

    def run(ic):
        u, w, v, b = Function(V).assign(ic), TrialFunction(V), TestFunction(V), Cofunction(V.dual())
        solver = LinearVariationalSolver(
            LinearVariationalProblem((w*v + 1e-3*w.dx(0)*v.dx(0))*dx, b, u, constant_jacobian=True))
        for _ in range(3):
            b.assign(assemble((u - 0.03*u*u.dx(0))*v*dx))
            solver.solve()
        return u
    return ic, run


@refused("bc.apply|off the tape")
def condition_applied_by_hand():
    return between_steps(lambda u: DirichletBC(u.function_space(), 0, 1).apply(u))


@refused("stop_annotating")
def hidden_filter():
    def scale(u):
        with stop_annotating(modifies=[u]):
            u.assign(0.8*u)
    return between_steps(scale)


@refused("plain float")
def number_turned_into_a_float():
    return between_steps(lambda u: u.assign(u/float(assemble(u**2*dx))))


@refused("copy of a value")
def copy_through_the_arrays():
    def explicit_step(u):
        change = assemble(-0.2*u*u.dx(0)*TestFunction(u.function_space())*dx)
        u.assign(u + change.riesz_representation("l2"))
    return between_steps(explicit_step)


@refused("copy of a value")
def copy_through_the_arrays_at_rest():
    ic, run = copy_through_the_arrays()
    return ic.assign(0), run


@refused("prolong")
def transfer_between_levels():
    coarse, fine = (FunctionSpace(mesh, "CG", 1) for mesh in MeshHierarchy(UnitIntervalMesh(6), 1))

    def run(ic):
        moved = Function(fine)
        prolong(stepped(reaction)(ic), moved)
        return Function(fine).assign(moved + Function(fine).interpolate(ic))
    return bump(coarse), run


@refused("plain float")
def mean_subtracted_at_rest():
    def subtract_mean(u):
        u -= assemble(u*dx)
    ic, run = between_steps(subtract_mean)
    return ic.assign(0), run


@refused("first value")
def constant_lost_at_rest():
    return at_rest(lambda V: Constant(1.0), lambda theta: theta.assign(0.5))


@refused("changed off the tape")
def coefficient_edited_at_rest():
    def edit(rate):
        rate.dat.data[:] += 0.1
    return at_rest(Function, edit)


@refused("preonly")
def inexact_preconditioner_at_rest():
    return mass_solve("CG", "jacobi")


@refused("another value")
def condition_given_new_values():
    V, x, ic = line()

    def run(ic):
        old, new, bc = Function(V).assign(ic), Function(V), DirichletBC(V, 0, 2)
        for _ in range(3):
            bc.set_value(Function(V).assign(0.5*old))
            solve(burgers_form(new, old) == 0, new, bc, solver_parameters=TIGHT)
            old.assign(new)
        return old
    return ic, run


@refused("step 1 .*[Ss]late")
def slate_expression():
    V, x, ic = line(6, "DG", 1)
    v = TestFunction(V)
    return ic, lambda ic: assemble(Tensor(TrialFunction(V)*v*dx).inv*Tensor(ic**2*v*dx))


@refused("discontinuous")
def gradient_interpolated_into_a_continuous_space():
    return between_steps(lambda u: u.assign(Function(u.function_space()).interpolate(u + 0.01*u.dx(0))))


@refused("mesh moves")
def moving_mesh():
    def stretch(u):
        coordinates = u.function_space().mesh().coordinates
        coordinates.assign(1.1*coordinates)
    return between_steps(stretch)


@refused("finite")
def root_of_zero():
    V, x, ic = line()
    return ic.assign(0), stepped(lambda new, old: burgers_form(new, old) + sqrt(old)*TestFunction(V)*dx)
