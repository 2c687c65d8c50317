"""Telling whether a restart file belongs to this propagator and these norms."""
from __future__ import annotations

from ..eigen.balance import Balance
from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..restart.journal import Journal
from ..support.parallel import Array
from .step import SteadyStep


def claim(journal: Journal, step: SteadyStep, norms: tuple[InputNorm, Norm] | None = None) -> None:
    """Test the file's first entry, or write it. The step takes its balance from there, as stored rows are in its scales."""
    def made_from(state: Array, functional: Array) -> list[Array]:
        return [step.tangent(state), *([norms[0].riesz(functional), norms[1].apply(state)] if norms else [])]

    duals = [False, True, False, *([False, True] if norms else [])]
    log = journal.log("fingerprint", [step.side]*len(duals), duals)
    for entry in log.read(made_from, inputs=2):
        step.balance = Balance(step.side, entry.numbers)
    if not len(log):
        balance = step.balance
        given = [balance.random_state(0)[None], (balance.samples.noise(1)/balance.scales)[None]]
        log.append([*given, *made_from(*given)], balance.piece_scales)
