"""The growth of a finite perturbation in the nonlinear model."""
from __future__ import annotations

import numpy as np
from pyadjoint import no_annotations

from ..engines.engine import Engine
from ..errors import GSTError, require_positive
from ..norms.norm import Norm, NormLike
from ..propagator import Propagator, engine_of
from ..support.parallel import Array
from ..support.spaces import Functions

WORST_REPLAY = 1e-2


@no_annotations
def perturbed_growth(L: Propagator, perturbation: Functions, amplitude: float | None = None, ic_norm: NormLike = "mass",
                     final_norm: NormLike = "mass") -> Array:
    """Replay the nonlinear model from a perturbed input, and measure the growth after every step.

    The tape and the model's Functions stay as they are.

    Parameters
    ----------
    L : Propagator
        Names the model, its input and its output.
    perturbation : Function, or a list if the input is one
        The direction, such as ``gst[0].initial``.
    amplitude : float, optional
        The size to which it is scaled, in `ic_norm`. By default it is taken as it is.
    ic_norm, final_norm
        As for `GSTSolver`.

    Returns
    -------
    numpy.ndarray
        ``‖perturbed output - output‖/amplitude``: entry 0 at the start, and entry k once the model has updated the
        output k times. For an optimal perturbation and a small amplitude, the last entry is its σ.
    """
    engine = engine_of(L, "perturbed_growth")
    values = engine.source.values(perturbation, "The perturbation")
    size, outer = Norm(engine.source, ic_norm, "ic_norm").length(values), Norm(engine.target, final_norm, "final_norm")
    if not 0 < size < np.inf:
        raise GSTError(f"The perturbation has size {size} in ic_norm. Pass one that is finite and not zero.")
    amplitude = size if amplitude is None else require_positive("amplitude", amplitude)
    prepare_replays(engine)
    return np.array([outer.length(response) for response in engine.perturbed(amplitude/size*values).history()])/amplitude


def prepare_replays(engine: Engine) -> None:
    engine.prepare()
    if not (error := engine.replay_error()) <= WORST_REPLAY:
        raise GSTError(f"Without any perturbation, a replay misses the recorded output by {error:.1e} of its size. "
                       "Either the tape is not the model that ran (check=True finds the step), or the model amplifies "
                       "its own solver tolerance that much: tighten it.")
