"""--beside gives what one file with all the columns would."""

import os

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.feather
import pytest
import scipy.io
import scipy.sparse
from distributed import Client
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.datasets import dump_svmlight_file

import sketchreg
from sketchreg import DataError, OptionError
from sketchreg.engine import checkpoint, local, memory
from sketchreg.engine.engine import Engine
from sketchreg.sources import base
from sketchreg.sources.parquet import shard as parquet
from sketchreg.storage.journal import Journal
from tests.helpers import (
    columns,
    hat_values,
    lstsq,
    simple,
    strict_json,
    with_ones,
    write_csv,
    write_hdf5,
    write_parquet,
)

A, b = simple(600, 3)
COEF = lstsq(A, b)
TABLES = {
    "parquet": lambda path, table: write_parquet(path, table, row_group_size=110),
    "csv": write_csv,
    "arrow": lambda path, table: pyarrow.feather.write_feather(pa.table(table), path, chunksize=70),
    "dta": lambda path, table: pd.DataFrame(table).to_stata(path, write_index=False),
}
MATRICES = {
    "npy": np.save,
    "h5": lambda path, M: write_hdf5(path, **{"X" if M.shape[1] > 1 else "y": M}),
    "mtx": scipy.io.mmwrite,
    "coo.mtx": lambda path, M: scipy.io.mmwrite(path, scipy.sparse.csc_array(M)),
    "npz": lambda path, M: scipy.sparse.save_npz(path, scipy.sparse.csr_array(M)),
}


def write(folder, stem, kind, values, cuts=()):
    """A pattern for the parts."""
    for i, part in enumerate(np.split(values, cuts)):
        path = str(folder / f"{stem}_{5 * i}.{kind}")
        if kind in TABLES:
            TABLES[kind](path, columns(part) if part.ndim > 1 else {stem: part})
        elif kind == "txt":
            np.savetxt(path, part, header="A note" * (i % 2))
        else:
            MATRICES[kind](path, part.reshape(len(part), -1))
    return f"{folder}/{stem}_*.{kind}"


@settings(max_examples=30)
@given(
    first=st.sampled_from([*TABLES, *MATRICES]),
    second=st.sampled_from([*TABLES, *MATRICES, "txt"]),
    cuts=st.sampled_from(
        [((), ()), ((250, 333), (250, 333)), ((), (7, 420)), ((100, 500), (301,))]
    ),
    threads=st.integers(1, 2),
)
def test_any_format_beside_any_other(tmp_path_factory, first, second, cuts, threads):
    folder = tmp_path_factory.mktemp("pair")
    data, labels = write(folder, "X", first, A, cuts[0]), write(folder, "y", second, b, cuts[1])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(memory, "MOST_BLOCK_ROWS", 97)
        for module in (base, parquet, local):
            patch.setattr(module, "PARTITION_BYTES", 1024)
        fit = sketchreg.solve(data, beside=labels, threads=threads)
        found = sketchreg.predict(fit, data, beside=labels, threads=threads, keep="y")
    Z = with_ones(A) if first in TABLES else A
    assert fit.coef == pytest.approx(lstsq(Z, b))
    assert found.columns["residual"] == pytest.approx(b - Z @ fit.coef)
    assert np.asarray(found.columns["y"], float) == pytest.approx(b)


@pytest.fixture
def pair(tmp_path):
    return write(tmp_path, "X", "npy", A, [200]), write(tmp_path, "y", "csv", b, [200])


def test_every_command(pair, tmp_path, cli):
    data, labels = pair
    model, summaries = tmp_path / "model.json", [tmp_path / f"{i}.h5" for i in (0, 5)]
    assert cli("solve", data, "--beside", labels, "-o", model).status == 0
    np.save(tmp_path / "test_labels.npy", b)
    beside = "--beside", tmp_path / "test_labels.npy"
    scores = strict_json(cli("predict", model, data, *beside, "--metrics", "--format", "json").out)
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((b - A @ COEF) ** 2)))
    assert sketchreg.leverage(data, beside=labels).leverage == pytest.approx(hat_values(A))
    drawn = sketchreg.sample(data, beside=labels, rows=100)
    assert drawn.table["y"].to_numpy() == pytest.approx(b[drawn.row])
    for i, path in zip("05", summaries):
        sketchreg.sketch(data.replace("*", i), beside=labels.replace("*", i), output=path)
    assert sketchreg.solve(summaries).coef == pytest.approx(COEF)
    described = sketchreg.info(data, beside=labels)
    assert [file["format"] for file in described["files"]] == ["NumPy", "CSV"] * 2
    assert (described["solve"]["targets"], described["solve"]["n_rows"]) == (["y"], 600)
    assert sketchreg.info(labels, beside=data)["solve"]["n_rows"] is None


def test_a_copy_counts_as_a_pass(pair, tmp_path):
    alone = sketchreg.solve(A, b).passes
    assert sketchreg.solve(pair[0], beside=write(tmp_path, "y", "npy", b)).passes == alone
    assert sketchreg.solve(pair[0], beside=pair[1]).passes == alone + 1


def test_several_sides_in_any_role(tmp_path, small_blocks):
    small_blocks(64)
    w, town, Z = (
        np.arange(1.0, 601),
        np.array(list("abc"))[np.arange(600) % 3],
        simple(600, 2, 1)[0],
    )
    table = {"a": A[:, 0], "id": np.arange(600), "c": A[:, 1]}
    rest = {"id": np.arange(600), "town": town, "d": np.where(w % 50, A[:, 2], np.nan), "y": b}
    np.save(tmp_path / "w_train.npy", w)
    scipy.sparse.save_npz(tmp_path / "Z.npz", scipy.sparse.csr_array(Z))
    beside = [write_csv(tmp_path / "rest.csv", rest), tmp_path / "w_train.npy", tmp_path / "Z.npz"]
    data = write_parquet(tmp_path / "d.parquet", table, row_group_size=100)
    model = {"weights": "w", "where": "w > 20 and c < 2", "features": "a,d,c,town,Z[1],Z[0]"}
    fit = sketchreg.solve(data, beside=beside, **model)
    whole = sketchreg.solve(table | rest | {"w": w, "Z[0]": Z[:, 0], "Z[1]": Z[:, 1]}, **model)
    assert (fit.n_rows, fit.n_dropped) == (whole.n_rows, whole.n_dropped)
    assert dict(zip(fit.names, fit.coef)) == pytest.approx(dict(zip(whole.names, whole.coef)))
    with pytest.raises(DataError, match="'id' is in both .*d.parquet and .*rest.csv"):
        sketchreg.solve(data, beside=beside)
    assert "Z[1]" in sketchreg.solve(data, beside=beside, exclude="id").names
    with pytest.raises(DataError, match="'Z' is a matrix"):
        sketchreg.leverage(data, beside=beside, features="a", keep="Z")


def test_sparse_columns_from_both_sides(tmp_path):
    dump_svmlight_file(A[:, :2], b, str(tmp_path / "d.svm"), zero_based=False)
    Z = np.column_stack([A[:, 2], A[:, 2] ** 2])
    scipy.io.mmwrite(tmp_path / "Z.mtx", scipy.sparse.coo_array(Z))
    fit = sketchreg.solve(tmp_path / "d.svm", beside=tmp_path / "Z.mtx", features="x2,Z,x1")
    assert fit.coef == pytest.approx(lstsq(np.column_stack([A[:, 1], Z, A[:, 0]]), b))


def test_which_column_is_the_target(tmp_path):
    def targets(data=A, **sides):
        for name, values in sides.items():
            np.save(tmp_path / name, values)
        fits = sketchreg.solve(data, beside=[tmp_path / f"{name}.npy" for name in sides])
        return [fit.target for fit in (fits if isinstance(fits, tuple) else [fits])]

    assert targets(train_prices_3=b) == ["prices"]
    assert targets(ids=b**2, my_labels=b) == ["labels"]
    assert targets(Y=A[:, :2] ** 2) == ["Y[0]", "Y[1]"]
    with pytest.raises(DataError, match="'X', from --beside, has no role.* -x A,X"):
        targets(X2=A**2, y=b)
    with pytest.raises(DataError, match="-y: 'u', 'v'"):
        targets(u=b, v=b)
    dump_svmlight_file(A, b, str(tmp_path / "d.svm"))
    with pytest.raises(DataError, match="-y: 'y', 'labels'"):
        targets(tmp_path / "d.svm", labels=b)
    with pytest.raises(DataError, match="'y' is in both"):
        targets(tmp_path / "d.svm", y=b)
    with pytest.raises(DataError, match="'x1' .* column of the matrix"):
        sketchreg.solve(A, beside={"x1": b})
    with pytest.raises(DataError, match="index of `beside` differs"):
        sketchreg.solve(pd.DataFrame(columns(A)), beside=pd.Series(b)[::-1])
    for values in (b, list(b), [b], {"price": b, "note": ["a"] * 600}):
        assert sketchreg.solve(A, beside=values).coef == pytest.approx(COEF)
    classes = write_csv(tmp_path / "c.csv", {"kind": np.where(b + 9 * np.sin(9 * b) > 0, "p", "n")})
    assert list(sketchreg.solve(A, beside=classes, family="binomial").classes) == ["n", "p"]


def test_text_with_no_header(tmp_path):
    np.savetxt(tmp_path / "X.csv", A, delimiter=",")
    np.savetxt(tmp_path / "y.csv", b)
    fit = sketchreg.solve(tmp_path / "X.csv", beside=tmp_path / "y.csv", header=False)
    assert fit.coef == pytest.approx(lstsq(with_ones(A), b))
    scipy.io.mmwrite(tmp_path / "A.mtx", A)
    pd.Series(b).to_csv(tmp_path / "y.csv", index=False)  # Its header is 0.
    with pytest.raises(DataError, match="--header"):
        sketchreg.solve(tmp_path / "A.mtx", beside=tmp_path / "y.csv")
    fit = sketchreg.solve(tmp_path / "A.mtx", beside=tmp_path / "y.csv", header=True, sep=",")
    assert fit.coef == pytest.approx(COEF)


@pytest.mark.parametrize("kind", ["npy", "csv", "parquet", "mtx"])
@pytest.mark.parametrize("n_rows", [599, 601, 20])
def test_unequal_rows_are_refused_even_if_unused(tmp_path, kind, n_rows):
    labels = write(tmp_path, "y", kind, np.resize(b, n_rows))
    for data in (write(tmp_path, "X", "npy", A), write(tmp_path, "X", "csv", A)):
        for command in (sketchreg.solve, sketchreg.leverage):
            with pytest.raises(DataError, match=f"600 rows in .*X_0.*, but {n_rows} in .*y_0"):
                command(data, beside=labels)


def test_as_many_files_must_match_one_by_one(pair, tmp_path):
    with pytest.raises(DataError, match="200 rows in .*X_0.npy, but 400 in .*y_0.npy"):
        sketchreg.solve(pair[0], beside=write(tmp_path, "y", "npy", b, [400]))


def test_the_files_beside_are_inputs_too(pair, tmp_path, monkeypatch):
    data, labels = pair
    with pytest.raises(DataError, match="it is an input"):
        sketchreg.solve(data, beside=labels, output=tmp_path / "y_5.csv")
    with pytest.raises(OptionError, match="Give - once"):
        sketchreg.solve("-", beside="-")
    begin = Engine.begin
    monkeypatch.setattr(
        Engine, "begin", lambda *given: (os.utime(tmp_path / "y_5.csv", (1, 1)), begin(*given))
    )
    with pytest.raises(DataError, match="y_5.csv changed"):
        sketchreg.solve(data, beside=labels)


def test_a_checkpoint_resumes_only_with_the_same_files(pair, tmp_path, monkeypatch, small_blocks):
    small_blocks(64)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "SAVE_RATIO", 0)
    save, options = Journal.write, {"checkpoint": tmp_path / "saved", "threads": 1}

    def save_and_stop(*given):
        save(*given)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Journal, "write", save_and_stop)
        for _ in range(2):
            with pytest.raises(KeyboardInterrupt):
                sketchreg.solve(pair[0], beside=pair[1], **options)
    with pytest.raises(DataError, match="other data: .*y_0.npy"):
        sketchreg.solve(pair[0], beside=write(tmp_path, "y", "npy", -b), **options)
    with pytest.raises(OptionError, match="--checkpoint needs files"):
        sketchreg.solve(pair[0], beside=b, **options)
    fit = sketchreg.solve(pair[0], beside=pair[1], **options)
    assert fit.n_rows == 600 and fit.coef == pytest.approx(COEF)


@pytest.mark.slow
def test_on_a_cluster(tmp_path):
    dump_svmlight_file(A, b, str(tmp_path / "d.svm"))
    local_only = {"host": "127.0.0.1", "dashboard_address": None, "set_as_default": False}
    with Client(n_workers=1, threads_per_worker=2, **local_only) as client:
        for kinds in (("npy", "csv"), ("coo.mtx", "npz"), ("csv", "parquet")):
            data = write(tmp_path, "X", kinds[0], A, [200])
            model = {"beside": write(tmp_path, "y", kinds[1], b), "intercept": False}
            fit = sketchreg.solve(data, **model, scheduler=client)
            found = sketchreg.predict(fit, data, beside=model["beside"], scheduler=client)
            assert found.columns["residual"] == pytest.approx(b - A @ COEF)
        assert sketchreg.solve(tmp_path / "d.svm", scheduler=client).coef == pytest.approx(COEF)
        with pytest.raises(OptionError, match="cannot open"):
            sketchreg.solve(data, beside=b, scheduler=client)


def test_files_that_are_numbered_differently_get_a_warning(tmp_path):
    for name in ("X_0", "X_1", "X_2", "y_1", "y_2", "y_3", "b_0", "b_2", "b_3"):
        np.save(tmp_path / name, np.arange(9.0)[:, None] if name[0] == "X" else np.ones(9))
    for labels, n_warnings in (("y_*", 0), ("b_*", 1)):
        fit = sketchreg.solve(tmp_path / "X_*", beside=tmp_path / labels, intercept=True)
        assert sum(each.startswith("row-order") for each in fit.warnings) == n_warnings


@pytest.mark.parametrize("header", ["", "label\n"])
def test_names_of_classes_need_no_header(header, tmp_path):
    X = np.random.default_rng(0).standard_normal((60, 2))
    names = np.array(["cat", "dog"])[np.arange(60) % 3 // 2]
    (tmp_path / "labels.txt").write_text(header + "\n".join(names))
    fit = sketchreg.solve(X, beside=tmp_path / "labels.txt", family="binomial")
    assert fit.coef == pytest.approx(sketchreg.solve(X, names == "dog", family="binomial").coef)


@pytest.mark.parametrize(
    ("value", "options"),
    [(np.inf, {}), (np.nan, {"missing": "error"}), (-1, {"family": "poisson"})],
)
def test_a_bad_value_is_named_by_its_own_file_and_row(tmp_path, value, options):
    y = np.where(np.arange(600) == 450, value, 1.0)
    for name, arrays in {"X": np.split(A, [100, 400]), "y": np.split(y, [250])}.items():
        for i, array in enumerate(arrays):
            np.save(tmp_path / f"{name}{i}.npy", array)
    with pytest.raises(DataError, match=r"y1.npy: column 'y', row 200 \("):
        sketchreg.solve(f"{tmp_path}/X*", beside=f"{tmp_path}/y*", **options)
    if value != -1:
        np.save(tmp_path / "Z.npy", np.column_stack([b, y]))
        with pytest.raises(DataError, match=r"Z.npy: column 'Z\[1\]', row 450 \("):
            sketchreg.solve({"y": b}, beside=tmp_path / "Z.npy", **options)
