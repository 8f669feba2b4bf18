"""The sketch that preconditioners and leverage scores are taken from."""

import itertools
from typing import Any

import numpy as np

from sketchreg.accumulators.sketches import SparseSign, hash_rows, scatter_block
from sketchreg.core.block import Block
from sketchreg.core.randomness import RowRandom
from sketchreg.kernels.heap import zeros_apart


class SlabSign(SparseSign):
    """A sparse sign sketch laid out for speed, optionally in single precision.

    The rows go in runs as long as a part. Each run is laid round each part from a random place,
    so that adding it is one sum of contiguous memory. A row has its own sign, which each run flips
    or not in each part. It embeds a subspace as well as hashing does. But neighbours collide
    together, so a burst of outliers can meet a burst of heavy rows: it must not be used to solve
    a problem that no later pass checks.
    """

    _LEAST_SLAB = 8192  # Values. Below this, Python's cost for each sum outweighs the saving.

    def __init__(
        self,
        size: int,
        width: int,
        random: RowRandom,
        power: float = 0.0,
        entries: int = 0,
        dtype: Any = np.float64,
    ) -> None:
        super().__init__(size, width, random, power, entries)
        self.total = zeros_apart(size, width, dtype)
        self.edges = np.arange(self.entries + 1) * size // self.entries
        self.run_rows = size // self.entries

    @np.errstate(over="ignore", invalid="ignore")  # Single precision's overflow shows in the total.
    def update(self, block: Block) -> None:
        rows, first = block.rows, block.rows[0] // self.run_rows
        runs = np.arange(first, rows[-1] // self.run_rows + 1)
        random = self.random.branch("runs")
        places, flips = hash_rows(random, block.stream, runs, self.size, self.entries)
        signs = (self.random.words(block.stream, rows, 1)[:, 0] & 1).view(np.int64) * 2.0 - 1.0
        span = int(rows[-1] - rows[0]) + 1
        is_thick = len(rows) * self.width >= len(runs) * self._LEAST_SLAB and span <= 2 * len(rows)
        if block.sparse is None and is_thick:
            Z = block.scaled(signs * self.entries**-0.5, self.weight_power, self.total.dtype)
            if span > len(rows):
                Z, complete = block.scratch.matrix("gaps", span, self.width, dtype=Z.dtype), Z
                Z[:] = 0.0
                Z[rows - rows[0]] = complete
            self._add_slabs(Z, int(rows[0]) % self.run_rows, places.tolist(), flips.tolist())
            return
        run, offset = np.divmod(rows - first * self.run_rows, self.run_rows)
        buckets = places[run] + offset[:, None]
        buckets -= (buckets >= self.edges[1:]) * np.diff(self.edges)
        scatter_block(self.total, buckets, flips[run] * signs[:, None], block, self.weight_power)

    def _add_slabs(
        self, Z: np.ndarray, offset: int, places: list[list[int]], flips: list[list[float]]
    ) -> None:
        """Z's rows are consecutive, and begin `offset` rows into the first run."""
        parts = list(itertools.pairwise(self.edges.tolist()))
        for run_places, run_flips in zip(places, flips):
            slab, Z = Z[: self.run_rows - offset], Z[self.run_rows - offset :]
            for (low, high), place, flip in zip(parts, run_places, run_flips):
                start = low + (place - low + offset) % (high - low)
                fits = min(high - start, len(slab))
                for at, piece in ((start, slab[:fits]), (low, slab[fits:])):
                    target = self.total[at : at + len(piece)]
                    (np.add if flip > 0 else np.subtract)(target, piece, out=target)
            offset = 0
