"""Taylor tests of the tangent and the adjoint against the nonlinear model, and of the two against each other."""
from __future__ import annotations

import numpy as np
from pyadjoint import no_annotations

from ..errors import require_positive
from ..norms.admissible import InputNorm
from ..propagator import Propagator, engine_of
from ..results.report import TaylorTable, Verification
from ..support.parallel import Array, length, total
from ..support.reporting import Progress
from ..support.sampling import Samples

HALVINGS = 5


@no_annotations
def verify(L: Propagator, step: float = 1e-4) -> Verification:
    """Test that a propagator is the derivative of the recorded model.

    It costs six replays of the model, and leaves the tape as it is.

    Parameters
    ----------
    L : Propagator
        The propagator.
    step : float
        The largest perturbation of the Taylor tests, as a fraction of the size of the input.

    Returns
    -------
    Verification
        Print it for the tables and the verdict. It is true if all tests passed.
    """
    engine = engine_of(L, "verify")
    sizes = require_positive("step", step)/2**np.arange(HALVINGS)
    comm, source = engine.source.comm, engine.source
    engine.prepare()

    def dot(first: Array, second: Array) -> float:
        return float(total(comm, first @ second))

    direction = InputNorm(source, None).random(0)*(length(comm, engine.states()[0]) or np.sqrt(source.dimension))
    tangent = engine.tangent(direction[None])[0]
    # Weights along the response keep the functional's derivative away from zero; the rest tests other directions.
    noise = Samples(engine.target).noise(1)
    weights = tangent/(length(comm, tangent) or 1) + noise/(2*length(comm, noise))
    slope = dot(engine.adjoint(weights[None])[0], direction)

    rows = []
    with Progress(comm, "Verifying", engine.progress) as progress:
        for size in sizes:
            response = engine.perturbed(size*direction).response
            change = dot(weights, response)
            rows.append([length(comm, response), length(comm, response - size*tangent), abs(change),
                         abs(change - size*slope)])
            progress(f"{len(rows)} of {HALVINGS} replays")
    columns, rounding = np.array(rows).T, 1e-13*length(comm, engine.states()[1])
    identity = abs(dot(weights, tangent) - slope)/(max(abs(slope), length(comm, tangent)) or 1)
    return Verification(TaylorTable(sizes, columns[0], columns[1], rounding),
                        TaylorTable(sizes, columns[2], columns[3], rounding), identity, engine.replay_error())
