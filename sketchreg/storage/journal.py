"""The file behind a checkpoint: a line that names it, the run, and a record for each pass.

A record is a line of JSON, the bytes of the arrays that it lists, and a CRC-32 of both. Every
save writes a new file and renames it, so a kill at any moment leaves the last one whole.
"""

import contextlib
import json
import math
import os
import tempfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError
from sketchreg.storage.atomic import whole_file
from sketchreg.version import VERSION

_MAGIC = b"sketchreg checkpoint\n"
_LAYOUT = 3
_FAULTS = (ValueError, KeyError, TypeError, EOFError, RecursionError, MemoryError, OverflowError)


class Journal:
    def __init__(self, path: str, run: dict[str, Any], temp_dir: str | None) -> None:
        self.path, self.temp_dir = path, temp_dir
        version = [VERSION, _LAYOUT]
        self.start = _MAGIC + _line({"version": version, "run": run})
        self.found: dict[str, Any] | None = None  # The run that the file was saved from.
        self.is_foreign = False
        self._file: IO[bytes] | None = None
        self._first = self._end = 0  # Of the records of this run's finished passes.
        self._is_replaying = False
        if os.path.exists(path):
            self._open(version)

    def _open(self, version: list[Any]) -> None:
        try:
            self._file = open(self.path, "rb") if os.path.isfile(self.path) else None  # noqa: SIM115
        except OSError as error:
            raise DataError(f"Cannot read {self.path}: {error.strerror}.") from error
        magic = self._file.read(len(_MAGIC)) if self._file else None
        if self._file is None or magic not in (_MAGIC, b""):  # An empty one may be from mktemp.
            self.close(remove=False)
            raise DataError(
                f"{self.path} is not a checkpoint, and will not be overwritten. Give --checkpoint "
                "another name."
            )
        self.is_foreign = bool(magic)
        with contextlib.suppress(*_FAULTS):
            head = json.loads(self._file.readline())
            if head["version"] == version:
                self.found = {"options": {**head["run"]["options"]}, "data": [*head["run"]["data"]]}
                self.is_foreign, self._is_replaying = False, True
                self._first = self._end = self._file.tell()

    def read(self, key: str) -> tuple[dict[str, Any], dict[str, Any] | None, str]:
        """The next record's head and state if it has this key, or else why it is of no use."""
        file, trouble = self._file, ""
        if file is not None and self._is_replaying:
            file.seek(self._end)
            try:
                line = file.readline()
                record = json.loads(line) if line else None
                if record and record["key"] == key:
                    reader = _RecordReader(file, zlib.crc32(line), self.temp_dir)
                    state = reader.value(record["state"])
                    if file.read(4) != reader.crc.to_bytes(4, "little"):
                        raise ValueError("checksum")
                    self._is_replaying = record["is_finished"]
                    self._end = file.tell() if self._is_replaying else self._end
                    return record["head"], state, ""
                trouble = "was saved with other resources or rounding" if record else ""
            except _FAULTS:
                trouble = "is damaged"
        self._is_replaying = False
        return {}, None, trouble

    def write(self, key: str, head: dict[str, Any], state: Any, is_finished: bool) -> None:
        """Save the finished passes so far, and this record after them."""
        blobs: list[Any] = []
        record = {"key": key, "is_finished": is_finished, "head": head}
        line = _line(record | {"state": _described(state, blobs)})
        with whole_file(self.path) as name, open(name, "wb") as out:
            out.write(self.start)
            if self._file is not None:
                out.writelines(_pieces(self._file, self._first, self._end))
            finished, crc = out.tell(), zlib.crc32(line)
            out.write(line)
            for piece in (piece for blob in blobs for piece in _bytes_of(blob)):
                out.write(piece)
                crc = zlib.crc32(piece, crc)
            out.write(crc.to_bytes(4, "little"))
            self.close(remove=False)
            self._file = open(name, "rb")  # noqa: SIM115
            self._first, self._end = len(self.start), out.tell() if is_finished else finished

    def close(self, remove: bool) -> None:
        if self._file is not None:
            self._file.close()
        if remove:
            with contextlib.suppress(FileNotFoundError):
                os.unlink(os.path.realpath(self.path))


def _line(value: Any) -> bytes:
    return json.dumps(value).encode() + b"\n"


def _pieces(file: IO[bytes], start: int, stop: int) -> Iterator[bytes]:
    file.seek(start)
    for at in range(start, stop, MIB):
        wanted = min(MIB, stop - at)
        if len(piece := file.read(wanted)) < wanted:
            raise EOFError
        yield piece


def _bytes_of(blob: Any) -> Iterator[Any]:
    if isinstance(blob, np.ndarray):
        yield blob.ravel("A").view(np.uint8).data
    else:
        yield from _pieces(blob, 0, blob.seek(0, os.SEEK_END))


def _described(value: Any, blobs: list[Any]) -> Any:
    """As JSON. Arrays and temporary files are added to `blobs`, to follow it in that order."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, np.ndarray):
        blobs.append(value)
        return {"array": [value.dtype.str, value.shape, "F" if np.isfortran(value) else "C"]}
    if hasattr(value, "seek"):
        blobs.append(value)
        return {"file": value.seek(0, os.SEEK_END)}
    if isinstance(value, dict):
        return {"named": {name: _described(each, blobs) for name, each in value.items()}}
    if isinstance(value, set):
        return {"set": sorted(value)}
    if isinstance(value, list | tuple):
        return [_described(each, blobs) for each in value]
    return value


class _RecordReader:
    def __init__(self, file: IO[bytes], crc: int, temp_dir: str | None) -> None:
        self.file, self.crc, self.temp_dir = file, crc, temp_dir

    def value(self, described: Any) -> Any:
        if isinstance(described, list):
            return [self.value(each) for each in described]
        if not isinstance(described, dict):
            return described
        ((kind, content),) = described.items()
        if kind == "named":
            return {name: self.value(each) for name, each in dict(content).items()}
        if kind == "set":
            return set(content)
        if kind == "file":
            copy = tempfile.TemporaryFile(dir=self.temp_dir, prefix="sketchreg-")  # noqa: SIM115
            copy.writelines(self._take(content))
            return copy
        dtype, shape, order = np.dtype(content[0]), content[1], content[2]
        if dtype.kind not in "biuf":
            raise TypeError("not numbers")
        raw, at = np.empty(math.prod(shape) * dtype.itemsize, np.uint8), 0
        for piece in self._take(len(raw)):
            raw[at : at + len(piece)] = np.frombuffer(piece, np.uint8)
            at += len(piece)
        return raw.view(dtype).reshape(shape, order=order)

    def _take(self, n_bytes: int) -> Iterator[bytes]:
        for piece in _pieces(self.file, self.file.tell(), self.file.tell() + n_bytes):
            self.crc = zlib.crc32(piece, self.crc)
            yield piece
