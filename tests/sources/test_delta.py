"""Delta tables give what the same rows give from memory."""

import datetime
import json
import sys

import deltalake
import numpy as np
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from pyarrow import fs

import sketchreg
from sketchreg import DataError
from tests.helpers import columns, lstsq, simple, warned, with_ones

A, b = simple(120, 2)
TABLE = pa.table(columns(A, b))


def commit(folder, *actions):
    """Add a version by hand, for what deltalake does not write."""
    log = folder / "_delta_log"
    version = len(list(log.glob("*.json")))
    (log / f"{version:020}.json").write_text("\n".join(map(json.dumps, actions)))


def logged(folder, action):
    lines = (folder / "_delta_log" / f"{0:020}.json").read_text().splitlines()
    return next(each[action] for each in map(json.loads, lines) if action in each)


def needing(*features):
    versions = {"minReaderVersion": 3, "minWriterVersion": 7}
    return {"protocol": versions | {"readerFeatures": features, "writerFeatures": features}}


def test_only_the_current_version_is_read(tmp_path):
    deltalake.write_deltalake(tmp_path, pa.table(columns(A, -b)))
    deltalake.write_deltalake(tmp_path, TABLE[:60], mode="overwrite")
    deltalake.DeltaTable(tmp_path).create_checkpoint()
    deltalake.write_deltalake(tmp_path, TABLE[60:], mode="append")
    assert warned(sketchreg.solve(tmp_path, "b", beside={"b": b}), "row-order")
    deltalake.DeltaTable(tmp_path).delete("x0 > 1")
    kept = A[:, 0] <= 1
    for place in (tmp_path, f"{tmp_path}/", tmp_path.as_uri()):
        fit = sketchreg.solve(place)
        assert fit.coef == pytest.approx(lstsq(with_ones(A[kept]), b[kept])) and not fit.warnings
    with pytest.raises(DataError, match="Delta table.*Give that folder itself"):
        sketchreg.solve(f"{tmp_path}/*.parquet")
    deltalake.DeltaTable(tmp_path).delete()
    with pytest.raises(DataError, match="has no rows"):
        sketchreg.solve(tmp_path)


def test_a_dataset_that_ignores_the_log_is_reported(tmp_path):
    deltalake.write_deltalake(tmp_path / "lake", TABLE)
    deltalake.write_deltalake(tmp_path / "lake", TABLE, mode="overwrite")
    local = ds.dataset(tmp_path / "lake")
    store = fs.SubTreeFileSystem(str(tmp_path), fs.LocalFileSystem())
    for dataset in (
        local,
        local.filter(ds.field("y") < 99),
        ds.dataset([local]),
        ds.dataset("lake", filesystem=store),
    ):
        assert "lake is a Delta table" in warned(sketchreg.solve(dataset), "table-log")[0]
    fit = sketchreg.solve(deltalake.DeltaTable(tmp_path / "lake").to_pyarrow_dataset())
    assert fit.n_rows == 120 and not fit.warnings


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_partitions_keep_their_types(tmp_path, mapping):
    i, folder = np.arange(120), tmp_path / "a lake=1"
    parts = {
        "code": pa.array(["007", "a b/%é", "7", None]).take(i % 4),
        "day": pa.array([datetime.date(2020, 1, 1 + k % 3) for k in i]),
        "size": pa.array([10, -2, 10, 5], pa.int32()).take(i % 4),
    }
    table = pa.table(columns(A, b) | parts)
    settings = {"delta.columnMapping.mode": mapping}
    deltalake.write_deltalake(folder, table, partition_by=list(parts), configuration=settings)
    for model in (
        {},
        {"features": "x0,code,day"},
        {"where": "size > 0 and day >= '2020-01-02' and code != '7' and x0 < 1", "exclude": "size"},
    ):
        fit, expected = sketchreg.solve(folder, **model), sketchreg.solve(table, **model)
        assert (fit.names, fit.n_rows) == (expected.names, expected.n_rows)
        assert fit.coef == pytest.approx(expected.coef)


def test_older_files_have_nulls_in_later_columns(tmp_path):
    deltalake.write_deltalake(tmp_path, TABLE[:50].drop_columns("x1"))
    later = TABLE[50:].append_column("town", pa.array(["a", "b"] * 35))
    deltalake.write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    whole = pa.concat_tables([TABLE[:50].drop_columns("x1"), later], promote_options="default")
    whole = whole.select(later.column_names)
    for model in ({}, {"features": "x0,town"}, {"formula": "y ~ x0 + coalesce(x1, 0)"}):
        fit, expected = sketchreg.solve(tmp_path, **model), sketchreg.solve(whole, **model)
        assert fit.dropped_by_column == expected.dropped_by_column
        assert fit.coef == pytest.approx(expected.coef)


def test_columns_that_were_renamed_or_dropped(tmp_path):
    deltalake.write_deltalake(tmp_path, TABLE, configuration={"delta.columnMapping.mode": "name"})
    metadata = logged(tmp_path, "metaData")
    schema = json.loads(metadata["schemaString"])
    schema["fields"] = [schema["fields"][1] | {"name": "x0"}, schema["fields"][2]]
    commit(tmp_path, {"metaData": metadata | {"schemaString": json.dumps(schema)}})
    assert sketchreg.solve(tmp_path).coef == pytest.approx(lstsq(with_ones(A[:, 1]), b))
    metadata["configuration"]["delta.columnMapping.mode"] = "id"
    commit(tmp_path, {"metaData": metadata})
    with pytest.raises(DataError, match="column mapping by id"):
        sketchreg.solve(tmp_path)


def test_what_cannot_be_honoured_is_refused(tmp_path):
    deltalake.write_deltalake(tmp_path, TABLE)
    commit(tmp_path, needing("deletionVectors"))
    assert sketchreg.solve(tmp_path).n_rows == 120  # No row is deleted yet.
    added = logged(tmp_path, "add")
    vector = {"storageType": "u", "pathOrInlineDv": "ab^-aqEH.-t@S}K{vb[*k^", "offset": 1}
    vector |= {"sizeInBytes": 40, "cardinality": 6}
    removed = {"remove": {"path": added["path"], "dataChange": True, "deletionTimestamp": 1}}
    commit(tmp_path, removed, {"add": added | {"deletionVector": vector}})
    with pytest.raises(DataError, match="deletion vectors for 1 file.*PURGE"):
        sketchreg.solve(tmp_path)
    commit(tmp_path, needing("deletionVectors", "timeWarp"))
    with pytest.raises(DataError, match="Delta table.*timeWarp"):
        sketchreg.solve(tmp_path)


def test_what_is_missing_is_named(tmp_path, monkeypatch):
    deltalake.write_deltalake(tmp_path, TABLE)
    next(tmp_path.glob("*.parquet")).unlink()
    with pytest.raises(DataError, match=r"\.parquet is missing"):
        sketchreg.solve(tmp_path)
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(DataError, match="pip install 'deltalake>=1.7'"):
        sketchreg.solve(tmp_path)


def test_a_vector_that_was_added_later_is_a_feature(tmp_path):
    deltalake.write_deltalake(tmp_path, pa.table({"y": b[:50]}))
    later = pa.table({"y": b[50:], "v": A[50:].tolist()})
    deltalake.write_deltalake(tmp_path, later, mode="append", schema_mode="merge")
    assert sketchreg.solve(tmp_path).coef == pytest.approx(lstsq(with_ones(A[50:]), b[50:]))


def test_a_date_that_was_widened_is_not_read_in_days(tmp_path):
    days = pa.array(np.arange(120, dtype=np.int32), pa.date32())
    deltalake.write_deltalake(tmp_path, TABLE.append_column("day", days))
    metadata = logged(tmp_path, "metaData")
    metadata["schemaString"] = metadata["schemaString"].replace('"date"', '"timestamp_ntz"')
    commit(tmp_path, needing("typeWidening", "timestampNtz"), {"metaData": metadata})
    assert sketchreg.solve(tmp_path).coef == pytest.approx(lstsq(with_ones(A), b))
    with pytest.raises(DataError, match="'day' holds date32.*widened to timestamp"):
        sketchreg.solve(tmp_path, features="day")
