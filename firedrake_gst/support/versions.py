"""The versions of Firedrake whose private parts we know."""
from __future__ import annotations

from importlib.metadata import version

SUPPORTED = "2026.4 and 2026.10"
WRITES_POINTS = not version("firedrake").startswith("2026.4.")  # to a VTKFile


def unknown_firedrake(what: str) -> str:
    return (f"{what}, which this firedrake_gst does not know. It supports Firedrake {SUPPORTED}, and this is "
            f"{version('firedrake')}. Use a supported version, or upgrade firedrake_gst.")
