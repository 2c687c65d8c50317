"""Where in the user's script the model is now."""
from __future__ import annotations

import os
import sys
import sysconfig
from functools import cache
from types import FrameType

STACK = "firedrake_gst", "firedrake", "pyop2", "pyadjoint", "ufl", "petsctools", "numpy", "decorator"
INSTALLED = tuple(sysconfig.get_path(name) + os.sep for name in ("stdlib", "purelib", "platlib"))


def users_line(ours: int = 0) -> str:
    """The innermost line that is neither ours, nor Firedrake's, nor that of an installed package.

    So many frames above the caller's are known to be `ours`. Looking at a frame is what costs.
    """
    frame: FrameType | None = sys._getframe(1 + ours)
    while frame is not None:
        if name := script_name(frame.f_code.co_filename, frame.f_globals.get("__name__") or ""):
            return f"line {frame.f_lineno} of {name}"
        frame = frame.f_back
    return "an unknown line"


@cache
def script_name(path: str, module: str) -> str | None:
    """None for a file that is not the user's own."""
    is_library = (module.partition(".")[0] in STACK or path.startswith((*INSTALLED, "<frozen", "<decorator"))
                  or "site-packages" in path)
    return None if is_library else os.path.basename(path)
