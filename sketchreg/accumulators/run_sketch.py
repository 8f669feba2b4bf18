"""A sketch that shrinks each run of rows by itself, so that it is written once and in order."""

import itertools
from collections.abc import Iterator

import numpy as np

from sketchreg.accumulators.sketches import runs_of
from sketchreg.core.block import Block
from sketchreg.core.randomness import RowRandom
from sketchreg.core.state import Stateful

ROWS_PER_RUN = 16  # Of the sketch.
_PIECE_ROWS = 128 * ROWS_PER_RUN


class RunSketch(Stateful):
    """S [A B] in single precision, with `shrink` times fewer rows than the data.

    Each run gets random signs, and is multiplied by `shrink` orthogonal matrices side by side.
    So S lengthens no vector by more than the root of `shrink`. But it loses directions where one
    run holds many that the other rows lack, and its user must look for that.
    """

    STATE = ("pieces", "n_last", "first_run", "last_run")

    def __init__(self, n_rows: int, shrink: int, width: int, random: RowRandom) -> None:
        self.width, self.random = width, random
        self.nbytes = 4 * width * (n_rows // shrink + 2 * _PIECE_ROWS)
        normal = random.branch("mix").generator().standard_normal((shrink, *[ROWS_PER_RUN] * 2))
        self.mix = np.hstack(list(np.linalg.qr(normal)[0]))
        self.pieces: list[np.ndarray] = []
        self.n_last = 0  # The rows of the last piece that are in use.
        self.first_run = self.last_run = -1

    @np.errstate(over="ignore", invalid="ignore")  # Single precision's overflow shows in the sums.
    def update(self, block: Block) -> None:
        signs = (self.random.words(block.stream, block.rows, 1) & 1).view(np.int64) * 2.0 - 1.0
        factors, rows = block.weighted(signs, 0.5)[:, 0], block.offset + block.rows
        d, length = block.terms.d, self.mix.shape[1]
        A = block.dense() if block.sparse is None else block.stacked(power=0)[:, :d]
        B = block.response()
        for first_run, n_runs, members in _batches(rows, length):
            mix = self.mix[:, rows[members] % length] if n_runs == 1 else self.mix
            S = mix * factors[members].reshape(n_runs, 1, -1)
            shrunk = block.scratch.matrix("shrunk", n_runs * ROWS_PER_RUN, self.width)
            by_run = shrunk.reshape(n_runs, ROWS_PER_RUN, -1)
            for Z, out in ((A, by_run[..., :d]), (B, by_run[..., d:])):
                np.matmul(S, Z[members].reshape(n_runs, S.shape[2], -1), out=out)
            self._append(self._join(first_run, shrunk))
            self.last_run = first_run + n_runs - 1

    def _join(self, first_run: int, rows: np.ndarray) -> np.ndarray:
        """Finish a run that began earlier, if these rows continue it, and give the others."""
        if not self.pieces:
            self.first_run = first_run
        if first_run != self.last_run:
            return rows
        self.pieces[-1][self.n_last - ROWS_PER_RUN : self.n_last] += rows[:ROWS_PER_RUN]
        return rows[ROWS_PER_RUN:]

    def _append(self, rows: np.ndarray) -> None:
        while len(rows):
            if not self.pieces or self.n_last == len(self.pieces[-1]):
                self.pieces.append(np.zeros((_PIECE_ROWS, self.width), np.float32))
                self.n_last = 0
            room = self.pieces[-1][self.n_last :][: len(rows)]
            room[:], rows = rows[: len(room)], rows[len(room) :]
            self.n_last += len(room)

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, other: "RunSketch") -> None:
        if later := other.value():
            later[0] = self._join(other.first_run, later[0])
            self.pieces = [piece for piece in self.value() + later if len(piece)]
            self.n_last, self.last_run = len(self.pieces[-1]), other.last_run

    def value(self) -> list[np.ndarray]:
        """The sketch's rows, in pieces."""
        return self.pieces[:-1] + [last[: self.n_last] for last in self.pieces[-1:]]


def _batches(rows: np.ndarray, length: int) -> Iterator[tuple[int, int, slice]]:
    """Whole runs in a row, or a part of one run: the first run's number, how many, and the rows."""
    runs = runs_of(rows, length)
    for is_whole, group in itertools.groupby(
        runs, lambda run: run[1].stop - run[1].start == length
    ):
        alike = list(group)
        span = (alike[-1][0] - alike[0][0]) // length + 1
        if is_whole and span == len(alike):
            yield alike[0][0] // length, span, slice(alike[0][1].start, alike[-1][1].stop)
        else:
            yield from ((first // length, 1, members) for first, members in alike)
