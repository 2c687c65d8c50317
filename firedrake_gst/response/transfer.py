"""The interface between the analyses and the two ways of solving with ``z - L``."""
from __future__ import annotations

from typing import Protocol

from ..errors import GSTError
from ..support.parallel import Array

DAMPING = 1e-9  # moves z off a neutral multiplier, which gives the limit of weak damping


class SingularStep(GSTError):
    """``z - L`` has no inverse that the arithmetic can give."""


class Transfer(Protocol):
    """``T = L inverse(z - L)``, the sum of ``(L/z)**k`` from k = 1. Real rows stay real if z is."""

    z: complex  # which is moved a little outwards if it was an eigenvalue

    @property
    def nbytes(self) -> int: ...

    def apply(self, block: Array) -> Array: ...

    def transpose(self, block: Array) -> Array:
        """Without conjugation."""

    def close(self) -> None: ...


class Transfers(Protocol):
    """Makes them for one propagator."""

    is_factorised: bool

    def at(self, z: complex) -> Transfer: ...

    def close(self) -> None: ...


def multipliers_of(transfer: Transfer, eigenvalues: Array) -> Array:
    """Those of L, from the eigenvalues ``λ/(z - λ)`` of the transfer."""
    return transfer.z*eigenvalues/(1 + eigenvalues)
