"""Sends notes and warnings to standard error, and turns options into a library call's."""

import logging
import sys
from typing import Any

from sketchreg.notices import Notices, logger


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


_console = _Console()


def library_options(options: dict[str, Any]) -> dict[str, Any]:
    """The options that were given, for the library. Acts on `--quiet` and `--progress`."""
    quiet = options.pop("quiet", False)
    logger.addHandler(_console)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    given = {name: value for name, value in options.items() if value is not None and value != ()}
    if "progress" in options:
        given["progress"] = True if options["progress"] else False if quiet else None
    return given


def show(text: str, form: str | None = None) -> None:
    """Print a result. CSV is UTF-8; in a table, what the terminal cannot encode is escaped."""
    encoding = "utf-8" if form == "csv" else sys.stdout.encoding or "utf-8"
    sys.stdout.buffer.write(text.rstrip("\n").encode(encoding, "backslashreplace") + b"\n")
    sys.stdout.buffer.flush()


def note(text: str) -> None:
    Notices().note(text)
