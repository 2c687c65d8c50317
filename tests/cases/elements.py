"""Function spaces of every kind that can be the end of a propagator, on tiny meshes."""
import numpy as np
from FIAT import ufc_simplex
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake import *


def square(comm, **keywords):
    mesh = UnitSquareMesh(3, 2, comm=comm, **keywords)
    x, y = SpatialCoordinate(mesh)
    mesh.coordinates.interpolate(as_vector([x + 0.2*x*y, y + 0.1*x*x]))
    return mesh


def quadrilaterals(comm):
    return square(comm, quadrilateral=True)


def curved(comm):
    flat = UnitSquareMesh(2, 2, comm=comm)
    x, y = SpatialCoordinate(flat)
    return Mesh(Function(VectorFunctionSpace(flat, "CG", 2)).interpolate((1 + x)*as_vector([cos(1.5*y), sin(1.5*y)])))


def cube(comm):
    return UnitCubeMesh(2, 1, 1, comm=comm)


def sphere(comm):
    mesh = UnitOctahedralSphereMesh(0, degree=2, comm=comm)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    return mesh


def slab(comm):
    return ExtrudedMesh(UnitIntervalMesh(4, comm=comm), 2)


def wedges(comm):
    return ExtrudedMesh(square(comm), 2)


def ring(comm):
    return ExtrudedMesh(UnitIntervalMesh(4, comm=comm), 3, periodic=True)


def torus(comm):
    return PeriodicUnitSquareMesh(3, 3, comm=comm)


def far_and_thin(comm):
    mesh = square(comm)
    mesh.coordinates.dat.data[:] = mesh.coordinates.dat.data_ro*[10, 1e-3] + [5e6, 0]
    return mesh


def stations(comm):
    """One is outside the mesh, one is far outside, and one is listed twice."""
    points = [[0.9, 0.1], [0.2, 0.3], [1.45, 0.5], [40, 40], [0.6, 0.9], [0.2, 0.3]]
    return VertexOnlyMesh(UnitSquareMesh(3, 3, comm=comm), points, tolerance=3, missing_points_behaviour="ignore")


def space(make_mesh, *arguments, kind=FunctionSpace, **keywords):
    return lambda comm: kind(make_mesh(comm), *arguments, **keywords)


def quadrature(cell, degree, family="Quadrature"):
    return FiniteElement(family, cell, degree, quad_scheme="default")


def own_rule():
    rule = QuadratureRule(PointSet([[0.2, 0.2], [0.6, 0.2], [0.2, 0.6]]), [1/6]*3, ref_el=ufc_simplex(2))
    return FiniteElement("Quadrature", triangle, 1, quad_scheme=rule)


def wedge_hdiv():
    across = TensorProductElement(FiniteElement("RT", triangle, 1), FiniteElement("DG", interval, 0))
    upward = TensorProductElement(FiniteElement("DG", triangle, 0), FiniteElement("CG", interval, 1))
    return HDivElement(across) + HDivElement(upward)


def restricted(whole, markers):
    return lambda comm: RestrictedFunctionSpace(whole(comm), markers)


SPACES = {
    "curved RT2": space(curved, "RT", 2),
    "curved N1curl": space(curved, "N1curl", 1),
    "trace": space(square, "HDiv Trace", 1),
    "quadrature": space(square, quadrature(triangle, 2), kind=VectorFunctionSpace),
    "alfeld": space(square, "CG", 2, variant="alfeld"),
    "iso": space(square, "CG", 1, variant="iso", kind=VectorFunctionSpace),
    "HCT": space(square, "HCT", 3),
    "sphere RT": space(sphere, "RT", 1),
    "slab trace": space(slab, "HDiv Trace", 1),
    "stations": space(stations, "DG", 0),
    "restricted": restricted(space(square, "CG", 2), np.array([1, 3])),
    "far and thin": space(far_and_thin, "RT", 1),
    "symmetric": space(square, "CG", 1, kind=TensorFunctionSpace, symmetry=True),
    "torus trace": space(torus, "HDiv Trace", 0),
    "integral trace": space(square, "HDiv Trace", 2, variant="integral"),
    "quadrilateral trace": space(quadrilaterals, "HDiv Trace", 1),
    "cube trace": space(cube, "HDiv Trace", 1),
    "vector trace": space(square, "HDiv Trace", 1, kind=VectorFunctionSpace),
    "restricted trace": restricted(space(square, "HDiv Trace", 1), ["on_boundary"]),
    "restricted RT": restricted(space(square, "RT", 1), [1]),
    "wedge trace": space(wedges, "HDiv Trace", 1),
    "quadrilateral quadrature": space(quadrilaterals, quadrature(quadrilateral, 3)),
    "symmetric quadrature": space(square, quadrature(triangle, 4), kind=TensorFunctionSpace, symmetry=True),
    "cube quadrature": space(cube, quadrature(tetrahedron, 2)),
    "lopsided quadrature": space(cube, quadrature(tetrahedron, 4)),
    "own quadrature": space(square, own_rule()),
    "facet quadrature": space(square, quadrature(triangle, 2, "Boundary Quadrature")),
    "DG alfeld": space(square, "DG", 1, variant="alfeld"),
    "DG0 iso": space(square, "DG", 0, variant="iso"),
    "integral alfeld": space(square, "CG", 2, variant="integral,alfeld"),
    "quadrilateral iso": space(quadrilaterals, "CG", 1, variant="iso"),
    "cube iso": space(cube, "CG", 1, variant="iso"),
    "cube alfeld": space(cube, "CG", 1, variant="alfeld"),
    "reduced HCT": space(square, "HCT-red", 3),
    "Powell-Sabin": space(square, "PS6", 2),
    "Johnson-Mercier": space(square, "JM", 1),
    "Guzman-Neilan": space(square, "GN", 1),
    "Bernardi-Raugel": space(square, "BR", 1),
    "Hermite": space(square, "Hermite", 3),
    "Argyris": space(square, "Argyris", 5),
    "Bell": space(square, "Bell", 5),
    "Morley": space(square, "Morley", 2),
    "MTW": space(square, "MTW", 1),
    "Regge": space(curved, "Regge", 1),
    "HHJ": space(square, "HHJ", 1),
    "CR": space(square, "CR", 1),
    "KMV": space(square, "KMV", 2),
    "Bernstein": space(square, "Bernstein", 3),
    "integral CG": space(square, "CG", 3, variant="integral"),
    "integral DG": space(square, "DG", 1, variant="integral"),
    "mini": space(square, FiniteElement("CG", triangle, 1) + FiniteElement("B", triangle, 3), kind=VectorFunctionSpace),
    "broken RT": space(curved, BrokenElement(FiniteElement("RT", triangle, 1))),
    "RTCF": space(quadrilaterals, "RTCF", 2),
    "serendipity": space(quadrilaterals, "S", 2),
    "DPC": space(quadrilaterals, "DPC", 1),
    "Q3": space(quadrilaterals, "Q", 3),
    "DQ L2": space(quadrilaterals, "DQ L2", 1),
    "cube N1curl2": space(cube, "N1curl", 2),
    "cube P4": space(cube, "CG", 4),
    "hexahedra": space(lambda comm: UnitCubeMesh(2, 2, 1, hexahedral=True, comm=comm), "Q", 3),
    "wedge RT": space(wedges, wedge_hdiv()),
    "slab columns": space(slab, "CG", 2, vfamily="R", vdegree=0),
    "slab mixed degrees": space(slab, "DG", 1, vfamily="CG", vdegree=2),
    "ring": space(ring, "CG", 2),
    "four components": space(square, "RT", 1, kind=VectorFunctionSpace, dim=4),
    "cube of components": space(square, "CG", 1, kind=TensorFunctionSpace, shape=(2, 2, 2)),
    "real": space(square, "R", 0),
}
