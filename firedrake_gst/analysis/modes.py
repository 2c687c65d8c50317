"""Modes: the eigenvalues of a propagator, which tell what happens after the transient."""
from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyadjoint import no_annotations
from scipy.optimize import linear_sum_assignment

from ..eigen.options import options_manager
from ..eigen.schur import InvariantSubspace
from ..engines.power import require_square
from ..errors import GSTConvergenceError, require_count, require_positive
from ..norms.admissible import InputNorm
from ..propagator import Propagator, engine_of
from ..results.modes import Mode, Modes
from ..support.parallel import Array, total
from ..support.reporting import Progress, event

EQUAL = 1e-7
PARTNER = 1e-4  # how far the adjoint's eigenvalues may be from the direct ones, as both can be ill-conditioned


@no_annotations
def compute_modes(L: Propagator, n: int = 1, horizon: float | None = None, norm: Any = "mass", *,
                  solver_parameters: Mapping[str, Any] | None = None, options_prefix: str | None = None) -> Modes:
    """The eigenvalues of largest modulus of a propagator, with their direct and adjoint modes.

    Over one period of a periodic flow these are its Floquet multipliers.

    Parameters
    ----------
    L : Propagator
        With its input and output on the same spaces. A longer window, such as ``L**20``, converges sooner.
    n : int
        The number of eigenvalues. Each of a complex pair counts.
    horizon : float, optional
        The time that L spans, for growth rates and frequencies.
    norm : as `ic_norm` of `GSTSolver`
        The inner product in which modes are scaled, and adjoint modes are defined.
    solver_parameters, options_prefix
        SLEPc's ``eps_*`` options, as for `GSTSolver`.

    Returns
    -------
    Modes
        By descending modulus.
    """
    engine, count = engine_of(L, "compute_modes"), require_count("n", n)
    require_square(engine, "compute_modes")
    horizon = None if horizon is None else require_positive("horizon", horizon)
    inner, plain = InputNorm(engine.source, norm, prefix=""), InputNorm(engine.source, None)
    plain.require_room("n", count)
    options, sweeps = options_manager(solver_parameters, options_prefix, "gst_modes"), 0
    engine.prepare()
    with event("Modes"), Progress(inner.comm, "Modes", engine.progress) as progress:
        def report(more: int) -> None:
            nonlocal sweeps
            sweeps += more
            progress(f"{sweeps} sweeps, {min(count, len(direct.values))} direct and {min(count, len(adjoint.values))} "
                     f"adjoint modes of {count}")

        direct, adjoint = (InvariantSubspace(sweep, plain, options, report) for sweep in (engine.tangent, engine.adjoint))
        has_converged = _grow(direct, count, lambda: direct.newest <= _floor(direct.values, count, 1 + EQUAL))
        values = direct.values[:count]
        if len(values):
            has_converged &= _grow(adjoint, len(values), lambda: len(_partners(values, adjoint.values)) == len(values)
                                   or adjoint.newest < abs(values[-1])*(1 - PARTNER))
        report(0)
    partners = _partners(values, adjoint.values)
    result = Modes(_modes(values[:len(partners)], direct, adjoint.eigenvectors(partners), inner), horizon, sweeps)
    if not has_converged or len(result) < count:
        raise GSTConvergenceError(
            f"The eigensolver did not converge: it has {len(result)} of {count} modes with their adjoints, which are in "
            "this error's .result, but may lack larger ones. Separate the multipliers with a longer window such as "
            "L**10, or raise eps_max_it or eps_ncv in solver_parameters.", result)
    return result


def _floor(values: Array, count: int, margin: float) -> float:
    return max(margin*abs(values[count - 1]), 1e-12*abs(values[0]))


def _grow(subspace: InvariantSubspace, count: int, is_enough: Callable[[], bool]) -> bool:
    """One Krylov sequence sees one copy of each eigenvalue, so go on beside those found until nothing larger comes."""
    has_converged = subspace.extend(count)
    while has_converged and not subspace.is_whole and (len(subspace.values) < count or not is_enough()):
        has_converged = subspace.extend(max(1, count - len(subspace.values)))
    return has_converged


def _partners(values: Array, candidates: Array) -> Array:
    """For the leading values that have one, the index of the same value among the candidates."""
    distances = abs(values[:len(candidates), None] - candidates)
    rows, columns = linear_sum_assignment(distances)
    is_near = distances[rows, columns] <= PARTNER*abs(values).max(initial=0)
    return columns[:np.argmin(np.append(is_near, False))]


def _modes(values: Array, subspace: InvariantSubspace, left: Array, norm: InputNorm) -> list[Mode]:
    if not len(values):
        return []
    right = subspace.eigenvectors(slice(len(values)))
    moments = norm.samples.moments(right.real, 1) + 1j*norm.samples.moments(right.imag, 1)
    sizes = np.hypot(norm.lengths(right.real), norm.lengths(right.imag))
    right = right*np.exp(-1j*np.angle(moments)).round(15)/np.where(sizes > 0, sizes, 1)[:, None]
    overlaps = left @ right.T
    overlaps = total(norm.comm, overlaps.real) + 1j*total(norm.comm, overlaps.imag)
    # Only modes of one eigenvalue can overlap, and inverting the rounding between the others would spoil them.
    overlaps *= abs(values[:, None] - values) <= 100*EQUAL*abs(values[0])
    left = np.linalg.pinv(overlaps, 1e-15) @ left
    parts = right.real, right.imag, norm.riesz(left.real), -norm.riesz(left.imag)
    names = "mode_real", "mode_imaginary", "adjoint_real", "adjoint_imaginary"
    functions = [[norm.side.functions(row, name) for row in part] for part, name in zip(parts, names)]
    return [Mode(complex(value), (real, imaginary), (dual_real, dual_imaginary))
            for value, real, imaginary, dual_real, dual_imaginary in zip(values, *functions)]
