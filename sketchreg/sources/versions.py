"""Optional libraries, whose older releases would give wrong rows."""

import importlib
import re

from sketchreg.errors import DataError

_LOWEST = {
    "deltalake": "1.7",  # Earlier ones do not list deletion vectors.
    "duckdb": "1.5",  # It adds `to_arrow_reader`.
    "pandas": "3",  # Earlier ones misread the missing values of files before Stata 8.
    "polars": "1.37.1",  # In earlier ones, a query that fails just ends.
}


def _numbers(version: str) -> list[int]:
    return [int(number) for number in re.findall("[0-9]+", version)]


def require(package: str, subject: str) -> None:
    """`subject` is a clause, such as "a.dta is a Stata file"."""
    lowest = _LOWEST[package]
    try:
        is_usable = _numbers(importlib.import_module(package).__version__) >= _numbers(lowest)
    except ImportError:
        is_usable = False
    if not is_usable:
        raise DataError(
            f"{subject}, which needs {package} {lowest} or later. "
            f"Install it with: pip install '{package}>={lowest}'"
        )
