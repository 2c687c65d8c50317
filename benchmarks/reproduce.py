"""Run the demos at their reference resolution, and compare with the published and the checked values."""
import argparse
import runpy
import sys
from pathlib import Path

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("names", nargs="*", help="demos to run; by default all")
parser.add_argument("--figures", metavar="FOLDER", default="", help="also draw the pictures")
args, sys.argv[1:] = parser.parse_args(), []

import numpy as np
from firedrake import Function, PETSc, SpatialCoordinate
from firedrake.adjoint import get_working_tape, pause_annotation

from firedrake_gst import plot

DEMOS = Path(__file__).parent.parent/"demos"


def sigma(demo):
    return demo["gst"].sigma


def at(*times, power=1):
    return lambda demo: [demo["curve"].sigma[list(demo["curve"].times).index(time), 0]**power for time in times]


def ginzburg_landau_rates():
    """Of the modes on the whole line, each of which the real system has twice."""
    diffusivity, orders = 1 - 1j, np.repeat([0, 1, 2], 2)
    return (0.5 - 1/diffusivity - (orders + 0.5)*np.sqrt(0.02*diffusivity)).real


def wavemaker_peak(demo):
    """Its x and |y|."""
    wavemaker, mesh = demo["modes"][0].wavemaker, demo["mesh"]
    places, index = Function(demo["V"]).interpolate(SpatialCoordinate(mesh)).dat.data_ro, wavemaker.dat.data_ro.argmax()
    return max(mesh.comm.allgather((wavemaker.dat.data_ro[index], *abs(places[index]))))[1:]


# For each demo: the source of the values, how to read ours, the values, and a relative or an absolute tolerance.
REFERENCES = {
    "burgers_1d": [("checked", sigma, [3.0592018, 1.0537755, 0.7830315, 0.55475005, 0.51397017], 1e-6, 0)],
    "burgers_2d": [("checked", sigma, [4.0922766, 3.2077694, 3.0773935, 3.0654113], 1e-6, 0)],
    "salt_fingering": [("checked", lambda demo: sigma(demo)[:6], np.repeat([1063.21413, 853.99846, 807.11497], 2), 1e-5, 0),
                       ("number that grow", lambda demo: [sum(sigma(demo) > 1)], [10], 0, 0)],
    "soliton": [("checked", at(1, 5, 10), [3.9036219, 20.4397815, 40.2520308], 1e-5, 0),
                ("figure", at(1, 2, 5, 10), [3.9037, 8.0998, 20.440, 40.257], 1e-3, 0)],
    "cahn_hilliard": [("checked", at(10, 20), [5.7850387, 4.0391086], 1e-5, 0),
                      ("figure", at(10, 20, 40, 60), [5.7857, 4.0397, 2.9191, 2.7745], 1e-3, 0)],
    "poiseuille": [("Butler and Farrell", at(379, power=2), [4897], 1e-3, 0)],
    "backward_step": [("Nektar++", at(1, 20, power=2), [3.2362, 2172.9], 1e-2, 0)],
    "ginzburg_landau": [("formula", lambda demo: demo["modes"].growth_rates, ginzburg_landau_rates(), 1e-3, 0)],
    "cylinder": [("StabFem's growth rate", lambda demo: demo["modes"].growth_rates, [0.0131], 0, 0.002),
                 ("StabFem's frequency", lambda demo: demo["modes"].frequencies, [0.7377], 1e-2, 0),
                 ("checked, the wavemaker's peak", wavemaker_peak, [2.41, 0.51], 0, 0.15)],
    "poiseuille_forced": [("spectral gains", lambda demo: demo["gains"].sigma[0], [3321.870, 2733.702, 142.394], 1e-3, 0),
                          ("spectral optimals", lambda demo: demo["noise"].optimal_variances,
                           [29407.81, 16203.41, 832.608], 1e-2, 0),
                          ("spectral EOFs", lambda demo: demo["noise"].eof_variances,
                           [29977.06, 15766.61, 663.868], 1e-2, 0)],
    "mantle_convection": [("differences of the script", sigma, [1.0324325, 0.9804469], 1e-6, 0)],
    "nagumo": [("formula", lambda demo: [demo["optimals"][0].sigma], [(1.15 + (np.pi/100)**2)**-20], 1e-6, 0)],
    "kuramoto_sivashinsky": [("Cvitanović et al.", lambda demo: demo["spectrum"].exponents,
                              [0.048, 0, 0, -0.003, -0.189, -0.256, -0.290, -0.310], 0, 0.01)],
}

if unknown := set(args.names) - set(REFERENCES):
    parser.error(f"no demo is called {', '.join(unknown)}; choose from {', '.join(REFERENCES)}")
misses = 0
for name in args.names or REFERENCES:
    PETSc.Sys.Print(f"\n{name}")
    pause_annotation()
    get_working_tape().clear_tape()
    sys.argv[1:] = ["--figures", args.figures]
    demo = runpy.run_path(str(DEMOS/f"{name}.py"))
    if args.figures and "args" not in demo:  # the shortest demo draws nothing itself
        plot.save(plot.triplet(demo["gst"][0]), f"{args.figures}/{name}_triplet.png")
    for source, read, expected, relative, absolute in REFERENCES[name]:
        for ours, theirs in zip(read(demo), expected, strict=True):
            verdict = "ok" if np.isclose(ours, theirs, relative, absolute) else "MISS"
            misses += verdict == "MISS"
            PETSc.Sys.Print(f"  {verdict:4} {ours:.9g} against {theirs:.9g} ({source})")
sys.exit(f"{misses} values miss their reference." if misses else 0)
