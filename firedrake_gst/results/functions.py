"""All the Functions of a result in its file: mesh by mesh, and on each mesh space by space."""
from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from pathlib import Path

import firedrake as fd
from mpi4py import MPI

from ..errors import GSTError
from .checkpoint import Checkpoint, opened
from .fields import read_series, write_series
from .meshes import is_points, is_same_mesh, named_apart, read_points, write_points
from .saved import Tree


def write_functions(checkpoint: Checkpoint, functions: Sequence[fd.Function]) -> Tree:
    """Returns the descriptions of the meshes, of the series and of the Functions."""
    meshes: list[fd.MeshGeometry] = []
    spaces: list[tuple[int, object, object]] = []  # a mesh's index, an element and a restriction for each series
    series: list[list[fd.Function]] = []

    def mesh_index(mesh: fd.MeshGeometry) -> int:
        if is_points(mesh):
            mesh_index(mesh._parent_mesh)
        if not any(mesh is known for known in meshes):
            meshes.append(mesh)
        return [mesh is known for known in meshes].index(True)

    def place(field: fd.Function) -> list[int]:
        space = field.function_space()
        key = mesh_index(space.mesh()), space.ufl_element(), space.boundary_set
        if key not in spaces:
            spaces.append(key)
            series.append([])
        index = spaces.index(key)
        series[index].append(field)
        return [index, len(series[index]) - 1]

    places = [{"name": function.name(), "fields": list(map(place, function.subfunctions))} for function in functions]
    layout: Tree = {"meshes": [], "series": [None]*len(series), "functions": places}
    taken: set[str] = set()
    for number, mesh in enumerate(meshes):
        own_name = mesh.name
        with nullcontext() if is_points(mesh) else named_apart(mesh, taken):
            if is_points(mesh):
                description = write_points(checkpoint, mesh, f"points_{number}") | {"parent": mesh_index(mesh._parent_mesh)}
            else:
                checkpoint.save_mesh(mesh)
                description = {"name": mesh.name, "label": own_name}
            layout["meshes"].append(description)
            for index, (on_mesh, _, _) in enumerate(spaces):
                if on_mesh == number:
                    layout["series"][index] = write_series(checkpoint, f"series_{index}", series[index]) | {"mesh": number}
    return layout


def read_functions(comm: MPI.Comm, path: Path, layout: Tree, given: Sequence[fd.MeshGeometry]) -> list[fd.Function]:
    """`given` are the user's meshes, which stand in for their copies in the file."""
    names = [_names(description) for description in layout["meshes"]]
    for mesh in given:
        if not any(mesh.name in of_mesh for of_mesh in names):
            raise GSTError(f"mesh is named {mesh.name!r}, but the result in {path} is on a mesh named "
                           f"{layout['meshes'][0]['name']!r}. Give that mesh, or leave mesh out.")
    meshes: list[fd.MeshGeometry] = []
    series: dict[int, list[fd.Function]] = {}
    unused = list(given)
    for number, description in enumerate(layout["meshes"]):
        # Opened anew, as a CheckpointFile confuses what it has loaded for two meshes with one topology.
        with opened(comm, path, "r") as checkpoint:
            if "parent" in description:
                mesh = saved = read_points(checkpoint, description, meshes[description["parent"]])
            else:
                saved = checkpoint.file.load_mesh(description["name"])
                mesh = next((own for own in unused if own.name in names[number] and is_same_mesh(saved, own)), saved)
                unused = [own for own in unused if own is not mesh]
            meshes.append(mesh)
            for index, of_series in enumerate(layout["series"]):
                if of_series["mesh"] == number:
                    series[index] = read_series(checkpoint, of_series, saved, mesh)
    if unused:
        raise GSTError(f"mesh is not the mesh that {path} was saved on, although it has its name. Load it from that file, "
                       "or leave mesh out.")
    return [_joined([series[index][place] for index, place in function["fields"]], function["name"])
            for function in layout["functions"]]


def _names(description: Tree) -> list[str]:
    """The name that a mesh has in the file, and the one that it had. Points are always made anew."""
    return [] if "parent" in description else [description["name"], description.get("label")]


def _joined(fields: list[fd.Function], name: str) -> fd.Function:
    if len(fields) == 1:
        fields[0].rename(name)
        return fields[0]
    function = fd.Function(fd.MixedFunctionSpace([field.function_space() for field in fields]), name=name)
    for piece, field in zip(function.subfunctions, fields):
        piece.dat.data_wo[...] = field.dat.data_ro
    return function
