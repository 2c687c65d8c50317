"""The restart file: every product of a search, appended as it is made. The manual gives the format."""
from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from mpi4py import MPI

from ..errors import GSTError
from ..norms.admissible import InputNorm
from ..norms.norm import Norm
from ..support.files import replacing, require_path, require_version, require_writable
from ..support.parallel import Array, generator, on_root
from ..support.sampling import Samples
from .products import Products
from .table import Table, read_numbers

MAGIC = b"firedrake_gst restart\0\0\0"
VERSION = 1
HEAD = len(MAGIC) + 3*8
RECORD_HEAD = 3*8
MISMATCH = 1e-6  # the trajectories of two runs differ by the tolerance of the model's solver


class RestartFile:
    """Refuses at once a file that is no restart file for these function spaces."""

    def __init__(self, path: Any, inner: InputNorm, outer: Norm):
        self._path, self._inner, self._outer, self._comm = require_path(path, "restart_file"), inner, outer, inner.comm
        require_writable(self._comm, self._path)
        self._tables = source, target = Table(inner.samples), Table(Samples(outer.side))
        self._columns = source, source, target
        self._product_size = 8*sum(table.length for table in self._columns)
        self._first_record = HEAD + 32*(source.length + target.length)
        self._end = 0
        self._size = on_root(self._comm, self._check_head)
        if self._size:
            with self._opened(self._path, MPI.MODE_RDONLY) as file:
                if not (source.align(file, HEAD) and target.align(file, HEAD + 32*source.length)):
                    raise self._foreign("another mesh or other function spaces")

    def read(self, multiply: Callable[[Array], Products]) -> Iterator[tuple[Products, int]]:
        """The whole records, once one product has shown that they belong to this propagator and these norms."""
        if not self._size:
            return
        mixture, random = None, generator(MPI.COMM_SELF)
        for samples, _ in self._records():
            weights = random.standard_normal(len(samples[0]))
            parts = [weights @ part for part in samples]
            mixture = parts if mixture is None else list(map(np.add, mixture, parts))
        if mixture is None:
            raise self._foreign("an unknown analysis, as it is cut short or damaged before its first product")
        stored = self._products([part[None] for part in mixture])
        fresh = multiply(stored.vectors)
        for norm, old, new in zip((self._inner, self._outer), stored.parts[1:], fresh.parts[1:]):
            if not norm.length((old - new)[0]) <= MISMATCH*norm.length(new[0]):
                raise self._foreign("another model, trajectory or norm")
        for index, (samples, starts) in enumerate(self._records()):
            products = self._products(samples)
            if not index and not np.allclose(self._inner.lengths(products.vectors), 1, rtol=MISMATCH):
                raise self._foreign("another norm")
            yield products, starts
        on_root(self._comm, lambda: os.truncate(self._path, self._end))  # what a killed write left

    def append(self, products: Products, starts: int) -> None:
        if self._end:
            with self._opened(self._path, MPI.MODE_WRONLY) as file:
                self._write(file, products, starts)
            return
        # A file appears only with a product in it, by which it can be recognised.
        with replacing(self._comm, self._path) as draft, self._opened(draft, MPI.MODE_WRONLY | MPI.MODE_CREATE) as file:
            source, target = self._tables
            if self._comm.rank == 0:
                file.Write_at(0, MAGIC + np.array([VERSION, source.length, target.length], "<u8").tobytes())
            source.write_points(file, HEAD)
            target.write_points(file, HEAD + 32*source.length)
            self._end = self._first_record
            self._write(file, products, starts)

    def _write(self, file: Any, products: Products, starts: int) -> None:
        offset, checksum = self._end + RECORD_HEAD, len(products) + starts
        for table, part in zip(self._columns, products.parts):
            for row in table.from_vectors(part):
                checksum += table.write(file, offset, row)
                offset += 8*table.length
        if self._comm.rank == 0:
            file.Write_at(self._end, np.array([len(products), starts, checksum % 2**64], "<u8"))
        self._end = offset

    def _records(self) -> Iterator[tuple[list[Array], int]]:
        self._end = self._first_record
        with self._opened(self._path, MPI.MODE_RDONLY) as file:
            while self._end + RECORD_HEAD <= self._size:
                count, starts, checksum = map(int, read_numbers(file, self._end, 3, "<u8"))
                offset, parts = self._end + RECORD_HEAD, []
                if not count or offset + count*self._product_size > self._size:
                    return
                for table in self._columns:
                    parts.append(np.array([table.read(file, offset + 8*table.length*row) for row in range(count)]))
                    offset += 8*table.length*count
                found = sum(table.checksum(row) for table, part in zip(self._columns, parts) for row in part)
                if (count + starts + found) % 2**64 != checksum:
                    return
                self._end = offset
                yield parts, starts

    def _products(self, samples: list[Array]) -> Products:
        vectors, images, responses = (table.to_vectors(part) for table, part in zip(self._columns, samples))
        return Products(vectors*self._inner.free, images*self._inner.free, responses)

    def _check_head(self) -> int:
        if not self._path.exists() or not (size := self._path.stat().st_size):
            return 0
        with self._path.open("rb") as file:
            head = file.read(HEAD)
        if len(head) < HEAD or not head.startswith(MAGIC):
            raise GSTError(f"restart_file {self._path} exists and is not a restart file, so it was left alone. Choose "
                           "another name.")
        version, *lengths = np.frombuffer(head[len(MAGIC):], "<u8")
        require_version(self._path, int(version), VERSION)
        if lengths != [table.length for table in self._tables]:
            raise self._foreign("another mesh or other function spaces")
        if size < self._first_record:
            raise self._foreign("an unknown analysis, as it is cut short before its first product")
        return size

    def _foreign(self, what: str) -> GSTError:
        return GSTError(f"restart_file {self._path} belongs to {what}. It was neither used nor changed: choose another "
                        "name, or delete it.")

    @contextmanager
    def _opened(self, path: Path, mode: int) -> Iterator[Any]:
        try:
            file = MPI.File.Open(self._comm, str(path), mode)
        except MPI.Exception as error:
            raise GSTError(f"restart_file {self._path} cannot be opened ({error}). Put it where all ranks can read and "
                           "write.") from None
        yield file
        file.Close()
