"""The labels of a block's rows. They travel as 64-bit keys, and become text only on request."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sketchreg.core.randomness import scrambled
from sketchreg.core.state import Stateful
from sketchreg.kernels.key_index import KeyIndex

Label = tuple[str, ...]  # A value from each of a role's columns.


@dataclass(frozen=True, eq=False)
class RowLabels:
    """Each row points at an entry. Entries may repeat a label, and some may have no row."""

    keys: np.ndarray  # Of the entries: equal where their labels are.
    is_missing: np.ndarray  # Of the entries.
    codes: np.ndarray  # Each row's entry.
    spell: Callable[[np.ndarray], list[Any]]  # Gives some entries' labels, by a loop in Python.

    def __getitem__(self, rows: np.ndarray | slice) -> "RowLabels":
        return replace(self, codes=self.codes[rows])

    def row_keys(self) -> np.ndarray:
        return self.keys.take(self.codes)

    def missing_rows(self) -> np.ndarray | None:
        """A mask, or None if no entry is missing."""
        return self.is_missing.take(self.codes) if self.is_missing.any() else None


def joint_keys(columns: Sequence[np.ndarray]) -> np.ndarray:
    """One key for each combination of several."""
    keys = columns[0]
    for other in columns[1:]:
        keys = scrambled(keys + np.uint64(0x9E3779B97F4A7C15)) ^ other
    return keys


def joint_labels(columns: Sequence[RowLabels]) -> RowLabels:
    """The rows' combinations, which are spelled as `Label`s."""
    first = columns[0]
    if len(columns) == 1:
        return replace(first, spell=lambda entries: list(zip(first.spell(entries))))

    def spell(rows: np.ndarray) -> list[Label]:
        return list(zip(*(each.spell(each.codes[rows]) for each in columns)))

    keys = joint_keys([each.row_keys() for each in columns])
    return RowLabels(keys, np.zeros(len(keys), bool), np.arange(len(keys)), spell)


class LabelTable(Stateful):
    """The distinct labels of the rows so far, in slots. Each is spelled once, when it is new."""

    def __init__(self) -> None:
        self.index = KeyIndex()
        self.labels: list[Any] = []

    def __len__(self) -> int:
        return len(self.labels)

    def state(self) -> dict[str, Any]:
        return {"keys": self.index.keys(), "labels": self.labels}

    def restore(self, state: dict[str, Any]) -> None:
        self.index = KeyIndex(state["keys"])
        self.labels = [tuple(each) if isinstance(each, list) else each for each in state["labels"]]

    def add(self, rows: RowLabels) -> np.ndarray:
        """Each row's slot."""
        slots = self.index.find(rows.keys).take(rows.codes)
        if slots.min(initial=0) < 0:
            unknown = np.flatnonzero(slots < 0)
            entries = rows.codes[unknown]
            slots[unknown], new = self.index.add(rows.keys[entries])
            self.labels += rows.spell(entries[new])
        return slots

    def merge(self, other: "LabelTable") -> np.ndarray:
        """Gives our slot for each of theirs."""
        slots, new = self.index.add(other.index.keys())
        self.labels += [other.labels[i] for i in new.tolist()]
        return slots
