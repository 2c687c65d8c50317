"""Optimal perturbations: the singular value decomposition of a propagator."""
from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from typing import Any, cast

import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import no_annotations

from ..eigen.options import options_manager
from ..eigen.svd import SingularValueProblem
from ..eigen.triplets import Decomposition
from ..engines.choice import ENGINE_OPTIONS, engines_between
from ..engines.engine import Engine
from ..engines.function import MODEL_OPTIONS, engine_of_model, input_side
from ..errors import GSTConvergenceError, GSTError, require_count, warn
from ..norms.admissible import InputNorm
from ..norms.constraints import Conditions, ConstraintForms
from ..norms.norm import Norm, NormLike
from ..propagator import Propagator, engine_of, propagator_on
from ..recording.calls import ModelFunction, is_model
from ..restart.file import ProductLog, RestartFile
from ..results.triplets import GSTResult, Triplet
from ..support.files import FileName, require_output
from ..support.parallel import Array, total
from ..support.reporting import Progress, event
from ..support.spaces import Side
from ..tape.snapshots import EndLike

SOLVER_OPTIONS = "ic_bcs", "ic_constraint", "solver_parameters", "options_prefix", "restart_file", "max_products"
ROUGH = 1e-3  # the residual above which a value that rounding limits gets a warning


class GSTSolver:
    """Finds the perturbations that a propagator amplifies most.

    It solves ``L* X_F L v = σ² X_I v`` with a SLEPc EPS on a shell operator.

    Parameters
    ----------
    L : Propagator
        The propagator.
    nsv : int
        The number of triplets. A multiple singular value is counted as often as it occurs.
    ic_norm, final_norm : "mass", "H1", None, bilinear form, assembled matrix, covariance, or a list of these
        X_I and X_F, with one for each Function of a list. `final_norm` may be semi-definite. Unknowns that `ic_norm`
        does not see are not perturbed, and it must be definite on the rest. A covariance stands for its inverse.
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
    max_products : int, optional
        The most applications of L*L. A search that it ends returns its best triplets, with error bounds and a warning.
    """

    @no_annotations
    def __init__(self, L: Propagator, nsv: int = 1, ic_norm: NormLike = "mass", final_norm: NormLike = "mass", *,
                 ic_bcs: Conditions = None, ic_constraint: ConstraintForms = None,
                 solver_parameters: Mapping[str, object] | None = None, options_prefix: str | None = None,
                 restart_file: FileName | None = None, max_products: int | None = None):
        self._engine = engine = engine_of(L, "GSTSolver")
        count = require_count("nsv", nsv)
        max_products = None if max_products is None else require_count("max_products", max_products, least=count)
        with event("Norms"):
            inner = InputNorm(engine.source, ic_norm, ic_bcs, ic_constraint)
            inner.require_room("nsv", count)
            outer = Norm(engine.target, final_norm, "final_norm")
        self._problem = SingularValueProblem(inner, outer, count,
                                             options_manager(solver_parameters, options_prefix, "gst"), max_products)
        self._restart_file = restart_file

    @no_annotations
    def solve(self) -> GSTResult:
        """Compute the triplets, at the latest evaluation of the model.

        Raises
        ------
        GSTConvergenceError
            If ``eps_max_it`` is reached. Its ``result`` has the triplets that did converge.
        """
        problem, path = self._problem, self._restart_file
        file = None if path is None else RestartFile(path, problem.norm, problem.outer)
        return triplets_of(problem, self._engine, file)[0]


def problem_of(solver: GSTSolver) -> SingularValueProblem:
    return solver._problem


def triplets_of(problem: SingularValueProblem, engine: Engine, file: ProductLog | None, guess: Array | None = None,
                phase: str = "Eigensolve", place: str = "") -> tuple[GSTResult, Array]:
    """And a guess for a similar engine. `place` begins the warnings."""
    engine.prepare()
    with event("Eigensolve"), Progress(engine.source.comm, phase, engine.progress) as progress:
        found = problem.solve(engine, progress, guess, file)
    bounds = _error_bounds(found) if found.is_capped else [None]*len(found.sigma)
    result = GSTResult([Triplet(float(sigma), engine.source.functions(vector, "initial"),
                                engine.target.functions(response, "final"), float(residual), bound)
                        for sigma, vector, response, residual, bound
                        in zip(found.sigma, found.vectors, found.responses, found.residuals, bounds)], found.products)
    if found.failure:
        raise GSTConvergenceError(f"{found.failure} Those that converged are in this error's .result. Raise eps_max_it or "
                                  "eps_ncv, or loosen eps_tol, in solver_parameters.", result)
    caveats = [_stopped_short(result, problem)] if found.is_capped else _lost_in_rounding(found, problem)
    caveats = [place + caveat for caveat in caveats]
    for caveat in caveats:
        warn(engine.source.comm, caveat)
    return result.with_notes([*caveats, *engine.notes()]), found.guess


def _error_bounds(found: Decomposition) -> list[float | None]:
    """An eigenvalue lies within the residual of σ², on either side."""
    squares = found.sigma**2
    residuals = found.residuals*np.where(found.sigma > 0, squares, squares[0])
    below, above = found.sigma - np.sqrt(np.maximum(squares - residuals, 0)), np.sqrt(squares + residuals) - found.sigma
    return np.maximum(np.where(found.sigma > 0, below, found.floor), above).tolist()


def _stopped_short(result: GSTResult, problem: SingularValueProblem) -> str:
    return (f"The search stopped at max_products={problem.max_products} before it had converged. Each sigma is a lower "
            f"bound, with a singular value within its error_bound ({result[0].error_bound:.1e} for the first); a larger "
            "value or a further copy is not ruled out. Raise max_products for more digits; with restart_file no work is "
            "repeated.")


def _lost_in_rounding(found: Decomposition, problem: SingularValueProblem) -> list[str]:
    """A zero needs no word if the output norm sees too few unknowns for another value."""
    assert problem.outer is not None
    most_rank = int(total(problem.outer.comm, problem.outer.seen.sum()))
    nonzero, caveats = int(np.count_nonzero(found.sigma)), []
    remedy = ("For smaller values, shorten the window, or exclude the leading perturbations with ic_constraint; "
              "lyapunov_spectrum gives growth rates of any range.")
    is_rough = (found.residuals > ROUGH) & (found.sigma > 0) & (found.residuals*found.sigma**2 <= found.floor**2)
    if is_rough.any():
        caveats.append(f"From sigma[{np.argmax(is_rough)}] on, rounding beside the largest value leaves few digits: the "
                       f"relative error may be half the residual. {remedy}")
    if 0 < nonzero < min(len(found.sigma), most_rank):
        caveats.append(f"From sigma[{nonzero}] on the values are given as zero: they are below {found.floor:.1e}, and "
                       f"rounding beside the largest hides whether they vanish. {remedy}")
    return caveats


@no_annotations
def compute_gst(ic: EndLike, final: EndLike | ModelFunction, nsv: int = 1, ic_norm: NormLike = "mass",
                final_norm: NormLike = "mass", **options: Any) -> GSTResult:
    """The perturbations of `ic` that grow most in `final`: a `Propagator` and a `GSTSolver` in one call.

    Parameters
    ----------
    ic, final : Function, str, Control, snapshot, or a list of these
        A bare Function or name as `ic` is the value that the model first uses as data. As `final` it is the last.
        `final` may also be the model itself, as a function from `ic` to the output; see `Propagator.of`.
    nsv, ic_norm, final_norm
        As for `GSTSolver`.
    **options
        The keywords of `Propagator.between`, or of `Propagator.of` for a function, and of `GSTSolver`.

    Returns
    -------
    GSTResult
        The `nsv` leading triplets.
    """
    if is_model(final):
        of_engine, of_solver = split_options("compute_gst", options, MODEL_OPTIONS, SOLVER_OPTIONS)
        _refuse_before_running(input_side(ic), nsv, ic_norm, of_solver)
        engine = engine_of_model(cast(ModelFunction, final), ic, **of_engine)
    else:
        if "hold" in options:
            raise GSTError("hold is for a model that is given as a function: compute_gst(ic, model, hold=...).")
        of_engine, of_solver = split_options("compute_gst", options, ENGINE_OPTIONS, SOLVER_OPTIONS)
        engine, = engines_between(ic, [final], **of_engine)
    with releasing([engine]):
        return GSTSolver(propagator_on(engine), nsv, ic_norm, final_norm, **of_solver).solve()


def _refuse_before_running(side: Side, nsv: int, ic_norm: NormLike, options: Mapping[str, Any]) -> None:
    """The mistakes that show without the model's output."""
    count = require_count("nsv", nsv)
    options_manager(options.get("solver_parameters"), options.get("options_prefix"), "gst")
    if options.get("restart_file") is not None:
        require_output(side.comm, options["restart_file"], "restart_file")
    InputNorm(side, ic_norm, options.get("ic_bcs"), options.get("ic_constraint")).require_room("nsv", count)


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
