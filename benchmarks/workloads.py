"""Common kinds of model that do not solve by Newton's method with LU. Each function returns ``(ic, run)``."""
from firedrake import *


def explicit_dg(n=40, steps=100):
    """Nonlinear transport in DG1 by SSPRK3, with the block-diagonal mass inverted by ILU. σ₁ = 1.2604141."""
    mesh = PeriodicUnitSquareMesh(n, n, quadrilateral=True)
    V = FunctionSpace(mesh, "DQ", 1)
    x, y = SpatialCoordinate(mesh)
    ic = Function(V).interpolate(1 + 0.3*sin(2*pi*x)*cos(2*pi*y) + 0.2*exp(-20*((x - 0.4)**2 + (y - 0.3)**2)))
    dt, normal = Constant(0.08/n), FacetNormal(mesh)

    def run(ic):
        q, stage, change, v = Function(V).assign(ic), Function(V), Function(V), TestFunction(V)
        flux = as_vector([stage**2/2, stage/2])
        slope = inner(flux, grad(v))*dx - (dot(avg(flux), normal("+")) + 0.8*jump(stage))*jump(v)*dS
        problem = LinearVariationalProblem(TrialFunction(V)*v*dx, dt*slope, change, constant_jacobian=True)
        solver = LinearVariationalSolver(
            problem, solver_parameters={"ksp_type": "preonly", "pc_type": "bjacobi", "sub_pc_type": "ilu"})
        for _ in range(steps):
            stage.assign(q)
            solver.solve()
            stage.assign(q + change)
            solver.solve()
            stage.assign(0.75*q + 0.25*(stage + change))
            solver.solve()
            q.assign(q/3 + 2/3*(stage + change))
        return q
    return ic, run


def projection_flow(n=32, steps=20):
    """Navier-Stokes by pressure correction, with Krylov solvers and algebraic multigrid. σ₁ = 1.3246182."""
    mesh = UnitSquareMesh(n, n)
    V, Q = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    ic, dt = Function(V).interpolate(curl(sin(pi*x)**2*sin(pi*y)**2*(1 + x))/4), Constant(0.02)
    w, v, r, q = TrialFunction(V), TestFunction(V), TrialFunction(Q), TestFunction(Q)

    def solver(a, L, unknown, bcs, is_constant, method, preconditioner):
        return LinearVariationalSolver(LinearVariationalProblem(a, L, unknown, bcs, constant_jacobian=is_constant),
                                       solver_parameters={"ksp_rtol": 1e-8, "ksp_type": method, "pc_type": preconditioner})

    def run(ic):
        u, guess, p = Function(V).assign(ic), Function(V), Function(Q)
        stages = [solver((inner(w/dt + grad(w)*u, v) + 0.005*inner(grad(w), grad(v)))*dx, inner(u/dt, v)*dx, guess,
                         DirichletBC(V, 0, "on_boundary"), False, "gmres", "bjacobi"),
                  solver(inner(grad(r), grad(q))*dx, -div(guess)/dt*q*dx, p, DirichletBC(Q, 0, 4), True, "cg", "gamg"),
                  solver(inner(w, v)*dx, inner(guess - dt*grad(p), v)*dx, u, None, True, "cg", "sor")]
        for _ in range(steps):
            for stage in stages:
                stage.solve()
        return u
    return ic, run


def multigrid(n=4, refinements=3, steps=5):
    """Advection, diffusion and a cubic reaction in a cube, by Newton's method with geometric multigrid."""
    mesh = MeshHierarchy(UnitCubeMesh(n, n, n), refinements)[-1]
    V = FunctionSpace(mesh, "CG", 1)
    x, y, z = SpatialCoordinate(mesh)
    u, new, v = Function(V), Function(V), TestFunction(V)
    F = (((new - u)/0.1 + 0.5*new.dx(0) - 5*new*(1 - new**2))*v + 0.1*inner(grad(new), grad(v)))*dx
    solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new, DirichletBC(V, 0, "on_boundary")),
                                        solver_parameters={"ksp_type": "gmres", "pc_type": "mg"})

    def run(ic):
        u.assign(ic)
        new.assign(ic)
        for _ in range(steps):
            solver.solve()
            u.assign(new)
        return u
    return Function(V).interpolate(sin(2*pi*x)*sin(pi*y)*sin(pi*z)), run


def long_wave(n=200, steps=3000):
    """A damped nonlinear string, by symplectic Euler steps that cost next to nothing."""
    mesh = UnitIntervalMesh(n)
    V = FunctionSpace(mesh, "CG", 1)
    x, = SpatialCoordinate(mesh)
    dt = Constant(0.25/n)

    def run(ic):
        height, speed, push, v = Function(V).assign(ic), Function(V), Function(V), TestFunction(V)
        force = -((height + 0.002*speed).dx(0)*v.dx(0)/4 + 10*sin(height)*v)*dx
        solver = LinearVariationalSolver(LinearVariationalProblem(
            TrialFunction(V)*v*dx, force, push, DirichletBC(V, 0, "on_boundary"), constant_jacobian=True))
        for _ in range(steps):
            solver.solve()
            speed.assign(speed + dt*push)
            height.assign(height + dt*speed)
        return height
    return Function(V).interpolate(2*sin(pi*x)), run


def convection(n=32, steps=20):
    """Convection in a box by G-ADOPT, with its default solvers. It needs ``record()``."""
    import gadopt

    mesh = UnitSquareMesh(n, n, quadrilateral=True)
    mesh.cartesian = True
    Q = FunctionSpace(mesh, "CG", 2)
    Z = VectorFunctionSpace(mesh, "CG", 2)*FunctionSpace(mesh, "CG", 1)
    x, y = SpatialCoordinate(mesh)
    sides, physics = gadopt.get_boundary_ids(mesh), gadopt.BoussinesqApproximation(Constant(1e4))
    quiet = {"snes_monitor": gadopt.DeleteParam, "ksp_converged_reason": gadopt.DeleteParam}
    slip = {sides.left: {"ux": 0}, sides.right: {"ux": 0}, sides.bottom: {"uy": 0}, sides.top: {"uy": 0}}

    def run(ic):
        temperature, flow, pressure = Function(Q).assign(ic), Function(Z), gadopt.create_stokes_nullspace(Z)
        stokes = gadopt.StokesSolver(flow, physics, temperature, bcs=slip, nullspace=pressure, transpose_nullspace=pressure,
                                     solver_parameters_extra=quiet)
        heat = gadopt.EnergySolver(temperature, split(flow)[0], physics, Constant(5e-4), gadopt.ImplicitMidpoint,
                                   bcs={sides.bottom: {"T": 1.0}, sides.top: {"T": 0.0}}, solver_parameters_extra=quiet)
        for _ in range(steps):
            stokes.solve()
            heat.solve()
        return temperature
    return Function(Q).interpolate(1 - y + 0.05*cos(pi*x)*sin(pi*y)), run
