"""Objects behind a URL, by way of fsspec and with the settings that it finds for itself."""

import contextlib
import errno
import io
import os
import time
from collections.abc import Callable
from typing import Any, TypeVar

from sketchreg.errors import DataError
from sketchreg.text import MIB

T = TypeVar("T")

PAUSES = (0.5, 2.0, 8.0)  # Seconds before each further try, on top of the library's own.
BUFFER_BYTES = 24 * MIB  # What an open object holds: a range read ahead, and one on its way.
_MOST_AHEAD = 8 * MIB
_LEAST_READ = 64 << 10
_VERSION_KEYS = ("ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")
_FOR_GOOD = ("Credential", "ParamValidation", "Profile", "Config")  # In botocore's class names.


def _system(url: str) -> tuple[Any, str]:
    protocol = url.partition("://")[0]
    try:
        import fsspec

        system, path = fsspec.core.url_to_fs(url)
    except ImportError as error:
        need = "pip install 'sketchreg[s3]'" if protocol in ("s3", "s3a") else error
        raise DataError(f"Reading {protocol}:// needs another package: {need}") from None
    except ValueError as error:
        raise DataError(f"Cannot read {url}: {error}.") from None
    return system, path


def _tried(url: str, request: Callable[[], T]) -> T:
    """Each store has its own exceptions, so any is tried again unless it is sure to recur."""
    pauses = list(PAUSES)
    while True:
        try:
            return request()
        except FileNotFoundError:
            raise DataError(f"{url} does not exist. Check the URL.") from None
        except MemoryError:
            raise
        except Exception as error:
            is_refused = isinstance(error, PermissionError) or getattr(error, "status", 0) in (
                401,
                403,
            )
            if is_refused or any(word in type(error).__name__ for word in _FOR_GOOD):
                fix = "Check your credentials and their rights"
            elif not pauses or getattr(error, "errno", 0) == errno.EINVAL:
                fix = "Check the endpoint and the network, and run again"
            else:
                time.sleep(pauses.pop(0))
                continue
            cause = str(error).rstrip(".") or type(error).__name__
            raise DataError(f"Cannot read {url}: {cause}. {fix}.") from None


def _info(url: str) -> dict[str, Any]:
    system, path = _system(url)
    system.invalidate_cache()
    return _tried(url, lambda: system.info(path))


def stamp(url: str) -> tuple[Any, ...]:
    info = _info(url)
    return info["size"], next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), "")


def has_match(pattern: str) -> bool:
    """False too where we may not look."""
    if pattern.startswith(("http://", "https://")):
        return False
    system, path = _system(pattern)
    with contextlib.suppress(OSError):
        return bool(system.glob(path) if "*" in path else system.exists(path))
    return False


def expand(url: str) -> list[str]:
    """The objects that a URL names."""
    system, path = _system(url)
    system.invalidate_cache()
    if url.startswith(("http://", "https://")):
        return [url]
    is_pattern = any(mark in path for mark in "*?[") and not _tried(
        url, lambda: system.exists(path)
    )
    matches = _tried(
        url, lambda: system.glob(path, detail=True) if is_pattern else {path: system.info(path)}
    )
    paths: list[str] = []
    for name, info in matches.items():
        paths += _tried(url, lambda: system.find(name)) if info["type"] == "directory" else [name]  # noqa: B023
    # Some stores name an object without its host, which then comes from the URL.
    whole = url.rstrip("/")
    start = whole[: -len(path.rstrip("/"))] if whole.endswith(path.rstrip("/")) else None
    named = [system.unstrip_protocol(p) if start is None else start + p for p in paths]
    return [name for name in named if not name.endswith("/")]


class RemoteFile(io.RawIOBase):
    """Range reads, which grow while they follow one another."""

    def __init__(self, url: str) -> None:
        self.url, self.size = url, _info(url)["size"]
        self.system, self.path = _system(url)
        if self.size is None:
            raise DataError(f"{url} does not tell its size. Download it, or pipe it in.")
        self.position, self.held, self.held_at, self.ahead = 0, b"", 0, _LEAST_READ

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self.size - self.position, 0)]
        filled = 0
        while filled < len(view):
            end = self.held_at + len(self.held)
            if not self.held_at <= self.position < end:
                follows = self.position == end and bool(self.held)
                self.ahead = min(4 * self.ahead, _MOST_AHEAD) if follows else _LEAST_READ
                self._fetch(min(max(len(view) - filled, self.ahead), _MOST_AHEAD))
            piece = memoryview(self.held)[self.position - self.held_at :][: len(view) - filled]
            view[filled : filled + len(piece)] = piece
            filled, self.position = filled + len(piece), self.position + len(piece)
        return filled

    def _fetch(self, n_bytes: int) -> None:
        start, stop = self.position, min(self.position + n_bytes, self.size)

        def request() -> bytes:
            data: bytes = self.system.cat_file(self.path, start=start, end=stop)
            if len(data) < stop - start:
                raise OSError("it ended early, and may have changed")
            return data

        self.held = b""
        data = _tried(self.url, request)
        if len(data) > stop - start:
            raise DataError(f"{self.url} is not served in ranges. Download it, or pipe it in.")
        self.held, self.held_at = data, start
