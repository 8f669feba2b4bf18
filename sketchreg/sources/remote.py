"""Objects behind a URL, by way of fsspec and with the settings that it finds for itself."""

import contextlib
import errno
import io
import os
import time
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from sketchreg.core.sizes import MIB
from sketchreg.errors import DataError

T = TypeVar("T")

PAUSES = (0.5, 2.0, 8.0)  # Seconds before each further try, on top of the library's own.
BUFFER_BYTES = 24 * MIB  # What an open object holds: a range read ahead, and one on its way.
_MOST_AHEAD = 4 * MIB
_LEAST_READ = 64 << 10
_VERSION_KEYS = ("ETag", "etag", "generation", "LastModified", "last_modified", "mtime", "created")
_PERMANENT = ("Credential", "ParamValidation", "Profile", "Config")  # In botocore's class names.


def _system(url: str) -> tuple[Any, str]:
    protocol = url.partition("://")[0]
    try:
        import fsspec

        return fsspec.core.url_to_fs(url)
    except ImportError as error:
        need = "pip install s3fs" if protocol in ("s3", "s3a") else error
        raise DataError(f"Reading {protocol}:// needs another package: {need}") from None
    except ValueError as error:
        raise DataError(f"Cannot read {url}: {error}.") from None


def _root_cause(error: Exception, url: str) -> BaseException:
    """fsspec reports any failure to describe an HTTP address as a missing file."""
    is_disguised = isinstance(error, FileNotFoundError) and url.startswith(("http://", "https://"))
    return error.__cause__ if is_disguised and error.__cause__ else error


def _with_retries(url: str, request: Callable[[], T]) -> T:
    """Each store has its own exceptions, so any is tried again unless it is sure to recur."""
    pauses = list(PAUSES)
    while True:
        try:
            return request()
        except MemoryError:
            raise
        except Exception as found:
            error = _root_cause(found, url)
        status = getattr(error, "status", 0)
        if isinstance(error, FileNotFoundError) or status in (404, 410):
            raise DataError(f"{url} does not exist. Check the URL.")
        is_refused = isinstance(error, PermissionError) or status in (401, 403)
        if is_refused or any(word in type(error).__name__ for word in _PERMANENT):
            fix = "Check your credentials and their rights"
        elif not pauses or getattr(error, "errno", 0) == errno.EINVAL:
            fix = "Check the endpoint and the network, and run again"
        else:
            time.sleep(pauses.pop(0))
            continue
        cause = str(error).rstrip(".") or type(error).__name__
        raise DataError(f"Cannot read {url}: {cause}. {fix}.")


def _info(url: str) -> dict[str, Any]:
    system, path = _system(url)
    system.invalidate_cache()
    return _with_retries(url, lambda: system.info(path))


def stamp(url: str) -> tuple[Any, ...]:
    info = _info(url)
    return info["size"], next((str(info[key]) for key in _VERSION_KEYS if info.get(key)), "")


def has_match(pattern: str) -> bool:
    """Whether any object matches. False also if access is denied."""
    if pattern.startswith(("http://", "https://")):
        return False
    system, path = _system(pattern)

    def request() -> bool:
        with contextlib.suppress(OSError):
            return bool(system.glob(path) if "*" in path else system.exists(path))
        return False

    return _with_retries(pattern, request)


def expand(url: str) -> list[str]:
    """The objects that a URL names."""
    system, path = _system(url)
    system.invalidate_cache()
    if url.startswith(("http://", "https://")):
        return [url]
    retry = partial(_with_retries, url)
    if any(mark in path for mark in "*?[") and not retry(lambda: system.exists(path)):
        matches = retry(lambda: system.glob(path, detail=True))
    else:
        matches = {path: retry(lambda: system.info(path))}
    paths: list[str] = []
    for name, info in matches.items():
        paths += retry(partial(system.find, name)) if info["type"] == "directory" else [name]
    # Some stores name an object without its host, which then comes from the URL.
    whole = url.rstrip("/")
    start = whole[: -len(path.rstrip("/"))] if whole.endswith(path.rstrip("/")) else None
    named = [system.unstrip_protocol(p) if start is None else start + p for p in paths]
    return [name for name in named if not name.endswith("/")]


class RemoteFile(io.RawIOBase):
    """Range reads through fsspec's read-ahead cache, which grows while they follow one another."""

    def __init__(self, url: str) -> None:
        self.size = _info(url)["size"]
        from fsspec.caching import ReadAheadCache  # `_info` has said if fsspec is missing.

        if self.size is None:
            raise DataError(f"{url} does not tell its size. Download it, or pipe it in.")
        self.position = 0
        self.cache = ReadAheadCache(_LEAST_READ, partial(_fetch, url), self.size)

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self.position = offset + (0, self.position, self.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")[: max(self.size - self.position, 0)]
        for start in range(0, len(view), _MOST_AHEAD):
            piece = view[start : start + _MOST_AHEAD]
            stop, cache = self.position + len(piece), self.cache
            if stop > cache.end or self.position < cache.start:
                follows = cache.start <= self.position <= cache.end and cache.end > 0
                cache.blocksize = min(4 * cache.blocksize, _MOST_AHEAD) if follows else _LEAST_READ
            piece[:] = cache._fetch(self.position, stop)
            self.position = stop
        return len(view)


def _fetch(url: str, start: int, stop: int) -> bytes:
    system, path = _system(url)

    def request() -> bytes:
        data: bytes = system.cat_file(path, start=start, end=stop)
        if len(data) < stop - start:
            raise OSError("it ended early, and may have changed")
        return data

    if len(data := _with_retries(url, request)) > stop - start:
        raise DataError(f"{url} is not served in ranges. Download it, or pipe it in.")
    return data
