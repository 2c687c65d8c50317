"""Salt fingering: warm salty water over cold fresh water, and the secondary instability of its fingers."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=50, help="cells along each side")
parser.add_argument("--steps", type=int, default=50, help="number of time steps")
parser.add_argument("--dt", type=float, default=1e-3, help="length of a time step")
parser.add_argument("--theta", type=float, default=0.5, help="weight of the new time level")
parser.add_argument("--nsv", type=int, default=10, help="number of triplets")
parser.add_argument("--memory", type=float, help="bytes per rank for stored steps, such as 8e9")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

from firedrake import *

from firedrake_gst import compute_gst, plot, record

mesh = PeriodicRectangleMesh(args.cells, args.cells, 1, 2, direction="x", diagonal="right")
V = FunctionSpace(mesh, "CG", 1)
Z = V*V*V*V  # vorticity, streamfunction, temperature, salinity
x, y = SpatialCoordinate(mesh)


def interface(height):
    return min_value(max_value(5*height - 4.5, 0), 1)


old = Function(Z)
old.sub(2).interpolate(interface(y))
old.sub(3).interpolate(interface(y - 0.016*cos(10*pi*x)))
salinity = old.sub(3)
initial_salinity = Function(V).assign(salinity)
new = Function(Z).assign(old)

Ra, Pr, Sc, density_ratio = Constant(1e6), Constant(7), Constant(700), Constant(1.8)
dt, theta = Constant(args.dt), Constant(args.theta)
w, phi, t, s = TestFunctions(Z)


def tendency(state):
    zeta, psi, T, S = split(state)
    velocity = as_vector([-psi.dx(1), psi.dx(0)])
    transport = sum(inner(field*velocity - diffusivity*grad(field), grad(test))
                    for field, diffusivity, test in [(zeta, 1, w), (T, 1/Pr, t), (S, 1/Sc, s)])
    return transport + Ra/Pr*(T.dx(0) - S.dx(0)/density_ratio)*w


change = new - old
F = ((change[0]*w + change[2]*t + change[3]*s)/dt - theta*tendency(new) - (1 - theta)*tendency(old)
     + inner(grad(new[1]), grad(phi)) + new[0]*phi)*dx
solver = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new, DirichletBC(Z.sub(1), 0, "on_boundary")))

with record():
    for _ in range(args.steps):
        solver.solve()
        old.assign(new)

gst = compute_gst(ic=salinity, final=salinity, nsv=args.nsv, memory=args.memory)
PETSc.Sys.Print(gst)

if args.figures:
    states = {"initial salinity": initial_salinity, "final salinity": salinity}
    plot.save(plot.fields(states, centred=False), f"{args.figures}/salt_fingering_states.png")
    plot.save(plot.triplet(gst[0]), f"{args.figures}/salt_fingering_triplet.png")
    plot.save(plot.spectrum(gst), f"{args.figures}/salt_fingering_spectrum.png")
