import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg import DataError
from sketchreg.core.notices import Notices
from sketchreg.engine.memory import MemoryPlan
from sketchreg.sources.base import Column, FormatOptions, Projection, Reading
from sketchreg.sources.parquet import shard as parquet
from tests.helpers import columns, lstsq, reference_data, simple, with_ones, write_parquet

A, b = simple(3000)
A[2000:, 0] = np.round(A[2000:, 0])


def part(low, high):
    return columns(A[low:high], b[low:high])


def test_parts_are_matched_by_name_and_widened(tmp_path):
    write_parquet(tmp_path / "0.parquet", part(0, 10) | {"x1": pa.nulls(10)})
    write_parquet(tmp_path / "1.parquet", dict(reversed(part(10, 2000).items())))
    write_parquet(tmp_path / "2.parquet", part(2000, 3000) | {"x0": A[2000:, 0].astype("i4")})
    write_parquet(tmp_path / "3.parquet", part(0, 0))
    for name in ("_SUCCESS", ".1.parquet.crc", "README.md"):
        (tmp_path / name).write_text("not data")
    for data in (tmp_path, tmp_path / "*"):
        fit = sketchreg.solve(data)
        assert fit.dropped_by_column == {"x1": 10}
        assert_allclose(fit.coef, lstsq(with_ones(A)[10:], b[10:]))


@pytest.mark.parametrize("lacking", [0, 1])
def test_a_part_that_lacks_a_column(tmp_path, lacking):
    for i in range(2):
        kept = {name: v for name, v in part(0, 99).items() if (i, name) != (lacking, "x2")}
        write_parquet(tmp_path / f"{i}.parquet", kept)
    with pytest.raises(DataError, match=f"{lacking}.parquet has no column 'x2'"):
        sketchreg.solve(tmp_path)


def test_files_are_read_in_natural_order_with_one_type_for_kept_columns(tmp_path):
    for month, dtype in [(10, "i8"), (2, "i2")]:
        ids = {"id": np.full(50, 2**60 + 1 if month == 10 else 2, dtype)}
        write_parquet(tmp_path / f"month={month}" / "a.parquet", part(month, month + 50) | ids)
    kept = sketchreg.leverage(tmp_path, features="x*", keep="id,_file").columns
    assert kept["id"].tolist() == [2] * 50 + [2**60 + 1] * 50
    assert kept["_file"][99].endswith("month=10/a.parquet") and kept["row"][99] == 99


@pytest.mark.parametrize("name", [None, "id"])
def test_a_pandas_index_is_a_feature_only_by_name(tmp_path, name):
    frame = pd.DataFrame(part(0, 500)).rename_axis(name)
    frame[frame.x0 > 0].to_parquet(tmp_path / "a.parquet")
    assert sketchreg.solve(tmp_path).names == ["intercept", "x0", "x1", "x2", "x3"]
    index = name or "__index_level_0__"
    assert sketchreg.solve(tmp_path, features=index).names == ["intercept", index]


@pytest.mark.parametrize("damage", ["cut", "flipped", "emptied"])
def test_a_damaged_part_is_never_skipped(tmp_path, damage):
    write_parquet(tmp_path / "a.parquet", part(0, 1000))
    path = tmp_path / "b.parquet"
    write_parquet(path, part(1000, 3000), write_page_checksum=True, compression="none")
    content = bytearray(path.read_bytes())
    content[5000] ^= damage == "flipped"
    path.write_bytes({"cut": content[:-20], "flipped": content, "emptied": b""}[damage])
    with pytest.raises(DataError, match="b.parquet is (damaged|empty)"):
        sketchreg.solve(tmp_path)


def test_spooling_gives_the_same(tmp_path, monkeypatch):
    data = part(0, 3000) | {"x1": A[:, 1].astype("f4"), "id": [f"r{i}" for i in range(3000)]}
    data["x2"][7] = np.nan
    path = write_parquet(tmp_path / "a.parquet", data, row_group_size=1100)
    fit, scores = sketchreg.solve(path), sketchreg.leverage(path, keep="id")
    monkeypatch.setattr(parquet, "SPOOL_BYTES", 400_000)
    monkeypatch.setattr(MemoryPlan, "lay_out", lambda *_: (2, Reading(300, True, 1, str(tmp_path))))
    assert_allclose(sketchreg.solve(path).coef, fit.coef)
    spooled = sketchreg.leverage(path, keep="id")
    assert_allclose(spooled.leverage, scores.leverage)
    assert spooled.columns["id"].tolist() == data["id"]
    assert [file.name for file in tmp_path.iterdir()] == ["a.parquet"]


def test_public_files_read_to_their_sums():
    folder = reference_data("parquet")
    for name, facts in json.loads((folder / "expected.json").read_text())["files"].items():
        shard = parquet.ParquetShard(str(folder / name), name, FormatOptions(), Notices())
        for key, expected in facts["numeric_columns"].items():
            scan = shard.scan(Projection(((Column(key, key),),)))
            batches = scan.open().batches(0, scan.n_rows, Reading(100))
            values = np.concatenate([batch.matrices[0][:, 0].copy() for batch in batches])
            assert np.isnan(values).sum() == expected["null_count"] + expected["nan_count"]
            error = abs(values[np.isfinite(values)].sum() - expected["sum_finite"])
            assert error <= 1e-13 * expected["sum_abs_finite"], (name, key)


def test_huge_integers_in_a_later_part_warn(tmp_path):
    write_parquet(tmp_path / "0.parquet", part(0, 9) | {"id": np.arange(9, dtype="i4")})
    write_parquet(tmp_path / "1.parquet", part(9, 18) | {"id": 2**60 + np.arange(9)})
    assert sketchreg.solve(tmp_path).warnings[0].startswith("precision-loss")
