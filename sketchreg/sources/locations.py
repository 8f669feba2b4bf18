"""Files by path or by URL: what every format needs of either."""

import contextlib
import hashlib
import io
import os
import re
from typing import IO, Any

_SAMPLE_BYTES = 16384


def is_url(path: str) -> bool:
    return bool(re.match(r"[a-z][a-z0-9+]+://", path))


def is_file(path: str) -> bool:
    """As against a pipe or a device."""
    return is_url(path) or os.path.isfile(path)


def absolute(path: str) -> str:
    return path if is_url(path) else os.path.abspath(path)


def open_file(path: str) -> IO[bytes]:
    """Unbuffered, for reading at any place."""
    if is_url(path):
        from sketchreg.sources.remote import RemoteFile

        return RemoteFile(path)  # type: ignore[return-value]
    file = io.FileIO(path)
    with contextlib.suppress(AttributeError, OSError):
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_SEQUENTIAL)
    return file


def prefetch(file: IO[bytes], start: int, n_bytes: int) -> None:
    """Have the system read a range while we compute, where it can."""
    with contextlib.suppress(AttributeError, OSError):
        os.posix_fadvise(file.fileno(), start, n_bytes, os.POSIX_FADV_WILLNEED)


def open_for_arrow(path: str) -> Any:
    import pyarrow as pa

    return pa.PythonFile(open_file(path), "r") if is_url(path) else pa.OSFile(path)


def stamp(path: str) -> tuple[Any, ...] | None:
    """The size, then what changes when the file is written, then what does when it is replaced."""
    if is_url(path):
        from sketchreg.sources import remote

        return remote.stamp(path)
    try:
        status = os.stat(path)
    except OSError:
        return None
    return status.st_size, status.st_mtime_ns, status.st_ino


def fingerprint(path: str) -> bytes:
    """A digest of the content, taken from a few places in the file."""
    with open_file(path) as file:
        size = file.seek(0, os.SEEK_END)
        digest = hashlib.blake2b(str(size).encode(), digest_size=16)
        last = max(size - _SAMPLE_BYTES, 0)
        for i in range(8 if last else 1):
            file.seek(i * last // 7)
            digest.update(file.read(_SAMPLE_BYTES))
    return digest.digest()
