"""Optimal perturbations: the singular value decomposition of a propagator."""
from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any

from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..eigen.options import options_manager
from ..eigen.search import Search
from ..eigen.triplets import leading_triplets
from ..engines.choice import ENGINE_OPTIONS, engines_between
from ..engines.engine import Engine
from ..errors import GSTConvergenceError, GSTError, require_count
from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..propagator import Propagator, engine_of, propagator_on
from ..restart.file import RestartFile
from ..results.triplets import GSTResult
from ..support.parallel import Array
from ..support.reporting import Progress, event

SOLVER_OPTIONS = "ic_bcs", "ic_constraint", "solver_parameters", "options_prefix", "restart_file"


class GSTSolver:
    """Finds the perturbations that a propagator amplifies most.

    It solves ``L* X_F L v = σ² X_I v`` with a SLEPc EPS on a shell operator.

    Parameters
    ----------
    L : Propagator
        The propagator.
    nsv : int
        The number of triplets. A multiple singular value is counted as often as it occurs.
    ic_norm, final_norm : "mass", "H1", None, bilinear form, assembled matrix, or a list with one for each Function
        X_I and X_F. `final_norm` may be semi-definite. Unknowns that `ic_norm` does not see are not perturbed, and
        it must be definite on the rest.
    ic_bcs : DirichletBC or list, optional
        Where the perturbation is zero. The values of the conditions do not matter.
    ic_constraint : bilinear form or list, optional
        Only perturbations for which it vanishes are allowed, as with ``div(u)*q*dx``.
    solver_parameters : dict, optional
        SLEPc's ``eps_*`` options.
    options_prefix : str, optional
        The prefix of those options on the command line.
    restart_file : str or path, optional
        Keeps every product, so that a run that was killed goes on from where it was.
    """

    @no_annotations
    def __init__(self, L: Propagator, nsv: int = 1, ic_norm: Any = "mass", final_norm: Any = "mass", *,
                 ic_bcs: Any = None, ic_constraint: Any = None, solver_parameters: Mapping[str, Any] | None = None,
                 options_prefix: str | None = None, restart_file: str | os.PathLike[str] | None = None):
        self._engine = engine = engine_of(L, "GSTSolver")
        count = require_count("nsv", nsv)
        with event("Norms"):
            inner = InputNorm(engine.source, ic_norm, ic_bcs, ic_constraint)
            inner.require_room("nsv", count)
            outer = Norm(engine.target, final_norm, "final_norm")
        self._problem = Problem(inner, outer, count, options_manager(solver_parameters, options_prefix, "gst"))
        self._restart_file = restart_file

    @no_annotations
    def solve(self) -> GSTResult:
        """Compute the triplets, at the latest evaluation of the model.

        Raises
        ------
        GSTConvergenceError
            If ``eps_max_it`` is reached. Its ``result`` has the triplets that did converge.
        """
        return self._problem.solve(self._engine, restart_file=self._restart_file)


class Problem:
    """What is asked of an engine, or of several with the same ends."""

    def __init__(self, inner: InputNorm, outer: Norm, count: int, options: Any):
        self.inner, self.outer, self._count, self._options = inner, outer, count, options

    def solve(self, engine: Engine, guess: Array | None = None, restart_file: Any = None,
              phase: str = "Eigensolve") -> GSTResult:
        inner, count = self.inner, self._count
        search = Search(engine, inner, self.outer, count, self._options)
        file = None if restart_file is None else RestartFile(restart_file, inner, self.outer)
        engine.prepare()
        with event("Eigensolve"), Progress(inner.comm, phase, engine.progress) as progress:
            has_converged = search.run(progress, guess, file)
            if has_converged and len(search.subspace) < count:
                raise GSTError(f"nsv={count} is above the dimension of the input: ic_constraint leaves "
                               f"{len(search.subspace)} independent perturbations. Ask for at most that many.")
            result = leading_triplets(search.subspace, inner, self.outer,
                                      count if has_converged else search.judge.recount(), search.products)
        if not has_converged:
            state = (f"only {len(result)} of {count} triplets had converged" if len(result) < count
                     else "copies of a multiple singular value might still be missing")
            raise GSTConvergenceError(
                f"The eigensolver did not converge: after eps_max_it={search.most_cycles} restarts and {search.products} "
                f"products, {state}. Those that converged are in this error's .result. Raise eps_max_it or eps_ncv, or "
                "loosen eps_tol, in solver_parameters.", result)
        return result


def problem_of(solver: GSTSolver) -> Problem:
    return solver._problem


@no_annotations
def compute_gst(ic: Any, final: Any, nsv: int = 1, ic_norm: Any = "mass", final_norm: Any = "mass",
                **options: Any) -> GSTResult:
    """The perturbations of `ic` that grow most in `final`: `Propagator.between` and `GSTSolver` in one call.

    Parameters
    ----------
    ic, final : Function, str, Control, snapshot, or a list of these
        A bare Function or name as `ic` is the value that the model first uses as data. As `final` it is the last.
    nsv, ic_norm, final_norm
        As for `GSTSolver`.
    **options
        The keywords of `Propagator.between` and of `GSTSolver`.

    Returns
    -------
    GSTResult
        The `nsv` leading triplets.
    """
    of_engine, of_solver = split_options("compute_gst", options, ENGINE_OPTIONS, SOLVER_OPTIONS)
    engine, = engines_between(ic, [final], **of_engine)
    with releasing([engine]):
        return GSTSolver(propagator_on(engine), nsv, ic_norm, final_norm, **of_solver).solve()


def split_options(caller: str, options: Mapping[str, Any], *groups: Sequence[str]) -> list[dict[str, Any]]:
    known = [name for group in groups for name in group]
    for name in options:
        if name not in known:
            near = get_close_matches(name, [*known, "nsv", "ic_norm", "final_norm"], 1)
            hint = f"Did you mean {near[0]}?" if near else "SLEPc's options go in solver_parameters."
            raise GSTError(f"{caller} has no option {name!r} here. {hint} Its options are {', '.join(known)}.")
    return [{name: options[name] for name in group if name in options} for group in groups]


@contextmanager
def releasing(engines: Sequence[Engine]) -> Iterator[None]:
    """For engines that the user never sees."""
    try:
        yield
    finally:
        for engine in engines:
            engine.release()
    PETSc.garbage_cleanup(engines[0].source.comm)
