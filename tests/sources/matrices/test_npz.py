"""Archives from numpy.savez and scipy.sparse.save_npz."""

import gzip
import io
import pickle
import zipfile
import zlib

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchreg
from sketchreg import DataError
from sketchreg.sources.matrices import npz, sorting
from sketchreg.sources.matrices.checksum import Checksum
from tests.helpers import lstsq, warned
from tests.sources.matrices.reading import mutated, read_fields, sparse_problem

X, y = sparse_problem()
A = X.toarray()
FIT = sketchreg.solve(A, y)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_arrays_take_their_usual_roles(tmp_path, save, small_blocks):
    small_blocks(64)
    towns = np.array(["Zürich", "Bern"])[np.arange(300) % 2]
    save(tmp_path / "named.npz", X=A, y=y, town=towns, seed=3, notes=np.array([{}], object))
    save(tmp_path / "bare.npz", np.asfortranarray(A), y)
    (tmp_path / "bare.gz").write_bytes(gzip.compress((tmp_path / "bare.npz").read_bytes()))
    for name in ("named.npz", "bare.npz", "bare.gz"):
        fit = sketchreg.solve(tmp_path / name)
        assert fit.coef == pytest.approx(lstsq(A, y))
        assert fit.passes == sketchreg.solve(A, y).passes + (save is np.savez_compressed)
    fits = sketchreg.solve(f"file://{tmp_path}/named.npz", by="town")
    assert fits[1].group == "Zürich" and fits[1].coef == pytest.approx(lstsq(A[::2], y[::2]))


def test_one_array_is_still_read_as_a_zipped_npy(tmp_path):
    np.savez(tmp_path / "d.npz", table=np.column_stack([A, y]))
    assert sketchreg.solve(tmp_path / "d.npz", -1, features="A").coef == pytest.approx(lstsq(A, y))


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    layout=st.sampled_from(["C", "F", "3-D", "csr", "csc", "coo"]),
    dtype=st.sampled_from(["<f8", "<f4", "<i8", "u1", "?", ">f8", "<f2"]),
    is_compressed=st.booleans(),
    transpose=st.booleans(),
)
def test_mixed_traits(tmp_path_factory, seed, layout, dtype, is_compressed, transpose):
    rng, path = np.random.default_rng(seed), tmp_path_factory.getbasetemp() / "traits.npz"
    shape, n = rng.integers(2, 20, 2), rng.integers(0, 60)
    if layout in ("C", "F", "3-D"):
        stored = rng.integers(0, 9, [*shape, 2][: 2 + (layout == "3-D")]).astype(dtype)
        stored = np.asarray(stored, order="C" if layout == "C" else "F")
        (np.savez_compressed if is_compressed else np.savez)(path, A=stored, other=[1])
    else:  # In no order, and with duplicates.
        major = np.sort(rng.integers(0, shape[int(layout == "csc")], n))
        minor = rng.integers(0, shape[int(layout != "csc")], n)
        data = rng.integers(1, 9, n).astype(dtype if dtype in ("<f4", "<i8", "?") else float)
        parts = data, minor, np.searchsorted(major, np.arange(shape[int(layout == "csc")] + 1))
        make = getattr(scipy.sparse, f"{layout}_{'array' if seed % 2 else 'matrix'}")
        matrix = make((data, (major[::-1], minor)) if layout == "coo" else parts, tuple(shape))
        scipy.sparse.save_npz(path, matrix, is_compressed)
        stored = scipy.sparse.load_npz(path).toarray()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(npz, "_ENTRIES_AT_ONCE", 16)
        patch.setattr(sorting, "MOST_HELD", 16)
        found = read_fields(path, transpose=transpose)["A"]
    stored = stored.T if transpose else stored
    assert np.array_equal(found, stored.reshape(len(stored), -1))


def parts_of(matrix):
    scipy.sparse.save_npz(written := io.BytesIO(), matrix)
    return dict(np.load(io.BytesIO(written.getvalue())))


def test_a_matrix_saved_part_by_part_with_its_target(tmp_path):
    np.savez(
        tmp_path / "d.npz", data=X.data, indices=X.indices, indptr=X.indptr, shape=X.shape, y=y
    )
    assert sketchreg.solve(tmp_path / "d.npz").coef == pytest.approx(lstsq(A, y))


@pytest.mark.parametrize("value", [-1, 10**6, 2**62])
@pytest.mark.parametrize(
    ("layout", "part", "at"),
    [
        *((layout, "indptr", at) for layout in ("csr", "csc") for at in (0, 3, -1)),
        *(("csr", "indices", 9), ("csc", "indices", 9), ("coo", "row", 9), ("coo", "col", 9)),
        *(("csr", "shape", 0), ("csc", "shape", 1)),
    ],
)
def test_wrong_indices_never_reach_scipy(tmp_path, layout, part, at, value):
    parts = parts_of(X.asformat(layout))
    parts[part] = parts[part].astype(np.int64)
    parts[part][at] = value
    np.savez(tmp_path / "d.npz", **parts)
    with pytest.raises(DataError, match="d.npz is damaged .* sparse matrix"):
        sketchreg.solve(tmp_path / "d.npz", -1)


@pytest.mark.parametrize(
    ("changes", "fault"),
    [
        ({"shape": [300, 10**12]}, "claims 300 rows and 1,000,000,000,000 columns"),
        ({"shape": [10**12, 8]}, "claims 1,000,000,000,000 rows"),
        ({"shape": [300]}, "not 2-D"),
        ({"format": "dia"}, r"format 'dia'. Convert it with .tocsr\(\)"),
        ({"data": X.data * 1j}, "complex128"),
        ({"data": X.data.astype(object)}, "its 'data' holds object"),
        ({"row": X.data}, "its 'row' holds float64"),
    ],
)
def test_refusals(tmp_path, changes, fault):
    np.savez(tmp_path / "d.npz", **parts_of(X.tocoo()) | changes)
    with pytest.raises(DataError, match=fault):
        sketchreg.solve(tmp_path / "d.npz", beside=y)


def test_nothing_is_unpickled(tmp_path, monkeypatch):
    np.savez(tmp_path / "d.npz", X=np.array(X, object), y=y.astype(object))
    for name in ("load", "loads"):
        monkeypatch.delattr(pickle, name)
    with pytest.raises(DataError, match="'y' holds Python objects"):
        sketchreg.solve(tmp_path / "d.npz", "y")


def test_a_header_cannot_claim_more_than_there_is(tmp_path):
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**12, 2)}
    with zipfile.ZipFile(tmp_path / "d.npz", "w") as archive:
        for name in ("X.npy", "y.npy"):
            with archive.open(name, "w") as file:
                np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(DataError, match="'X.npy' does not hold the shape"):
        sketchreg.solve(tmp_path / "d.npz")


@settings(max_examples=80)
@given(
    st.sampled_from(["csr", "csc", "coo"]),
    st.tuples(
        st.integers(1, 2000).map(lambda i: i / 2000),
        st.sampled_from([1, 1, 1, 9999]),
        st.binary(min_size=1, max_size=1),
    ),
)
def test_damage_gives_the_right_numbers_or_a_clear_error(tmp_path_factory, layout, edit):
    path = tmp_path_factory.getbasetemp() / "damaged.npz"
    scipy.sparse.save_npz(path, X[:20].asformat(layout))
    path.write_bytes(mutated(path.read_bytes(), [edit]))
    try:
        assert sketchreg.predict(FIT, path).prediction == pytest.approx(A[:20] @ FIT.coef)
    except DataError as error:
        assert "damaged.npz" in str(error)


def flipped(path, values, at):
    """Change the last bit of one of `values`, where the file holds them."""
    content = bytearray(path.read_bytes())
    content[content.index(values.tobytes("A")) + at % values.size * values.itemsize] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize("at", [0, 700, -1])
@pytest.mark.parametrize("layout", ["C", "F", "transposed", "csr"])
def test_an_array_that_is_read_in_place_is_verified(tmp_path, small_blocks, layout, at):
    small_blocks(64)
    path, options = tmp_path / "d.npz", {"threads": 3, "transpose": layout == "transposed"}
    if layout == "csr":
        np.savez(path, **parts_of(X), y=y)
    else:
        stored = A.T.copy() if layout == "transposed" else np.asarray(A, order=layout)
        np.savez(path, X=stored, y=y)
    fit = sketchreg.solve(path, **options)
    assert fit.coef == pytest.approx(lstsq(A, y)) and fit.passes == FIT.passes
    flipped(path, X.data if layout == "csr" else stored, at)
    with pytest.raises(DataError, match="d.npz is damaged.*checksum"):
        sketchreg.solve(path, **options)


@given(st.integers(0, 1000), st.integers(1, 4), st.booleans())
def test_a_checksum_takes_pieces_in_any_order(seed, n_runs, is_wrong):
    rng = np.random.default_rng(seed)
    runs = rng.integers(0, 256, (n_runs, 50), np.uint8)
    checksum = Checksum(zlib.crc32(b"head" + runs.tobytes()) ^ is_wrong, b"head", runs.size)
    is_read = np.zeros(50, bool)
    while not is_read.all():
        start, stop = np.sort(rng.integers(-9, 60, 2)).clip(0, 50).tolist()
        is_read[start:stop] = True
        assert checksum.is_broken_by(runs[:, start:stop], start) == (is_wrong and is_read.all())
    assert pickle.loads(pickle.dumps(checksum)) is None


def test_arrays_after_the_first_of_a_file_are_reported(tmp_path):
    with open(tmp_path / "d.npy", "wb") as file:
        np.save(file, A)
        file.flush()
        assert not sketchreg.solve(file.name, -1).warnings
        np.save(file, A)
    assert warned(sketchreg.solve(tmp_path / "d.npy", -1), "unread-data")
