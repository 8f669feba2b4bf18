"""Matrix Market files, against scipy's reader and writer."""

import gzip
import io
import os
import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st

import sketchreg
from sketchreg import DataError
from sketchreg.sources.matrices import sorting, words
from tests.helpers import lstsq, reference_data, run_measured, strict_json
from tests.sources.matrices.reading import mutated, read_fields, sparse_problem

GENERAL = "%%MatrixMarket matrix coordinate real general\n"


def by_scipy(text):
    matrix = scipy.io.mmread(io.BytesIO(text))
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix


@pytest.mark.parametrize(("name", "norm"), [("illc1033", 0.7521578687), ("well1850", 1.2781393464)])
def test_the_harwell_boeing_problems(name, norm):
    folder = reference_data("sparse")
    fit = sketchreg.solve(folder / f"{name}.mtx.gz", beside=folder / f"{name}_rhs1.mtx.gz")
    assert fit.residual_norm == pytest.approx(norm, abs=1e-10)


@settings(max_examples=70)
@given(
    seed=st.integers(0, 1000),
    layout=st.sampled_from(["array", "coordinate"]),
    kind=st.sampled_from(["real", "integer", "pattern"]),
    symmetry=st.sampled_from(["general", "symmetric", "skew-symmetric"]),
    is_shuffled=st.booleans(),
    is_untidy=st.booleans(),
    transpose=st.booleans(),
    is_cramped=st.booleans(),
)
def test_mixed_traits(
    tmp_path_factory, seed, layout, kind, symmetry, is_shuffled, is_untidy, transpose, is_cramped
):
    rng = np.random.default_rng(seed)
    m, n = rng.integers(2, 14, 2)
    A = rng.integers(-9, 9, (m, n if symmetry == "general" else m)) / (8 if kind == "real" else 1)
    A *= rng.random(A.shape) < 0.4
    if symmetry != "general":
        A = A + A.T if symmetry == "symmetric" else A - A.T
    if kind == "pattern" and (layout == "array" or symmetry == "skew-symmetric"):
        kind = "integer"
    written = io.BytesIO()
    stored = A if layout == "array" else scipy.sparse.csc_array(A)
    scipy.io.mmwrite(written, stored, "A note", kind, symmetry=symmetry)
    banner, note, sizes, *lines = written.getvalue().splitlines()
    if layout == "coordinate" and is_shuffled:
        lines = list(rng.permutation(lines + lines[::2]))  # With duplicates.
        sizes = b"%d %d %d" % (*A.shape, len(lines))
    text = b"\n".join([banner, note, sizes, *lines, b""])
    expected, path = by_scipy(text), tmp_path_factory.getbasetemp() / "traits"
    if is_untidy:
        text = b"\xef\xbb\xbf" + text.upper().replace(b" ", b" \t").replace(b"\n", b"\r\n\r\n ")
        text = gzip.compress(text.replace(b"E-", b"D-").rstrip())
    path.write_bytes(text)
    with pytest.MonkeyPatch.context() as patch:
        if is_cramped:  # Many runs, merged in several rounds.
            patch.setattr(words, "CHUNK_BYTES", 48)
            patch.setattr(sorting, "MOST_HELD", 12)
            patch.setattr(sorting, "FAN_IN", 3)
        found = read_fields(path, transpose=transpose)["A"]
    assert np.array_equal(found, expected.T if transpose else expected)


EDITS = st.tuples(
    st.floats(0, 1),
    st.integers(0, 3),
    st.sampled_from([b"", b" ", b"\n", b"%", b"-", b".", b"e", b"0", b"7", b"\xff", b"9" * 30]),
)


@settings(max_examples=150)
@given(st.lists(EDITS, min_size=1, max_size=2))
def test_damage_gives_the_right_numbers_or_a_clear_error(tmp_path_factory, edits):
    body = mutated(b"%\n4 3 5\n1 1 1.5\n4 1 -2\n2 2 3e1\n3 3 4\n4 3 5\n", edits)
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(GENERAL.encode() + body)
    try:
        found = read_fields(path)["A"]
    except DataError as error:
        assert re.match(r".*damaged(: line \d+| has no line of sizes)", str(error))
        return
    lines = filter(None, (line.partition(b"%")[0].split() for line in body.splitlines()))
    (m, n, n_entries), *entries = ([float(word) for word in line] for line in lines)
    expected = np.zeros((int(m), int(n)))
    for i, j, value in entries:
        expected[int(i) - 1, int(j) - 1] += value
    assert len(entries) == n_entries and np.array_equal(found, expected)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        (GENERAL.replace("real", "complex") + "1 1 1\n1 1 1 1\n", "complex numbers"),
        (GENERAL.replace("matrix c", "tensor c") + "1 1 1\n", "line 1: .* not a banner"),
        (GENERAL + "% Only a note\n", "no line of sizes"),
        (GENERAL + "%\n3 2\n", "line 3: '3 2' is not the numbers of rows, columns and entries"),
        (GENERAL + "3 2 2\n1 1 1\n4 1 1\n", "line 4: the row '4' is not from 1 to 3"),
        (GENERAL + "3 2 2\n1 0 1\n2 1 1\n", "line 3: the column '0' is not from 1 to 2"),
        (GENERAL + "3 2 2\n1 1 1\n2 1 1,5\n", "line 4: '1,5' is not a number"),
        (GENERAL + "3 2 2\n1 1 1\n2 1", "line 4: the line has 2 fields"),
        (GENERAL + "3 2 3\n1 1 1\n2 1 1\n", "line 2 calls for 3 values, but only 2 follow"),
        (GENERAL + "3 2 1\n1 1 1\n2 1 1\n", "line 2 calls for 1 value, but more follow"),
        (GENERAL + "3 2 9000000000\n1 1 1\n", "line 2 calls for .* the file has only"),
        (GENERAL + "3 2 9000000000000\n1 1 1\n", "line 2 claims .* too many"),
        (GENERAL + "3 9000000000000 1\n1 1 1\n", "line 2 claims .* columns that can be read"),
        (GENERAL + "9000000000 2 1\n1 1 1\n", "line 2 claims .* for only 1 value"),
        ("%%MatrixMarket matrix array real general\n900000000 2\n1\n", "the file has only"),
        (GENERAL.replace("general", "symmetric") + "3 2 1\n1 1 1\n", "must be square"),
        (GENERAL.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both sides"),
        (GENERAL.replace("general", "skew-symmetric") + "2 2 1\n2 2 1\n", "line 3: .*diagonal"),
    ],
)
def test_refusals(tmp_path, text, fault):
    (tmp_path / "d.mtx").write_text(text)
    with pytest.raises(DataError, match=f"d.mtx.*{fault}"):
        sketchreg.solve(tmp_path / "d.mtx", -1, temp_dir=tmp_path)
    assert os.listdir(tmp_path) == ["d.mtx"]


def test_info_reads_only_the_header(tmp_path):
    (tmp_path / "d.mtx").write_text(GENERAL + "3 2 1\noops\n")
    assert sketchreg.info(tmp_path / "d.mtx", -1)["solve"]["n_rows"] == 3


def test_it_can_still_be_read_as_a_table(tmp_path):
    (tmp_path / "d.mtx").write_text(GENERAL + "3 2 3\n1 1 2\n2 1 4\n3 2 6\n")
    fit = sketchreg.solve(tmp_path / "d.mtx", "x2", features="x0", skip_rows=2, header=False)
    assert fit.coef == pytest.approx([0, 2])


@pytest.mark.slow
def test_sorting_stays_within_memory(tmp_path):
    X, y = sparse_problem(2_000_000)
    scipy.io.mmwrite(tmp_path / "A.mtx", scipy.sparse.hstack([X, y[:, None]], "csc"))
    options = "-y", "-1", "--memory", "200M", "--format", "json"
    out, peak = run_measured("solve", tmp_path / "A.mtx", *options)
    assert strict_json(out)["coef"] == pytest.approx(lstsq(X.toarray(), y)) and peak < 200


def test_a_banner_with_one_percent_sign(tmp_path):
    (tmp_path / "a").write_text(GENERAL[1:] + "2 2 2\n1 2 5\n2 1 7\n")
    assert read_fields(tmp_path / "a")["A"].tolist() == [[0, 5], [7, 0]]
