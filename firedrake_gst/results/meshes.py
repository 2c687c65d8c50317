"""Meshes in the file of a result. That covers what a `CheckpointFile` cannot hold: points, and meshes of one name."""
from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import firedrake as fd
import numpy as np
from firedrake.mesh import AbstractMeshTopology, ExtrudedMeshTopology

from ..errors import GSTError
from ..support.cells import cell_values
from ..support.matching import matching
from ..support.parallel import Array, bounding_box
from ..support.sampling import COORDINATE_ROUNDING, for_files
from ..support.spaces import owned_values
from .checkpoint import Checkpoint
from .saved import Tree

TOLERANCE_GROWTH = 4  # for points that are not all found with the tolerance that they were placed with
MOST_TOLERANCE = 1e6


def is_points(mesh: fd.MeshGeometry) -> bool:
    return not mesh.topological_dimension


def is_input_ordering(mesh: fd.MeshGeometry) -> bool:
    return is_points(mesh) and is_points(mesh._parent_mesh)


def in_input_order(function: fd.Function) -> Array:
    """A row for each point, in the order in which the user listed them."""
    space = function.function_space()
    if not is_input_ordering(space.mesh()):
        function = fd.Function(fd.FunctionSpace(space.mesh().input_ordering, space.ufl_element())).interpolate(function)
    return owned_values(function).reshape(-1, space.block_size)


def write_points(checkpoint: Checkpoint, mesh: fd.MeshGeometry, name: str) -> Tree:
    if is_input_ordering(mesh):
        return {}
    checkpoint.write_rows(name, in_input_order(mesh.input_ordering.coordinates))
    return {"coordinates": name, "tolerance": mesh.tolerance, "found": _count(mesh), "label": mesh.name}


def read_points(checkpoint: Checkpoint, description: Tree, parent: fd.MeshGeometry) -> fd.MeshGeometry:
    if is_points(parent):
        return parent.input_ordering
    points, own_tolerance = checkpoint.read_rows(description["coordinates"]), parent.tolerance
    tolerance = description.get("tolerance", own_tolerance)  # format 1 has none, and only points that were found
    wanted = description.get("found", parent.comm.allreduce(len(points)))
    try:
        while tolerance < MOST_TOLERANCE:
            mesh = fd.VertexOnlyMesh(parent, points, missing_points_behaviour="ignore", tolerance=tolerance,
                                     redundant=False, name=description.get("label"))
            if _count(mesh) >= wanted:
                return mesh
            tolerance = max(TOLERANCE_GROWTH*tolerance, np.finfo(float).eps)
    finally:
        parent.tolerance = own_tolerance
    raise GSTError("The points of a VertexOnlyMesh in this file are not in their mesh, which must have been moved after "
                   "they were placed. Make them again on the moved mesh, and save again.")


def _count(mesh: fd.MeshGeometry) -> int:
    return mesh.comm.allreduce(int(mesh.cell_set.size))


@contextmanager
def named_apart(mesh: fd.MeshGeometry, taken: set[str]) -> Iterator[None]:
    """Gives new names, for a while, to those parts of a mesh that the file would take for an earlier mesh's."""
    parts = [mesh, mesh.topology]
    if mesh.extruded:
        parts += [mesh.topology._base_mesh, *([mesh._base_mesh] if mesh._base_mesh else [])]
    with ExitStack() as undo:
        for part in parts:
            name, number = part.name, 0
            while name in taken:
                number += 1
                name = f"{part.name}_{number}"
            if number:
                undo.callback(_rename, part, part.name)
                _rename(part, name)
            taken.add(name)
        yield


def _rename(part: fd.MeshGeometry | AbstractMeshTopology, name: str) -> None:
    part.name = name
    if not isinstance(part, (fd.MeshGeometry, ExtrudedMeshTopology)):  # which has the plex of its base
        part.topology_dm.setName(name)


def is_same_mesh(first: fd.MeshGeometry, second: fd.MeshGeometry) -> bool:
    """Whether they have the same cells in the same places, however they are numbered and divided among the ranks."""
    if first.coordinates.ufl_element() != second.coordinates.ufl_element():
        return False
    ours, theirs = (for_files(mesh.coordinates.function_space()) for mesh in (first, second))
    if matching(first.comm, theirs.points, ours.points, ours.tolerance) is None:
        return False
    # The samples are in the unit box, so the boxes must agree too. Each axis has a scale of its own.
    box, other = (np.array(bounding_box(mesh.comm, cell_values(mesh.coordinates).reshape(-1, mesh.geometric_dimension)))
                  for mesh in (first, second))
    return bool(np.all(abs(box - other) <= ours.tolerance*(box[1] - box[0]) + COORDINATE_ROUNDING*abs(box)))
