"""pyadjoint's block variables and their checkpoints."""
from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
from firedrake.adjoint_utils.checkpointing import DelegatedFunctionCheckpoint
from pyadjoint import Control, OverloadedType, ReducedFunctional, Tape
from pyadjoint.block_variable import BlockVariable


def has_schedule(tape: Tape) -> bool:
    return tape._checkpoint_manager is not None


def checkpoint(variable: BlockVariable, tape: Tape, follow_copies: bool = False) -> Any:
    """What the tape saved for a block variable, or None. A plain copy only points at its source."""
    saved = variable.checkpoint
    if saved is None and has_schedule(tape):
        saved = next((step._checkpoint[variable] for step in tape.timesteps[:1] if variable in step._checkpoint), None)
    if isinstance(saved, DelegatedFunctionCheckpoint):
        return (checkpoint(saved.other, tape, True) or saved.other.output) if follow_copies else None
    return saved


def restored(variable: BlockVariable, saved: object) -> OverloadedType:
    """A checkpoint as a value, read from disk if that is where it is."""
    return variable.output._ad_restore_at_checkpoint(saved)


@contextmanager
def lent(variables: list[BlockVariable], values: Mapping[BlockVariable, object]) -> Iterator[None]:
    """Lend block variables out with no derivatives and with the given values, and put everything back after."""
    names = "_checkpoint", "tlm_value", "adj_value", "is_control_dependent"
    before = [[getattr(variable, name) for name in names] for variable in variables]
    try:
        for variable in variables:
            variable.tlm_value = variable.adj_value = None
            variable._checkpoint = values.get(variable, variable._checkpoint)
        yield
    finally:
        for variable, state in zip(variables, before):
            for name, value in zip(names, state):
                setattr(variable, name, value)


def detach(symbol: OverloadedType) -> BlockVariable | None:
    """Take a Function or a Constant off the tape that it is on. Returns its place there, for `reattach`."""
    variable = symbol._block_variable()
    symbol.clear_block_variable()
    return variable


def reattach(symbol: OverloadedType, variable: BlockVariable | None) -> None:
    if variable is None:
        symbol.clear_block_variable()
    else:
        symbol.block_variable = variable


def is_computed(number: OverloadedType) -> bool:
    """Whether a block on a tape that still lives gave this number."""
    return number.block_variable.creation_timestep >= 0


def claim(variable: BlockVariable, tape: Tape) -> None:
    """Remember which recording a saved value belongs to."""
    if variable.checkpoint is not None and not hasattr(variable, "gst_recording"):
        variable.gst_recording = vars(tape.get_blocks()).setdefault("gst_recording", object())


def analysed_lengths(tape: Tape) -> set[int]:
    """How many blocks the tape had at each analysis. Clearing it forgets them."""
    return vars(tape.get_blocks()).setdefault("gst_analysed", set())


def is_inherited(variable: BlockVariable, tape: Tape) -> bool:
    """pyadjoint saves a value once, and so keeps that of an earlier tape for as long as that tape lives."""
    ours = vars(tape.get_blocks()).get("gst_recording")
    return not tape.recompute_count and getattr(variable, "gst_recording", ours) is not ours


def reduced_functional(output: BlockVariable, inputs: list[BlockVariable], tape: Tape) -> ReducedFunctional:
    """A `ReducedFunctional` between block variables that need not be the latest of their Functions."""
    controls = [Control(variable.output) for variable in inputs]
    for control, variable in zip(controls, inputs):
        control.block_variable = variable
    functional = fd.Function(output.output.function_space())
    functional.block_variable = output
    return ReducedFunctional(functional, controls, tape=tape)
