"""Operations that only record() records, and writes that only it sees. Each function returns ``(ic, run)``."""
import numpy as np
from firedrake import *
from firedrake.adjoint import stop_annotating
from firedrake.assemble import get_assembler
from pyadjoint import AdjFloat

from . import field
from .kinds import bump, reaction, stepped
from .models import TIGHT, burgers_form, line
from .outcomes import Outcomes
from .pitfalls import at_rest, between_steps

OUTCOMES = Outcomes()
right, refused = OUTCOMES.right, OUTCOMES.refused
RIGHT_ANSWER, REFUSED = OUTCOMES.right_answer, OUTCOMES.refusals


def resting(case):
    ic, run = case
    return ic.assign(0), run


def explicit(update):
    """``update(u, form)`` takes a step whose right-hand side is the form."""
    V, x, ic = line()

    def run(ic):
        u = Function(V).assign(ic)
        form, step = (u - 0.03*u*u.dx(0))*TestFunction(V)*dx, update(V)
        for _ in range(2):
            step(u, form)
        return u
    return ic, run


def implicit_matrix(V, weight=1e-3):
    w, v = TrialFunction(V), TestFunction(V)
    return (w*v + weight*w.dx(0)*v.dx(0))*dx


def pair():
    return bump(VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 1))


@right
def condition_zeroes_and_applies_an_expression():
    def apply(u):
        V = u.function_space()
        DirichletBC(V, 0, 1).zero(u)
        DirichletBC(V, 0.3*u**2, 2).apply(u)
    return between_steps(apply)


@right
def condition_on_a_component():
    ic = pair()

    def run(ic):
        V = ic.function_space()
        u, wall = Function(V), DirichletBC(V.sub(1), 0.5, 1)
        u.sub(0)  # while it is zero, as the first view of a component marks the halo as valid
        u.assign(ic)
        for _ in range(2):
            wall.apply(u)
            u.assign(stepped(reaction, 1)(u))
        DirichletBC(V.sub(0), 0, 3).zero(u)
        return u
    return ic, run


@right
def condition_changed_between_solves():
    V, x, ic = line()

    def run(ic):
        old, new = Function(V).assign(ic), Function(V)
        bc = DirichletBC(V=V, g=0.5*old, sub_domain=2)
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(burgers_form(new, old), new, bc),
                                            solver_parameters=TIGHT)
        for change in bc.homogenize, bc.restore, lambda: bc.set_value(Function(V).assign(-old)), lambda: bc.set_value(0.2):
            change()
            solver.solve()
            old.assign(new)
        return old
    return ic, run


@right
def constant_assigned_a_list_and_a_formula():
    V, x, ic = line()

    def run(ic):
        old, new, t, wind = Function(V).assign(ic), Function(V), Constant(0.3), Constant([1.0, 2.0])
        F = burgers_form(new, old) + (wind[0]*new.dx(0) + wind[1]*new)*TestFunction(V)*dx
        for k in range(3):
            solve(F == 0, new, solver_parameters=TIGHT)
            old.assign(new)
            t.assign(sin(t) + 0.2)
            wind.assign([t, np.float64(k)] if k else np.array([0.5, -1]))
        return old
    return ic, run


@right
def constant_computed_from_the_state():
    V, x, ic = line()

    def run(ic):
        old, new, energy, rate = Function(V).assign(ic), Function(V), Constant(0.0), Constant(0.0)
        for _ in range(2):
            energy.assign(assemble(old**2*dx))
            rate.assign(5*cos(energy)**2)
            solve(burgers_form(new, old) + rate*new*TestFunction(V)*dx == 0, new, solver_parameters=TIGHT)
            old.assign(new)
        return old
    return ic, run


@right
def vector_constant_computed_from_the_state():
    ic = pair()

    def run(ic):
        V, wind, gust = ic.function_space(), Constant([0.0, 0.0]), Constant([0.0, 0.0])
        wind.assign([assemble(ic[0]*ic[1]*dx), 0.5])
        gust.assign([wind[0]**2, assemble(ic[1]*dx)*2])
        u = Function(V).assign(ic + gust)
        u.interpolate(u + sin(wind[0])*gust)
        return stepped(lambda new, old: reaction(new, old) + inner(grad(new)*gust, TestFunction(V))*dx, 1)(u)
    return ic, run


@right
def controller_that_reads_a_constant():
    V, x, ic = line()

    def run(ic):
        old, new, signal, inflow = Function(V).assign(ic), Function(V), Constant(0.0), Constant(0.0)
        for limit in 10, 1e-3, 10:
            signal.assign(assemble(old**2*dx))
            inflow.assign(AdjFloat(np.clip(signal.values()[0], -limit, limit)))
            solve(burgers_form(new, old) == 0, new, DirichletBC(V, inflow, 1), solver_parameters=TIGHT)
            old.assign(new)
        return old
    return ic, run


@right
def first_value_of_a_constant_at_rest():
    return at_rest(lambda V: Constant(1.0), lambda theta: theta.assign(0.5))


@right
def coefficient_written_at_rest():
    def edit(rate):
        rate.dat.data[:] += 0.1
    return at_rest(Function, edit)


@right
def constant_changed_with_annotation_paused_at_rest():
    def edit(rate):
        with stop_annotating():
            rate.assign(2*float(rate))
    return at_rest(lambda V: Constant(0.1), edit)


@right
def matrix_with_conditions():
    def update(V):
        A = assemble(implicit_matrix(V), bcs=DirichletBC(V, 0.2, 1))
        return lambda u, form: solve(A, u, assemble(form))
    return explicit(update)


@right
def matrix_of_an_earlier_state():
    V, x, ic = line()

    def run(ic):
        u, v = Function(V).assign(ic), TestFunction(V)
        solver = LinearSolver(assemble(implicit_matrix(V, 1e-2*(1 + u**2))),
                              solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-13})
        for _ in range(2):
            solver.solve(u, assemble((u - 0.03*u*u.dx(0))*v*dx))
        return u
    return ic, run


@right
def matrix_with_conditions_of_an_earlier_steady_state():
    """Firedrake's residual then has the present coefficient, whose values are those of the matrix."""
    V, x, ic = line()

    def run(ic):
        u, new, v = Function(V).assign(ic), Function(V), TestFunction(V)
        solver = LinearSolver(assemble(implicit_matrix(V) + u*TrialFunction(V)*v*dx, bcs=DirichletBC(V, 1, 1)))
        for _ in range(2):
            u.interpolate(u**2)
            solver.solve(new, assemble(2*u*v*dx))
        return new
    return ic.assign(1), run


@right
def matrices_assembled_before_the_run():
    V, x, ic = line()
    A, K, b = assemble(implicit_matrix(V)), assemble(implicit_matrix(V, -1e-3)), Cofunction(V.dual())

    def run(ic):
        u = Function(V).assign(ic)
        solver = LinearVariationalSolver(LinearVariationalProblem(A, b, u))
        for _ in range(2):
            assemble(action(K, u), tensor=b)
            solver.solve()
        return u
    return ic, run


@right
def matrices_assembled_again_from_another_form():
    def update(V):
        bc = DirichletBC(V, 0.2, 1)
        A, B = assemble(implicit_matrix(V)), assemble(implicit_matrix(V), bcs=bc)
        assemble(implicit_matrix(V, Constant(1e-2)), tensor=A)
        assemble(implicit_matrix(V, Constant(1e-2)), tensor=B, bcs=bc)
        return lambda u, form: [solve(matrix, u, assemble(form)) for matrix in (A, B)]
    return explicit(update)


@right
def products_with_matrices():
    V, x, ic = line()

    def run(ic):
        u, a, w = Function(V), implicit_matrix(V), TrialFunction(V)
        skew = a + 0.1*w.dx(0)*TestFunction(V)*dx
        solve(a == action(adjoint(assemble(skew)), ic), u)
        load = assemble(action(assemble(skew, bcs=DirichletBC(V, 0, 1), weight=0.1), u))
        return assemble(action(assemble(interpolate((1 + u)*w, V)), load.riesz_representation("l2")))
    return ic, run


@right
def restricted_riesz_map_pointwise_sum_and_projected_component():
    V, x, ic = line()

    def run(ic):
        u = assemble(ic**2*TestFunction(V)*dx).riesz_representation("L2", bcs=DirichletBC(V, 0, 1))
        z = Function(VectorFunctionSpace(V.mesh(), "CG", 1, dim=2))
        z.sub(1).project(assemble(2*u + ic), solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
        return z
    return ic, run


@right
def cofunctions_updated_in_place():
    def update(V):
        b, solver = Cofunction(V.dual()), LinearSolver(assemble(implicit_matrix(V)))

        def step(u, form):
            nonlocal b
            b.zero()
            b += assemble(form)
            b *= 0.9
            b -= assemble(0.1*u**2*TestFunction(V)*dx).copy()
            DirichletBC(V, 0, 1).zero(b)
            solver.solve(u, b)
        return step
    return explicit(update)


@right
def assembler_that_accumulates():
    def update(V):
        def step(u, form):
            b = assemble(form, bcs=DirichletBC(V, 0, 1))
            get_assembler(form, needs_zeroing=False, form_compiler_parameters={"quadrature_degree": 1}).assemble(tensor=b)
            u.assign(5*b.riesz_representation("l2"))
        return step
    return explicit(update)


@right
def assignment_on_a_subset():
    def update(u):
        V = u.function_space()
        u.assign(0.5*Function(V).interpolate(u**2) + u, subset=DirichletBC(V, 0, 2).node_set)
        u.zero(subset=DirichletBC(V, 0, 1).node_set)
    return between_steps(update)


@right
def mean_subtracted_at_rest():
    def subtract_mean(u):
        u -= assemble(u*dx)
    return resting(between_steps(subtract_mean))


@right
def component_assigned():
    ic = pair()

    def run(ic):
        u = stepped(reaction, 1)(ic)
        return Function(FunctionSpace(u.function_space().mesh(), "CG", 1)).assign(u.sub(1))
    return ic, run


def _levels(family):
    coarse, fine = (FunctionSpace(mesh, family, 1) for mesh in MeshHierarchy(UnitIntervalMesh(5), 1))

    def run(ic):
        up, down, load = Function(fine), Function(coarse), Cofunction(coarse.dual())
        prolong(ic, up)
        inject(up.interpolate(up + up**2*SpatialCoordinate(fine.mesh())[0]), down)
        restrict(assemble(up**2*TestFunction(fine)*dx), load)
        return down.assign(down + load.riesz_representation("l2"))
    return bump(coarse), run


@right
def continuous_levels():
    return _levels("CG")


@right
def discontinuous_levels():
    return _levels("DG")


@right
def limiter_on_triangles():
    V = FunctionSpace(UnitSquareMesh(3, 2), "DG", 1, variant="equispaced")
    x, y = SpatialCoordinate(V.mesh())

    def run(ic):
        q = Function(V).assign(ic)
        VertexBasedLimiter(V).apply(q)
        return q
    return Function(V).interpolate(sin(5*x + 1)*cos(3*y + 0.4) + x*y), run


@right
def projection_with_its_own_quadrature():
    return between_steps(lambda u: u.project(u + 0.3*sin(3*u), bcs=DirichletBC(u.function_space(), 0, 1),
                                             form_compiler_parameters={"quadrature_degree": 2},
                                             solver_parameters={"ksp_rtol": 1e-14}))


@right
def restricted_solver():
    V, x, ic = line()

    def run(ic):
        old, new = Function(V).assign(ic), Function(V)
        problem = NonlinearVariationalProblem(burgers_form(new, old), new, DirichletBC(V, 0, 1), restrict=True)
        solver = NonlinearVariationalSolver(problem, solver_parameters=TIGHT)
        for _ in range(2):
            solver.solve()
            old.assign(new)
            new.assign(0)
        return old
    return ic, run


@right
def arrays_that_are_only_read():
    def read(u):
        assert np.isfinite([u.dat.data.sum(), np.abs(u.dat.data_with_halos[:1]).sum(),
                            *PointEvaluator(u.function_space().mesh(), [[0.3], [0.6]]).evaluate(u)]).all()
        mine = u.dat.data.copy()
        mine[:] = 0
        u.dat.data[u.dat.data > 1e9] = 0
        with u.dat.vec as vector:
            vector.norm()
    return between_steps(read)


@right
def guess_and_unused_field_written():
    """Neither a Newton guess nor a field that nothing reads carries a perturbation on."""
    V, x, ic = line()

    def run(ic):
        old, new = Function(V*V), Function(V*V)
        old.sub(0).assign(ic)
        (u, p), (v, q) = split(new), TestFunctions(V*V)
        F = (((u - split(old)[0])/0.05 + p)*v + 0.02*u.dx(0)*v.dx(0) + (p - u**2)*q)*dx
        for _ in range(2):
            solve(F == 0, new, solver_parameters=TIGHT)
            old.assign(new)
            old.subfunctions[1].dat.data[:] -= 1
            new.subfunctions[0].dat.data[:] *= 1.1
        return Function(V).assign(old.sub(0))
    return ic, run


@right
def data_written_on_one_rank():
    def fill(level, value):
        inflow = Function(level.function_space()).interpolate(SpatialCoordinate(level.function_space().mesh())[0])
        level.dat.data[inflow.dat.data_ro == 0] = value
    return field.tide(fill)


def _halve_array(u):
    u.dat.data[:] *= 0.5


def _halve_vector(u):
    with u.dat.vec as vector:
        vector.scale(0.5)


def _halve_paused(u):
    with stop_annotating():
        u.assign(0.5*u)


def _halve_in_a_loop(u):
    par_loop(("{[i]: 0 <= i < q.dofs}", "q[i, 0] = 0.5*q[i, 0]"), dx, {"q": (u, RW)})


WRITES = _halve_array, _halve_vector, _halve_paused, _halve_in_a_loop


@refused("changed off the tape between line .* and line")
def view_that_was_kept():
    V, x, ic = line()
    u = Function(V)
    view = u.dat.data

    def run(ic):
        u.assign(ic)
        view[:] *= 0.5
        return stepped(burgers_form, 1)(u)
    return ic, run


@refused("changed off the tape at line")
def output_edited_last():
    def run(ic):
        u = stepped(burgers_form, 1)(ic)
        np.maximum(u.dat.data, 0, out=u.dat.data)
        return u
    return line()[2], run


@refused("invalidate_jacobian")
def stale_jacobian_at_rest():
    V, x, ic = line()

    def run(ic):
        old, new, weight = Function(V).assign(ic), Function(V), Constant(1e-3)
        solver = LinearVariationalSolver(LinearVariationalProblem(implicit_matrix(V, weight), old*TestFunction(V)*dx, new,
                                                                  constant_jacobian=True))
        for _ in range(2):
            solver.solve()
            old.assign(new)
            weight.assign(1e-2)
        return old
    return ic.assign(0), run


@refused("not that of a form")
def matrix_changed_by_hand():
    def update(V):
        A = assemble(implicit_matrix(V))
        A.petscmat.shift(0.01)
        return lambda u, form: solve(A, u, assemble(form))
    return explicit(update)


@refused("other boundary conditions")
def matrix_assembled_again_with_conditions():
    def update(V):
        A = assemble(implicit_matrix(V), tensor=assemble(implicit_matrix(V)), bcs=DirichletBC(V, 0, 1))
        return lambda u, form: solve(A, u, assemble(form))
    return explicit(update)


@refused("no form describes")
def product_with_a_matrix_changed_by_hand():
    def update(V):
        A = assemble(implicit_matrix(V))
        A.petscmat.shift(0.01)
        return lambda u, form: solve(implicit_matrix(V) == assemble(action(A, u)), u)
    return explicit(update)


REFUSED += [(field.clipped_water_beside_deep_layer, r"changed off the tape at line \d+ of field.py"),
            (field.source_from_a_callback_at_rest, "pre_function_callback writes to"),
            (field.mesh_scaled_after_the_run, "mesh was changed at line")]
