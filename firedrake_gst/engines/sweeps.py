"""Tangent and adjoint sweeps through a list of linear steps."""
from __future__ import annotations

import ctypes
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..errors import StepError
from ..steps.step import Step
from ..support.collector import without_full_collections
from ..support.kernels import Kernel, call, library
from ..support.parallel import Array, total
from ..tape.ends import Ends
from ..tape.records import Node
from ..tape.window import Window
from .program import Instruction, Program

# An Instruction of kernels.c.
ROW = np.dtype([("action", "i8"), ("map", "i8"), ("weight", "f8"), ("transposed", "i8"), ("source", "i8"),
                ("target", "i8"), ("clear", "i8")])


class Sweeps:
    @without_full_collections()
    def __init__(self, window: Window, steps: Sequence[Step], source: Ends, target: Ends):
        self._window, self._source, self._target = window, source, target
        self._inputs, self._outputs = (list(dict.fromkeys(end.node for end in ends.ends)) for ends in (source, target))
        self._program = Program(steps, self._inputs, self._outputs)

    def tangent(self, block: Array) -> Array:
        return self._target.collect(self._forward.run(self._source.spread(block), len(block)), block.shape[:1])

    def adjoint(self, block: Array) -> Array:
        return self._source.collect(self._backward.run(self._target.spread(block), len(block)), block.shape[:1])

    @cached_property
    def _forward(self) -> Sweep:
        return Sweep(self._window, self._program, self._inputs, self._outputs, transposed=False)

    @cached_property
    def _backward(self) -> Sweep:
        return Sweep(self._window, self._program, self._outputs, self._inputs, transposed=True)


class Sweep:
    """One direction. Values share a few registers, and each stretch of kernels is one call of C."""

    def __init__(self, window: Window, program: Program, given: list[Node], wanted: list[Node], transposed: bool):
        self._window, self._transposed = window, transposed
        starts, ends = ({node: program.values[node] for node in nodes if node in program.values}
                        for nodes in (given, wanted))
        self._instructions = _reversed(program.instructions, set(starts.values())) if transposed else program.instructions
        registers = _Registers(program.sizes)
        self._given = {node: registers.take(value) for node, value in starts.items()}
        last_read = {instruction.source: index for index, instruction in enumerate(self._instructions)}
        kept, rows = set(ends.values()), []
        for index, (link, weight, source, target, _) in enumerate(self._instructions):
            is_first_write = target not in registers.held
            addresses = (link.function_address, link.address) if isinstance(link, Kernel) else (0, 0)
            rows.append((*addresses, weight, transposed, registers.held[source], registers.take(target),
                         program.sizes[target]*is_first_write))
            if last_read[source] == index and source not in kept:
                registers.free(source)
        self._wanted = {node: registers.held[value] for node, value in ends.items() if value in registers.held}
        self._rows, self._sizes = np.array(rows, ROW), registers.sizes
        self._in_python = np.flatnonzero(self._rows["action"] == 0).tolist()

    def run(self, given: dict[Node, Array], count: int) -> dict[Node, Array]:
        found = self._run(given, count, self._in_python, careful=False)
        if self._is_finite(list(found.values())):
            return found
        return self._run(given, count, range(len(self._rows)), careful=True)

    def _run(self, given: dict[Node, Array], count: int, pauses: Sequence[int], careful: bool) -> dict[Node, Array]:
        """Python carries out the instructions at `pauses`."""
        registers = [np.empty((count, size)) for size in self._sizes]
        for node, register in self._given.items():
            registers[register][:] = given[node]
        pointers = np.array([register.ctypes.data for register in registers], np.int64)
        table, run, done = self._rows.ctypes.data, library().run, 0
        addresses = ctypes.c_void_p(pointers.ctypes.data)
        for pause in (*pauses, len(self._rows)):
            if pause > done:
                call(run, ctypes.c_void_p(table + done*ROW.itemsize), ctypes.c_int64(pause - done), count, addresses)
            if pause < len(self._rows):
                self._carry_out(pause, registers, careful)
            done = pause + 1
        return {node: registers[register] for node, register in self._wanted.items()}

    def _carry_out(self, index: int, registers: list[Array], careful: bool) -> None:
        link, weight, _, _, step = self._instructions[index]
        *_, source, target, clear = self._rows[index].item()
        try:
            result = (link.transpose if self._transposed else link.apply)(registers[source])
            if careful and not self._is_finite([result]):
                raise StepError("the perturbation stopped being finite. Either the model has no derivative here, as sqrt(u) "
                                "has none at zero, or growth overflowed; regularise the term or shorten the window.")
        except StepError as error:
            raise StepError(f"In {self._window.label(step.record)}: {error}") from error.__cause__
        if clear:
            np.multiply(result, weight, out=registers[target])
        else:
            registers[target] += weight*result

    def _is_finite(self, blocks: list[Array]) -> bool:
        return not total(self._window.comm, not all(np.isfinite(block).all() for block in blocks))


class _Registers:
    """A value holds one from its first write to its last read."""

    def __init__(self, value_sizes: list[int]):
        self._value_sizes = value_sizes
        self._spare: dict[int, list[int]] = defaultdict(list)
        self.held: dict[int, int] = {}
        self.sizes: list[int] = []

    def take(self, value: int) -> int:
        if value not in self.held:
            size = self._value_sizes[value]
            if not self._spare[size]:
                self._spare[size].append(len(self.sizes))
                self.sizes.append(size)
            self.held[value] = self._spare[size].pop()
        return self.held[value]

    def free(self, value: int) -> None:
        self._spare[self._value_sizes[value]].append(self.held.pop(value))


def _reversed(instructions: list[Instruction], known: set[int]) -> list[Instruction]:
    """Backwards, less those that would read a value that is still zero."""
    found = []
    for link, weight, source, target, step in reversed(instructions):
        if target in known:
            known.add(source)
            found.append(Instruction(link, weight, target, source, step))
    return found
