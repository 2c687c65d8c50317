"""Finding our sample points among those of another partition, without gathering either."""
from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.spatial import KDTree

from .maps import Map, Scaling
from .matrices import vector
from .parallel import Array, anywhere, first_index
from .vectors import Vectors

GRID_POINTS = 8  # within the tolerance


class Reordering:
    """Our entry i is entry ``indices[i]`` of another distributed vector, of which this rank has `their_size` entries."""

    def __init__(self, comm: MPI.Comm, indices: Array, their_size: int):
        theirs, ours = vector(comm, np.zeros(their_size)), vector(comm, np.zeros(len(indices)))
        picks = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)
        self._scatter, self._vectors = PETSc.Scatter().create(theirs, picks, ours, None), Vectors(theirs, ours)

    def apply(self, block: Array) -> Array:
        return self._vectors.through(self._scatter, block)

    def transpose(self, block: Array) -> Array:
        def scatter_back(ours: PETSc.Vec, theirs: PETSc.Vec) -> None:
            theirs.zeroEntries()
            self._scatter(ours, theirs, mode=True)

        return self._vectors.through(scatter_back, block, backward=True)


def matching(comm: MPI.Comm, theirs: Array, ours: Array, tolerance: float) -> Map | None:
    """The map from values at their points to values at ours. None unless these are the same points, in any order."""
    count = comm.allreduce(len(ours))
    if comm.allreduce(len(theirs)) != count:
        return None
    if not anywhere(comm, theirs.shape != ours.shape or not np.all(abs(theirs - ours) <= tolerance)):
        return Scaling()
    numbers = first_index(comm, len(theirs)) + np.arange(len(theirs))
    boxes = comm.allgather((ours.min(axis=0, initial=np.inf) - tolerance, ours.max(axis=0, initial=-np.inf) + tolerance))
    wanted = (np.all((lower <= theirs) & (theirs <= upper), axis=1) for lower, upper in boxes)
    parcels = comm.alltoall([(theirs[inside], numbers[inside]) for inside in wanted])
    candidates, their_numbers = map(np.concatenate, zip(*parcels))
    # SciPy can recurse without end on coordinates that differ only in their last bits, so they go on a grid.
    spacing = tolerance/GRID_POINTS
    tree = KDTree(np.rint(candidates/spacing), balanced_tree=False)
    _, nearest = tree.query(ours/spacing, p=np.inf, distance_upper_bound=GRID_POINTS + 1)
    if anywhere(comm, np.any(nearest == len(candidates))):
        return None
    reordering = Reordering(comm, their_numbers[nearest], len(theirs))
    returned = reordering.transpose(np.ones((1, len(ours))))
    return None if anywhere(comm, np.any(returned != 1)) else reordering
