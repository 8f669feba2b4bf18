"""Regression on files too big for memory, with an honest bound on the error."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sketchreg.core.system import check_system
from sketchreg.errors import DataError, OptionError, SketchregError
from sketchreg.version import VERSION

if TYPE_CHECKING:
    from sketchreg.api.format_table import format_table
    from sketchreg.api.generate import generate
    from sketchreg.api.info import info
    from sketchreg.api.leverage import leverage
    from sketchreg.api.merge import merge
    from sketchreg.api.predict import predict
    from sketchreg.api.sample import sample
    from sketchreg.api.sketch import sketch
    from sketchreg.api.solve import solve
    from sketchreg.api.table import table
    from sketchreg.results import Fit, Fits, Leverage, Prediction, Sample, Summary

__version__ = VERSION

__all__ = [
    "DataError",
    "Fit",
    "Fits",
    "Leverage",
    "OptionError",
    "Prediction",
    "Sample",
    "SketchregError",
    "Summary",
    "format_table",
    "generate",
    "info",
    "leverage",
    "merge",
    "predict",
    "sample",
    "sketch",
    "solve",
    "table",
]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that `--help` does not wait for numpy.
    if name == "estimators":  # Not in `__all__`, since it needs scikit-learn.
        return import_module("sketchreg.estimators")
    if name not in __all__:
        raise AttributeError(f"module 'sketchreg' has no attribute {name!r}")
    check_system()
    module = "results" if name[0].isupper() else f"api.{name}"
    return getattr(import_module(f"sketchreg.{module}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
