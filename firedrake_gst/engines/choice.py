"""From a user's arguments to an engine that has yet to be prepared."""
from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import ReducedFunctional, Tape, get_working_tape
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..checks.window import check_window
from ..errors import GSTError
from ..support.reporting import cite_paper, require_progress
from ..support.spaces import Side, plain_space
from ..tape.ends import Ends
from ..tape.snapshots import read_ends
from ..tape.window import Window
from ..templates.template import Templates
from .engine import Engine
from .functional import FunctionalEngine
from .linearised import LinearisedEngine
from .memory import require_memory
from .model import Model, Settings
from .reference import TapeEngine

ENGINE_OPTIONS = ("tape", "engine", "memory", "check", "progress")


def engines_between(ic: Any, finals: Sequence[Any], *, tape: Any = None, engine: str = "linearised",
                    memory: float | None = None, check: bool = True, progress: bool | None = None,
                    rf: Any = None, templates: Templates | None = None) -> list[Engine]:
    """One engine for each of `finals`, all on one linearisation."""
    require_settings(engine, memory, progress)
    tape = get_working_tape() if tape is None else tape
    if not isinstance(tape, Tape):
        raise GSTError(f"tape must be a pyadjoint Tape, not a {type(tape).__name__}.")
    if not tape.get_blocks():
        raise GSTError("Nothing was recorded on the tape. Call firedrake.adjoint.continue_annotation() before the "
                       "model runs, or pass the tape that it was recorded on as tape=.")
    inputs, groups = read_ends(ic, "ic", tape), [read_ends(final, "final", tape) for final in finals]
    window = Window(tape, inputs, [given for group in groups for given in group])
    check_window(window)
    settings = Settings(0 if engine == "tape" else memory, bool(check), progress, float(rf.scale) if rf else 1.0,
                        templates)
    model, rest = Model(window, _is_list(ic), settings), iter(window.outputs)
    outputs = [Ends([next(rest) for _ in group], _is_list(final)) for group, final in zip(groups, finals)]
    return [TapeEngine(model, ends, rf) if engine == "tape" else LinearisedEngine(model, ends) for ends in outputs]


def engine_of_functional(rf: Any, engine: str, memory: float | None, check: bool, progress: bool | None) -> Engine:
    require_settings(engine, memory, progress)
    if not isinstance(rf, AbstractReducedFunctional):
        raise GSTError(f"Propagator needs a ReducedFunctional, not a {type(rf).__name__}. To name the input and the "
                       "output instead, use Propagator.between(ic, final).")
    controls = list(rf.controls)
    ic = controls if getattr(rf.controls, "listed", len(controls) > 1) else controls[0]
    if isinstance(rf, ReducedFunctional):
        if not isinstance(rf.functional, fd.Function):
            raise GSTError(f"The ReducedFunctional must give a Function, not a {type(rf.functional).__name__}. Make the "
                           "final state the functional: ReducedFunctional(u, Control(u0)).")
        if rf.derivative_components is not None:
            raise GSTError("derivative_components is not supported. List only the controls that are to be perturbed.")
        return engines_between(ic, [rf.functional], tape=rf.tape, engine=engine, memory=memory, check=check,
                               progress=progress, rf=rf)[0]
    if engine != "tape":
        raise GSTError(f'A {type(rf).__name__} does not show its tape, which the default engine reads. Pass engine="tape".')
    functions = [control.control for control in read_ends(ic, "The control", None)]
    source = Side([plain_space(function.function_space()) for function in functions],
                  [repr(function.name()) for function in functions], _is_list(ic))
    return FunctionalEngine(rf, source, progress=progress)


def require_settings(engine: str, memory: float | None, progress: bool | None) -> None:
    require_real_scalars(PETSc.ScalarType)
    if engine not in ("linearised", "tape"):
        raise GSTError(f'engine must be "linearised" or "tape", not {engine!r}.')
    require_memory(memory)
    require_progress(progress)
    cite_paper()


def require_real_scalars(scalar_type: Any) -> None:
    if np.issubdtype(scalar_type, np.complexfloating):
        raise GSTError("This PETSc was built for complex numbers, which pyadjoint does not support. Use a real build, "
                       "and hold real and imaginary parts in two fields.")


def _is_list(end: Any) -> bool:
    return isinstance(end, (list, tuple))
