"""A job for test_restart.py. With a second argument it kills itself after writing so many rows."""
import json
import os
import signal
import sys

from cases.kinds import bump, reaction, stepped
from firedrake import *
from helpers import recorded

from firedrake_gst import compute_gst
from firedrake_gst.restart.table import Table


def model(steps=2):
    return bump(VectorFunctionSpace(UnitSquareMesh(8, 8), "CG", 1)), stepped(reaction, steps)


def summary(gst):
    x, y = SpatialCoordinate(gst[0].initial.function_space().mesh())
    return [value for triplet in gst for value in (
        triplet.sigma, assemble(triplet.initial[0]*exp(x*y)*dx), assemble(triplet.final[1]*x*dx))]


def die_after(rows):
    write, written = Table.write, []

    def counted(table, file, offset, block):
        write(table, file, offset, block)
        written.extend(block)
        if len(written) >= rows:
            file.flush()
            os.kill(os.getpid(), signal.SIGKILL)
    Table.write = counted


if __name__ == "__main__":
    if sys.argv[2:]:
        die_after(int(sys.argv[2]))
    gst = compute_gst(*recorded(model), 3, restart_file=sys.argv[1])
    PETSc.Sys.Print(json.dumps([gst.products, summary(gst)]))
