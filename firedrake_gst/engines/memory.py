"""How much memory a rank may use for stored steps."""
from __future__ import annotations

import os
import resource
from collections.abc import Iterator
from contextlib import contextmanager
from numbers import Real
from pathlib import Path

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from ..errors import GSTError
from ..solvers.model_solver import OUT_OF_MEMORY

SAFE_SHARE = 0.6
# The files that hold a control group's limit and use, and the line of memory.stat for what it can drop.
CGROUP_FILES = [("memory.max", "memory.current", "inactive_file"),
                ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")]
# The limits of ``ulimit -v`` and ``ulimit -d``, and the lines of /proc/self/status that count against them.
PROCESS_LIMITS = {resource.RLIMIT_AS: "VmSize:", resource.RLIMIT_DATA: "VmData:"}


class OutOfMemory(GSTError, MemoryError):
    pass


@contextmanager
def naming_lack_of_memory() -> Iterator[None]:
    """It comes as Python's error or as PETSc's, and perhaps as the cause of another."""
    try:
        yield
    except OutOfMemory:
        raise
    except Exception as error:
        cause: BaseException | None = error
        while cause is not None:
            if isinstance(cause, MemoryError) or (isinstance(cause, PETSc.Error) and cause.ierr == OUT_OF_MEMORY):
                raise OutOfMemory("The analysis ran out of memory. Pass a smaller memory=, in bytes per rank, so that "
                                  "fewer steps are stored; memory=0 stores none. Or use more nodes.") from cause
            cause = cause.__cause__
        raise


def require_memory(memory: object) -> None:
    if memory is not None and (isinstance(memory, bool) or not isinstance(memory, Real) or not float(memory) >= 0):
        raise GSTError(f"memory must be a number of bytes per rank, such as 2*1024**3, or None; not {memory!r}.")


def budget(comm: MPI.Comm, memory: float | None) -> int:
    """Bytes per rank, the same on all ranks."""
    if memory is None:
        node = comm.Split_type(MPI.COMM_TYPE_SHARED)
        # Ranks that work on other communicators, as in an Ensemble, share the node too.
        launched = int(os.environ.get("OMPI_COMM_WORLD_LOCAL_SIZE") or os.environ.get("MPI_LOCALNRANKS") or 1)
        memory = SAFE_SHARE*min(available_memory()/max(node.size, launched), room_in_process())
        node.Free()
    return comm.allreduce(int(min(memory, 2**62)), MPI.MIN)


def available_memory(root: Path = Path("/")) -> float:
    """What the processes of this node can still take: the least that the machine and each enclosing control group allow."""
    machine = _table(root/"proc/meminfo").get("MemAvailable:")
    free = 1024*machine if machine else os.sysconf("SC_PAGE_SIZE")*os.sysconf("SC_PHYS_PAGES")/2
    return max(0, min([free, *_cgroup_room(root)]))


def room_in_process() -> float:
    """What the limits of this one process leave."""
    status = _table(Path("/proc/self/status"))
    limits = [(resource.getrlimit(kind)[0], line) for kind, line in PROCESS_LIMITS.items()]
    return min((max(0, limit - 1024*status.get(line, 0)) for limit, line in limits if limit != resource.RLIM_INFINITY),
               default=np.inf)


def _cgroup_room(root: Path) -> Iterator[float]:
    for line in _text(root/"proc/self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        relative = Path(path.lstrip("/"))
        for group in (relative, *relative.parents):
            folder = root/"sys/fs/cgroup"/("memory" if controllers else "")/group
            for limit_file, use_file, droppable in CGROUP_FILES:
                limit, use = (_text(folder/name).strip() for name in (limit_file, use_file))
                if limit.isdigit():
                    yield int(limit) - int(use or 0) + _table(folder/"memory.stat").get(droppable, 0)


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""


def _table(path: Path) -> dict[str, int]:
    lines = map(str.split, _text(path).splitlines())
    return {words[0]: int(words[1]) for words in lines if len(words) > 1 and words[1].isdigit()}


def in_mib(size: float) -> str:
    return "no limit" if size >= 2**62 else f"{np.format_float_positional(size/2**20, 1, trim='-')} MiB"
