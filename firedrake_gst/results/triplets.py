"""The result of a singular value decomposition."""
from __future__ import annotations

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from pyadjoint import no_annotations

from ..errors import GSTError
from ..support.parallel import Array
from . import archive, paraview
from .text import counted, table

T = TypeVar("T")


class Listing(Sequence[T]):
    """A sequence that shows itself as it prints."""

    def __init__(self, items: Iterable[T]):
        self._items = list(items)

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: Any) -> Any:
        return self._items[index]

    def __repr__(self) -> str:
        return str(self)


@dataclass(frozen=True, eq=False)
class Triplet:
    """A singular value with its two vectors: ``L initial = sigma*final``.

    Attributes
    ----------
    sigma : float
        The growth in norm. Growth in energy is its square.
    initial, final : Function, or a list where that end is a list
        The perturbation and its response, each of length one in its own norm. If `sigma` is zero, so is `final`.
    residual : float
        ``‖L*L v - σ² v‖/σ²`` for the perturbation v, in the input norm. For a zero σ it is divided by the largest σ².
    """

    sigma: float
    initial: Any
    final: Any
    residual: float


class GSTResult(Listing[Triplet]):
    """A sequence of `Triplet`, by descending singular value. It holds no factors and no tape.

    Attributes
    ----------
    products : int
        The applications of L*L that the run computed.
    """

    def __init__(self, triplets: Iterable[Triplet], products: int):
        super().__init__(triplets)
        self.products = products

    @property
    def sigma(self) -> Array:
        """The singular values, as a numpy array."""
        return np.array([triplet.sigma for triplet in self], dtype=float)

    @property
    def ncv(self) -> int:
        """The number of converged triplets, under dolfin-adjoint's name for it."""
        return len(self)

    def get_gst(self, i: int, return_vectors: bool = False, return_residual: bool = False) -> Any:
        """``sigma``, or ``(sigma[, final, initial][, residual])``, as in dolfin-adjoint."""
        if not isinstance(i, (int, np.integer)) or not -len(self) <= i < len(self):
            raise GSTError(f"There is no triplet {i!r} among the {len(self)} of this result. Count from 0, or raise nsv.")
        triplet = self[i]
        extras = [triplet.final, triplet.initial]*bool(return_vectors) + [triplet.residual]*bool(return_residual)
        return (triplet.sigma, *extras) if extras else triplet.sigma

    @no_annotations
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write an HDF5 file for `load_gst`, with the meshes. An existing file is replaced only by a complete one."""
        self._require_triplets()
        archive.write(path, archive.Contents(
            self.sigma, np.array([triplet.residual for triplet in self]), self.products,
            [triplet.initial for triplet in self], [triplet.final for triplet in self]))

    @no_annotations
    def write_vtk(self, path: str | os.PathLike[str]) -> list[str]:
        """Write the perturbations and responses for ParaView, with the triplet's index as the time.

        Returns the ``.pvd`` files: `path`, and one more beside it for each further mesh.
        """
        self._require_triplets()
        return paraview.write(path, [{"initial": triplet.initial, "final": triplet.final} for triplet in self])

    def __str__(self) -> str:
        return table(f"{counted(len(self), 'singular triplet')} from {counted(self.products, 'product')}",
                     ["i", "sigma", "energy growth", "residual"],
                     [(index, f"{triplet.sigma:#.9g}", f"{triplet.sigma**2:#.6g}", f"{triplet.residual:.1e}")
                      for index, triplet in enumerate(self)])

    def _require_triplets(self) -> None:
        if not len(self):
            raise GSTError("This result has no triplets, so there is nothing to write. Solve again with a higher "
                           "eps_max_it.")


@no_annotations
def load_gst(path: str | os.PathLike[str], mesh: Any = None, *, comm: Any = None) -> GSTResult:
    """Read what `GSTResult.save` wrote, on any number of ranks.

    Parameters
    ----------
    path : str or path
        The file.
    mesh : mesh or list of meshes, optional
        A mesh that you have loaded with ``CheckpointFile.load_mesh``, for the vectors to be on.
    comm : mpi4py.MPI.Comm, optional
        By default the communicator of `mesh`, or else ``COMM_WORLD``.
    """
    found = archive.read(path, mesh, comm)
    return GSTResult([Triplet(float(sigma), initial, final, float(residual)) for sigma, initial, final, residual
                      in zip(found.sigma, found.initial, found.final, found.residuals)], found.products)
