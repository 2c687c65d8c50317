"""What `record` saw of the model's arrays, made the same on every rank."""
from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..support.parallel import Array
from ..support.spaces import Layout, is_real, owned_values, primal
from .notes import Note, Sighting
from .records import Symbol


class Sightings:
    """`notes` has an entry for each position on the tape. Collective, as a script may write on some ranks only."""

    def __init__(self, comm: MPI.Comm, notes: Sequence[Note | None]):
        self._notes = notes
        self._own = {position: note.sightings for position, note in enumerate(notes)
                     if note is not None and (not position or note is not notes[position - 1])}
        self.owners = [sighting.owner for sightings in self._own.values() for sighting in sightings]
        self._known: dict[int, Sighting] = {}
        self._writes: dict[int, dict[int, tuple[str, bool]]] = {}
        ours = [(position, sighting.number, sighting.write, sighting.is_held)
                for position, sightings in self._own.items() for sighting in sightings if sighting.write]
        for theirs in comm.allgather(ours):
            for position, number, write, is_held in theirs:
                self._writes.setdefault(position, {}).setdefault(number, (write, is_held))

    def line(self, position: int) -> str | None:
        note = self._notes[position]
        return None if note is None else note.line

    def at(self, position: int) -> list[Sighting]:
        """For ascending positions. Of each array: its values before a write, the write, and its values after."""
        own, writes = self._own.get(position, []), self._writes.get(position, {})
        before: list[Sighting] = []
        written: dict[int, Sighting] = {}
        after: list[Sighting] = []
        for sighting in own:
            known = self._known.get(sighting.number)
            if sighting.write:
                written[sighting.number] = sighting
            else:
                (before if known is None or known.array is not sighting.array else after).append(sighting)
            self._known[sighting.number] = sighting
        agreed = [replace(written.get(number) or replace(self._known[number], values=None), write=write, is_held=is_held)
                  for number, (write, is_held) in sorted(writes.items()) if number in self._known]
        return [*before, *agreed, *after]


def laid_out(owner: Symbol, layout: Layout, fields: Mapping[int, Array]) -> Array:
    """From the arrays of some fields to their owned unknowns in the plain space."""
    if isinstance(owner, fd.Constant):
        return fields[0][:layout.size]
    parts = []
    for index, values in sorted(fields.items()):
        space = owner.function_space()[index]
        if space.boundary_set:
            function = fd.Function(primal(space))
            function.dat.data.flat = values
            values = owned_values(function)
        parts.append(values[:0] if is_real(space) and layout.comm.rank else values)
    return np.asarray(parts[0] if len(parts) == 1 else np.concatenate(parts), float)
