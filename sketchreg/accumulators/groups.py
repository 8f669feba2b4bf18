"""An accumulator for each group of rows that the key "by" tells apart."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sketchreg.accumulators.qr import CentredQR
from sketchreg.core.block import Block, Label
from sketchreg.core.census import least_keyed
from sketchreg.core.randomness import scrambled
from sketchreg.core.state import Stateful
from sketchreg.core.terms import Terms
from sketchreg.errors import TooLittleMemory
from sketchreg.kernels.blas import linalg


def positions_by_code(codes: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    order = np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]))


def _rows_by_group(block: Block) -> Iterator[tuple[Label, np.ndarray]]:
    """Those of positive weight. A label may come twice."""
    counted = np.flatnonzero(block.row_weights() > 0)
    for code, at in positions_by_code(block.keys["by"][counted]):
        yield block.key_labels["by"][code], counted[at]


class GroupQR(CentredQR):
    STATE = (*CentredQR.STATE, "n_rows", "probe_rows")
    N_PROBE_ROWS = 15  # As in `Census`: random rows of A, each after its sort key.
    n_rows, probe_rows = 0, np.empty((0, 0))

    def add_probe_rows(self, keyed_rows: np.ndarray) -> None:
        self.probe_rows = least_keyed(self.probe_rows, keyed_rows, self.N_PROBE_ROWS)


class _Parts(Stateful):
    """A group's part is made when its first row comes."""

    parts: dict[Label, Any]

    def _new(self, label: Label) -> Any:
        raise NotImplementedError

    def part(self, label: Label) -> Any:
        if label not in self.parts:
            self.parts[label] = self._new(label)
        return self.parts[label]

    def state(self) -> dict[str, Any]:
        return super().state() | {"parts": [[k, part.state()] for k, part in self.parts.items()]}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        for label, saved in state["parts"]:
            self.part(tuple(label)).restore(saved)


class GroupFactors(_Parts):
    """Finds the groups. Each has its own shift, so that no group's scale costs another digits."""

    LABEL_COPIES = 6  # Of a group's label: in each thread, and in its fits and their warnings.

    def __init__(self, name: str, is_shifted: np.ndarray, room: int, group_bytes: int) -> None:
        """`room` is for the groups of every thread, and their fits. Each takes `group_bytes`."""
        linalg()
        self.name, self.is_shifted, self.group_bytes = name, is_shifted, group_bytes
        self.room, self.nbytes, self.parts = room, room // 3, {}

    def _new(self, label: Label) -> GroupQR:
        self.room -= self.group_bytes + self.LABEL_COPIES * sum(map(len, label))
        if self.room < 0:
            raise TooLittleMemory(
                f"{self.name!r} has over {len(self.parts):,} groups, too many for --memory",
                hint="For one fit with an intercept for each, see --absorb.",
            )
        return GroupQR(self.is_shifted)

    def update(self, block: Block) -> None:
        Z, w = block.unshifted("C"), block.weights
        for label, rows in _rows_by_group(block):
            group = self.part(label)
            group.add(Z[rows], None if w is None else w[rows])
            group.n_rows += len(rows)
            if block.terms.has_narrow_floats:
                keys = scrambled((block.offset + block.start + rows).astype(np.uint64))
                drawn = np.argsort(keys)[: group.N_PROBE_ROWS]
                roots = 1.0 if w is None else np.sqrt(w[rows[drawn], None])
                A = Z[rows[drawn], : block.terms.d] * roots
                group.add_probe_rows(np.column_stack([keys[drawn], A]))
        for code in () if w is None else np.unique(block.keys["by"][w == 0]):
            self.part(block.key_labels["by"][code])  # So that a group with no weight is reported.

    def merge(self, other: "GroupFactors") -> None:
        for label, theirs in other.parts.items():
            self.part(label).merge(theirs)
            self.parts[label].n_rows += theirs.n_rows
            self.parts[label].add_probe_rows(theirs.probe_rows)


class GroupPass(NamedTuple):
    """What one group wants of a pass."""

    make: Callable[[], Any]
    terms: Terms
    title: str


class ByGroup(_Parts):
    """Gives some groups' rows to accumulators of their own."""

    def __init__(self, wanted: Mapping[Label, GroupPass], nbytes: int) -> None:
        self.wanted, self.nbytes, self.parts = wanted, nbytes, {}

    def _new(self, label: Label) -> Any:
        return self.wanted[label].make()

    def _blocks(self, block: Block) -> Iterator[tuple[Label, Block]]:
        for label, rows in _rows_by_group(block):
            if label in self.wanted:
                yield label, replace(block.taking(rows), terms=self.wanted[label].terms)

    def update(self, block: Block) -> None:
        for label, rows in self._blocks(block):
            self.part(label).update(rows)

    def merge(self, other: "ByGroup") -> None:
        for label, theirs in other.parts.items():
            self.part(label).merge(theirs)

    def value(self) -> dict[Label, Any]:
        return self.parts


class ClustersByGroup(ByGroup):
    """The groups' `ClusterMeat`s share one table of sums, and so one set of temporary files."""

    STATE = ("sums",)
    spills = True

    def __init__(self, wanted: Mapping[Label, GroupPass], nbytes: int) -> None:
        super().__init__(wanted, nbytes)
        self.numbers = {label: i for i, label in enumerate(wanted)}
        self.sums = self._new(next(iter(wanted))).sums

    def update(self, block: Block) -> None:
        for label, rows in self._blocks(block):
            number = self.numbers[label]
            for keys, scores in self._new(label).keyed_scores(rows):
                self.sums.add(scrambled(keys) + np.uint64(number), scores, tags=number)

    def merge(self, other: Any) -> None:
        self.sums.merge(other.sums)

    def value(self) -> dict[Label, Any]:
        labels = list(self.wanted)
        for piece in self.sums.drain():
            for number, at in positions_by_code(piece.tags[:, 0]):
                self.part(labels[number]).add_clusters(piece.sums[at])
        return self.parts
