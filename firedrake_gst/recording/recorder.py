"""What every hooked operation does: look at its arrays, run, and leave a block with a note."""
from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import ufl
from pyadjoint import Block, annotate_tape, get_working_tape, stop_annotating
from pyop2 import op2

from ..support.forms import Symbolic, symbols
from ..support.spaces import FIELDS
from ..tape import adapter
from ..tape.notes import Note, RecordBlock
from ..tape.records import Record, Symbol
from .hooks import Hook, Replacement, inside
from .lines import users_line
from .watch import working_watch

T = TypeVar("T")
HOOK_FRAMES = 3  # at the least: the replacement, its guard, and the hooked function


def recording_hook(name: str, parameters: str, replacement: Replacement) -> Hook:
    """A hook that acts only on the model's own calls, and only while annotation is on."""
    def guarded(original: Callable[..., Any], /, *args: object, **kwargs: object) -> Any:
        if not annotate_tape() or not kwargs.get("annotate", True):
            return original(*args, **kwargs)
        kwargs.pop("annotate", None)
        return replacement(original, *args, **kwargs)
    return Hook(name, parameters, guarded)


class Observed:
    """Around an operation. The blocks that it adds get its note. It may add to `targets` what it has made."""

    __slots__ = "_targets", "_is_numbers", "_blocks", "_watch", "_note", "_start"

    def __init__(self, reads: Iterable[Symbol], targets: Sequence[Symbol], is_numbers: bool = False):
        self._targets, self._is_numbers = targets, is_numbers
        self._blocks, self._watch = get_working_tape().get_blocks(), working_watch()
        self._watch.look({id(symbol): symbol for symbol in (*reads, *targets)}.values())
        self._note, self._start = self._watch.note(users_line(HOOK_FRAMES)), len(self._blocks)

    def __enter__(self) -> Note:
        inside.depth += 1
        return self._note

    def __exit__(self, error: type[BaseException] | None, *_: object) -> None:
        inside.depth -= 1
        watch, added = self._watch, self._blocks[self._start:]
        for block in added:
            block.gst_note = self._note
        if not added:
            watch.put_back(self._note)
        watch.blocks_seen = len(self._blocks)
        if error is None:
            watch.accept(self._targets, self._is_numbers)


def run_as_block(make_block: Callable[[], Block], target: Symbol, action: Callable[[], T]) -> T:
    """Inside `Observed`, for an action that Firedrake does not tape. The block saves its inputs before the action."""
    block = make_block()
    with stop_annotating():
        result = action()
    add_block(block, target)
    return result


def add_block(block: Block, target: Symbol) -> None:
    get_working_tape().add_block(block)
    block.add_output(target.create_block_variable())


def run_as_record(record: Record, action: Callable[[], T], is_numbers: bool = False) -> T:
    """Observe an action that Firedrake does not tape, and that `record` describes."""
    with Observed([read for read in record.reads if not isinstance(read, float)], [record.target], is_numbers):
        return run_as_block(lambda: RepeatableBlock(record, action), record.target, action)


class RepeatableBlock(RecordBlock):
    """pyadjoint can evaluate it again, by repeating the action. Only our steps differentiate it."""

    def __init__(self, record: Record, action: Callable[[], object]):
        super().__init__(record)
        self._action = action
        for symbol in (*record.reads, *[record.target]*(record.subset is not None)):
            self.add_dependency(symbol, no_duplicates=True)

    def recompute_component(self, inputs: list[Any], *_: object) -> Symbol:
        pairs = [(variable.output, value) for variable, value in zip(self.get_dependencies(), inputs)
                 if not isinstance(value, float)]
        arrays = [array for symbol in (*dict(pairs), self.record.target) for array in adapter.storage(symbol)[0]]
        with inside, stop_annotating():
            before = [array.data_ro.copy() for array in arrays]
            try:
                for symbol, value in pairs:
                    symbol.assign(value)
                self._action()
                return self.record.target._ad_create_checkpoint()
            finally:
                for array, values in zip(arrays, before):
                    array.data[...] = values


def symbols_and_meshes(*expressions: Symbolic) -> list[Symbol]:
    """All that a kernel for these forms or expressions reads. A form keeps the answer."""
    found: list[Symbol] = []
    for expression in expressions:
        if expression is None:
            continue
        cache = expression._cache if isinstance(expression, ufl.Form) else {}
        if __name__ not in cache:
            own = symbols(expression)
            spaces = [symbol.function_space() for symbol in own if isinstance(symbol, FIELDS)]
            meshes = expression.ufl_domains() if isinstance(expression, ufl.Form) else (
                part.mesh() for space in spaces for part in space)
            cache[__name__] = own + [mesh.coordinates for mesh in dict.fromkeys(meshes)]
        found += cache[__name__]
    return found


def subsets_of(subset: op2.Subset | Sequence[op2.Subset | None] | None) -> tuple[op2.Set | None, ...] | None:
    """One for each field."""
    return None if subset is None else (subset,) if isinstance(subset, op2.Set) else tuple(subset)
