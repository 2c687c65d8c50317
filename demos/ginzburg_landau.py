"""The Ginzburg-Landau equation: every mode decays, and yet a perturbation can gain hundreds of times in energy."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=200, help="number of cells")
parser.add_argument("--times", type=float, nargs="+", default=[0, 2, 4, 6, 9, 12, 15, 20, 25, 30, 40, 50], help="horizons")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from firedrake import *

from firedrake_gst import Propagator, compute_modes, growth_curve, plot, record

mesh = IntervalMesh(args.cells, -50, 50)
V = VectorFunctionSpace(mesh, "CG", 3, dim=2)  # real and imaginary parts
x, = SpatialCoordinate(mesh)

# u_t + 2 u_x = (1 - i) u_xx + (1/2 - x^2/200) u amplifies waves only while they pass through |x| < 10.
u, new, v = Function(V, name="amplitude"), Function(V), TestFunction(V)
dt, middle = 0.05, (new + u)/2
diffusivity = as_matrix([[1, 1], [-1, 1]])
F = (inner((new - u)/dt + 2*middle.dx(0) - (0.5 - x**2/200)*middle, v) + inner(diffusivity*middle.dx(0), v.dx(0)))*dx
walls = DirichletBC(V, 0, "on_boundary")

with record():
    solve(F == 0, new, walls)
    u.assign(new)

step = Propagator.between(u, u)
modes = compute_modes(step**40, 6, horizon=40*dt)
curve = growth_curve(step, {time: round(time/dt) for time in args.times}, ic_bcs=walls)
PETSc.Sys.Print(modes)
PETSc.Sys.Print(curve)

if args.figures:
    plot.save(plot.multipliers(modes), f"{args.figures}/ginzburg_landau_multipliers.png")
    axes = plot.growth(curve, energy=True)
    axes.plot(curve.times, [exp(2*modes.growth_rates[0]*time) for time in curve.times], "--", label="least damped mode")
    axes.set_yscale("log")
    axes.legend()
    plot.save(axes, f"{args.figures}/ginzburg_landau_growth.png")
    shapes = {"mode": modes[0].direct[0], "adjoint mode": modes[0].adjoint[0]}
    envelopes = {label: sqrt(inner(part, part))/norm(part) for label, part in shapes.items()}
    plot.save(plot.fields(envelopes), f"{args.figures}/ginzburg_landau_modes.png")
