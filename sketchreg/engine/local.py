"""Passes over the data on this machine's threads."""

import contextlib
import dataclasses
import itertools
import math
import queue
import tempfile
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

from sketchreg.block import Block, tile_rows
from sketchreg.design.absorb import LevelSums
from sketchreg.design.blocks import Design
from sketchreg.design.formulas import FORMULAIC_BYTES
from sketchreg.design.labels import Levels
from sketchreg.engine import limits
from sketchreg.engine.memory import MemoryPlan, Resources, tasks_ahead
from sketchreg.engine.partitions import (
    Partition,
    Worker,
    make_partitions,
    measure_raw_bytes,
    spread_out,
)
from sketchreg.engine.progress import Progress
from sketchreg.engine.threads import Cancelled, blas_threads, in_order
from sketchreg.errors import DataError
from sketchreg.notices import Notices
from sketchreg.passes import A, Census, T
from sketchreg.sources.base import PARTITION_BYTES, Reading, Scan, Shard
from sketchreg.storage.temporary import temporary_space
from sketchreg.terms import Terms
from sketchreg.text import MIB

_SHIFT_ROWS = 255
_DISK_SPEED = 2e9  # For data too large for the page cache.
_QUEUED_BYTES = 8 * MIB  # Per-row results that a worker may run ahead by.


@dataclass
class _Pass:
    reading: Reading
    progress: Progress
    stop: threading.Event


class LocalPasses:
    """Implements `Passes`."""

    def __init__(
        self,
        shards: Sequence[Shard],
        design: Design,
        resources: Resources,
        notices: Notices,
        writes_arrow: bool = False,
    ) -> None:
        self.shards, self.design, self.resources, self.notices = shards, design, resources, notices
        self.label = shards[0].label + f" and {len(shards) - 1:,} more" * (len(shards) > 1)
        self.request, self.passes = design.selection.request, 0
        has_labels = bool(self.request.raw or design.selection.keep)
        uses_arrow = writes_arrow or has_labels or any(shard.is_table for shard in shards)
        self.plan = MemoryPlan(resources, uses_arrow)
        self.plan.fixed += FORMULAIC_BYTES * bool(design.choice.formula)
        self._idle: queue.LifoQueue[Worker] = queue.LifoQueue()
        self._census: Census | None = None
        self._is_shifted = False
        self._spool = contextlib.ExitStack()
        self._take([(shard, shard.scan(self.request)) for shard in shards if shard.n_rows != 0])

    def _take(self, scans: list[tuple[Shard, Scan]]) -> None:
        self._scans, self.every_partition = scans, make_partitions(scans)
        if not self.every_partition:
            raise DataError(f"{self.label} has no rows.")
        self.is_once = any(scan.is_once for _, scan in scans)
        self.partitions = [part for part in self.every_partition if self._is_wanted(part)]
        if not self.partitions:
            raise DataError(f"No row of {self.label} meets --where.")
        self.n_total = sum(scan.n_rows for _, scan in scans)
        self.n_stored = (
            self.n_total if self.is_once else sum(p.stop - p.start for p in self.partitions)
        )
        self.row_bytes = max(self.request.row_bytes, *(scan.row_bytes for _, scan in scans))
        self.row_bytes += 16 * len(self.design.derived.features)
        self.row_values = self.row_bytes / 8
        self.kept_bytes = measure_raw_bytes(self.partitions, self.request)
        if any(not column.field for column in self.design.selection.keep):
            self.kept_bytes += 8 + max(len(shard.label) for shard in self.shards)
        self.plan.describe([scan for _, scan in scans], self.row_bytes + self.kept_bytes)
        is_cached = self.n_stored * self.row_bytes < limits.machine_memory() / 2
        fastest = math.inf if is_cached else _DISK_SPEED
        self.read_seconds = sum(s.n_rows * self.row_bytes / min(s.speed, fastest) for _, s in scans)

    def _is_wanted(self, part: Partition) -> bool:
        rows = part.origin.offset + part.start, part.origin.offset + part.stop - 1
        could_match = self.design.derived.could_match(lambda _: None, rows)
        return self.is_once or (could_match and part.start not in part.scan.skipped)

    def _scans_to_begin(self) -> int:
        selection = self.design.selection
        return (bool(selection.categorical) and not self.design.codings) + len(selection.absorb)

    def passes_to_begin(self, one_pass: bool) -> int:
        return self._scans_to_begin() + (
            self.is_once and bool(self._scans_to_begin() or not one_pass)
        )

    def begin(self, one_pass: bool = False) -> None:
        """Run what comes before a solver's passes: a copy of any stream, and scans of levels."""
        design, names = self.design, [column.name for column in self.design.selection.categorical]
        if self.passes_to_begin(one_pass):
            self.plan.reserve("Reading the data", 0, 0, 0)
        if self.is_once and (self._scans_to_begin() or not one_pass):
            self._copy_streams()
        if names and not design.codings:
            most = math.isqrt(max(self.room(), 0) // 80) + 100  # Ten square matrices must fit.
            found = self.fold(partial(Levels, names, most), "finding levels").found
            design.set_levels(found, 2 * most, self.notices)
            self._census = None  # The next pass counts again, with the dummies.
        if names or self.request.sparse:
            self.plan.tile_bytes = 4 * 8 * self.terms.width * tile_rows(self.terms.width)
        for column in design.selection.absorb:
            # Subtracting means makes every row dense, and their sums take twice the bytes.
            self.row_values = self.terms.width
            scans = [scan for _, scan in self._scans]
            self.plan.describe(scans, self.row_bytes + self.kept_bytes + 16 * self.terms.width)
            make = partial(LevelSums, column.name, self.terms.width, self.room() // 4)
            design.set_means(means := self.fold(make, "level means").value())
            self.set_aside(means.nbytes)
            self.notices.note(f"{column.name!r} has {len(means.keys):,} levels.")
            self._census = None

    def _copy_streams(self) -> None:
        self.passes += 1
        progress = Progress(self.resources.progress, f"Pass {self.passes}, parsing", None)
        threads = max(1, min(self.resources.threads, 1 + self.room() // (48 * MIB)))
        with contextlib.closing(progress), self.temporary_folder() as folder:
            file = self._spool.enter_context(tempfile.TemporaryFile(dir=folder))  # noqa: SIM115
            copies = [(s, scan.spooled(file, threads, progress.advance)) for s, scan in self._scans]
        self._check_unchanged()
        self._take(copies)

    @contextlib.contextmanager
    def temporary_folder(self) -> Iterator[str | None]:
        with temporary_space(self.resources.temp_dir):
            yield self.resources.temp_dir

    @property
    def terms(self) -> Terms:
        return self.design.terms

    @property
    def census(self) -> Census:
        assert self._census is not None
        return self._census

    def room(self) -> int:
        return self.plan.room()

    def reserve(self, what: str, *, held: int, state: int, peak: int) -> None:
        self.plan.reserve(what, held, state, peak)

    def set_aside(self, n_bytes: int) -> None:
        """Keep memory for the results out of the solver's plan."""
        self.plan.fixed += n_bytes

    def fold(self, make: Callable[[], A], label: str) -> A:
        state = make().nbytes  # Cheap, since an empty accumulator's pages are untouched.
        workers, reading = self._lay_out(state)
        census = self.design.new_census()
        census.n_filtered = self.n_total - self.n_stored
        with self._pass(label, reading, census, self.n_stored) as current:

            def run(parts: Sequence[Partition]) -> Iterator[tuple[A, Census]]:
                accumulator, counts = make(), self.design.new_census()
                for block in self._blocks(parts, current, counts):
                    is_whole = getattr(accumulator, "takes_sparse", False)
                    for _, tile in [(None, block)] if is_whole else block.tiles():
                        if len(tile):
                            accumulator.update(tile)
                yield accumulator, counts

            total = None
            ahead = tasks_ahead(workers, state)
            results = self._run(
                run, self._tasks(self.partitions, workers, state), current, workers, ahead, 1
            )
            with contextlib.closing(results):
                for accumulator, counts in results:
                    census.merge(counts)
                    if total is None:
                        total = accumulator
                    else:
                        total.merge(accumulator)
                    del accumulator
        assert total is not None
        return total

    def _lay_out(self, state: int, queued: int = 0, out_bytes: int = 0) -> tuple[int, Reading]:
        n_parts = 1 if self.is_once else len(self.partitions)
        workers, reading = self.plan.lay_out(state, n_parts, queued, out_bytes)
        if self.is_once:  # Each thread that parses holds a chunk and what it makes of it.
            spare = (self.room() - self.plan.held - state - queued) // (48 * MIB)
            reading = dataclasses.replace(reading, threads=max(1, min(reading.threads, 1 + spare)))
        return workers, reading

    def map(
        self, work: Callable[[Block], T], label: str, n_values: int = 4
    ) -> Generator[T, None, None]:
        row_bytes = 8 + 8 * n_values + self.kept_bytes
        workers, reading = self._lay_out(0, _QUEUED_BYTES, row_bytes)
        depth = max(1, _QUEUED_BYTES // (row_bytes * reading.block_rows))
        census = self.design.new_census()
        with self._pass(label, reading, census, self.n_total) as current:

            def run(parts: Sequence[Partition]) -> Iterator[T | Census]:
                counts = self.design.new_census()
                for block in self._blocks(parts, current, counts):
                    yield work(block)
                yield counts

            results = self._run(
                run, self._tasks(self.every_partition, workers, 0), current, workers, workers, depth
            )
            with contextlib.closing(results):
                for result in results:
                    if isinstance(result, Census):
                        census.merge(result)
                    else:
                        yield result

    def close(self) -> None:
        self._close_readers()
        with contextlib.suppress(OSError):  # What could not be written is no longer wanted.
            self._spool.close()

    def _close_readers(self) -> None:
        while not self._idle.empty():
            self._idle.get().close()

    def _tasks(self, parts: list[Partition], workers: int, state: int) -> list[Sequence[Partition]]:
        """Runs of partitions, each long enough to be worth an accumulator of its own."""
        if workers == 1:
            return [parts]
        task_bytes = max(32 * state, PARTITION_BYTES // 4)
        n_tasks = self.n_stored * self.row_bytes // task_bytes
        n_tasks = min(len(parts), max(1, n_tasks // workers) * workers)
        cuts = [i * len(parts) // n_tasks for i in range(n_tasks + 1)]
        return [parts[low:high] for low, high in itertools.pairwise(cuts)]

    def _run(
        self,
        run: Callable[[Sequence[Partition]], Iterator[T]],
        tasks: list[Sequence[Partition]],
        current: _Pass,
        workers: int,
        ahead: int,
        depth: int,
    ) -> Generator[T, None, None]:
        if workers == 1:
            with blas_threads(
                1 if self.is_once and self.terms.width < 200 else self.resources.threads
            ):
                yield from run(tasks[0])
            return
        with blas_threads(current.reading.threads):
            yield from in_order(
                run, tasks, workers=workers, ahead=ahead, depth=depth, stop=current.stop
            )

    @contextlib.contextmanager
    def _worker(self) -> Iterator[Worker]:
        try:
            worker = self._idle.get_nowait()
        except queue.Empty:
            worker = Worker()
        try:
            yield worker
        finally:
            self._idle.put(worker)

    def _blocks(self, parts: Sequence[Partition], run: _Pass, counts: Census) -> Iterator[Block]:
        is_clean = self._census is not None and not self._census.n_dropped
        offset = 0
        with self._worker() as worker:
            for part in parts:
                origin = (
                    dataclasses.replace(part.origin, offset=offset - part.start)
                    if self.is_once
                    else part.origin
                )
                for batch in worker.batches(part, run.reading):
                    if run.stop.is_set():
                        raise Cancelled
                    census = None if is_clean else counts
                    yield self.design.block(batch, origin, worker.scratch, census)
                    run.progress.advance(batch.stop - batch.start)
                    offset += batch.stop - batch.start

    @contextlib.contextmanager
    def _pass(self, label: str, reading: Reading, census: Census, n_rows: int) -> Iterator[_Pass]:
        assert not (self.is_once and self.passes), "a stream was promised one pass"
        self.passes, total = self.passes + 1, None if self.is_once else n_rows
        progress = Progress(self.resources.progress, f"Pass {self.passes}, {label}", total)
        try:
            if self.terms.intercept and not self._is_shifted:
                self._is_shifted = True
                self._choose_shift(reading)
            yield _Pass(reading, progress, threading.Event())
        except DataError:
            self._check_unchanged()  # A file that was rewritten under us also reads as damaged.
            raise
        finally:
            progress.close()
            self._close_readers()
        self._check_unchanged()
        if self._census is None:
            self.design.screen.review(census, self.label, self.notices)
            self._census = census

    def _choose_shift(self, reading: Reading) -> None:
        parts = spread_out(self.partitions)
        with self._worker() as worker:
            self.design.choose_shift(
                (part.origin, worker.batches(part, reading, _SHIFT_ROWS)) for part in parts
            )

    def _check_unchanged(self) -> None:
        for shard in self.shards:
            shard.check_unchanged()
