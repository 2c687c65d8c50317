"""Burgers' equation in a square: the perturbations of a velocity field that grow most."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=30, help="cells along each side")
parser.add_argument("--steps", type=int, default=11, help="time steps of 0.01")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from firedrake import *

from firedrake_gst import compute_gst, plot, record

mesh = UnitSquareMesh(args.cells, args.cells, diagonal="right")
V = VectorFunctionSpace(mesh, "CG", 2)
x, y = SpatialCoordinate(mesh)

u = Function(V, name="State").interpolate(as_vector([sin(2*pi*x), cos(2*pi*y)]))
new = Function(V).assign(u)
v = TestFunction(V)

viscosity, dt = Constant(1e-4), Constant(0.01)
F = (inner((new - u)/dt + grad(new)*new, v) + viscosity*inner(grad(new), grad(v)))*dx
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new, DirichletBC(V, 0, "on_boundary")))

with record():
    for _ in range(args.steps):
        solver.solve()
        u.assign(new)

gst = compute_gst(ic="State", final="State", nsv=4)
PETSc.Sys.Print(gst)

if args.figures:
    plot.save(plot.triplet(gst[0]), f"{args.figures}/burgers_2d_triplet.png")
    plot.save(plot.spectrum(gst), f"{args.figures}/burgers_2d_spectrum.png")
