"""The fields of one function space in the file of a result: a *series* of them.

A `CheckpointFile` keeps Lagrange elements exactly, and others only as far as a discontinuous space holds them. So those
others are kept as samples, from which their unknowns come back to rounding.
"""
from __future__ import annotations

import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from finat.ufl import FiniteElementBase
from firedrake.functionspaceimpl import WithGeometry

from ..errors import GSTError, warn
from ..support import elements
from ..support.matching import matching
from ..support.parallel import Array, length
from ..support.polynomials import as_polynomials
from ..support.sampling import for_files
from ..support.spaces import is_real, owned_values, plain_space, set_owned_values
from .checkpoint import Checkpoint
from .meshes import in_input_order, is_input_ordering, is_points
from .saved import Tree

PICKLED = "pickle:"
SAME_FIELD = 1e-10  # the relative difference that rounding explains
FOR_EXACT_FIELDS = "For the exact ones, load the file on as many ranks as saved it, and leave mesh out."


def write_series(checkpoint: Checkpoint, name: str, series: Sequence[fd.Function]) -> Tree:
    space = series[0].function_space()
    element = space.ufl_element()
    description = {"name": name, "count": len(series), "element": _element_text(element),
                   "restricted": sorted((marker if isinstance(marker, str) else int(marker)
                                         for marker in space.boundary_set), key=str)}
    if is_real(space):
        return description | {"kind": "real", "values": [field.dat.data_ro.ravel().tolist() for field in series]}
    if is_points(space.mesh()):
        checkpoint.write_rows(name, np.stack([in_input_order(field) for field in series], axis=1))
        return description | {"kind": "points"}
    plain = plain_space(space)
    copies = (set_owned_values(fd.Function(plain, name=name), owned_values(field)) for field in series)
    if element.family() in elements.LAGRANGE and elements.is_lagrange(element) and not elements.is_macroelement(element):
        for index, copy in enumerate(copies):
            checkpoint.save_function(copy, index)
        return description | {"kind": "function"}
    samples = for_files(plain)
    checkpoint.write_rows(f"{name}_points", samples.points)
    for index, copy in enumerate(copies):
        checkpoint.write_rows(f"{name}_{index}", samples.matrix.apply(owned_values(copy)[None])[0])
        if elements.may_depend_on_ranks(space.ufl_element()):
            checkpoint.save_function(fd.Function(as_polynomials(copy), name=name), index)
    return description | {"kind": "samples"}


def read_series(checkpoint: Checkpoint, description: Tree, saved: fd.MeshGeometry,
                mesh: fd.MeshGeometry) -> list[fd.Function]:
    """`saved` is the mesh in the file, and `mesh` is that one or the user's copy of it."""
    name, indices = description["name"], range(description["count"])
    if description["kind"] == "real":
        return [_real(_constants(mesh, "R", description), values) for values in description["values"]]
    if description["kind"] == "points":
        return [_at_points(mesh, description, checkpoint.read_rows(name, index)) for index in indices]

    def load_functions() -> list[fd.Function]:
        return _moved([checkpoint.file.load_function(saved, name, index) for index in indices], mesh)

    if description["kind"] == "function":
        series = load_functions()
    else:
        space = fd.FunctionSpace(mesh, _element(description["element"]))
        series = _from_samples(space, checkpoint.read_rows(f"{name}_points"), len(indices),
                               lambda index: checkpoint.read_rows(f"{name}_{index}"))
        if not series:
            series = _at_other_points(space, load_functions)
        elif elements.may_depend_on_ranks(element := space.ufl_element()) and elements.is_lagrange(element):
            _warn_of_other_pieces(series, load_functions())
    if markers := description["restricted"]:
        restricted = fd.RestrictedFunctionSpace(series[0].function_space(), markers)
        return [fd.Function(restricted).assign(field) for field in series]
    return series


def _from_samples(space: WithGeometry, points: Array, count: int, values: Callable[[int], Array]) -> list[fd.Function]:
    """Empty if these are not the sample points of the space."""
    samples = for_files(space)
    order = matching(space.comm, points, samples.points, samples.tolerance)
    if order is None:
        return []
    return [set_owned_values(fd.Function(space), samples.fit.apply(order.apply(values(index)[None]))[0])
            for index in range(count)]


def _moved(series: list[fd.Function], mesh: fd.MeshGeometry) -> list[fd.Function]:
    space = series[0].function_space()
    if space.mesh() is mesh:
        return series
    samples = for_files(space)
    return _from_samples(fd.FunctionSpace(mesh, space.ufl_element()), samples.points, len(series),
                         lambda index: samples.matrix.apply(owned_values(series[index])[None])[0]) or _no_such_points(space)


def _at_other_points(space: WithGeometry, load_polynomials: Callable[[], list[fd.Function]]) -> list[fd.Function]:
    if not elements.may_depend_on_ranks(space.ufl_element()):
        return _no_such_points(space)
    warn(space.comm, f"The space {space.ufl_element()} is not symmetric in its cells, so its points move when the mesh is "
                     "numbered anew. Its fields were fitted to the new points, and are not exact. "
                     + FOR_EXACT_FIELDS)
    return [fd.Function(space).interpolate(polynomials) for polynomials in load_polynomials()]


def _warn_of_other_pieces(series: list[fd.Function], polynomials: list[fd.Function]) -> None:
    """The nodes of a macroelement may be symmetric in its cell, while its pieces are not."""
    space = series[0].function_space()
    for field, saved in zip(series, polynomials):
        ours, theirs = owned_values(as_polynomials(field)), owned_values(saved)
        if length(space.comm, ours - theirs) > SAME_FIELD*length(space.comm, theirs):
            return warn(space.comm, f"The space {space.ufl_element()} is not symmetric in its cells, so its pieces change "
                        f"when the mesh is numbered anew. Its fields are exact only at the nodes. {FOR_EXACT_FIELDS}")


def _no_such_points(space: WithGeometry) -> list[fd.Function]:
    raise GSTError(f"The points at which the file has a field of {space.ufl_element()} are not those of the mesh. Load it "
                   "on as many ranks as saved it, and leave mesh out. If that is what you did, the file is damaged.")


def _element_text(element: FiniteElementBase) -> str:
    """As a `CheckpointFile` keeps its own: by ``repr``, or pickled if that does not tell all, as for a user's own rule."""
    with suppress(NameError, SyntaxError, TypeError):
        if _element(repr(element)) == element:
            return repr(element)
    return PICKLED + pickle.dumps(element).hex()


def _element(text: str) -> FiniteElementBase:
    if text.startswith(PICKLED):
        return pickle.loads(bytes.fromhex(text.removeprefix(PICKLED)))
    return eval(text, {**vars(ufl), **vars(finat.ufl)})


def _constants(mesh: fd.MeshGeometry, family: str, description: Tree) -> WithGeometry:
    if "element" in description:
        return fd.FunctionSpace(mesh, _element(description["element"]))
    shape = tuple(description["shape"])  # of format 1
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, family, 0, dim=shape[0])
    return fd.TensorFunctionSpace(mesh, family, 0, shape=shape) if shape else fd.FunctionSpace(mesh, family, 0)


def _real(space: WithGeometry, values: list[float]) -> fd.Function:
    function = fd.Function(space)
    function.dat.data[...] = np.reshape(values, function.dat.data_ro.shape)
    return function


def _at_points(mesh: fd.MeshGeometry, description: Tree, rows: Array) -> fd.Function:
    listed = mesh if is_input_ordering(mesh) else mesh.input_ordering
    function = set_owned_values(fd.Function(_constants(listed, "DG", description)), rows.ravel())
    return function if listed is mesh else fd.Function(_constants(mesh, "DG", description)).interpolate(function)
