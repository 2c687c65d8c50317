"""What demos and application packages do to a model, in plain Firedrake. Each function returns ``(ic, run)``.

The lists at the end say what each must give.
"""
import numpy as np
from firedrake import *
from firedrake.adjoint import stop_annotating

MUMPS = {"mat_type": "aij", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def _field_of_a_pair(pick):
    V = FunctionSpace(UnitSquareMesh(3, 3), "CG", 1)
    ic = Function(V*V).assign(1)

    def run(ic):
        return Function(V).interpolate(pick(Function(V*V).assign(2*ic)))
    return ic, run


def interpolation_from_split():
    """A field of a mixed Function, taken with split, is interpolated."""
    return _field_of_a_pair(lambda z: split(z)[1])


def _convection(viscosity, parameters):
    mesh = UnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(mesh)
    Q = FunctionSpace(mesh, "CG", 1)
    Z = VectorFunctionSpace(mesh, "CG", 2)*Q
    ic = Function(Q).interpolate(1 - y + 0.1*cos(pi*x)*sin(pi*y))

    def run(ic):
        old, new, z, t, s = Function(Q).assign(ic), Function(Q), Function(Z), TrialFunction(Q), TestFunction(Q)
        (u, p), (v, q) = TrialFunctions(Z), TestFunctions(Z)
        for _ in range(2):
            solve((Constant(viscosity)*inner(grad(u), grad(v)) - p*div(v) - q*div(u))*dx
                  == Constant(3e3*viscosity)*old*v[1]*dx, z, DirichletBC(Z.sub(0), 0, (1, 2, 3)),
                  solver_parameters=parameters)
            solve((t*s + Constant(0.01)*(dot(split(z)[0], grad(t))*s + Constant(1.0)*inner(grad(t), grad(s))))*dx
                  == old*s*dx, new)
            old.assign(new)
        return old
    return ic, run


def large_viscosity_shifted_lu():
    """Viscosity 1e10, by GMRES on PETSc's own LU with a shift for zero pivots."""
    return _convection(1e10, {**MUMPS, "pc_factor_mat_solver_type": "petsc", "pc_factor_shift_type": "nonzero",
                              "ksp_type": "gmres", "ksp_rtol": 1e-13})


def stiff_cholmod():
    """An ill-conditioned solve by CHOLMOD."""
    V = FunctionSpace(UnitSquareMesh(5, 5), "CG", 1)
    ic = Function(V).assign(1)

    def run(ic):
        u, w, v = Function(V), TrialFunction(V), TestFunction(V)
        solve((w*v + Constant(1e7)*inner(grad(w), grad(v)))*dx == (1 + SpatialCoordinate(V.mesh())[0])*ic*v*dx,
              u, solver_parameters={"mat_type": "aij", "ksp_type": "preonly", "pc_type": "cholesky",
                                    "pc_factor_mat_solver_type": "cholmod"})
        return u
    return ic, run


def _small_second_equation(with_jacobian):
    mesh = UnitSquareMesh(5, 5)
    V = FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    ic = Function(V).interpolate(1 + x*y)

    def run(ic):
        z, old = Function(V*V), Function(V).assign(ic)
        (a, b), (p, q) = split(z), TestFunctions(V*V)
        F = ((a - old)*p + 0.01*inner(grad(a), grad(p)))*dx + Constant(1e-9)*(
            (b - a*a)*q + 0.3*inner(grad(b), grad(q)) + b.dx(0)*q)*dx
        solve(F == 0, z, **({"J": derivative(F, z)} if with_jacobian else {}), solver_parameters={
            "snes_rtol": 1e-30, "snes_stol": 1e-12, "snes_atol": 1e-300, "ksp_type": "gmres", "pc_type": "ilu",
            "ksp_rtol": 1e-12})
        return Function(V).interpolate(z.sub(1))
    return ic, run


def small_equation_with_jacobian():
    """One equation is 1e-9 of the other and J is passed."""
    return _small_second_equation(True)


def line(n=12, family="CG", degree=1):
    mesh = UnitIntervalMesh(n)
    V = FunctionSpace(mesh, family, degree)
    x, = SpatialCoordinate(mesh)
    return V, x, Function(V).interpolate(sin(2*pi*x) + 0.3*x)


def _held_nodes(marker):
    V, x, ic = line()

    def run(ic):
        u, w, v = Function(V).assign(ic), TrialFunction(V), TestFunction(V)
        held = DirichletBC(V, 0, marker)
        held.nodes = np.array([4, 5], dtype=np.int32)
        solver = LinearVariationalSolver(LinearVariationalProblem((w*v + 0.01*w.dx(0)*v.dx(0))*dx, u*v*dx, u, held))
        for _ in range(3):
            solver.solve()
        return u
    return ic, run


def held_nodes_dummy_marker():
    """A condition whose `nodes` are assigned, with a placeholder marker that the mesh does not have."""
    return _held_nodes(0)


def _charged_ring(loss, **nullspaces):
    mesh = PeriodicUnitIntervalMesh(12)
    V = FunctionSpace(mesh, "CG", 1)
    x, = SpatialCoordinate(mesh)
    ic = Function(V).interpolate(1 + 0.5*sin(2*pi*x))

    def run(ic):
        rho, phi, w, v = Function(V).assign(ic), Function(V), TrialFunction(V), TestFunction(V)
        constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
        laplace = w.dx(0)*v.dx(0)*dx
        problem = LinearVariationalProblem(laplace, (rho - 1)*v*dx, phi, aP=laplace + w*v*dx)
        field = LinearVariationalSolver(
            problem, solver_parameters={"ksp_type": "gmres", "pc_type": "lu", "ksp_rtol": 1e-10},
            **{name: constants for name in nullspaces})
        for _ in range(3):
            field.solve()
            solve(w*v*dx == ((1 - loss)*rho*v - 0.3*rho*phi.dx(0)*v.dx(0))*dx, rho)
        run.keep = field
        return rho
    return ic, run


def charged_ring():
    """A periodic Poisson solve with `nullspace=` alone and a shifted preconditioner; perturbations change the charge."""
    return _charged_ring(0.0, nullspace=True)


def clock_from_expression():
    """The time is a Constant, advanced with `t.assign(t + dt)`."""
    V, x, ic = line()

    def run(ic):
        u, w, v, t, dt = Function(V).assign(ic), TrialFunction(V), TestFunction(V), Constant(0.0), Constant(0.1)
        for _ in range(4):
            solve((w*v + 0.01*w.dx(0)*v.dx(0))*dx == (1 + t)*u*v*dx, u)
            t.assign(t + dt)
        return u
    return ic, run


def assembled_once():
    """An explicit scheme whose mass matrix is assembled once and given to a `LinearSolver`."""
    V, x, ic = line()

    def run(ic):
        u, v = Function(V).assign(ic), TestFunction(V)
        solver = LinearSolver(assemble(TrialFunction(V)*v*dx))
        for _ in range(3):
            solver.solve(u, assemble((u*v - 1e-3*u.dx(0)*v.dx(0))*dx))
        return u
    return ic, run


def _upwind(parameters):
    mesh = PeriodicUnitIntervalMesh(32)
    V = FunctionSpace(mesh, "DG", 1)
    ic = Function(V).interpolate(sin(2*pi*SpatialCoordinate(mesh)[0]))

    def run(ic):
        q, change, v, n = Function(V).assign(ic), Function(V), TestFunction(V), FacetNormal(mesh)[0]
        out = (n + abs(n))/2
        slope = q*v.dx(0)*dx - jump(v)*jump(out*q)*dS
        solver = LinearVariationalSolver(LinearVariationalProblem(TrialFunction(V)*v*dx, 1e-3*slope, change),
                                         solver_parameters=parameters)
        for _ in range(20):
            solver.solve()
            q.assign(q + change)
        return q
    return ic, run


def upwind_block_inverse():
    """Explicit DG, the mass inverted exactly by block Jacobi and ILU."""
    return _upwind({"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"})


def all_time_levels_listed():
    """Two old levels and the unknown."""
    V, x, ic = line()

    def run(ic):
        from firedrake_gst import snapshot
        older, old, new = run.levels = [Function(V).assign(ic) for _ in range(3)]
        run.marks = [snapshot(level) for level in run.levels]
        v = TestFunction(V)
        for _ in range(3):
            solve(((3*new - 4*old + older)*v + 0.01*new.dx(0)*v.dx(0))*dx == 0, new)
            older.assign(old)
            old.assign(new)
        return new
    return ic, run


TIGHT = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_stol": 1e-13}


def arch(n=12):
    V = FunctionSpace(UnitIntervalMesh(n), "CG", 1)
    x, = SpatialCoordinate(V.mesh())
    return V, x, Function(V).interpolate(sin(pi*x) + 0.4*sin(2*pi*x))


def burgers(new, old, dt):
    v = TestFunction(new.function_space())
    return ((new - old)/dt*v + new*new.dx(0)*v + 0.05*new.dx(0)*v.dx(0))*dx


def _walls_applied_first(steps):
    V, x, ic = arch()

    def run(ic):
        new, walls = Function(V), DirichletBC(V, 0, "on_boundary")
        for _ in range(steps):
            walls.apply(ic)
            solve(burgers(new, ic, 0.05) == 0, new, walls, solver_parameters=TIGHT)
            ic.assign(new)
        return ic
    return ic, run


def walls_applied_before_every_step():
    """A stepper that begins each step with bc.apply(state), in place."""
    return _walls_applied_first(3)


def walls_applied_before_midpoint_stage():
    """bc.apply(state), then an implicit midpoint stage."""
    V, x, ic = arch()

    def run(ic):
        slope, v, dt = Function(V), TestFunction(V), 0.05
        walls, mid = DirichletBC(V, 0, "on_boundary"), ic + dt/2*slope
        F = (slope*v + mid*mid.dx(0)*v + 0.05*mid.dx(0)*v.dx(0))*dx
        for _ in range(3):
            walls.apply(ic)
            solve(F == 0, slope, DirichletBC(V, Function(V).assign(-2/dt*ic), "on_boundary"), solver_parameters=TIGHT)
            ic.assign(ic + dt*slope)
        return ic
    return ic, run


def courant_limited_step():
    """The step size is a Courant number over the largest speed, read from the array."""
    V, x, ic = arch()

    def run(ic):
        old, new, dt = Function(V).assign(ic), Function(V), Constant(1.0)
        for _ in range(4):
            dt.assign(0.08/assemble(interpolate(abs(old), V)).dat.data_ro.max())
            solve(burgers(new, old, dt) == 0, new, DirichletBC(V, 0, "on_boundary"), solver_parameters=TIGHT)
            old.assign(new)
        return old
    return ic, run


def newton_loop_off_the_tape():
    """A diagnostic field is found by hand-written Newton steps under stop_annotating, then copied and used."""
    V, x, ic = arch()

    def run(ic):
        h, new, u, change, v = Function(V).assign(ic), Function(V), Function(V), Function(V), TestFunction(V)
        F = (u + u**3 - h)*v*dx + 0.01*u.dx(0)*v.dx(0)*dx
        direction = LinearVariationalSolver(LinearVariationalProblem(derivative(F, u), -F, change))
        for _ in range(3):
            direction.solve()
            with stop_annotating():
                for _ in range(8):
                    u.assign(u + change)
                    direction.solve()
            speed = u.copy(deepcopy=True)
            solve(((new - h)/0.05*v + (speed*new).dx(0)*v + 0.05*new.dx(0)*v.dx(0))*dx == 0, new, solver_parameters=TIGHT)
            h.assign(new)
        return h
    return ic, run


def _nearly_null_at_rest():
    """LU with nullspace= alone, for a mode that is only nearly null, about a state of rest."""
    V, x, ic = arch()
    ic.assign(0)

    def run(ic):
        u, w, v = Function(V), TrialFunction(V), TestFunction(V)
        solve(w.dx(0)*v.dx(0)*dx + 1e-3*w*v*(1 + cos(2*pi*x))*dx == ic*v*dx, u,
              nullspace=VectorSpaceBasis(constant=True, comm=V.mesh().comm),
              solver_parameters={"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"})
        return u
    return ic, run


def nearly_null_mode_direct_balanced():
    """The same about a state whose load is balanced."""
    ic, run = _nearly_null_at_rest()
    return ic.interpolate(cos(pi*SpatialCoordinate(ic.function_space().mesh())[0])), run


EXACT = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_type": "aij"}


def stepper(a, L, unknown, bcs=None, options=EXACT, **keywords):
    problem = LinearVariationalProblem(a, L, unknown, bcs=bcs)
    return LinearVariationalSolver(problem, solver_parameters=options, **keywords)


def upwinding(q, new, dt=0.02):
    """A forward Euler step to the right, at unit speed."""
    V = q.function_space()
    p, w, n = TrialFunction(V), TestFunction(V), FacetNormal(V.mesh())
    flux = conditional(n[0]("+") > 0, q("+"), q("-"))*n[0]("+")
    return stepper(p*w*dx, (q*w + dt*q*w.dx(0))*dx - dt*flux*jump(w)*dS, new)


def tracer():
    mesh = PeriodicUnitIntervalMesh(6)
    x, = SpatialCoordinate(mesh)
    return Function(FunctionSpace(mesh, "DG", 1)).interpolate(conditional(x < 0.5, 1, 0) + 0.1*sin(2*pi*x + 1))


def slope_limited_tracer():
    """DG transport with Firedrake's own slope limiter after each step."""
    ic = tracer()

    def run(ic):
        V = ic.function_space()
        q, new, limiter = Function(V).assign(ic), Function(V), VertexBasedLimiter(V)
        solver = upwinding(q, new)
        for _ in range(3):
            solver.solve()
            q.assign(new)
            limiter.apply(q)
        return q
    return ic, run


def projector_object():
    """A continuous tracer is stepped in a broken space, and brought back by a Projector that is made once."""
    broken = tracer()
    V = broken.function_space()
    ic = Function(FunctionSpace(V.mesh(), "CG", 1)).project(broken)

    def run(ic):
        q, old, new = Function(ic.function_space()).assign(ic), Function(V), Function(V)
        solver, back = upwinding(old, new), Projector(new, q, solver_parameters=EXACT)
        for _ in range(3):
            old.interpolate(q)
            solver.solve()
            back.project()
        return q
    return ic, run


def channel():
    mesh = UnitIntervalMesh(5)
    W = FunctionSpace(mesh, "CG", 1)*FunctionSpace(mesh, "DG", 0)
    x, = SpatialCoordinate(mesh)
    ic = Function(W)
    ic.sub(0).interpolate(0.3*x*(1 - x))
    ic.sub(1).interpolate(1 + 0.2*cos(pi*x))
    return W, ic


def increments(apply_walls, dt=0.1):
    W, ic = channel()

    def run(ic):
        state, change = Function(W).assign(ic), Function(W)
        (du, dh), (v, w), (u, h) = TrialFunctions(W), TestFunctions(W), split(state)
        a = (du*v + dh*w + dt/2*(du.dx(0)*w - dh*v.dx(0)))*dx
        L = dt*(h*v.dx(0) - u*u.dx(0)*v - h*u.dx(0)*w)*dx
        solver = stepper(a, L, change, DirichletBC(W.sub(0), 0, "on_boundary"))
        wall = DirichletBC(W.sub(0).collapse(), 0, "on_boundary")
        for _ in range(3):
            solver.solve()
            state += change
            apply_walls(wall, state)
        return state
    return ic, run


def wall_applied_to_one_field():
    """Each step adds an increment to a mixed state, and then bc.apply resets the wall values of its first field."""
    return increments(lambda wall, state: wall.apply(state.subfunctions[0]))


def moist(depth, size):
    mesh = UnitIntervalMesh(6)
    V = FunctionSpace(mesh, "CG", 1)
    W, (x,) = V*V, SpatialCoordinate(mesh)
    ic = Function(V).interpolate(size*(cos(2*pi*x) - 0.3))

    def run(ic):
        old, new = Function(W), Function(W)
        old.sub(0).assign(depth)
        old.sub(1).assign(ic)
        (h, q), (v, w), (h0, q0) = TrialFunctions(W), TestFunctions(W), split(old)
        solver = stepper((h*v + q*w + 0.002*q.dx(0)*w.dx(0))*dx, (h0*v + q0*w)*dx, new,
                         options={"ksp_type": "cg", "pc_type": "bjacobi"})
        for _ in range(3):
            solver.solve()
            water = new.subfunctions[1].dat.data
            water[water < 0] = 0
            old.assign(new)
        return Function(V).assign(old.sub(1))
    return ic, run


def clipped_water_beside_deep_layer():
    """Negative water (size 0.01) is set to zero in the arrays, in a mixed state whose other field is 5000."""
    return moist(5000.0, 0.01)


def tide(fill):
    W, ic = channel()

    def run(ic):
        old, new, level = Function(W).assign(ic), Function(W), Function(W.sub(0).collapse())
        (u, h), (v, w), (u0, h0) = TrialFunctions(W), TestFunctions(W), split(old)
        a = (u*v + h*w + 0.1*(h0*u.dx(0)*w - h*v.dx(0)))*dx
        solver = stepper(a, (u0*v + h0*w)*dx + 0.1*level*v*ds(1), new, DirichletBC(W.sub(0), 0, 2))
        for k in range(3):
            fill(level, 1 + 0.3*np.sin(k + 1.0))
            solver.solve()
            old.assign(new)
        return old
    return ic, run


def tide_read_into_array():
    """Boundary data from a table are written into the array of one Function before each step."""
    def fill(level, value):
        level.dat.data[:] = value
    return tide(fill)


def hybridised(appctx):
    mesh = PeriodicUnitSquareMesh(3, 3)
    points = mesh.coordinates.dat.data
    points += 0.02*np.sin(2*np.pi*points + 1)  # cells of unequal size, as on a sphere
    W = FunctionSpace(mesh, "RT", 1)*FunctionSpace(mesh, "DG", 0)
    x, y = SpatialCoordinate(mesh)
    ic = Function(W.sub(1).collapse()).interpolate(1 + 0.2*sin(2*pi*x + 1)*cos(2*pi*y + 2) + 0.1*x)
    options = {"mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python",
               "pc_python_type": "firedrake.HybridizationPC",
               "hybridization": {"ksp_type": "gmres", "pc_type": "ilu", "ksp_rtol": 1e-12}}

    def run(ic):
        old, state, change = Function(W), Function(W), Function(W)
        state.sub(1).assign(ic)
        (du, dh), (v, w), (u, h), (u0, h0) = TrialFunctions(W), TestFunctions(W), split(state), split(old)
        a = (inner(du, v) + dh*w + 0.1*(div(du)*w - dh*div(v)))*dx
        L = (inner(u0 - u, v) + (h0 - h)*w + 0.1*(0.5*h*h*div(v) - div(u)*w))*dx
        solver = stepper(a, L, change, options=options, appctx=appctx)
        for _ in range(2):
            old.assign(state)
            for _ in range(3):
                solver.solve()
                state += change
        return state
    return ic, run


def quasi_newton_with_rough_inner_solve():
    """Three quasi-Newton updates a step; the hybridised preonly solve is inexact, as its trace has a false nullspace."""
    return hybridised({"trace_nullspace": lambda T: VectorSpaceBasis(constant=True, comm=T.comm)})


def burgers_form(new, old, nu=0.02, dt=0.05):
    v = TestFunction(new.function_space())
    return ((new - old)/dt*v + new*new.dx(0)*v + nu*new.dx(0)*v.dx(0))*dx


def bump(V):
    x = SpatialCoordinate(V.mesh())
    return Function(V).project(sin(2*x[0] + 1) + 0.5*x[len(x) - 1]**2)


def stepped(form, steps=2, bcs=lambda V: None, parameters=TIGHT, keywords=lambda new: {}):
    def run(ic):
        V = ic.function_space()
        old, new = Function(V).assign(ic), Function(V).assign(ic)
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(form(new, old), new, bcs(V)),
                                            solver_parameters=parameters, **keywords(new))
        for _ in range(steps):
            solver.solve()
            old.assign(new)
        return old
    return run


def quadrature_history():
    """An internal variable at quadrature points, as in plasticity, is part of the state."""
    V, x, start = line(5)
    Q = FunctionSpace(V.mesh(), FiniteElement("Quadrature", interval, 2, quad_scheme="default"))

    def run(ic):
        old, new, memory, v = Function(V).assign(ic[0]), Function(V), Function(Q).assign(ic[1]), TestFunction(V)
        for _ in range(2):
            solve(burgers_form(new, old) + memory*v.dx(0)*dx(degree=2) == 0, new, solver_parameters=TIGHT)
            memory.assign(Function(Q).interpolate(0.8*memory + 0.1*tanh(new.dx(0))))
            old.assign(new)
        return [old, memory]
    return [start, Function(Q).interpolate(0.1*x)], run


def curved(V):
    x = SpatialCoordinate(V.mesh())
    v = TestFunction(V)
    ic = Function(V).project(as_vector([x[1] + 1, x[0]**2]))
    return ic, stepped(lambda new, old: (inner(new - old, v)/0.1 + 0.05*div(new)*div(v) + 3*new[1]*v[0]
                                         + inner(new, new)*inner(new, v))*dx(degree=6))


def hdiv_on_curved_mesh():
    """Raviart-Thomas on a mesh with quadratic coordinates."""
    flat = UnitSquareMesh(2, 2)
    x, y = SpatialCoordinate(flat)
    points = Function(VectorFunctionSpace(flat, "CG", 2)).interpolate((1 + x)*as_vector([cos(1.5*y), sin(1.5*y)]))
    return curved(FunctionSpace(Mesh(points), "RT", 1))


def hdg(parameters):
    mesh = UnitSquareMesh(2, 1)
    W = FunctionSpace(mesh, "DG", 1)*FunctionSpace(mesh, "HDiv Trace", 1)
    n, ic = FacetNormal(mesh), Function(W)
    ic.sub(0).assign(bump(W[0].collapse()))

    def form(new, old):
        (u, t), (v, s), u0 = split(new), TestFunctions(W), split(old)[0]
        edge = 0.05*(20*(u - t)*(v - s) - dot(grad(u), n)*(v - s) - dot(grad(v), n)*(u - t))
        return (((u - u0)/0.1*v + 0.05*inner(grad(u), grad(v)) + u*u.dx(0)*v)*dx + (edge("+") + edge("-"))*dS + edge*ds)
    return ic, stepped(form, parameters=parameters)


CONDENSED = {**TIGHT, "mat_type": "matfree", "ksp_type": "preonly", "pc_type": "python",
             "pc_python_type": "firedrake.SCPC", "pc_sc_eliminate_fields": "0",
             "condensed_field": {"ksp_type": "preonly", "pc_type": "lu"}}


def hdg_state_with_trace():
    """Hybridised DG by static condensation."""
    return hdg(CONDENSED)


def flow(parameters, free=False, enclosed=True, appctx=lambda nu: {}, viscosities=(0.05, 0.05), both=False):
    mesh = UnitSquareMesh(3, 3)
    V = VectorFunctionSpace(mesh, "CG", 2)
    W = V*FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    if enclosed:
        bcs = [DirichletBC(W.sub(0), 0, (1, 2, 3)), DirichletBC(W.sub(0), as_vector([4*x*(1 - x), 0]), 4)]
    else:
        bcs = [DirichletBC(W.sub(0), 0, (3, 4)), DirichletBC(W.sub(0), as_vector([4*y*(1 - y), 0]), 1)]

    def run(ic):
        w, old, nu = Function(W), Function(V).assign(ic), Function(FunctionSpace(mesh, "R", 0)).assign(viscosities[0])
        (u, p), (v, q) = split(w), TestFunctions(W)
        F = (inner(u - old, v)/0.2 + inner(grad(u)*u, v) + nu*inner(grad(u), grad(v)) - p*div(v) - q*div(u))*dx
        keywords = {"solver_parameters": {"snes_rtol": 1e-12, "snes_atol": 1e-12, **parameters}, "appctx": appctx(nu)}
        if enclosed:
            keywords["nullspace"] = MixedVectorSpaceBasis(W, [W.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
        if both:
            keywords["transpose_nullspace"] = keywords["nullspace"]
        solver = None if free else NonlinearVariationalSolver(NonlinearVariationalProblem(F, w, bcs), **keywords)
        for value in viscosities:
            nu.assign(value)
            solve(F == 0, w, bcs, **keywords) if free else solver.solve()
            old.assign(w.sub(0))
        return old
    return Function(V).interpolate(as_vector([4*y*(1 - y), 0])), run


SCHUR = {"mat_type": "nest", "ksp_type": "fgmres", "ksp_rtol": 1e-9, "ksp_atol": 1e-13, "ksp_max_it": 200,
         "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_fact_type": "full",
         "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "lu"},
         "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.MassInvPC"}}


def cavity_solver_object():
    """A cavity under a Schur fieldsplit, with `nullspace=` but no `transpose_nullspace=`."""
    return flow(SCHUR)


def source_from_a_callback_at_rest():
    """About a state at rest, a callback fills in a source that is proportional to the iterate."""
    V, x, _ = line()

    def run(ic):
        old, new, iterate, source, v = Function(V).assign(ic), Function(V), Function(V), Function(V), TestFunction(V)

        def update(vector):
            with iterate.dat.vec_wo as target:
                vector.copy(target)
            source.interpolate(4*sin(iterate))

        F = (((new - old)/0.05 - source)*v + 0.05*new.dx(0)*v.dx(0))*dx
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new), pre_function_callback=update,
                                            solver_parameters={**TIGHT, "snes_atol": 1e-17, "snes_linesearch_type": "basic"})
        for _ in range(3):
            solver.solve()
            old.assign(new)
        return old
    return Function(V), run


class Saturation(AbstractExternalOperator):
    """tanh of the nodal values, by numpy."""

    def __init__(self, *operands, function_space, **keywords):
        AbstractExternalOperator.__init__(self, *operands, function_space=function_space, **keywords)

    def _slope(self):
        return 1/np.cosh(self.ufl_operands[0].dat.data_ro)**2

    @assemble_method(0, (0,))
    def value(self, *args, **keywords):
        return Function(self.function_space(), val=np.tanh(self.ufl_operands[0].dat.data_ro))

    @assemble_method(1, (0, None))
    def tangent(self, *args, **keywords):
        return Function(self.function_space(), val=self._slope()*self.argument_slots()[-1].dat.data_ro)

    @assemble_method(1, (None, 0))
    def transposed(self, *args, **keywords):
        return Cofunction(self.function_space().dual(), val=self._slope()*self.argument_slots()[0].dat.data_ro)


def external_operator_with_actions():
    """The user's own external operator, which has actions but no matrix, in the right-hand side of a linear problem."""
    V, x, ic = line()

    def run(ic):
        old, new, u, v = Function(V).assign(ic), Function(V), TrialFunction(V), TestFunction(V)
        for _ in range(2):
            solve((u*v + 0.002*u.dx(0)*v.dx(0))*dx == (old + Saturation(old, function_space=V))*v*dx, new)
            old.assign(new)
        return old
    return ic, run


def mesh_scaled_after_the_run():
    """After the run the mesh is rescaled through its array, as for output in other units."""
    V, x, ic = line()
    coordinates = V.mesh().coordinates
    original = coordinates.dat.data_ro.copy()

    def run(ic):
        coordinates.dat.data[:] = original
        result = stepped(burgers_form)(ic)
        coordinates.dat.data[:] = 2*original
        return result
    return Function(V), run


def two_scales(big, small, parameters=TIGHT, scaled_equations=False, between=lambda state: None, n=12):
    """A pressure of size `big` and a velocity of size `small`. In units of those, the model is always the same."""
    V, x, _ = line(n)
    W = V*V
    ic = Function(W)
    ic.sub(0).interpolate(big*(1 + 0.5*cos(pi*x)))
    ic.sub(1).interpolate(small*(sin(2*pi*x) + 0.3))

    def run(ic):
        old, new = Function(W).assign(ic), Function(W).assign(ic)
        (p, u), (p0, u0), (q, v) = split(new), split(old), TestFunctions(W)
        p, u, p0, u0 = p/big, u/small, p0/big, u0/small
        q, v = (q, v) if scaled_equations else (big*q, small*v)
        F = (((p - p0)/0.05 + u.dx(0) + p*u)*q + 0.02*p.dx(0)*q.dx(0)
             + ((u - u0)/0.05 + u*u.dx(0) + 3*p.dx(0))*v + 0.02*u.dx(0)*v.dx(0))*dx
        solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new), solver_parameters=parameters)
        for _ in range(3):
            solver.solve()
            old.assign(new)
            between(old)
        return old
    return ic, run


def pressure_and_seepage():
    """1e5 Pa beside 1e-9 m/s."""
    return two_scales(1e5, 1e-9, {"snes_max_it": 8, "snes_convergence_test": "skip", "snes_linesearch_type": "basic"}, True)


def strong_instability():
    """One linear step with multipliers 2.56, 1.02, 0.97."""
    V, x, _ = line(30)
    v = TestFunction(V)
    return Function(V), stepped(lambda new, old: (((new - old)/0.01 + new.dx(0) - 400*exp(-400*(x - 0.5)**2)*old)*v
                                                  + 0.3*new.dx(0)*v.dx(0))*dx(degree=6), 1)


def bdf2_with_one_level():
    """BDF2 about a steady state; the older level lives on between calls."""
    V, x, _ = line(6)
    u, older, new, v = Function(V).assign(1.0), Function(V).assign(1.0), Function(V), TestFunction(V)
    F = (((3*new - 4*u + older)/0.2 - new*(1 - new))*v + 0.1*new.dx(0)*v.dx(0))*dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new), solver_parameters=TIGHT)

    def run(ic):
        u.assign(ic)
        for _ in range(5):
            solver.solve()
            older.assign(u)
            u.assign(new)
        return u
    return Function(V).assign(1.0), run


def second_value_of_a_sweep():
    """One analysis has been made, on a tape that is gone, before the viscosity is set with annotation off."""
    from firedrake.adjoint import continue_annotation, pause_annotation
    from pyadjoint import Tape, set_working_tape

    from firedrake_gst import compute_gst
    V, x, ic = line()
    nu = Function(FunctionSpace(V.mesh(), "R", 0)).assign(0.02)
    run = stepped(lambda new, old: burgers_form(new, old, nu=nu))
    with set_working_tape(Tape()):
        continue_annotation()
        final = run(ic)
        pause_annotation()
        compute_gst(ic, final)
    nu.assign(0.05)
    return ic, run


def rough_projection_at_rest():
    """About a state at rest, each step is a projection by two Jacobi sweeps."""
    V, x, ic = line()
    rough = {"ksp_type": "richardson", "pc_type": "jacobi", "ksp_max_it": 2, "ksp_convergence_test": "skip"}

    def run(ic):
        u = Function(V).assign(ic)
        for _ in range(2):
            u = project(u - 0.01*u*u.dx(0), V, solver_parameters=rough)
        return u
    return ic.assign(0), run


def assembler_object():
    """The right-hand side of an explicit step comes from an assembler that is made once."""
    from firedrake.assemble import get_assembler
    V, x, ic = line()

    def run(ic):
        u, change, b, v = Function(V).assign(ic), Function(V), Cofunction(V.dual()), TestFunction(V)
        assembler = get_assembler(-0.01*(u*u.dx(0)*v + 0.02*u.dx(0)*v.dx(0))*dx)
        solver = LinearVariationalSolver(LinearVariationalProblem(TrialFunction(V)*v*dx, b, change))
        for _ in range(3):
            assembler.assemble(tensor=b)
            solver.solve()
            u.assign(u + change)
        return u
    return ic, run


# The right answer, however the model was recorded.
RIGHT_ANSWER = [interpolation_from_split, large_viscosity_shifted_lu, stiff_cholmod, small_equation_with_jacobian,
                held_nodes_dummy_marker, charged_ring, cavity_solver_object, external_operator_with_actions]
# The right answer under record(). After continue_annotation() alone, never a wrong one.
RIGHT_ANSWER_UNDER_RECORD = [walls_applied_before_every_step, walls_applied_before_midpoint_stage, wall_applied_to_one_field,
                             clock_from_expression, assembled_once, projector_object, slope_limited_tracer,
                             tide_read_into_array, assembler_object]
# The right answer, or a refusal that names the cause. After continue_annotation() alone, a GSTWarning will do for callbacks.
RIGHT_ANSWER_OR_REFUSAL = [source_from_a_callback_at_rest, clipped_water_beside_deep_layer, nearly_null_mode_direct_balanced,
                           quasi_newton_with_rough_inner_solve, mesh_scaled_after_the_run, rough_projection_at_rest]
# The right answer or a refusal, when the model is given as a function. Only a second run shows these faults.
SHOWN_BY_A_SECOND_RUN = [courant_limited_step, newton_loop_off_the_tape]
# These have tests of their own.
OTHER_CALLS = [pressure_and_seepage, bdf2_with_one_level,
               strong_instability, second_value_of_a_sweep, all_time_levels_listed,
               hdiv_on_curved_mesh, hdg_state_with_trace, quadrature_history, upwind_block_inverse]
