"""The samples in restart files of format 1."""
from __future__ import annotations

from firedrake.functionspaceimpl import WithGeometry

from ..support.elements import broken_element, highest_degree, lacks_values_in_cells
from ..support.sampling import FieldSamples, by_number, in_cells, interpolated
from ..support.spaces import is_real


def samples_of_format_1(space: WithGeometry) -> FieldSamples:
    element, mesh = space.ufl_element(), space.mesh()
    if is_real(space) or lacks_values_in_cells(element):
        return by_number(space)
    if not mesh.topological_dimension:
        samples = in_cells(space)
        samples.points[:, 0] //= 1  # copies of a point had one label
        return samples
    return interpolated(space, broken_element(mesh, highest_degree(element))).in_unit_box()
