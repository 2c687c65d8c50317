"""The gain curve of a lid-driven cavity, beside a hand-assembled operator with scipy's splu and svds. Run it alone."""
import argparse
import sys

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=48, help="cells along a side")
parser.add_argument("--frequencies", type=int, default=8, help="points of the curve")
args, sys.argv[1:] = parser.parse_known_args()  # PETSc reads the rest on import

import re
import time
from pathlib import Path

import numpy as np
import scipy.sparse
from firedrake import *
from firedrake.adjoint import Tape, continue_annotation, pause_annotation, set_working_tape
from scipy.sparse.linalg import LinearOperator, splu, svds

from firedrake_gst import Propagator, compute_resolvent

REYNOLDS, DT, MIB = 500, 0.01, 2**20
MEMORY = 512*MIB


class Cavity:
    """The steady flow, with one Crank-Nicolson step of it on the tape."""

    def __init__(self, cells):
        mesh = UnitSquareMesh(cells, cells)
        self.V = V = VectorFunctionSpace(mesh, "CG", 2)
        self.Z = Z = V*FunctionSpace(mesh, "CG", 1)
        self.state, viscosity, (x, _) = Function(Z), Constant(1), SpatialCoordinate(mesh)
        (u, p), (v, q) = split(self.state), TestFunctions(Z)

        def navier_stokes(w):
            return (inner(grad(w)*w, v) + viscosity*inner(grad(w), grad(v)) - p*div(v) - q*div(u))*dx

        walls = [DirichletBC(Z.sub(0), 0, (1, 2, 3)), DirichletBC(Z.sub(0), as_vector([16*x**2*(1 - x)**2, 0]), 4)]
        constant = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
        options = {"nullspace": constant, "transpose_nullspace": constant,
                   "solver_parameters": {"snes_atol": 1e-10, "mat_mumps_icntl_24": 1}}
        self.steady = navier_stokes(u)
        for reynolds in REYNOLDS/4, REYNOLDS:
            viscosity.assign(1/reynolds)
            solve(self.steady == 0, self.state, walls, **options)
        self.velocity = Function(V).assign(self.state.sub(0))
        set_working_tape(Tape())
        continue_annotation()
        solve(inner((u - self.velocity)/DT, v)*dx + navier_stokes((u + self.velocity)/2) == 0, self.state, walls, **options)
        self.velocity.assign(self.state.sub(0))
        pause_annotation()


def ours(flow, frequencies, nsv):
    step = Propagator.between(flow.velocity, flow.velocity, memory=MEMORY)
    return compute_resolvent(step, frequencies, DT, nsv, ic_bcs=DirichletBC(flow.V, 0, "on_boundary")).sigma


def by_hand(flow, frequencies, nsv):
    def matrix(form):
        return scipy.sparse.csr_array(assemble(form, mat_type="aij").petscmat.getValuesCSR()[::-1])

    walls = Function(flow.V)
    DirichletBC(flow.V, Constant([1, 1]), "on_boundary").apply(walls)
    inside = np.flatnonzero(walls.dat.data_ro.ravel() == 0)
    free = np.concatenate([inside, np.arange(flow.V.dim() + 1, flow.Z.dim())])  # one pressure is pinned
    jacobian = matrix(derivative(flow.steady, flow.state))[free][:, free]
    mass = matrix(inner(TrialFunction(flow.V), TestFunction(flow.V))*dx)[inside][:, inside].tocsc()
    cholesky = splu(mass, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    root = (cholesky.L @ scipy.sparse.diags_array(np.sqrt(cholesky.U.diagonal()))).tocsr()[cholesky.perm_r]
    root.resize(len(free), len(inside))
    mass.resize(jacobian.shape)

    def gains(frequency):
        factor = splu((1j*frequency*mass + jacobian).tocsc())
        resolvent = LinearOperator((len(inside),)*2, lambda given: root.T @ factor.solve(root @ given),
                                   lambda given: root.T @ factor.solve(root @ given, "H"), dtype=complex)
        return np.sort(svds(resolvent, nsv, tol=1e-4, random_state=0)[1])[::-1]  # svds squares its tolerance

    return np.array([gains(frequency) for frequency in frequencies])


def resident(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text()).group(1))/1024


def measured(method, *arguments):
    """The gains, the processor time, and by how many MiB the memory in use rose at its worst."""
    Path("/proc/self/clear_refs").write_text("5")
    before, start = resident("VmRSS"), time.process_time()
    return method(*arguments), time.process_time() - start, resident("VmHWM") - before


if __name__ == "__main__":
    for method in ours, by_hand:  # compiles the kernels
        method(Cavity(12), [1], 1)
    flow, frequencies = Cavity(args.cells), np.linspace(0, 3, args.frequencies)
    print(f"\nGains of a cavity at Re = {REYNOLDS}: {flow.Z.dim()} unknowns, {len(frequencies)} frequencies, "
          f"memory={MEMORY//MIB} MiB\n\n| nsv | ours (s) | scipy (s) | ratio | our peak (MiB) | gains differ by |\n"
          f"|{'---|'*6}")
    for nsv in 1, 3:
        found, seconds, peak = measured(ours, flow, frequencies, nsv)
        expected, theirs, _ = measured(by_hand, flow, frequencies, nsv)
        print(f"| {nsv} | {seconds:.3g} | {theirs:.3g} | {seconds/theirs:.2f} | {peak:.0f} | "
              f"{abs(found/expected - 1).max():.0e} |", flush=True)
