"""One problem in one process, so that its ratios and its peak memory are its own. Prints a line of JSON.

Usage: measure.py '{"name": "salt", "arguments": {"cells": 20}, "parts": ["whole", "sweeps"], "memory": null}'
"""
import gc
import json
import re
import sys
from pathlib import Path
from statistics import median

request = json.loads(sys.argv.pop())

from firedrake import COMM_WORLD, PCG64, PETSc, RandomGenerator, TestFunction, assemble, dx, inner
from firedrake.adjoint import Tape, set_working_tape
from mpi4py import MPI
from problems import PROBLEMS, annotation, timed

from firedrake_gst import GSTError, Propagator, compute_gst, record

problem, parts, memory = PROBLEMS[request["name"]], request["parts"], request.get("memory")
OVERHEAD_ROUNDS = 40


def resident(field):
    """MiB on the fullest rank."""
    kib = int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text()).group(1))
    return COMM_WORLD.allreduce(kib/1024, MPI.MAX)


def with_peak(action):
    """By how many MiB the action raises the memory in use, at its worst."""
    Path("/proc/self/clear_refs").write_text("5")
    before, value = resident("VmRSS"), action()
    return resident("VmHWM") - before, value


def recorded(ic, run, recording):
    """The seconds that a run takes on a new tape, and its output."""
    def whole_run():
        with recording():
            return run(ic)
    set_working_tape(Tape())
    gc.collect()  # or this run would pay for freeing the tape of the last one
    return timed(whole_run)


def sweeps(ic, final, engine, repeats):
    build, L = timed(lambda: Propagator.between(ic, final, engine=engine, memory=memory, check=engine != "tape"))
    direction = RandomGenerator(PCG64(seed=1, comm=ic.comm)).normal(ic.function_space())
    weights = assemble(inner(final, TestFunction(final.function_space()))*dx)
    tangent, adjoint = (min(timed(sweep)[0] for _ in range(repeats))
                        for sweep in (lambda: L.tlm(direction), lambda: L.adjoint(weights)))
    found = {"linearise": build, "tangent": tangent, "adjoint": adjoint, "description": str(L)}
    if "leaks" in parts:
        found["sweeps_rise"], _ = with_peak(lambda: [L.adjoint(weights) and L.tlm(direction) and None for _ in range(150)])
    return found


def pyadjoints_sweeps(ic, final):
    try:
        return sweeps(ic, final, "tape", 1)
    except GSTError:  # pyadjoint gets this model wrong
        return None


def overhead(ic, run):
    """Each run under record() is set against the plain runs on either side of it, as the machine's speed drifts."""
    times = [recorded(ic, run, recording)[0] for recording in [annotation, *[record, annotation]*OVERHEAD_ROUNDS]]
    plain, watched = times[::2], times[1::2]
    return {"plain": median(plain), "watched": median(watched),
            "ratio": median(2*time/(before + after) for before, time, after in zip(plain, watched, plain[1:]))}


def measure(arguments):
    ic, run = problem.build(**arguments)
    forward, final = recorded(ic, run, record if problem.needs_record else annotation)
    found = {"forward": forward, "unknowns": ic.function_space().dim()}
    if "whole" in parts:
        peak, (whole, gst) = with_peak(lambda: timed(lambda: compute_gst(ic, final, problem.nsv, memory=memory)))
        found |= {"whole": whole, "peak": peak, "products": gst.products, "sigma": gst.sigma[0]}
    if "leaks" in parts:
        before = resident("VmRSS")
        for _ in range(5):
            compute_gst(ic, final, problem.nsv, memory=memory)
        found["analyses_rise"] = resident("VmRSS") - before
    if "sweeps" in parts:
        found |= sweeps(ic, final, "linearised", 2)
    if "pyadjoint" in parts:
        found["pyadjoint"] = pyadjoints_sweeps(ic, final)
    if "function" in parts:
        found["function"], _ = timed(lambda: compute_gst(ic, run, problem.nsv, memory=memory))
    if "record" in parts:
        found |= overhead(ic, run)
    return found


measure(problem.small)
PETSc.Sys.Print(json.dumps(measure(request.get("arguments", {}))))
