"""The members of a Firedrake Ensemble, among which jobs are shared. Without one, there is a single member."""
from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import GSTError
from ..support.parallel import anywhere
from .step import SteadyStep

T = TypeVar("T")
SAME_MODEL = 1e-6  # how far the sweeps of two members may differ, in each field


class Team:
    """Each rank exchanges its own unknowns with the ranks that hold the same ones in the other members."""

    def __init__(self, ensemble: fd.Ensemble | None, comm: MPI.Comm):
        if ensemble is not None and not isinstance(ensemble, fd.Ensemble):
            raise GSTError(f"ensemble must be a firedrake.Ensemble or None, not a {type(ensemble).__name__}.")
        self.everyone: MPI.Comm = comm if ensemble is None else ensemble.global_comm
        self._across: MPI.Comm = MPI.COMM_SELF if ensemble is None else ensemble.ensemble_comm
        self.size, self.member = self._across.size, self._across.rank
        if ensemble is not None and anywhere(self.everyone, MPI.Comm.Compare(comm, ensemble.comm) > MPI.CONGRUENT):
            raise GSTError("The model is not on the communicator of its Ensemble member. Make the mesh with "
                           "comm=ensemble.comm.")

    def gather(self, job: Callable[[], T]) -> list[T]:
        """What the job gives on each member. If it fails on one, it fails on all."""
        if self.size == 1:
            return [job()]
        try:
            value, failure = job(), None
        except Exception as error:
            value, failure = None, error
        outcomes = self._across.allgather((value, failure and (str(failure), isinstance(failure, GSTError))))
        if failure is not None:
            raise failure
        for member, (_, other) in enumerate(outcomes):
            if other:
                raise GSTError(other[0] if other[1] else f"Member {member} of the Ensemble failed: {other[0]}")
        return [value for value, _ in outcomes]

    def lead(self, job: Callable[[], T]) -> T:
        """What the job gives on the first member, which alone does it."""
        first = self.gather(lambda: [] if self.member else [job()])[0]
        return first[0]

    def require_same(self, what: str, value: object) -> None:
        if anywhere(self.everyone, value != self._across.bcast(value)):
            raise GSTError(f"The members of the Ensemble were given different {what}. Pass the same to all, and they "
                           "share the work.")

    def require_same_model(self, step: SteadyStep) -> None:
        if self.size == 1:
            return
        points = step.balance.samples.points
        first = self._across.bcast(points)
        if anywhere(self.everyone, first.shape != points.shape or not np.allclose(first, points)):
            raise GSTError("The members of the Ensemble have different meshes, or have partitioned them differently. Make "
                           "the mesh in the same way in each.")
        response = step.tangent(self._across.bcast(step.balance.random_state(0))[None])[0]
        if anywhere(self.everyone, not step.agree(response, self._across.bcast(response), SAME_MODEL)):
            raise GSTError("The members of the Ensemble have recorded different models, so they cannot share one gain "
                           "curve. Record the same model in each, or leave out ensemble=.")
