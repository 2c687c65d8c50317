"""Taylor tests of the tangent and the adjoint against the nonlinear model, and of the two against each other."""
from __future__ import annotations

import numpy as np
from pyadjoint import no_annotations

from ..errors import require_positive
from ..propagator import Propagator, engine_of
from ..results.report import TaylorTable, Verification
from ..support.parallel import Array, length, total
from ..support.reporting import Progress
from ..support.sampling import Samples
from ..support.spaces import field_lengths

HALVINGS = 5
ROUNDING = 1e-13  # of each field of the output, in a replay
SILENT = 1e-3  # a field that responds by less than this share of itself is measured against that share


@no_annotations
def verify(L: Propagator, step: float = 1e-4) -> Verification:
    """Test that a propagator is the derivative of the recorded model.

    It costs six replays of the model, and leaves the tape as it is.

    Parameters
    ----------
    L : Propagator
        The propagator.
    step : float
        The largest perturbation of the Taylor tests, as a fraction of the size of each field of the input.

    Returns
    -------
    Verification
        Print it for the tables and the verdict. It is true if all tests passed.
    """
    engine = engine_of(L, "verify")
    sizes = require_positive("step", step)/2**np.arange(HALVINGS)
    comm, target = engine.source.comm, engine.target
    engine.prepare()

    def dot(first: Array, second: Array) -> float:
        return float(total(comm, first @ second))

    start, final = engine.significant_states()
    direction = engine.direction_at(start, final)
    tangent = engine.tangent(direction[None])[0]
    # Each field of the output is measured against its own response, or against itself if it has none.
    responses = field_lengths(comm, target.fields, tangent)
    units, noise = np.zeros(target.size), Samples(target).noise(1)
    for field, response, size in zip(target.fields, responses, field_lengths(comm, target.fields, final)):
        units[field] = 1/(max(response, SILENT*size) or 1)
    # Weights along the response keep the functional's derivative away from zero; the rest tests other directions.
    weights = units*(units*tangent/(length(comm, units*tangent) or 1) + noise/(2*length(comm, noise)))
    slope = dot(engine.adjoint(weights[None])[0], direction)

    rows = []
    with Progress(comm, "Verifying", engine.progress) as progress:
        for size in sizes:
            response = engine.replayed(size*direction)
            change = dot(weights, response)
            rows.append([length(comm, units*response), length(comm, units*(response - size*tangent)), abs(change),
                         abs(change - size*slope)])
            progress(f"{len(rows)} of {HALVINGS} replays")
    columns, rounding = np.array(rows).T, ROUNDING*length(comm, units*final)
    identity = abs(dot(weights, tangent) - slope)/(max(abs(slope), length(comm, units*tangent)) or 1)
    return Verification(TaylorTable(sizes, columns[0], columns[1], rounding),
                        TaylorTable(sizes, columns[2], columns[3], rounding), identity, engine.replay_error())
