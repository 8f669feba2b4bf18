"""Joins summaries of different rows, and refuses those that do not belong together."""

import dataclasses
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from sketchreg.accumulators.qr import QR_COPIES, StreamingQR
from sketchreg.core.messages import count, listing
from sketchreg.core.names import sorted_labels
from sketchreg.core.notices import Notices
from sketchreg.engine.memory import MemoryPlan
from sketchreg.errors import DataError
from sketchreg.sources.base import Shard
from sketchreg.sources.locations import open_file
from sketchreg.storage.roles import is_summary
from sketchreg.storage.summaries import Header, ShardRecord, read_header, read_matrices
from sketchreg.summaries import levels


@dataclass(frozen=True)
class Part:
    file: Shard
    header: Header


def read_parts(files: Sequence[Shard]) -> list[Part]:
    for file in files:
        if not is_summary(file.roles):
            raise DataError(
                f"{file.label} is not a summary. Make one of it with `sketchreg sketch`, and "
                "give that."
            )
    return [Part(file, read_header(open_file(str(file.path)), file.label)) for file in files]


def kind_of(header: Header) -> str:
    rows = header.sketch_rows
    return f"a {header.sketch} sketch of {count(rows, 'row')}" if rows else "an exact summary"


def _check_alike(first: Part, other: Part) -> None:
    ours, theirs, this, that = first.header, other.header, other.file.label, first.file.label
    fix = "Summarise every shard with the same options."
    if (ours.sketch, ours.sketch_rows) != (theirs.sketch, theirs.sketch_rows):
        raise DataError(f"{this} is {kind_of(theirs)}, but {that} is {kind_of(ours)}. {fix}")
    for option in ("formula", "where", "weights"):
        mine, yours = (getattr(each.model, option) for each in (ours, theirs))
        if mine != yours:
            given = [f"--{option} {text!r}" if text else f"no --{option}" for text in (yours, mine)]
            raise DataError(f"{this} was made with {given[0]}, but {that} with {given[1]}. {fix}")
    if (ours.base, ours.intercept) != (theirs.base, theirs.intercept):
        raise DataError(f"{this} and {that} differ in --base or --intercept. {fix}")
    for what, mine, yours in (
        ("feature", ours.model.features, theirs.model.features),
        ("target", ours.model.targets, theirs.model.targets),
        ("category", list(ours.levels), list(theirs.levels)),
        ("category", ours.model.categorical, theirs.model.categorical),
    ):
        for verb, odd in (("has", set(yours) - set(mine)), ("lacks", set(mine) - set(yours))):
            if odd:
                raise DataError(
                    f"{this} has other columns than {that}: it {verb} the {what} "
                    f"{listing(sorted(odd))}. {fix}"
                )
    for name, variable in ours.model.variables.items():
        if theirs.model.variables.get(name) != variable:
            raise DataError(
                f"{name!r} differs in its type or unit between {this} and {that}. Store "
                "it the same way in every file."
            )


def _identity(shard: ShardRecord) -> tuple[str, str]:
    return shard.id, shard.checksum


def distinct_parts(parts: Sequence[Part], skip_existing: bool, notices: Notices) -> list[Part]:
    """Those to merge, with the one of most shards first. No row may come in twice."""
    filled = [part for part in parts if part.header.n_rows]
    for part in filled[1:]:
        _check_alike(filled[0], part)
    kept: list[Part] = []
    owners: dict[tuple[object, ...], str] = {}
    for part in sorted(parts, key=lambda part: -len(part.header.shards)):
        label, shards = part.file.label, part.header.shards
        repeats = [shard for shard in shards if _identity(shard) in owners]
        if (skip_existing or not part.header.n_rows) and len(repeats) == len(shards):
            notices.note(f"Skipping {label}: it is already in {owners[_identity(repeats[0])]}.")
            continue
        shards = [shard for shard in shards if shard.n_rows]  # Empty ones cannot count twice.
        for shard in (shard for shard in repeats if shard.n_rows):
            fix = "Leave it out, or use `merge --skip-existing`."
            raise DataError(
                f"{label} holds {shard.name}, which is already in {owners[_identity(shard)]}. "
                + (fix if len(repeats) == len(shards) else "Merge summaries that share no shard.")
            )
        for shard in shards:
            _check_independent(part, shard, owners, notices)
        for shard in shards:
            keys = (shard.id,), (shard.stream, shard.seed), *_similarity_keys(shard)
            owners |= dict.fromkeys(keys, label)
        owners |= dict.fromkeys(map(_identity, part.header.shards), label)
        kept.append(part)
    headers = levels.aligned([part.header for part in kept], notices)
    return [Part(part.file, header) for part, header in zip(kept, headers)]


def _similarity_keys(shard: ShardRecord) -> list[tuple[object, ...]]:
    """Keys that a rewritten copy of a file may still share with the original."""
    keys: list[tuple[object, ...]] = [(each,) for each in (shard.checksum, shard.content) if each]
    return [*keys, (shard.name, shard.n_rows, "rows")] if shard.id.startswith("file:") else keys


def _check_independent(
    part: Part, shard: ShardRecord, owners: dict[tuple[object, ...], str], notices: Notices
) -> None:
    label = part.file.label
    if shard.id.startswith("id:") and (other := owners.get((shard.id,))):
        raise DataError(
            f"{label} and {other} hold different rows under --shard-id {shard.id[3:]!r}. Give each "
            "shard its own."
        )
    if shard.id.startswith("file:") and (other := owners.get((shard.id,))):
        raise DataError(
            f"{label} holds {shard.name}, which looks like a file that is already in {other}, "
            "read with other options or edited. If it is another, sketch it with a --shard-id."
        )
    if part.header.sketch_rows and (other := owners.get((shard.stream, shard.seed))):
        raise DataError(
            f"{label} and {other} were sketched with the same random numbers, because their data "
            f"begin alike. Sketch {shard.name} again with a --shard-id."
        )
    if key := next(filter(owners.__contains__, _similarity_keys(shard)), None):
        alike = "the very rows" if len(key) == 1 else "the name and the number of rows"
        notices.warn(
            "repeated-file",
            f"{shard.name}, in {label}, has {alike} of a shard in {owners[key]}. If it is that "
            "one written again, its rows count twice.",
        )


def united(parts: Sequence[Part]) -> Header:
    """The shift is the heaviest part's, which is the likeliest to be typical of all the rows."""
    headers = [part.header for part in parts]
    lead = max(headers, key=lambda header: (header.weight, min(map(_identity, header.shards))))
    shift = dict(zip(lead.columns, lead.shift))
    sums: dict[str, float] = defaultdict(float)
    dropped: Counter[str] = Counter()
    roundoff = defaultdict(list)  # A part's 0 is for outliers, which the whole has too.
    for header in headers:
        for name, total in zip(header.columns, header.sums):
            sums[name] += total
        dropped.update(header.dropped_by_column)
        for name, unit in header.roundoff.items():
            roundoff[name].append(unit)
    filled = [header for header in headers if header.n_rows] or headers
    first, targets = filled[0], filled[0].model.targets
    columns = [name for name in sums if name not in targets] + targets
    found = {name: {v for h in filled for v in h.levels[name]} for name in first.levels}
    return dataclasses.replace(
        first,
        levels={name: list(sorted_labels(labels)) for name, labels in found.items()},
        columns=columns,
        labels=levels.united_readings(filled),
        widths=first.widths if all(h.widths == first.widths for h in filled) else {},
        na=list(dict.fromkeys(mark for header in filled for mark in header.na)),
        roundoff={name: max(units) if all(units) else 0.0 for name, units in roundoff.items()},
        shift=[shift.get(name, 0.0) for name in columns],
        sums=[sums[name] for name in columns],
        dropped_by_column=dict(dropped),
        shards=[shard for header in headers for shard in header.shards],
        weight=sum(header.weight for header in headers),
        n_rows=sum(header.n_rows for header in headers),
        n_dropped=sum(header.n_dropped for header in headers),
        n_filtered=sum(header.n_filtered for header in headers),
    )


def describe(header: Header) -> dict[str, Any]:
    """The fields of a `Summary` that do not depend on the run."""
    copied = ("sketch", "sketch_rows", "levels", "n_rows", "n_dropped", "n_filtered")
    return {name: getattr(header, name) for name in (*copied, "dropped_by_column")} | {
        "features": header.model.features,
        "targets": header.model.targets,
        "shards": [shard.name for shard in header.shards],
    }


def header_bytes(parts: Sequence[Part]) -> int:
    """Memory for the parts' headers as Python objects, and for writing the merged header."""
    sizes = [
        1000 * len(part.header.shards) + sum(2 * len(name) + 300 for name in part.header.columns)
        for part in parts
    ]
    return sum(sizes) + 4 * max(sizes)


def merging_bytes(total: Header) -> int:
    square, sketch = 8 * total.width**2, 8 * total.width * (total.sketch_rows or 0)
    return 4 * sketch + ((QR_COPIES + 3) * square if "factor" in total.shapes else 0)


def merged(parts: Sequence[Part], total: Header, plan: MemoryPlan) -> dict[str, np.ndarray]:
    """The matrices of `total`. Factors are stacked and factored again, and sketches add."""
    plan.require(f"A summary of {count(total.width, 'column')}", merging_bytes(total))
    place = {name: j for j, name in enumerate(total.columns, 1)}
    qr, sketch = StreamingQR(total.width), np.zeros((total.sketch_rows or 0, total.width))
    for part in (part for part in parts if part.header.n_rows):
        header, at = part.header, [0, *(place[name] for name in part.header.columns)]
        # Shift by the difference. Undoing one shift and applying the other would lose digits.
        change = np.array([0.0, *header.shift]) - np.array([0.0, *total.shift])[at]
        stored = read_matrices(open_file(str(part.file.path)), part.file.label, header)
        for key, matrix in stored.items():
            matrix += np.outer(matrix[:, 0], change)
            rows = sketch if key == "sketch" else np.zeros((len(matrix), total.width), order="F")
            for j, column in zip(at, matrix.T):  # Two levels may have become one.
                rows[:, j] += column
            if key == "factor":
                qr.add(rows)
    return {key: sketch if key == "sketch" else qr.value() for key in total.shapes}
