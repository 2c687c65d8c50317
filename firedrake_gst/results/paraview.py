"""Output for ParaView."""
from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI

from ..errors import GSTError
from ..support import elements
from ..support.extras import import_extra
from ..support.files import on_every_rank, require_output, require_path, require_room, write_failure
from ..support.polynomials import as_polynomials
from ..support.spaces import as_list, is_real, owned_values, plain_space, set_owned_values
from ..support.versions import WRITES_POINTS

Fields: TypeAlias = fd.Function | list[fd.Function]

LONGEST_AXIS = 3  # of a vector or a tensor that VTK can hold
INDEX_BYTES = 2**13  # room for a .pvd file's head


class Frame(NamedTuple):
    """One time step in ParaView. All frames of a result have the same names."""

    time: float
    fields: Mapping[str, Fields]


def write(given: object, frames: Sequence[Frame]) -> list[str]:
    """One file holds only one mesh."""
    path = require_path(given, "path")
    if path.suffix != ".pvd":
        raise GSTError(f"ParaView output needs a name that ends in .pvd, not {path.name!r}.")
    if not frames:
        raise GSTError("This result is empty, as nothing converged, so there is nothing to write. Solve again with a higher "
                       "eps_max_it.")
    import_extra("vtkmodules.vtkCommonDataModel", "vtk")
    if not WRITES_POINTS and any(not part.mesh().topological_dimension for value in frames[0].fields.values()
                                 for function in as_list(value) for part in function.function_space()):
        raise GSTError("This Firedrake cannot write fields on a VertexOnlyMesh for ParaView. Use save, or a later one.")
    files: dict[int, fd.VTKFile] = {}
    try:
        for frame in frames:
            groups: dict[int, list[fd.Function]] = {}
            for field in (field for name, value in frame.fields.items() for field in _fields(name, value)):
                groups.setdefault(id(field.function_space().mesh()), []).append(field)
            for key, fields in groups.items():
                if key not in files:
                    name = path.with_stem(f"{path.stem}_mesh{len(files)}") if files else path
                    files[key] = _new_file(fields[0].function_space().comm, name)
                _write_frame(files[key], fields, frame.time)
    except OSError as error:
        raise write_failure(path, error, "The result is still in memory.") from None
    return [file.filename for file in files.values()]


def _new_file(comm: MPI.Comm, path: Path) -> fd.VTKFile:
    # VTKFile makes its folder and its index on one rank, where a failure would leave the others waiting.
    require_output(comm, path, "path")
    require_output(comm, path.with_suffix("")/f"{path.stem}_0.vtu", "path")
    require_room(comm, path, INDEX_BYTES)
    return fd.VTKFile(str(path), comm=comm)


def _write_frame(file: fd.VTKFile, fields: list[fd.Function], time: float) -> None:
    on_every_rank(file.comm, lambda: file.write(*fields, time=time))  # it communicates only before it writes


def _fields(name: str, value: Fields) -> Iterator[fd.Function]:
    """Named copies in spaces that VTK can hold."""
    if isinstance(value, (list, tuple)) or len(value.function_space()) > 1:
        for index, part in enumerate(value if isinstance(value, (list, tuple)) else value.subfunctions):
            yield from _fields(f"{name}_{index}", part)
        return
    field = as_polynomials(set_owned_values(fd.Function(plain_space(value.function_space())), owned_values(value)))
    space, shape = field.function_space(), field.ufl_shape
    mesh, element = space.mesh(), space.ufl_element()
    degree = 0 if is_real(space) else elements.highest_degree(element)
    if len(shape) > 2 or max(shape, default=0) > LONGEST_AXIS or (len(shape) == 2 and shape[0] != shape[1]):
        scalars = fd.FunctionSpace(mesh, elements.broken_element(mesh, degree))
        for entry in np.ndindex(shape):
            yield fd.Function(scalars, name="_".join(map(str, (name, *entry)))).interpolate(field[entry])
    elif mesh.topological_dimension and not elements.is_lagrange(element):
        # VTKFile goes by the nominal degree, which can be less than that of the polynomials.
        yield fd.Function(elements.broken_space(mesh, degree, shape), name=name).interpolate(field)
    else:
        field.rename(name)
        yield field
