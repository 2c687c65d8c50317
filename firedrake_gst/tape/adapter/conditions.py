"""Dirichlet conditions: where they hold, and with which value."""
from __future__ import annotations

from collections.abc import Iterable
from contextlib import suppress

import firedrake as fd
import numpy as np
from firedrake.interpolation import Interpolator

from ...support.forms import Symbolic, symbols
from ...support.parallel import anywhere
from ..records import (
    DirichletRegion,
    Symbol,
)


def region_of(bc: fd.DirichletBC, levels: int) -> DirichletRegion:
    """Where a condition holds, within the space that is so many levels above its own."""
    path, space = bc._indices[len(bc._indices) - levels:], bc.function_space()
    with suppress(LookupError):  # a condition that is given its nodes may have a marker that the mesh lacks
        if type(bc).nodes is fd.DirichletBC.nodes and not anywhere(
                space.comm, not np.array_equal(fd.DirichletBC.nodes.func(bc), bc.nodes)):
            return DirichletRegion(path, tuple(bc.sub_domain))
    return DirichletRegion(path, (), bc)


def flattened(bcs: Iterable[fd.DirichletBC | Iterable[fd.DirichletBC]]) -> list[fd.DirichletBC]:
    return [bc for item in bcs for bc in (flattened(item) if isinstance(item, (list, tuple)) else [item])]


def boundary_value(bc: fd.DirichletBC) -> Symbolic:
    # An expression is kept as its interpolant, and the original is the one that shows what it depends on.
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return bc._function_arg
    maker = getattr(update, "func", update).__self__
    return maker.operand if isinstance(maker, Interpolator) else maker.source


def unsettled_symbols(bc: fd.DirichletBC, value: Symbolic) -> list[Symbol]:
    first = bc._ad_args[1] if len(bc._ad_args) > 1 else bc._original_arg
    before = {id(symbol): symbol for symbol in symbols(*flattened([first]))}
    after = {id(symbol): symbol for symbol in symbols(value)}
    return [symbol for key, symbol in (before | after).items() if (key in before) != (key in after)]


def conditions_applied_to(function: fd.Function) -> list[tuple[tuple[int, ...], fd.DirichletBC]]:
    """Each ``bc.apply`` on a Function or a piece of it while annotating, which leaves no block: the piece, and `bc`."""
    found: list[tuple[tuple[int, ...], fd.DirichletBC]] = [((), bc) for bc in vars(function).get("bcs", [])]
    is_mixed = len(function.function_space()) > 1
    for kind in "subfunctions", "_components":
        for index, piece in enumerate(vars(function).get(kind, ())):
            if piece is not function:
                step = (index,) if is_mixed or kind == "_components" else ()
                found += [((*step, *path), bc) for path, bc in conditions_applied_to(piece)]
    return found
