"""Writing HDF5 so that a full disk is an ordinary error."""

import contextlib
import io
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


@contextlib.contextmanager
def new_hdf5(path: str) -> Iterator[tuple[Any, Callable[[], None]]]:
    """The file, and a function that raises any failure so far. Long writers should call it."""
    import h5py

    with _DeferredErrorFile(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", track_order=True, rdcc_nbytes=0) as file:
                yield file, raw.check
        except Exception:
            raw.check()  # A failed write would be the real cause.
            raise
        raw.check()
