"""The benchmark. Every time is given over that of the recorded forward run in the same process. Run it alone."""
import json
import os
import re
import subprocess
import sys
from functools import cache
from pathlib import Path

PAPER = "burgers", "salt", "cahn-hilliard", "soliton"
KINDS = "explicit DG", "projection flow", "multigrid", "long wave", "convection"
SHORTER_FOR_PYADJOINT = {"long wave": {"steps": 100}}  # its sweeps through all steps take many minutes
MIB = 2**20
ENVIRONMENT = os.environ | {"FIREDRAKE_DISABLE_OPTIONS_LEFT": "1"}


@cache
def measure(name, *parts, memory=None, ranks=1, **arguments):
    request = json.dumps({"name": name, "arguments": arguments, "parts": parts, "memory": memory})
    launcher = [os.environ.get("MPIEXEC", "mpiexec"), "-n", str(ranks)] if ranks > 1 else []
    output = subprocess.run([*launcher, sys.executable, Path(__file__).with_name("measure.py"), request], check=True,
                            stdout=subprocess.PIPE, text=True, env=ENVIRONMENT)
    return json.loads(output.stdout.splitlines()[-1])


def table(title, headings, rows):
    print(f"\n{title}\n\n| {' | '.join(headings)} |\n|{'---|'*len(headings)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(f'{cell:.3g}' if isinstance(cell, float) else str(cell) for cell in row)} |", flush=True)


def in_full(name):
    return measure(name, "whole", "sweeps", "function", *["pyadjoint"]*(name not in SHORTER_FOR_PYADJOINT))


def pyadjoints_product(name):
    shorter = SHORTER_FOR_PYADJOINT.get(name)
    found = measure(name, "pyadjoint", **shorter) if shorter else in_full(name)
    return product(found["pyadjoint"], found["forward"]) if found["pyadjoint"] else "refused"


def product(found, forward):
    return (found["tangent"] + found["adjoint"])/forward


COSTS = ["Forward run (s)", "Linearise", "One product", "Products", "Whole call", "Peak (MiB)"]


def costs(found):
    forward = found["forward"]
    return [forward, found["linearise"]/forward, product(found, forward), found["products"], found["whole"]/forward,
            round(found["peak"])]


def cost_table(title, names):
    def row(name):
        found = in_full(name)
        return [name, *costs(found), found["function"]/found["forward"], pyadjoints_product(name), f"{found['sigma']:.8g}"]
    table(title, ["Problem", *COSTS, "Function form", "One product by pyadjoint", "σ₁"], map(row, names))


def paper():
    cost_table("The paper's problems", PAPER)


def kinds():
    cost_table("Other kinds of model", KINDS)


def recording():
    shorter = {"burgers": {}, "explicit DG": {"steps": 50}, "projection flow": {}, "long wave": {"steps": 500}}
    found = {name: measure(name, "record", **arguments) for name, arguments in shorter.items()}
    table("What record() adds", ["Problem", "Under continue_annotation() (s)", "Under record() (s)", "Added (%)"],
          ([name, times["plain"], times["watched"], round(100*(times["ratio"] - 1))]
           for name, times in found.items()))


def ranks():
    table("Two ranks against one", ["Problem", "Speed-up of the forward run", "Speed-up of the whole call"],
          ([name, *(measure(name, "whole")[phase]/measure(name, "whole", ranks=2)[phase]
                    for phase in ("forward", "whole"))]
           for name in ("salt", "explicit DG", "projection flow", "multigrid")))


def scaling():
    sizes = {"explicit DG": [{"n": 40, "steps": 20}, {"n": 40, "steps": 200}, {"n": 126, "steps": 20}],
             "multigrid": [{"n": 5, "refinements": 2, "steps": 2}, {"n": 5, "refinements": 2, "steps": 20},
                           {"n": 11, "refinements": 2, "steps": 2}]}

    def row(name, label, arguments):
        found = measure(name, "sweeps", **arguments)
        stored = float(re.search(r"memory: ([\d.]+) MiB", found["description"]).group(1))
        return [f"{name}{label}", found["unknowns"], found["forward"], found["linearise"]/found["forward"],
                product(found, found["forward"]), round(stored)]

    table("Ten times the job", ["Problem", "Unknowns", "Forward run (s)", "Linearise", "One product", "Stored (MiB)"],
          (row(name, label, arguments) for name, three in sizes.items()
           for label, arguments in zip(("", ", 10 times the steps", ", 10 times the unknowns"), three)))


def memory():
    budgets = {"burgers, 30 MiB": ("burgers", 30*MIB), "burgers, nothing stored": ("burgers", 0),
               "projection flow, nothing stored": ("projection flow", 0)}
    table("Under a budget", ["Problem", *COSTS],
          ([label, *costs(measure(name, "whole", "sweeps", memory=budget))] for label, (name, budget) in budgets.items()))
    found = measure("burgers", "whole", "sweeps", "leaks")
    table("Rise in memory (MiB)", ["Problem", "300 sweeps", "5 more analyses"],
          [["burgers", round(found["sweeps_rise"]), round(found["analyses_rise"])]])


def resolvent():
    subprocess.run([sys.executable, Path(__file__).with_name("resolvent.py")], check=True, env=ENVIRONMENT)


SECTIONS = {section.__name__: section for section in (paper, kinds, recording, ranks, scaling, memory, resolvent)}
if unknown := set(sys.argv[1:]) - set(SECTIONS):
    sys.exit(f"There is no section {', '.join(unknown)}. Choose from {', '.join(SECTIONS)}.")
for name in sys.argv[1:] or SECTIONS:
    SECTIONS[name]()
