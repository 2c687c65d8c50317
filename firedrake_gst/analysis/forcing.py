"""What the analyses of forced response share: their arguments, and their checks of the recorded step."""
from __future__ import annotations

from itertools import permutations

import numpy as np
from mpi4py import MPI

from ..engines.power import require_square, warn_if_unsteady
from ..errors import require_count, require_positive, warn
from ..norms.admissible import InputNorm
from ..norms.constraints import Conditions, ConstraintForms
from ..norms.norm import Norm, NormLike
from ..propagator import Propagator, engine_of
from ..response.flips import has_flipping_pattern
from ..response.step import SteadyStep, root_of
from ..support.parallel import Array, anywhere
from ..support.reporting import event, require_progress


class ForcedProblem:
    """Of a power ``step**n`` only the step is used, which is both cheaper and more accurate."""

    def __init__(self, caller: str, L: Propagator, horizon: float, counted: tuple[str, int], ic_norm: NormLike,
                 final_norm: NormLike, ic_bcs: Conditions, ic_constraint: ConstraintForms, factorise: bool | None,
                 progress: bool | None):
        self._given = given = engine_of(L, caller)
        self.horizon, self.count = require_positive("horizon", horizon), require_count(*counted)
        self.progress = given.progress if require_progress(progress) is None else progress
        require_square(given, caller)
        root, exponent = root_of(given)
        self.step, self.dt = SteadyStep(root, factorise), self.horizon/exponent
        with event("Norms"):
            self.inner = InputNorm(given.source, ic_norm, ic_bcs, ic_constraint)
            self.inner.require_room(*counted)
            self.outer = Norm(given.source, final_norm, "final_norm")
        self._warnings: list[str] = []

    @property
    def notes(self) -> list[str]:
        return [*self._given.notes(), *self._warnings]

    def warn(self, comm: MPI.Comm, message: str) -> None:
        """The result keeps it as a note."""
        self._warnings.append(message)
        warn(comm, message)

    def prepare(self, comm: MPI.Comm) -> None:
        """`comm` has all who take part."""
        self._given.prepare()
        if self.step.engine is self._given:  # a power has been checked
            warn_if_unsteady(self._given)
        if self._has_time_levels():
            self.warn(comm, "The state holds several time levels, and a forcing kicks each on its own, so the values are "
                            "not those of the continuous equations. Record one step of a one-step scheme, such as "
                            "Crank-Nicolson, about the same base state.")

    def warn_of_false_patterns(self, comm: MPI.Comm, responses: Array) -> None:
        if anywhere(comm, has_flipping_pattern(self.step.engine, responses, self.outer.length)):
            self.warn(comm, "A pattern changes its sign from one recorded step to the next, as a stiff mode does under "
                            "Crank-Nicolson. Over the whole window it looks slow, so its value is false. Record one step.")

    def _has_time_levels(self) -> bool:
        """Whether the step copies one field into another."""
        side = self.step.side
        pairs = [(new, old) for new, old in permutations(side.fields, 2)
                 if not anywhere(side.comm, new.stop - new.start != old.stop - old.start)]
        if not pairs:
            return False
        state = self.inner.samples.noise(0)
        following = self.step.tangent(state[None])[0]
        return any(not anywhere(side.comm, not np.array_equal(following[new], state[old])) for new, old in pairs)


def instability(multiplier: complex, dt: float) -> str:
    rate = np.log(complex(multiplier))/dt
    return f"The base state is unstable: a mode grows at the rate {rate.real:.4g}, with the frequency {abs(rate.imag):.4g}."
