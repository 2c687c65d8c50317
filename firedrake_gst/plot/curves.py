"""Plots of the numbers in a result."""
from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import GSTError
from ..results.curve import GrowthCurve
from ..results.lyapunov import LyapunovSpectrum
from ..results.modes import Modes
from ..results.nonlinear import NonlinearOptimal
from ..results.resolvent import Resolvent
from ..results.triplets import GSTResult
from ..support.parallel import Array
from ..support.spaces import as_list
from .canvas import panels, pyplot

if TYPE_CHECKING:
    from matplotlib.axes import Axes

REFERENCE: dict[str, Any] = {"color": "0.5", "linewidth": 0.8, "linestyle": ":"}


def require_kind(caller: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise GSTError(f"plot.{caller} draws a {kind.__name__}, not a {type(value).__name__}.")


def spectrum(gst: GSTResult, axes: Axes | None = None) -> Axes:
    """The singular values against their index. Those above the dotted line at one grow."""
    require_kind("spectrum", gst, GSTResult)
    axes = _panel(axes)
    axes.plot(gst.sigma, "o")
    axes.axhline(1, **REFERENCE)
    axes.set(xlabel="index", ylabel="σ", yscale=_scale(gst.sigma))
    axes.xaxis.set_major_locator(pyplot().MaxNLocator(integer=True))
    return axes


def growth(curve: GrowthCurve, axes: Axes | None = None, *, replays: Mapping[str, ArrayLike] | None = None,
           dt: float = 1.0, energy: bool = False) -> Axes:
    """σ against the horizon, or σ² if `energy`.

    `replays` labels arrays from `perturbed_growth`, which are drawn as dashed curves with steps of `dt`.
    """
    require_kind("growth", curve, GrowthCurve)
    axes, power = _panel(axes), 2 if energy else 1
    for label, replay in (replays or {}).items():
        axes.plot(dt*np.arange(np.size(replay)), np.asarray(replay)**power, "--", label=label)
    for index, values in enumerate(curve.sigma.T):
        axes.plot(curve.times, values**power, "o" if replays else "o-", markersize=5, color="black" if not index else None,
                  label="optimal growth" if not index else f"triplet {index}")
    axes.set(xlabel="time", ylabel="energy growth σ²" if energy else "growth σ")
    if replays or curve.sigma.shape[1] > 1:
        axes.legend()
    return axes


def gain(resolvent: Resolvent, axes: Axes | None = None, *, energy: bool = False) -> Axes:
    """The gains σ against the angular frequency, or σ² if `energy`."""
    require_kind("gain", resolvent, Resolvent)
    axes, order = _panel(axes), np.argsort(resolvent.frequencies)
    values = resolvent.sigma[order]**(2 if energy else 1)
    for index, column in enumerate(values.T):
        axes.plot(resolvent.frequencies[order], column, "o-", markersize=4, color=None if index else "black",
                  label=f"gain {index}" if index else "optimal gain")
    axes.set(xlabel="angular frequency ω", ylabel="energy gain σ²" if energy else "gain σ", yscale=_scale(values))
    if values.shape[1] > 1:
        axes.legend()
    return axes


def multipliers(modes: Modes, axes: Axes | None = None) -> Axes:
    """The multipliers in the complex plane. Those inside the unit circle decay."""
    require_kind("multipliers", modes, Modes)
    axes, circle = _panel(axes, size=(4.5, 4.3)), np.exp(2j*np.pi*np.linspace(0, 1, 361))
    axes.plot(circle.real, circle.imag, **REFERENCE)
    axes.plot(modes.multipliers.real, modes.multipliers.imag, "o")
    axes.set(xlabel="Re λ", ylabel="Im λ", aspect="equal")
    return axes


def lyapunov(result: LyapunovSpectrum, axes: Axes | None = None) -> Axes:
    """The running estimates of the exponents against time."""
    require_kind("lyapunov", result, LyapunovSpectrum)
    axes = _panel(axes)
    axes.axhline(0, **REFERENCE)
    axes.plot(result.times, result.history, label=[f"{value:.3f}" for value in result.exponents]
              if len(result.exponents) > 1 else f"{result.exponents[0]:.3f}")
    axes.set(xlabel="time", ylabel="Lyapunov exponent")
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5))
    return axes


def nonlinear(optimals: NonlinearOptimal | Sequence[NonlinearOptimal], axes: Axes | None = None) -> Axes:
    """Growth against amplitude for a list of optimals, or the optimiser's history for a single one."""
    results = as_list(optimals)
    for result in results or [None]:
        require_kind("nonlinear", result, NonlinearOptimal)
    axes = _panel(axes)
    if isinstance(optimals, NonlinearOptimal):
        axes.plot(np.arange(1, len(optimals.history) + 1), optimals.history, "o-", label="nonlinear optimal")
        axes.set(xlabel="runs of the model")
    else:
        amplitudes = [result.amplitude for result in results]
        axes.plot(amplitudes, [result.growth for result in results], "o-", label="nonlinear optimal")
        axes.plot(amplitudes, [result.scaled_linear_growth for result in results], "s--", label="scaled linear optimal")
        axes.set(xlabel="amplitude", xscale="log")
    axes.axhline(results[0].sigma, label="σ", **REFERENCE)
    axes.set(ylabel="growth")
    axes.legend()
    return axes


def _panel(axes: Axes | None, size: tuple[float, float] = (6.0, 4.0)) -> Axes:
    return panels(axes, size=size)[0]


def _scale(values: Array) -> str:
    return "log" if len(values) and 0 < 30*values.min() < max(values.max(), 1) else "linear"
