"""Pictures of fields in one and two dimensions."""
from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, TypeAlias

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike
from pyadjoint import no_annotations
from ufl.core.expr import Expr

from ..errors import GSTError
from ..results.triplets import Triplet
from ..support.parallel import Array
from .canvas import panels, pyplot
from .curves import require_kind
from .raster import Raster, raster

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Panel = dict[str, Raster]  # one picture in two dimensions, or any number of curves in one
Labelled: TypeAlias = Mapping[str, Expr | Sequence[Expr]]

CURVES_ASPECT = 0.7  # height over width, of a panel of curves
STRIP_ASPECT = 0.35  # pictures that are flatter than this are stacked in one column


@no_annotations
def triplet(triplet: Triplet, axes: Axes | Sequence[Axes] | Array | None = None) -> Array:
    """A perturbation and its response, on colour scales that are centred on zero.

    In one dimension each has one panel. In two, each component of each has one. Returns an array of axes.
    """
    require_kind("triplet", triplet, Triplet)
    pyplot()
    initial, final = _panels({"perturbation": triplet.initial}), _panels({"response": triplet.final})
    drawn = _draw(initial + final, axes, True, len(initial) if len(initial) == len(final) > 1 else None)
    if axes is None:
        drawn[0].figure.suptitle(f"σ = {triplet.sigma:.6g}")
    return drawn


@no_annotations
def fields(labelled: Labelled, axes: Axes | Sequence[Axes] | Array | None = None, *, centred: bool = True,
           limits: ArrayLike | None = None) -> Array:
    """Functions, lists of them or UFL expressions, each under its label.

    In one dimension all share a panel. In two, each component has one, with a colour scale that is `centred` on zero.
    `limits`, such as ``[(0, 4), (-1, 1)]``, picks a part of the domain. Returns an array of axes.
    """
    if not isinstance(labelled, Mapping) or not labelled:
        raise GSTError("plot.fields needs a dict from labels to fields, such as {'velocity': u}.")
    pyplot()
    return _draw(_panels(labelled, limits), axes, centred, None)


def _scalars(label: str, field: Expr | Sequence[Expr]) -> Iterator[tuple[str, Expr]]:
    if isinstance(field, (list, tuple)) or (isinstance(field, fd.Function) and len(field.function_space()) > 1):
        for index, part in enumerate(getattr(field, "subfunctions", field)):
            yield from _scalars(f"{label}, field {index}", part)
    elif not isinstance(field, Expr):
        raise GSTError(f"{label!r} is a {type(field).__name__}. Only Functions and UFL expressions can be drawn.")
    else:
        for entry in np.ndindex(field.ufl_shape):
            yield (f"{label} {list(entry)}", field[entry]) if entry else (label, field)


def _panels(labelled: Labelled, limits: ArrayLike | None = None) -> list[Panel]:
    rasters = {name: raster(scalar, limits)
               for label, field in labelled.items() for name, scalar in _scalars(label, field)}
    curves = {name: item for name, item in rasters.items() if item.values.ndim == 1}
    return [curves]*bool(curves) + [{name: item} for name, item in rasters.items() if name not in curves]


def _new_panels(contents: list[Panel], columns: int | None) -> Array:
    """In a grid, and of a size in inches, that suit the shape of the domain."""
    first = next(iter(contents[0].values()))
    widths, count = first.upper - first.lower, len(contents)
    aspect = widths[1]/widths[0] if len(widths) == 2 else CURVES_ASPECT
    if aspect < STRIP_ASPECT:
        columns, size = columns or 1, (9.0, 1.0 + 7.5*max(aspect, 0.1))
    else:
        columns = columns or (2 if count == 4 else min(3, count))
        size = (1.3 + 3.4/max(aspect, 1)**0.5, 0.7 + 3.3*min(aspect, 2)**0.5)
    grid = panels(None) if count == len(widths) == 1 else panels(None, math.ceil(count/columns), columns, size)
    for spare in grid[count:]:
        spare.remove()
    return grid


def _draw(contents: list[Panel], axes: Axes | Sequence[Axes] | Array | None, centred: bool, columns: int | None) -> Array:
    drawn = _new_panels(contents, columns) if axes is None else panels(axes, 1, len(contents))
    for panel, content in zip(drawn, contents):
        for label, item in content.items():
            if item.values.ndim == 1:
                panel.plot(np.linspace(item.lower[0], item.upper[0], len(item.values)), item.values, label=label)
            else:
                _colour(panel, item, centred)
        panel.set_xlabel("x")
        if len(content) > 1:
            panel.legend()
        else:
            panel.set_title(*content)
    return drawn[:len(contents)]


def _colour(panel: Axes, item: Raster, centred: bool) -> None:
    largest = np.nanmax(abs(item.values), initial=0) or 1
    (left, bottom), (right, top) = item.lower, item.upper
    colours = "RdBu_r" if centred else "viridis"
    image = panel.imshow(item.values.T, colours, origin="lower", extent=(left, right, bottom, top))
    if centred:
        image.set_clim(-largest, largest)
    panel.set(ylabel="y", facecolor="0.8")
    panel.figure.colorbar(image, ax=panel, shrink=0.85)
