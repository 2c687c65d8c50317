"""Python's garbage collector."""
from __future__ import annotations

import gc
from collections.abc import Iterator
from contextlib import contextmanager

NEVER = 2**31 - 1


@contextmanager
def without_full_collections() -> Iterator[None]:
    """While a long tape is read, whose many lasting objects would set off one after another. Young garbage still goes."""
    thresholds = gc.get_threshold()
    gc.set_threshold(*thresholds[:2], NEVER)
    try:
        yield
    finally:
        gc.set_threshold(*thresholds)
