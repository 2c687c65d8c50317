"""Plane Poiseuille flow: streamwise vortices lift up streaks, although every mode decays."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=64, help="cells across the channel")
parser.add_argument("--reynolds", type=float, default=5000, help="Reynolds number")
parser.add_argument("--dt", type=float, default=1, help="length of the time step")
parser.add_argument("--times", type=float, nargs="+", default=[50, 100, 200, 300, 379, 500, 700, 1000], help="horizons")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from firedrake import *

from firedrake_gst import Propagator, growth_curve, plot, record

# Perturbations (u cos βz, v cos βz, w sin βz) do not vary along the stream, so only y is left to discretise.
mesh = IntervalMesh(args.cells, -1, 1)
V, Q = VectorFunctionSpace(mesh, "CG", 2, dim=3), FunctionSpace(mesh, "CG", 1)
y, = SpatialCoordinate(mesh)
beta, viscosity, shear = Constant(2.044), Constant(1/args.reynolds), -2*y


def divergence(velocity):
    return velocity[1].dx(0) + beta*velocity[2]


velocity, state = Function(V, name="velocity"), Function(V*Q)
(new, p), (v, q) = split(state), TestFunctions(V*Q)
middle = (new + velocity)/2
F = (inner((new - velocity)/args.dt, v) + shear*middle[1]*v[0] - p*divergence(v) - q*divergence(new)
     + viscosity*(inner(middle.dx(0), v.dx(0)) + beta**2*inner(middle, v)))*dx

# The flow is steady, so one recorded step serves every horizon.
with record():
    solve(F == 0, state, DirichletBC(state.function_space().sub(0), 0, "on_boundary"))
    velocity.assign(state.sub(0))

step = Propagator.between(velocity, velocity)
curve = growth_curve(step, {time: round(time/args.dt) for time in args.times}, ic_bcs=DirichletBC(V, 0, "on_boundary"),
                     ic_constraint=divergence(TrialFunction(V))*TestFunction(Q)*dx)
PETSc.Sys.Print(curve)

if args.figures:
    plot.save(plot.growth(curve, energy=True), f"{args.figures}/poiseuille_growth.png")
    axes = plot.triplet(curve.peak.triplet)
    for panel, title in zip(axes, ["perturbation", "response"]):
        panel.set(xlabel="y", title=title)
        panel.legend(["streamwise", "wall-normal", "spanwise"])
    plot.save(axes, f"{args.figures}/poiseuille_triplet.png")
