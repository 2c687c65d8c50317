"""Lyapunov exponents, from one recorded window at a time."""
from __future__ import annotations

import gc
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import Tape, continue_annotation, no_annotations, set_working_tape, stop_annotating

from ..engines.choice import engines_between, require_settings
from ..errors import GSTError, require_count, require_positive
from ..norms.admissible import InputNorm
from ..results.lyapunov import LyapunovSpectrum
from ..support.parallel import Array
from ..support.reporting import Progress, event
from ..support.spaces import Side, as_list, is_restricted, plain_space, set_owned_values
from ..tape import adapter
from ..tape.snapshots import pin
from ..templates.template import Templates

LOST = 1e-13
WINDOWS_PER_CLEANUP = 20


@no_annotations
def lyapunov_spectrum(advance: Callable[[Any], Any], state: Any, n: int, windows: int, duration: float = 1.0, *,
                      discard: int = 0, norm: Any = "mass", bcs: Any = None, constraint: Any = None,
                      memory: float | None = None, check: bool = True, progress: bool | None = None) -> LyapunovSpectrum:
    """The leading Lyapunov exponents of a model, in memory that does not grow with time.

    Each window is recorded on a tape of its own, linearised and dropped.

    Parameters
    ----------
    advance : callable
        ``advance(state)`` takes the model through one window. It updates `state`, or returns the new state.
    state : Function or list of Functions
        Everything that one window hands to the next. It has its first value again when the call returns.
    n : int
        The number of exponents.
    windows : int
        The number of windows to average over.
    duration : float
        The time that one window spans.
    discard : int
        The number of windows before those, in which the state and the vectors settle.
    norm, bcs, constraint
        As `ic_norm`, `ic_bcs` and `ic_constraint` of `GSTSolver`. They are imposed after every window.
    memory, check, progress
        As for `Propagator`.

    Returns
    -------
    LyapunovSpectrum
    """
    require_settings("linearised", memory, progress)
    count, windows = require_count("n", n), require_count("windows", windows)
    duration, discard = require_positive("duration", duration), require_count("discard", discard, least=0)
    _require_stepper(advance)
    side = _side(state)
    inner = InputNorm(side, norm, bcs, constraint, prefix="")
    inner.require_room("n", count)
    vectors, _ = _orthonormal(np.array([inner.random(seed) for seed in range(count)]), inner, 0)
    templates, stretches = Templates(), np.empty((discard + windows, count))
    with _lent(state, side), event("Lyapunov"), Progress(side.comm, "Lyapunov spectrum", progress) as report:
        for index in range(len(stretches)):
            with _recorded_window(advance, state, side) as (tape, start):
                engine, = engines_between(start, [state], tape=tape, memory=memory, check=check, progress=False,
                                          templates=templates)
                try:
                    engine.prepare()
                    vectors, stretches[index] = _orthonormal(inner.project(engine.tangent(vectors)), inner, index + 1)
                finally:
                    engine.release()
            if (index + 1) % WINDOWS_PER_CLEANUP == 0:
                gc.collect(1)
                PETSc.garbage_cleanup(side.comm)
            report(f"{index + 1} of {len(stretches)} windows")
        last = side.functions(side.values(state, "state"), "state")
    times = duration*np.arange(1, windows + 1)
    history = np.cumsum(np.log(stretches[discard:]), axis=0)/times[:, None]
    order = np.argsort(-history[-1], kind="stable")  # close exponents take long to find their order by themselves
    return LyapunovSpectrum(times, history[:, order], [side.functions(row, "lyapunov_vector") for row in vectors[order]],
                            last)


def _require_stepper(advance: Any) -> None:
    try:
        inspect.signature(advance).bind(None)
    except TypeError:
        raise GSTError("advance must be a function of one argument, the state, that takes it through one window.") from None
    except ValueError:  # a built-in need not show its arguments
        pass


def _side(state: Any) -> Side:
    functions = as_list(state)
    if not functions or not all(isinstance(function, fd.Function) for function in functions):
        raise GSTError("state must be the Function that advance updates, or a list of such Functions.")
    spaces = [function.function_space() for function in functions]
    return Side([space if is_restricted(space) else plain_space(space) for space in spaces],
                [repr(function.name()) for function in functions], isinstance(state, (list, tuple)))


@contextmanager
def _lent(state: Any, side: Side) -> Iterator[None]:
    """The state gets back its values, and its place on the user's own tape."""
    functions, values = as_list(state), side.values(state, "state")
    with adapter.detached([adapter.whole_function(function) for function in functions]):
        try:
            yield
        finally:
            for function, part in zip(functions, side.split(values)):
                set_owned_values(function, part)


@contextmanager
def _recorded_window(advance: Callable[[Any], Any], state: Any, side: Side) -> Iterator[tuple[Any, Any]]:
    tape = Tape()
    start = [pin(function, tape, keep_values=True) for function in as_list(state)]
    try:
        with set_working_tape(tape), stop_annotating():
            continue_annotation()  # until the context ends
            returned = advance(state)
            if returned is not None and isinstance(next(iter(as_list(returned)), None), fd.Function):
                side.values(returned, "What advance returns")
                _take_over(as_list(state), as_list(returned))
        if not tape.get_blocks():
            raise GSTError("Nothing was recorded while advance ran. It must step the model with annotation on, and "
                           "update the state with assign or a solve.")
        yield tape, start if side.is_list else start[0]
    finally:
        adapter.forget(tape)


def _take_over(functions: list[Any], values: list[Any]) -> None:
    # Copies first, as a scheme with two time levels may return its state in another order.
    changes = [(function, fd.Function(value.function_space()).assign(value))
               for function, value in zip(functions, values) if value is not function]
    for function, value in changes:
        function.assign(value)


def _orthonormal(block: Array, norm: InputNorm, window: int) -> tuple[Array, Array]:
    """Gram-Schmidt: the new vectors, and the length that each had beside those before it."""
    vectors, stretches, lengths = np.empty_like(block), np.empty(len(block)), norm.lengths(block)
    for index, row in enumerate(block):
        rest = norm.remainder(row[None], vectors[:index])[0][0]
        stretches[index] = norm.length(rest)
        if not stretches[index] > LOST*lengths[index]:
            raise GSTError(
                f"In window {window}, only {index} of the {len(block)} vectors stayed independent. Either the window is "
                "so long that the weakest are lost in rounding (shorten it), or the model has no more independent "
                f"perturbations (ask for n={index}).")
        vectors[index] = rest/stretches[index]
    return vectors, stretches
