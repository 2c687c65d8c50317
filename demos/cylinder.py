"""The wake of a cylinder: the mode that starts vortex shedding, its adjoint, and the wavemaker where they overlap."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=8, help="the mesh has 8 times as many rings, and 10 times as many rays")
parser.add_argument("--reynolds", type=float, default=50, help="Reynolds number")
parser.add_argument("--dt", type=float, default=0.05, help="length of the time step")
parser.add_argument("--figures", metavar="FOLDER", default="figures", help="where pictures go; '' draws none")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

import numpy as np
from firedrake import *

from firedrake_gst import Propagator, compute_modes, plot, record

# A periodic strip, wrapped around a cylinder of diameter one and stretched to [-40, 80] x [-40, 40].
strip = PeriodicRectangleMesh(10*args.cells, 8*args.cells, 10, 8, direction="x", quadrilateral=True)
around, outwards = SpatialCoordinate(strip)
CYLINDER, INFLOW = 5, 6
markers = [Function(FunctionSpace(strip, "HDiv Trace", 0)).interpolate(conditional(where, 1, 0))
           for where in (outwards < 1e-9, And(abs(around - 5) < 1, outwards > 8 - 1e-9))]
mesh = RelabeledMesh(strip, markers, [CYLINDER, INFLOW])
around, outwards = mesh.coordinates.dat.data.T.copy()
side = np.minimum(around, 10 - around)
edge = np.column_stack([np.interp(side, [0, 2, 3, 4, 5], [80, 80, 10, -40, -40]),
                        np.interp(side, [0, 1, 2, 4, 5], [0, 12, 40, 40, 0])*np.sign(5 - around)])
reach = np.linalg.norm(edge, axis=1)
radius = 0.5*(2*reach)**np.interp(outwards, [0, 1, 2, 4, 7, 8], [0, 0.11, 0.28, 0.55, 0.78, 1])
mesh.coordinates.dat.data[:] = edge*(radius/reach)[:, None]

V, Q = VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)
Z = V*Q
state, viscosity = Function(Z), Constant(1)
(u, p), (v, q) = split(state), TestFunctions(Z)
conditions = [DirichletBC(Z.sub(0), 0, CYLINDER), DirichletBC(Z.sub(0), Constant([1, 0]), INFLOW)]


def navier_stokes(w):
    return (inner(grad(w)*w, v) + viscosity*inner(grad(w), grad(v)) - p*div(v) - q*div(u))*dx(degree=5)


# Newton's method finds the steady wake although it is unstable.
state.sub(0).assign(Constant([1, 0]))
for reynolds in args.reynolds/5, args.reynolds:
    viscosity.assign(1/reynolds)
    solve(navier_stokes(u) == 0, state, conditions)

velocity = Function(V, name="velocity").assign(state.sub(0))
with record():
    solve(inner((u - velocity)/args.dt, v)*dx(degree=5) + navier_stokes((u + velocity)/2) == 0, state, conditions,
          solver_parameters={"snes_atol": 1e-7})
    velocity.assign(state.sub(0))

step = Propagator.between(velocity, velocity)
modes = compute_modes(step, 1, args.dt, target=0.75j, ic_bcs=DirichletBC(V, 0, (CYLINDER, INFLOW)))
PETSc.Sys.Print(modes)

if args.figures:
    mode, = modes
    axes = plot.fields({"mode, cross-stream velocity": mode.direct[0][1],
                        "adjoint mode, cross-stream velocity": mode.adjoint[0][1]}, limits=[(-6, 18), (-4, 4)])
    plot.save(axes, f"{args.figures}/cylinder_modes.png")
    axes = plot.fields({"wavemaker": mode.wavemaker}, centred=False, limits=[(-2, 10), (-2, 2)])
    plot.save(axes, f"{args.figures}/cylinder_wavemaker.png")
