"""Making figures and saving them."""
from __future__ import annotations

import os
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import GSTError
from ..support.extras import import_extra
from ..support.files import require_output
from ..support.parallel import on_root


def pyplot() -> Any:
    return import_extra("matplotlib.pyplot", "plot")


def panels(axes: Any, rows: int = 1, columns: int = 1, size: tuple[float, float] = (6.0, 4.0)) -> Any:
    """A flat array of the user's axes, or of new ones that each have this size."""
    if axes is None:
        _, axes = pyplot().subplots(rows, columns, figsize=(size[0]*columns, size[1]*rows), layout="constrained")
    found = np.ravel(np.array(axes, dtype=object))
    if len(found) < rows*columns or not all(isinstance(panel, pyplot().Axes) for panel in found):
        raise GSTError(f"This picture needs {rows*columns} matplotlib axes. Pass that many, or none.")
    return found


def save(axes: Any, path: str | os.PathLike[str], comm: Any = MPI.COMM_WORLD) -> None:
    """Write the figure that holds these axes, from rank 0 of `comm`, and close it."""
    figure, target = np.ravel(np.array(axes, dtype=object))[0].figure, require_output(comm, path, "path")
    on_root(comm, lambda: figure.savefig(target, dpi=110))
    pyplot().close(figure)
