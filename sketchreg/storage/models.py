"""Reads the JSON of stored fits, as far as prediction needs it."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.errors import DataError
from sketchreg.results import FIT_FORMAT_VERSION


@dataclass(frozen=True, eq=False)
class Model:
    """Fits that share their terms."""

    labels: list[str]
    targets: list[str]
    intercepts: np.ndarray
    slopes: dict[str, np.ndarray]  # By term, with an entry for each fit.
    dropped: list[str]  # The terms that some fit has no coefficient for.
    features: list[str]
    categories: dict[str, tuple[tuple[str, ...], str | None]]  # Levels and base.
    units: dict[str, str]
    matrix: str | None
    transpose: bool
    formula: tuple[str, tuple[str, ...], tuple[tuple[str, ...], ...], bool] | None
    levelled: list[str]  # The columns that the formula takes as categories without C().
    by: str | None
    groups: list[str]  # Each fit's, with `by`.
    # Release 0.1 stored none of these.
    widths: dict[str, int]
    labels_read: dict[str, str] | None  # How each category's labels were read.
    na: list[str]
    no_default_na: bool


def _texts(values: Any) -> list[str]:
    if not (isinstance(values, list) and all(isinstance(value, str) for value in values)):
        raise TypeError("expected a list of names")
    return values


def parse_model(fits: Sequence[Any], label: str) -> Model:
    try:
        first = fits[0]
        if (version := max(fit["format_version"] for fit in fits)) > FIT_FORMAT_VERSION:
            raise DataError(
                f"{label} holds a fit in format {version}, and this sketchreg reads formats up "
                f"to {FIT_FORMAT_VERSION}. Upgrade sketchreg."
            )
        names, design, skip = _texts(first["names"]), first["design"], int(first["intercept"])
        if any((fit["names"], fit["design"]) != (names, design) for fit in fits):
            raise DataError(f"The fits in {label} have different terms. Apply them one at a time.")
        # A column that was dropped has no coefficient, and adds nothing.
        coef = np.array([[value or 0.0 for value in fit["coef"]] for fit in fits], float).T
        categories = {
            name: (tuple(_texts(found["levels"])), found["base"])
            for name, found in design.get("categories", {}).items()
        }
        if design.get("absorb"):
            raise DataError(
                f"{label} was fitted with --absorb, and holds no fixed effects to predict with."
            )
        formula, by = design.get("formula"), design.get("by")
        levelled = _texts((formula or {}).get("categorical", list(categories)))
        if formula:
            terms = tuple(tuple(_texts(term)) for term in formula["terms"])
            formula = str(formula["text"]), tuple(_texts(formula["targets"])), terms, bool(skip)
        if len(coef) != len(names) or not math.isfinite(coef.sum()):
            raise ValueError("its terms and coefficients do not match")
        labels = _texts([fit["fit"] for fit in fits])
        if len(set(labels)) < len(labels):
            labels = [f"{i}:{name}" for i, name in enumerate(labels)]
        return Model(
            labels=labels,
            targets=_texts([fit["target"] for fit in fits]),
            intercepts=coef[0] * skip,
            slopes=dict(zip(names[skip:], coef[skip:])),
            features=_texts(design["features"]),
            formula=formula or None,
            levelled=levelled,
            dropped=[
                name for j, name in enumerate(names) if any(fit["coef"][j] is None for fit in fits)
            ],
            by=by and str(by),
            groups=_texts([fit["group"] for fit in fits]) if by else [],
            categories=categories,
            units=dict(design.get("units", {})),
            matrix=design["matrix"] and str(design["matrix"]),
            transpose=bool(design.get("transpose")),
            widths={name: int(width) for name, width in design.get("widths", {}).items()},
            labels_read=None if design.get("labels") is None else dict(design["labels"]),
            na=_texts(design.get("na", [])),
            no_default_na=bool(design.get("no_default_na")),
        )
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise _not_a_model(label, error) from error


def _not_a_model(label: str, error: Exception) -> DataError:
    cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:100]
    return DataError(
        f"{label} is not a stored fit ({cause}). Write one with `solve -o model.json`."
    )


def read_model(path: str) -> Model:
    """One JSON object, or several in a row."""
    try:
        with open(path, encoding="utf-8-sig") as file:
            if not (text := file.read(4096).lstrip()).startswith("{"):
                raise ValueError("it is not JSON")
            text += file.read()
        fits, decoder = [], json.JSONDecoder()
        while text:
            fit, end = decoder.raw_decode(text)
            fits.append(fit)
            text = text[end:].lstrip()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise _not_a_model(path, error) from error
    return parse_model(fits, path)
