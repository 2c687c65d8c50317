"""The points of the reference cell whose values determine a function of a finite element."""
from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import FIAT
import finat
import firedrake as fd
import numpy as np
from FIAT.functional import PointEvaluation
from FIAT.reference_element import Cell, TensorProductCell, make_lattice
from finat.element_factory import create_element
from finat.finiteelementbase import FiniteElementBase as FinatElement
from finat.ufl import FiniteElementBase, TensorElement, VectorElement
from firedrake.functionspaceimpl import WithGeometry

from .parallel import Array
from .spaces import broken_family

NO_VALUES_IN_CELLS = "HDiv Trace", "Quadrature"
LAGRANGE = "Lagrange", "Discontinuous Lagrange", "Q", "DQ"


@dataclass
class Nodes:
    """Points of the reference cell, and a row for each with the values of a scalar element's basis there."""

    points: Array
    basis: Array


def scalar_element(element: FiniteElementBase) -> FiniteElementBase:
    """That of each component, for a vector or a tensor element."""
    return element.sub_elements[0] if isinstance(element, (VectorElement, TensorElement)) else element


def highest_degree(element: FiniteElementBase) -> int:
    degree = element.embedded_superdegree
    return int(np.max(element.degree() if degree is None else degree))


def lacks_values_in_cells(element: FiniteElementBase) -> bool:
    """Whether it lives only on facets or at quadrature points, so that Firedrake cannot interpolate it."""
    return any(family in repr(element) for family in NO_VALUES_IN_CELLS)


def is_macroelement(element: FiniteElementBase) -> bool:
    return any(factor.is_macrocell() for factor in _factors(create_element(scalar_element(element)).complex))


def may_depend_on_ranks(element: FiniteElementBase) -> bool:
    """The order of a cell's vertices does, and so a space does if its points or its pieces are not symmetric."""
    return "Quadrature" in repr(element) or (element.cell.topological_dimension == 3 and is_macroelement(element))


def is_lagrange(element: FiniteElementBase) -> bool:
    """Whether its unknowns are the values at its nodes."""
    scalar = scalar_element(element)
    if factors := getattr(scalar, "factor_elements", None):
        return all(factor.family() == "Real" or is_lagrange(factor) for factor in factors)
    return scalar.family() in LAGRANGE and scalar.mapping() == "identity" and _has_point_values(scalar)


def nodes(element: FiniteElementBase) -> Nodes:
    """For an element that is of Lagrange's kind, or that lacks values in cells."""
    scalar = scalar_element(element)
    if scalar.family().endswith("Quadrature"):
        points = np.array(create_element(scalar).dual_basis[1].points)
    elif _has_point_values(scalar):
        points = _product([[next(iter(node.get_point_dict())) for node in factor.dual_basis()]
                           for factor in _fiat_factors(create_element(scalar))])
    else:
        return _facet_nodes(create_element(scalar).fiat_equivalent)
    return Nodes(points, np.eye(len(points)))


def basis_at(element: FiniteElementBase, points: Array) -> Array:
    """A row for each point of the reference cell, with the values of the basis of a component."""
    basis = np.ones((len(points), 1))
    for factor in _fiat_factors(create_element(scalar_element(element))):
        dimension = factor.get_reference_element().get_spatial_dimension()
        values = factor.tabulate(0, points[:, :dimension])[(0,)*dimension].T
        basis, points = (basis[:, :, None]*values[:, None]).reshape(len(points), -1), points[:, dimension:]
    return basis


def subcell_points(element: FiniteElementBase) -> Array:
    """Points inside the pieces of a macroelement, enough for a polynomial on each."""
    degree = max(highest_degree(element), int(np.max(create_element(scalar_element(element)).degree)))
    return _inner_points(create_element(scalar_element(element)).complex, degree)


def broken_element(mesh: fd.MeshGeometry, degree: int) -> FiniteElementBase:
    return fd.FunctionSpace(mesh, broken_family(mesh), degree).ufl_element()


def broken_space(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...]) -> WithGeometry:
    scalar = broken_element(mesh, degree)
    if len(shape) == 1:
        return fd.VectorFunctionSpace(mesh, scalar, dim=shape[0])
    return fd.FunctionSpace(mesh, TensorElement(scalar, shape=shape) if shape else scalar)


def _fiat_factors(element: FinatElement) -> list[FIAT.FiniteElement]:
    """FInAT cannot give one FIAT element for a product of three."""
    element = getattr(element, "product", element)
    if isinstance(element, finat.TensorProductElement):
        return [leaf for factor in element.factors for leaf in _fiat_factors(factor)]
    return [element.fiat_equivalent]


def _has_point_values(scalar: FiniteElementBase) -> bool:
    return all(isinstance(node, PointEvaluation)
               for factor in _fiat_factors(create_element(scalar)) for node in factor.dual_basis())


def _product(factors: Iterable[Sequence[tuple[float, ...]]]) -> Array:
    """The points of a product of cells, from those of each."""
    return np.array([np.concatenate(parts) for parts in product(*factors)])


def _facet_nodes(trace: FIAT.HDivTrace) -> Nodes:
    cell = trace.get_reference_element()
    points: list[Array] = []
    basis: list[Array] = []
    for dimension in trace.dg_elements:
        on_facet = _inner_points(cell.construct_subelement(dimension), trace.degree())
        for facet in cell.get_topology()[dimension]:
            points.extend(map(cell.get_entity_transform(dimension, facet), on_facet))
            basis.extend(trace.tabulate(0, on_facet, (dimension, facet))[(0,)*cell.get_spatial_dimension()].T)
    return Nodes(np.array(points), np.array(basis))


def _factors(cell: Cell) -> list[Cell]:
    """The simplices, whole or split, that a cell is the product of."""
    cell = getattr(cell, "product", cell)
    return [simplex for factor in cell.cells for simplex in _factors(factor)] if isinstance(
        cell, TensorProductCell) else [cell]


def _inner_points(cell: Cell, degree: int) -> Array:
    """Gauss-Legendre nodes, which no symmetry of the cell changes, and which are never on the border of a piece."""
    def of_simplex(simplex: Cell) -> list[tuple[float, ...]]:
        if not (dimension := simplex.get_spatial_dimension()):
            return [()]
        return [point for vertices in simplex.get_topology()[dimension].values()
                for point in make_lattice(simplex.get_vertices_of_subcomplex(vertices), degree, variant="gl")]

    return _product(map(of_simplex, _factors(cell)))
