"""What all results have in common: notes, a printed form, a file, and output for ParaView."""
from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeVar, overload

import firedrake as fd
from mpi4py import MPI
from pyadjoint import no_annotations

from ..support.files import FileName
from . import archive, paraview
from .paraview import Frame
from .saved import Saved, parameters, saved_class

T = TypeVar("T")


class Result(Saved):
    """The base of what the analyses return.

    Attributes
    ----------
    notes : tuple of str
        What the model was checked against, and what was held fixed. They end the printed result.
    """

    notes: tuple[str, ...] = ()

    def with_notes(self, notes: Iterable[str]) -> Self:
        """Sets `notes`, and returns this result."""
        object.__setattr__(self, "notes", tuple(notes))  # of a frozen dataclass too
        return self

    @no_annotations
    def save(self, path: FileName) -> None:
        """Write an HDF5 file for `load_gst`, with the meshes. An existing file is replaced only by a complete one."""
        archive.write(path, self)

    @no_annotations
    def write_vtk(self, path: FileName) -> list[str]:
        """Write the fields for ParaView.

        Returns the ``.pvd`` files: `path`, and one more beside it for each further mesh.
        """
        return paraview.write(path, self._frames())

    def __str__(self) -> str:
        return "\n".join([self._summary(), *self.notes])

    def __repr__(self) -> str:
        return str(self)

    def _summary(self) -> str:
        raise NotImplementedError

    def _frames(self) -> list[Frame]:
        raise NotImplementedError

    def _contents(self) -> dict[str, Any]:
        return super()._contents() | {"notes": self.notes}

    @classmethod
    def _from_contents(cls, contents: dict[str, Any]) -> Self:
        notes = contents.pop("notes", ())
        return cls(**contents).with_notes(notes)


class Listing(Result, Sequence[T]):
    """A result that is a sequence. The parameter for its items is the one that is not kept as an attribute."""

    def __init__(self, items: Iterable[T]):
        self._items = list(items)

    def __len__(self) -> int:
        return len(self._items)

    @overload
    def __getitem__(self, index: int) -> T: ...

    @overload
    def __getitem__(self, index: slice) -> list[T]: ...

    def __getitem__(self, index: int | slice) -> T | list[T]:
        return self._items[index]

    def _contents(self) -> dict[str, Any]:
        return {name: getattr(self, name, self._items) for name in parameters(saved_class(self))} | {"notes": self.notes}


@no_annotations
def load_gst(path: FileName, mesh: fd.MeshGeometry | Sequence[fd.MeshGeometry] | None = None, *,
             comm: MPI.Comm | None = None) -> Any:
    """Read what the `save` of any result wrote, on any number of ranks.

    Parameters
    ----------
    path : str or path
        The file.
    mesh : mesh or list of meshes, optional
        A mesh of yours for the fields to be on. It must have the name and the cells of one in the file.
    comm : mpi4py.MPI.Comm, optional
        By default the communicator of `mesh`, or else ``COMM_WORLD``.

    Returns
    -------
    A result of the class that was saved.
    """
    return archive.read(path, mesh, comm)
