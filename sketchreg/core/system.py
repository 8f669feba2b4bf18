"""Refuses an operating system that sketchreg cannot run on."""

import sys

from sketchreg.errors import DataError


def check_system() -> None:
    """Windows lacks `os.pread` and `select` on pipes, and its descriptors change line endings."""
    if sys.platform == "win32":
        raise DataError(
            "sketchreg does not run on Windows. Install it in WSL, the Windows Subsystem for Linux."
        )
