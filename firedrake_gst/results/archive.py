"""The HDF5 file of a result: its numbers, and a description of the fields in it. The manual gives the format."""
from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
import h5py
import numpy as np
from mpi4py import MPI

from ..errors import GSTError
from ..support.files import replacing, require_output, require_path, require_version, write_failure
from ..support.parallel import Array, on_root
from ..support.spaces import as_list
from .checkpoint import GROUP, opened
from .functions import read_functions, write_functions
from .legacy import layout_of_format_1
from .saved import Saved, Tree, from_tree, to_tree

VERSION = 2
SIGNATURE = b"\x89HDF\r\n\x1a\n"


def write(given: object, result: Saved) -> None:
    arrays: list[Array] = []
    functions: list[fd.Function] = []
    tree = to_tree(result, arrays, functions)
    if not functions:
        raise GSTError("This result is empty, as nothing converged, so there is nothing to write. Solve again with a higher "
                       "eps_max_it.")
    comm = functions[0].function_space().comm
    path = require_output(comm, given, "path")
    try:
        with replacing(comm, path) as draft, opened(comm, draft, "w") as checkpoint:
            layout = write_functions(checkpoint, functions) | {"result": tree, "arrays": [array.shape for array in arrays]}
            checkpoint.file.set_attr(GROUP, "format_version", VERSION)
            for index, array in enumerate(arrays):
                checkpoint.write_whole(f"array_{index}", np.atleast_1d(array))
            # The names that Firedrake makes up for Functions can differ from rank to rank.
            checkpoint.write_whole("layout", np.frombuffer(comm.bcast(json.dumps(layout)).encode(), np.uint8))
    except (OSError, RuntimeError, fd.PETSc.Error) as error:
        remains = "Any earlier file of that name is whole, and the result is still in memory."
        raise write_failure(path, error, remains) from None


def read(given: object, meshes: fd.MeshGeometry | Sequence[fd.MeshGeometry] | None, comm: MPI.Comm | None) -> Saved:
    path, own_meshes = require_path(given, "path"), [] if meshes is None else as_list(meshes)
    if not all(isinstance(mesh, fd.MeshGeometry) for mesh in own_meshes):
        raise GSTError("mesh must be a mesh, or a list of meshes.")
    comm = comm or (own_meshes[0].comm if own_meshes else fd.COMM_WORLD)
    if any(MPI.Comm.Compare(comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT) for mesh in own_meshes):
        raise GSTError("mesh is on other ranks than comm. Leave comm out, and give meshes of one communicator.")
    layout, arrays = on_root(comm, lambda: _read_numbers(path))
    try:
        return from_tree(layout["result"], arrays, read_functions(comm, path, layout, own_meshes))
    except (fd.PETSc.Error, KeyError, OSError, RuntimeError) as error:
        raise _damaged(path, error) from error


def _read_numbers(path: Path) -> tuple[Tree, list[Array]]:
    foreign = GSTError(f"{path} is not a result of firedrake_gst. load_gst reads only what a result's save wrote.")
    try:
        with path.open("rb") as raw:
            start = raw.read(len(SIGNATURE))
    except FileNotFoundError:
        raise GSTError(f"{path} is missing: there is no such file. Check the name and the working directory.") from None
    except OSError as error:
        raise GSTError(f"{path} cannot be read ({error.strerror}). Give the name of a saved result.") from None
    if not SIGNATURE.startswith(start):
        raise foreign
    try:
        with h5py.File(path, "r") as file:
            if GROUP not in file:
                raise foreign
            group = file[GROUP]
            require_version(path, version := int(group.attrs["format_version"]), VERSION)
            layout = json.loads(group["layout"][:].tobytes())
            if version == 1:
                return layout_of_format_1(layout, group), []
            return layout, [group[f"array_{index}"][...].reshape(shape) for index, shape in enumerate(layout["arrays"])]
    except (KeyError, OSError, RuntimeError, ValueError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> GSTError:
    reason = str(error).strip().rpartition("\n")[2]
    return GSTError(f"{path} is truncated or damaged ({reason}). Copy it again, or save the result again.")
