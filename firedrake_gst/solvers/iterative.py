"""The inverse of a Jacobian, by the user's own Krylov method and preconditioner."""
from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.solving_utils import KSPReasons

from ..errors import StepError
from ..support.parallel import Array, length
from ..support.spaces import owned_values, set_owned_values
from ..support.vectors import Vectors
from ..templates.state import State
from ..templates.template import BoundForm, Template

WANTED_RESIDUAL = 1e-10
WORST_RESIDUAL = 1e-7
MOST_ROUNDS = 30


def linear_parameters(parameters: dict[str, Any], has_own_jacobian: bool) -> dict[str, Any]:
    """The user's options for the linear solves alone, made fit for the exact Jacobian."""
    options = {name: value for name, value in parameters.items() if not name.startswith(("snes_", "npc_", "fas_"))}
    if has_own_jacobian or options.get("ksp_type") == "preonly":
        # The exact Jacobian need not be symmetric, and one application of the preconditioner need not invert it.
        options = {name: value for name, value in options.items() if name not in ("ksp_pc_side", "ksp_norm_type")}
        options["ksp_type"] = "fgmres"
    return options | {"snes_type": "ksponly", "snes_max_linear_solve_fail": 2, "ksp_atol": 1e-50,
                      "ksp_initial_guess_nonzero": False}


class KrylovSolver:
    """Solves with one bilinear form at whatever state its placeholders hold."""

    def __init__(self, form: Any, preconditioner: Any, bcs: list[Any], compiler_parameters: dict[str, Any],
                 **keywords: Any):
        space = form.arguments()[0].function_space()
        self._comm, self._given, self._solution = space.comm, fd.Cofunction(space.dual()), fd.Function(space)
        problem = fd.LinearVariationalProblem(form, self._given, self._solution, bcs=bcs, aP=preconditioner,
                                              form_compiler_parameters=compiler_parameters, constant_jacobian=True)
        self._solver = fd.LinearVariationalSolver(problem, **keywords)
        self._matrix = self._solver.snes.getJacobian()[0]
        self._vectors = Vectors(*self._matrix.createVecs())
        self._set_up_for: Hashable = None

    def solve(self, block: Array, digest: Hashable) -> Array:
        if digest != self._set_up_for:
            self._solver.invalidate_jacobian()
            self._set_up_for = None
        solutions = np.array([self._refined(row) for row in block])
        self._set_up_for = digest
        return solutions

    def left_by_preconditioner(self, given: Array, digest: Hashable) -> float:
        """The relative residual after the first iteration."""
        ksp = self._solver.snes.ksp
        ksp.setConvergenceHistory(2, reset=False)
        self.solve(given[None], digest)
        norms = ksp.getConvergenceHistory()
        return norms[1]/norms[0] if len(norms) > 1 else 0.0

    def _refined(self, given: Array) -> Array:
        """The true residual decides, whatever the norm and the tolerance of the user's solver."""
        solution, residual = np.zeros_like(given), given
        size = left = length(self._comm, given)
        for _ in range(MOST_ROUNDS):
            if not left > 10*WANTED_RESIDUAL*size:
                break
            self._solver.snes.ksp.setTolerances(rtol=WANTED_RESIDUAL*size/left)
            set_owned_values(self._given, residual/left)
            self._solution.zero()
            self._run()
            solution = solution + left*owned_values(self._solution)
            residual = given - self._vectors.through(self._matrix.mult, solution[None])[0]
            before, left = left, length(self._comm, residual)
            if not left < before/2:
                break
        if not left <= WORST_RESIDUAL*size:
            raise self._failure(f"its relative residual stayed at {left/size:.1e}")
        return solution

    def _run(self) -> None:
        try:
            self._solver.solve()
        except fd.ConvergenceError:
            raise self._failure("it broke down") from None
        except fd.PETSc.Error as error:
            if error.__cause__ is not None and not isinstance(error.__cause__, fd.PETSc.Error):
                raise error.__cause__ from None  # from a preconditioner written in Python
            raise self._failure("PETSc gave an error") from error

    def _failure(self, what: str) -> StepError:
        reason = KSPReasons.get(self._solver.snes.ksp.getConvergedReason())
        return StepError(
            f"the linearised solve, with the model's own solver options, failed: {what} ({reason}). The options must "
            "also solve the exact Jacobian and its transpose. Raise ksp_max_it, strengthen the preconditioner or pass "
            "the nullspaces; and if the problem has a Jp or aP, keep it alive until the analysis, as the tape drops it.")


class IterativeSolver:
    """One for each distinct Jacobian: a solver for it, and one for its transpose."""

    def __init__(self, template: Template, preconditioner: Template | None, bcs: list[Any],
                 parameters: dict[str, Any], keywords: dict[str, Any]):
        space = template.form.arguments()[0].function_space()
        self.unknown = fd.Function(space)
        helper = preconditioner and preconditioner.form
        right, left = keywords["nullspace"], keywords["transpose_nullspace"]

        def solver(form: Any, preconditioning: Any, nullspace: Any, transpose_nullspace: Any) -> KrylovSolver:
            return KrylovSolver(
                form, preconditioning, bcs, template.parameters, solver_parameters=parameters, nullspace=nullspace,
                transpose_nullspace=transpose_nullspace, near_nullspace=keywords["near_nullspace"],
                appctx={**(keywords["appctx"] or {}), "state": self.unknown})

        self.forward = solver(template.form, helper, right, left)
        self.backward = solver(fd.adjoint(template.form), helper and fd.adjoint(helper), left or right, right)


@dataclass
class IterativeInverse:
    solver: IterativeSolver
    forms: list[BoundForm]
    state: State
    solution: Any  # the node

    def apply(self, block: Array) -> Array:
        return self.solver.forward.solve(block, self._load())

    def transpose(self, block: Array) -> Array:
        return self.solver.backward.solve(block, self._load())

    def left_by_preconditioner(self, given: Array) -> float:
        return self.solver.forward.left_by_preconditioner(given, self._load())

    def _load(self) -> Hashable:
        set_owned_values(self.solver.unknown, self.state[self.solution])  # preconditioners look for it in appctx
        return tuple(form.load(self.state).loaded for form in self.forms)
