"""Rows sorted by group into stacks of matrices, so that one call serves many groups."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from sketchreg.core.state import Stateful
from sketchreg.kernels import routines

_TILE_ROWS = 1024  # Of one group in one stack. `dense.factor.QR_ROUNDING` allows for twice this.
_STACK_VALUES = 1 << 17  # So that a stack stays in the processor's cache.
_ROWS_PER_GROUP = 100  # With fewer, the cost of each matrix outweighs that of its rows.
_LEAST_ROWS = 1 << 16
_MOST_STACKED_COLUMNS = 64  # Wider triangles are worth a call each.


class Stack(NamedTuple):
    slots: np.ndarray  # Distinct groups.
    columns: np.ndarray  # Indexed by column, group and row. Rows of zeros pad the shorter groups.


class GroupedRows(Stateful):
    """Holds rows until each group has enough to be worth a matrix, or `most_bytes` are used."""

    def __init__(self, width: int, most_bytes: int) -> None:
        self.width = width
        self.limit(most_bytes)
        self._allocate(1)

    def limit(self, most_bytes: int) -> None:
        """It holds from the next time that the rows are given out."""
        self.most_rows = max(most_bytes // (8 * self.width + 32), 64)  # Sorting takes the 32.

    def _allocate(self, n_rows: int) -> None:
        """Row 0 is the padding. Rows are gathered far quicker when each lies in one piece."""
        self._rows, self._slots = np.zeros((n_rows, self.width)), np.zeros(n_rows, int)
        self._size = 1

    def state(self) -> dict[str, Any]:
        held = slice(self._size)
        return {
            "rows": self._rows[held],
            "slots": self._slots[held],
            "room": len(self._slots),
            "most": self.most_rows,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._allocate(state["room"])
        self._size, self.most_rows = len(state["slots"]), state["most"]
        self._rows[: self._size], self._slots[: self._size] = state["rows"], state["slots"]

    def add(
        self, slots: np.ndarray, columns: list[Any], n_groups: int, headroom: int = 0
    ) -> Iterator[Stack]:
        """Take in rows, and give the stacks of any that have waited long enough.

        `columns` are matrices or numbers, side by side. Each matrix of a stack begins with
        `headroom` rows of zeros.
        """
        start, step = 0, max(_STACK_VALUES // self.width, 64)
        while start < len(slots):
            if self._size == len(self._slots):
                yield from self._stacks(headroom)
                wanted = min(max(_ROWS_PER_GROUP * n_groups, _LEAST_ROWS), self.most_rows)
                if not 0.8 * wanted < len(self._slots) - 1 <= self.most_rows:
                    self._allocate(wanted + 1)
            part = slice(start, start + min(len(self._slots) - self._size, step))
            end, first = self._size + len(slots[part]), 0
            self._slots[self._size : end] = slots[part]
            for each in columns:
                values = each[part] if np.ndim(each) else np.full((1, 1), each)
                self._rows[self._size : end, first : first + values.shape[1]] = values
                first += values.shape[1]
            start, self._size = part.stop, end

    def drain(self, headroom: int = 0) -> Iterator[Stack]:
        """The stacks of all that it holds."""
        yield from self._stacks(headroom)
        self._allocate(1)

    def _stacks(self, headroom: int) -> Iterator[Stack]:
        size, self._size = self._size, 1
        counts = np.bincount(self._slots[1:size])
        if len(counts) <= 1 << 16:  # numpy sorts short integers by their digits, which is quickest.
            order = np.argsort(self._slots[1:size].astype(np.uint16), kind="stable") + 1
        else:
            order = np.sort(self._slots[1:size] << 32 | np.arange(1, size)) & 0xFFFFFFFF
        starts, slots = np.cumsum(counts) - counts, np.arange(len(counts))
        while len(left := np.flatnonzero(counts > 0)):
            left = left[np.argsort(-counts[left], kind="stable")]  # For the least padding.
            slots, starts, counts = slots[left], starts[left], counts[left]
            first = 0
            while first < len(slots):
                places = np.arange(-headroom, min(counts[first], _TILE_ROWS))
                some = slice(first, first + max(1, _STACK_VALUES // (len(places) * self.width)))
                rows = order.take(starts[some, None] + places, mode="clip")
                fewest = headroom + min(counts[some][-1], _TILE_ROWS)
                rows[:, :headroom] = 0
                rows[:, fewest:] *= places[fewest:] < counts[some, None]
                yield Stack(slots[some], self._rows.take(rows, axis=0).transpose(2, 0, 1).copy())
                first = some.stop
            starts, counts = starts + _TILE_ROWS, counts - _TILE_ROWS


def triangles_of(stack: np.ndarray) -> np.ndarray:
    """The triangular factor of each matrix, whose top is already a triangle. Destroys `stack`."""
    m = stack.shape[2]
    if m <= _MOST_STACKED_COLUMNS:
        # The reflections leave the zeros below the top triangle as they are.
        return np.linalg.qr(stack, "raw")[0].transpose(0, 2, 1)[:, :m]
    for matrix in stack:
        R = np.asfortranarray(matrix[:m])
        routines.fold_rows(R, np.asfortranarray(matrix[m:]))
        matrix[:m] = R
    return stack[:, :m]
