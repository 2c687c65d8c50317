"""Fields as polynomials on each cell, which is all that can be drawn."""
from __future__ import annotations

import firedrake as fd
import numpy as np
from finat.ufl import FiniteElementBase

from . import elements
from .cells import cell_nodes, cell_values
from .parallel import Array

MACRO_DEGREE = 4  # enough to show the kinks inside a macroelement
WORST_CONDITION = 1e3  # of a fit that the points still determine


def is_polynomial(element: FiniteElementBase) -> bool:
    return not element.cell.topological_dimension or not (
        elements.lacks_values_in_cells(element) or elements.is_macroelement(element))


def as_polynomials(field: fd.Function) -> fd.Function:
    """The field itself if it is one. Otherwise a discontinuous Function that is close to it.

    For values on facets or at quadrature points, that is their least squares fit in each cell, of the highest degree
    that they determine.
    """
    space = field.function_space()
    element, mesh, shape = space.ufl_element(), space.mesh(), space.value_shape
    if is_polynomial(element):
        return field
    if not elements.lacks_values_in_cells(element):
        degree = max(MACRO_DEGREE, elements.highest_degree(element))
        return fd.Function(elements.broken_space(mesh, degree, shape)).interpolate(field)
    nodes = elements.nodes(element)
    for degree in range(elements.highest_degree(element), -1, -1):
        scalar = elements.broken_element(mesh, degree)
        if _is_determined(basis := elements.basis_at(scalar, nodes.points)):
            break
    is_scalar = elements.scalar_element(element) is element
    fitted = fd.Function(fd.FunctionSpace(mesh, scalar if is_scalar else _like(element, scalar)))
    values = np.linalg.pinv(basis) @ nodes.basis @ cell_values(field)
    fitted.dat.data_wo.reshape(-1, space.block_size)[cell_nodes(fitted.function_space())] = values
    return fitted


def _is_determined(basis: Array) -> bool:
    return len(basis) >= basis.shape[1] and np.linalg.cond(basis) < WORST_CONDITION


def _like(element: FiniteElementBase, scalar: FiniteElementBase) -> FiniteElementBase:
    """A vector or tensor element with the same components as `element`."""
    if isinstance(element, fd.TensorElement):
        return fd.TensorElement(scalar, shape=element._shape, symmetry=element.symmetry() or None)
    return fd.VectorElement(scalar, dim=element.num_sub_elements)
