"""The values that `--na` says are missing. A number or a time matches by value, in any storage."""

import contextlib
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sketchreg.core import times
from sketchreg.design.spellings import value_label
from sketchreg.sources.base import Field
from sketchreg.sources.labels import number_label


@dataclass(frozen=True)
class Marks:
    texts: tuple[str, ...] = ()
    has_comma: bool = False  # Whether a comma may be their decimal mark.
    has_defaults: bool = True  # Whether NA and the like are missing too, in text files.

    def _parsed(self) -> Iterator[tuple[str, float]]:
        for text in self.texts:
            with contextlib.suppress(ValueError):
                yield text, float(text.replace(",", ".") if self.has_comma else text)

    def labels(self) -> set[str]:
        """The labels that the numbers and times among them have, as values."""
        numbers = (
            str(int(text)) if re.fullmatch(r"[+-]?[0-9]{1,40}", text) else number_label(value)
            for text, value in self._parsed()
        )
        return {*filter(None, numbers), *map(value_label, self.texts)}

    def numbers(self, field: Field) -> list[float]:
        """Their values in a column. A narrow float holds them rounded."""
        if field.unit:
            parse = times.parse_duration if field.unit == times.DURATION else times.parse_instant
            counts = (parse(text) for text in self.texts if not text.lstrip("-").isdigit())
            per_unit = times.DAY_SECONDS if field.unit == times.DATE else 1
            return [times.seconds(count, "ns") / per_unit for count in counts if count is not None]
        values = [value for _, value in self._parsed()]
        return [*values, *(rounded for value in values if (rounded := field.rounded(value)))]

    def blanked(self, matrix: np.ndarray, fields: Sequence[Field]) -> np.ndarray:
        """With NaN for each mark. `matrix` itself is not changed."""
        kinds = [(field.unit, field.roundoff) for field in fields]
        is_mark = np.zeros(matrix.shape, bool)
        for kind, field in dict(zip(kinds, fields)).items():
            is_mark |= np.isin(matrix, self.numbers(field)) & [each == kind for each in kinds]
        return np.where(is_mark, np.nan, matrix) if is_mark.any() else matrix
