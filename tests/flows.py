"""Single steps about steady states, with the continuous operators that they approximate."""
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from cases import oracle
from firedrake import *
from helpers import recording

from firedrake_gst import Propagator


@dataclass
class Flow:
    """`options` confine the forcing. `stiffness` is the form K of ``M du/dt + K u = 0``, and `mass` that of M."""

    L: Propagator
    dt: float
    state: Function
    options: dict
    stiffness: object = None
    mass: object = None

    def allowed(self):
        """Columns that span the forcings, and are orthonormal in the mass matrix."""
        V = self.state.function_space()
        free = np.ones(V.dim(), bool)
        if "ic_bcs" in self.options:
            marker = Function(V)
            DirichletBC(V, Function(V).assign(1), "on_boundary").apply(marker)
            free = oracle.values(marker) == 0
        basis = np.eye(V.dim())[:, free]
        if "ic_constraint" in self.options:
            basis = basis @ scipy.linalg.null_space(oracle.dense(self.options["ic_constraint"]) @ basis, 1e-10)
        return basis @ np.linalg.inv(np.linalg.cholesky(basis.T @ oracle.dense(self.mass) @ basis)).T

    def generator(self):
        """The dense A of ``du/dt = A u`` in that basis."""
        basis = self.allowed()
        return -basis.T @ oracle.dense(self.stiffness) @ basis


def crank_nicolson(V, stiffness, dt, steps=1, parameters=None, **settings):
    """Of a linear equation with zero boundary values. `stiffness` makes the form from a trial and a test function."""
    u, new, v, walls = Function(V, name="u"), Function(V), TestFunction(V), DirichletBC(V, 0, "on_boundary")
    step, trial = Constant(dt), TrialFunction(V)
    with recording():
        for _ in range(steps):
            solve(inner(new - u, v)/step*dx + stiffness((new + u)/2, v) == 0, new, walls, solver_parameters=parameters)
            u.assign(new)
    L = Propagator.between(u, u, **settings)
    return Flow(L, steps*dt, u, {"ic_bcs": walls}, stiffness(trial, v), inner(trial, v)*dx)


def convection(dt=0.02, growth=3.0, cells=24, viscosity=0.05, comm=COMM_WORLD, **settings):
    """Far from normal, and stable for a growth below 5.5."""
    V, rate, viscosity = FunctionSpace(UnitIntervalMesh(cells, comm=comm), "CG", 1), Constant(growth), Constant(viscosity)
    return crank_nicolson(V, lambda u, v: ((u.dx(0) - rate*u)*v + viscosity*u.dx(0)*v.dx(0))*dx, dt, **settings)


def ginzburg_landau(dt=0.02, growth=0.34, cells=100, **settings):
    V, rate = VectorFunctionSpace(IntervalMesh(cells, -50, 50), "CG", 3, dim=2), Constant(growth)
    x, = SpatialCoordinate(V.mesh())
    speed, diffusivity = as_matrix([[2, -0.4], [0.4, 2]]), as_matrix([[1, 1], [-1, 1]])
    return crank_nicolson(V, lambda u, v: (inner(speed*u.dx(0) - (rate - x**2/200)*u, v)
                                           + inner(diffusivity*u.dx(0), v.dx(0)))*dx, dt, **settings)


def poiseuille(beta, dt=1.0, cells=32):
    """Streamwise vortices at Re = 1000."""
    mesh = IntervalMesh(cells, -1, 1)
    V, Q = VectorFunctionSpace(mesh, "CG", 2, dim=3), FunctionSpace(mesh, "CG", 1)
    (y,), beta = SpatialCoordinate(mesh), Constant(beta)

    def stiffness(u, v):
        return (-2*y*u[1]*v[0] + 1e-3*(inner(u.dx(0), v.dx(0)) + beta**2*inner(u, v)))*dx

    def divergence(u):
        return u[1].dx(0) + beta*u[2]

    velocity, state = Function(V, name="velocity"), Function(V*Q)
    (new, p), (v, q) = split(state), TestFunctions(V*Q)
    F = (inner(new - velocity, v)/Constant(dt) - p*divergence(v) - q*divergence(new))*dx + stiffness((new + velocity)/2, v)
    with recording():
        solve(F == 0, state, DirichletBC(state.function_space().sub(0), 0, "on_boundary"))
        velocity.assign(state.sub(0))
    u, v = TrialFunction(V), TestFunction(V)
    return Flow(Propagator.between(velocity, velocity), dt, velocity,
                {"ic_bcs": DirichletBC(V, 0, "on_boundary"), "ic_constraint": divergence(u)*TestFunction(Q)*dx},
                stiffness(u, v), inner(u, v)*dx)


def three_species(units, dt=0.05):
    """Two that feed each other and one that only follows, each measured in its own unit. Also gives the norm to match."""
    V = FunctionSpace(UnitIntervalMesh(8), "CG", 1)
    W, units = V*V*V, [Constant(unit) for unit in units]
    u, new, v, trial = Function(W, name="species"), Function(W), TestFunction(W), TrialFunction(W)

    def plain(vector):
        return as_vector([vector[index]/unit for index, unit in enumerate(units)])

    def stiffness(u, v):
        reaction = as_matrix([[0.5, 2, 0], [-3, 1, 0], [-4, 0, 0.3]])
        return (inner(reaction*plain(u) + plain(u).dx(0), v) + 0.3*inner(plain(u).dx(0), v.dx(0)))*dx

    with recording():
        solve(inner(plain(new - u), v)/Constant(dt)*dx + stiffness((new + u)/2, v) == 0, new)
        u.assign(new)
    norm = inner(plain(trial), plain(v))*dx
    return Flow(Propagator.between(u, u), dt, u, {"ic_norm": norm, "final_norm": norm}, stiffness(trial, plain(v)), norm)


def joined(pair):
    return oracle.values(pair[0]) + 1j*oracle.values(pair[1])
