"""Modes: the eigenvalues of a propagator, which tell what happens after the transient."""
from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from numbers import Complex

import numpy as np
from pyadjoint import no_annotations

from ..eigen.balance import Balance
from ..eigen.options import options_manager
from ..eigen.rows import on_complex, parts_of, products
from ..engines.power import require_square, warn_if_unsteady
from ..errors import GSTConvergenceError, GSTError, require_count, require_positive, warn
from ..norms.admissible import InputNorm
from ..norms.constraints import Conditions, ConstraintForms
from ..norms.norm import Norm, NormLike
from ..propagator import Propagator, engine_of
from ..response.fingerprint import claim
from ..response.spectrum import EQUAL, LOST, Eigenpairs, Search
from ..response.step import SteadyStep, require_resolved, root_of
from ..restart.journal import Journal
from ..results.modes import Mode, Modes
from ..support.files import FileName
from ..support.reporting import Progress, event, require_progress
from ..support.spaces import Side
from .wavemaker import wavemaker

AS_NORM = "as norm"
NEARLY_ZERO = 1e-9  # a multiplier that is lost in rounding is given as zero if it is below this for certain
FASTEST_TARGET = 30  # e-foldings in one horizon
SHORTER_WINDOW = "Record a shorter window, or pass target= for the modes near a growth rate."


@no_annotations
def compute_modes(L: Propagator, n: int = 1, horizon: float | None = None, norm: NormLike = "mass", *,
                  target: complex | None = None, ic_norm: NormLike = AS_NORM, final_norm: NormLike = AS_NORM,
                  ic_bcs: Conditions = None, ic_constraint: ConstraintForms = None, factorise: bool | None = None,
                  solver_parameters: Mapping[str, object] | None = None, options_prefix: str | None = None,
                  restart_file: FileName | None = None, progress: bool | None = None) -> Modes:
    """The eigenvalues of a propagator that are largest, or nearest a target, with their direct and adjoint modes.

    Over one period of a periodic flow these are its Floquet multipliers.

    Parameters
    ----------
    L : Propagator
        With its input and output on the same spaces. Without a target, a longer window such as ``L**20`` converges
        sooner. With one, a single step about a steady state is best.
    n : int
        The number of eigenvalues. Each of a complex pair counts.
    horizon : float, optional
        The time that L spans, for growth rates and frequencies.
    norm : as `ic_norm` of `GSTSolver`
        The inner product in which modes are scaled, and adjoint modes are defined. It changes no eigenvalue.
    target : complex, optional
        A growth rate plus i times an angular frequency. It needs `horizon`.
    ic_norm, final_norm
        In the place of `norm`: the first for the adjoint modes, and the second for the lengths of the direct ones.
    ic_bcs, ic_constraint
        As for `GSTSolver`. Adjoint modes are represented among the perturbations that these allow.
    factorise : bool, optional
        With a target, as for `compute_resolvent`.
    solver_parameters, options_prefix, restart_file
        As for `GSTSolver`.
    progress : bool, optional
        By default as L has it.

    Returns
    -------
    Modes
        By descending modulus, or by distance from the target.

    Raises
    ------
    GSTConvergenceError
        If ``eps_max_it`` is reached, or later multipliers are lost in rounding. Its ``result`` has the others.
    """
    engine, count = engine_of(L, "compute_modes"), require_count("n", n)
    require_square(engine, "compute_modes")
    horizon = None if horizon is None else require_positive("horizon", horizon)
    progress = engine.progress if require_progress(progress) is None else progress
    side, (stepper, exponent), logarithm = engine.source, (engine, 1), None
    if count > side.dimension:
        raise GSTError(f"n={count} is above the dimension of the input. Ask for at most {side.dimension}.")
    if target is not None:
        logarithm, (stepper, exponent) = _require_target(target, horizon), root_of(engine)
        target = complex(target)
    norms = ModeNorms(side, norm, ic_norm, final_norm, ic_bcs, ic_constraint)
    settings = {} if logarithm is None else {"target*horizon": [logarithm.real, logarithm.imag], "exponent": exponent}
    journal = None if restart_file is None else Journal(restart_file, "compute_modes", [side], settings)
    with SteadyStep(stepper, factorise) as step:
        search = Search(step, count, logarithm and logarithm/exponent,
                        options_manager(solver_parameters, options_prefix, "gst_modes"), journal)
        engine.prepare()
        if target is not None and stepper is engine:
            warn_if_unsteady(engine)
        with event("Modes"), Progress(side.comm, "Modes", progress) as report:
            step.on_progress = lambda: report(search.status())
            if journal:
                claim(journal, step)
            found = search.run()
            step.on_progress()
        found.multipliers **= exponent
        rounding = _drop_lost(found, is_largest=target is None)
        result = Modes(norms.modes(found, step.balance), horizon, step.sweeps, target, search.solves)
    result.with_notes([*engine.notes(), *filter(None, [rounding])])
    if rounding and len(result) < count:
        raise GSTConvergenceError(f"{rounding} The others are in this error's .result.", result)
    if found.has_converged and len(result) < count:
        remedy = "Take a longer window such as L**10" if target is None else "Move the target to a higher growth rate"
        raise GSTConvergenceError(
            f"Only {len(result)} of {count} eigenvalues came out the same for L and for its adjoint, and are in this "
            f"error's .result. The others are too ill-conditioned, as L is far from normal. {remedy}, or tighten eps_tol.",
            result)
    if not found.has_converged:
        remedy = "Separate the multipliers with a longer window such as L**10" if target is None else "Move the target"
        raise GSTConvergenceError(
            f"The eigensolver did not converge: it has {len(result)} of {count} modes with their adjoints, which are in "
            f"this error's .result, but may lack {'larger' if target is None else 'nearer'} ones. {remedy}, or raise "
            "eps_max_it or eps_ncv in solver_parameters.", result)
    if rounding:
        warn(side.comm, rounding)
    return result


def _require_target(target: object, horizon: float | None) -> complex:
    """The logarithm of its multiplier."""
    if isinstance(target, bool) or not isinstance(target, Complex) or not np.isfinite(complex(target)):
        raise GSTError(f"target must be a growth rate plus 1j times an angular frequency, such as 0.7j; not {target!r}.")
    if horizon is None:
        raise GSTError("target is a rate, so it needs the time that the propagator spans. Pass that as horizon=.")
    logarithm = complex(target)*horizon
    require_resolved(complex(target).imag, horizon)
    if abs(logarithm.real) > FASTEST_TARGET:
        raise GSTError(f"target={target!r} grows or decays by exp({abs(logarithm.real):.3g}) in one horizon, which the step "
                       "cannot resolve. Record a shorter step.")
    return logarithm


def _drop_lost(found: Eigenpairs, is_largest: bool) -> str:
    """Removes the multipliers that are noise, or makes them zero if they must be nearly that, and says which."""
    kept, count = found.supported, len(found.multipliers)
    if kept == count:
        return ""
    if not is_largest:
        found.multipliers = found.multipliers[:kept]
        return f"Only {kept} of {count} modes stand out from rounding, as the others decay too fast. Record a shorter step."
    bound = max(LOST*abs(found.multipliers[0]), 2*abs(found.multipliers[kept:]).max())
    lost = f"The multipliers from index {kept} on are below {bound:.0e}, and are lost in the rounding of the largest"
    if bound <= NEARLY_ZERO:
        found.multipliers[kept:] = 0
        return f"{lost}, so they are given as zero. {SHORTER_WINDOW}"
    found.multipliers = found.multipliers[:kept]
    return f"{lost}. {SHORTER_WINDOW}"


class ModeNorms:
    """Turns eigenvectors into modes: direct ones of length one, and adjoint ones that are biorthonormal to them."""

    def __init__(self, side: Side, norm: NormLike, ic_norm: NormLike, final_norm: NormLike, bcs: Conditions,
                 constraint: ConstraintForms):
        is_plain = ic_norm is AS_NORM and bcs is None and constraint is None
        ic_norm = norm if ic_norm is AS_NORM else ic_norm
        self._inner = InputNorm(side, ic_norm, bcs, constraint, prefix="" if is_plain else "ic_")
        final_norm = norm if final_norm is AS_NORM else final_norm
        self._outer = self._inner if final_norm is ic_norm else Norm(side, final_norm, "final_norm")
        is_mass = isinstance(ic_norm, str) and ic_norm == "mass"
        self._mass: InputNorm | None = None
        with suppress(GSTError):  # a space that has no mass matrix has no wavemaker
            self._mass = self._inner if is_mass else InputNorm(side, "mass", bcs, constraint)

    def modes(self, found: Eigenpairs, balance: Balance) -> list[Mode]:
        values, side = found.multipliers, balance.side
        if not len(values):
            return []
        right, left = found.right[:len(values)], found.left[:len(values)]
        overlaps = products(side.comm, left, right)
        # Only modes of one eigenvalue can overlap, and inverting the rounding between the others would spoil them.
        overlaps *= abs(values[:, None] - values) <= 100*EQUAL*abs(values).max()
        left = np.linalg.pinv(overlaps, np.finfo(float).eps) @ left/balance.scales
        moments = on_complex(lambda rows: balance.samples.moments(rows, 1), right)
        right = right*balance.scales
        sizes = np.hypot(self._outer.lengths(right.real), self._outer.lengths(right.imag))[:, None]
        factors = np.exp(-1j*np.angle(moments)).round(15)/np.where(sizes > 0, sizes, 1)
        right, left = right*factors, left/factors
        adjoints = on_complex(self._inner.riesz, left.conj())
        return [Mode(complex(value), parts_of(side, direct, "mode"), parts_of(side, adjoint, "adjoint"),
                     self._mass and wavemaker(direct, functional, self._mass, self._outer))
                for value, direct, adjoint, functional in zip(values, right, adjoints, left)]
