"""Writing HDF5 so that a full disk is an ordinary error."""

import contextlib
import io
import os
from collections.abc import Callable, Iterator
from typing import Any


class _DeferredErrorFile(io.FileIO):
    """Holds write errors until `check`. HDF5 cannot recover from one, and crashes at exit."""

    fault: OSError | None = None

    def write(self, data: Any) -> int:
        left = view = memoryview(data).cast("B")
        try:
            while left and not self.fault:
                left = left[super().write(left) :]
        except OSError as error:
            self.fault = error
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            super().truncate(size)
        except OSError as error:
            self.fault = self.fault or error
        return size or 0

    def check(self) -> None:
        if self.fault:
            raise self.fault


def _created(raw: _DeferredErrorFile) -> Any:
    """It keeps its datasets in order, and no time, which `h5py.File` before 3.15 would store."""
    from h5py import File, h5f, h5fd, h5p

    creation, access = h5p.create(h5p.FILE_CREATE), h5p.create(h5p.FILE_ACCESS)
    creation.set_obj_track_times(False)
    creation.set_link_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED)
    creation.set_attr_creation_order(h5p.CRT_ORDER_TRACKED | h5p.CRT_ORDER_INDEXED)
    access.set_libver_bounds(h5f.LIBVER_EARLIEST, h5f.LIBVER_LATEST)
    access.set_cache(0, 1, 0, 1.0)  # No cache of chunks.
    access.set_fileobj_driver(h5fd.fileobj_driver, raw)
    return File(h5f.create(os.fsencode(raw.name), h5f.ACC_TRUNC, creation, access))


@contextlib.contextmanager
def new_hdf5(path: str) -> Iterator[tuple[Any, Callable[[], None]]]:
    """The file, and a function that raises any failure so far. Long writers should call it."""
    with _DeferredErrorFile(path, "w+") as raw:
        try:
            with _created(raw) as file:
                yield file, raw.check
        except Exception:
            raw.check()  # A failed write would be the real cause.
            raise
        raw.check()
