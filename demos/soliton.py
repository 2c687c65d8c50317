"""A Gross-Pitaevskii soliton: the optimal perturbation makes it taller and faster, so growth is linear in time."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=480, help="number of cells")
parser.add_argument("--times", type=float, nargs="+", default=[1, 2, 5, 10, 20, 50], help="horizons")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from firedrake import *

from firedrake_gst import growth_curve, plot, record, snapshot

mesh = PeriodicIntervalMesh(args.cells, 20)
V = VectorFunctionSpace(mesh, "CG", 1, dim=2)  # real and imaginary parts
x = SpatialCoordinate(mesh)[0] - 10
x = conditional(x > 10 - 1e-9, -10, x)  # the two ends are one node, which gets one value on any number of ranks

psi = Function(V).interpolate(sqrt(2)/cosh(x)*as_vector([cos(x/2), sin(x/2)]))
soliton = Function(V).assign(psi)
new = Function(V).assign(psi)
v = TestFunction(V)

dt = 0.03125
rate, middle = (new - psi)/dt, (new + psi)/2
i_times_rate = as_vector([-rate[1], rate[0]])
F = (inner(i_times_rate + inner(middle, middle)*middle, v) - inner(grad(middle), grad(v)))*dx
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new))
last_steps = {round(time/dt) for time in args.times}

with record():
    horizons = {}
    for step in range(1, max(last_steps) + 1):
        solver.solve()
        psi.assign(new)
        if step in last_steps:
            horizons[step*dt] = snapshot(psi)

curve = growth_curve(psi, horizons)
PETSc.Sys.Print(curve)

if args.figures:
    plot.save(plot.growth(curve), f"{args.figures}/soliton_growth.png")
    optimal = curve[-1][0].initial
    parts = {"real part": optimal[0], "imaginary part": optimal[1]}
    axes = plot.fields(parts)
    axes[0].set_xlabel("x + 10")
    plot.save(axes, f"{args.figures}/soliton_optimal.png")
    densities = {"soliton": inner(soliton, soliton)/norm(soliton)**2, "optimal perturbation": inner(optimal, optimal)}
    axes = plot.fields(densities, centred=False)
    axes[0].lines[1].set_linestyle("--")  # the two all but coincide
    axes[0].set(xlabel="x + 10", ylabel="probability density")
    axes[0].legend()
    plot.save(axes, f"{args.figures}/soliton_density.png")
