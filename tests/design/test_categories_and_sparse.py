import json

import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import sketchreg
from sketchreg import DataError
from sketchreg.core.block import Block
from tests.helpers import (
    EXACT_METHODS,
    hat_values,
    lstsq,
    run_measured,
    simple,
    true_gap,
    warned,
    with_ones,
    write_csv,
    write_hdf5,
    write_parquet,
)

A, b = simple(9000, 1)
LEVELS = np.arange(9000) // 3000 * 4 + 2  # Sorted, so that a level first appears late.
DUMMIES = (LEVELS[:, None] == [2, 6, 10]) * 1.0
b = b + DUMMIES @ [0, 1, 5]


def test_levels_go_by_value_across_files_and_formats(tmp_path):
    def part(rows, dtype):
        return {"x": A[rows, 0], "g": LEVELS[rows].astype(dtype), "y": b[rows]}

    write_parquet(tmp_path / "0.parquet", part(slice(0, 2000), "i1"))
    write_parquet(tmp_path / "1.parquet", part(slice(2000, 5000), "f4"))
    write_csv(tmp_path / "2.csv", part(slice(5000, None), "f8"))
    fit = sketchreg.solve(tmp_path, categorical="g")
    assert fit.names == ["intercept", "x", "g[6]", "g[10]"]
    assert fit.design["categories"] == {"g": {"levels": ["2", "6", "10"], "base": "2"}}
    assert_allclose(fit.coef, lstsq(np.column_stack([with_ones(A), DUMMIES[:, 1:]]), b))


def test_the_base_and_no_intercept():
    data = {"g": LEVELS.astype(str), "y": b}
    means = DUMMIES.T @ b / 3000
    assert_allclose(sketchreg.solve(data, features="g", intercept=False).coef, means)
    fit = sketchreg.solve(data, features="g", base="g=6")
    assert_allclose(fit.coef, [means[1], means[0] - means[1], means[2] - means[1]])
    with pytest.raises(DataError, match="no level '7'"):
        sketchreg.solve(data, features="g", base={"g": 7})


def test_levels_of_dropped_rows_do_not_exist():
    data = {"g": ["a", "b", "b", "c", "c", None, "C"], "y": [np.nan, 1, 2, 4, 5, 9, 1]}
    fit = sketchreg.solve(data, features="g")
    assert fit.names == ["intercept", "g[b]", "g[c]"] and fit.dropped_by_column == {"y": 1, "g": 1}
    assert "'C', 'c'" in warned(fit, "similar-levels")[0]


def test_an_identifier_is_refused_as_a_category():
    data = {"id": np.arange(9000).astype(str), "y": b}
    with pytest.raises(DataError, match="'id' has over"):
        sketchreg.solve(data, features="id", memory="300M", se="classic")


def test_thousands_of_levels_in_bounded_memory(tmp_path):
    rng = np.random.default_rng(0)
    g, x = rng.integers(0, 2000, 200_000), rng.standard_normal(200_000)
    y = np.sin(g) + 2 * x + rng.standard_normal(200_000)
    path = write_parquet(tmp_path / "a.parquet", {"g": g, "x": x, "y": y})
    out, peak = run_measured("solve", path, "--categorical=g", "--memory=600M", "--format=json")
    within = [v - (np.bincount(g, v) / np.bincount(g))[g] for v in (x, y)]
    assert json.loads(out)["coef"][1] == pytest.approx(lstsq(within[0][:, None], within[1])[0])
    assert peak <= 600 and json.loads(out)["rank"] == 2001


@pytest.mark.parametrize("loss", ["l2", "l1"])
@pytest.mark.parametrize("ending", ["parquet", "h5"])
def test_a_sample_keeps_its_categories(tmp_path, loss, ending):
    data, options = (
        {"x": A[:, 0], "g": LEVELS, "y": b},
        {"categorical": "g", "base": "g=6", "loss": loss},
    )
    sketchreg.sample(data, rows=3000, output=tmp_path / f"s.{ending}", **options)
    fit, whole = sketchreg.solve(tmp_path / f"s.{ending}"), sketchreg.solve(data, **options)
    assert fit.names == whole.names
    assert_allclose(fit.coef, whole.coef, atol=0.2)


@pytest.fixture(scope="module")
def sparse():
    S = scipy.sparse.random_array((12_000, 150), density=0.02, format="csr", random_state=0)
    w = np.random.default_rng(0).uniform(0.5, 2, 12_000)
    return S, S @ np.cos(np.arange(150)) + 3 + simple(12_000, 1)[0][:, 0], w


@pytest.mark.parametrize("method", [*EXACT_METHODS, "sketch", "sample", "sgd"])
def test_sparse_matrices_give_the_dense_answer(sparse, method):
    S, y, w = sparse
    eps = 1e-10 if method in EXACT_METHODS else 0.1
    fit = sketchreg.solve(S.tocsc(), y, weights=w, intercept=True, method=method, eps=eps)
    root = np.sqrt(w)
    assert (
        true_gap(with_ones(S.toarray()) * root[:, None], y * root, fit.coef)
        <= (fit.gap or eps)
        <= eps
    )


def test_sparse_quantiles_errors_and_missing_values(sparse):
    S, y = sparse[0][:3000, :20].copy(), sparse[1][:3000]
    S.data[5] = np.nan
    for options in ({"quantile": 0.3}, {"se": "hc3"}):
        fit, expected = (sketchreg.solve(M, y, intercept=True, **options) for M in (S, S.toarray()))
        assert fit.dropped_by_column == expected.dropped_by_column != {}
        assert fit.objective == pytest.approx(expected.objective, rel=1e-11)
    assert_allclose(fit.std_err, expected.std_err)


def test_sparse_data_are_never_spread_out(sparse, monkeypatch):
    S, y, _ = sparse
    monkeypatch.setattr(Block, "stacked", lambda *a, **k: pytest.fail("a block was made dense"))
    for options in ({"method": "gram"}, {"sketch": "countsketch"}, {"method": "precondition"}):
        assert sketchreg.solve(S, y, intercept=True, **options).converged
    exact = hat_values(S.toarray())
    assert_allclose(sketchreg.leverage(S).leverage, exact, atol=1e-12)
    sketched = sketchreg.leverage(S, method="sketch")
    assert (
        sketched.method == "sketch"
        and (abs(sketched.leverage - exact) <= 0.5 * exact + 1e-12).all()
    )


def uneven_rows(n_light, n_full, d):
    rng = np.random.default_rng(0)
    light = scipy.sparse.random_array((n_light, d), density=2 / d, random_state=rng)
    X = scipy.sparse.vstack([light, rng.standard_normal((n_full, d))], "csr")
    return X, rng.standard_normal(X.shape[0])


def test_full_rows_among_sparse_ones():
    X, y = uneven_rows(3000, 900, 120)
    for order in (np.arange(len(y)), np.random.default_rng(0).permutation(len(y))):
        assert_allclose(sketchreg.solve(X[order], y[order]).coef, lstsq(X.toarray(), y))


@pytest.mark.slow
def test_a_run_of_full_rows_stays_within_memory(tmp_path):
    X, y = uneven_rows(200_000, 16_000, 500)
    parts = {f"X/{name}": getattr(X, name) for name in ("data", "indices", "indptr")}
    with h5py.File(write_hdf5(tmp_path / "a.h5", y=y, **parts), "a") as file:
        file["X"].attrs.update({"encoding-type": "csr_matrix", "shape": X.shape})
    assert run_measured("solve", tmp_path / "a.h5", "--memory", "160M")[1] <= 160


def test_other_sparse_containers():
    X, y = uneven_rows(300, 10, 5)
    frame = pd.DataFrame(X.toarray(), columns=list("pqrst")).astype(pd.SparseDtype(float, 0))
    for data in (X.todok(), frame):
        assert_allclose(sketchreg.solve(data, y, intercept=False).coef, lstsq(X.toarray(), y))
