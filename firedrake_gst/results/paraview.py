"""Output for ParaView."""
from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import firedrake as fd

from ..errors import GSTError
from ..support.extras import import_extra
from ..support.files import require_path, require_writable
from ..support.spaces import is_real


def write(given: Any, frames: Sequence[Mapping[str, Any]]) -> list[str]:
    """Each frame names its Functions, or lists of them. One file holds only one mesh."""
    path = require_path(given, "path")
    if path.suffix != ".pvd":
        raise GSTError(f"ParaView output needs a name that ends in .pvd, not {path.name!r}.")
    import_extra("vtkmodules.vtkCommonDataModel", "vtk")
    files: dict[int, Any] = {}
    for index, frame in enumerate(frames):
        groups: dict[int, list[Any]] = {}
        for field in (field for name, value in frame.items() for field in _fields(name, value)):
            groups.setdefault(id(field.function_space().mesh()), []).append(field)
        for key, fields in groups.items():
            if key not in files:
                comm = fields[0].function_space().comm
                require_writable(comm, path)
                files[key] = fd.VTKFile(str(path.with_stem(f"{path.stem}_mesh{len(files)}") if files else path), comm=comm)
            files[key].write(*fields, time=index)
    return [file.filename for file in files.values()]


def _fields(name: str, value: Any) -> Iterator[Any]:
    """Named copies in spaces that VTK can hold."""
    if isinstance(value, list) or len(value.function_space()) > 1:
        for index, part in enumerate(value if isinstance(value, list) else value.subfunctions):
            yield from _fields(f"{name}_{index}", part)
    elif len(value.ufl_shape) == 1 and value.ufl_shape[0] > 3:
        mesh, element = value.function_space().mesh(), value.ufl_element().sub_elements[0]
        for index in range(value.ufl_shape[0]):
            yield fd.Function(fd.FunctionSpace(mesh, element), name=f"{name}_{index}").interpolate(value[index])
    elif is_real(value.function_space()):
        yield fd.Function(fd.FunctionSpace(value.function_space().mesh(), "DG", 0), name=name).interpolate(value)
    else:
        yield fd.Function(value, name=name)
