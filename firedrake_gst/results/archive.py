"""The HDF5 file of a result: its numbers, and a description of the fields in it. The manual gives the format."""
from __future__ import annotations

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np

from ..errors import GSTError
from ..support.files import replacing, require_path, require_version, require_writable
from ..support.parallel import Array, on_root
from ..support.spaces import as_list
from .fields import FieldReader, FieldWriter

GROUP = "firedrake_gst"
VERSION = 1
SIGNATURE = b"\x89HDF\r\n\x1a\n"


@dataclass
class Contents:
    sigma: Array
    residuals: Array
    products: int
    initial: list[Any]  # for each triplet, a Function or a list of them
    final: list[Any]


def write(given: Any, contents: Contents) -> None:
    path, comm = require_path(given, "path"), as_list(contents.initial[0])[0].function_space().comm
    require_writable(comm, path)
    with replacing(comm, path) as draft, fd.CheckpointFile(str(draft), "w", comm=comm) as file:
        file.require_group(GROUP)
        with FieldWriter(file, GROUP) as writer:
            layout = {"initial": writer.write("initial", contents.initial), "final": writer.write("final", contents.final),
                      "meshes": writer.meshes}
        file.set_attr(GROUP, "format_version", VERSION)
        file.set_attr(GROUP, "products", contents.products)
        for name, values in (("sigma", contents.sigma), ("residual", contents.residuals),
                             ("layout", np.frombuffer(json.dumps(layout).encode(), np.uint8))):
            writer.write_rows(name, values[:0 if comm.rank else None])


def read(given: Any, meshes: Any, comm: Any) -> Contents:
    path, meshes = require_path(given, "path"), [] if meshes is None else as_list(meshes)
    if not all(isinstance(mesh, fd.MeshGeometry) for mesh in meshes):
        raise GSTError("mesh must be a mesh from CheckpointFile.load_mesh, or a list of them.")
    comm = comm or (meshes[0].comm if meshes else fd.COMM_WORLD)
    sigma, residuals, products, layout = on_root(comm, lambda: _read_numbers(path))
    try:
        with fd.CheckpointFile(str(path), "r", comm=comm) as file:
            reader = FieldReader(file, GROUP, layout["meshes"], meshes)
            initial, final = ([reader.read(name, layout[name], index) for index in range(len(sigma))]
                              for name in ("initial", "final"))
    except (fd.PETSc.Error, KeyError, OSError, RuntimeError) as error:
        raise _damaged(path, error) from error
    return Contents(sigma, residuals, products, initial, final)


def _read_numbers(path: Path) -> tuple[Array, Array, int, Any]:
    foreign = GSTError(f"{path} is not a result of firedrake_gst. load_gst reads only what GSTResult.save wrote.")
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
            require_version(path, int(group.attrs["format_version"]), VERSION)
            return group["sigma"][:], group["residual"][:], int(group.attrs["products"]), json.loads(
                group["layout"][:].tobytes())
    except (KeyError, OSError, RuntimeError, ValueError) as error:
        raise _damaged(path, error) from None


def _damaged(path: Path, error: Exception) -> GSTError:
    return GSTError(f"{path} is truncated or damaged ({str(error).strip().splitlines()[-1]}). Copy it again, or save the "
                    "result again.")
