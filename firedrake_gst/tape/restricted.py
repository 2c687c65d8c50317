"""The Functions that ``restrict=True`` solvers write to.

Such a solver solves for a private Function on a restricted space and copies it to the user's, off the tape. No block
names the user's Function, so unless `record` saw it we recognise it by its values.
"""
from __future__ import annotations

import firedrake as fd
import numpy as np
from mpi4py import MPI
from pyadjoint import Tape
from pyadjoint.block_variable import BlockVariable

from ..support.parallel import anywhere
from ..support.spaces import is_restricted, owned_values, plain_space, same_space
from . import adapter
from .notes import note_of
from .records import Record, Solve


def find_copies(tape: Tape, comm: MPI.Comm, described: list[list[Record]],
                also: list[fd.Function]) -> dict[int, fd.Function]:
    """The user's Function, by the id of the private one. `described` holds the records of each block."""
    records = [record for group in described for record in group]
    solves = [record for record in records
              if isinstance(record, Solve) and is_restricted(record.target.function_space())]
    if not solves:
        return {}
    in_use = {id(obj) for record in records for obj in record.reads if obj is not record.target} | set(map(id, also))
    functions = {id(whole): whole for whole in map(adapter.whole_function, (
        *(obj for record in records for obj in record.reads), *also)) if isinstance(whole, fd.Function)}
    copies = {id(solve.target): solve.solution for solve in solves if solve.solution is not None}
    unwatched = [solve.target for solve in solves if note_of(solve.block) is None and id(solve.target) not in in_use]
    for private in {id(target): target for target in unwatched}.values():
        space = plain_space(private.function_space())
        last = max(index for index, record in enumerate(records) if record.target is private)
        written_later = {id(adapter.whole_function(record.target)) for record in records[last:]}
        candidates = [function for function in functions.values() if same_space(function.function_space(), space)]
        matches = [function for function in candidates
                   if id(function) not in written_later and _equal(comm, function, private)]
        matches = matches or _first_read_matches(tape, comm, private, candidates)
        if len(matches) == 1:
            copies[id(private)] = matches[0]
    return copies


def _equal(comm: MPI.Comm, first: fd.Function, second: fd.Function) -> bool:
    return not anywhere(comm, np.any(owned_values(first) != owned_values(second)))


def _first_read_matches(tape: Tape, comm: MPI.Comm, private: fd.Function,
                        candidates: list[fd.Function]) -> list[fd.Function]:
    """For a copy that was overwritten since: the Functions that were read off the tape with the first solution."""
    def value(variable: BlockVariable) -> fd.Function | None:
        saved = adapter.checkpoint(variable, tape)
        return None if saved is None else adapter.restored(variable, saved)

    written: set[BlockVariable] = set()
    matches: dict[int, fd.Function] = {}
    solution: fd.Function | None = None
    for block in tape.get_blocks():
        for variable in block.get_dependencies() if solution is not None else ():
            if variable not in written and any(variable.output is function for function in candidates):
                written.add(variable)
                if (read := value(variable)) is not None and _equal(comm, read, solution):
                    matches[id(variable.output)] = variable.output
        written.update(block.get_outputs())
        if solution is None and any(variable.output is private for variable in block.get_outputs()):
            solution = value(block.get_outputs()[0]) or private
    return list(matches.values())
