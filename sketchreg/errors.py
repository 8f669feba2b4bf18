"""The errors that users see."""


class SketchregError(Exception):
    """The base of every error that sketchreg raises on purpose."""


class DataError(SketchregError):
    """The data or the system is at fault. The command exits with 1."""


class OptionError(SketchregError, ValueError):
    """An option, or a combination of them, is at fault. The command exits with 2."""
