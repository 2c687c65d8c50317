"""From a user's arguments to an engine that has yet to be prepared."""
from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import ReducedFunctional, Tape, get_working_tape
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..checks.window import check_window
from ..errors import GSTError
from ..recording.session import unfinished_note
from ..support.reporting import cite_paper, require_progress
from ..support.spaces import Side, plain_space
from ..tape import adapter
from ..tape.ends import Ends
from ..tape.notes import Marker
from ..tape.snapshots import EndLike, function_of, read_ends
from ..tape.window import Window
from ..templates.template import Templates
from .engine import Engine
from .functional import FunctionalEngine
from .linearised import LinearisedEngine
from .memory import require_memory
from .model import Model, Settings
from .recorded import RecordedEngine
from .reference import TapeEngine

ENGINE_OPTIONS = ("tape", "engine", "memory", "check", "progress")


def engines_between(ic: EndLike, finals: Sequence[EndLike], *, tape: Tape | None = None, engine: str = "linearised",
                    memory: float | None = None, check: bool | float = True, progress: bool | None = None,
                    rf: ReducedFunctional | None = None, templates: Templates | None = None,
                    is_call: bool = False) -> list[RecordedEngine]:
    """One engine for each of `finals`, all on one linearisation."""
    require_settings(engine, memory, progress)
    is_checked, accepted = read_check(check)
    tape = get_working_tape() if tape is None else tape
    if not isinstance(tape, Tape | None):
        raise GSTError(f"tape must be a pyadjoint Tape, not a {type(tape).__name__}.")
    if tape is None or all(isinstance(block, Marker) for block in tape.get_blocks()):
        raise GSTError("Nothing was recorded on the tape. Run the model under record(), or after continue_annotation(), "
                       "or pass the tape that it was recorded on as tape=.")
    inputs, groups = read_ends(ic, "ic", tape), [read_ends(final, "final", tape) for final in finals]
    window = Window(tape, inputs, [given for group in groups for given in group], unfinished_note(tape), is_call)
    adapter.analysed_lengths(tape).add(len(tape.get_blocks()))
    check_window(window)
    settings = Settings(0 if engine == "tape" else memory, is_checked, progress, float(rf.scale) if rf else 1.0,
                        templates, accepted, is_functional=rf is not None)
    model, rest = Model(window, _is_list(ic), settings), iter(window.outputs)
    outputs = [Ends([next(rest) for _ in group], _is_list(final)) for group, final in zip(groups, finals)]
    return [TapeEngine(model, ends, rf) if engine == "tape" else LinearisedEngine(model, ends) for ends in outputs]


def engine_of_functional(rf: AbstractReducedFunctional, engine: str, memory: float | None, check: bool | float,
                         progress: bool | None) -> Engine:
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
    functions = [function_of(control) for control in read_ends(ic, "The control", None)]
    source = Side([plain_space(function.function_space()) for function in functions],
                  [repr(function.name()) for function in functions], _is_list(ic))
    return FunctionalEngine(rf, source, progress=progress)


def read_check(check: bool | float) -> tuple[bool, float | None]:
    """Whether to check, and the misfit that the user accepts."""
    if not isinstance(check, Real) or check in (0, 1):
        return bool(check), None
    if not 0 < float(check) < np.inf:
        raise GSTError(f"check must be True, False or the misfit that you accept, such as 1e-2; not {check!r}.")
    return True, float(check)


def require_settings(engine: str, memory: float | None, progress: bool | None) -> None:
    require_real_scalars(PETSc.ScalarType)
    if engine not in ("linearised", "tape"):
        raise GSTError(f'engine must be "linearised" or "tape", not {engine!r}.')
    require_memory(memory)
    require_progress(progress)
    cite_paper()


def require_real_scalars(scalar_type: type) -> None:
    if np.issubdtype(scalar_type, np.complexfloating):
        raise GSTError("This PETSc was built for complex numbers, which pyadjoint does not support. Use a real build, "
                       "and hold real and imaginary parts in two fields.")


def _is_list(end: object) -> bool:
    return isinstance(end, (list, tuple))
