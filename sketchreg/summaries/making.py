"""One pass from data to a summary."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from sketchreg.accumulators.checksums import Checksummed
from sketchreg.accumulators.l1_sketches import L1_SKETCHES
from sketchreg.accumulators.qr import CentredQR, StreamingQR
from sketchreg.accumulators.together import Together
from sketchreg.core import option_values
from sketchreg.core.census import Census
from sketchreg.core.messages import count
from sketchreg.core.option_values import APPROXIMATE_EPS
from sketchreg.core.randomness import RowRandom
from sketchreg.core.terms import Terms
from sketchreg.design.catalog import united_fields
from sketchreg.engine.engine import Engine
from sketchreg.errors import DataError, OptionError
from sketchreg.solvers.parts import factoring
from sketchreg.solvers.parts.embedding import SketchPlan
from sketchreg.solvers.quantile.sketched import usual_sketch_rows
from sketchreg.solvers.settings import Settings
from sketchreg.solvers.squares.sketched import safe_rows
from sketchreg.sources.base import Shard
from sketchreg.storage.summaries import EXACT, Header, ShardRecord, SummarisedModel

# A sketch's size must not depend on which levels a shard happens to hold.
_ASSUMED_LEVELS = 32


def _sketch_rows(data: Engine, kind: str, settings: Settings) -> int:
    selection = data.design.selection
    d = 1 + len(selection.features) + len(selection.sparse)
    d += _ASSUMED_LEVELS * len(data.design.dummies)
    is_l2, eps = kind in option_values.L2_SKETCHES, settings.eps or APPROXIMATE_EPS
    usual = safe_rows(kind, d, eps) if is_l2 else usual_sketch_rows(kind, d)
    size = settings.sketch_rows or usual
    if size < (least := 2 * data.terms.d + 2):
        raise OptionError(
            f"A sketch of {count(size, 'row')} is too small for {count(data.terms.d, 'column')}. "
            f"Give every shard --sketch-rows {least} or more."
        )
    return size


def _makers(data: Engine, kind: str, size: int | None, seed: int) -> dict[str, Callable[[], Any]]:
    width = data.terms.width
    if size is None:
        return {"factor": partial(CentredQR, data.terms.is_shifted)}
    if kind in option_values.L2_SKETCHES:
        return {"sketch": SketchPlan(kind, size).maker(width, seed)}
    sketch = partial(L1_SKETCHES[kind], size, width, RowRandom(seed, "l1 sketch"))
    return {"sketch": sketch, "factor": partial(StreamingQR, width, 1.0)}


def summarise(
    data: Engine, settings: Settings, transpose: bool
) -> tuple[Header, dict[str, np.ndarray]]:
    """`data` has a column of ones and every level."""
    data.begin(one_pass=True)
    terms, kind = data.terms, settings.sketch or EXACT
    columns = [*terms.names[1:], *terms.targets]
    for name in (name for name, times in Counter(columns).items() if times > 1):
        raise DataError(f"Two columns of the summary would be called {name!r}. Rename one.")
    size = None if kind == EXACT else _sketch_rows(data, kind, settings)
    makers = _makers(data, kind, size, settings.seed)
    inner = partial(Together, *makers.values()) if len(makers) > 1 else next(iter(makers.values()))
    make = partial(Checksummed, inner, len(data.design.selection.sparse))
    state = make().nbytes
    what = f"A summary of {size or terms.width:,} by {terms.width:,}"
    data.memory.reserve(what, state=state, peak=state + factoring.square_bytes(data))
    found, matrices = _fold(data, make, list(makers))
    if isinstance(found.inner, CentredQR):
        data.terms.recentre(found.inner.shift)
    elif factoring.is_off_centre(matrices["sketch"], terms):
        if not data.can_repeat:
            raise DataError(
                f"The first rows of {data.label} are so unlike the rest that a sketch would lose "
                "its digits. Give a file, or leave out --sketch."
            )
        factoring.centre_on_means(data)
        del found, matrices
        found, matrices = _fold(data, make, list(makers))
    census, fields, described = data.census, united_fields(data.shards), data.describe()
    header = Header(
        sketch=kind,
        sketch_rows=size,
        model=_model(data, transpose),
        intercept=data.design.spec.intercept,
        base=dict(data.design.selection.base),
        levels={coding.column: list(coding.levels) for coding in data.design.codings},
        columns=columns,
        shift=terms.shift[1:].tolist(),
        sums=census.sums.tolist(),
        weight=census.weight,
        n_rows=census.n_rows,
        n_dropped=census.n_dropped,
        n_filtered=census.n_filtered,
        dropped_by_column=census.dropped_by_column,
        shards=_shard_records(data, found.shards, settings.seed),
        roundoff=_roundoff(terms, matrices.get("factor", matrices.get("sketch")), census.n_rows),
        written=list(data.design.selection.written),
        former_labels={
            c.name: dict(fields[c.field].former_labels) for c in data.design.selection.categorical
        },
        **{key: described[key] for key in ("widths", "labels", "na", "no_default_na")},
    )
    return header, matrices


def _roundoff(terms: Terms, Z: Any, n_rows: int) -> dict[str, float]:
    """A summary keeps no rows to check a dependence against, so a column whose norm is mostly
    outliers gets 0: their rounding must not pass for that of the other rows."""
    roundoff = terms.named_roundoff()
    if terms.probe_rows:
        ordinary = np.quantile(np.abs(terms.probe_rows), 0.75, axis=0) * n_rows**0.5
        for j in np.flatnonzero(np.sqrt(np.einsum("ij,ij->j", Z, Z))[: terms.d] > 64 * ordinary):
            if terms.names[j] in roundoff:
                roundoff[terms.names[j]] = 0.0
    return roundoff


def _fold(
    data: Engine, make: Callable[[], Checksummed], keys: list[str]
) -> tuple[Checksummed, dict[str, np.ndarray]]:
    found = data.fold(make, "summarising")
    parts = found.inner.parts if len(keys) > 1 else [found.inner]
    return found, {key: part.value() for key, part in zip(keys, parts)}


def _model(data: Engine, transpose: bool) -> SummarisedModel:
    selection, fields = data.design.selection, united_fields(data.shards)
    derived, described = selection.derived, selection.describe()
    if derived.formula:
        used = {name for factor in derived.factors for name in factor.expression.variables}
        numbers = {name: column for name, column in derived.numbers.items() if name in used}
        texts = {name: column for name, column in derived.texts.items() if name in used}
    else:
        plain = (*selection.features, *selection.sparse, *selection.targets)
        numbers, texts = {column.name: column for column in plain}, {}
    labels = [*texts, *(column.name for column in selection.categorical)]
    labels += [column.field for column in selection.categorical if column.name in derived.fills]
    variables = {name: {"kind": "text", "unit": ""} for name in labels}
    variables |= {k: {"kind": "number", "unit": fields[c.field].unit} for k, c in numbers.items()}
    return SummarisedModel(
        features=described["features"],
        targets=list(data.terms.targets),
        categorical=list(derived.levelled),
        variables=variables,
        matrix=selection.matrix,
        formula=derived.formula.text if derived.formula else None,
        where=described["where"],
        weights=described["weights"],
        transpose=transpose,
    )


def _shard_records(data: Engine, sums: dict[str, list[int]], seed: int) -> list[ShardRecord]:
    shards, records = [shard for shard in data.shards if shard.n_rows != 0], []
    for number, stream in {part.shard: part.origin.stream for part in data.every_partition}.items():
        shard, key = shards[number], f"{stream:016x}"
        if key in sums:  # A shard that gave no row cannot be counted twice.
            checksum, content, n_rows = sums[key]
            digests = f"{checksum:016x}", key, int(seed), n_rows, f"{content:016x}"
            records.append(ShardRecord(shard.label, _identity(shard), *digests))
    return records


def _identity(shard: Shard) -> str:
    if shard.given_id:
        return f"id:{shard.given_id}"
    return f"{'file' if shard.versions() else 'pipe'}:{shard.fingerprint().hex()}"


def empty_header(shards: Sequence[Shard], census: Census | None) -> Header:
    """It has no columns, and merges with any summary."""
    return Header(
        sketch=EXACT,
        sketch_rows=None,
        model=SummarisedModel([], [], [], {}, None, None, None, None, False),
        intercept=None,
        base={},
        levels={},
        columns=[],
        shift=[],
        sums=[],
        weight=0.0,
        n_rows=0,
        n_dropped=census.n_dropped if census else 0,
        n_filtered=census.n_filtered if census else 0,
        dropped_by_column=census.dropped_by_column if census else {},
        shards=[ShardRecord(shard.label, _identity(shard), "", "", 0, 0) for shard in shards],
    )
