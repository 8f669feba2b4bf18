"""An accumulator for each group of rows."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.accumulators.precise import PreciseResiduals
from sketchreg.accumulators.qr import CentredQR
from sketchreg.core.block import Block
from sketchreg.core.state import Stateful
from sketchreg.errors import TooLittleMemory
from sketchreg.kernels.blas import linalg
from sketchreg.kernels.error_free import Pair

LABEL_COPIES = 6  # Of a group's label: in each thread, and in its fits and their warnings.


def _by_group(block: Block) -> Iterator[tuple[str, np.ndarray, np.ndarray | None]]:
    """Each group's label, and its rows of positive weight, unshifted, with their weights."""
    assert block.groups is not None
    w = block.weights
    order = np.arange(len(block)) if w is None else np.flatnonzero(w > 0)
    order = order[np.argsort(block.groups[order], kind="stable")]
    codes, starts = np.unique(block.groups[order], return_index=True)
    Z = block.unshifted("C")
    for code, rows in zip(codes, np.split(order, starts[1:])):
        yield block.group_names[code] or "", Z[rows], None if w is None else w[rows]


@dataclass
class Group:
    qr: CentredQR
    n_rows: int = 0


class GroupFactors(Stateful):
    """Each group has its own shift, so that no group's scale costs another its digits."""

    def __init__(self, column: str, is_shifted: np.ndarray, room: int, group_bytes: int) -> None:
        """`room` is for the groups of every thread, and their fits. Each takes `group_bytes`."""
        linalg()
        self.column, self.is_shifted, self.group_bytes = column, is_shifted, group_bytes
        self.room, self.nbytes = room, room // 3
        self.groups: dict[str, Group] = {}

    def _group(self, label: str) -> Group:
        if label not in self.groups:
            self.room -= self.group_bytes + LABEL_COPIES * len(label)
            if self.room < 0:
                raise TooLittleMemory(
                    f"{self.column!r} has over {len(self.groups):,} groups, too many for --memory",
                    hint="For one fit with an intercept for each, see --absorb.",
                )
            self.groups[label] = Group(CentredQR(self.is_shifted))
        return self.groups[label]

    def state(self) -> dict[str, Any]:
        return {label: [group.qr.state(), group.n_rows] for label, group in self.groups.items()}

    def restore(self, state: dict[str, Any]) -> None:
        for label, (factors, n_rows) in state.items():
            group = self._group(label)
            group.n_rows = n_rows
            group.qr.restore(factors)

    def update(self, block: Block) -> None:
        for label, Z, weights in _by_group(block):
            group = self._group(label)
            group.qr.add(Z, weights)
            group.n_rows += len(Z)

    def merge(self, other: "GroupFactors") -> None:
        for label, theirs in other.groups.items():
            mine = self._group(label)
            mine.qr.merge(theirs.qr)
            mine.n_rows += theirs.n_rows


class GroupResiduals(Stateful):
    """`PreciseResiduals` of some groups, each at its own coefficients."""

    STATE = ("parts",)

    def __init__(self, points: dict[str, Pair]) -> None:
        self.parts = [PreciseResiduals(X, low) for X, low in points.values()]
        self.places = {label: i for i, label in enumerate(points)}

    @property
    def nbytes(self) -> int:
        return sum(1000 + 4 * part.gradient.nbytes for part in self.parts) + self.parts[0].nbytes

    def update(self, block: Block) -> None:
        for label, Z, weights in _by_group(block):
            if label in self.places:
                self.parts[self.places[label]].add(Z, weights)

    def merge(self, other: "GroupResiduals") -> None:
        for mine, theirs in zip(self.parts, other.parts):
            mine.merge(theirs)
