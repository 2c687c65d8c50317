"""What an analysis may ask of a propagator. Vectors are arrays of owned unknowns, and blocks have one per row."""
from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ..checks.directions import balanced_direction
from ..support.parallel import Array
from ..support.spaces import Side


@dataclass
class Run:
    """The nonlinear model M, run from a perturbed input m + δ."""

    response: Array  # M(m + δ) - M(m)
    adjoint: Callable[[Array], Array]  # of M at m + δ
    history: Callable[[], list[Array]]  # the response at the start and after every step


class Engine(ABC):
    source: Side
    target: Side
    progress: bool | None
    check: bool

    @abstractmethod
    def prepare(self) -> None:
        """Do the long work, or do it again if the model has been re-evaluated. Comes before all that follows."""

    @abstractmethod
    def tangent(self, block: Array) -> Array: ...

    @abstractmethod
    def adjoint(self, block: Array) -> Array: ...

    @abstractmethod
    def perturbed(self, perturbation: Array) -> Run: ...

    @abstractmethod
    def states(self) -> tuple[Array, Array]:
        """The unperturbed input and output."""

    @abstractmethod
    def describe(self) -> list[str]: ...

    @abstractmethod
    def release(self) -> None:
        """Free what `prepare` stored."""

    def notes(self) -> list[str]:
        """Sentences for the end of a result: what the model was checked against, and what was held fixed."""
        return []

    def require_whole_state(self, what: str) -> None:  # noqa: B027 (it cannot be told without seeing the steps)
        """Refuse a model that hands more than the output from one window to the next."""

    def test_direction(self) -> Array:
        """A perturbation that is as large in each field as that field's own units suggest."""
        return self.direction_at(*self.states())

    def direction_at(self, start: Array, end: Array) -> Array:
        return balanced_direction(self.source, self.target, self.tangent, start, end)

    def significant_states(self) -> tuple[Array, Array]:
        """With zero for the fields that are only noise, as the velocity of a fluid at rest is. It may cost a replay."""
        return self.states()

    def replayed(self, perturbation: Array) -> Array:
        return self.perturbed(perturbation).response

    def replay_error(self) -> float:
        """By what fraction a replay without a perturbation misses the recorded output."""
        return 0.0

    def set_accuracy(self, relative: float | None) -> bool:
        """Until further notice sweeps need only this accuracy, or with None the best. True if that saves any work."""
        return False

    def width(self, wanted: int) -> int:
        """How many vectors are best taken through a sweep together, in a search for so many triplets."""
        return 1
