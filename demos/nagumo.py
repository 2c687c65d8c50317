"""The Nagumo equation: small perturbations decay, but a finite one that is well placed ignites a pair of fronts."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=100, help="number of cells")
parser.add_argument("--steps", type=int, default=20, help="time steps of 1")
parser.add_argument("--amplitudes", type=float, nargs="+", default=[0.01, 0.1, 0.3, 0.5, 0.7, 1, 1.4, 2], help="sizes")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from firedrake import *

from firedrake_gst import GSTSolver, Propagator, nonlinear_optimal, plot, record

mesh = IntervalMesh(args.cells, -50, 50)
V = FunctionSpace(mesh, "CG", 2)

# The state at rest is stable. Where u passes the threshold, it runs away to 1.
u, new, v = Function(V, name="State"), Function(V), TestFunction(V)
threshold, dt = Constant(0.15), Constant(1)
F = (((new - u)/dt - new*(1 - new)*(new - threshold))*v + new.dx(0)*v.dx(0))*dx
walls = DirichletBC(V, 0, "on_boundary")
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new, walls))

with record():
    for _ in range(args.steps):
        solver.solve()
        u.assign(new)

L = Propagator.between(u, u)
optimals = [nonlinear_optimal(L, amplitude, ic_bcs=walls) for amplitude in args.amplitudes]
for optimal in optimals:
    PETSc.Sys.Print(optimal)

if args.figures:
    plot.save(plot.nonlinear(optimals), f"{args.figures}/nagumo_growth.png")
    linear = GSTSolver(L, ic_bcs=walls).solve()[0].initial
    seed = max(optimals, key=lambda optimal: optimal.growth/optimal.scaled_linear_growth)
    shapes = {"scaled linear optimal": seed.amplitude*abs(linear), "nonlinear optimal": seed.initial,
              "its response": seed.final}
    axes = plot.fields(shapes)
    axes[0].set_title(f"amplitude {seed.amplitude:g}")
    plot.save(axes, f"{args.figures}/nagumo_optimals.png")
