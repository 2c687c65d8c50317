"""One step about a steady state, as the analyses of forced response see it."""
from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from functools import cached_property, partial

import numpy as np
from mpi4py import MPI

from ..eigen.balance import Balance, balance_of
from ..eigen.rows import on_complex
from ..engines.engine import Engine
from ..engines.memory import budget
from ..engines.power import PowerEngine
from ..engines.recorded import RecordedEngine
from ..errors import GSTError
from ..support.parallel import Array
from ..support.shell import Action
from .direct import FactorisedTransfers
from .krylov import KrylovTransfers
from .pencil import Unreadable, may_factorise, pencil_of
from .transfer import Transfer, Transfers

LEAST_ROOM = 2**25  # bytes for working, which even memory=0 allows
COMPLEX_COST = 4  # the size of a factor for a complex z, over that for a real one
TEST_Z = 1.2345  # far from the unit circle, so that the test is well conditioned
AGREEMENT = 1e-7  # between the sparse system and the sweeps, in every field
NEGLIGIBLE_FIELD = 1e-5  # of a balanced state, for a field that is zero but for rounding


def root_of(engine: Engine) -> tuple[Engine, int]:
    """The recorded window of which a propagator is a power, and the exponent."""
    exponent = 1
    while isinstance(engine, PowerEngine) and engine.count:
        exponent *= engine.count
        engine = engine.base
    return engine, exponent


def require_resolved(frequency: float, horizon: float) -> None:
    if not abs(frequency)*horizon < np.pi:
        raise GSTError(f"The step cannot resolve the angular frequency {frequency:g}: over a horizon of {horizon:g}, those "
                       f"from π/horizon = {np.pi/horizon:g} up look like lower ones. Record a shorter step, with 20 or more "
                       "to a period.")


class SteadyStep:
    """Counts its sweeps. Nothing long happens until it is used, and leaving the ``with`` frees what it made."""

    def __init__(self, engine: Engine, factorise: bool | None = None):
        if factorise is not None and not isinstance(factorise, (bool, np.bool_)):
            raise GSTError(f"factorise must be True, False or None (where it is affordable), not {factorise!r}.")
        self.engine, self.side, self.comm = engine, engine.source, engine.source.comm
        self._factorise = factorise
        self.sweeps = 0
        self.on_progress: Callable[[], None] = lambda: None
        self.tangent, self.adjoint = self.counting(engine.tangent), self.counting(engine.adjoint)

    def __enter__(self) -> SteadyStep:
        return self

    def __exit__(self, *_: object) -> None:
        if "transfers" in vars(self):
            vars(self).pop("transfers").close()
        del self.tangent, self.adjoint, self.on_progress  # which refer back to us, and would keep the engine alive

    def counting(self, sweep: Action) -> Action:
        """The same sweep, also of complex rows."""
        def counted(block: Array) -> Array:
            self.sweeps += len(block)
            self.on_progress()
            return sweep(block)
        return partial(on_complex, counted)

    @cached_property
    def balance(self) -> Balance:
        return balance_of(self.side, self.tangent)

    @cached_property
    def room(self) -> int:
        """The bytes per rank that the propagator's budget leaves."""
        if not isinstance(self.engine, RecordedEngine):
            return budget(self.comm, None)
        store = self.engine.model.store
        return max(self.comm.allreduce(store.budget - store.used, MPI.MIN), LEAST_ROOM)

    @cached_property
    def transfers(self) -> Transfers:
        try:
            if self._factorise or (self._factorise is None and may_factorise(self.engine)):
                return self._factorised()
        except Unreadable as reason:
            if self._factorise:
                raise GSTError(f"factorise=True cannot be met, as {reason}. Leave it out, and a Krylov method is "
                               "used.") from None
        return KrylovTransfers(self.tangent, self.adjoint, self.balance, self.room)

    def agree(self, found: Array, expected: Array, tolerance: float) -> bool:
        """Whether two states do, field by field."""
        balance = self.balance
        sizes, misfits = (balance.piece_lengths(state/balance.scales) for state in (expected, found - expected))
        return bool(np.all(misfits <= tolerance*np.maximum(sizes, NEGLIGIBLE_FIELD*sizes.max())))

    def _factorised(self) -> Transfers:
        transfers = FactorisedTransfers(pencil_of(self.engine))
        try:
            if (predicted := transfers.predicted_nbytes()) < np.inf:
                self._require_room(predicted)
            with closing(transfers.at(TEST_Z)) as transfer:
                self._require_room(self.comm.allreduce(transfer.nbytes, MPI.MAX))
                self._prove(transfer)
        except BaseException:
            transfers.close()
            raise
        return transfers

    def _require_room(self, real_nbytes: float) -> None:
        if not self._factorise and COMPLEX_COST*real_nbytes > self.room:
            raise Unreadable("its factor does not fit")

    def _prove(self, transfer: Transfer) -> None:
        """That ``z T f = L (f + T f)``. A model whose solves are not what their equations say fails here."""
        given = self.balance.random_state(0)[None]
        found = transfer.apply(given)
        if not self.agree(transfer.z*found[0], self.tangent(given + found)[0], AGREEMENT):
            raise Unreadable("the model's solves are not exact solutions of their equations")
