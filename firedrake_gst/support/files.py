"""What all our files have in common: checked paths, format versions, and writes that never leave half a file."""
from __future__ import annotations

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpi4py import MPI

from ..errors import GSTError
from .parallel import on_root


def require_path(path: Any, role: str) -> Path:
    if not isinstance(path, (str, os.PathLike)) or not os.fspath(path):
        raise GSTError(f"{role} must be the name of a file, not {path!r}.")
    return Path(path).expanduser()


def require_writable(comm: MPI.Comm, path: Path) -> None:
    """Makes the folder if it is missing."""
    def check() -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise GSTError(f"The folder of {path} cannot be made ({error.strerror}). Choose another place.") from None
        if path.is_dir():
            raise GSTError(f"{path} is a folder. Give the name of a file.")
        if not os.access(path.parent, os.W_OK) or (path.exists() and not os.access(path, os.W_OK)):
            raise GSTError(f"There is no permission to write {path}. Choose another place.")

    on_root(comm, check)


def require_version(path: Path, found: int, known: int) -> None:
    if found > known:
        raise GSTError(f"{path} has format version {found}, from a newer firedrake_gst; this one reads up to version "
                       f"{known}. Upgrade firedrake_gst.")


@contextmanager
def replacing(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """A draft that takes the place of `path` only once it is complete and on the disk."""
    path = path.resolve()
    draft = on_root(comm, lambda: path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part"))

    def commit() -> None:
        with draft.open("rb") as file:
            os.fsync(file.fileno())
        draft.replace(path)

    try:
        yield draft
        comm.Barrier()
        on_root(comm, commit)
    finally:
        if comm.rank == 0:
            draft.unlink(missing_ok=True)
