"""One call of a model, recorded on a tape of its own."""
from __future__ import annotations

import inspect
from collections.abc import Callable
from typing import Any, TypeAlias

import firedrake as fd
import ufl
from pyadjoint import Tape, set_working_tape
from pyadjoint.block_variable import BlockVariable
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..errors import GSTError
from ..support.spaces import Functions, as_list
from ..tape import adapter
from ..tape.notes import Marker
from ..tape.records import Symbol
from .hold import Hold
from .session import ensure_tape, record, snapshot
from .watch import Watched, forget_watch, working_watch

ModelFunction: TypeAlias = Callable[[Any], Any]  # from a Function or a list of them to the same


def is_model(given: object) -> bool:
    """Functions and functionals can be called too."""
    return callable(given) and not isinstance(given, (ufl.core.expr.Expr, ufl.BaseForm, AbstractReducedFunctional))


def require_one_argument(function: object, message: str) -> None:
    if not is_model(function):
        raise GSTError(message)
    try:
        inspect.signature(function).bind(None)  # type: ignore[arg-type]
    except TypeError:
        raise GSTError(message) from None
    except ValueError:  # a built-in need not show its arguments
        pass


class Call:
    """Records ``model(inputs)``. The user's tape, and the place that each Function has on it, stay as they are."""

    def __init__(self, model: ModelFunction, inputs: Functions, hold: Hold):
        self.tape, self._hold = Tape(), hold
        self._inputs = {adapter.address(array) for function in as_list(inputs) for array in adapter.storage(function)[0]}
        self._variables: dict[int, tuple[Symbol, BlockVariable | None]] = {}
        self.met: list[Watched] = []
        self._first_values: list[bytes] = []
        ensure_tape()
        try:
            with set_working_tape(self.tape), record():
                working_watch().observer = self
                self.start = [snapshot(function) for function in as_list(inputs)]
                returned = model(inputs)
                self.gives_list = isinstance(returned, (list, tuple))
                self.end = [snapshot(function) for function in _returned_functions(returned)]
        finally:
            forget_watch(self.tape)
            for symbol, variable in self._variables.values():
                adapter.reattach(symbol, variable)
            self._variables.clear()
        if all(isinstance(block, Marker) for block in self.tape.get_blocks()):
            raise GSTError("Nothing was recorded while the model ran. It must leave annotation on, and compute with "
                           "solves, assign or interpolate.")

    def meet(self, watched: Watched) -> None:
        self.met.append(watched)
        self._first_values.append(watched.array.data_ro.tobytes())
        watched.is_numbers &= watched.address not in self._inputs
        if id(watched.owner) not in self._variables:
            self._variables[id(watched.owner)] = watched.owner, adapter.detach(watched.owner)

    def hold(self, watched: Watched) -> bool:
        return watched.address not in self._inputs and self._hold.settle(watched)

    def restore_start(self) -> None:
        """Give all that the call used the values that it had before."""
        self._restore(self._first_values)

    def restore_end(self) -> None:
        """Or those that it left."""
        self._restore([watched.values for watched in self.met])

    def _restore(self, values: list[bytes]) -> None:
        comm = self.start[0].function.comm
        changed = [index for index, watched in enumerate(self.met) if watched.array.data_ro.tobytes() != values[index]]
        for index in sorted(set().union(*comm.allgather(changed))):  # a write on some ranks only would upset the halos
            self.met[index].fill(values[index])


def _returned_functions(returned: object) -> list[fd.Function]:
    functions = as_list(returned)
    if not functions or not all(isinstance(function, fd.Function) for function in functions):
        odd = next((item for item in functions if not isinstance(item, fd.Function)), returned)
        raise GSTError(f"The model must return a Function or a list of them, not a {type(odd).__name__}. End it with "
                       "'return u', and interpolate an expression.")
    return functions
