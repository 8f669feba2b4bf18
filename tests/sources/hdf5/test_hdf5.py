import errno
import subprocess
import sys
import zlib

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg import DataError
from sketchreg.api.resources import parse_size
from tests.helpers import lstsq, simple, warned, write_hdf5

A, b = simple(9000, 5)
GZIP = {"compression": "gzip"}


def same(path, matrix=A, **options):
    fit = sketchreg.solve(path, **options)
    assert_allclose(fit.coef, lstsq(matrix.astype(float), b), rtol=1e-9)
    return fit


@pytest.mark.parametrize(
    "storage",
    [
        {},
        {"chunks": True},
        {"chunks": (9000, 1), **GZIP},
        {"chunks": (1, 5), **GZIP},
        {"chunks": (4000, 3), "shuffle": True, **GZIP},
        {"chunks": (2000, 5)},
        {"chunks": (20_000, 5), "maxshape": (None, 5), "fletcher32": True},
        {"compression": "lzf"},
    ],
    ids=str,
)
def test_layouts(tmp_path, storage, small_blocks):
    small_blocks()
    same(write_hdf5(tmp_path / "a.h5", storage, X=A, y=b), threads=3)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "g", "i1", ">i4", "u2", "i8", "u8", "?"])
@pytest.mark.parametrize("storage", [{}, {"chunks": (9000, 5), "shuffle": True}], ids=str)
def test_any_real_type(tmp_path, dtype, storage):
    matrix = np.floor(abs(A) * 3).astype(dtype)
    same(write_hdf5(tmp_path / "a.h5", storage, X=matrix, y=b), matrix)


def test_complex_numbers_are_refused(tmp_path):
    with pytest.raises(DataError, match="'X' holds complex128"):
        sketchreg.solve(write_hdf5(tmp_path / "a.h5", X=A + 1j, y=b))


def test_a_user_block_and_any_file_name(tmp_path):
    with h5py.File(tmp_path / "data.bin", "w", userblock_size=2048) as file:
        file["X"], file["y"] = A, b
    same(tmp_path / "data.bin")


@pytest.mark.parametrize(("chunks", "n_chunks"), [((9000, 1), 5), ((1000, 5), 9)])
def test_each_chunk_is_inflated_once_a_pass(tmp_path, monkeypatch, small_blocks, chunks, n_chunks):
    path = write_hdf5(tmp_path / "a.h5", {"chunks": chunks, **GZIP}, X=A, y=b)
    calls, inflate = [], zlib.decompress
    monkeypatch.setattr(zlib, "decompress", lambda *a, **k: calls.append(1) or inflate(*a, **k))
    small_blocks()
    fit = sketchreg.solve(path, intercept=True, eps=0, threads=2)
    assert len(calls) == n_chunks * fit.passes


def test_chunks_too_tall_for_memory_name_a_size_that_does(tmp_path):
    tall = np.zeros((1_500_000, 10))
    path = write_hdf5(tmp_path / "a.h5", {"chunks": (len(tall), 1), **GZIP}, X=tall, y=tall[:, 0])
    with pytest.raises(DataError, match=r"chunks 1500000 x 1.*needs --memory") as refusal:
        sketchreg.solve(path, memory="150M")
    size = str(refusal.value).split()[-1].rstrip(".")
    assert parse_size(size) > tall.nbytes
    assert sketchreg.solve(path, memory=size).n_rows == len(tall)


def test_a_missing_filter(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "hdf5plugin", None)
    monkeypatch.setattr(h5py.h5z, "filter_avail", lambda code: code != 32015)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        X = file.create_dataset(
            "X", A.shape, "f8", chunks=A.shape, compression=32015, allow_unknown_filter=True
        )
        X.id.write_direct_chunk((0, 0), b"bytes")
        file["y"] = b
    with pytest.raises(DataError, match=r"32015 \(zstd\).*hdf5plugin"):
        sketchreg.solve(tmp_path / "a.h5")


def virtual(folder, ranges):
    layout = h5py.VirtualLayout(A.shape, "f8")
    for i, (low, high) in enumerate(ranges):
        write_hdf5(folder / f"part{i}.h5", {"chunks": True, **GZIP}, X=A[low:high])
        layout[low:high] = h5py.VirtualSource(f"part{i}.h5", "X", (high - low, 5))
    with h5py.File(folder / "all.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
        file["y"], file["broken"] = b, h5py.ExternalLink("gone.h5", "/z")
    return folder / "all.h5"


def test_virtual_datasets(tmp_path):
    path = virtual(tmp_path, [(0, 4000), (4000, 9000)])
    same(path)
    with pytest.raises(DataError, match="link to gone.h5"):
        sketchreg.solve(path, "broken", features="X")
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(DataError, match="part1.h5 is missing"):
        sketchreg.solve(path)
    with pytest.raises(DataError, match="rows 4,000 to 4,099"):
        sketchreg.solve(virtual(tmp_path, [(0, 4000), (4100, 9000)]))


def test_links(tmp_path):
    write_hdf5(tmp_path / "other.h5", pad=b, X=A)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["X"], file["y"] = h5py.ExternalLink("other.h5", "/X"), b
        file["loop/back"] = h5py.SoftLink("/")
    same(tmp_path / "a.h5")


def test_a_live_writer(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", X=A, y=b)
    code = f"import h5py; file = h5py.File({path!r}, 'a'); print(flush=True); input()"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as writer:
        writer.stdout.readline()
        with pytest.raises(DataError, match="open for writing"):
            sketchreg.solve(path)


def test_a_file_system_without_locks(tmp_path, monkeypatch):
    path, real = write_hdf5(tmp_path / "a.h5", X=A, y=b), h5py.File.__init__

    def lockless(self, name, *args, locking=None, **kwargs):
        if isinstance(name, str) and locking is not False:
            raise OSError(errno.ENOLCK, "No locks available")
        real(self, name, *args, locking=locking, **kwargs)

    monkeypatch.setattr(h5py.File, "__init__", lockless)
    assert warned(same(path), "no-file-lock")


@pytest.mark.parametrize(("chunks", "rows"), [((100, 5), "500 to 999"), (None, "0 to 999")])
def test_unwritten_rows(tmp_path, chunks, rows):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        X, file["y"] = file.create_dataset("X", (1000, 5), "f8", chunks=chunks), b[:1000]
        if chunks:
            X[:500] = A[:500]
    with pytest.raises(DataError, match=f"never written in rows {rows}"):
        sketchreg.solve(tmp_path / "a.h5")


def test_unequal_lengths(tmp_path):
    with pytest.raises(DataError, match="9,000 rows.*8,999"):
        sketchreg.solve(write_hdf5(tmp_path / "a.h5", X=A, y=b[1:]))


def test_damage(tmp_path):
    path = tmp_path / "a.h5"
    write_hdf5(path, {"chunks": (3000, 5), **GZIP}, X=A, y=b)
    content = path.read_bytes()
    for damaged in (content[:-999], content[:50_000] + b"\0" * 99 + content[50_099:]):
        path.write_bytes(damaged)
        with pytest.raises(DataError, match="a.h5 is damaged"):
            sketchreg.solve(path)


def test_an_open_dataset_is_checked_too(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        X = file.create_dataset("X", A.shape, "f8", chunks=(100, 5))
        X[:500] = A[:500]
        with pytest.raises(DataError, match="never written"):
            sketchreg.solve(X, b)
        X[500:] = A[500:]
        assert_allclose(sketchreg.solve(X, b).coef, lstsq(A, b))


@pytest.mark.parametrize(("gap", "fault"), [(0, None), (500, "rows 0 to 499"), (None, "shorter")])
def test_virtual_slices_and_unlimited_mappings(tmp_path, gap, fault):
    write_hdf5(tmp_path / "part.h5", {"maxshape": (None, 5)}, X=A[gap or 0 :])
    layout = h5py.VirtualLayout(A.shape, "f8", maxshape=(None, 5))
    if gap is None:
        layout[:9000] = h5py.VirtualSource("part.h5", "X", (9500, 5))[500:]
    else:
        source = h5py.VirtualSource("part.h5", "X", (9000 - gap, 5), maxshape=(None, 5))
        layout[gap : h5py.h5s.UNLIMITED] = source[: h5py.h5s.UNLIMITED]
    with h5py.File(tmp_path / "all.h5", "w") as file:
        file.create_virtual_dataset("X", layout)
        file["y"] = b
    if fault is None:
        same(tmp_path / "all.h5")
    else:
        with pytest.raises(DataError, match=fault):
            sketchreg.solve(tmp_path / "all.h5")
