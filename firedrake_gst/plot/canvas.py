"""Making figures and saving them."""
from __future__ import annotations

from collections.abc import Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
from mpi4py import MPI

from ..errors import GSTError
from ..support.extras import import_extra
from ..support.files import FileName, require_output, write_failure
from ..support.parallel import Array, on_root

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DOTS_PER_INCH = 110


def pyplot() -> ModuleType:
    return import_extra("matplotlib.pyplot", "plot")


def panels(axes: Axes | Sequence[Axes] | Array | None, rows: int = 1, columns: int = 1,
           size: tuple[float, float] = (6.0, 4.0)) -> Array:
    """A flat array of the user's axes, or of new ones that each have this size."""
    if axes is None:
        _, axes = pyplot().subplots(rows, columns, figsize=(size[0]*columns, size[1]*rows), layout="constrained")
    found = np.ravel(np.array(axes, dtype=object))
    if len(found) < rows*columns or not all(isinstance(panel, pyplot().Axes) for panel in found):
        raise GSTError(f"This picture needs {rows*columns} matplotlib axes. Pass that many, or none.")
    return found


def save(axes: Axes | Sequence[Axes] | Array, path: FileName, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
    """Write the figure that holds these axes, from rank 0 of `comm`, and close it."""
    figure, target = np.ravel(np.array(axes, dtype=object))[0].figure, require_output(comm, path, "path")
    try:
        on_root(comm, lambda: figure.savefig(target, dpi=DOTS_PER_INCH))
    except OSError as error:
        raise write_failure(target, error, "The figure is still open.") from None
    pyplot().close(figure)
