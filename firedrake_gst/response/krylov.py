"""Transfers by a Krylov method on L, for models that must not be factorised.

Krylov spaces do not depend on z, and an analysis solves many times with each z. So one real subspace is kept for all
solves, and each sweeps only for what the subspace lacks. PETSc's methods begin afresh every time.
"""
from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.linalg
from mpi4py import MPI

from ..eigen.balance import Balance
from ..eigen.rows import beside, on_complex, products, total_of
from ..errors import GSTError
from ..support.parallel import Array, length
from ..support.shell import Action

RESIDUAL = 1e-10  # relative to the right-hand side
ROUNDING = 1e-14  # the least residual that can be reached, relative to the solution
NEGLIGIBLE = 1e-8  # what is left of a direction that the subspace has already
FEWEST_STEPS, GROWTH = 8, 0.08  # between two dense solves: at least so many sweeps, and this share of the subspace
FEWEST_VECTORS, MOST_VECTORS = 60, 500
POWER_RATIO, HIGHEST_POWER = 5, 125  # odd, so that Crank-Nicolson's stiff modes stay near -1
MOST_DAMPING = 3  # e-foldings of z over one power
MOST_IDLE_RESTARTS = 3


class KrylovTransfers:
    is_factorised = False

    def __init__(self, tangent: Action, adjoint: Action, balance: Balance, room: int):
        comm, side = balance.comm, balance.side
        affordable = room//(4*8*max(1, comm.allreduce(side.size, MPI.MAX)))
        capacity = min(max(FEWEST_VECTORS, min(affordable, MOST_VECTORS)), side.dimension)
        self.balance = balance
        self.forward = RecycledSubspace(comm, balance.on_states(tangent), side.size, side.dimension, capacity)
        self.backward = RecycledSubspace(comm, balance.on_functionals(adjoint), side.size, side.dimension, capacity)

    def at(self, z: complex) -> KrylovTransfer:
        return KrylovTransfer(self, z if z.imag else z.real)

    def close(self) -> None:
        del self.forward, self.backward


class KrylovTransfer:
    nbytes = 0

    def __init__(self, owner: KrylovTransfers, z: complex):
        self._owner, self.z, self._scales = owner, z, owner.balance.scales

    def apply(self, block: Array) -> Array:
        return self._through(self._owner.forward, block/self._scales)*self._scales

    def transpose(self, block: Array) -> Array:
        return self._through(self._owner.backward, block*self._scales)/self._scales

    def close(self) -> None:
        pass

    def _through(self, subspace: RecycledSubspace, block: Array) -> Array:
        return np.array([subspace.transfer(self.z, row) for row in block])


class RecycledSubspace:
    """Orthonormal rows with their images under a power M of L, on which ``(z - M) x = b`` is solved by Galerkin's method.

    A short step would need so many rows that their upkeep cost more than the sweeps. So the power rises whenever
    one solve fills the subspace.
    """

    def __init__(self, comm: MPI.Comm, sweep: Action, size: int, dimension: int, capacity: int):
        self._comm, self._sweep, self._dimension, self._capacity = comm, sweep, dimension, capacity
        self._vectors, self._images = np.empty((capacity, size)), np.empty((capacity, size))
        self._projection, self._count, self._power = np.empty((capacity, capacity)), 0, 1
        self._last_solver: tuple[complex, Callable[[Array], Array]] | None = None

    def transfer(self, z: complex, given: Array) -> Array:
        """The sum of ``(L/z)**k given``: the terms below the power one by one, and the rest by a transfer of M."""
        while True:
            term, early = given[None], 0*given
            for _ in range(self._power - 1):
                term = on_complex(self._sweep, term)/z
                early = early + term[0]
            may_rise = (self._capacity < self._dimension and self._power < HIGHEST_POWER
                        and abs(POWER_RATIO*self._power*np.log(abs(z))) < MOST_DAMPING)
            if (late := self._solved_image(z**self._power, given + early, may_rise)) is not None:
                return early + late
            self._power, self._count, self._last_solver = POWER_RATIO*self._power, 0, None

    def _solved_image(self, z: complex, given: Array, may_rise: bool) -> Array | None:
        """M x, or None if a higher power should be taken."""
        size, capacity, added = self._length(given), self._capacity, 0
        solution, image, start = 0*given, 0*given, given
        least, idle = size, 0
        while True:
            vectors, images = self._vectors[:self._count], self._images[:self._count]
            weights = self._solver(z)(total_of(self._comm, _times(start, vectors.T)))
            change, change_image = _times(weights, vectors), _times(weights, images)
            residual = start - z*change + change_image
            left = self._length(residual)
            if left <= RESIDUAL*size + ROUNDING*self._length(solution + change):
                return image + change_image
            if self._count < capacity and self._extend(residual):
                added += self._count - len(vectors)
                continue
            if may_rise and added >= capacity:
                return None
            least, idle = (left, 0) if left < least/2 else (least, idle + 1)
            if idle > MOST_IDLE_RESTARTS or not np.isfinite(left):
                raise GSTError(
                    f"The Krylov solve with the propagator stalled at a relative residual of {least/size:.1e}, with "
                    f"{capacity} vectors. Either a neutral mode has this very frequency, or the step is short: record a "
                    "longer one, raise memory= of the Propagator, or pass factorise=True.")
            solution, image, start = solution + change, image + change_image, residual
            if self._count == capacity < self._dimension:
                self._keep_slowest(z)

    def _length(self, values: Array) -> float:
        return length(self._comm, abs(values))

    def _solver(self, z: complex) -> Callable[[Array], Array]:
        if not self._count:
            return np.copy
        if self._last_solver is None or self._last_solver[0] != z:
            shifted = z*np.eye(self._count) - self._projection[:self._count, :self._count]
            factor = scipy.linalg.lu_factor(shifted + ROUNDING*np.eye(self._count), check_finite=False)
            self._last_solver = z, lambda given: self._comm.bcast(on_complex(
                lambda rows: scipy.linalg.lu_solve(factor, rows.T, check_finite=False).T, given[None])[0])
        return self._last_solver[1]

    def _extend(self, residual: Array) -> bool:
        """By Arnoldi steps from a residual. False if it has nothing new."""
        before = self._count
        end = min(self._capacity, before + max(FEWEST_STEPS, int(GROWTH*before)))
        parts = np.array([residual.real, residual.imag])
        block = np.linalg.eigh(products(self._comm, parts, parts))[1].T[1:] @ parts
        while self._count < end and len(block):
            block = self._append(block)
        self._last_solver = None
        return self._count > before

    def _append(self, block: Array) -> Array:
        """The image of what is new in one row."""
        comm, count = self._comm, self._count
        rest = beside(comm, block, self._vectors[:count])
        if not (size := length(comm, rest)) > NEGLIGIBLE*length(comm, block):
            return block[:0]
        self._vectors[count] = self._images[count] = rest[0]/size
        for _ in range(self._power):
            self._images[count] = self._sweep(self._images[count:count + 1])[0]
        self._projection[:count + 1, count] = products(comm, self._vectors[:count + 1], self._images[count])
        self._projection[count, :count] = products(comm, self._images[:count], self._vectors[count])
        self._count += 1
        return self._images[count:count + 1]

    def _keep_slowest(self, z: complex) -> None:
        """Half of the subspace: the Schur vectors with Ritz values nearest z, which are the dearest to find again."""
        count = self._count
        matrix = self._projection[:count, :count]

        def distance(real: Array, imaginary: Array) -> Array:
            return np.hypot(real - z.real, abs(imaginary) - abs(z.imag))

        form, rotation = scipy.linalg.schur(matrix)
        values = np.linalg.eigvals(form)
        distances = distance(values.real, values.imag)
        _, rotation, _, _, kept, *_ = scipy.linalg.lapack.dtrsen(distances < np.median(distances), form, rotation, job="N")
        weights = self._comm.bcast(rotation[:, :kept].T)
        self._count, self._last_solver = len(weights), None
        self._projection[:self._count, :self._count] = weights @ matrix @ weights.T
        for rows in (self._vectors, self._images):
            rows[:self._count] = weights @ rows[:count]


def _times(row: Array, matrix: Array) -> Array:
    """Without the complex copy of a real matrix that numpy would make."""
    return on_complex(lambda rows: rows @ matrix, row[None])[0]
