"""An engine on the public methods of any reduced functional, whose inside we do not see."""
from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np
from pyadjoint.reduced_functional import AbstractReducedFunctional

from ..errors import GSTError, StepError
from ..support.parallel import Array, anywhere
from ..support.reporting import event
from ..support.spaces import Field, Side, as_list, plain_space, vector_values
from .engine import Engine, Run


class FunctionalEngine(Engine):
    def __init__(self, rf: AbstractReducedFunctional, source: Side, target: Side | None = None,
                 progress: bool | None = None):
        self._rf, self.source, self.progress, self.check = rf, source, progress, False
        self.target = target or self._find_target()

    def prepare(self) -> None:
        """The functional is always at its latest evaluation."""

    def tangent(self, block: Array) -> Array:
        with event("Tangent"):
            return self._rows(lambda row: self._rf.tlm(self.source.functions(row)), block, self.target)

    def adjoint(self, block: Array) -> Array:
        with event("Adjoint"):
            return self._rows(lambda row: self._rf.derivative(adj_input=self.target.functions(row, dual=True)),
                              block, self.source)

    def perturbed(self, perturbation: Array) -> Run:
        start, end = self.states()

        def there(action: Callable[[Array], Array]) -> Array:
            try:
                return action(self._evaluate(start + perturbation))
            except fd.ConvergenceError as error:
                raise StepError("The model did not converge when it was replayed. Use a smaller perturbation.") from error
            finally:
                self._evaluate(start)

        def history() -> list[Array]:
            raise GSTError(f"A {type(self._rf).__name__} does not show its steps. Use a ReducedFunctional.")

        return Run(there(lambda output: output - end), lambda block: there(lambda _: self.adjoint(block)), history)

    def states(self) -> tuple[Array, Array]:
        start = np.concatenate([vector_values(control.tape_value()) for control in self._rf.controls])
        return start, self._evaluate(start)

    def describe(self) -> list[str]:
        return [f"engine: tape, through a {type(self._rf).__name__}", "steps: unknown, and none stored"]

    def release(self) -> None:
        """Nothing is stored."""

    def _evaluate(self, values: Array) -> Array:
        return _flat(self._rf(self.source.functions(values)), self.target)

    def _find_target(self) -> Side:
        output = self._rf.tlm(self.source.functions(np.ones(self.source.size)))
        parts = as_list(output)
        if not all(isinstance(part, fd.Function) for part in parts):
            raise GSTError(f"The functional must give a Function, but its tangent gave a {type(output).__name__}. Make "
                           "the final state the functional, and check that it depends on the controls.")
        return Side([plain_space(part.function_space()) for part in parts], ["the output"]*len(parts),
                    isinstance(output, (list, tuple)))

    def _rows(self, action: Callable[[Array], Field | list[Field]], block: Array, side: Side) -> Array:
        result = np.array([_flat(action(row), side) for row in block])
        if anywhere(side.comm, not np.isfinite(result).all()):
            raise StepError("pyadjoint's derivative is not finite. The default engine names the step at fault.")
        return result


def _flat(values: Field | list[Field], side: Side) -> Array:
    """pyadjoint gives None, or the number 0, for what does not depend on the input."""
    result = np.zeros(side.size)
    for value, part in zip(as_list(values), side.split(result)):
        if isinstance(value, (fd.Function, fd.Cofunction)):
            part[:] = vector_values(value)
    return result
