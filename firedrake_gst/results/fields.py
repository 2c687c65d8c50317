"""Functions in a `CheckpointFile`, one field at a time.

That covers what it cannot hold by itself: Real and restricted spaces, points, and meshes that share a name.
"""
from __future__ import annotations

from contextlib import ExitStack
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import GSTError
from ..support.parallel import Array, first_index, length
from ..support.spaces import as_list, is_real, owned_values, plain_space, set_owned_values

Description = dict[str, Any]


class FieldWriter(ExitStack):
    """Meshes keep the names that they are saved under until the context ends."""

    def __init__(self, file: Any, group: str):  # not h5py's group: a file cannot close while one is held
        super().__init__()
        self._file, self._group = file, group
        self.meshes: list[Description] = []
        self._indices: dict[int, int] = {}
        self._names: dict[str, Any] = {}

    def write(self, name: str, series: list[Any]) -> Description:
        """`series` has a Function, or a list of them, for each triplet."""
        members = [[self._write_field(f"{name}_{member}_{field}", parts)
                    for field, parts in enumerate(zip(*(function.subfunctions for function in functions)))]
                   for member, functions in enumerate(zip(*map(as_list, series)))]
        return {"is_list": isinstance(series[0], list), "functions": members}

    def _write_field(self, name: str, series: tuple[Any, ...]) -> Description:
        space = series[0].function_space()
        description = {"name": name, "mesh": self._mesh_index(space.mesh()), "shape": list(space.value_shape)}
        if is_real(space):
            return description | {"kind": "real", "values": [part.dat.data_ro.ravel().tolist() for part in series]}
        if not space.mesh().topological_dimension:
            values = np.stack([owned_values(part).reshape(-1, space.block_size) for part in series], axis=1)
            self.write_rows(name, values)
            return description | {"kind": "points"}
        for index, part in enumerate(series):
            self._file.save_function(set_owned_values(fd.Function(plain_space(space), name=name), owned_values(part)), index)
        return description | {"kind": "function", "restricted": sorted(space.boundary_set, key=str)}

    def _mesh_index(self, mesh: Any) -> int:
        if id(mesh) not in self._indices:
            if mesh.topological_dimension:
                self._name_uniquely(mesh)
                description = {"name": mesh.name, "size": _size(mesh), "coordinates": f"coordinates_{len(self.meshes)}"}
                self._file.save_function(fd.Function(mesh.coordinates, name=description["coordinates"]))
            else:
                description = {"parent": self._mesh_index(mesh._parent_mesh), "coordinates": f"points_{len(self.meshes)}"}
                points = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
                self.write_rows(description["coordinates"], points)
            self._indices[id(mesh)] = len(self.meshes)
            self.meshes.append(description)
        return self._indices[id(mesh)]

    def _name_uniquely(self, mesh: Any) -> None:
        """The file would take a second mesh with the default name for the first."""
        base = getattr(mesh, "_base_mesh", None) if mesh.extruded else None
        for part in (mesh, mesh.topology, *((base, base.topology) if base else ())):
            if self._names.setdefault(part.name, part) is not part:
                self.callback(_rename, part, part.name)
                _rename(part, f"{part.name}_{len(self.meshes)}")
                self._names[part.name] = part

    def write_rows(self, name: str, rows: Array) -> None:
        """A dataset with the rows of all ranks."""
        comm = self._file.comm
        first = first_index(comm, len(rows))
        dataset = self._file.h5pyfile[self._group].create_dataset(
            name, (comm.allreduce(len(rows)), *rows.shape[1:]), rows.dtype)
        if len(rows):
            dataset[first:first + len(rows)] = rows


def _rename(part: Any, name: str) -> None:
    part.name = name
    if isinstance(part, fd.MeshGeometry):
        part.coordinates.topological.rename(f"{name}_coordinates")
    elif not part.extruded:
        part.topology_dm.setName(name)


def _size(mesh: Any) -> list[int]:
    return [mesh.comm.allreduce(int(mesh.cell_set.size)), int(mesh.coordinates.function_space().dim())]


class FieldReader:
    """`given` are the user's meshes, which stand in for those of the same name in the file."""

    def __init__(self, file: Any, group: str, descriptions: list[Description], given: list[Any]):
        self._file, self._group = file, group
        names = [description["name"] for description in descriptions if "name" in description]
        for mesh in given:
            topology = mesh.topology._base_mesh if mesh.extruded else mesh.topology
            if mesh.name not in names or getattr(topology, "sfXC", None) is None:
                raise GSTError(f"mesh must have been loaded from a checkpoint of the result's own mesh. Use "
                               f"CheckpointFile({file.filename!r}, 'r').load_mesh({names[0]!r}), or leave mesh out.")
        self._meshes: list[Any] = []
        for description in descriptions:
            self._meshes.append(self._mesh(description, {mesh.name: mesh for mesh in given}))

    def read(self, name: str, description: Description, index: int) -> Any:
        functions = []
        for member, fields in enumerate(description["functions"]):
            parts = [self._field(field, index) for field in fields]
            spaces = [part.function_space() for part in parts]
            function = fd.Function(fd.MixedFunctionSpace(spaces) if len(parts) > 1 else spaces[0],
                                   name=f"{name}_{member}" if description["is_list"] else name)
            for piece, part in zip(function.subfunctions, parts):
                piece.assign(part)
            functions.append(function)
        return functions if description["is_list"] else functions[0]

    def _mesh(self, description: Description, given: dict[str, Any]) -> Any:
        if "parent" in description:
            return fd.VertexOnlyMesh(self._meshes[description["parent"]], self._rows(description["coordinates"]),
                                     redundant=False)
        mesh = given.get(description["name"])
        if mesh is None:
            return self._file.load_mesh(description["name"])
        if _size(mesh) == description["size"]:
            ours, theirs = map(owned_values, (self._file.load_function(mesh, description["coordinates"]), mesh.coordinates))
            if length(mesh.comm, ours - theirs) <= 1e-12*length(mesh.comm, ours):
                return mesh
        raise GSTError(f"mesh is not the mesh that {self._file.filename} was saved on, although it has its name. Load it "
                       "from that file, or leave mesh out.")

    def _field(self, field: Description, index: int) -> Any:
        mesh, shape = self._meshes[field["mesh"]], tuple(field["shape"])
        if field["kind"] == "real":
            function = fd.Function(_space(mesh, "R", shape))
            function.dat.data[...] = np.reshape(field["values"][index], function.dat.data_ro.shape)
            return function
        if field["kind"] == "points":
            ordered = set_owned_values(fd.Function(_space(mesh.input_ordering, "DG", shape)),
                                       self._rows(field["name"], index).ravel())
            return fd.Function(_space(mesh, "DG", shape)).interpolate(ordered)
        function = self._file.load_function(mesh, field["name"], index)
        if field["restricted"]:
            return fd.Function(fd.RestrictedFunctionSpace(function.function_space(), field["restricted"])).assign(function)
        return function

    def _rows(self, name: str, *column: int) -> Array:
        dataset, comm = self._file.h5pyfile[self._group][name], self._file.comm
        first, last = (len(dataset)*rank//comm.size for rank in (comm.rank, comm.rank + 1))
        return dataset[(slice(first, last), *column)]


def _space(mesh: Any, family: str, shape: tuple[int, ...]) -> Any:
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, family, 0, dim=shape[0])
    return fd.TensorFunctionSpace(mesh, family, 0, shape=shape) if shape else fd.FunctionSpace(mesh, family, 0)
