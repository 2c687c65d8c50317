"""The wavemaker of a mode: the overlap of the direct and the adjoint mode, point by point."""
from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..results.paraview import Fields
from ..support.parallel import Array, anywhere, total
from ..support.spaces import as_list, broken_family, is_real

NO_VALUES_IN_CELLS = "Trace", "Quadrature"


def wavemaker(direct: Array, left: Array, mass: InputNorm, norm: Norm) -> Fields | None:
    """For complex rows with ``left @ direct = 1``.

    The adjoint mode is that in L2. The fields are weighted as `norm` weighs them, so that their units cancel, and one
    that the model never reads, such as a pressure, is left out.
    """
    side, comm = mass.side, mass.comm
    parts = np.array([direct.real, direct.imag])
    rows = [*parts, *mass.riesz(np.array([left.real, left.imag]))]
    functions = [[field for function in as_list(side.functions(row)) for field in function.subfunctions] for row in rows]
    in_norm, in_mass = (total(comm, [np.vdot(parts[:, field], _on_field(measure, parts, field)) for field in side.fields])
                        for measure in (norm, mass))
    meshes: dict[int, list[tuple[float, tuple[fd.Function, ...]]]] = {}
    for field, weighted, plain, four in zip(side.fields, in_norm, in_mass, zip(*functions)):
        if anywhere(comm, left[field].any()) and weighted > 0 and plain > 0 and _has_values_in_cells(four[0]):
            meshes.setdefault(id(four[0].function_space().mesh()), []).append((weighted/plain, four))
    found = [_on_one_mesh(fields) for fields in meshes.values()]
    return found[0] if len(found) == 1 else found or None


def _on_field(norm: Norm, block: Array, field: slice) -> Array:
    alone = np.zeros_like(block)
    alone[:, field] = block[:, field]
    return norm.apply(alone)[:, field]


def _has_values_in_cells(function: fd.Function) -> bool:
    element = repr(function.ufl_element())
    return not is_real(function.function_space()) and not any(name in element for name in NO_VALUES_IN_CELLS)


def _on_one_mesh(fields: list[tuple[float, tuple[fd.Function, ...]]]) -> fd.Function:
    """Each field has a weight, and the real and imaginary parts of the direct and then the adjoint mode."""
    direct = sum(fd.Constant(weight)*fd.inner(part, part) for weight, four in fields for part in four[:2])
    adjoint = sum(fd.Constant(1/weight)*fd.inner(part, part) for weight, four in fields for part in four[2:])
    elements, mesh = [four[0].ufl_element() for _, four in fields], fields[0][1][0].function_space().mesh()
    is_continuous = all(element in ufl.H1 for element in elements)
    degree = max(int(np.max(element.embedded_superdegree)) for element in elements)
    space = fd.FunctionSpace(mesh, "CG" if is_continuous else broken_family(mesh), degree)
    return fd.Function(space, name="wavemaker").interpolate(fd.sqrt(direct*adjoint))
