"""Where things are in a restart file, in each version of the format. The manual describes them."""
from __future__ import annotations

import json
import struct
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ..errors import GSTError
from ..support.files import require_version
from .table import NUMBER, POINT_BYTES

MAGIC = b"firedrake_gst restart\0\0\0"
VERSION = 2
CHECKSUM_MODULUS = 2**64
FIRST_ANALYSIS = "compute_gst"  # the only one that format 1 served

Key = str | float


class Shape(NamedTuple):
    """Of one block of a record."""

    side: int
    rows: int
    dual: bool


@dataclass
class Record:
    key: Key
    shapes: list[Shape]
    numbers: list[float]
    offset: int = 0  # of its first row
    checksum: int = 0  # of its rows

    @property
    def description(self) -> bytes:
        return json.dumps({"key": self.key, "blocks": self.shapes, "numbers": self.numbers}).encode()

    @property
    def head(self) -> bytes:
        description = self.description
        checksum = (self.checksum + zlib.crc32(description)) % CHECKSUM_MODULUS
        return struct.pack("<2Q", len(description), checksum) + description

    def offsets(self, lengths: Sequence[int]) -> list[int]:
        """Where each block begins, and then where the record ends."""
        offsets = [self.offset]
        for shape in self.shapes:
            offsets.append(offsets[-1] + NUMBER.itemsize*shape.rows*lengths[shape.side])
        return offsets


@dataclass
class Layout:
    analysis: str
    settings: dict[str, object]
    lengths: list[int]  # the number of samples of each side
    version: int = VERSION
    head_size: int = 0
    records: list[Record] = field(default_factory=list)

    @property
    def head(self) -> bytes:
        description = json.dumps({"analysis": self.analysis, "settings": self.settings, "lengths": self.lengths}).encode()
        return MAGIC + struct.pack("<2Q", VERSION, len(description)) + description

    def points_offset(self, side: int) -> int:
        return self.head_size + POINT_BYTES*sum(self.lengths[:side])

    @property
    def end(self) -> int:
        return self.records[-1].offsets(self.lengths)[-1] if self.records else self.points_offset(len(self.lengths))


def read_layout(path: Path) -> Layout | None:
    """None for a file that is missing or empty. The records are those that fit, and their checksums are not yet tested."""
    if not path.exists() or not (size := path.stat().st_size):
        return None
    with path.open("rb") as file:
        try:
            layout = _read_head(file, path, size)
        except (struct.error, ValueError, KeyError, TypeError):
            raise GSTError(f"restart_file {path} exists and is not a restart file, so it was left alone. Choose another "
                           "name.") from None
        for record in _records(file, layout, size):
            layout.records.append(record)
    return layout


def _read_head(file: BinaryIO, path: Path, size: int) -> Layout:
    if file.read(len(MAGIC)) != MAGIC:
        raise ValueError
    version, = _read_counts(file, 1)
    require_version(path, version, VERSION)
    if version == 1:
        return Layout(FIRST_ANALYSIS, {}, list(_read_counts(file, 2)), version, file.tell())
    head = json.loads(file.read(min(size, *_read_counts(file, 1))))
    return Layout(head["analysis"], dict(head["settings"]), list(map(int, head["lengths"])), version, file.tell())


def _records(file: BinaryIO, layout: Layout, size: int) -> Iterator[Record]:
    while layout.end < size:
        file.seek(layout.end)
        try:
            record = _read_record_of_format_1(file) if layout.version == 1 else _read_record(file, size)
            if any(shape.rows < 0 for shape in record.shapes) or record.offsets(layout.lengths)[-1] > size:
                return
        except (struct.error, ValueError, LookupError, TypeError):  # what a killed write left
            return
        yield record


def _read_record(file: BinaryIO, size: int) -> Record:
    length, checksum = _read_counts(file, 2)
    description = file.read(min(length, size))
    found = json.loads(description)
    shapes = [Shape(int(side), int(rows), dual) for side, rows, dual in found["blocks"]]
    of_rows = (checksum - zlib.crc32(description)) % CHECKSUM_MODULUS
    return Record(found["key"], shapes, found["numbers"], file.tell(), of_rows)


def _read_record_of_format_1(file: BinaryIO) -> Record:
    count, starts, checksum = _read_counts(file, 3)
    if not count:
        raise ValueError
    shapes = [Shape(side, count, False) for side in (0, 0, 1)]
    return Record("", shapes, [starts], file.tell(), (checksum - count - starts) % CHECKSUM_MODULUS)


def _read_counts(file: BinaryIO, count: int) -> tuple[int, ...]:
    return struct.unpack(f"<{count}Q", file.read(8*count))
