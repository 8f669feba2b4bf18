"""Reads the same rows from each side of a join, however differently their files are cut up."""

import bisect
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from sketchreg.sources.base import Batch, Reader, Reading, Scan
from sketchreg.sources.datasets import Gatherer
from sketchreg.sources.projection import Runs


class Stretch(NamedTuple):
    """A partition of one side's file. Its row i is row i + shift of the join."""

    scan: Scan
    start: int
    stop: int
    shift: int
    label: str


class Wiring(NamedTuple):
    """Where each column that is asked for lies in the sides' batches."""

    groups: list[Runs]  # Of the matrices "SIDE.GROUP".
    sparse: Runs  # Of the matrices "SIDE".
    raw: list[tuple[int, int]]  # Each one's side, and its place there.


@dataclass(kw_only=True)
class JoinedScan(Scan):
    sides: dict[int, list[Stretch]]  # Those that have a column in use.
    wiring: Wiring
    owners: dict[str, int]  # The side of each field that is used, unless it is the data's own.

    def files_beside(self) -> dict[str, list[tuple[int, str]]]:
        files = {
            side: list(dict.fromkeys((each.shift, each.label) for each in stretches))
            for side, stretches in self.sides.items()
        }
        return {name: files.get(side, []) for name, side in self.owners.items()}

    def open(self) -> Reader:
        return _JoinedReader(self)


class _Cursor:
    """One side's place. It goes on from there if it can, since finding a row may take long."""

    def __init__(self, stretches: Sequence[Stretch]) -> None:
        self.stretches, self.ends = stretches, [each.stop + each.shift for each in stretches]
        self.stretch, self.batch = stretches[0], Batch(0, 0, [])
        self.reader: Reader | None = None
        self.batches: Iterator[Batch] = iter(())

    def reach(self, row: int, reading: Reading) -> int:
        """Hold the batch with this row of the join, and give the row that it ends before."""
        stretch = self.stretches[bisect.bisect(self.ends, row)]
        at, scan = row - stretch.shift, stretch.scan
        if scan is not self.stretch.scan:
            self.close()
        is_far = at < self.batch.start or (scan.starts_anywhere and at > self.batch.stop)
        if self.reader is None or stretch is not self.stretch or is_far:
            start = at if scan.starts_anywhere else stretch.start
            self.reader = self.reader or scan.open()
            self.batches = self.reader.batches(start, stretch.stop, reading)
            self.stretch, self.batch = stretch, Batch(start, start, [])
        while self.batch.stop <= at:
            self.batch = next(self.batches)
        return self.batch.stop + stretch.shift

    def rows(self, start: int, stop: int) -> Batch:
        return self.batch.between(start - self.stretch.shift, stop - self.stretch.shift)

    def close(self) -> None:
        reader, self.reader, self.batches = self.reader, None, iter(())
        if reader is not None:
            reader.close()


class _JoinedReader(Reader):
    def __init__(self, scan: JoinedScan) -> None:
        self.cursors = {side: _Cursor(stretches) for side, stretches in scan.sides.items()}
        self.wiring, self.gatherer = scan.wiring, Gatherer(scan.wiring.groups, scan.wiring.sparse)

    def batches(self, start: int, stop: int, reading: Reading) -> Iterator[Batch]:
        while start < stop:
            end = min(stop, *(cursor.reach(start, reading) for cursor in self.cursors.values()))
            found = {side: cursor.rows(start, end) for side, cursor in self.cursors.items()}
            tables: dict[str, Any] = {}
            for side, batch in found.items():
                tables[f"{side}"] = batch.sparse
                tables |= {f"{side}.{i}": matrix for i, matrix in enumerate(batch.matrices)}
            raw = [found[side].raw[place] for side, place in self.wiring.raw]
            yield self.gatherer.batch(tables, start, end, raw)
            start = end

    def close(self) -> None:
        for cursor in reversed(self.cursors.values()):
            cursor.close()
