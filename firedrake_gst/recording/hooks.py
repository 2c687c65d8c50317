"""Putting our own code in front of Firedrake's functions, and taking it out again.

A hook swaps the code inside the function object. Replacing an attribute would miss the names that a star import has
copied, and the bound methods that solvers keep.
"""
from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from types import CodeType, FunctionType
from typing import Any

from ..errors import GSTError
from ..support.versions import unknown_firedrake

Replacement = Callable[..., Any]  # takes the original function, and then its arguments


class Inside:
    """Marks the time inside a recorded operation, whose own writes and inner operations are no news."""

    depth = 0

    def __enter__(self) -> None:
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1


inside = Inside()


@dataclass
class Hook:
    """`parameters` are those that we know the function to have.

    `name` is as in ``firedrake.bcs:DirichletBC.apply``. A property stands for its getter, unless ``.fset`` follows.
    """

    name: str
    parameters: str
    replacement: Replacement
    acts_inside: bool = False  # a recorded operation

    def put_in(self, stack: ExitStack) -> None:
        function = self._function()
        original = _copy(function)
        stack.callback(_set_body, function, original.__code__, original.__defaults__, original.__kwdefaults__)
        _set_body(function, _trampoline(len(original.__code__.co_freevars)), None,
                  {"_hook": (original, self.replacement, Inside() if self.acts_inside else inside)})

    def _function(self) -> FunctionType:
        module, _, path = self.name.partition(":")
        try:
            found: Any = import_module(module)
            for attribute in path.split("."):
                found = (getattr if isinstance(found, property) else inspect.getattr_static)(found, attribute)
            found = found.fget if isinstance(found, property) else found
            while not isinstance(found, FunctionType):  # PETSc's log events are compiled wrappers
                found = found.__wrapped__
        except (ImportError, AttributeError):
            raise GSTError(unknown_firedrake(f"record() hooks {path} of {module}, and that has moved in a way")) from None
        if (parameters := " ".join(inspect.signature(found).parameters)) != self.parameters:
            raise GSTError(unknown_firedrake(f"record() hooks {path} of {module}, and that now takes ({parameters})"))
        return found


@dataclass
class Addition:
    """A method that a class lacks."""

    owner: type
    name: str
    method: Replacement

    def put_in(self, stack: ExitStack) -> None:
        if not hasattr(self.owner, self.name):
            setattr(self.owner, self.name, self.method)
            stack.callback(delattr, self.owner, self.name)


def install(hooks: Sequence[Hook | Addition]) -> Callable[[], None]:
    """All of them or, if Firedrake has changed, none. Returns the call that takes them out."""
    with ExitStack() as stack:
        for hook in hooks:
            hook.put_in(stack)
        return stack.pop_all().close


def _set_body(function: FunctionType, code: CodeType, defaults: tuple[Any, ...] | None,
              keyword_defaults: dict[str, Any] | None) -> None:
    function.__code__, function.__defaults__, function.__kwdefaults__ = code, defaults, keyword_defaults


def _copy(function: FunctionType) -> FunctionType:
    copy = FunctionType(function.__code__, function.__globals__, function.__name__, function.__defaults__,
                        function.__closure__)
    copy.__kwdefaults__ = function.__kwdefaults__
    copy.__dict__.update(function.__dict__)
    return copy


@cache
def _trampoline(free_variables: int) -> CodeType:
    """Python lets a function take only code with as many free variables as its own."""
    names = ", ".join(f"free{index}" for index in range(free_variables))
    namespace: dict[str, Any] = {}
    exec(compile(f"def outer({names}):\n"
                 f"    def hooked(*args, _hook, **kwargs):\n"
                 f"        {f'nonlocal {names}' if names else 'pass'}\n"
                 f"        original, replacement, inside = _hook\n"
                 f"        return original(*args, **kwargs) if inside.depth else replacement(original, *args, **kwargs)\n"
                 f"    return hooked", "<hook of firedrake_gst.record>", "exec"), namespace)
    return namespace["outer"](*[None]*free_variables).__code__
