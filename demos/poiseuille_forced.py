"""Plane Poiseuille flow under a body force: slow streamwise vortices keep up streaks thousands of times as strong."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=64, help="cells across the channel")
parser.add_argument("--reynolds", type=float, default=1000, help="Reynolds number")
parser.add_argument("--frequencies", type=float, nargs="+", help="angular frequencies",
                    default=[0, 0.002, 0.004, 0.007, 0.01, 0.015, 0.02, 0.03, 0.04, 0.06, 0.08, 0.1])
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from firedrake import *

from firedrake_gst import Propagator, compute_resolvent, plot, record, stochastic_optimals

# Perturbations (u cos βz, v cos βz, w sin βz) do not vary along the stream, so only y is left to discretise.
mesh = IntervalMesh(args.cells, -1, 1)
V, Q = VectorFunctionSpace(mesh, "CG", 2, dim=3), FunctionSpace(mesh, "CG", 1)
y, = SpatialCoordinate(mesh)
beta, viscosity, shear, dt = Constant(1), Constant(1/args.reynolds), -2*y, 0.5


def divergence(velocity):
    return velocity[1].dx(0) + beta*velocity[2]


def one_step(wavenumber):
    """The propagator of a Crank-Nicolson step, and the forcings that are allowed."""
    beta.assign(wavenumber)
    velocity, state = Function(V, name="velocity"), Function(V*Q)
    (new, p), (v, q) = split(state), TestFunctions(V*Q)
    middle = (new + velocity)/2
    F = (inner((new - velocity)/dt, v) + shear*middle[1]*v[0] - p*divergence(v) - q*divergence(new)
         + viscosity*(inner(middle.dx(0), v.dx(0)) + beta**2*inner(middle, v)))*dx
    with record():
        solve(F == 0, state, DirichletBC(state.function_space().sub(0), 0, "on_boundary"))
        velocity.assign(state.sub(0))
    return Propagator.between(velocity, velocity), {"ic_bcs": DirichletBC(V, 0, "on_boundary"),
                                                    "ic_constraint": divergence(TrialFunction(V))*TestFunction(Q)*dx}


step, allowed = one_step(1.62)
gains = compute_resolvent(step, args.frequencies, dt, nsv=3, **allowed)
PETSc.Sys.Print(gains)

step, allowed = one_step(2.044)
noise = stochastic_optimals(step, 3, dt, **allowed)
PETSc.Sys.Print(noise)

if args.figures:
    plot.save(plot.gain(gains), f"{args.figures}/poiseuille_forced_gain.png")
    forcing, response = gains.peak.forcing[0], gains.peak.response[0]
    axes = plot.fields({"forcing, wall-normal": forcing[1], "forcing, spanwise": forcing[2],
                        "response, streamwise": response[0]})
    axes[0].set_xlabel("y")
    plot.save(axes, f"{args.figures}/poiseuille_forced_optimal.png")
