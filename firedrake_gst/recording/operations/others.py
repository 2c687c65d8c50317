"""Blocks that the model adds by itself, and reads that Firedrake refuses while it annotates."""
from __future__ import annotations

from collections.abc import Callable
from typing import Any

import firedrake as fd
from pyadjoint import Block, get_working_tape, stop_annotating
from pyadjoint.block_variable import BlockVariable

from ...support.spaces import FIELDS
from ...tape.notes import note_of
from ..hooks import Hook, inside
from ..recorder import recording_hook
from ..watch import working_watch

SYMBOLS = *FIELDS, fd.Constant


def _add_output(original: Callable[..., None], block: Block, variable: BlockVariable) -> None:
    """The block vouches for whatever was written to its output."""
    watch, blocks, output = working_watch(), get_working_tape().get_blocks(), variable.output
    start = len(blocks)
    with inside:
        original(block, variable)
    if note_of(block) is None and start and blocks[start - 1] is block:
        watch.look(read.output for read in block.get_dependencies()
                   if isinstance(read.output, SYMBOLS) and read.output is not output)
        block.gst_note = watch.note()
    if isinstance(output, SYMBOLS):
        watch.accept([output])
    watch.blocks_seen = len(blocks)


def _read(original: Callable[..., Any], *args: object, **kwargs: object) -> Any:
    with stop_annotating():
        return original(*args, **kwargs)


HOOKS = [Hook("pyadjoint.block:Block.add_output", "self obj", _add_output),
         recording_hook("firedrake.function:PointEvaluator.evaluate", "self function", _read)]
