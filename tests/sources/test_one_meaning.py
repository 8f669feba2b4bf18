"""One awkward table, in every storage that can hold it, gives the same rows, levels and fit."""

import csv
import random
import warnings

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import sketchreg
from tests.helpers import slow

N = 360
COLOURS = ["red", "green", "blue"]


def awkward():
    rng = np.random.default_rng(0)

    def pick(values):
        return pd.Series(values).take(rng.integers(len(values), size=N)).reset_index(drop=True)

    instants = ["1969-12-31 23:59:59.25", "2024-01-01", "2024-01-01 08:00", "2024-03-01 00:00:00.5"]
    frame = pd.DataFrame(
        {
            "y": rng.normal(size=N).round(3),
            "x": np.where(rng.random(N) < 0.1, np.nan, rng.normal(size=N).round(3)),
            "marked": np.where(rng.random(N) < 0.1, -999.0, rng.normal(size=N).round(2)),
            "code": pick(["250.0", "250.00", "038.9", "38.9", "1.10", "1.1", "V30.0"]),
            "town": pick(["Zürich", "Bern", "Genève", "Œuf €", None]),
            "big": 2**60 + rng.integers(0, 6, N),
            "flag": rng.random(N) < 0.5,
            "when": pd.to_datetime(pick(instants), format="ISO8601"),
            "span": pd.to_timedelta(pick([0, 7200, 86400, 93600.5]), unit="s"),
            "colour": pick(COLOURS),
            "grade": pick([1.0, 2.0, 2.5, np.nan]),
        }
    )
    return frame.sort_values(["code", "town", "when", "flag", "big"], ignore_index=True)


FRAME = awkward()


def to_hdf5(frame, path):
    with h5py.File(path, "w") as file:
        for name, column in frame.items():
            if name == "colour":
                kind = h5py.enum_dtype({c: 7 - i for i, c in enumerate(COLOURS)}, "i1")
                file.create_dataset(
                    name, data=7 - column.map(COLOURS.index).to_numpy(int), dtype=kind
                )
            elif name == "town":
                file[name] = np.array([v.encode("cp1252") for v in column.fillna("")])
            elif name == "code":
                file[name] = np.array(column.tolist(), h5py.string_dtype())
            elif name == "when":
                file[name] = (column - pd.Timestamp("1990-01-01 06:00")) / pd.Timedelta(hours=1)
                file[name].attrs["units"] = "Hours since 1990-1-1 0:0:0 -6:00"
            elif name != "span":
                file[name] = column.to_numpy()


def to_folders(names):
    def write(frame, path):
        for values, rows in frame.groupby(names, sort=False, dropna=False):
            texts = ("__HIVE_DEFAULT_PARTITION__" if pd.isna(v) else str(v) for v in values)
            folder = path.joinpath(*(f"{n}={t.replace(':', '%3A')}" for n, t in zip(names, texts)))
            folder.mkdir(parents=True)
            rows.drop(columns=names).to_parquet(folder / "part-0.parquet", index=False)

    return write


def to_netcdf(letters):
    def write(frame, path):
        texts = {name: frame[name].fillna("").astype(object) for name in ("code", "town", "colour")}
        data = xarray.Dataset.from_dataframe(frame.assign(**texts))
        data.to_netcdf(path, encoding={name: {"dtype": "S1"} for name in texts if letters})

    return write


def to_parquet(change=lambda frame: frame, **options):
    return lambda frame, path: pq.write_table(
        pa.table(change(frame)), path, row_group_size=25, **options
    )


def in_other_types(frame):
    return frame.assign(
        when=frame.when.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo").dt.as_unit("ns"),
        span=frame.span.dt.as_unit("ms"),
        town=frame.town.str.normalize("NFD"),
        code=frame.code.astype("category"),
        big=frame.big.astype("uint64"),
        grade=frame.grade.astype("float32"),
    )


WRITERS = {
    "plain.csv": lambda frame, path: frame.to_csv(path, index=False),
    "quoted.csv": lambda frame, path: frame.to_csv(path, index=False, quoting=csv.QUOTE_NONNUMERIC),
    "german.csv": lambda f, path: f.to_csv(
        path,
        index=False,
        sep=";",
        decimal=",",
        encoding="cp1252",
        date_format="%Y-%m-%dT%H:%M:%S.%fZ",
    ),
    "wide.tsv": lambda f, path: f.to_csv(
        path, index=False, sep="\t", encoding="utf-16-be", float_format="%.3f"
    ),
    "statistics.parquet": to_parquet(),
    "bare.parquet": to_parquet(write_statistics=False, use_dictionary=False),
    "other-types.parquet": to_parquet(in_other_types),
    "a.arrow": lambda frame, path: pa.feather.write_feather(in_other_types(frame), path),
    "by-code": to_folders(["code", "town", "flag"]),
    "by-time": to_folders(["when", "big", "grade"]),
    "by-span": to_folders(["span", "colour"]),
    "plain.h5": to_hdf5,
    "strings.nc": to_netcdf(letters=False),
    "letters.nc": to_netcdf(letters=True),
    "table.h5": lambda f, path: f.astype({"colour": "category"}).to_hdf(
        path, key="t", format="table", nan_rep="?", data_columns=["flag", "when"]
    ),
    "fixed.h5": lambda f, path: f.drop(columns=["code", "town", "colour"]).to_hdf(path, key="t"),
}
LACKS = {"plain.h5": ["span"], "fixed.h5": ["code", "town", "colour"]}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("storages")
    with warnings.catch_warnings(action="ignore"):
        for name, write in WRITERS.items():
            write(FRAME, folder / name)
    return {name: folder / name for name in WRITERS}


def unknown_if(missing, holds):
    return holds.astype("boolean").mask(missing)


F, HOUR = FRAME, pd.Timedelta(hours=1)
TESTS = {
    "code == '250.0'": F.code == "250.0",
    "code in ('038.9', '1.10')": F.code.isin(["038.9", "1.10"]),
    "town == 'Zürich'": unknown_if(F.town.isna(), F.town == "Zürich"),
    "town != 'Gene\u0300ve'": unknown_if(F.town.isna(), F.town != "Genève"),
    "town > 'Genf'": unknown_if(F.town.isna(), F.town > "Genf"),
    "isna(town)": F.town.isna(),
    "coalesce(town, 'Bern') == 'Bern'": F.town.fillna("Bern") == "Bern",
    "big % 2 == 0": F.big % 2 == 0,
    f"big > {2**60 + 2}": F.big > 2**60 + 2,
    f"big - {2**60} < 4": F.big - 2**60 < 4,
    "flag": F.flag,
    "flag == False": ~F.flag,
    "when <= '2024-01-01'": F.when <= "2024-01-01",
    "when == '2024-03-01T01:00:00.5+01:00'": F.when == "2024-03-01 00:00:00.5",
    "when + span > '2024-01-01 09:00'": F.when + F.span > "2024-01-01 09:00",
    "span >= '1 day'": F.span >= 24 * HOUR,
    "span < 7201": F.span <= 2 * HOUR,
    "colour != 'red'": F.colour != "red",
    "grade == 2.5": unknown_if(F.grade.isna(), F.grade == 2.5),
    "isna(marked)": F.marked == -999,
    "marked < 0": unknown_if(F.marked == -999, F.marked < 0),
    "coalesce(x, marked, 1) > 0": F.x.fillna(F.marked.replace(-999, 1)) > 0,
}
LEVELS = {
    "code": sorted(set(F.code)),
    "town": ["Bern", "Genève", "Zürich", "Œuf €"],
    "big": [str(2**60 + i) for i in range(6)],
    "flag": ["False", "True"],
    "when": [
        "1969-12-31 23:59:59.250000",
        "2024-01-01",
        "2024-01-01 08:00:00",
        "2024-03-01 00:00:00.500000",
    ],
    "span": ["0:00:00", "1 day, 0:00:00", "1 day, 2:00:00.500000", "2:00:00"],
    "colour": sorted(COLOURS),
    "grade": ["1", "2", "2.5"],
}
SECONDS = {"when": (F.when - pd.Timestamp(0)).dt.total_seconds(), "span": F.span.dt.total_seconds()}
NUMBERS = {"x": F.x, "marked": F.marked.replace(-999, np.nan), "flag": F.flag * 1.0, **SECONDS}


def holders(stored, text):
    return {k: path for k, path in stored.items() if not any(n in text for n in LACKS.get(k, ()))}


@pytest.mark.parametrize("name", LEVELS)
def test_levels(stored, name):
    for storage, path in holders(stored, name).items():
        fit = sketchreg.solve(path, "y", features=name, categorical=name)
        assert fit.design["categories"][name]["levels"] == LEVELS[name], storage


@pytest.mark.parametrize("seed", [*range(4), *map(slow, range(4, 160))])
def test_any_filter_and_role(stored, seed):
    draw = random.Random(seed)
    tests = draw.choices(list(TESTS), k=2)
    shape = draw.choice(["{0}", "not {0}", "{0} or {1}", "{0} or not {1}"])
    number, key = draw.choice(list(NUMBERS)), draw.choice(list(LEVELS))
    role = ["categorical", "cluster", "by", "absorb"][seed % 4]
    first, second = (TESTS[test] for test in tests)
    holds = {"{0}": first, "not {0}": ~first, "{0} or {1}": first | second}.get(
        shape, first | ~second
    )
    values = NUMBERS["x" if number == key else number]
    is_used = (holds.fillna(False) & values.notna() & F[key].notna()).to_numpy(bool)
    where, number = shape.format(*(f"({test})" for test in tests)), "x" if number == key else number
    options = {role: key, "where": where, "features": number, "na": "-999"}
    if not is_used.any():
        pytest.skip("this filter leaves no row")
    rows = F[is_used].assign(v=values)
    design = pd.get_dummies(rows[key]).assign(v=rows.v - rows.v.mean()).to_numpy(float)
    if role == "cluster":
        design = np.column_stack([np.ones(len(rows)), design[:, -1]])
    design /= np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    fitted = design @ np.linalg.lstsq(design, rows.y, rcond=1e-10)[0]
    model = expected = None
    for storage, path in holders(stored, f"{where} {number} {key}").items():
        fits = sketchreg.solve(path, "y", **options)
        fit = fits[0] if role == "by" else fits
        if role == "by":
            assert sorted(each.n_rows for each in fits) == sorted(
                n for n in rows[key].value_counts() if n > 1 or len(fits) == rows[key].nunique()
            ), storage
        else:
            assert fit.n_rows == is_used.sum(), storage
            assert fit.residual_norm == pytest.approx(np.linalg.norm(rows.y - fitted), abs=1e-6), (
                storage
            )
        if role == "cluster":
            assert fit.n_clusters in (rows[key].nunique(), None), storage
        if role != "absorb":  # One storage's model, applied to every other.
            model = model or fits
            found = sketchreg.predict(model, path, where=where, keep="y")
            order = np.argsort(found.prediction, kind="stable")
            expected = found.prediction[order] if expected is None else expected
            assert_allclose(found.prediction[order], expected, atol=1e-6, err_msg=storage)
            assert (
                role == "by"
                or found.n_rows
                == (
                    holds.fillna(False) & values.notna() & (F[key].notna() | (role == "cluster"))
                ).sum()
            )


@pytest.mark.parametrize("in_folders", [False, slow(True)], ids=["files", "folders"])
@pytest.mark.parametrize("test", TESTS)
def test_each_filter_keeps_the_same_rows(stored, test, in_folders):
    stored = {name: path for name, path in stored.items() if path.is_dir() == in_folders}
    for storage, path in holders(stored, test).items():
        found = sketchreg.leverage(path, features="y", where=test, na="-999")
        assert found.n_rows == TESTS[test].fillna(False).sum(), storage
        if not in_folders:
            assert_array_equal(~np.isnan(found.leverage), TESTS[test].fillna(False), storage)
