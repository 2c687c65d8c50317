"""The fallback: a block that we know nothing about runs its own tangent and adjoint, in place."""
from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
from pyadjoint import AdjFloat, Block, OverloadedType
from pyadjoint.block_variable import BlockVariable
from ufl.duals import is_dual

from ..errors import underivable
from ..solvers.store import Store
from ..support.parallel import Array
from ..support.spaces import FIELDS, primal, set_owned_values
from ..tape import adapter
from ..tape.records import Foreign, Node, layout_of, zeros_like
from ..templates.state import State
from .step import Operation, Step


def as_tape_value(like: OverloadedType, node: Node, values: Array, dual: bool = False) -> OverloadedType:
    """A new object of the kind that pyadjoint keeps for `like`, or for its adjoint."""
    layout = layout_of(node)
    if not isinstance(like, FIELDS):
        numbers = layout.everywhere(values)
        return AdjFloat(numbers[0]) if isinstance(like, float) else fd.Constant(numbers.reshape(layout.shape))
    space = like.function_space()
    function = set_owned_values(fd.Function(layout.space), values)
    if primal(space) != layout.space:
        function = fd.Function(primal(space)).assign(function)
    return fd.Function(primal(space).dual(), val=function.dat) if is_dual(space) != dual else function


def as_array(value: OverloadedType | float | None, node: Node) -> Array:
    if value is None or (not isinstance(value, (*FIELDS, float, int)) and value == 0):
        return zeros_like(node)
    return np.broadcast_to(layout_of(node).read(value), layout_of(node).size).copy()


class ForeignOperation(Operation[Foreign]):
    @contextmanager
    def lent(self, state: State, with_output: bool = True) -> Iterator[Block]:
        """The block, with the values of `state` in the place of its checkpoints."""
        record = self.record
        inputs, outputs = record.block.get_dependencies(), record.block.get_outputs()
        pairs = list(zip(inputs, record.inputs))
        values = {variable: as_tape_value(variable.output, node, state[node]) for variable, node in pairs
                  if isinstance(variable.output, (*FIELDS, float, fd.Constant))}
        output = outputs[record.output_index]
        values[output] = as_tape_value(output.output, record.output,
                                       state[record.output] if with_output else zeros_like(record.output))
        with adapter.lent([*inputs, *outputs], values):
            try:
                yield record.block
            except Exception as error:
                if adapter.is_firedrakes(record.block):  # whereas users want to see the errors of their own blocks
                    raise underivable(error) from error
                raise

    def evaluate(self, state: State) -> Array:
        with self.lent(state, with_output=False) as block:
            block.recompute()
            return as_array(block.get_outputs()[self.record.output_index].saved_output, self.record.output)

    def linearise(self, state: State, active: set[Node], store: Store) -> Step:
        variables = dict(zip(self.record.block.get_dependencies(), self.record.inputs))
        return Step(self.record, [(node, BlockDerivative(self, variable, node, state))
                                  for variable, node in variables.items() if node in active])


@dataclass
class BlockDerivative:
    operation: ForeignOperation
    variable: BlockVariable
    node: Node
    state: State

    def apply(self, block: Array) -> Array:
        return np.array([self._tangent(row) for row in block])

    def transpose(self, block: Array) -> Array:
        return np.array([self._adjoint(row) for row in block])

    def _tangent(self, direction: Array) -> Array:
        record = self.operation.record
        with self.operation.lent(self.state) as block:
            self.variable.tlm_value = as_tape_value(self.variable.output, self.node, direction)
            block.evaluate_tlm()
            return as_array(block.get_outputs()[record.output_index].tlm_value, record.output)

    def _adjoint(self, weights: Array) -> Array:
        record = self.operation.record
        with self.operation.lent(self.state) as block:
            output = block.get_outputs()[record.output_index]
            output.adj_value = as_tape_value(output.output, record.output, weights, dual=True)
            self.variable.is_control_dependent = True
            block.evaluate_adj(markings=True)
            return as_array(self.variable.adj_value, self.node)
