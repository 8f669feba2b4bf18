"""The first pass of `--by`: it finds the groups, and takes the QR factors of all at once."""

from typing import Any

import numpy as np

from sketchreg.core.block import Block
from sketchreg.core.labels import LabelTable
from sketchreg.core.randomness import scrambled
from sketchreg.core.sizes import MIB
from sketchreg.core.state import Stateful
from sketchreg.errors import TooLittleMemory
from sketchreg.kernels import routines
from sketchreg.kernels.key_index import KeyIndex, grow
from sketchreg.kernels.stacks import GroupedRows, Stack, triangles_of

_FAN_IN, _LEVELS = 24, 4
N_PROBE_ROWS = 15  # As in `Census`: random rows of A, each after its sort key.


class Triangles(Stateful):
    """A `CentredQR` for each slot, in stacks.

    As in `StreamingQR`, a triangle takes in only a few tiles, and then moves up a level.
    """

    def __init__(self, is_shifted: np.ndarray, level: int = 0) -> None:
        m, self.is_shifted = len(is_shifted), is_shifted
        self.R, self.means = np.zeros((0, m, m)), np.zeros((0, m))
        self.weights, self.n_tiles = np.zeros(0), np.zeros(0, int)
        self.upper = Triangles(is_shifted, level + 1) if level + 1 < _LEVELS else None
        self.moved = KeyIndex()  # Our slots that have one in `upper`.

    def _arrays(self) -> list[np.ndarray]:
        return [self.R, self.means, self.weights, self.n_tiles]

    def state(self) -> dict[str, Any]:
        upper = self.upper and self.upper.state()
        return {"arrays": self._arrays(), "moved": self.moved.keys(), "upper": upper}

    def restore(self, state: dict[str, Any]) -> None:
        self.R, self.means, self.weights, self.n_tiles = state["arrays"]
        self.moved = KeyIndex(state["moved"])
        if self.upper:
            self.upper.restore(state["upper"])

    def make_room(self, n_slots: int) -> None:
        self.R, self.means, self.weights, self.n_tiles = (grow(a, n_slots) for a in self._arrays())

    def keep(self, n_slots: int) -> None:
        self.R, self.means, self.weights, self.n_tiles = (a[:n_slots] for a in self._arrays())

    def add_rows(self, slots: np.ndarray, Z: np.ndarray, w: np.ndarray) -> None:
        """Z is a stack's columns, neither shifted nor weighted, with headroom for a triangle."""
        weights = w.sum(axis=1)
        means = np.einsum("jgi,gi->gj", Z, w / weights[:, None])
        Z -= self._recentre(slots, weights, means).T[:, :, None]
        # Without weights, only the padding is not multiplied by 1.
        first = len(Z) + int(np.argmin(np.append((w[:, len(Z) :] == 1).all(axis=0), False)))
        Z[:, :, first:] *= np.sqrt(w[:, first:])
        self._fold(slots, Z.transpose(1, 2, 0))

    def add_triangles(self, slots: np.ndarray, other: "Triangles", theirs: np.ndarray) -> None:
        m, step = len(self.is_shifted), max(1, (1 << 16) // len(self.is_shifted) ** 2)
        slots, theirs = slots[other.weights[theirs] > 0], theirs[other.weights[theirs] > 0]
        for start in range(0, len(slots), step):
            mine, at = slots[start : start + step], theirs[start : start + step]
            shifts = self._recentre(mine, other.weights[at], other.means[at])
            stack = np.empty((len(at), 2 * m, m))
            stack[:, m:] = other.R[at]
            stack[:, m] += stack[:, m, :1] * (other.means[at] * self.is_shifted - shifts)
            self._fold(mine, stack)

    def _recentre(self, slots: np.ndarray, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
        """Move to the means that the slots will have with some more rows. Gives the shifts."""
        old, before = self.means[slots], self.weights[slots]
        self.weights[slots] = total = before + weights
        new = (before / total)[:, None] * old + (weights / total)[:, None] * means
        self.means[slots] = new
        self.R[slots, 0] += self.R[slots, 0, :1] * ((old - new) * self.is_shifted)
        return new * self.is_shifted

    def _fold(self, slots: np.ndarray, stack: np.ndarray) -> None:
        stack[:, : stack.shape[2]] = self.R[slots]
        self.R[slots] = triangles_of(stack)
        self.n_tiles[slots] += 1
        if self.upper and len(full := slots[self.n_tiles[slots] >= _FAN_IN]):
            above = self.moved.add(full.astype(np.uint64))[0]
            self.upper.make_room(len(self.moved))
            self.upper.add_triangles(above, self, full)
            for array in self._arrays():
                array[full] = 0

    def gather(self) -> None:
        """Bring every level down into this one."""
        upper, self.upper = self.upper, None
        if upper:
            upper.gather()
            self.add_triangles(self.moved.keys().astype(int), upper, np.arange(len(self.moved)))


class GroupFactors(Stateful):
    """Each group has its own shift, so that no group's scale costs another digits."""

    STATE = ("groups", "waiting", "triangles", "n_rows", "probe_rows", "room")
    LABEL_COPIES = 6  # Of a group's label: in each thread, and in its fits and their warnings.

    def __init__(
        self,
        name: str,
        is_shifted: np.ndarray,
        n_probed: int,
        room: int,
        group_bytes: int,
        waiting_bytes: int,
    ) -> None:
        """`room` is for the groups of every thread, and their fits. Each takes `group_bytes`.

        Probe rows keep `n_probed` columns, and there are none if that is 0.
        """
        self.name, self.n_probed, self.group_bytes = name, n_probed, group_bytes
        self.room, self.nbytes = room, room // 6 + waiting_bytes
        self.groups, self.triangles = LabelTable(), Triangles(is_shifted)
        self.width, self.waiting_bytes = len(is_shifted), waiting_bytes
        self.waiting = GroupedRows(self.width + 1 + bool(n_probed), waiting_bytes)
        self.n_rows = np.zeros(0, int)
        # A probe row's sort key is negative, so that an empty place comes last.
        self.probe_rows = np.zeros((0, N_PROBE_ROWS * bool(n_probed), 1 + n_probed))
        routines.prepare(3 * self.width)

    def _make_room(self, n_known: int) -> None:
        new = self.groups.labels[n_known:]
        n_characters = len("".join(map("".join, new)))
        self.room -= self.group_bytes * len(new) + self.LABEL_COPIES * n_characters
        if self.room < 0:
            raise TooLittleMemory(
                f"{self.name!r} has {len(self.groups):,} groups or more, too many for --memory",
                hint="For one fit with an intercept for each, see --absorb.",
            )
        self.waiting.limit(min(self.waiting_bytes, max(self.room // 3, MIB // 4)))
        self.triangles.make_room(len(self.groups))
        self.n_rows = grow(self.n_rows, len(self.groups))
        self.probe_rows = grow(self.probe_rows, len(self.groups))

    def update(self, block: Block) -> None:
        n_known = len(self.groups)
        slots = self.groups.add(block.key_labels["by"])  # Even a group with no weight is reported.
        if len(self.groups) > n_known:
            self._make_room(n_known)
        if block.weights is not None:
            slots, block = slots[block.weights > 0], block.counted()
        columns = block.weights_and_values()
        if self.n_probed:
            numbers = (block.offset + block.rows).astype(np.uint64)
            columns.append(-1.0 - scrambled(numbers)[:, None])
        for stack in self.waiting.add(slots, columns, len(self.groups), self.width):
            self._take(stack)

    def _take(self, stack: Stack) -> None:
        slots, w, Z = stack.slots, stack.columns[0], stack.columns[1 : 1 + self.width]
        self.n_rows[slots] += np.count_nonzero(w, axis=1)
        if self.n_probed:
            keyed = np.concatenate([stack.columns[-1:], Z[: self.n_probed] * np.sqrt(w)])
            self._offer_probe_rows(slots, keyed.transpose(1, 2, 0))
        self.triangles.add_rows(slots, Z, w)

    def _offer_probe_rows(self, slots: np.ndarray, rows: np.ndarray) -> None:
        rows = np.concatenate([self.probe_rows[slots], rows], axis=1)
        least = np.argsort(rows[:, :, :1], axis=1)[:, :N_PROBE_ROWS]
        self.probe_rows[slots] = np.take_along_axis(rows, least, axis=1)

    def settle(self) -> None:
        for stack in self.waiting.drain(self.width):
            self._take(stack)

    def merge(self, other: "GroupFactors") -> None:
        self.settle()
        other.finish()
        n_known, theirs = len(self.groups), np.arange(len(other.groups))
        slots = self.groups.merge(other.groups)
        self._make_room(n_known)
        self.triangles.add_triangles(slots, other.triangles, theirs)
        self.n_rows[slots] += other.n_rows[theirs]
        for start in range(0, len(slots) * bool(self.n_probed), 256):
            some = theirs[start : start + 256]
            self._offer_probe_rows(slots[some], other.probe_rows[some])

    def finish(self) -> None:
        """`triangles` then has each group's whole factor."""
        self.settle()
        self.triangles.gather()
        self.triangles.keep(len(self.groups))
        self.n_rows = self.n_rows[: len(self.groups)]
