"""The result of `nonlinear_optimal`."""
from __future__ import annotations

from dataclasses import dataclass

from ..support.parallel import Array
from .paraview import Fields, Frame
from .result import Result
from .text import counted


@dataclass(frozen=True, eq=False, repr=False)
class NonlinearOptimal(Result):
    """The perturbation of a given size with the largest response that was found.

    Attributes
    ----------
    amplitude : float
        As it was given.
    growth : float
        ``‖final‖/amplitude``.
    sigma : float
        The linear optimal growth, which `growth` tends to as the amplitude shrinks.
    scaled_linear_growth : float
        The growth of the linear optimal at this amplitude, with its better sign. `growth` is never below it.
    initial, final : Function, or a list where that end is a list
        The perturbation δ, of size `amplitude`, and the response ``M(m + δ) - M(m)``.
    history : numpy.ndarray
        The best growth after each run of the model, on the climb that won.
    converged : bool
        Whether the gradient vanishes at `initial`. If not, `growth` is a lower bound.
    """

    amplitude: float
    growth: float
    sigma: float
    scaled_linear_growth: float
    initial: Fields
    final: Fields
    history: Array
    converged: bool

    def _summary(self) -> str:
        state = "converged" if self.converged else "not converged"
        return (f"Nonlinear optimal at amplitude {self.amplitude:g}: growth {self.growth:#.7g} ({state} after "
                f"{counted(len(self.history), 'run')})\n  the linear optimal grows by {self.scaled_linear_growth:#.7g} at "
                f"this amplitude, and by {self.sigma:#.7g} in the limit")

    def _frames(self) -> list[Frame]:
        return [Frame(0, {"initial": self.initial, "final": self.final})]
