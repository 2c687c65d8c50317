"""Flow over a backward-facing step: a wave packet that starts at the edge grows as it is swept downstream."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=14, help="cells over the height of the step; an even number")
parser.add_argument("--reynolds", type=float, default=500, help="Reynolds number")
parser.add_argument("--dt", type=float, default=0.05, help="length of the time step")
parser.add_argument("--times", type=float, nargs="+", default=[1, 5, 10, 20], help="horizons")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

import numpy as np
from firedrake import *

from firedrake_gst import Propagator, growth_curve, plot, record

# A rectangle with the step cut out, stretched so that cells crowd around its edge and cover [-10, 50] x [-1, 1].
box = RectangleMesh(12*args.cells, 2*args.cells, 12, 1, originY=-1, diagonal="crossed")
x, y = SpatialCoordinate(box)
is_fluid = Function(FunctionSpace(box, "DG", 0)).interpolate(conditional(Or(x > 3, y > 0), 1, 0))
mesh = Submesh(RelabeledMesh(box, [is_fluid], [1]), 2, 1)
INFLOW, WALLS = 1, (3, 4, 5)  # the cut gets the first free marker
s, t = mesh.coordinates.dat.data.T
s[:] = np.interp(s, [0, 0.5, 1, 2.5, 3, 3.5, 5.5, 10.5, 11, 12], [-10, -5, -2.5, -0.3, 0, 0.3, 3.5, 19, 23, 50])
t[:] = np.interp(t, [-1, -0.5, 0, 0.5, 1], [-1, -0.3, 0, 0.3, 1])

V, Q = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)
Z = V*Q
state, viscosity = Function(Z), Constant(1)
(u, p), (v, q) = split(state), TestFunctions(Z)


def navier_stokes(w):
    # Taylor-Hood velocities are only weakly free of divergence. The last term keeps the rest from growing in long cells.
    return (inner(grad(w)*w, v) + viscosity*inner(grad(w), grad(v)) - p*div(v) - q*div(u) + div(u)*div(v))*dx


_, y = SpatialCoordinate(mesh)
steady = [DirichletBC(Z.sub(0), as_vector([4*y*(1 - y), 0]), INFLOW), DirichletBC(Z.sub(0), 0, WALLS)]
for reynolds in np.linspace(0, args.reynolds, 6)[1:]:
    viscosity.assign(1/reynolds)
    solve(navier_stokes(u) == 0, state, steady)
base = Function(V).assign(state.sub(0))

# One Crank-Nicolson step. Holding the base flow on the whole boundary leaves the pressure's constant free.
velocity = Function(V, name="velocity").assign(base)
constant = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
with record():
    solve(inner((u - velocity)/args.dt, v)*dx + navier_stokes((u + velocity)/2) == 0, state,
          DirichletBC(Z.sub(0), base, "on_boundary"), nullspace=constant, transpose_nullspace=constant,
          solver_parameters={"snes_atol": 1e-8, "mat_mumps_icntl_24": 1})
    velocity.assign(state.sub(0))

step = Propagator.between(velocity, velocity)
curve = growth_curve(step, {time: round(time/args.dt) for time in args.times}, ic_bcs=DirichletBC(V, 0, "on_boundary"),
                     ic_constraint=div(TrialFunction(V))*TestFunction(Q)*dx, solver_parameters={"eps_tol": 1e-4})
PETSc.Sys.Print(curve)

if args.figures:
    axes = plot.growth(curve, energy=True)
    axes.set_yscale("log")
    plot.save(axes, f"{args.figures}/backward_step_growth.png")
    optimal = curve[-1][0]
    axes = plot.fields({"base flow, streamwise velocity": base[0], "perturbation, vertical velocity": optimal.initial[1],
                        "response, vertical velocity": optimal.final[1]}, limits=[(-4, 16), (-1, 1)])
    plot.save(axes, f"{args.figures}/backward_step_triplet.png")
