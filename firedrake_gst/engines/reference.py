"""The tape engine: pyadjoint's own tangent and adjoint, where they can be trusted."""
from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pyadjoint import OverloadedType, ReducedFunctional
from pyadjoint.block_variable import BlockVariable

from ..errors import GSTError
from ..steps.foreign import as_tape_value
from ..support.parallel import Array, generator
from ..support.spaces import FIELDS, Side, is_restricted, relative_differences
from ..tape import adapter
from ..tape.ends import Ends
from ..tape.notes import RecordBlock
from ..tape.records import Combination, Foreign, Node, Overwrite, Record, Solve, layout_of
from .functional import FunctionalEngine
from .model import Model
from .recorded import RecordedEngine

AGREEMENT = 1e-6  # between pyadjoint's sweeps and ours, in each field
REMEDY = 'Use the default engine, engine="linearised".'


class TapeEngine(RecordedEngine):
    """The linear steps serve only to audit and to replay. `rf` is the user's functional, if there is one."""

    name = "tape"

    def __init__(self, model: Model, outputs: Ends, rf: ReducedFunctional | None = None):
        super().__init__(model, outputs)
        if adapter.has_schedule(model.tape):
            raise GSTError(f"pyadjoint's tangent is wrong on a tape with a checkpoint schedule. {REMEDY}")
        for record in self.records:
            if fault := self._known_fault(record):
                raise GSTError(f"In {model.window.label(record)}: pyadjoint gets {fault} wrong. {REMEDY}")
        self._inputs = list(dict.fromkeys(end.node for end in model.source.ends))
        final = list(dict.fromkeys(end.node for end in outputs.ends))
        if any(node.variable is None for node in (*self._inputs, *final)):
            raise GSTError(f"pyadjoint has no variable for the input or for the output. {REMEDY}")
        self._functionals = {node: FunctionalEngine(
            adapter.reduced_functional(node.variable, [other.variable for other in self._inputs], model.tape),
            _side(self._inputs, True), _side([node], False)) for node in final if node in model.window.active}
        self._given = rf and FunctionalEngine(rf, self.source, self.target)

    def prepare(self) -> None:
        known = self._version
        super().prepare()
        if self._version is not known:
            self._loans = self._missing_values()
            if self.check:
                version, self._version = self._version, None  # a refused model is compared again next time
                self._compare_with_steps()
                self._version = version

    def tangent(self, block: Array) -> Array:
        with self._lent():
            return self._scale*(self._given.tangent(block) if self._given else self._tangent(block))

    def adjoint(self, block: Array) -> Array:
        with self._lent():
            return self._given.adjoint(block) if self._given else self._adjoint(block)

    def _tangent(self, block: Array) -> Array:
        spread = self.model.source.spread(block)
        whole = np.concatenate([spread[node] for node in self._inputs], axis=1)
        return self.outputs.collect({node: engine.tangent(whole) for node, engine in self._functionals.items()},
                                 block.shape[:1])

    def _adjoint(self, block: Array) -> Array:
        spread, side = self.outputs.spread(block), _side(self._inputs, True)
        whole = sum((engine.adjoint(spread[node]) for node, engine in self._functionals.items()),
                    np.zeros((len(block), side.size)))
        return self.model.source.collect(dict(zip(self._inputs, side.split(whole))), block.shape[:1])

    @contextmanager
    def _lent(self) -> Iterator[None]:
        with adapter.lent(list(self.model.window.graph.nodes), self._loans):
            yield

    def _missing_values(self) -> dict[BlockVariable, OverloadedType]:
        """The states that pyadjoint never saved, or saved too late, and would take from the wrong time."""
        nodes = {node: None for record in self.records for node in (*record.data(), record.output)
                 if node.variable is not None and isinstance(node.variable.output, FIELDS)
                 and (node.overwritten or node.variable.checkpoint is None)}
        return {node.variable: as_tape_value(node.variable.output, node, self.model.trajectory[node]) for node in nodes}

    def _known_fault(self, record: Record) -> str | None:
        window = self.model.window
        if isinstance(record.block, RecordBlock) or isinstance(record, Overwrite):
            return "an operation that only record() records"
        if isinstance(record, Solve):
            equation = record.equation
            faults = {"a solve with a nullspace": equation.keywords["nullspace"] is not None,
                      "a solve on a restricted space": is_restricted(record.target.function_space()),
                      "a matrix-free solve": equation.parameters.get("mat_type") == "matfree",
                      "a single Newton step, or a linear solver that reads its own unknown,": equation.single_step,
                      "a solve with form_compiler_parameters": bool(equation.compiler_parameters)}
            if fault := next((name for name, found in faults.items() if found), None):
                return fault
        if isinstance(record, Combination) and any(
                isinstance(node.owner, float) and node in window.active for node in record.inputs):
            return "the assignment of a number that depends on the input"
        is_boundary = {node for node in record.unseen if isinstance(record, Solve) and node not in record.inputs}
        if any(node in window.active and (node not in is_boundary or node.owner is None)
               or (node not in is_boundary and not window.is_fixed_number(node)) for node in record.unseen):
            return "a changing Constant, boundary expression or vector component, which it does not track,"
        return None

    def _compare_with_steps(self) -> None:
        comm, random = self.source.comm, generator(self.source.comm)
        assert self._sweeps is not None
        for side, other, ours, theirs in ((self.source, self.target, self._sweeps.tangent, self._tangent),
                                          (self.target, self.source, self._sweeps.adjoint, self._adjoint)):
            block = random.standard_normal((1, side.size))
            try:
                with self._lent():
                    found = theirs(block)
            except Exception as error:
                if any(isinstance(record, Foreign) for record in self.records):  # it may be the user's own error
                    raise
                raise GSTError(f"pyadjoint cannot differentiate this model ({type(error).__name__}: {error}). "
                               f"{REMEDY}") from error
            expected = ours(block)
            if (gap := relative_differences(comm, other.fields, found[0], expected[0]).max()) > AGREEMENT:
                raise GSTError(f"pyadjoint's derivative of this model is off by {gap:.1e} from that of "
                               f"the recorded equations, from a fault of its own or a loose solver tolerance. {REMEDY}")


def _side(nodes: list[Node], is_list: bool) -> Side:
    return Side([layout_of(node).space for node in nodes], [""]*len(nodes), is_list)
