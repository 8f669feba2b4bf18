"""Plans the memory for some paths, stores their rows, and runs them so that they share passes."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from sketchreg.core.messages import count
from sketchreg.core.passes import Passes, T
from sketchreg.kernels.blas import linalg
from sketchreg.kernels.routines import SPARSE_CODE_BYTES
from sketchreg.kernels.turns import Ask, in_turns
from sketchreg.solvers.estimate import labelled
from sketchreg.solvers.matrix_free.estimates import path_estimates
from sketchreg.solvers.matrix_free.paths import Path
from sketchreg.solvers.matrix_free.preconditioner import heavy_width
from sketchreg.solvers.matrix_free.rows import CHUNK_BYTES, FoldsOf, StoredRows
from sketchreg.solvers.restrictions import Restriction
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.smooth.problem import class_count

# Vectors of the coefficients' size that a fit holds: always, while it runs, and in each thread.
_IDLE_VECTORS, _BUSY_VECTORS, _THREAD_VECTORS = 5, 24, 4
_IDLE_SQUARES, _BUSY_SQUARES, _THREAD_SQUARES = 1, 4, 2  # Likewise, of the heavy columns.


class Workshop:
    """The stored rows, and the memory for `n_paths` paths. Those that run together share passes."""

    def __init__(self, data: Passes, settings: Settings, n_paths: int) -> None:
        self.data, self.settings, memory = data, settings, data.memory
        self.width = width = max(class_count(data, settings), 1)
        linalg()
        vector, square = 8 * width * data.terms.d, 8 * width * heavy_width(data.terms.d, width) ** 2
        idle = n_paths * (_IDLE_VECTORS * vector + _IDLE_SQUARES * square)
        busy = _BUSY_VECTORS * vector + _BUSY_SQUARES * square
        in_thread, chunk = _THREAD_VECTORS * vector + _THREAD_SQUARES * square, CHUNK_BYTES
        chunk += chunk * (width - 1) // max(round(data.row_values), 4)
        memory.keep_sparse()
        memory.set_aside(SPARSE_CODE_BYTES + idle)
        what = f"Fitting {count(width * data.terms.d, 'coefficient')}"
        memory.reserve(what, held=busy + in_thread + chunk)
        spare = memory.room() - memory.held
        self.threads = min(memory.threads(), 1 + spare // (in_thread + chunk))
        spare -= (self.threads - 1) * (in_thread + chunk)
        each = busy + self.threads * in_thread
        self.at_once = min(n_paths, 1 + spare * 2 // 3 // each)
        self._spare = spare - (self.at_once - 1) * each

    @contextlib.contextmanager
    def opened(self, folds_of: FoldsOf | None = None) -> Iterator[None]:
        """Takes the pass that stores the rows."""
        memory, is_curved = self.data.memory, bool(self.settings.minimised.definition)
        # A row's curvature is kept for each of a line search's two points.
        each_row = 16 * self.width * self.at_once * is_curved
        cache = self._spare // 4 if self.data.is_once else each_row * self.data.n_stored
        cache = min(cache, self._spare // 2) * is_curved
        with memory.lent(), memory.temporary_folder() as folder:
            # The vectors do not exist until the rows are read, so the readers have their room.
            memory.reserve("Keeping the rows")
            memory.set_aside(room := (self._spare - cache) * 3 // 4)
            self.rows = StoredRows(self.data, room, self.threads, folder, folds_of)
            if self.settings.minimised.family:
                self.data.terms.unshift_targets()
            self._n_cached = int((np.cumsum(self.rows.lengths) * each_row <= cache).sum())
            with self.rows.in_use():
                yield

    def path(self, target: int, held_out: int | None = None) -> Path:
        return Path(self.data, self.settings, target, held_out, self._n_cached)

    def run(self, jobs: Sequence[Callable[[Ask], T]]) -> list[T]:
        waves = (jobs[at : at + self.at_once] for at in range(0, len(jobs), self.at_once))
        return [result for wave in waves for result in in_turns(wave, self.rows.sweep)]

    def estimates(self, paths: Sequence[Path], each: Sequence[Sequence[Restriction]]) -> list[Any]:
        """For each path, a list of the estimates under each of its restrictions."""

        def follow(i: int, ask: Ask) -> list[Any]:
            path, found = paths[i], {}
            n_waiting = len(paths) - (i // self.at_once + 1) * self.at_once
            later = self.least_passes(n_waiting, len(each[i]))
            for spare, one in reversed(list(enumerate(sorted(each[i], key=Restriction.strength)))):
                found[one] = labelled(path_estimates(path, path.fit(one, ask, spare + later)), one)
            return [found[one] for one in each[i]]

        return self.run([partial(follow, i) for i in range(len(paths))])

    def least_passes(self, n_paths: int, n_fits: int) -> int:
        """To measure the columns, to fit a family's null model, and to measure each fit."""
        n_waves = max(math.ceil(n_paths / self.at_once), 0)
        return n_waves * (1 + bool(self.settings.minimised.family) + n_fits)
