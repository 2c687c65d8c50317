"""The benchmark's models, each as a function of its input: the workloads, and the demos of the paper's problems."""
import ast
import sys
import time
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import workloads
from firedrake import COMM_WORLD, Function
from firedrake.adjoint import continue_annotation, pause_annotation, stop_annotating

DEMOS = Path(__file__).parent.parent/"demos"


@dataclass
class Problem:
    build: Callable  # from keywords to (ic, run)
    small: dict  # keywords that compile the same kernels quickly
    nsv: int = 1
    needs_record: bool = False


def demo(script, state, **arguments):
    """A demo cut where it starts and stops recording. `state` is the variable that is its input and its output."""
    set_up, loop = (compile(ast.Module(part, []), script, "exec") for part in _cut(ast.parse((DEMOS/script).read_text())))
    sys.argv[1:], names = [f"--{name}={value}" for name, value in arguments.items()], {}
    exec(set_up, names)
    start = [(value, value.copy(deepcopy=True)) for value in names.values() if isinstance(value, Function)]

    def run(ic):
        with stop_annotating():
            for function, values in start:
                function.assign(values)
        names[state].assign(ic)
        exec(loop, names)
        return names[state]
    return names[state].copy(deepcopy=True), run


def _cut(module):
    first = next(index for index, statement in enumerate(module.body) if isinstance(statement, ast.With))
    return module.body[:first], module.body[first].body


@contextmanager
def annotation():
    continue_annotation()
    try:
        yield
    finally:
        pause_annotation()


def timed(action):
    COMM_WORLD.Barrier()
    start = time.perf_counter()
    value = action()
    COMM_WORLD.Barrier()
    return time.perf_counter() - start, value


PROBLEMS = {
    "burgers": Problem(partial(demo, "burgers_2d.py", "u"), {"cells": 4, "steps": 2}, nsv=4),
    "salt": Problem(partial(demo, "salt_fingering.py", "salinity"), {"cells": 10, "steps": 2}, nsv=4),
    "cahn-hilliard": Problem(partial(demo, "cahn_hilliard.py", "concentration", steps=10), {"cells": 8, "steps": 2}),
    "soliton": Problem(partial(demo, "soliton.py", "psi", times=10), {"cells": 40, "times": 0.1}),
    "explicit DG": Problem(workloads.explicit_dg, {"n": 4, "steps": 2}),
    "projection flow": Problem(workloads.projection_flow, {"n": 4, "steps": 2}),
    # Large enough to keep its multigrid, as the kernels of that must be compiled too.
    "multigrid": Problem(workloads.multigrid, {"n": 9, "refinements": 1, "steps": 1}),
    "long wave": Problem(workloads.long_wave, {"n": 10, "steps": 3}),
    "convection": Problem(workloads.convection, {"n": 4, "steps": 2}, needs_record=True),
}
