"""Models whose solvers are singular, inexact or in odd units, in the style of models.py."""
import numpy as np
from firedrake import *

from .field import burgers_form, line


def ring(parameters, shifted=False, drift=0.0, loss=0.0, shown=lambda rho, phi: rho, keep=None, **declared):
    """Charge on a ring of unequal cells. A perturbation changes the total, and with a `drift` the left null vector is
    not constant."""
    mesh = PeriodicUnitIntervalMesh(8)
    points = mesh.coordinates.dat.data
    points += 0.08*np.sin(2*np.pi*points)
    V = FunctionSpace(mesh, "CG", 1)
    x, = SpatialCoordinate(mesh)
    ic = Function(V).interpolate(0.5*sin(2*pi*x))
    ic -= assemble(ic*dx)

    def run(ic):
        rho, phi, w, v = Function(V).assign(ic), Function(V), TrialFunction(V), TestFunction(V)
        a = (w.dx(0)*v.dx(0) + Constant(drift)*sin(2*pi*x)*w.dx(0)*v)*dx
        problem = LinearVariationalProblem(a, rho*v*dx, phi, aP=a + w*v*dx if shifted else None)
        constants = VectorSpaceBasis(constant=True, comm=mesh.comm)
        field = LinearVariationalSolver(problem, solver_parameters=parameters, **dict.fromkeys(declared, constants))
        for _ in range(2):
            field.solve()
            solve(w*v*dx == (Constant(1 - loss)*rho*v - 3*rho*phi.dx(0)*v.dx(0))*dx, rho)
        if keep is not None:
            keep.append(field)
        return shown(rho, phi)
    return ic, run


def nearly_null(parameters, varying=0.0, **declared):
    """Two solves, of which the second starts from the first, with a constant that is only nearly null."""
    V, x, _ = line(8)

    def run(ic):
        u, w, v = Function(V), TrialFunction(V), TestFunction(V)
        load = Function(V).assign(ic)
        weight = 1 + cos(2*pi*x) + varying*load**2 if varying else 1 + cos(2*pi*x)
        constants = VectorSpaceBasis(constant=True, comm=V.comm)
        for _ in range(2):
            solve((w.dx(0)*v.dx(0) + 0.3*weight*w*v)*dx == load*v*dx, u, solver_parameters=parameters,
                  **dict.fromkeys(declared, constants))
            load.assign(load + 3*u)
        return load
    return Function(V).interpolate(cos(pi*x) + x), run


def diffusion(parameters, rough_form=False, start=0.0):
    """One linear step of a state at rest."""
    V, x, ic = line(8)

    def run(ic):
        u, w, v = Function(V).assign(ic), TrialFunction(V), TestFunction(V)
        a = (w*v + Constant(0.01)*w.dx(0)*v.dx(0))*dx
        rough = {"Jp": (w*v + Constant(0.0101)*w.dx(0)*v.dx(0))*dx} if rough_form else {}
        solve(a == ic*v*dx, u, solver_parameters=parameters, **rough)
        return u
    return ic.assign(start), run


def stiffening():
    """Two steps of diffusion, so different that the ILU of one does not serve the other."""
    V, x, ic = line(40)

    def run(ic):
        u, w, v = Function(V).assign(ic), TrialFunction(V), TestFunction(V)
        for viscosity in 1e-6, 1.0:
            solve((w*v + Constant(viscosity)*w.dx(0)*v.dx(0))*dx == u*v*dx, u,
                  solver_parameters={"ksp_type": "gmres", "pc_type": "ilu"})
        return u
    return ic, run


def picard_at_rest(iterations):
    V, x, ic = line(8)

    def run(ic):
        new, w, v = Function(V).assign(ic), TrialFunction(V), TestFunction(V)
        solve(burgers_form(new, ic) == 0, new, J=(20*w*v + 0.022*w.dx(0)*v.dx(0))*dx,
              solver_parameters={"snes_max_it": iterations, "snes_convergence_test": "skip"})
        return new
    return ic.assign(0), run


def two_fields(units, weights, parameters, between=lambda state: None):
    """A nonlinear wave whose fields are in these `units`, and whose equations have these `weights`."""
    V, x, _ = line(8)
    W = V*V
    ic = Function(W)
    ic.sub(0).interpolate(Constant(units[0])*(1 + 0.5*cos(pi*x)))
    ic.sub(1).interpolate(Constant(units[1])*(sin(2*pi*x) + 0.3))

    def run(ic):
        old, new = Function(W).assign(ic), Function(W).assign(ic)
        p, u, p0, u0 = (field/Constant(unit) for field, unit in zip((*split(new), *split(old)), 2*list(units)))
        q, v = (Constant(weight)*test for weight, test in zip(weights, TestFunctions(W)))
        F = (((p - p0)/0.05 + u.dx(0) + p*u)*q + 0.02*p.dx(0)*q.dx(0)
             + ((u - u0)/0.05 + u*u.dx(0) + 3*p.dx(0))*v + 0.02*u.dx(0)*v.dx(0))*dx
        problem = NonlinearVariationalProblem(F, new, DirichletBC(W.sub(1), 0, 1))
        solver = NonlinearVariationalSolver(problem, solver_parameters={
            "snes_max_it": 7, "snes_convergence_test": "skip", **parameters})
        for _ in range(2):
            solver.solve()
            old.assign(new)
            between(old)
        return old
    return ic, run


def stokes(viscosity, parameters, closed=True, declared=True, tilt=0.1):
    """Buoyant flow that moves the temperature. Without a `tilt` the pressure balances it, and the flow is zero."""
    mesh = UnitSquareMesh(3, 3)
    x, y = SpatialCoordinate(mesh)
    Q = FunctionSpace(mesh, "CG", 1)
    Z = VectorFunctionSpace(mesh, "CG", 2)*Q
    ic = Function(Q).interpolate(1 + Constant(tilt)*cos(pi*x)*sin(pi*y))

    def run(ic):
        z, mu, (u, p), (v, q) = Function(Z), Constant(viscosity), TrialFunctions(Z), TestFunctions(Z)
        pressure = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
        solve((mu*inner(grad(u), grad(v)) - p*div(v) - q*div(u))*dx == 100*mu*ic*v[1]*dx, z,
              DirichletBC(Z.sub(0), 0, "on_boundary" if closed else (1, 2, 3)), solver_parameters=parameters,
              nullspace=pressure if closed and declared else None, appctx={"mu": mu})
        return Function(Q).interpolate(ic + z.sub(0)[1])
    return ic, run


def explicit_step(family, parameters):
    """In a cube. The mass matrix of a discontinuous space falls apart."""
    mesh = UnitCubeMesh(1, 1, 6)
    V = FunctionSpace(mesh, family, 1)
    ic = Function(V).interpolate(SpatialCoordinate(mesh)[2])

    def run(ic):
        u, v = Function(V), TestFunction(V)
        solve(TrialFunction(V)*v*dx == (ic + 0.1*ic*ic.dx(2))*v*dx, u, solver_parameters=parameters)
        return u
    return ic, run
