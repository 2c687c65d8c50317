"""Firedrake's vertex-based slope limiter."""
from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
from pyadjoint import stop_annotating

from ...tape.records import Limiting
from ..recorder import recording_hook, run_as_record

Method = Callable[[fd.VertexBasedLimiter, fd.Function], None]


def _compute_bounds(original: Method, limiter: fd.VertexBasedLimiter, field: fd.Function) -> None:
    with stop_annotating():
        original(limiter, field)
    limiter.gst_bounded = field


def _limit(original: Method, limiter: fd.VertexBasedLimiter, field: fd.Function) -> None:
    def repeat() -> None:
        if vars(limiter).pop("gst_bounded", None) is None:
            limiter.compute_bounds(field)
        original(limiter, field)

    if getattr(limiter, "gst_bounded", None) is field:
        run_as_record(Limiting(target=field, reads=[field]), repeat)
    else:  # by the bounds of another field, which leaves it a write like any other
        original(limiter, field)


LIMITER = "firedrake.slope_limiter.vertex_based_limiter:VertexBasedLimiter"
HOOKS = [recording_hook(f"{LIMITER}.compute_bounds", "self field", _compute_bounds),
         recording_hook(f"{LIMITER}.apply_limiter", "self field", _limit)]
