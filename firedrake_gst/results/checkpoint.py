"""A `CheckpointFile` with a group of our own, which asks the disk for room before it writes.

An HDF5 write that fails does so on some ranks only, and the others then wait for ever. So none may fail.
"""
from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import firedrake as fd
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..support.files import name_for_mpi, on_every_rank, require_room
from ..support.parallel import Array, first_index

GROUP = "firedrake_gst"
INDEX_BYTES = PETSc.IntType().itemsize
# Bounds on what HDF5 and PETSc write beside our numbers.
BYTES_PER_WRITE = 2**16
BYTES_PER_MESH = 2**17
BYTES_PER_LABEL_VALUE = 2**13
INDICES_PER_SECTION_POINT = 6
INDICES_PER_MESH_POINT = 4 + 2*INDICES_PER_SECTION_POINT  # and two for each point of its cone


class Checkpoint:
    def __init__(self, file: fd.CheckpointFile, path: Path):
        self.file, self.comm, self._path = file, file.comm, path

    def save_mesh(self, mesh: fd.MeshGeometry) -> None:
        plex = mesh.topology_dm
        labels = [plex.getLabel(plex.getLabelName(index)) for index in range(plex.getNumLabels())]
        marked = [label.getStratumSize(value) for label in labels for value in label.getValueIS().indices]
        indices = plex.getChart()[1]*(INDICES_PER_MESH_POINT + 2*plex.getMaxSizes()[0]) + sum(marked)
        numbers = 3*mesh.coordinates.dat.data_ro.size + plex.getCoordinatesLocal().getSize()
        fixed = BYTES_PER_MESH + BYTES_PER_LABEL_VALUE*len(marked)
        self._require_room(INDEX_BYTES*indices + 8*numbers + (0 if self.comm.rank else fixed))
        self.file.save_mesh(mesh)

    def save_function(self, function: fd.Function, index: int) -> None:
        section = 0 if index else INDICES_PER_SECTION_POINT*function.function_space().mesh().topology_dm.getChart()[1]
        self._require_room(function.dat.data_ro.nbytes + INDEX_BYTES*section)
        self.file.save_function(function, index)

    def write_rows(self, name: str, rows: Array) -> None:
        """A dataset with the rows of all ranks."""
        def write() -> None:
            if rows.size:
                self.file.h5pyfile[GROUP][name][first:first + len(rows)] = rows

        first, count = first_index(self.comm, len(rows)), self.comm.allreduce(len(rows))
        self._require_room(rows.nbytes)
        # No handle of h5py's is kept, not even by a traceback: a file cannot close while there is one.
        self.file.h5pyfile[GROUP].create_dataset(name, (count, *rows.shape[1:]), rows.dtype)
        on_every_rank(self.comm, write)

    def write_whole(self, name: str, values: Array) -> None:
        """A dataset with what every rank has."""
        self.write_rows(name, values[:0 if self.comm.rank else None])

    def read_rows(self, name: str, *column: int) -> Array:
        """This rank's even share of them."""
        dataset = self.file.h5pyfile[GROUP][name]
        first, last = (len(dataset)*rank//self.comm.size for rank in (self.comm.rank, self.comm.rank + 1))
        return dataset[(slice(first, last), *column)]

    def _require_room(self, our_bytes: int) -> None:
        require_room(self.comm, self._path, BYTES_PER_WRITE + self.comm.allreduce(int(our_bytes)))


@contextmanager
def opened(comm: MPI.Comm, path: Path, mode: str) -> Iterator[Checkpoint]:
    if mode == "w":
        require_room(comm, path, BYTES_PER_WRITE)
    with name_for_mpi(comm, path) as name, fd.CheckpointFile(name, mode, comm=comm) as file:
        if mode == "w":
            file.require_group(GROUP)
        yield Checkpoint(file, path)
