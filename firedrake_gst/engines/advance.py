"""An engine for each window of a model that advances its state in place."""
from __future__ import annotations

from collections.abc import Callable

import firedrake as fd

from ..checks.hidden_state import handed_on
from ..checks.second_run import NotRepeatable
from ..errors import warn
from ..recording.calls import Call, ModelFunction
from ..recording.hold import Held, Hold
from ..recording.variables import python_state
from ..support.parallel import Array
from ..support.spaces import Functions, Side, as_list
from ..tape.records import Node
from ..tape.window import Window
from ..templates.template import Templates
from .function import engine_of_call, plan_second_run, window_of
from .recorded import RecordedEngine


class Advance:
    """The first window is checked against a second run, and for state that `state` leaves out."""

    def __init__(self, advance: ModelFunction, state: Functions, side: Side, hold: Held, memory: float | None,
                 check: bool | float):
        self._advance, self._state, self._side, self._hold = advance, state, side, hold
        self._options = {"memory": memory, "check": check, "progress": False, "templates": Templates()}
        self._is_checked = not check
        Hold(hold)  # refuses what cannot be held

    def next_window(self) -> RecordedEngine:
        """Takes the state through it."""
        return self._engine(self.skip_window()) if self._is_checked else self._first()

    def skip_window(self) -> Call:
        return Call(self._step, self._state, Hold(self._hold))

    def _first(self) -> RecordedEngine:
        hold, start, is_fresh = Hold(self._hold), python_state(self._advance), _made_from_now(self._side)
        first = Call(self._step, self._state, hold)
        end = python_state(self._advance)
        hold.require_used(first.met)

        def rerun(values: Array) -> Window:
            try:
                start()
                first.restore_start()
                self._side.write(self._state, values)
                hold.rewind()
                return window_of(Call(self._step, self._state, hold))
            finally:
                first.restore_end()
                end()

        engine = self._engine(first)
        try:
            engine.require_whole_state("lyapunov_spectrum", is_fresh)
            plan_second_run(engine, rerun)
            try:
                engine.prepare()
            except NotRepeatable:
                warn(self._side.comm, "advance does not repeat itself from the same state, so it could not be checked "
                     "against a second run, and what it counts may have moved on by two windows. Keep its clock in a "
                     "Constant or a plain variable.")
            if engine.model.handed_on:
                raise handed_on("lyapunov_spectrum", engine.model.handed_on)
        except BaseException:
            engine.release()
            raise
        self._is_checked = True
        return engine

    def _engine(self, call: Call) -> RecordedEngine:
        return engine_of_call(call, self._side.is_list, **self._options)

    def _step(self, state: Functions) -> Functions:
        returned = self._advance(state)
        if returned is not None and isinstance(next(iter(as_list(returned)), None), fd.Function):
            self._side.values(returned, "What advance returns")
            # Copies first, as a scheme with two time levels may return its state in another order.
            changes = [(function, fd.Function(value.function_space()).assign(value))
                       for function, value in zip(as_list(state), as_list(returned)) if value is not function]
            for function, value in changes:
                function.assign(value)
        return state


def _made_from_now(side: Side) -> Callable[[Node], bool]:
    """What a window makes anew it cannot hand on. UFL numbers each kind of symbol as it is made."""
    space = side.spaces[0]
    latest = fd.Function(space), fd.Cofunction(space.dual()), fd.Constant(0)
    return lambda node: any(isinstance(node.owner, type(last)) and node.owner.count() > last.count() for last in latest)
