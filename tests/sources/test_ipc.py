"""Arrow's streams and files, where they do not end as they began."""

import gzip
import io

import pyarrow as pa
import pytest

import sketchreg
from sketchreg import DataError
from tests.helpers import columns, lstsq, simple, with_ones

A, b = simple(120, 2)
TABLE = pa.table(columns(A, b))
END = b"\xff" * 4 + bytes(4)


def written(table, writer=pa.ipc.new_stream):
    with writer(sink := io.BytesIO(), table.schema) as file:
        file.write_table(table, 30)
    return sink.getvalue()


STREAM, FILE = written(TABLE), written(TABLE, pa.ipc.new_file)


def solve(folder, content):
    (folder / "rows.gz").write_bytes(gzip.compress(content))
    return sketchreg.solve(folder / "rows.gz")


@pytest.mark.parametrize(
    "content",
    [
        written(TABLE[:70]) + written(TABLE[70:]),
        written(TABLE[:0]) + written(TABLE[:9]) + written(TABLE[9:], pa.ipc.new_file),
        STREAM.removesuffix(END),
        STREAM + END,
        STREAM + bytes(20),
        FILE,
    ],
    ids=["two", "three", "no end", "two ends", "padded", "file"],
)
def test_every_row_is_read(tmp_path, content):
    assert solve(tmp_path, content).coef == pytest.approx(lstsq(with_ones(A), b))


@pytest.mark.parametrize(
    ("content", "fault"),
    [
        (STREAM + written(TABLE.rename_columns(["x1", "x0", "y"])), "whose columns differ"),
        (FILE + FILE, "several Arrow files in one"),
        (FILE[:8] + written(TABLE[:90]).removesuffix(END), "cut short.*no footer"),
    ],
    ids=["other columns", "two files", "cut between batches"],
)
def test_rows_are_not_left_out_unseen(tmp_path, content, fault):
    with pytest.raises(DataError, match=f"rows.gz .*{fault}"):
        solve(tmp_path, content)
