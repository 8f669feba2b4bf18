"""The errors that users see."""

from typing import Any


class SketchregError(Exception):
    """The base of every error that sketchreg raises on purpose."""


class DataError(SketchregError):
    """The data or the system is at fault. The command exits with 1."""


class NoRows(DataError):
    """Nothing is left to use. `census` counts what was left out, if any row was read."""

    def __init__(self, message: str, census: Any = None) -> None:
        super().__init__(message)
        self.census = census


class TooManyKeys(DataError):
    """An accumulator met more groups or levels than its memory holds. Its caller counts them."""


class OptionError(SketchregError, ValueError):
    """An option, or a combination of them, is at fault. The command exits with 2."""
