"""Function spaces, and the flat arrays of owned unknowns that stand for their Functions."""
from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometryBase
from mpi4py import MPI
from pyop2 import op2
from ufl.duals import is_dual

from ..errors import GSTError
from .parallel import Array, anywhere, total

FIELDS = (fd.Function, fd.Cofunction)
MOST_FACTORISED_IN_2D, MOST_FACTORISED_IN_3D = 500_000, 5_000  # unknowns
Field: TypeAlias = fd.Function | fd.Cofunction
Functions: TypeAlias = fd.Function | Sequence[fd.Function]
Cofunctions: TypeAlias = fd.Cofunction | Sequence[fd.Cofunction]
Space: TypeAlias = WithGeometryBase  # a function space or its dual


def name_of(symbol: Field | fd.Constant) -> str:
    return repr(symbol.name if isinstance(symbol, fd.Constant) else symbol.name())


def is_real(space: Space) -> bool:
    return space.ufl_element().family() == "Real"


def has_real_part(space: Space) -> bool:
    return any(is_real(part) for part in space)


def is_restricted(space: Space) -> bool:
    return any(part.boundary_set for part in space)


def primal(space: Space) -> Space:
    return space.dual() if is_dual(space) else space


def plain_space(space: Space) -> Space:
    """The primal space with the same element, neither restricted nor a piece of another space."""
    space = primal(space)
    if len(space) > 1:
        return fd.MixedFunctionSpace([plain_space(part) for part in space]) if is_restricted(space) else space
    if space.parent is None and not space.boundary_set:
        return space
    return fd.FunctionSpace(space.mesh(), space.ufl_element(), name=space.name)


def broken_family(mesh: fd.MeshGeometry) -> str:
    return "DG" if mesh.ufl_cell().is_simplex else "DQ"


def same_space(first: Space, second: Space) -> bool:
    """Whether the two have the same unknowns, be they primal, dual or pieces of a mixed space."""
    def identity(space: Space) -> list[Hashable]:
        return [(id(part.mesh()), part.ufl_element(), part.boundary_set) for part in space]
    return identity(first) == identity(second)


def is_cheap_to_factorise(spaces: Sequence[Space]) -> bool:
    """Whether we may factorise a matrix on these spaces where the user has not asked for it."""
    is_solid = any(part.mesh().topological_dimension == 3 for space in spaces for part in space)
    return sum(space.dim() for space in spaces) <= (MOST_FACTORISED_IN_3D if is_solid else MOST_FACTORISED_IN_2D)


def local_size(space: Space) -> int:
    return space.dof_dset.layout_vec.getLocalSize()


def piece_indices(space: Space, path: Sequence[int]) -> Array:
    """Where ``f.sub(i).sub(j)``, for ``path = (i, j)``, lies among the owned unknowns of ``f``."""
    indices = np.arange(local_size(space))
    for step in path:
        if len(space) > 1:
            start = sum(local_size(part) for part in list(space)[:step])
            space = space[step]
            indices = indices[start:start + local_size(space)]
        else:
            indices = indices[step::space.block_size]
    return indices


def field_slices(spaces: Sequence[Space]) -> list[slice]:
    """Where each field of these spaces lies among their owned unknowns."""
    offsets = np.cumsum([0, *(local_size(part) for space in spaces for part in space)])
    return [slice(start, end) for start, end in zip(offsets, offsets[1:])]


def field_lengths(comm: MPI.Comm, fields: Sequence[slice], values: Array) -> Array:
    """The Euclidean length of each field. Fields have units of their own, so these must never be added or compared."""
    return np.sqrt(total(comm, [np.vdot(values[field], values[field]) for field in fields]))


def relative_differences(comm: MPI.Comm, fields: Sequence[slice], first: Array, second: Array) -> Array:
    """For each field, over the longer of its two values."""
    sizes = np.maximum(field_lengths(comm, fields, first), field_lengths(comm, fields, second))
    return field_lengths(comm, fields, first - second)/np.where(sizes > 0, sizes, 1)


def owned_values(function: Field) -> Array:
    """The owned unknowns of a Function in its plain space. This may be a view of the Function's data."""
    if _is_one_array(function):
        return function.dat.data_ro.reshape(-1)
    space = function.function_space()
    if is_restricted(space):
        whole = fd.Function(plain_space(space))
        function = whole.assign(fd.Function(primal(space), val=function.dat))
    # A Real number is on every rank but, as in PETSc, rank 0 owns it.
    parts = [dat.data_ro.reshape(-1)[:0 if space.comm.rank and is_real(part) else None]
             for part, dat in zip(space, function.dat)]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def set_owned_values(function: Field, values: Array) -> Field:
    if _is_one_array(function):
        function.dat.data_wo.reshape(-1)[:] = values
        return function
    with function.dat.vec_wo as vector:
        vector.array_w[:] = values
    return function


def _is_one_array(function: fd.Function | fd.Cofunction) -> bool:
    """Neither mixed, Real, restricted nor a component. For such a field the general way costs as much as a small step."""
    return type(function.dat) is op2.Dat and not function.function_space().boundary_set


@dataclass(eq=False)
class Layout:
    """How one kind of value on the tape, a field or a few numbers, is laid out as an array."""

    comm: MPI.Comm
    space: Space = None  # None for numbers
    shape: tuple[int, ...] = ()

    @cached_property
    def size(self) -> int:
        if self.space is not None:
            return local_size(self.space)
        return 0 if self.comm.rank else int(np.prod(self.shape))

    @cached_property
    def fields(self) -> list[slice]:
        return [slice(0, self.size)] if self.space is None else field_slices([self.space])

    @cached_property
    def is_numbers(self) -> bool:
        return self.space is None or is_real(self.space)

    def read(self, value: Field | fd.Constant | float | Array) -> Array:
        if isinstance(value, FIELDS):
            return owned_values(value)
        numbers = value.values() if isinstance(value, fd.Constant) else value
        return np.asarray(numbers, dtype=float).reshape(-1)[:self.size]

    def write(self, target: Field | fd.Constant, values: Array) -> Field | fd.Constant:
        if isinstance(target, fd.Constant):
            return target.assign(self.everywhere(values).reshape(self.shape))
        return set_owned_values(target, values)

    def everywhere(self, values: Array) -> Array:
        """The numbers, which rank 0 owns, on every rank."""
        return self.comm.bcast(values) if self.comm.size > 1 else values


class Side:
    """The input or the output of a propagator: one Function or a list of them, as one distributed vector."""

    def __init__(self, spaces: Sequence[Space], names: Sequence[str], is_list: bool):
        self.spaces = list(spaces)
        self.names = list(names)
        self.is_list = is_list
        self.comm = self.spaces[0].comm
        self._offsets = np.cumsum([0, *map(local_size, self.spaces)])
        self.size = int(self._offsets[-1])
        self.fields = field_slices(self.spaces)
        self.dimension = sum(space.dof_dset.layout_vec.getSize() for space in self.spaces)

    def __str__(self) -> str:
        return f"{', '.join(self.names)} ({self.dimension} unknowns)"

    def matches(self, other: Side) -> bool:
        return len(self.spaces) == len(other.spaces) and all(map(same_space, self.spaces, other.spaces))

    def split(self, values: Array) -> list[Array]:
        return [values[..., start:end] for start, end in zip(self._offsets, self._offsets[1:])]

    def functions(self, values: Array, name: str | None = None, dual: bool = False) -> Functions | Cofunctions:
        """New Functions (or Cofunctions) with these values, in a list if this side is one."""
        functions = []
        for index, (space, part) in enumerate(zip(self.spaces, self.split(values))):
            label = f"{name}_{index}" if name and self.is_list else name
            functions.append(set_owned_values(fd.Function(space.dual() if dual else space, name=label), part))
        return functions if self.is_list else functions[0]

    def values(self, given: Functions | Cofunctions, what: str, dual: bool = False) -> Array:
        """The inverse of `functions`, for what a user passed as `what`."""
        functions = as_list(given)
        if len(functions) != len(self.spaces):
            raise GSTError(f"{what} must be a list of {len(self.spaces)}, one for each of {', '.join(self.names)}; "
                           f"got {len(functions)}.")
        kind = fd.Cofunction if dual else fd.Function
        parts = []
        for function, space, name in zip(functions, self.spaces, self.names):
            if not isinstance(function, kind):
                hint = " Make one with assemble(inner(f, TestFunction(V))*dx)." if dual else ""
                raise GSTError(f"{what} must be a {kind.__name__}, not a {type(function).__name__}.{hint}")
            if not same_space(function.function_space(), space):
                raise GSTError(f"{what} is not on the function space of {name}. Interpolate it into that space.")
            parts.append(vector_values(function))
        return np.concatenate(parts)

    def write(self, given: Functions | Cofunctions, values: Array) -> None:
        """Into the user's own Functions, unless they have these values already."""
        for function, part in zip(as_list(given), self.split(values)):
            if anywhere(self.comm, not np.array_equal(vector_values(function), part, equal_nan=True)):
                set_owned_values(function, part)


def side_of(given: fd.Function | Sequence[fd.Function]) -> Side:
    spaces = [function.function_space() for function in as_list(given)]
    return Side([space if is_restricted(space) else plain_space(space) for space in spaces],
                list(map(name_of, as_list(given))), isinstance(given, (list, tuple)))


def vector_values(function: Field) -> Array:
    """A copy of the entries of a Function's PETSc vector, which leaves out restricted nodes."""
    if not is_restricted(function.function_space()):
        return owned_values(function).copy()
    with function.dat.vec_ro as vector:
        return vector.array_r.copy()


def as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, (list, tuple)) else [value]
