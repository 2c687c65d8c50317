"""The default engine: sweeps through stored linear steps."""
from __future__ import annotations

from ..solvers.krylov import TIGHTEST_RESIDUAL
from ..solvers.system import Method
from ..support.parallel import Array
from ..support.reporting import event
from .memory import naming_lack_of_memory
from .recorded import RecordedEngine


class LinearisedEngine(RecordedEngine):
    name = "linearised"
    _tolerance = TIGHTEST_RESIDUAL

    @naming_lack_of_memory()
    def tangent(self, block: Array) -> Array:
        assert self._sweeps is not None
        if self.model.doubtful is not None:
            self.model.doubtful.check_perturbation(block)
        with event("Tangent"), self.model.context.accuracy.of(self._tolerance):
            return self._scale*self._sweeps.tangent(block)

    @naming_lack_of_memory()
    def adjoint(self, block: Array) -> Array:
        assert self._sweeps is not None
        with event("Adjoint"), self.model.context.accuracy.of(self._tolerance):
            return self._scale*self._sweeps.adjoint(block)

    def set_accuracy(self, relative: float | None) -> bool:
        count = self._methods[Method.KRYLOV]  # their errors may add up
        self._tolerance = max(TIGHTEST_RESIDUAL, (relative or 0)/max(count, 1))
        return count > 0

    def width(self, wanted: int) -> int:
        # A second vector adds a fifth to a sweep over stored factors, next to nothing to one that rebuilds them, and
        # sees both copies of a double value.
        rebuilding_dominates = 4*len(self.model.rebuilt) > len(self.model.window.steps)
        return 4 if rebuilding_dominates or wanted >= 8 else min(wanted, 2)
