"""Packages that only some features need."""
from __future__ import annotations

from importlib import import_module
from types import ModuleType

from ..errors import GSTError


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return import_module(module)
    except ImportError as error:
        raise GSTError(f"This needs {module}, which cannot be imported ({error}). Install the extra "
                       f"firedrake_gst[{extra}]: pip install '.[{extra}]' in a clone.") from None
