"""A writer's metadata is honoured, or refused by name."""

import h5py
import netCDF4
import numpy as np
import pytest

import sketchreg
from sketchreg import DataError, OptionError
from tests.helpers import columns, simple, warned, write_csv, write_hdf5, write_parquet

A, b = simple(300, 1)
TABLE = columns(A, b)


def timed(tmp_path, units, calendar="standard"):
    path = write_hdf5(tmp_path / "d.nc", **TABLE, t=np.arange(300) * 30.0)
    with h5py.File(path, "a") as file:
        file["t"].attrs.update(units=np.bytes_(units), calendar=calendar)
    return path


@pytest.mark.parametrize(
    ("units", "calendar"),
    [
        ("days since 1990-1-1", "standard"),
        ("hours since 1999-12-1 6:0:0", "gregorian"),
        ("d since 1990-01-01T00:00:00Z", "proleptic_gregorian"),
        ("minutes since 2000-01-01 00:00:00 +01:00", "standard"),
        ("days since 1500-3-1", "standard"),
        ("days since 1-1-1 00:00:0.0", "standard"),
    ],
)
def test_time_origins_match_cftime(tmp_path, units, calendar):
    found = sketchreg.leverage(timed(tmp_path, units, calendar), keep="t").columns["t"]
    dates = netCDF4.num2date(np.arange(300) * 30.0, units, calendar)
    seconds = netCDF4.date2num(dates, "seconds since 1970-01-01", calendar)
    np.testing.assert_array_equal(found.astype("M8[s]").astype(int), seconds)


@pytest.mark.parametrize(
    ("units", "calendar"),
    [("days since 1970-01-01", "360_day"), ("months since 1990-01-01", "standard")],
)
def test_no_date_meets_a_calendar_that_is_not_real(tmp_path, units, calendar):
    path = timed(tmp_path, units, calendar)
    with pytest.raises(OptionError, match="no real calendar"):
        sketchreg.solve(path, where="t < '2000-01-01'")
    assert sketchreg.solve(path, where="t < 3000").n_rows == 100


@pytest.mark.parametrize(
    ("origin", "first"),
    [
        ("20100615", "2010-06-15"),
        ("2010-06-15 0630", "2010-06-15T06:30"),
        ("20100615T063015Z", "2010-06-15T06:30:15"),
        ("2010-6-15 0:0 2:00", "2010-06-14T22"),
    ],
)
def test_packed_origins(tmp_path, origin, first):
    found = sketchreg.leverage(timed(tmp_path, f"days since {origin}"), keep="t")
    assert found.columns["t"][0] == np.datetime64(first)


def test_a_mark_takes_no_other_value():
    table = TABLE | {"n": 10**8 - np.arange(300) % 3, "id": 2**60 + np.arange(300) % 3}
    table["code"] = ["000", "0", "12"] * 100
    assert sketchreg.solve(table, features="n", na=99_999_999).n_rows == 200
    assert sketchreg.solve(table, features="x0", absorb="id", na=2**60 + 1).n_rows == 200
    assert sketchreg.solve(table, features="code", na="000").n_rows == 200


def test_files_that_differ_in_how_they_hold_a_column(tmp_path):
    for dtype in ("f4", "f8"):
        write_parquet(
            tmp_path / f"{dtype}.parquet", TABLE | {"v": np.array([0.1, 0.3] * 150, dtype)}
        )
    assert sketchreg.solve(tmp_path, where="v == 0.1").n_rows == 300
    paths = [
        write_csv(tmp_path / f"{i}.csv", TABLE | {"v": v * 100})
        for i, v in enumerate([[1.0, 2.0, 2.0], [1, 2, "other"]])
    ]
    assert sketchreg.solve(paths, features="v", categorical="v").names[1:] == ["v[2]", "v[other]"]


def test_a_hash_of_small_integers_is_exact():
    ids = 123_456_789 + np.arange(300)
    wanted = sum(i * 2654435761 % 10 < 5 for i in ids.tolist())
    assert sketchreg.solve(TABLE | {"id": ids}, where="id * 2654435761 % 10 < 5").n_rows == wanted


def test_a_boolean_is_filled_with_a_boolean():
    fit = sketchreg.solve(
        TABLE | {"f": [True, None, False] * 100}, formula="y ~ C(coalesce(f, False))"
    )
    assert fit.design["categories"]["coalesce(f, False)"]["levels"] == ["False", "True"]


def test_variables_of_other_dimensions_are_not_one_table(tmp_path):
    with netCDF4.Dataset(tmp_path / "d.nc", "w") as file:
        for name, along in (("y", "time"), ("x", "time"), ("height", "station")):
            file.createDimension(along, 300) if along not in file.dimensions else None
            file.createVariable(name, "f8", (along,))[:] = b if name == "y" else A[:, 0]
    assert sketchreg.solve(tmp_path / "d.nc").names == ["intercept", "x"]
    with pytest.raises(DataError, match="'station'.*'time'|'time'.*'station'"):
        sketchreg.solve(tmp_path / "d.nc", features="x,height")


def test_an_enum_is_a_category_and_no_default_feature(tmp_path):
    kind = h5py.enum_dtype({"red": 0, "green": 1, "blue": 2}, "i1")
    path = write_hdf5(tmp_path / "d.h5", **TABLE, colour=(np.arange(300) % 3).astype(kind))
    assert sketchreg.solve(path).names == ["intercept", "x0"]
    assert sketchreg.solve(path, features="colour").names[1:] == ["colour[green]", "colour[red]"]
    assert sketchreg.solve(path, where="colour == 2").n_rows == 100


@pytest.mark.parametrize("name", ["linked", "alias"])
def test_a_url_cannot_follow_a_link_to_another_file(tmp_path, name):
    write_hdf5(tmp_path / "other.h5", x0=A[:, 0])
    with h5py.File(write_hdf5(tmp_path / "d.h5", x0=10 * A[:, 0], y=b), "a") as file:
        file["linked"], file["alias"] = (
            h5py.ExternalLink("other.h5", "/x0"),
            h5py.SoftLink("/linked"),
        )
    assert sketchreg.solve(tmp_path / "d.h5", features=name).coef[1] == pytest.approx(1, abs=0.2)
    with pytest.raises(DataError, match="link to another file"):
        sketchreg.solve((tmp_path / "d.h5").as_uri(), features=name)


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/a", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_a_table_with_a_log_is_never_a_plain_folder(tmp_path, log, name):
    tmp_path = tmp_path / "snapshot=1"
    parts = [
        write_parquet(tmp_path / "lake" / "data" / "day=1" / f"{i}.parquet", TABLE) for i in (0, 1)
    ]
    (tmp_path / "lake" / log).parent.mkdir()
    (tmp_path / "lake" / log).write_text("{}")
    for place in ("", "lake", "lake/data/day=1", "lake/**/*.parquet"):
        for form in ("{}", "file://{}"):
            with pytest.raises(DataError, match=name):
                sketchreg.solve(form.format(tmp_path / place))
    assert name in warned(sketchreg.solve(parts), "table-log")[0]


def test_a_glob_skips_what_a_folder_skips(tmp_path):
    for folder in ("_out/day=1", "_out/_temporary/0/day=1"):
        write_parquet(tmp_path / folder / "part.parquet", TABLE)
    assert sketchreg.solve(f"{tmp_path}/_out/**/*.parquet").n_rows == 300
    assert sketchreg.solve(f"{tmp_path}/_out/_temporary/**/*.parquet").n_rows == 300


def test_padded_numbers_in_folder_names_are_numbers_and_codes(tmp_path):
    for month in ("01", "02", "10"):
        write_parquet(tmp_path / f"month={month}" / "part.parquet", TABLE)
    assert sketchreg.solve(tmp_path, where="month < 3 and month != '01'").n_rows == 300
    assert [fit.group for fit in sketchreg.solve(tmp_path, by="month")] == ["01", "02", "10"]


def test_a_model_remembers_what_is_missing(tmp_path):
    table = TABLE | {"x0": np.where(np.arange(300) % 10, A[:, 0], -999.9).astype(np.float32)}
    fit = sketchreg.solve(table, na="-999.9")
    assert (fit.n_rows, sketchreg.predict(fit, table).n_rows) == (270, 270)
