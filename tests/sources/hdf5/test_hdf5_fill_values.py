"""The ways in which HDF5 hands out a value that is not an observation."""

import os
import subprocess

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import sketchreg
from sketchreg import DataError
from tests.helpers import (
    COMMAND,
    lstsq,
    run_measured,
    simple,
    strict_json,
    warned,
    with_ones,
    write_hdf5,
)

A, b = simple(9000, 1)
x = A[:, 0]
ROWS = np.arange(len(b))
ENDLESS = h5py.h5s.UNLIMITED


def fits(path, values=x, used=slice(None), **options):
    fit = sketchreg.solve(path, features="x", **options)
    assert_allclose(fit.coef, lstsq(with_ones(values[used]), b[used]))
    assert fit.n_rows == len(b[used])
    return fit


def netcdf(path, values, **attributes):
    with h5py.File(write_hdf5(path, x=values, y=b), "a") as file:
        file.attrs["_NCProperties"] = "version=2"
        file["x"].attrs.update(attributes)
    return path


@pytest.mark.parametrize(("dtype", "fill"), [("f4", 9.969209968386869e36), (">i2", -32767)])
def test_the_default_fill_is_missing_in_netcdf_alone(tmp_path, dtype, fill):
    values = np.where(ROWS % 50, np.round(100 * x), fill).astype(dtype)
    fit = fits(netcdf(tmp_path / "a.nc", values), values, ROWS % 50 > 0)
    assert not warned(fit, "decoded-values")
    assert sketchreg.solve(write_hdf5(tmp_path / "a.h5", x=values, y=b)).n_dropped == 0


def test_unsigned_values_in_a_signed_type(tmp_path):
    values = np.where(ROWS % 50, 32768 + 5000 * x, 65535).astype("u2")
    path = netcdf(tmp_path / "a.nc", values.view("i2"), _Unsigned="true", _FillValue=np.int16(-1))
    fits(path, values, ROWS % 50 > 0)


@pytest.mark.parametrize(
    "limits",
    [
        {"valid_range": np.int16([-100, 150])},
        {"valid_min": np.int16(-100), "valid_max": np.int16(150)},
        {"valid_range": np.float32([4, 6.5])},
    ],
)
def test_values_outside_the_valid_range(tmp_path, limits):
    packed = np.round(100 * x).astype("i2")
    path = netcdf(tmp_path / "a.nc", packed, scale_factor=0.01, add_offset=5.0, **limits)
    fits(path, packed * 0.01 + 5, (packed >= -100) & (packed <= 150))


@pytest.mark.parametrize(
    ("calendar", "day"), [("standard", 719164), ("proleptic_gregorian", 719162)]
)
def test_an_origin_before_the_gregorian_calendar(tmp_path, calendar, day):
    path = netcdf(tmp_path / "a.nc", day + ROWS, units="days since 0001-01-01", calendar=calendar)
    fits(path, ROWS * 86400.0)


def test_kept_columns_are_decoded_and_keep_every_digit(tmp_path):
    ids = np.where(ROWS == 3, -1, 2**60 + ROWS)
    path = write_hdf5(tmp_path / "a.h5", x=x, y=b, id=ids, packed=ROWS)
    with h5py.File(path, "a") as file:
        file["id"].attrs["_FillValue"], file["packed"].attrs["scale_factor"] = -1, 0.5
    kept = sketchreg.leverage(path, features="x", keep="id,packed").columns
    assert list(kept["id"][2:5]) == [2**60 + 2, None, 2**60 + 4]
    assert_array_equal(kept["packed"], ROWS / 2)


@pytest.mark.parametrize("chunk", [500, 4500])
@pytest.mark.parametrize("fill", [-9.0, None])
def test_unwritten_chunks_are_missing_only_if_they_read_as_the_fill_value(tmp_path, chunk, fill):
    with h5py.File(write_hdf5(tmp_path / "a.h5", y=b), "a") as file:
        dataset = file.create_dataset("x", x.shape, "f8", chunks=(chunk,), fillvalue=fill)
        dataset.attrs["_FillValue"], dataset[:4500] = -9.0, x[:4500]
    if fill:
        fits(tmp_path / "a.h5", used=slice(4500))
    else:
        with pytest.raises(DataError, match="never written"):
            fits(tmp_path / "a.h5")


def test_an_unwritten_dataset_after_a_user_block(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w", userblock_size=512) as file:
        file.create_dataset("x", x.shape, "i4", fillvalue=-9).attrs["_FillValue"] = -9
        file["y"] = b
    with pytest.raises(DataError, match="9,000 in 'x'"):
        fits(tmp_path / "a.h5")


def test_raw_files_are_found_beside_their_dataset_and_must_be_whole(tmp_path, monkeypatch):
    for name, values in (("right", x), ("wrong", -x)):
        (tmp_path / name).mkdir()
        monkeypatch.chdir(tmp_path / name)
        write_hdf5("a.h5", {"external": [("x.bin", 0, x.nbytes)]}, x=values, y=b)
    fits("../right/a.h5")
    os.truncate("x.bin", x.nbytes // 2)
    with pytest.raises(DataError, match="x.bin, which is cut short"):
        fits("a.h5")
    os.remove("x.bin")
    with pytest.raises(DataError, match="x.bin, which is missing"):
        fits("a.h5")


def joined(folder, values, n_parts, attributes=lambda i: {}):
    layout = h5py.VirtualLayout(x.shape, "f8")
    for i, rows in enumerate(np.array_split(ROWS, n_parts)):
        with h5py.File(write_hdf5(folder / f"{i}.h5", x=values[rows]), "a") as file:
            file["x"].attrs.update(attributes(i))
        layout[rows[0] : rows[-1] + 1] = h5py.VirtualSource(f"{i}.h5", "x", rows.shape)
    with h5py.File(write_hdf5(folder / "all.h5", y=b), "a") as file:
        file.create_virtual_dataset("x", layout)
    return folder / "all.h5"


def test_a_virtual_dataset_is_coded_as_its_sources_are(tmp_path):
    values = np.where(ROWS % 10, x, -999)
    fits(joined(tmp_path, values, 2, lambda i: {"_FillValue": -999.0}), used=ROWS % 10 > 0)
    with pytest.raises(DataError, match="1.h5 has another scale_factor"):
        fits(joined(tmp_path, x, 2, lambda i: {"scale_factor": 2.0 + i}))


def test_more_sources_than_files_that_may_be_open(tmp_path):
    path = joined(tmp_path, x, 250)
    command = ["sh", "-c", 'ulimit -n 128; exec "$@"', "sh", *COMMAND, "solve", path]
    fit = strict_json(
        subprocess.run(
            [*command, "--format=json"], capture_output=True, text=True, check=True
        ).stdout
    )
    assert fit["objective"] == pytest.approx(fits(path).objective)


@pytest.mark.slow
def test_many_sources_stay_within_memory(tmp_path):
    assert run_measured("solve", joined(tmp_path, x, 900), "--memory", "160M")[1] <= 160


@pytest.mark.parametrize("n_odd", [4500, 3000])
def test_endless_mappings_reach_only_as_far_as_their_sources(tmp_path, n_odd):
    layout = h5py.VirtualLayout(x.shape, "f8", maxshape=(None,))
    for i, values in enumerate((x[::2], x[1::2][:n_odd])):
        write_hdf5(tmp_path / f"{i}.h5", {"maxshape": (None,)}, x=values)
        source = h5py.VirtualSource(f"{i}.h5", "x", (4500,), maxshape=(None,))
        layout[i:ENDLESS:2] = source[:ENDLESS]
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file["y"] = b[: len(file.create_virtual_dataset("x", layout))]
    if n_odd == 4500:
        fits(tmp_path / "all.h5")
    else:
        with pytest.raises(DataError, match="rows 6,001 to 8,997"):
            fits(tmp_path / "all.h5")


def test_numbered_sources(tmp_path):
    for i, values in enumerate(x.reshape(30, 300)):
        write_hdf5(tmp_path / f"part{i}.h5", x=values)
    filled, plan = (
        h5py.h5s.create_simple((0,), (ENDLESS,)),
        h5py.h5p.create(h5py.h5p.DATASET_CREATE),
    )
    filled.select_hyperslab((0,), (ENDLESS,), (300,), (300,))
    plan.set_virtual(filled, b"part%b.h5", b"x", h5py.h5s.create_simple((300,)))
    with h5py.File(write_hdf5(tmp_path / "all.h5", y=b), "a") as file:
        h5py.h5d.create(file.id, b"x", h5py.h5t.NATIVE_DOUBLE, filled, dcpl=plan)
    fits(tmp_path / "all.h5")
    write_hdf5(tmp_path / "part7.h5", x=x[:100])
    with pytest.raises(DataError, match="part7.h5 is shorter"):
        fits(tmp_path / "all.h5")
