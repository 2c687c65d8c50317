"""An equation that reads its unknown under another name, such as ``z.subfunctions[0]`` in a solve for ``z``."""
from __future__ import annotations

from dataclasses import replace

import firedrake as fd
import numpy as np
import ufl

from ..support.forms import symbols
from .records import Equation
from .storage import Storage, View, overlap


def in_its_unknown(equation: Equation, storage: Storage) -> Equation:
    """The other name follows Newton's iterates, so at convergence it stands for the solution, and not for the guess."""
    unknown, own = equation.unknown, storage.view(equation.unknown)
    aliases = {symbol: view for symbol in equation.symbols if isinstance(symbol, fd.Function) and symbol is not unknown
               and (view := storage.view(symbol)).root is own.root and overlap(view.path, own.path)}
    if not aliases or equation.rhs is not None or equation.parameters.get("snes_type") == "ksponly":
        return equation
    solved = dict(enumerate(_entries(unknown), _offset(own)))
    residual = ufl.replace(equation.lhs, {
        symbol: _shaped([solved.get(index, entry) for index, entry in enumerate(_entries(symbol), _offset(view))], symbol)
        for symbol, view in aliases.items()})
    used = symbols(residual)
    helpers = [symbol for symbol in symbols(equation.jacobian, equation.preconditioner)
               if not any(symbol is other for other in used)]
    return replace(equation, lhs=residual, symbols=used, helpers=helpers)


def _entries(function: fd.Function) -> list[ufl.core.expr.Expr]:
    return [function[index] if index else function for index in np.ndindex(function.ufl_shape)]


def _shaped(entries: list[ufl.core.expr.Expr], like: fd.Function) -> ufl.core.expr.Expr:
    table = np.empty(like.ufl_shape, object)
    for index, entry in zip(np.ndindex(like.ufl_shape), entries):
        table[index] = entry
    return ufl.as_tensor(table.tolist()) if like.ufl_shape else entries[0]


def _offset(view: View) -> int:
    """Of a piece's first entry, among those of the whole Function's value."""
    space, offset = view.root.function_space(), 0
    for step in view.path:
        offset += sum(part.value_size for part in list(space)[:step]) if len(space) > 1 else step
        space = space.sub(step)
    return offset
