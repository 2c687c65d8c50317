"""An engine for a model that is given as a function, which we record, and check by running it again."""
from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import firedrake as fd

from ..checks.second_run import SecondRun
from ..checks.swapped_levels import read_by_next_call
from ..checks.window import check_window
from ..errors import GSTError
from ..recording.calls import Call, ModelFunction, require_one_argument
from ..recording.hold import Held, Hold
from ..steps.context import Context
from ..steps.trajectory import Trajectory
from ..support.parallel import Array
from ..support.reporting import Progress, event
from ..support.spaces import Functions, Side, as_list, side_of
from ..tape.ends import Ends
from ..tape.window import Window
from .choice import engines_between, read_check, require_settings
from .engine import Engine
from .model import Model
from .recorded import RecordedEngine
from .replay import Replay

MODEL_OPTIONS = "hold", "engine", "memory", "check", "progress"


def input_side(ic: Functions) -> Side:
    if not as_list(ic) or not all(isinstance(function, fd.Function) for function in as_list(ic)):
        raise GSTError("For a model that is given as a function, ic must be a Function or a list of Functions. Names, "
                       "Controls and snapshots are for a tape that has been recorded.")
    return side_of(ic)


def engine_of_model(model: ModelFunction, ic: Functions, *, hold: Held = None, engine: str = "linearised",
                    memory: float | None = None, check: bool | float = True, progress: bool | None = None) -> Engine:
    require_one_argument(model, "The model must be a function of one argument, the input, that returns the output. The "
                                "order is compute_gst(ic, model), but Propagator.of(model, ic).")
    require_settings(engine, memory, progress)  # before the model runs, although the engine checks them too
    read_check(check)
    side, held = input_side(ic), Hold(hold)
    original = side.values(ic, "ic")

    def call(values: Array) -> Call:
        copies = side.functions(values)
        for copy, function in zip(as_list(copies), as_list(ic)):
            copy.rename(function.name())
        try:
            with event("Record"):
                return Call(model, copies, held)
        finally:
            side.write(ic, original)  # the model may step the very Function that it was given as ic

    def rerun(values: Array) -> Window:
        held.rewind()
        try:
            return window_of(call(values))
        finally:
            first.restore_end()
            side.write(ic, original)

    first = call(original)
    held.require_used(first.met)
    made = engine_of_call(first, side.is_list, engine=engine, memory=memory, check=check, progress=progress)
    plan_second_run(made, rerun)
    return made


def engine_of_call(call: Call, takes_list: bool, **options: object) -> RecordedEngine:
    made, = engines_between(call.start if takes_list else call.start[0], [call.end if call.gives_list else call.end[0]],
                            tape=call.tape, is_call=True, **options)  # type: ignore[arg-type]
    return made


def window_of(call: Call) -> Window:
    return Window(call.tape, call.start, call.end, is_whole_tape=True)


def plan_second_run(engine: RecordedEngine, rerun: Callable[[Array], Window]) -> None:
    """It takes place when the engine is first prepared, so that mistakes in other arguments are refused before it."""
    model = engine.model

    def audit(window: Window) -> None:
        check_window(window)
        other = Model(window, engine.source.is_list, replace(model.settings, memory=0, progress=False, templates=None))
        try:
            other.prepare()
        finally:
            other.release()

    def replay(window: Window, shift: Array) -> Array:
        context, outputs = Context(window, model.context.templates), Ends(window.outputs, True)
        try:
            state = Replay(Trajectory(window, context), Ends(window.inputs, True).spread(shift), lambda _: None)
            return outputs.collect({node: state[node] for node in outputs.nodes})
        finally:
            context.clear()

    def run_again(values: Array) -> Window:
        window = rerun(values)
        model.handed_on = model.handed_on or read_by_next_call(model.window, window)
        return window

    def check() -> str:
        engine.prepare()
        with event("SecondRun"), Progress(engine.source.comm, "Checking", engine.progress) as progress:
            progress("a second run of the model")
            return SecondRun(engine, model.window, run_again, audit, replay, model.settings.accepted).check()

    model.second_run = check if model.settings.check else None
