"""Queries and iterators of batches give what the same rows give in memory."""

import json
import subprocess
import sys

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import LogisticRegression

import sketchreg
from sketchreg import DataError, OptionError
from sketchreg.sources import batches, queries
from tests.helpers import columns, hat_values, lstsq, simple, warned, with_ones, write_parquet

A, b = simple(600, 2)
TOWN = np.array(["b", "c", "a"])[np.arange(600) // 200]
FRAME = pd.DataFrame(columns(A, b) | {"town": TOWN, "id": np.arange(600)})
DESIGN = np.column_stack([with_ones(A), TOWN == "b", TOWN == "c"])
MODEL = {"features": "x0,x1,town"}
PARTS = [slice(start, start + 150) for start in range(0, 600, 150)]


def frames():
    return (FRAME[part] for part in PARTS)


SOURCES = {
    "polars": pl.scan_parquet,
    "duckdb": lambda path: duckdb.connect().read_parquet(path),
    "dataset": ds.dataset,
    "filtered dataset": lambda path: ds.dataset(path).filter(ds.field("id") >= 0),
    "dataset in memory": lambda path: ds.dataset(pq.read_table(path)),
    "scanner": lambda path: ds.dataset(path).scanner(batch_size=70),
    "record batches": lambda path: pq.ParquetFile(path).iter_batches(70),
    "list of tables": lambda _: [pa.table(frame) for frame in frames()],
    "polars frames": lambda _: map(pl.from_pandas, frames()),
    "dicts": lambda _: (frame.to_dict("list") for frame in frames()),
    "csv chunks": lambda path: pd.read_csv(f"{path}.csv", chunksize=70),
}


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = write_parquet(tmp_path_factory.mktemp("lazy") / "t.parquet", FRAME, row_group_size=250)
    FRAME.to_csv(f"{path}.csv", index=False)
    return path


@pytest.mark.parametrize("kind", SOURCES)
def test_every_function_takes_it(kind, path, tmp_path):
    def data():
        return SOURCES[kind](path)

    expected = lstsq(DESIGN, b)
    fit = sketchreg.solve(data(), se="hc1", **MODEL)
    assert_allclose(fit.coef, expected)
    assert_allclose(sketchreg.solve(data(), 2 * b, **MODEL).coef, 2 * expected)
    predicted = sketchreg.predict(fit, data(), keep="id")
    assert_allclose(predicted.prediction, DESIGN @ expected)
    assert_array_equal(predicted.columns["id"], FRAME.id)
    assert_allclose(sketchreg.leverage(data(), **MODEL).leverage, hat_values(DESIGN))
    drawn = sketchreg.sample(data(), rows=100, **MODEL)
    assert_allclose(drawn.table["y"], b[drawn.row])
    sketchreg.sketch(data(), output=tmp_path / "s.h5", **MODEL)
    assert_allclose(sketchreg.solve(tmp_path / "s.h5").coef, expected)
    assert [field["name"] for field in sketchreg.info(data())["fields"]] == list(FRAME)


def test_a_query_computes_only_the_columns_that_are_used(path):
    odd = "^x.*$"  # A pattern to Polars.
    relation = duckdb.sql(f"select x0 as \"{odd}\", y, town::int as bad from '{path}'")
    frame = pl.scan_parquet(path).with_columns(bad=pl.col("town").cast(int)).rename({"x0": "a b"})
    for query, name in [(relation, odd), (frame, "a b")]:
        fit = sketchreg.solve(query, "y", features=name)
        assert_allclose(fit.coef, lstsq(with_ones(A[:, :1]), b))
        with pytest.raises(DataError, match="Cannot read the data.*[Cc]onver"):
            sketchreg.solve(query, "y", features="bad")


@pytest.mark.parametrize("vector", [False, True])
def test_a_query_over_a_stream_loses_no_rows(vector):
    table = pa.table({"x": A.tolist(), "y": b} if vector else columns(A, b))
    fit = sketchreg.solve(duckdb.connect().from_arrow(table.to_reader(50)))
    assert_allclose(fit.coef, lstsq(with_ones(A), b))


def test_a_dataset_keeps_its_partitions_schema_and_choice_of_rows(tmp_path, path):
    FRAME.to_parquet(tmp_path, partition_cols=["town"], index=False)
    coded = ds.HivePartitioning.discover(infer_dictionary=True)
    for partitioning in ("hive", coded):
        fit = sketchreg.solve(ds.dataset(tmp_path, partitioning=partitioning), **MODEL)
        assert_allclose(fit.coef, lstsq(DESIGN, b))
    whole = ds.dataset(path)
    groups = next(whole.get_fragments()).split_by_row_group()[1:]
    some = ds.FileSystemDataset(groups, whole.schema, whole.format, whole.filesystem)
    lacking = write_parquet(tmp_path / "other" / "t.parquet", FRAME[:9].drop(columns="x1"))
    for dataset, rows in [
        (some, slice(250, None)),
        (whole.filter(ds.field("id") < 400), slice(400)),
        (ds.dataset([path, lacking]), slice(None)),
    ]:
        fit = sketchreg.solve(dataset, features="x0,x1")
        assert_allclose(fit.coef, lstsq(with_ones(A[rows]), b[rows]))


@pytest.mark.parametrize("kind", ["polars", "duckdb", "dataset"])
def test_rows_of_a_query_that_are_matched_by_position_are_reported(kind, path):
    query = SOURCES[kind]
    assert not sketchreg.solve(query(path), **MODEL).warnings
    for fit in (
        sketchreg.solve(query(path), b, **MODEL),
        sketchreg.solve(query(path), beside={"w": b}, **MODEL),
        sketchreg.solve({"w": b}, "y", beside=query(path), **MODEL),
    ):
        assert bool(warned(fit, "row-order")) == (kind != "dataset")


@pytest.mark.parametrize(("library", "version"), [(pl, "1.36.1"), (duckdb, "1.4.10")])
def test_a_library_that_is_too_old_is_refused(library, version, path, monkeypatch):
    query = SOURCES[library.__name__](path)
    monkeypatch.setattr(library, "__version__", version)
    with pytest.raises(DataError, match=f"pip install '{library.__name__}>="):
        sketchreg.solve(query, **MODEL)


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical])
def test_the_files_that_polars_writes(tmp_path, kind):
    frame = pl.from_pandas(FRAME).with_columns(pl.col("town").cast(kind))
    frame.write_ipc(tmp_path / "file")
    frame.write_ipc_stream(tmp_path / "stream")
    for data in (frame, tmp_path / "file", tmp_path / "stream"):
        assert_allclose(sketchreg.solve(data, se="hc1", **MODEL).coef, lstsq(DESIGN, b))


def test_a_scanner_that_reads_far_ahead_is_reported(path, monkeypatch):
    assert not sketchreg.solve(ds.dataset(path).scanner(), **MODEL).warnings
    monkeypatch.setattr(queries, "_SLACK_BYTES", -(1 << 40))
    assert warned(sketchreg.solve(ds.dataset(path).scanner(), **MODEL), "read-ahead")


@pytest.mark.parametrize("kind", ["polars", "duckdb", "dataset"])
def test_a_query_with_no_rows(kind, tmp_path):
    with pytest.raises(DataError, match="no rows"):
        sketchreg.solve(SOURCES[kind](write_parquet(tmp_path / "t.parquet", FRAME[:0])), **MODEL)


@pytest.mark.parametrize("matrix", [np.asarray, np.asfortranarray, scipy.sparse.csc_array])
def test_pairs_of_arrays_are_a_matrix_and_its_target(matrix):
    pairs = [(matrix(A[part]), b[part]) for part in PARTS]
    fit = sketchreg.solve(pairs)
    assert fit.names == ["x0", "x1"] and fit.coef == pytest.approx(lstsq(A, b))
    assert_allclose(sketchreg.solve((X for X, _ in pairs), b).coef, fit.coef)
    for data in (A, iter(pairs), (X for X, _ in pairs)):
        assert_allclose(sketchreg.predict(fit, data).prediction, A @ fit.coef)
    whole = sketchreg.solve(A, b)
    assert_allclose(sketchreg.predict(whole, iter(pairs)).prediction, A @ whole.coef)


def test_pairs_with_several_targets_or_classes():
    B = np.column_stack([b, -b])
    assert_allclose(sketchreg.solve((A[p], B[p]) for p in PARTS).coef[1], -lstsq(A, b))
    fits = sketchreg.solve(((A[p], TOWN[p]) for p in PARTS), family="multinomial")
    assert fits[0].classes == ["a", "b", "c"]


def drifting(name, *values):
    """The frames, with a function applied to one column of each."""
    return [frame.assign(**{name: f(frame[name])}) for frame, f in zip(frames(), values)]


def same(column):
    return column


def nulls(column):
    return None


@pytest.mark.parametrize(
    "parts",
    [
        drifting("x0", lambda x: x.astype("int8"), same, lambda x: (x * 999).astype(int), same),
        drifting("x0", lambda x: x.astype("float32"), same, same, same),
        drifting("x0", nulls, nulls, same, nulls),
        drifting("town", lambda _: np.nan, same, same, same),
        drifting("town", *[lambda town: town.astype("category")] * 3, same),
        drifting("id", same, lambda _: "unused", nulls, same),
        [FRAME[:0][["y"]], FRAME[:300], FRAME[300:][FRAME.x0[300:] > 0].iloc[:, ::-1]],
    ],
)
def test_types_that_drift_give_the_result_of_the_whole(parts):
    whole = pd.concat(parts).dropna(subset=["x0", "town"])
    dummies = pd.get_dummies(whole.town.astype(str), drop_first=True)
    design = with_ones(np.column_stack([whole.x0, whole.x1, dummies]).astype(float))
    assert_allclose(sketchreg.solve(iter(parts), **MODEL).coef, lstsq(design, whole.y))


def test_integer_labels_may_turn_into_floats_beside_a_gap():
    codes = np.arange(600.0) % 3
    codes[200] = np.nan
    parts = [{"g": codes[p], "y": b[p]} for p in PARTS]
    parts[0]["g"] = parts[0]["g"].astype(np.int8)
    fit = sketchreg.solve(parts, categorical="g", intercept=True)
    assert fit.names == ["intercept", "g[1]", "g[2]"] and fit.n_dropped == 1
    assert fit.coef[0] == pytest.approx(b[codes == 0].mean())
    parts[3]["g"] = parts[3]["g"] + 0.5
    with pytest.raises(DataError, match="'g' holds double in batch 3 .* but int8"):
        sketchreg.solve(parts, categorical="g")


def test_a_column_that_is_empty_for_long_is_not_left_out(monkeypatch):
    monkeypatch.setattr(batches, "_LOOKAHEAD_BYTES", 0)
    fit = sketchreg.solve(drifting("x0", nulls, same, same, same), exclude="id")
    assert_allclose(fit.coef, lstsq(with_ones(A[150:]), b[150:]))


def test_an_iterator_may_reuse_its_arrays():
    def refilled():
        held = {name: np.empty(150) for name in ("x0", "y", "id")}
        for part in PARTS:
            for name, values in held.items():
                values[:] = FRAME[name][part]
            yield held | {"late": np.full(150, 1.0 if part.start > 200 else np.nan)}

    fit = sketchreg.solve(refilled(), features="x0")
    assert_allclose(fit.coef, lstsq(with_ones(A[:, :1]), b))
    assert_array_equal(sketchreg.predict(fit, refilled(), keep="id").columns["id"], FRAME.id)


def failing():
    yield FRAME
    raise KeyError("gone")


@pytest.mark.parametrize(
    ("data", "error", "fault"),
    [
        (iter([]), DataError, "no rows"),
        ([FRAME[:0]], DataError, "no rows"),
        (failing(), DataError, "batch 1 .*KeyError: 'gone'"),
        (drifting("x0", same, lambda _: "a"), DataError, "'x0' holds .*string in batch 1"),
        (drifting("town", same, lambda _: 1), DataError, "'town' holds int64 in batch 1"),
        ([FRAME, FRAME.drop(columns="id")], DataError, "Batch 1 .* columns 'id'"),
        ([{"x0": 1, "y": 2}], DataError, "Cannot read batch 0"),
        ([FRAME, None], OptionError, "Batch 1 .* NoneType"),
        (iter(["a.csv"]), OptionError, "list of their paths"),
        ([(FRAME, b)], OptionError, "pair that holds a table"),
    ],
)
def test_bad_batches_are_named(data, error, fault):
    with pytest.raises(error, match=fault):
        sketchreg.solve(data, **MODEL)


def test_bad_pairs_are_named():
    with pytest.raises(DataError, match="row 600 .*1 values, not 2"):
        sketchreg.solve([(A, b), (A[:, :1], b)])
    with pytest.raises(DataError, match="batch 1"):
        sketchreg.solve([(A, b), (A, b[1:])])
    with pytest.raises(DataError, match="batches as tables"):
        sketchreg.solve([(A, b)], formula="b ~ C(x0)")
    with pytest.raises(OptionError, match="Leave out `target`"):
        sketchreg.solve([(A, b)], b)


@pytest.mark.parametrize("make", [np.array, pd.Series, pd.Categorical, pl.Series, pa.array])
def test_text_classes_beside_a_matrix(make):
    labels = np.where(b + 3 * np.cos(np.arange(600)) > 0, "yes", "no").tolist()
    missing = make is not np.array
    fit = sketchreg.solve(A, make([None] * missing + labels[missing:]), family="binomial")
    peer = LogisticRegression(C=1e12, fit_intercept=False, tol=1e-10)
    assert fit.classes == ["no", "yes"] and fit.n_dropped == missing
    assert_allclose(fit.coef, peer.fit(A[missing:], labels[missing:]).coef_[0], 1e-6)


@pytest.mark.parametrize("data", [A, columns(A)])
def test_a_target_that_mixes_text_and_numbers(data):
    mixed = np.array([*b[:-1], "high"], object)
    with pytest.raises(DataError, match="row 599 .*'high', and row 0"):
        sketchreg.solve(data, mixed, family="multinomial")
    mixed[-1] = str(b[-1])
    assert_allclose(sketchreg.solve(data, mixed, intercept=False).coef, lstsq(A, b))
    spelled = pd.Series(b).astype(str)
    assert_allclose(sketchreg.solve(data, spelled, intercept=False).coef, lstsq(A, b))
    with pytest.raises(DataError, match="real numbers|complex"):
        sketchreg.solve(data, b * 1j)


@pytest.mark.slow
def test_no_query_engine_is_imported():
    code = (
        "import sys, sketchreg; sketchreg.solve(iter([{'x': [1, 2, 4], 'y': [1, 3, 4]}])); "
        "print({'polars', 'duckdb', 'sklearn'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """2 GB once decoded."""
    path = tmp_path_factory.mktemp("large") / "t.parquet"
    X = np.random.default_rng(0).integers(0, 4, (125_000, 20)).astype(float)
    group = pa.table(columns(X, 2 * X[:, 0] + np.arange(len(X)) % 2))
    with pq.ParquetWriter(path, group.schema) as writer:
        for _ in range(96):
            writer.write_table(group)
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("library", "source", "mib"),
    [
        ("polars", "polars.scan_parquet(path)", 600),
        ("duckdb", "duckdb.read_parquet(path, connection=duckdb.connect(config=two))", 400),
        ("pyarrow.dataset as ds", "ds.dataset(path)", 300),
        ("pyarrow.dataset as ds", "ds.dataset(path).filter(ds.field('y') >= 0)", 350),
        ("pyarrow.parquet as pq", "(b.to_pandas() for b in read(pq.ParquetFile))", 300),
    ],
)
def test_a_source_several_times_memory_stays_within_it(large, library, source, mib):
    program = f"""import os, re; os.environ["POLARS_MAX_THREADS"] = "2"
import sketchreg, {library}
path, two = {str(large)!r}, dict(threads=2)
read = lambda file: file(path, pre_buffer=False).iter_batches()
fit = sketchreg.solve({source}, "y", memory="{mib}M")
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print([fit.n_rows, round(float(fit.coef[1]), 2), int(peak) // 1024])"""
    printed = subprocess.check_output([sys.executable, "-c", program])
    n_rows, slope, peak = json.loads(printed.splitlines()[-1])  # After DuckDB's progress bar.
    print(f"{source}: {peak} of {mib} MiB")
    assert (n_rows, slope) == (12_000_000, 2) and peak <= mib
