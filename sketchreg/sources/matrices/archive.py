"""The arrays in a zip of .npy files, known by their headers alone. Nothing is unpickled."""

import contextlib
import lzma
import math
import os
import struct
import tokenize
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib import format as npy

from sketchreg.core.sizes import MIB
from sketchreg.sources.base import damaged
from sketchreg.sources.matrices.checksum import Checksum
from sketchreg.sources.matrices.disk import DiskArray
from sketchreg.sources.workspace import Workspace

_LOCAL_HEADER = struct.Struct("<26xHH")  # It ends in the lengths of the two fields that follow it.
_MOST_INFLATION = 1100  # Deflate cannot shrink anything more than 1,032 times.
_ZIP_FAULTS = (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, lzma.LZMAError)
_HEADER_FAULTS = (ValueError, TypeError, SyntaxError, struct.error, tokenize.TokenError)


@dataclass(frozen=True)
class Member:
    entry: zipfile.ZipInfo
    dtype: np.dtype
    shape: tuple[int, ...]
    by_columns: bool
    header_bytes: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_compressed(self) -> bool:
        return self.entry.compress_type != zipfile.ZIP_STORED


class Archive:
    def __init__(self, path: str, label: str) -> None:
        self.path, self.label = os.path.abspath(path), label
        with self._opened() as archive:
            entries = (each for each in archive.infolist() if each.filename.endswith(".npy"))
            self.members = {
                entry.filename.removesuffix(".npy"): self._member(archive, entry)
                for entry in entries
                if not entry.filename.startswith("__MACOSX")
            }

    @contextlib.contextmanager
    def _opened(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except _ZIP_FAULTS + _HEADER_FAULTS as error:
            raise damaged(self.label, "a NumPy archive", str(error)[:200]) from error

    def _member(self, archive: zipfile.ZipFile, entry: zipfile.ZipInfo) -> Member:
        with archive.open(entry) as file, warnings.catch_warnings(action="ignore"):
            is_first = npy.read_magic(file) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_first else npy.read_array_header_2_0
            shape, by_columns, dtype = read_header(file)
            member = Member(entry, dtype, shape, by_columns, file.tell())
        room = os.path.getsize(self.path) - entry.header_offset
        if member.is_compressed:
            room = room * _MOST_INFLATION if entry.compress_type == zipfile.ZIP_DEFLATED else 2**63
        claimed = member.header_bytes + member.size * dtype.itemsize
        is_whole = min(shape, default=0) >= 0 and claimed == entry.file_size <= room
        if not (is_whole or dtype.hasobject):
            raise ValueError(f"{entry.filename!r} does not hold the shape {shape} that it claims")
        return member

    def pieces(self, name: str, step: int) -> Iterator[np.ndarray]:
        """The values as they are stored, `step` at a time. The checksum is verified."""
        member = self.members[name]
        with self._opened() as archive, archive.open(member.entry) as file:
            file.read(member.header_bytes)
            for start in range(0, member.size, step):
                n_values = min(step, member.size - start)
                stored = file.read(n_values * member.dtype.itemsize)
                yield np.frombuffer(stored, member.dtype, n_values)

    def whole(self, name: str) -> np.ndarray:
        """For an array that is known to be small."""
        member = self.members[name]
        return np.concatenate([np.empty(0, member.dtype), *self.pieces(name, MIB)])

    def on_disk(self, name: str, workspace: Workspace) -> DiskArray:
        """The array where it lies, or if it is compressed, in a copy."""
        member = self.members[name]
        layout = member.dtype, member.shape or (1,)
        if member.is_compressed:
            path = workspace.new_file()
            with workspace.copying(self.label) as advance, open(path, "wb") as copy:
                for values in self.pieces(name, max(1, MIB // member.dtype.itemsize)):
                    copy.write(values.view(np.uint8).data)
                    advance(len(values) // math.prod(member.shape[1:]))
            return DiskArray(self.label, path, *layout, by_columns=member.by_columns)
        with open(self.path, "rb") as file:
            file.seek(member.entry.header_offset)
            file.seek(sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))), os.SEEK_CUR)
            header, offset = file.read(member.header_bytes), file.tell()
        checksum = Checksum(member.entry.CRC, header, member.size * member.dtype.itemsize)
        return DiskArray(
            self.label, self.path, *layout, offset, member.by_columns, checksum=checksum
        )
