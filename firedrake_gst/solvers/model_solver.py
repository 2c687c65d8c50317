"""A Firedrake solver with the model's own options, on forms over our placeholders."""
from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from enum import Enum, auto
from typing import Any

import firedrake as fd
import ufl
from firedrake import dmhooks
from firedrake.petsc import PETSc

from ..support.parallel import Array
from ..support.spaces import owned_values, set_owned_values
from ..support.vectors import Vectors

OUT_OF_MEMORY = 55  # PETSc's error code


class Stop(Enum):
    """Why a solver stopped."""

    TOLERANCE = auto()
    COUNT = auto()  # after a number of iterations, with no regard to the residual
    FAILURE = auto()  # in a way that would have ended the model's run


class ModelSolver:
    """Solves ``residual(unknown) = given`` at whatever state the placeholders hold.

    `keywords` are the model's nullspaces and its appctx, whose values may be anything.
    """

    def __init__(self, residual: ufl.Form, unknown: fd.Function, jacobian: ufl.Form | None,
                 preconditioner: ufl.Form | None, bcs: list[fd.DirichletBC], compiler_parameters: Mapping[str, object],
                 options: Mapping[str, object], keywords: Mapping[str, Any]):
        space = unknown.function_space()
        self._unknown, self._given = unknown, fd.Cofunction(space.dual())
        self.state = fd.Function(space)  # preconditioners look for it in appctx
        problem = fd.NonlinearVariationalProblem(residual - self._given, unknown, bcs, J=jacobian, Jp=preconditioner,
                                                 form_compiler_parameters=dict(compiler_parameters))
        appctx = {**(keywords["appctx"] or {}), "state": self.state}
        self._solver = fd.NonlinearVariationalSolver(problem, solver_parameters=dict(options),
                                                     options_prefix="gst_model_", **{**keywords, "appctx": appctx})
        self._is_linear = options.get("snes_type") == "ksponly"
        self._vectors = Vectors(*(space.dof_dset.layout_vec.duplicate() for _ in range(2)))
        forms = [form for form in (residual, jacobian, preconditioner) if form is not None]
        spaces = [item.function_space() for item in (*(c for form in forms for c in form.coefficients()), *bcs)]
        self._other_dms = list({part.dm.handle: part.dm for part in spaces if part.dm != space.dm}.values())

    def solve(self, given: Array, guess: Array | float = 0.0) -> tuple[Array, Stop]:
        set_owned_values(self._given, given)
        set_owned_values(self._unknown, guess + 0*given)
        try:
            with petsc_failures():
                self._solver.solve()
        except fd.ConvergenceError:
            return owned_values(self._unknown).copy(), Stop.FAILURE
        snes = self._solver.snes
        method = snes.ksp if self._is_linear else snes
        reason = method.getConvergedReason()
        is_counted = reason < 0 or reason == method.ConvergedReason.CONVERGED_ITS
        return owned_values(self._unknown).copy(), Stop.COUNT if is_counted else Stop.TOLERANCE

    @property
    def removes_nullspace(self) -> bool:
        """PETSc takes the nullspace out of a solution only under left preconditioning."""
        return self._solver.snes.ksp.getPCSide() == PETSc.PC.Side.LEFT

    @contextmanager
    def active(self) -> Iterator[None]:
        """Gives PETSc the options and the contexts that `precondition` needs, as Firedrake does around a solve."""
        solver = self._solver
        with ExitStack() as stack:
            stack.enter_context(solver.inserted_options())
            for dm in (*self._other_dms, solver.snes.getDM()):
                stack.enter_context(dmhooks.add_hooks(dm, solver, appctx=solver._ctx))
            yield

    def precondition(self, block: Array) -> Array:
        """Applies the preconditioner that the last `solve` set up."""
        return self._vectors.through(self._solver.snes.ksp.pc.apply, block)

    def close(self) -> None:
        """Collective. A solver is in a cycle, and its factors would wait for the garbage collector."""
        self._solver.snes.ksp.reset()
        self._solver.snes.destroy()


def linear_solver(operator: ufl.Form, jacobian: ufl.Form | None, preconditioner: ufl.Form | None,
                  bcs: list[fd.DirichletBC], compiler_parameters: Mapping[str, object], options: Mapping[str, object],
                  keywords: Mapping[str, Any]) -> ModelSolver:
    unknown = fd.Function(operator.arguments()[1].function_space())
    return ModelSolver(fd.action(operator, unknown), unknown, jacobian or operator, preconditioner, bcs,
                       compiler_parameters, options, keywords)


@contextmanager
def petsc_failures() -> Iterator[None]:
    """Turns PETSc's errors into what they are: one of Python's from a callback, a lack of memory, or a breakdown."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException = error
        while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:
            cause = cause.__cause__
        if not isinstance(cause, PETSc.Error):
            raise cause from None
        if cause.ierr == OUT_OF_MEMORY:
            raise MemoryError("PETSc could not allocate") from error
        raise fd.ConvergenceError("PETSc gave an error") from error
