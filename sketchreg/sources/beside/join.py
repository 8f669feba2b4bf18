"""Pairs the files of the data with those beside them, and checks that their rows are as many.

Text and other streams are copied first, so that every row is counted before any is used.
"""

import itertools
import re
from collections.abc import Sequence
from typing import NamedTuple

from sketchreg.core.messages import count, first_and_more
from sketchreg.errors import DataError
from sketchreg.sources.base import Column, Field, Projection, Scan, Shard
from sketchreg.sources.beside.naming import fields_beside, main_length, name_for, named
from sketchreg.sources.beside.reader import JoinedScan, Stretch, Wiring
from sketchreg.sources.projection import RunColumns, column_runs
from sketchreg.sources.renamed import ShardWrapper
from sketchreg.sources.workspace import Workspace

_RENAME = "Rename one of them (a bare array is named after its file)"


class _Counted(NamedTuple):
    """One file of one side."""

    n_rows: int
    scan: Scan | None = None  # None if nothing is read from it.


class JoinedShard(ShardWrapper):
    """A file of the data, with the columns beside it."""

    def __init__(self, join: "Join", number: int) -> None:
        super().__init__(join.sides[0][number])
        self.join, self.number = join, number
        self.beside = [join.partners(side, number) for side in join.sides[1:]]
        self.is_parsed = any(part.is_table or part.is_parsed for part in self.parts)
        self.library_bytes = max(part.library_bytes for part in self.parts)

    @property
    def parts(self) -> list[Shard]:
        shards = itertools.chain([self.inner], *self.beside)
        return [part for shard in shards for part in shard.parts]

    def scan(self, projection: Projection) -> Scan:
        return self.join.scan(self, projection)


class Join:
    """`sides` has the files of the data, and then those of each --beside."""

    def __init__(self, data: list[Shard], beside: list[list[Shard]], workspace: Workspace) -> None:
        self.workspace, self.sides = workspace, [data]
        for side in beside:
            name = name_for(side[0])
            self.sides.append([named(shard, name) for shard in side])
        self.owners: dict[str, int] = {}
        self.clashes: dict[str, str] = {}
        for number, side in enumerate(self.sides):
            for name in dict.fromkeys(name for shard in side for name in shard.fields):
                if (first := self.owners.setdefault(name, number)) != number:
                    self.clashes[name] = f"{self.sides[first][0].label} and {side[0].label}"
        self._check_matrix_names()
        self._planned: Projection | None = None

    def _check_matrix_names(self) -> None:
        """A matrix's own x0, x1, ... would hide columns of those names."""
        data = self.sides[0][0]
        width = max((f.width or 0 for f in data.fields.values() if f.shape), default=0)
        for name, side in self.owners.items():
            if side and re.fullmatch("x[0-9]{1,10}", name) and int(name[1:]) < width:
                raise DataError(
                    f"{name!r} in {self.sides[side][0].label} is also the name of a column of the "
                    f"matrix in {data.label}. Rename it."
                )

    def partners(self, side: list[Shard], number: int) -> list[Shard]:
        """The files of a side that may hold rows of one file of the data."""
        return [side[number]] if len(side) == len(self.sides[0]) else side

    def shards(self) -> list[Shard]:
        shards = [JoinedShard(self, number) for number in range(len(self.sides[0]))]
        described: dict[tuple[int, ...], dict[str, Field]] = {}  # Shared where the parts share.
        for shard in shards:
            firsts = [next((s for s in some if s.n_rows != 0), some[0]) for some in shard.beside]
            key = tuple(id(each.fields) for each in (shard.inner, *firsts))
            if key not in described:
                described[key] = dict(shard.inner.fields)
                for side, first in enumerate(firsts, 1):
                    fields = fields_beside(first, shard.inner)
                    described[key] |= {n: f for n, f in fields.items() if self.owners[n] == side}
            shard.fields = described[key]
        return [*shards]

    def scan(self, shard: JoinedShard, projection: Projection) -> Scan:
        for name in (name for name in projection.fields if name in self.clashes):
            raise DataError(
                f"{name!r} is in both {self.clashes[name]}. {_RENAME}, or if it is not wanted, "
                "leave it out with --exclude."
            )
        if projection is not self._planned:
            parts, self._wiring = self._divided(projection)
            if self.workspace.is_dry_run:
                own = self._scan(shard.inner, parts.get(0), shard).scan
                if own and own.is_once:  # The data may take hours to count.
                    return own
            scans = [
                [self._scan(each, parts.get(number), shard) for each in side]
                for number, side in enumerate(self.sides)
            ]
            self._counted = [
                [self._copied(each, file) for each, file in zip(counted, side)]
                for counted, side in zip(scans, self.sides)
            ]
            for number in range(1, len(self.sides)):
                self._check_counts(number)
            self._planned, self._used = projection, list(parts)
        return self._joined_scan(shard.number, projection)

    def _divided(self, projection: Projection) -> tuple[dict[int, Projection], Wiring]:
        """What is asked of each side that has a column in use."""
        owners = self.owners
        used = sorted({owners[name] for name in projection.fields}) or [0]
        parts = {
            side: Projection(
                tuple(tuple(c for c in g if owners[c.field] == side) for g in projection.groups),
                tuple(column for column in projection.raw if owners[column.field] == side),
                RunColumns([run for run in projection.sparse_runs if owners[run[0]] == side]),
            )
            for side in used
        }

        def places(columns: Sequence[Column]) -> list[tuple[int, int]]:
            counters = {side: itertools.count() for side in used}
            return [(owners[c.field], next(counters[owners[c.field]])) for c in columns]

        groups = [
            column_runs(Column("", f"{side}.{i}", place) for side, place in places(group))
            for i, group in enumerate(projection.groups)
        ]
        sparse, widths = list[tuple[str, slice]](), dict.fromkeys(used, 0)
        for side, runs in itertools.groupby(projection.sparse_runs, lambda run: owners[run[0]]):
            start = widths[side]
            widths[side] += sum(run.stop - run.start for _, run in runs)
            sparse.append((f"{side}", slice(start, widths[side])))
        return parts, Wiring(groups, sparse, places(projection.raw))

    def _scan(self, file: Shard, part: Projection | None, joined: JoinedShard) -> _Counted:
        if file.n_rows == 0:
            return _Counted(0)
        if part is not None:
            scan = file.scan(part)
            _check_alike(file, part, joined)
            return _Counted(scan.n_rows, scan)
        if (n_rows := main_length(file, main_length(self.sides[0][0]))) is not None:
            return _Counted(n_rows)
        name = next(iter(file.fields))  # A stream must be read to be counted.
        return _Counted(0, file.scan(Projection((), (Column(name, name),))))

    def _copied(self, counted: _Counted, file: Shard) -> _Counted:
        if counted.scan is None or not counted.scan.is_once:
            return counted
        from sketchreg.sources.once import named_copy

        copy = named_copy(counted.scan, file.label, self.workspace)
        return _Counted(copy.n_rows, copy)

    def _check_counts(self, number: int) -> None:
        files = self.sides[0], self.sides[number]
        counts = [[each.n_rows for each in self._counted[side]] for side in (0, number)]
        if len(files[0]) == len(files[1]):
            pairs = [(a.label, m, b.label, n) for a, b, m, n in zip(*files, *counts)]
        else:
            a, b = (first_and_more(side[0].label, len(side)) for side in files)
            pairs = [(a, sum(counts[0]), b, sum(counts[1]))]
        for label, n_rows, other, n_others in pairs:
            if n_rows != n_others:
                fix = "They must hold the same observations, in the same order."
                if abs(n_rows - n_others) == 1 and "CSV" in (
                    files[0][0].format,
                    files[1][0].format,
                ):
                    fix += " If a first line was misread, see --header and --no-header."
                raise DataError(
                    f"The rows do not match for --beside: {count(n_rows, 'row')} in {label}, but "
                    f"{n_others:,} in {other}. {fix}"
                )

    def _stretches(self, side: int, number: int) -> list[Stretch]:
        """The partitions of a side that hold rows of one file of the data."""
        files = list(zip(self.sides[side], self._counted[side]))
        n_rows = self._counted[0][number].n_rows
        shift, stretches = -sum(each.n_rows for each in self._counted[0][:number]), []
        if len(files) == len(self._counted[0]):
            files, shift = [files[number]], 0
        for file, (n_own, scan) in files:
            if scan and -n_own < shift < n_rows:
                inside = (rows for rows in scan.partitions if -rows[1] < shift < n_rows - rows[0])
                stretches += [Stretch(scan, *rows, shift, file.label) for rows in inside]
            shift += n_own
        return stretches

    def _joined_scan(self, number: int, projection: Projection) -> Scan:
        n_rows = self._counted[0][number].n_rows
        sides = {side: self._stretches(side, number) for side in self._used if n_rows}
        scans = [[stretch.scan for stretch in stretches] for stretches in sides.values()]
        widths = [max(max(s.row_bytes, s.projection.row_bytes) for s in some) for some in scans]
        # The side that is the most work to read sets the partitions, and the others follow it.
        lead = max(zip(widths, sides.values()), key=lambda pair: pair[0], default=(0, []))[1]
        every = list(itertools.chain(*scans))
        neediest = max(every, key=lambda scan: scan.buffer_bytes, default=None)
        return JoinedScan(
            projection,
            n_rows,
            [(max(s.start + s.shift, 0), min(s.stop + s.shift, n_rows)) for s in lead],
            speed=min((stretch.scan.speed for stretch in lead), default=1.0),
            buffer_bytes=sum(max(scan.buffer_bytes for scan in some) for some in scans),
            spooled_bytes=sum(
                max(s.spooled_bytes or s.buffer_bytes for s in some) for some in scans
            ),
            thread_bytes=max((scan.thread_bytes for scan in every), default=0),
            why_buffers=neediest.why_buffers if neediest else "",
            batch_rows=max((stretch.scan.batch_rows for stretch in lead), default=1),
            row_bytes=sum(widths) + projection.row_bytes // 4,  # One more of a block's copies.
            sides=sides,
            wiring=self._wiring,
            owners={name: self.owners[name] for name in projection.fields if self.owners[name]},
        )


def _check_alike(file: Shard, part: Projection, joined: JoinedShard) -> None:
    """Where files are not paired one to one, only the first has described the columns."""
    for name in part.fields:
        own, first = file.fields[name], joined.fields.get(name)
        if first is None or not first.is_beside or "null" in (own.type, first.type):
            continue
        if (own.width or 1, own.unit) != (first.width or 1, first.unit):
            raise DataError(
                f"{name!r} in {file.label} differs in its columns or its unit from the first file "
                "of --beside. Store it the same way in every file."
            )
        if own.shape and first.n_columns and Column(name, name) in part.raw:
            raise DataError(f"{name!r} is a matrix, which --keep cannot copy. Leave it out.")
