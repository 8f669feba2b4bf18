"""The later passes of `--by`, for groups that are known."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sketchreg.accumulators.sandwich import crossings, row_scales
from sketchreg.core.block import Block
from sketchreg.core.labels import joint_keys
from sketchreg.core.state import Stateful
from sketchreg.core.terms import Terms
from sketchreg.kernels.key_index import KeyIndex
from sketchreg.kernels.keyed_sums import KeyedSums
from sketchreg.kernels.stacks import GroupedRows, Stack


class _Stacked(Stateful):
    """Takes some groups' rows of positive weight, in stacks. Their first column is the weight."""

    def __init__(
        self, groups: KeyIndex, width: int, waiting_bytes: int, roles: Sequence[str] = ()
    ) -> None:
        """The bits of the keys of `roles` follow the `width` columns of `_columns`."""
        self.groups, self.width, self.roles = groups, width, roles
        self.waiting = GroupedRows(1 + width + len(roles), waiting_bytes)

    def _take(self, stack: Stack) -> None:
        raise NotImplementedError

    def _columns(self, block: Block) -> list[Any]:
        return block.weights_and_values()

    def update(self, block: Block) -> None:
        slots = self.groups.find(block.keys["by"])
        if len(rows := np.flatnonzero((slots >= 0) & (block.row_weights() > 0))) < len(block):
            slots, block = slots[rows], block.taking(rows)
        columns = self._columns(block)
        columns += [block.keys[role].view(np.float64)[:, None] for role in self.roles]
        for stack in self.waiting.add(slots, columns, len(self.groups)):
            self._take(stack)

    def settle(self) -> None:
        for stack in self.waiting.drain():
            self._take(stack)


class GroupPass(NamedTuple):
    """What one group wants of a pass."""

    make: Callable[[], Any]
    terms: Terms
    title: str


class ByGroup(_Stacked):
    """Gives some groups' rows to accumulators of their own, at the cost of a call for each."""

    STATE = ("waiting", "parts")

    def __init__(
        self,
        groups: KeyIndex,
        wanted: Sequence[GroupPass],
        nbytes: int,
        waiting_bytes: int,
        roles: Sequence[str] = (),
    ) -> None:
        super().__init__(groups, wanted[0].terms.width + 2, waiting_bytes, roles)
        self.wanted, self.nbytes = wanted, nbytes + waiting_bytes
        self.parts = [each.make() for each in wanted]
        self.spills = any(getattr(part, "spills", False) for part in self.parts)

    def _columns(self, block: Block) -> list[Any]:
        offsets = 0.0 if block.offsets is None else block.offsets[:, None]
        return [*block.weights_and_values(), offsets, (block.offset + block.rows)[:, None]]

    def _take(self, stack: Stack) -> None:
        for slot, columns in zip(stack.slots.tolist(), stack.columns.transpose(1, 2, 0)):
            terms, rows = self.wanted[slot].terms, columns[: np.count_nonzero(columns[:, 0])]
            A, B = (
                rows[:, 1 + terms.intercept : 1 + terms.d],
                rows[:, 1 + terms.d : 1 + terms.width],
            )
            weights = None if (rows[:, 0] == 1).all() else rows[:, 0]
            offsets, numbers, *keys = rows[:, 1 + terms.width :].T
            block = Block(terms, A, B, weights, numbers.astype(int), stop=len(rows))
            block.offsets = offsets if offsets.any() else None
            block.keys = {role: each.view(np.uint64) for role, each in zip(self.roles, keys)}
            self.parts[slot].update(block)

    def merge(self, other: "ByGroup") -> None:
        other.settle()
        for mine, theirs in zip(self.parts, other.parts):
            mine.merge(theirs)


class GroupScores(NamedTuple):
    """The `LinearScores` of many groups."""

    groups: KeyIndex
    shifts: np.ndarray
    maps: np.ndarray
    d: int
    spans: tuple[int, ...] = ()

    @property
    def t(self) -> int:
        return self.maps.shape[2] - self.d

    def of(self, stack: Stack) -> tuple[np.ndarray, np.ndarray]:
        """u and the residuals, indexed by group, column and row."""
        Z = stack.columns[1 : 1 + self.shifts.shape[1]].transpose(1, 0, 2)
        Z -= self.shifts[stack.slots, :, None]
        mapped = self.maps[stack.slots].transpose(0, 2, 1) @ Z
        return mapped[:, : self.d], mapped[:, self.d :]


class GroupRowMeats(_Stacked):
    """Each group's `RowMeat`. `counts` are of its rows of leverage 1."""

    STATE = ("waiting", "meats", "counts")

    def __init__(
        self, scores: GroupScores, waiting_bytes: int, power: int = 0, frequencies: bool = False
    ) -> None:
        (n_groups, width), d = scores.shifts.shape, scores.d
        super().__init__(scores.groups, width, waiting_bytes)
        self.scores, self.power, self.frequencies = scores, power, frequencies
        self.meats, self.counts = np.zeros((n_groups, scores.t, d, d)), np.zeros(n_groups, int)
        self.nbytes = self.meats.nbytes + waiting_bytes

    def _take(self, stack: Stack) -> None:
        U, slopes = self.scores.of(stack)
        U *= stack.columns[0, :, None] > 0  # The shift has made the padding large.
        for target, span in enumerate(self.scores.spans or [self.scores.d] * self.scores.t):
            norms = np.einsum("gji,gji->gi", U[:, :span], U[:, :span]) if self.power else None
            scale, is_one = row_scales(stack.columns[0], norms, self.power, self.frequencies)
            if not target:
                self.counts[stack.slots] += is_one.sum(axis=1)
            V = U * (scale * slopes[:, target])[:, None]
            self.meats[stack.slots, target] += V @ V.transpose(0, 2, 1)

    def merge(self, other: "GroupRowMeats") -> None:
        other.settle()
        self.meats += other.meats
        self.counts += other.counts

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        self.settle()
        return self.meats, self.counts


class GroupClusterMeats(_Stacked):
    """Each group's `ClusterMeat`. They share the tables of sums, and their temporary files."""

    STATE = ("waiting", "sums")
    spills = True

    def __init__(
        self,
        scores: GroupScores,
        waiting_bytes: int,
        capacity: int,
        folder: str | None,
        roles: Sequence[str],
    ) -> None:
        super().__init__(scores.groups, scores.shifts.shape[1], waiting_bytes, roles)
        self.scores, self.t, self.waiting_bytes = scores, scores.t, waiting_bytes
        self.crossings, width = crossings(roles), scores.d * scores.t
        each = capacity // len(self.crossings)
        self.sums = [KeyedSums(width, each, folder, has_tags=True) for _ in self.crossings]
        self.nbytes = sum(sums.capacity for sums in self.sums) * KeyedSums.row_bytes(width)
        self.nbytes += waiting_bytes

    def _take(self, stack: Stack) -> None:
        U, slopes = self.scores.of(stack)
        groups, places = np.nonzero(stack.columns[0])
        clusters = dict(zip(self.roles, stack.columns[1 + self.width :].view(np.uint64)))
        step = max(1, len(groups) // self.t)  # Many targets must not multiply the stack.
        for start in range(0, len(groups), step):
            g, i = groups[start : start + step], places[start : start + step]
            scores = (stack.columns[0, g, i, None] * slopes[g, :, i])[:, :, None] * U[g, None, :, i]
            slots = stack.slots[g].astype(np.uint64)
            for ways, sums in zip(self.crossings, self.sums):
                keys = joint_keys([*(clusters[role][g, i] for role in ways), slots])
                sums.add(keys, scores.reshape(len(g), -1), slots)

    def merge(self, other: "GroupClusterMeats") -> None:
        other.settle()
        for mine, theirs in zip(self.sums, other.sums):
            mine.merge(theirs)

    def _stacks_of(self, sums: KeyedSums) -> Iterator[Stack]:
        waiting = GroupedRows(1 + sums.width, self.waiting_bytes)
        for piece in sums.drain():
            slots = piece.tags[:, 0].astype(int)
            yield from waiting.add(slots, [1.0, piece.sums], len(self.groups))
        yield from waiting.drain()

    def finish(self) -> tuple[np.ndarray, np.ndarray]:
        """The meats, and how many clusters each group has in the way with fewest."""
        self.settle()
        n_groups, d = len(self.groups), self.scores.d
        meats, counts = (
            np.zeros((n_groups, self.t, d, d)),
            np.zeros((len(self.sums), n_groups), int),
        )
        for ways, sums, own in zip(self.crossings, self.sums, counts):
            for slots, columns in self._stacks_of(sums):
                own[slots] += np.count_nonzero(columns[0], axis=1)
                V = columns[1:].reshape(self.t, d, len(slots), -1).transpose(2, 0, 1, 3)
                meats[slots] += (V if len(ways) % 2 else -V) @ V.transpose(0, 1, 3, 2)
        return meats, counts.min(axis=0)
