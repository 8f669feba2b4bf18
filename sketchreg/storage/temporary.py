"""Temporary files."""

import contextlib
import tempfile
from collections.abc import Iterator

from sketchreg.errors import DataError


@contextlib.contextmanager
def temporary_space(folder: str | None) -> Iterator[None]:
    """Explains a failure to make or fill a temporary file in `folder`."""
    try:
        yield
    except OSError as error:
        raise DataError(
            f"Cannot put temporary data in {folder or tempfile.gettempdir()}: "
            f"{error.strerror or error}. Name another folder with --temp-dir."
        ) from error
