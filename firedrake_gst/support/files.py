"""What all our files have in common: checked paths, format versions, and writes that never leave half a file."""
from __future__ import annotations

import errno
import os
import resource
import stat
import tempfile
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

from ..errors import GSTError
from .parallel import on_root

FileName = str | os.PathLike[str]
T = TypeVar("T")

LONGEST_MPI_PATH = 180  # in bytes: Open MPI adds to a path in a buffer of 256, and aborts if that overflows


def require_path(path: object, role: str) -> Path:
    if not isinstance(path, (str, os.PathLike)) or not os.fspath(path) or "\0" in os.fsdecode(path):
        raise GSTError(f"{role} must be the name of a file, not {path!r}.")
    return Path(os.fsdecode(path)).expanduser()


def require_output(comm: MPI.Comm, given: object, role: str) -> Path:
    """The path of a file that can be written. Its folder is made if it is missing."""
    path = require_path(given, role)

    def try_writing() -> None:
        target = real_path(path)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise GSTError(f"The folder of {path} cannot be made ({error.strerror}). Choose another place.") from None
        try:
            with suppress(FileNotFoundError):
                _require_plain_file(path)
            _new_draft(target).unlink()  # permissions alone do not tell, on a file system that is read-only or full
        except OSError as error:
            cause = "no permission" if isinstance(error, PermissionError) else error.strerror
            raise GSTError(f"{path} cannot be written ({cause}). Choose another place.") from None

    on_root(comm, try_writing)
    return path


def _require_plain_file(path: Path) -> None:
    mode = path.stat().st_mode
    if not stat.S_ISREG(mode):
        raise GSTError(f"{path} is a {'folder' if stat.S_ISDIR(mode) else 'device or a pipe'}. Give the name of a file.")
    os.close(os.open(path, os.O_WRONLY))


def require_version(path: Path, found: int, known: int) -> None:
    if found > known:
        raise GSTError(f"{path} has format version {found}, from a newer firedrake_gst; this one reads up to version "
                       f"{known}. Upgrade firedrake_gst.")


def real_path(path: Path) -> Path:
    return Path(os.path.realpath(path))


def on_every_rank(comm: MPI.Comm, action: Callable[[], T]) -> T:
    """Each rank's own input or output, which must not communicate. An `OSError` on one is raised on all."""
    failure = None
    try:
        value = action()
    except OSError as error:
        failure = error
    for failure_of_a_rank in comm.allgather(failure):
        if failure_of_a_rank is not None:
            raise failure_of_a_rank
    return value


def write_failure(path: Path, error: Exception, remains: str) -> GSTError:
    reason = getattr(error, "strerror", None) or str(error).strip().rpartition("\n")[2]
    return GSTError(f"{path} could not be written ({reason}). {remains} Free some disk space, or choose another place.")


@contextmanager
def replacing(comm: MPI.Comm, path: Path) -> Iterator[Path]:
    """An empty draft that takes the place of `path`, and its permissions, only once it is complete and on the disk."""
    path = real_path(path)
    draft = on_root(comm, lambda: _new_draft(path))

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


def _new_draft(path: Path) -> Path:
    draft = path.with_name(f".gst-{uuid.uuid4().hex[:8]}.part")
    draft.touch(exist_ok=False)
    with suppress(FileNotFoundError):
        old = path.stat()
        # Not everyone may give a file away, and not every file system has owners and modes.
        for owner, group in (-1, old.st_gid), (old.st_uid, -1):
            with suppress(OSError):
                os.chown(draft, owner, group)
        with suppress(OSError):
            draft.chmod(stat.S_IMODE(old.st_mode))
    return draft


def require_room(comm: MPI.Comm, path: Path, more: int) -> None:
    """Raises an `OSError` on every rank unless the file can grow by so many bytes. The disk is asked by taking them."""
    def try_growing() -> None:
        limit, _ = resource.getrlimit(resource.RLIMIT_FSIZE)
        if limit != resource.RLIM_INFINITY and size + more > limit:
            raise OSError(errno.EFBIG, os.strerror(errno.EFBIG))
        if comm.rank == 0:
            with tempfile.TemporaryFile(dir=path.parent, buffering=0) as ballast:
                _fill(ballast.fileno(), more)

    comm.Barrier()  # all that was written counts
    size = on_root(comm, lambda: path.stat().st_size if path.exists() else 0)
    on_every_rank(comm, try_growing)


def _fill(descriptor: int, size: int) -> None:
    try:
        os.posix_fallocate(descriptor, 0, size)
    except (AttributeError, OSError):  # not every system can reserve space, and writing gives the true reason
        while size > 0:
            size -= os.write(descriptor, os.urandom(min(size, 2**20)))


@contextmanager
def name_for_mpi(comm: MPI.Comm, path: Path) -> Iterator[str]:
    """A name by which MPI can open this file: through a link, if the path is long or has a colon, which MPI splits at."""
    def is_safe(name: Path) -> bool:
        return len(os.fsencode(name)) <= LONGEST_MPI_PATH and ":" not in str(name)

    path = real_path(path)
    if is_safe(path):
        yield str(path)
        return
    folder = on_every_rank(comm, lambda: tempfile.TemporaryDirectory(dir="/tmp" if os.access("/tmp", os.W_OK) else None))
    with folder:
        link = Path(folder.name)/"link"
        # MPI keeps its locks beside the file, where all ranks must see them, so a link to the folder is better.
        name, target = (link/path.name, path.parent) if is_safe(link/path.name) else (link, path)
        on_every_rank(comm, lambda: link.symlink_to(target))
        yield str(name)
