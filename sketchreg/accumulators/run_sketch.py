"""A sketch that shrinks each run of rows by itself, so that it is written once and in order."""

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
        self.first_run = self.last_run = -1  # Each goes by the number of its first row.

    @np.errstate(over="ignore", invalid="ignore")  # Single precision's overflow shows in the sums.
    def update(self, block: Block) -> None:
        signs = (self.random.words(block.stream, block.rows, 1) & 1).view(np.int64) * 2.0 - 1.0
        rows, length = block.offset + block.rows, self.mix.shape[1]
        S = self.mix[:, rows % length] * block.weighted(signs, 0.5).T
        d = block.terms.d
        A = block.dense() if block.sparse is None else block.stacked(power=0)[:, :d]
        B = block.response()
        for run, members in runs_of(rows, length):
            target = self._rows_of(run)
            target[:, :d] += np.dot(S[:, members], A[members])
            target[:, d:] += np.dot(S[:, members], B[members])

    def _rows_of(self, run: int) -> np.ndarray:
        if run != self.last_run:
            if not self.pieces:
                self.first_run = run
            if not self.pieces or self.n_last == len(self.pieces[-1]):
                self.pieces.append(np.zeros((_PIECE_ROWS, self.width), np.float32))
                self.n_last = 0
            self.n_last, self.last_run = self.n_last + ROWS_PER_RUN, run
        return self.pieces[-1][self.n_last - ROWS_PER_RUN : self.n_last]

    @np.errstate(over="ignore", invalid="ignore")
    def merge(self, other: "RunSketch") -> None:
        if not (later := other.value()):
            return
        self._rows_of(other.first_run)[:] += later[0][:ROWS_PER_RUN]  # It may have begun here.
        later[0] = later[0][ROWS_PER_RUN:]
        self.pieces = [piece for piece in self.value() + later if len(piece)]
        self.n_last, self.last_run = len(self.pieces[-1]), other.last_run

    def value(self) -> list[np.ndarray]:
        """The sketch's rows, in pieces."""
        return self.pieces[:-1] + [last[: self.n_last] for last in self.pieces[-1:]]
