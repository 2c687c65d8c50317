"""Mantle convection through G-ADOPT: the temperature anomaly that disturbs a convection cell most."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=20, help="cells along each side")
parser.add_argument("--rayleigh", type=float, default=1e5, help="Rayleigh number")
parser.add_argument("--dt", type=float, default=2e-4, help="length of the time step")
parser.add_argument("--steps", type=int, default=25, help="time steps in the window")
parser.add_argument("--spin-up", type=int, default=500, help="time steps before it; 0 keeps the conductive state")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from gadopt import *

from firedrake_gst import compute_gst, plot

mesh = UnitSquareMesh(args.cells, args.cells, quadrilateral=True)
mesh.cartesian = True
Z = VectorFunctionSpace(mesh, "CG", 2)*FunctionSpace(mesh, "CG", 1)
Q = FunctionSpace(mesh, "CG", 2)
x, y = SpatialCoordinate(mesh)
quiet = {"snes_monitor": DeleteParam, "ksp_converged_reason": DeleteParam}


def convect(temperature, steps=args.steps):
    """A box that is heated from below, with free slip on all sides. Nothing here knows of the analysis."""
    flow, physics, nullspace = Function(Z), BoussinesqApproximation(Constant(args.rayleigh)), create_stokes_nullspace(Z)
    stokes = StokesSolver(flow, physics, temperature, bcs={1: {"ux": 0}, 2: {"ux": 0}, 3: {"uy": 0}, 4: {"uy": 0}},
                          nullspace=nullspace, transpose_nullspace=nullspace, solver_parameters_extra=quiet)
    energy = EnergySolver(temperature, split(flow)[0], physics, Constant(args.dt), ImplicitMidpoint,
                          bcs={3: {"T": 1}, 4: {"T": 0}}, solver_parameters_extra=quiet)
    for _ in range(steps):
        stokes.solve()
        energy.solve()
    return temperature


base = Function(Q, name="temperature").interpolate(1 - y)
if args.spin_up:
    convect(base.interpolate(1 - y + 0.1*cos(pi*x)*sin(pi*y)), args.spin_up)

gst = compute_gst(base, convect, nsv=2, ic_bcs=DirichletBC(Q, 0, (3, 4)))
PETSc.Sys.Print(gst)

if args.figures:
    plot.save(plot.fields({"temperature": base}, centred=False), f"{args.figures}/mantle_convection_state.png")
    plot.save(plot.triplet(gst[0]), f"{args.figures}/mantle_convection_triplet.png")
