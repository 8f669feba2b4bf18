"""Files as pandas, MATLAB, netCDF, AnnData, Spark and numpy write them."""

import datetime
import decimal
import json
import pickle

import h5py
import numpy as np
import pyarrow as pa
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import sketchreg
from sketchreg import DataError
from sketchreg.core.notices import Notices
from sketchreg.sources.base import Column, FormatOptions, Projection, Reading
from sketchreg.sources.hdf5.shard import Hdf5Shard
from tests.helpers import (
    columns,
    lstsq,
    reference_data,
    simple,
    warned,
    with_ones,
    write_hdf5,
    write_parquet,
)

A, b = simple(1200)
A[A < -0.5] = 0
EXPECTED = lstsq(with_ones(A), b)


@pytest.fixture(autouse=True)
def never_unpickle(monkeypatch):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, lambda *a, **k: pytest.fail("something was unpickled"))


def values_of(shard, name):
    width = shard.fields[name].width
    group = tuple(Column(name, name, j) for j in ([None] if width is None else range(width)))
    scan = shard.scan(Projection((group,)))
    batches = scan.open().batches(0, scan.n_rows, Reading(7))
    return np.concatenate([batch.matrices[0].astype(float).ravel() for batch in batches])


def test_public_hdf5_files_read_to_their_sums():
    folder, n_checked = reference_data("hdf5"), 0
    for file, facts in json.loads((folder / "expected.json").read_text())["files"].items():
        shard = Hdf5Shard(str(folder / file), file, FormatOptions(), Notices())
        for path, dataset in facts["datasets"].items():
            group, _, leaf = path.rpartition("/")
            is_bookkeeping = (
                "/_i_" in path or "__categories" in path or not np.prod(dataset["shape"])
            )
            if is_bookkeeping or dataset.get("netcdf_dimension_only") or path == "empty":
                continue
            if group in facts.get("sparse_groups", ()):
                if "CSC" in shard.fields[group].problem or leaf != "data":
                    continue
                path = group
            for member, expected in (dataset.get("fields") or {None: dataset}).items():
                at = (path, member)
                names = [k for k, p in shard.places.items() if (p.path.lstrip("/"), p.member) == at]
                if names and shard.fields[names[0]].type == "category":
                    continue
                values = np.concatenate([values_of(shard, name) for name in names])
                wanted = expected.get("sum_unpacked", expected["sum_finite"])
                assert np.nansum(values) == pytest.approx(
                    wanted, abs=1e-13 * expected["sum_abs_finite"] + 1e-11
                )
                n_checked += 1
    assert n_checked == 80


@pytest.mark.parametrize("name", ["pandas_fixed.h5", "pandas_table.h5", "xarray.nc"])
def test_longley_from_other_programs(name):
    certified = json.loads((reference_data("nist") / "certified.json").read_text())["sets"][
        "Longley"
    ]
    fit = sketchreg.solve(reference_data("hdf5") / f"longley_{name}")
    assert fit.names == ["intercept", "x1", "x2", "x3", "x4", "x5", "x6"]
    assert_allclose(fit.coef, np.array(certified["estimates"], float), rtol=1e-8)


def test_public_anndata_and_what_is_refused_by_name():
    folder = reference_data("hdf5")
    fit = sketchreg.solve(folder / "anndata_0.7.8.h5ad", "obs/float64", features="X,obs/obs_cat")
    assert len(set(fit.names[:20])) == 20 and fit.names[20].startswith("obs/obs_cat[")
    with pytest.raises(DataError, match="sparse column"):
        sketchreg.solve(folder / "matlab73_sparse.mat", -1, features="sparse_eye")
    with pytest.raises(DataError, match="quadruple"):
        sketchreg.solve(folder / "pytables_float.h5", "quadprecision", features="float64")
    with pytest.raises(DataError, match="ragged"):
        sketchreg.solve(reference_data("parquet") / "list_columns.parquet", "int64_list")


@pytest.mark.parametrize("chunks", [None, (1, 500)])
def test_matlab_and_other_transposed_matrices(tmp_path, chunks, cli, small_blocks):
    path = tmp_path / "a.mat"
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in (("X", A.T), ("y", b[None])):
            file.create_dataset(name, data=values, chunks=chunks)
    small_blocks()
    with pytest.raises(DataError, match=r"\(4, 1200\).*\(1, 1200\).*--transpose"):
        sketchreg.solve(path)
    fit = sketchreg.solve(path, transpose=True)
    assert_allclose(fit.coef, lstsq(A, b))
    assert_allclose(sketchreg.predict(fit, path).prediction, A @ fit.coef)
    with h5py.File(path, "a") as file:
        file["X"].attrs["MATLAB_class"] = file["y"].attrs["MATLAB_class"] = np.bytes_("double")
    assert_allclose(sketchreg.solve(path).coef, fit.coef)
    assert "one observation in each column" in cli("solve", path).err


def test_pandas_layouts_with_their_pickles(tmp_path):
    names = np.array([b"x0", b"x1", b"x2", b"x3", b"y"])
    with h5py.File(tmp_path / "fixed.h5", "w") as file:
        frame = file.create_group("df")
        frame.attrs["pandas_type"], frame.attrs["name"] = (
            np.bytes_("frame"),
            np.bytes_(b"cos\nsystem\n."),
        )
        frame["axis0"], frame["axis1"] = names, np.arange(len(b))
        frame["block0_items"], frame["block0_values"] = (
            names[::-1],
            np.column_stack([A, b])[:, ::-1],
        )
    with h5py.File(tmp_path / "table.h5", "w") as file:
        rows = np.zeros(len(b), [("index", "i8"), ("values_block_0", "f8", 4), ("y", "f8")])
        rows["index"], rows["values_block_0"], rows["y"] = np.arange(len(b)), A, b
        file["df/table"], file["df"].attrs["pandas_type"] = rows, np.bytes_("frame_table")
        for member, listed in (("values_block_0", ["x0", "x1", "x2", "x3"]), ("y", ["y"])):
            file["df/table"].attrs[f"{member}_kind"] = np.bytes_(pickle.dumps(listed, 0))
    for name in ("fixed.h5", "table.h5"):
        assert_allclose(sketchreg.solve(tmp_path / name).coef, EXPECTED)


def test_netcdf_masks_and_then_unpacks(tmp_path):
    packed = np.round(A * 100).astype("i2")
    packed[:5, 1] = -999
    path = write_hdf5(tmp_path / "a.nc", X=packed, y=b)
    with h5py.File(path, "a") as file:
        file["X"].attrs.update(
            {"scale_factor": 0.01, "add_offset": 7.0, "_FillValue": np.int16(-999)}
        )
    fit = sketchreg.solve(path)
    assert_allclose(fit.coef, lstsq(packed[5:] * 0.01 + 7, b[5:]))
    assert fit.n_dropped == 5 and warned(fit, "decoded-values")


@pytest.mark.parametrize("ending", ["h5", "npy"])
def test_compound_rows(tmp_path, ending):
    rows = np.zeros(len(b), [("who", "S3"), *((name, ">f8") for name in columns(A, b))])
    for name, values in columns(A, b).items():
        rows[name] = values
    np.save(tmp_path / "a.npy", rows)
    write_hdf5(tmp_path / "a.h5", readings=rows)
    fit = sketchreg.solve(tmp_path / f"a.{ending}")
    assert fit.names[1] == "x0"
    assert_allclose(fit.coef, EXPECTED)


def test_npy_by_columns_transposed_or_pickled(tmp_path):
    Z = np.column_stack([A, b])
    for stored, transpose in ((np.asfortranarray(Z), False), (Z.T.copy(), True)):
        np.save(tmp_path / "a.npy", stored)
        assert_allclose(
            sketchreg.solve(tmp_path / "a.npy", -1, transpose=transpose).coef, lstsq(A, b)
        )
    np.save(tmp_path / "a.npy", Z.astype(object))
    with pytest.raises(DataError, match="Python objects"):
        sketchreg.solve(tmp_path / "a.npy", -1)


def test_anndata_csr(tmp_path, small_blocks):
    S = scipy.sparse.csr_array(A)
    parts = {f"X/{name}": getattr(S, name) for name in ("data", "indices", "indptr")}
    path = write_hdf5(tmp_path / "a.h5ad", **parts, **{"obs/age": b})
    with h5py.File(path, "a") as file:
        file["X"].attrs.update({"encoding-type": "csr_matrix", "shape": A.shape})
    small_blocks()
    assert_allclose(sketchreg.solve(path, "age", intercept=True).coef, EXPECTED)
    with h5py.File(path, "a") as file:
        file["X/indices"][9] = 77
    with pytest.raises(DataError, match="damaged"):
        sketchreg.solve(path, "age")


SPARK = pa.struct(
    {
        "type": pa.int8(),
        "size": pa.int32(),
        "indices": pa.list_(pa.int32()),
        "values": pa.list_(pa.float64()),
    }
)


def spark_vectors(matrix):
    def vector(i, row):
        used = np.flatnonzero(row)
        sparse = {"type": 0, "size": len(row), "indices": used, "values": row[used]}
        return sparse if i % 2 else {"type": 1, "values": row}

    return pa.array([vector(i, row) for i, row in enumerate(matrix)], SPARK)


def test_a_spark_folder(tmp_path):
    for year, rows in ((2020, slice(0, 700)), (2021, slice(700, None)), (2022, slice(0, 0))):
        data = {"features": spark_vectors(A[rows]), "label": b[rows]}
        write_parquet(tmp_path / f"year={year}" / "part-0.snappy.parquet", data)
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "year=2020" / ".part-0.snappy.parquet.crc").write_text("x")
    fit = sketchreg.solve(tmp_path)
    assert fit.names[1:] == [f"features[{j}]" for j in range(4)]
    assert_allclose(fit.coef, EXPECTED)
    late = np.arange(len(b)) >= 700
    assert_allclose(
        sketchreg.solve(tmp_path, categorical="year").coef,
        lstsq(with_ones(np.column_stack([A, late])), b),
    )
    assert sketchreg.solve(tmp_path, features="year").coef[1] == pytest.approx(
        b[late].mean() - b[~late].mean()
    )


@pytest.mark.parametrize("kind", ["list", "fixed", "spark"])
def test_vectors_with_nulls_or_of_unequal_size(tmp_path, kind, small_blocks):
    types = {"list": pa.list_(pa.float64()), "fixed": pa.list_(pa.float64(), 4)}
    vectors = spark_vectors(A) if kind == "spark" else pa.array(list(A), types[kind])
    holed = pa.concat_arrays([vectors[:900], pa.nulls(1, vectors.type), vectors[901:]])
    small_blocks()
    data = {"v": holed, "y": b}
    fit = sketchreg.solve(data if kind == "fixed" else write_parquet(tmp_path / "a.parquet", data))
    assert_allclose(fit.coef, lstsq(np.delete(with_ones(A), 900, 0), np.delete(b, 900)))
    if kind != "fixed":
        short = spark_vectors(A[:1, :3]) if kind == "spark" else pa.array([[1.0]])
        data["v"] = pa.concat_arrays([vectors[:900], short, vectors[901:]])
        with pytest.raises(DataError, match="'v', row 900"):
            sketchreg.solve(write_parquet(tmp_path / "a.parquet", data))


def test_decimals_booleans_times_and_strings(tmp_path, cli):
    cents, seconds = np.round(A[:, 0] * 100), np.arange(len(b)) * 90
    cities = np.where(
        np.arange(len(b)) < 600,
        *np.array([["Oslo", "Lima"], ["Rome", "Oslo"]]).T[:, np.arange(len(b)) % 2],
    )
    epoch = datetime.datetime(1970, 1, 1)
    data = {
        "price": [decimal.Decimal(int(c)).scaleb(-2) for c in cents],
        "flag": A[:, 1] > 0,
        "when": pa.array(
            [epoch + datetime.timedelta(seconds=int(s)) for s in seconds], pa.timestamp("ms")
        ),
        "city": pa.array(cities).dictionary_encode(),
        "y": b,
    }
    path = write_parquet(tmp_path / "a.parquet", data, row_group_size=600)
    assert sketchreg.solve(path).names == ["intercept", "price", "flag"]
    fit = sketchreg.solve(path, features="price,flag,city,when")
    design = np.column_stack(
        [cents / 100, data["flag"], seconds, cities == "Oslo", cities == "Rome"]
    )
    assert fit.names[3:] == ["when", "city[Oslo]", "city[Rome]"]
    assert_allclose(fit.coef, lstsq(with_ones(design), b))
    assert "'when' is in seconds since 1970" in cli("solve", path, "-x", "when").err
    assert "'city'" in cli("solve", path).err


def test_netcdf_times_share_one_origin(tmp_path):
    for start, day in (("2020-01-01", 0), ("2020-02-20 00:00:00", 50)):
        days = np.append(np.arange(50), -(2**63))
        with h5py.File(
            write_hdf5(tmp_path / f"{day}.nc", t=days, y=2.0 * (day + days)), "a"
        ) as file:
            file["t"].attrs["units"] = f"days since {start}"
    fit = sketchreg.solve(tmp_path, features="t")
    assert (fit.n_dropped, fit.coef[1] * 86400) == (2, pytest.approx(2))
    with h5py.File(tmp_path / "0.nc", "a") as file:
        file["t"].attrs["calendar"] = "360_day"
    with pytest.raises(DataError, match="differs in its unit"):
        sketchreg.solve(tmp_path, features="t")


def test_anndata_goes_by_variable_names_and_masks(tmp_path):
    def write(name, order):
        genes = np.array(["A", "B", "C", "D"], "O")[order]
        parts = {"obs/k/values": b, "obs/k/mask": np.arange(len(b)) < 5, "var/_index": genes}
        with h5py.File(write_hdf5(tmp_path / name, X=A[:, order], **parts), "a") as file:
            file["var"].attrs["_index"] = "_index"
            file["obs/k"].attrs["encoding-type"] = "nullable-integer"
        return tmp_path / name

    first, second = write("1.h5ad", [0, 1, 2, 3]), write("2.h5ad", [2, 0, 1, 3])
    fit = sketchreg.solve(first, "obs/k")
    assert fit.names == ["A", "B", "C", "D"]
    assert_allclose(fit.coef, lstsq(A[5:], b[5:]))
    assert_allclose(sketchreg.predict(fit, second).prediction, A @ fit.coef)
    with pytest.raises(DataError, match="column names"):
        sketchreg.solve([first, second], "obs/k")


def test_missing_text_in_hdf5_is_no_level(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        rows = [(0, b"u", 1), (1, b"nan", 2), (2, b"v", 3), (3, b"", 4), (4, b"v", 5)]
        file["df/table"] = np.array(rows, [("index", "i8"), ("g", "S3"), ("y", "f8")])
        file["df"].attrs["pandas_type"] = np.bytes_("frame_table")
        for name in "gy":
            file["df/table"].attrs[f"{name}_kind"] = np.bytes_(pickle.dumps([name], 0))
    fit = sketchreg.solve(tmp_path / "a.h5", features="g")
    assert (fit.names, fit.n_dropped) == (["intercept", "g[v]"], 2)


def test_polars_categories(tmp_path):
    labels = pa.DictionaryArray.from_arrays(
        pa.array([0, 1] * 600, pa.uint32()), pa.array(["u", "v"], pa.string_view())
    )
    table = pa.table({"g": labels, "y": b})
    with pa.ipc.new_file(tmp_path / "a.arrow", table.schema) as writer:
        writer.write_table(table)
    for data in (table, tmp_path / "a.arrow"):
        assert sketchreg.solve(data, features="g").coef[0] == pytest.approx(b[::2].mean())
        assert sketchreg.leverage(data, features="g", keep="g", top=1).columns["g"][0] in "uv"


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        (pa.array([True, False]), ["true", "FALSE"]),
        (pa.array([0.1, 1e-5], pa.float32()), ["0.10", "0.00001"]),
        (pa.array([0, 1], pa.date32()), ["1970-01-01T00:00:00.000", "1970-01-02 00:00:00"]),
    ],
)
def test_a_level_is_the_same_in_every_format(tmp_path, values, texts):
    fit = sketchreg.solve({"c": values, "y": [1, 5]}, categorical="c")
    (tmp_path / "new.csv").write_text("\n".join(["c", *texts]))
    assert sketchreg.predict(fit, tmp_path / "new.csv").prediction == pytest.approx([1, 5])


def test_a_pandas_frame_behind_a_link(tmp_path):
    for name, y in (("all.h5", -b), ("feb.h5", b)):
        parts = {"df/block0_items": np.array([b"x", b"y"]), "df/block0_values": np.c_[A[:, 0], y]}
        with h5py.File(write_hdf5(tmp_path / name, **parts), "a") as file:
            file["df"].attrs["pandas_type"] = np.bytes_("frame")
    with h5py.File(tmp_path / "all.h5", "a") as file:
        file["feb"] = h5py.ExternalLink("feb.h5", "/df")
    fit = sketchreg.solve(tmp_path / "all.h5", "feb/y", features="feb/x")
    assert_allclose(fit.coef, lstsq(with_ones(A[:, 0]), b))
