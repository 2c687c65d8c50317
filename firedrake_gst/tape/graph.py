"""The tape as a graph of values.

pyadjoint's own links between blocks miss Constants, boundary expressions and vector components. So the graph
follows the blocks in order instead, keeping the current value of every piece of storage as the model did.
"""
from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from pyadjoint import Block, OverloadedType, Tape
from pyadjoint.block_variable import BlockVariable
from pyop2 import op2

from ..support.forms import Symbolic, symbols
from ..support.parallel import Array
from ..support.spaces import FIELDS, Field, Layout, Space, is_real, is_restricted, plain_space
from . import adapter
from .aliases import in_its_unknown
from .dirichlet import HomogeneousBC, subset_places
from .notes import Note, RecordBlock, note_of
from .records import Combination, DirichletRegion, Equation, Interpolation, Node, Overwrite, Record, Selection, Solve
from .restricted import find_copies
from .sightings import Sightings, laid_out
from .storage import Storage


class Graph:
    def __init__(self, tape: Tape, comm: MPI.Comm, also: Iterable[fd.Function], last_note: Note | None = None):
        """`also` are Functions that no block need mention. `last_note` follows the last block."""
        self.tape, self.comm = tape, comm
        self.blocks = list(tape.get_blocks())
        self.positions = {id(block): position for position, block in enumerate(self.blocks)}
        self.records: list[Record] = []
        self.nodes: dict[BlockVariable, Node] = {}  # by block variable: the value of the storage that it belongs to
        self._histories: dict[int, list[Node]] = {}
        self._layouts: dict[Space | tuple[int, ...], Layout] = {}
        self._bcs: dict[tuple[Layout, DirichletRegion], HomogeneousBC] = {}
        self._saved: dict[BlockVariable, int] = {}  # where each block variable was first read, and so saved
        self._position = -1

        reader = adapter.BlockReader()
        described = [reader.records(block) for block in self.blocks]
        for block, group in zip(self.blocks, described):
            for record in group:
                record.block = block
        records = [record for group in described for record in group]
        also = list(also)
        self._sightings = Sightings(comm, [*map(note_of, self.blocks), last_note])
        self.storage = Storage([*(obj for record in records for obj in (*record.reads, record.target)), *also,
                                *self._sightings.owners])
        self._copies = find_copies(tape, comm, described, also)
        self._equations: dict[Equation, Equation] = {}
        self._subsets: dict[Hashable, Array] = {}
        self._seen_fields: dict[Node, dict[int, Array]] = {}
        self._block_start = 0
        for block, group in zip(self.blocks, described):
            self._position += 1
            self._add_sightings()
            self._add_block(block, group)
        self._position += 1
        self._add_sightings()
        for history in self._histories.values():
            history[-1].is_last = True
            if len(history) == 1 and history[0].variable is not None and adapter.is_inherited(history[0].variable, tape):
                history[0].variable = None  # the Function itself has the values of this run
        for block in self.blocks:
            for variable in block.get_dependencies():
                adapter.claim(variable, tape)

    def __del__(self) -> None:
        # Nodes and records refer to each other. Left to the collector, they would keep a dropped tape alive for a time
        # that differs from rank to rank, and pyadjoint's next recording would differ too.
        for record in self.records:
            vars(record.output).clear()
        for item in (*self.records, *(node for history in self._histories.values() for node in history)):
            vars(item).clear()

    def history(self, obj: OverloadedType) -> list[Node]:
        """All the values of the storage that `obj` is a piece of."""
        root = self.storage.view(obj).root
        if id(root) not in self._histories:
            self._histories[id(root)] = [Node(self.layout(root), root)]
        return self._histories[id(root)]

    def knows(self, obj: OverloadedType) -> bool:
        return id(self.storage.view(obj).root) in self._histories

    def layout(self, obj: OverloadedType) -> Layout | None:
        if isinstance(obj, FIELDS):
            return self._space_layout(obj.function_space())
        if not isinstance(obj, (float, fd.Constant, np.ndarray)):
            return None
        shape = obj.ufl_shape if isinstance(obj, fd.Constant) else np.shape(obj)
        return self._layouts.setdefault(shape, Layout(self.comm, shape=shape))

    def conditions(self, record: Solve) -> list[HomogeneousBC]:
        layout = self._space_layout(record.target.function_space())
        for region, _ in record.conditions:
            if (layout, region) not in self._bcs:
                self._bcs[layout, region] = HomogeneousBC(layout.space, region)
        return [self._bcs[layout, region] for region, _ in record.conditions]

    def _space_layout(self, space: Space) -> Layout:
        if space not in self._layouts:
            plain = plain_space(space)
            self._layouts[space] = self._layouts.setdefault(plain, Layout(self.comm, plain))
        return self._layouts[space]

    def _add_sightings(self) -> None:
        for sighting in self._sightings.at(self._position):
            root, index = self.storage.holder(sighting.array) or (sighting.owner, 0)
            history, layout = self.history(root), self.layout(root)
            assert layout is not None
            if sighting.write is None:
                assert sighting.values is not None
                fields = self._seen_fields.setdefault(history[-1], {})
                fields[index] = sighting.values
                if len(fields) == len(layout.fields):
                    history[-1].seen = partial(laid_out, root, layout, fields)
                continue
            is_whole = len(layout.fields) == 1
            record = Overwrite(
                base=None if is_whole and sighting.is_held else history[-1], path=() if is_whole else (index,),
                places=np.arange(layout.size)[layout.fields[index]], write=sighting.write, is_held=sighting.is_held,
                values=None if sighting.values is None else laid_out(root, layout, {index: sighting.values}))
            record.unseen = record.inputs
            history.append(self._add(record, layout, root))
            history[-1].overwritten = True

    def _add_block(self, block: Block, records: list[Record]) -> None:
        if merged := adapter.merged_variables(block):
            self._note_merge(*merged)
            return
        for variable in block.get_dependencies():
            self._note_read(variable, note_of(block) is not None)
        for record in records:
            self._connect(record)
        for record in records:
            self._write(record, block.get_outputs()[getattr(record, "output_index", 0)])
        if records:
            self._block_start = self._position + 1

    def _note_read(self, variable: BlockVariable, is_watched: bool) -> None:
        """pyadjoint saves a value when it is first read, so its checkpoint is of the value that is current then."""
        obj = variable.output
        if variable in self._saved or self.storage.view(obj).root is not obj or self.layout(obj) is None:
            return
        self._saved[variable] = self._position
        history = self.history(obj)
        if variable in self.nodes:
            self.nodes[variable].variable = None
        elif history[-1].variable is not None and is_watched:  # any change has been seen
            self.nodes[variable] = history[-1]
            return
        elif history[-1].variable is not None:  # stop_annotating(modifies=...) began a new variable
            history.append(Node(self.layout(obj), obj, self._position, replaces=history[-1]))
        history[-1].variable = variable
        self.nodes[variable] = history[-1]

    def _note_merge(self, before: BlockVariable, after: BlockVariable) -> None:
        if self.storage.view(after.output).root is not after.output:
            return
        history = self.history(after.output)
        if before not in self._saved:
            self._saved[before] = self._position
            old = self.nodes.setdefault(before, history[max(-2, -len(history))])
            old.variable, old.overwritten = before, True
        history[-1].variable = after
        self.nodes[after] = history[-1]

    def _connect(self, record: Record) -> None:
        if isinstance(record, Solve):
            if record.equation not in self._equations:
                self._equations[record.equation] = in_its_unknown(record.equation, self.storage)
            record.equation = self._equations[record.equation]
            record.reads = record.equation.symbols + record.equation.helpers
        record.inputs = [self._read(obj) for obj in record.reads]
        is_firedrakes = record.block is not None and not isinstance(record.block, RecordBlock)
        known = {id(variable.output) for variable in record.block.get_dependencies()} if is_firedrakes else set()
        record.unseen = [node for obj, node in zip(record.reads, record.inputs)
                         if id(obj) not in known or not self._is_tracked(obj)]
        if isinstance(record, Interpolation) and record.is_partial:
            record.previous = self._read(record.target)
            record.inputs.append(record.previous)
            record.unseen.append(record.previous)
        if isinstance(record, Solve):
            self._connect_solve(record)

    def _is_tracked(self, obj: OverloadedType) -> bool:
        """Whether pyadjoint knows whose storage this object shares."""
        return adapter.whole_function(obj) is self.storage.view(obj).root

    def _connect_solve(self, record: Solve) -> None:
        layout = self.layout(record.target)
        record.guess = self._read(self._copies.get(id(record.target), record.target))
        bcs = self.conditions(record)
        for index, (bc, (_, value)) in enumerate(zip(bcs, record.conditions)):
            with self._conditions_so_far(record, bcs[:index], value):
                source = self._boundary_value(value, bc)
            record.unseen += [source] if source else []
            record.boundary = self._add(
                Selection(base=record.boundary, source=source, places=bc.places, picks=bc.picks), layout)
        equation = record.equation
        if equation.reads_old_unknown:
            # Firedrake puts the boundary values into the unknown before it assembles anything.
            record.guess = self._guess_under(record, bcs if record.applies_bcs_first else [])
            record.inputs = [record.guess if obj is record.target else node
                             for obj, node in zip(record.reads, record.inputs)]

    def _guess_under(self, record: Solve, bcs: list[HomogeneousBC]) -> Node:
        guess = record.guess
        for bc in bcs:
            guess = self._add(Selection(base=guess, source=record.boundary, places=bc.places, picks=bc.places,
                                        base_is_data=True), self.layout(record.target))
        return guess

    @contextmanager
    def _conditions_so_far(self, record: Solve, bcs: list[HomogeneousBC], value: Symbolic) -> Iterator[None]:
        """Conditions are applied in turn, so a value that reads the unknown sees the earlier ones in it."""
        view, history = self.storage.view(record.target), self.history(record.target)
        if not (bcs and record.applies_bcs_first and any(self.storage.view(symbol).root is view.root
                                                         for symbol in symbols(value))):
            yield
            return
        history.append(self._add(Selection(base=history[-1], source=self._guess_under(record, bcs), places=view.indices,
                                           path=view.path), self.layout(view.root)))
        yield
        history.pop()

    def _boundary_value(self, value: Symbolic, bc: HomogeneousBC) -> Node | None:
        if isinstance(value, ufl.classes.Zero):
            return None
        if isinstance(value, fd.Function) and not is_real(value.function_space()):
            return self._read(value)
        record = Combination(expression=value) if isinstance(value, ufl.classes.ScalarValue) else Interpolation(
            expression=value, reads=symbols(value), kept=bc.picks)
        self._connect(record)
        return self._add(record, self._space_layout(bc.value_space))

    def _read(self, obj: OverloadedType) -> Node:
        view, current = self.storage.view(obj), self.history(obj)[-1]
        if not view.path and (view.root is obj or self.layout(obj) is current.layout):
            return current
        return self._add(Selection(source=current, picks=view.indices, path=view.path), self.layout(obj))

    def _write(self, record: Record, variable: BlockVariable) -> None:
        target = record.target
        history = self.history(target)
        previous = history[-1]
        if adapter.saves_after_writing(record.block) and self._saved.get(previous.variable, -1) >= self._block_start:
            previous.overwritten = True
        node = self._add(record, self.layout(target), target)
        if record.subset is not None:
            places = self._places(target, record.subset)
            if isinstance(record, Interpolation):
                record.kept = places
            node = self._add(Selection(base=self._read(target), source=node, places=places, picks=places,
                                       base_is_data=True, subset=record.subset), self.layout(target), target)
        view = self.storage.view(target)
        if self._is_tracked(target):
            node.variable = variable
        if view.root is not target:
            node = self._add(Selection(base=previous if view.path else None, source=node, places=view.indices,
                                       path=view.path, unseen=[] if self._is_tracked(target) else [node]),
                             self.layout(view.root), view.root)
        history.append(node)
        self.nodes[variable] = node
        if isinstance(record, Solve) and is_restricted(target.function_space()) and id(target) in self._copies:
            copy = self._copies[id(target)]
            self.history(copy).append(self._add(Selection(source=node, unseen=[node]), self.layout(copy), copy))

    def _places(self, target: Field, subset: tuple[op2.Set | None, ...]) -> Array:
        key = tuple(map(id, subset)), self.layout(target)
        if key not in self._subsets:
            self._subsets[key] = subset_places(target.function_space(), subset)
        return self._subsets[key]

    def _add(self, record: Record, layout: Layout | None, owner: OverloadedType = None) -> Node:
        record.position, record.line = self._position, self._sightings.line(self._position)
        record.output = Node(layout, owner, self._position, record)
        self.records.append(record)
        return record.output
