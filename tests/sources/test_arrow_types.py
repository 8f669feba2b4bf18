"""Types whose stored form is not the value that filters and categories go by."""

import datetime
import decimal
import gzip
import uuid

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_array_equal

import sketchreg
from sketchreg import DataError
from sketchreg.sources.arrow import as_floats
from tests.helpers import lstsq, simple, warned, with_ones, write_csv, write_hdf5, write_parquet

A, b = simple(2000, 1)
ROWS = np.arange(len(b))


def table(**more):
    return {"x": A[:, 0], "y": b, **more}


@pytest.mark.parametrize(
    "type_", [pa.decimal128(10, 2), pa.decimal128(38, 18), pa.decimal256(50, 30)]
)
def test_a_decimal_is_its_nearest_float(type_):
    values = [decimal.Decimal(int(cents)).scaleb(-2) for cents in ROWS - 500]
    found = as_floats(pa.array([0, None, *values], type_)[1:])
    assert_array_equal(found, [np.nan, *map(float, values)])


@pytest.mark.parametrize(
    ("values", "where", "n_rows"),
    [
        (pa.array(ROWS * 10**6, pa.duration("us")), "d < 1200", 1200),
        (pa.array(ROWS // 500 + 2**53), f"d == {2**53}", 500),
        (pa.array(ROWS // 500 + 2**53), f"d == {2**53 + 1}", 500),
        (pa.array(np.int32(ROWS // 1500 * (2**31 - 1)), pa.date32()), "d > '2025-01-01'", 500),
    ],
)
def test_statistics_skip_no_row_that_matches(tmp_path, values, where, n_rows):
    path = write_parquet(tmp_path / "a.parquet", table(d=values), row_group_size=500)
    assert sketchreg.solve(path, features="x", where=where).n_rows == n_rows


def test_the_last_day_of_9999(tmp_path):
    times = [datetime.datetime(9999, 12, 31, 1), datetime.datetime(2020, 1, 1, 1)] * 1000
    as_spark = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    for path in (
        write_parquet(tmp_path / "a.parquet", table(d=times), **as_spark),
        write_csv(tmp_path / "a.csv", table(d=[f"{time}.123456789" for time in times])),
    ):
        assert sketchreg.solve(path, where="d < '2025-01-01'").n_rows == 1000


def test_an_endless_date_is_a_level_and_can_be_kept(tmp_path, cli):
    days = pa.array(np.int32(ROWS % 2 * (2**31 - 1)), pa.date32())
    path = write_parquet(tmp_path / "a.parquet", table(d=days))
    assert len(sketchreg.solve(path, features="d", categorical="d").names) == 2
    assert cli("leverage", path, "--keep", "d", "-o", tmp_path / "out.h5").status == 0
    with h5py.File(tmp_path / "out.h5") as file:
        assert file["d"][0] == b"1970-01-01"


@pytest.mark.parametrize(
    "type_", [pa.binary(), pa.large_binary(), pa.binary_view(), pa.binary(16), pa.uuid()], ids=str
)
def test_ids_of_bytes_stay_apart(type_):
    ids = pa.array([int(i).to_bytes(16, "big") for i in ROWS % 500], type_)
    assert sketchreg.solve(table(g=ids), cluster="g").std_err == pytest.approx(
        sketchreg.solve(table(g=ROWS % 500), cluster="g").std_err
    )
    names = sketchreg.solve(table(g=ids), features="g", where="_row < 2").names
    assert names[1] == f"g[{uuid.UUID(int=1) if type_ == pa.uuid() else ids[1].as_py().decode()}]"


def test_names_and_labels_in_latin_1(tmp_path):
    labels = np.array([name.encode("latin-1") for name in ("Abel", "Möller", "Müller")])
    with h5py.File(write_hdf5(tmp_path / "a.h5", y=b, g=labels[ROWS % 3]), "a") as file:
        file["°C".encode("latin-1")] = A[:, 0]
    fit = sketchreg.solve(tmp_path / "a.h5", features="°C,g")
    assert fit.names == ["intercept", "°C", "g[Möller]", "g[Müller]"]


def test_a_struct_is_no_category():
    with pytest.raises(DataError):
        sketchreg.solve(table(g=pa.array([{"a": 1}] * 2000)), cluster="g")


def test_one_instant_is_one_level_in_any_zone(tmp_path):
    for i, zone in enumerate(("UTC", "Europe/Paris")):
        times = pa.array(ROWS % 2 * 86400, pa.timestamp("s", zone))
        write_parquet(tmp_path / f"{i}.parquet", table(g=times))
    fit = sketchreg.solve(tmp_path, features="g", categorical="g")
    assert fit.names == ["intercept", "g[1970-01-02]"]


def test_a_pandas_category_of_numbers_stays_one_in_parquet(tmp_path):
    frame = pd.DataFrame(table(g=pd.Categorical(np.array([5, 20, 100])[ROWS * 3 // 2000])))
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=500)
    for data in (frame, tmp_path / "a.parquet"):
        assert sketchreg.solve(data, features="g").names == ["intercept", "g[20]", "g[100]"]
        assert sketchreg.solve(data, where="g == '20'").n_rows == 667


@pytest.mark.parametrize(
    ("folders", "terms"),
    [
        (["1.1", "1.10"], ["k[1.10]"]),
        (["01", "1", "A"], ["k[1]", "k[A]"]),
        (["1e-05", "0.1", "2"], ["k"]),
    ],
)
def test_a_folder_column_has_one_type_in_every_file(tmp_path, folders, terms):
    for name in folders:
        write_parquet(tmp_path / f"k={name}" / "a.parquet", table())
    assert sketchreg.solve(tmp_path, features="k").names[1:] == terms


def test_a_compressed_arrow_file_that_wraps_no_stream(tmp_path):
    data, sink = pa.table(table()), pa.BufferOutputStream()
    with pa.ipc.new_file(sink, data.schema) as writer:
        writer.write_table(data)
    content = sink.getvalue().to_pybytes()
    (tmp_path / "a.arrow.gz").write_bytes(gzip.compress(content[:8] + bytes(8) + content[16:]))
    assert sketchreg.solve(tmp_path / "a.arrow.gz").coef == pytest.approx(
        sketchreg.solve(data).coef
    )


def test_an_arrow_file_is_budgeted_by_its_longest_batch_of_used_columns(tmp_path):
    column = np.arange(1e6)
    data = pa.table({"y": column % 7} | {f"x{j}": column % (j + 2) for j in range(5)})
    with pa.ipc.new_file(tmp_path / "a.arrow", data.schema) as writer:
        writer.write_table(data[:100])
        writer.write_table(data[100:])
    with pytest.raises(DataError, match="long record batches"):
        sketchreg.solve(tmp_path / "a.arrow", memory="250M")
    assert sketchreg.solve(tmp_path / "a.arrow", features="x0", memory="250M").n_rows == 10**6


@pytest.mark.parametrize("kind", ["tensor", "list_view", "large_list_view"])
def test_tensors_and_views_of_lists_are_vectors(tmp_path, kind):
    X, y = simple(60, 4)
    if kind == "tensor":
        vectors = pa.FixedShapeTensorArray.from_numpy_ndarray(X.reshape(-1, 2, 2))
    else:
        vectors = pa.array(X.tolist(), getattr(pa, kind)(pa.float64()))
    data = pa.table({"v": vectors, "y": y})
    with pa.ipc.new_file(tmp_path / "a.arrow", data.schema) as writer:
        writer.write_table(data, 25)
    stored = [write_parquet(tmp_path / "a.parquet", data)] if kind == "tensor" else []
    for each in (data, data.to_reader(25), data.to_batches(25), tmp_path / "a.arrow", *stored):
        assert sketchreg.solve(each).coef == pytest.approx(lstsq(with_ones(X), y))


def test_columns_with_different_indexes_are_reported():
    x, y = pd.Series(A[:, 0]), pd.Series(b)
    assert not sketchreg.solve({"x": x, "y": y}).warnings
    assert warned(sketchreg.solve({"x": x, "y": y.sort_values()}), "row-order")
    assert warned(sketchreg.solve({"x": x}, y.sort_values()), "row-order")


def test_runs_and_booleans_in_bytes_are_their_values(tmp_path):
    plain = {"run": ROWS // 90 * 0.5, "flag": ROWS % 3 == 0, "g": (ROWS // 700).astype(str)}
    data = {name: pc.run_end_encode(pa.array(plain[name])) for name in ("run", "g")}
    data["flag"] = pa.array(np.int8(plain["flag"]) * 7).cast(pa.bool8())
    data = pa.table(table(**plain | data))
    with pa.ipc.new_file(tmp_path / "a.arrow", data.schema) as writer:
        writer.write_table(data, 450)
    for model in ({}, {"features": "g,flag", "categorical": "flag", "where": "run > 1"}):
        expected = sketchreg.solve(table(**plain), **model)
        for each in (data, data.to_batches(450), tmp_path / "a.arrow"):
            fit = sketchreg.solve(each, **model)
            assert fit.names == expected.names and fit.coef == pytest.approx(expected.coef)
