"""The shell matrices of ``L* X_F L v = σ² X_I v``, as SLEPc sees them."""
from __future__ import annotations

from collections.abc import Callable

import numpy as np
from firedrake.petsc import PETSc
from slepc4py import SLEPc

from ..support.matrices import vector
from ..support.parallel import Array, anywhere, generator, total
from ..support.shell import Action, Guard, Sizes, shell_matrix, solve_with
from .sweeper import Sweeper


class Pencil:
    """SLEPc's vectors hold the free unknowns, each divided by its unit, so that their lengths have no units."""

    def __init__(self, sweeper: Sweeper):
        self._store, self._extend, self._norm = sweeper.store, sweeper.extend, sweeper.store.norm
        self._free = slice(None) if self._norm.free.all() else np.flatnonzero(self._norm.free)
        self._units = self._norm.units[self._free]
        self._expected = np.empty((0, self._norm.side.size))

    def attach(self, eps: SLEPc.EPS, guard: Guard, companions: Callable[[], Array]) -> None:
        """`companions` gives the vectors that SLEPc is about to ask for, so that one sweep can serve them all."""
        norm, store = self._norm, self._store
        answers: list[tuple[Array, Array]] = []

        def product(block: Array) -> Array:
            if not answers or anywhere(norm.comm, not np.array_equal(block[0], answers[0][0])):
                block = np.concatenate([block, companions()])
                self._extend(block)
                images = store.weights(block) @ store.known.images
                self.expect(images)
                answers[:] = zip(block, norm.apply(images))
            return answers.pop(0)[1][None]

        def inverse(block: Array) -> Array:
            if not anywhere(norm.comm, block.any()):  # Davidson's method would divide by zero
                return generator(norm.comm).standard_normal(block.shape)
            return self._inverse(self._spread(block/self._units))[:, self._free]/self._units

        sizes = Sizes(len(self._units), norm.dimension, norm.comm)
        left, right = (shell_matrix(sizes, sizes, guard.or_identity(self._scaled(form))) for form in (product, norm.apply))
        eps.setOperators(left, right)
        solve_with(eps.getST().getKSP(), guard.or_identity(inverse))

    def vectors(self, block: Array) -> list[PETSc.Vec]:
        return [vector(self._norm.comm, row[self._free]/self._units) for row in block]

    def columns(self, basis: SLEPc.BV, indices: range) -> Array:
        return self.rows(basis.copyVec, indices)

    def rows(self, fill: Callable[[int, PETSc.Vec], object], indices: range) -> Array:
        """The vectors that `fill` writes for these indices."""
        block, work = np.empty((len(indices), len(self._units))), vector(self._norm.comm, self._units)
        for row, index in zip(block, indices):
            fill(index, work)
            row[:] = work.array_r
        work.destroy()
        return self._spread(block*self._units)

    def expect(self, block: Array) -> None:
        """Where the norm has no inverse, name the vectors that SLEPc may next ask to get back from their functionals."""
        if not self._norm.has_inverse:
            outside, _ = self._norm.remainder(block, self._store.known.vectors)
            self._expected = outside/np.maximum(self._norm.lengths(outside), np.finfo(float).tiny)[:, None]

    def _inverse(self, functional: Array) -> Array:
        if self._norm.has_inverse:
            return self._norm.riesz(functional)
        known = self._store.known.vectors
        inside, outside = (total(self._norm.comm, block @ functional[0]) for block in (known, self._expected))
        meant = np.argmax(abs(outside))
        return self._norm.project((inside @ known + outside[meant]*self._expected[meant])[None])

    def _scaled(self, form: Action) -> Action:
        return lambda block: form(self._spread(block*self._units))[:, self._free]*self._units

    def _spread(self, block: Array) -> Array:
        if isinstance(self._free, slice):
            return block
        whole = np.zeros((len(block), self._norm.side.size))
        whole[:, self._free] = block
        return whole
