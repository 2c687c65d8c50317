"""Cahn-Hilliard phase separation: perturbations that grow for a while and then decay."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=150, help="cells along each side")
parser.add_argument("--steps", type=int, nargs="+", default=[10, 20, 40, 60], help="horizons, in steps of 5e-6")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from firedrake import *

from firedrake_gst import Propagator, growth_curve, perturbed_growth, plot, record, snapshot

mesh = RectangleMesh(args.cells, args.cells, 2, 2, diagonal="crossed")
V = FunctionSpace(mesh, "CG", 1)
Z = V*V  # concentration, chemical potential
x, _ = SpatialCoordinate(mesh)

old = Function(Z)
concentration = old.sub(0).interpolate(exp(-30*(x - 1)**2))
initial_concentration = Function(V).assign(concentration)
new = Function(Z).assign(old)

dt, interface_energy = Constant(5e-6), Constant(1e-2)
(c, mu), (c_old, mu_old), (q, v) = split(new), split(old), TestFunctions(Z)
well_slope = 200*c*(1 - c)*(1 - 2*c)  # the derivative of 100 c^2 (1 - c)^2
F = ((c - c_old)*q + dt*inner(grad(mu + mu_old)/2, grad(q))
     + (mu - well_slope)*v - interface_energy*inner(grad(c), grad(v)))*dx
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new))

with record():
    horizons = {}
    for step in range(1, max(args.steps) + 1):
        solver.solve()
        old.assign(new)
        if step in args.steps:
            horizons[step] = snapshot(concentration)

curve = growth_curve(concentration, horizons)
PETSc.Sys.Print(curve)

if args.figures:
    states = {"initial concentration": initial_concentration, "final concentration": concentration}
    plot.save(plot.fields(states, centred=False), f"{args.figures}/cahn_hilliard_states.png")
    optimals = {f"optimal for {steps} steps": gst[0].initial for steps, gst in zip(horizons, curve)}
    plot.save(plot.fields(optimals), f"{args.figures}/cahn_hilliard_optimals.png")

    # Replaying the nonlinear model needs no stored factors, and the tape has been audited above.
    model = Propagator.between(concentration, concentration, memory=0, check=False)
    replays = {label: perturbed_growth(model, optimal, amplitude=1e-7) for label, optimal in optimals.items()}
    axes = plot.growth(curve, replays=replays)
    axes.set_xlabel("time steps")
    plot.save(axes, f"{args.figures}/cahn_hilliard_growth.png")
