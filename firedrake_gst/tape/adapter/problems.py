"""The user's variational problems, which alone know their Jp. No block refers to them, so they are looked for."""
from __future__ import annotations

import gc
from functools import cached_property

import firedrake as fd
import ufl


class ReachableProblems:
    """A problem that is only waiting to be collected does not count, so no answer depends on when that happens."""

    def find(self, residual: ufl.BaseForm, only_with_preconditioner: bool) -> fd.NonlinearVariationalProblem | None:
        """Collective."""
        comm, key = residual.arguments()[0].function_space().comm, id(residual)
        is_candidate = key in self._has_preconditioner and (self._has_preconditioner[key] or not only_with_preconditioner)
        if not all(comm.allgather(is_candidate)):
            return None
        problem = self._survivors.get(key)
        return problem if all(comm.allgather(problem is not None)) else None

    @cached_property
    def _has_preconditioner(self) -> dict[int, bool]:
        """Of the living and the uncollected alike. This spares most analyses the cost of a collection."""
        return {key: problem.Jp is not None for key, problem in _by_residual().items()}

    @cached_property
    def _survivors(self) -> dict[int, fd.NonlinearVariationalProblem]:
        gc.collect()
        return _by_residual()


def _by_residual() -> dict[int, fd.NonlinearVariationalProblem]:
    kinds = [fd.NonlinearVariationalProblem]
    for kind in kinds:
        kinds += kind.__subclasses__()
    return {id(holder._ad_F): holder for holder in gc.get_referrers(*kinds)
            if type(holder) in kinds and hasattr(holder, "_ad_F")}
