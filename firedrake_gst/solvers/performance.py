"""What the model's own solver does to a test vector, whatever its options are called."""
from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from ..support.maps import Map, Projection, Scaling
from ..support.parallel import Array, generator, length, total
from ..support.spaces import set_owned_values
from .jacobian import Point
from .model_solver import ModelSolver, Stop
from .nullspaces import row_lengths
from .system import LinearSystem

EXACT = 1e-6  # an error below this needs no explanation
STABLE_RESIDUAL = 1e-12  # nor does one that leaves only this residual


@dataclass
class Performance:
    """Errors are relative, with the fields in balanced units, and leave out the nullspace."""

    stop: Stop
    error: float
    residual: float
    noise: float  # how far the solver is from linear: its tolerances and its rounding show here, and a bias does not
    null_part: float  # of the solution

    @property
    def is_exact(self) -> bool:
        return self.error <= EXACT or self.residual <= STABLE_RESIDUAL


def performance(system: LinearSystem, point: Point) -> Performance:
    return performances(system, [point])[0]


def performances(system: LinearSystem, points: Sequence[Point]) -> list[Performance]:
    """Of one solver at these points in turn, so that what it keeps from an earlier matrix shows."""
    points[0].load()
    with closing(system.model_solver(points[0], system.options.relative())) as solver:
        return [_performance(system, point, solver) for point in points]


def _performance(system: LinearSystem, point: Point, solver: ModelSolver) -> Performance:
    scales, operator = system.jacobian.scales(point), system.jacobian.at(point)
    comm, modes = scales.comm, system.nullspaces.modes
    off_nullspace: Map = Scaling() if modes is None else Projection(comm, modes, complement=True)

    def size(values: Array) -> float:
        return length(comm, values/scales.units)

    known = known_solutions(system, point, 2)
    if not size(known[0]):
        return Performance(Stop.TOLERANCE, 0.0, 0.0, 0.0, 0.0)
    given = operator.apply(known)
    point.load()
    set_owned_values(solver.state, point.state[point.solution])
    raw, stop = solver.solve(given[0])
    if stop is Stop.FAILURE:
        return Performance(stop, 0.0, 0.0, 0.0, float(not solver.removes_nullspace))
    solution = off_nullspace.apply(raw[None])
    residual = length(comm, scales.weights*(operator.apply(solution) - given[0]))/size(known[0])
    found = Performance(stop, size(solution - known[0])/size(known[0]), residual, 0.0,
                        size(raw - solution)/size(known[0]))
    if stop is Stop.COUNT and not found.is_exact:
        second, both = (solver.solve(vector)[0] for vector in (given[1], given[0] + given[1]))
        found.noise = size(off_nullspace.apply((both - raw - second)[None]))/size(known[0])
    return found


def known_solutions(system: LinearSystem, point: Point, count: int) -> Array:
    """Random vectors that the solver should give back: neither they nor their products are in a declared nullspace."""
    scales, (_, left) = system.jacobian.scales(point), system.nullspaces
    block = scales.free*generator(scales.comm, 3).standard_normal((count, len(scales.free)))
    if (normals := system.nullspaces.modes) is not None:
        if left is not None:
            normals = np.concatenate([normals, system.jacobian.at(point).transpose(left)])
        normals = normals*scales.units*scales.free
        lengths = row_lengths(scales, normals)
        normals = normals[lengths > 0]/lengths[lengths > 0, None]
        gram = total(scales.comm, normals @ normals.T)
        block = block - total(scales.comm, block @ normals.T) @ np.linalg.pinv(gram, hermitian=True) @ normals
    return block*scales.units
