"""A triangular factor for each group of rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.accumulators.qr import StreamingQR
from sketchreg.blas import linalg
from sketchreg.block import Block
from sketchreg.errors import DataError
from sketchreg.state import Stateful


@dataclass
class Group:
    qr: StreamingQR
    n_rows: int = 0
    weight: float = 0.0


class GroupFactors(Stateful):
    def __init__(self, column: str, nbytes: int, group_bytes: int) -> None:
        linalg()
        self.column, self.nbytes, self.most = column, nbytes, nbytes // group_bytes
        self.groups: dict[str, Group] = {}

    def _group(self, label: str, width: int) -> Group:
        if label not in self.groups:
            if len(self.groups) >= self.most:
                raise DataError(
                    f"{self.column!r} has over {max(self.most, 0):,} groups, more than --memory "
                    "holds fits for. Raise it, or see --absorb."
                )
            self.groups[label] = Group(StreamingQR(width))
        return self.groups[label]

    def state(self) -> dict[str, Any]:
        return {k: [g.qr.width, g.qr.state(), g.n_rows, g.weight] for k, g in self.groups.items()}

    def restore(self, state: dict[str, Any]) -> None:
        for label, (width, factors, n_rows, weight) in state.items():
            self.groups[label] = Group(StreamingQR(width), n_rows, weight)
            self.groups[label].qr.restore(factors)

    def update(self, block: Block) -> None:
        assert block.groups is not None
        w = np.ones(len(block)) if block.weights is None else block.weights
        order = np.flatnonzero(w > 0)
        order = order[np.argsort(block.groups[order], kind="stable")]
        codes, starts = np.unique(block.groups[order], return_index=True)
        Z = block.stacked("C")
        for code, rows in zip(codes, np.split(order, starts[1:])):
            group = self._group(block.group_names[code] or "", Z.shape[1])
            group.qr.add(Z[rows])
            group.n_rows += len(rows)
            group.weight += float(w[rows].sum())

    def merge(self, other: "GroupFactors") -> None:
        for label, theirs in other.groups.items():
            mine = self._group(label, theirs.qr.width)
            mine.qr.merge(theirs.qr)
            mine.n_rows += theirs.n_rows
            mine.weight += theirs.weight
