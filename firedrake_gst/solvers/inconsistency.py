"""What the model's solver makes of a singular system whose right-hand side is not in the range.

With a nullspace, a solver gives a solution x orthogonal to it and leaves a residual in a few directions. Which ones
depends on the solver: under left preconditioning by P they are P times the modes. Our own inverse leaves its residual
in the border instead. The two differ by a matrix of low rank, which is found by running the model's solver on the
directions that are outside the range. A mode that is only nearly null is no other case.
"""
from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..errors import StepError
from ..support.maps import LowRank, Map, Projection, Scaling, Sum
from ..support.parallel import Array, generator, length, total
from ..support.spaces import field_lengths, owned_values, set_owned_values
from ..tape.records import Node, layout_of
from .jacobian import Point
from .model_solver import Stop
from .nullspaces import Border, row_lengths
from .performance import known_solutions
from .scales import Scales
from .system import LinearSystem

# All are relative, with the fields and the equations in balanced units.
NULL = 1e-13  # the product with a mode that is null but for rounding
CONSISTENT = 1e-8  # the part of a right-hand side outside the range that no solver notices
INCONSISTENT = 1e-5  # the part that the model's solver must have been able to deal with
SOLVER_TOLERANCE = 1e-11  # to which the model's solver is run
REPEATABLE = 1e-4  # the gap between the model's solver and our account of it, on a further right-hand side
NULL_PIVOTS = {"mat_mumps_icntl_24": 1}


@dataclass
class Correction:
    """`difference` is what the model's solver adds to our inverse. On the `unsolvable` rows it fails."""

    scales: Scales
    difference: LowRank | None
    unsolvable: Array

    def require_solvable(self, block: Array) -> None:
        scales = self.scales
        outside = total(scales.comm, block @ self.unsolvable.T)
        if np.any(abs(outside) > INCONSISTENT*row_lengths(scales, block*scales.weights)[:, None]):
            raise StepError(
                "a perturbation takes the right-hand side out of the range of this singular Jacobian. There the model's "
                "solver fails, or gives what rounding makes of it, so the model has no derivative. Pass the left nullspace "
                "as transpose_nullspace=, which takes that part out, or allow only perturbations that keep the equation "
                "consistent, with ic_bcs or ic_constraint.")


class SingularSystem:
    """A Jacobian with a declared nullspace, at one point. `inverse` is ours, of the bordered system."""

    def __init__(self, system: LinearSystem, point: Point, inverse: Map):
        self._system, self._point, self._inverse = system, point, inverse
        self.scales = scales = system.jacobian.scales(point)
        self._operator = operator = system.jacobian.at(point)
        border, declared_left = Border(system.nullspaces, scales), system.nullspaces.left
        self.off_left: Map = Scaling() if declared_left is None else Projection(scales.comm, declared_left, True)
        self._modes = border.modes
        self._is_null = (row_lengths(scales, scales.weights*operator.apply(border.modes))
                         <= NULL*row_lengths(scales, border.modes/scales.units))
        left = border.left/row_lengths(scales, border.left/scales.weights)[:, None]
        images = operator.transpose(left)
        is_left_null = np.all(row_lengths(scales, scales.units*images) <= NULL)
        if not is_left_null:
            left = left - inverse.transpose(images)
        # The product of a right-hand side with these is what our inverse leaves in the border.
        self._left = self.off_left.apply(left)*scales.free
        self._is_left_over = row_lengths(scales, self._left/scales.weights) > CONSISTENT
        if not self._is_left_over.any():  # as is usual, and each step keeps this object
            self._left = self._left[:0].copy()
        self.is_exact = bool((system.nullspaces.right is None or self._is_null.all())
                             and (declared_left is None or is_left_null))

    def null_vectors(self) -> Array:
        """The true ones, also if only those of the transpose were declared."""
        if self._is_null.all():
            return self._modes
        return self._modes - self._inverse.apply(self._operator.apply(self._modes))

    def reached(self, terms: Sequence[tuple[Node, Map]] | None) -> tuple[int, ...]:
        """In which of the directions outside the range these terms, or any, can move the right-hand side."""
        options, scales = self._system.options, self.scales
        if self._system.nullspaces.left is not None and not options.is_one_linear_solve:
            return ()  # Newton's method goes on until the residual lies in the declared left nullspace
        rows = np.flatnonzero(self._is_left_over)
        if terms is None or not len(rows):
            return tuple(rows)
        is_reached = ~self._is_null[rows]
        noise = scales.free*generator(scales.comm, 4).standard_normal(len(scales.free))
        block = np.concatenate([[scales.weights*noise/length(scales.comm, noise)], self._left[rows]])
        for node, term in terms:
            typical, *found = (field_lengths(scales.comm, layout_of(node).fields, row) for row in term.transpose(block))
            is_reached |= np.any(np.array(found) > CONSISTENT*typical, axis=1)
        return tuple(rows[is_reached])

    def correction(self, rows: Sequence[int]) -> Correction:
        scales, left = self.scales, self._left[list(rows)]
        outside = self._normalised(self.off_left.apply(left/scales.weights**2))
        inside = self._normalised(self._operator.apply(known_solutions(self._system, self._point, 2)))
        given = outside + inside[0]  # or the solution may be zero, which no relative tolerance reaches
        self._point.load()
        options = self._system.options.robust().linear(SOLVER_TOLERANCE)
        if self._system.is_direct and self._is_null.any() and not self._is_null[list(rows)].any():
            options |= NULL_PIVOTS  # an LU then gives what it would without rounding
        with closing(self._system.model_solver(self._point, options)) as solver:
            outcomes = [solver.solve(vector) for vector in given]
            is_solved = np.array([stop is not Stop.FAILURE for _, stop in outcomes])
            if not is_solved.any():
                return Correction(scales, None, left)
            solved, given = self._off_null(np.array([values for values, _ in outcomes])[is_solved]), given[is_solved]
            weights = np.linalg.solve(total(scales.comm, left[is_solved] @ given.T), left[is_solved])
            difference = LowRank(scales.comm, solved - self._inverse.apply(given), weights)
            further = inside[1:] + np.sqrt(0.5)*outside[is_solved].sum(axis=0)
            self._point.load()
            found, stop = solver.solve(further[0])
        expected = Sum(self._inverse, difference).apply(further)
        gap = length(scales.comm, (self._off_null(found[None]) - expected)/scales.units)
        if stop is Stop.FAILURE or not gap <= REPEATABLE*length(scales.comm, expected/scales.units):
            return Correction(scales, None, left)
        return Correction(scales, difference, left[~is_solved])

    def correction_for_shift(self, rows: Sequence[int]) -> Correction:
        """For a preconditioner that is the matrix plus any multiple of the mass matrix."""
        space, left = self._system.jacobian.layout.space, self._left[list(rows)]
        modes = [set_owned_values(fd.Function(space), mode) for mode in self._modes[list(rows)]]
        images = np.array([owned_values(fd.assemble(fd.inner(mode, fd.TestFunction(space))*fd.dx)) for mode in modes])
        weights = np.linalg.solve(total(self.scales.comm, left @ images.T), left)
        return Correction(self.scales, LowRank(self.scales.comm, -self._inverse.apply(images), weights), left[:0])

    def _normalised(self, given: Array) -> Array:
        return given/row_lengths(self.scales, given*self.scales.weights)[:, None]

    def _off_null(self, block: Array) -> Array:
        return Projection(self.scales.comm, self._modes[self._is_null], complement=True).apply(block)
