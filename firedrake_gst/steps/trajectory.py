"""The values that the model took: from the tape where it has them right, and otherwise computed again."""
from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..errors import GSTError, naming_step
from ..support.parallel import Array, anywhere
from ..tape import adapter
from ..tape.records import Combination, Node, Overwrite, Selection, Solve, layout_of, zeros_like
from ..tape.snapshots import Snapshot
from ..tape.window import Window
from ..templates.state import Trial, digest_of
from .context import Context
from .operations import operation_of

Reader = Callable[[], Array]


class Trajectory:
    """`distrust` has every value that depends on the input computed again."""

    def __init__(self, window: Window, context: Context, distrust: bool = False):
        self.window, self.context = window, context
        self._tape = tape = window.graph.tape
        self.is_reevaluated = tape.recompute_count > 0
        self.recorded: set[Node] = set()  # taken from the tape, and so worth auditing
        self.guessed: set[Node] = set()  # overwritten before anything saved them
        self._values: dict[Node, Array | Reader] = {}
        self._digests: dict[Node, bytes] = {}
        self._inputs = {end.node for end in window.inputs}
        self._outputs = {end.node for end in window.outputs}
        self._snapshots, self.first_snapshots = (self._taken_at(count) for count in (tape.recompute_count, 0))
        self._stale = self._stale_nodes(distrust)

    def pin(self, progress: Callable[[str], None]) -> None:
        """Settle every value that the sweeps need, so that the user may go on to change the model's Functions."""
        for done, record in enumerate(self.window.records, 1):
            boundary = getattr(record, "boundary", None)
            for node in (*record.inputs, record.output):
                if node.layout is not None and node is not boundary and (
                        not isinstance(record, Solve) or node is not record.guess or node in record.data()):
                    self._settle(node)
            if record.output not in self.recorded and isinstance(record, Solve):
                progress(f"recomputing the states that the tape lacks, {100*done//len(self.window.records)} %")

    def __getitem__(self, node: Node) -> Array:
        if node not in self._values:
            self._settle(node)
        value = self._values[node]
        return value() if callable(value) else value

    def digest(self, node: Node) -> bytes:
        if node not in self._digests:
            self._digests[node] = digest_of(self.window.comm, self[node])
        return self._digests[node]

    def start(self, record: Solve) -> tuple[Array, Array | None]:
        return self[record.guess], self[record.boundary] if record.boundary else None

    def held_outside(self, node: Node) -> Array | None:
        """The value that the model itself last showed for a node: in a snapshot, or in the Function still."""
        if node in self._snapshots:
            return self._snapshots[node]
        if node.seen is not None and not self.is_reevaluated:
            return node.seen()
        is_intact = node.is_last and (node.variable is None or node.owner.block_variable is node.variable)
        if is_intact and not (self.is_reevaluated and node.producer):
            return layout_of(node).read(node.owner).copy()
        return None

    def shown(self, node: Node) -> Array | None:
        """A value outside the window, if it is at hand without computing."""
        held, saved = self.held_outside(node), None if node.overwritten else self._saved(node)
        return saved() if held is None and saved is not None else held

    def _taken_at(self, evaluation: int) -> dict[Node, Array]:
        """The values of the ends, from the snapshots that were taken after so many evaluations of the tape."""
        return {end.node: end.given.values for end in (*self.window.inputs, *self.window.outputs)
                if isinstance(end.given, Snapshot) and end.given.values is not None and end.given.evaluation == evaluation
                and adapter.whole_function(end.given.function) is end.node.owner}

    def _stale_nodes(self, distrust: bool) -> set[Node]:
        """What pyadjoint may have recomputed wrongly, because it does not know all that it depends on."""
        window, has_schedule = self.window, adapter.has_schedule(self._tape)
        stale = window.active - self._inputs if distrust or has_schedule else set()
        for record in window.graph.records if self.is_reevaluated or has_schedule else ():
            is_blind = any(not window.is_fixed_number(node) for node in record.unseen) or (
                isinstance(record, Solve) and (record.equation.single_step or record.equation.compiler_parameters))
            if record.output not in self._inputs and (is_blind or not stale.isdisjoint(record.dependencies())):
                stale.add(record.output)
        return stale

    def _settle(self, wanted: Node) -> None:
        pending = [wanted]  # not recursion, as a chain of missing values may be as long as the tape
        while pending:
            node = pending[-1]
            if node not in self._values and (found := self._from_tape(node)) is not None:
                self._values[node] = found
                self.recorded.add(node)
            if node in self._values:
                pending.pop()
            elif (record := node.producer) is None:
                self._values[node] = self._guess(node)
            elif needed := [other for other in (*record.inputs, *record.dependencies(), getattr(record, "guess", None))
                            if other is not None and other.layout is not None and other not in self._values]:
                pending += needed
            else:
                self._values[node] = self._compute(node)

    def _compute(self, node: Node) -> Array | Reader:
        record = node.producer
        assert record is not None
        if self.is_reevaluated and (lost := [other for other in record.data() if other in self.guessed
                                             and isinstance(other.owner, fd.Constant)]):
            raise GSTError(f"In {self.window.label(record)}: the Constant {lost[0].owner.name} was reassigned and its "
                           "first value is not on the tape, so the re-evaluated model is unknown. Assign that value "
                           "after continue_annotation(), or hold it in a Function on a Real space.")
        if isinstance(record, Combination) and record.reads == [record.expression] and (
                record.inputs[0].layout is node.layout):
            return self._values[record.inputs[0]]
        with naming_step(self.window.label(record)):
            return operation_of(record, self.context).evaluate(self)

    def _saved(self, node: Node) -> Reader | None:
        """Read when needed, so that the tape is not copied, and stays on disk if it is there."""
        variable = node.variable
        is_source = node.producer is None
        saved = variable and adapter.checkpoint(variable, self._tape, follow_copies=is_source)
        if saved is None:
            return None
        return lambda: layout_of(node).read(adapter.restored(variable, saved))

    def _from_tape(self, node: Node) -> Array | Reader | None:
        if node.seen is not None and not (self.is_reevaluated and (node.producer or self._saved(node))):
            return node.seen
        if isinstance(node.producer, Overwrite):
            return None
        if node in self._stale:
            return self.held_outside(node) if node in self._outputs and not self.is_reevaluated else None
        saved = self._saved(node)
        is_overwritten = node.overwritten and not (
            self.is_reevaluated and (node in self._inputs or not adapter.has_schedule(self._tape)) and node.producer)
        if saved is not None and not is_overwritten:
            return saved
        if node in self._snapshots:
            return self._snapshots[node]
        if node.producer is None:
            return self.held_outside(node) if saved is None else self._before_update(node, saved())
        is_worth_reading = isinstance(node.producer, Solve) or node not in self.window.active
        return self.held_outside(node) if is_worth_reading and node.owner is not None else None

    def _before_update(self, node: Node, saved: Array) -> Array:
        """A value from off the tape that was first read by ``u += ...``, and saved with the sum. Take that back."""
        after = self.window.graph.history(node.owner)[1]
        update = after.producer
        places: slice | Array = slice(None)
        if isinstance(update, Selection) and update.source is not None:
            places, update = slice(None) if update.places is None else update.places, update.source.producer
        later = self._saved(after)
        result = later() if later else self.held_outside(after)
        if not isinstance(update, Combination) or result is None or anywhere(
                self.window.comm, np.any(result[places] != saved[places])):
            return saved
        own = [other for symbol, other in zip(update.reads, update.inputs) if symbol is update.target]
        if not own:
            return saved
        self._values[node] = saved  # the update may read other pieces of this value
        operation = operation_of(update, self.context)
        offset, at_one = (operation.evaluate(Trial(self, own[0], zeros_like(own[0]) + value, self.window.comm))
                          for value in (0, 1))
        before = saved.copy()
        before[places] = (saved[places] - offset)/np.where(at_one == offset, 1, at_one - offset)
        return before

    def _guess(self, node: Node) -> Array:
        """For a value that nothing saved. The audit says whether the guess is right."""
        self.guessed.add(node)
        later = self.window.graph.history(node.owner)[1:3]
        if isinstance(node.owner, fd.Constant) and len(later) == 2 and self.window.active.isdisjoint(later):
            return 2*self[later[0]] - self[later[1]]  # a clock that ticks evenly
        return zeros_like(node)
