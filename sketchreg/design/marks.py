"""The values that `--na` says are missing. A number or a time matches by value, in any storage."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sketchreg import times


@dataclass(frozen=True)
class Marks:
    texts: tuple[str, ...] = ()
    has_comma: bool = False  # Whether a comma may be their decimal mark.
    has_defaults: bool = True  # Whether NA and the like are missing too, in text files.

    def numbers(self, unit: str = "") -> list[float]:
        """Their values in a column of this unit. A float32 column holds them rounded."""
        found = []
        for text in self.texts:
            if unit:
                parse = times.parse_duration if unit == times.DURATION else times.parse_instant
                if not text.lstrip("-").isdigit() and (count := parse(text)) is not None:
                    found.append(times.seconds(count, "ns") / (86400 if unit == times.DATE else 1))
                continue
            with contextlib.suppress(ValueError), np.errstate(over="ignore"):
                value = float(text.replace(",", ".") if self.has_comma else text)
                rounded = float(np.float32(value))
                found += [value, rounded] if np.isfinite(rounded) and rounded else [value]
        return found

    def blanked(self, matrix: np.ndarray, units: Sequence[str]) -> np.ndarray:
        """With NaN for each mark. `matrix` itself is not changed."""
        is_mark = np.zeros(matrix.shape, bool)
        for unit in set(units):
            is_mark |= np.isin(matrix, self.numbers(unit)) & (np.array(units) == unit)
        return np.where(is_mark, np.nan, matrix) if is_mark.any() else matrix
