import numpy as np
import pyarrow as pa
import pytest
from sklearn.linear_model import LassoCV, RidgeCV
from sklearn.model_selection import KFold

import sketchreg
from sketchreg import DataError, OptionError
from sketchreg.accumulators.gram import Gram
from sketchreg.core.folds import ByFold, FoldRule
from sketchreg.dense.lasso_path import lasso_from
from sketchreg.dense.regions import Lasso
from tests.helpers import block_of, slow, warned, write_csv, write_parquet

K = 3


def table(n=900, seed=0):
    rng = np.random.default_rng(seed)
    a, b, town = rng.standard_normal(n), 1e4 + 50 * rng.random(n), rng.choice(list("pqrs"), n)
    eta = a / 2 + (b - 1e4) / 100 + (town == "q") / 2
    return {
        "a": a,
        "b": b,
        "town": town,
        "y": eta + rng.standard_t(5, n),
        "count": rng.poisson(np.exp(eta)),
        "kind": np.digitize(eta + rng.standard_normal(n), [0, 1]),
        "fold": rng.choice([4, 7, 9], n, p=[0.2, 0.3, 0.5]),
        "w": rng.integers(0, 4, n),
    }


MODELS = [
    {},
    {"method": "qr", "ridge": 40},
    {"lasso": 20, "ridge": 3, "standardize": True},
    {"bound": "a=:0.3"},
    {"intercept": False, "lasso": 20, "nonneg": True},
    {"method": "matrix-free", "lasso": 20, "standardize": True},
    {"method": "precondition", "ridge": 40},
    {"quantile": 0.8},
    {"loss": "linf"},
    {"loss": "lp", "power": 3, "ridge": 9},
    {"loss": "lp", "power": 3, "ridge": 9, "method": "matrix-free"},
    {"loss": "huber"},
    {"target": "count", "family": "poisson", "offset": "a / 5", "lasso": 9},
    {
        "target": "count",
        "family": "poisson",
        "offset": "a / 5",
        "lasso": 9,
        "method": "matrix-free",
    },
    {"target": "count", "family": "negative-binomial", "theta": 3},
    {"target": "kind", "family": "multinomial", "ridge": 9},
    {"target": "kind", "family": "multinomial", "ridge": 9, "method": "matrix-free"},
]


def first(fits):
    return fits[0] if isinstance(fits, tuple) else fits


@pytest.mark.parametrize("options", MODELS, ids=str)
@pytest.mark.parametrize("is_weighted", [False, slow(True)])
def test_scores_equal_those_of_refitting(options, is_weighted):
    data, options = table(), {"target": "y", "features": "a,b,town"} | options
    w = data["w"] if is_weighted else np.ones(len(data["w"]), int)
    fit = first(sketchreg.solve(data, cv=K, cv_by="fold", weights=w, **options))
    repeated = {name: values.repeat(w) for name, values in data.items()}
    losses, shares = [], []
    for fold in (4, 7, 9):
        shares.append(w[data["fold"] == fold].sum() / w.sum())
        own = {
            name: options[name] * (1 - shares[-1]) for name in ("ridge", "lasso") if name in options
        }
        refit = sketchreg.solve(data, where=f"fold != {fold}", weights=w, **options | own)
        scores = sketchreg.predict(refit, repeated, where=f"fold == {fold}", metrics=True)
        losses.append(scores.metrics[0]["loss"])
    (row,) = fit.cv
    tolerance = 1e-5 if options.get("method") == "matrix-free" else 1e-8
    np.testing.assert_allclose(row["fold_losses"], losses, rtol=tolerance)
    assert row["loss"] == pytest.approx(np.dot(shares, losses), rel=tolerance)
    spread = np.cov(losses, aweights=shares, ddof=0) / (K - 1)
    assert row["std_err"] == pytest.approx(np.sqrt(spread), rel=1000 * tolerance)
    whole = first(sketchreg.solve(data, weights=w, **options))
    np.testing.assert_allclose(fit.coef, whole.coef, rtol=1e-7, atol=1e-10)
    assert (fit.std_err is None) == (whole.std_err is None)


def sparse_signal(n, d, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((2 * n, d)) + rng.standard_normal((2 * n, 1))
    b = A[:, :8] @ rng.standard_normal(8) + 2 * rng.standard_normal(2 * n)
    return A[:n], b[:n], A[n:], b[n:]


@pytest.mark.parametrize("shape", [(400, 60), (100, 150), slow((5000, 500))])
def test_auto_penalties_match_scikit_learn_in_the_passes_of_one_fit(shape):
    A, b, new_A, new_b = sparse_signal(*shape)
    fold = np.arange(len(b)) * 5 // len(b)
    data = {f"x{j}": column for j, column in enumerate(A.T)} | {"y": b, "fold": fold}
    peers = {
        "lasso": LassoCV(cv=KFold(5), tol=1e-3),
        "ridge": RidgeCV(np.logspace(-1, 5, 25), cv=5),
    }
    for name, peer in peers.items():
        fit = sketchreg.solve(data, cv=5, cv_by="fold", **{name: "auto"})
        ours, theirs = fit.coef[0] + new_A @ fit.coef[1:], peer.fit(A, b).predict(new_A)
        assert np.mean((new_b - ours) ** 2) <= 1.02 * np.mean((new_b - theirs) ** 2)
        assert getattr(fit, name) == min(fit.cv, key=lambda row: row["loss"])[name]
        assert fit.passes == 1 and fit.converged


@pytest.mark.parametrize("options", [{}, {"method": "matrix-free"}], ids=str)
def test_a_family_chooses_a_penalty_between_the_extremes(options):
    A, b, *_ = sparse_signal(200, 20)
    fit = sketchreg.solve(A, b > 0, family="binomial", lasso="auto", cv=3, **options)
    losses = [row["loss"] for row in fit.cv]
    assert min(losses) < 0.8 * losses[0] and min(losses) < losses[-1] and fit.converged
    assert losses[0] == pytest.approx(fit.null_deviance / len(b), rel=0.02)


@pytest.mark.parametrize("ending", ["parquet", "csv"])
def test_least_squares_takes_no_extra_pass(ending, tmp_path):
    path = {"csv": write_csv, "parquet": write_parquet}[ending](tmp_path / f"t.{ending}", table())
    for features in ("a,b", "a,b,town"):
        plain = sketchreg.solve(path, "y", features=features, lasso=3)
        for more in ({}, {"cv_by": "fold"}, {"cv_by": "count"}):
            fit = sketchreg.solve(path, "y", features=features, lasso="auto", **more)
            assert fit.passes == plain.passes == 1


def test_the_folds_of_a_family_share_each_pass():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((40_000, 2))
    b = rng.random(len(A)) < 0.5 + A[:, 0] / 9
    plain, crossed = (sketchreg.solve(A, b, family="binomial", **cv) for cv in ({}, {"cv": 6}))
    assert plain.passes > 1 and crossed.passes <= 2 * plain.passes + 3


def test_each_target_gets_its_own_penalty(tmp_path):
    A, b, *_ = sparse_signal(300, 30)
    B = np.column_stack([b, np.random.default_rng(1).standard_normal(len(b))])
    for method in ("auto", "matrix-free"):
        fits = sketchreg.solve(A, B, ridge=[1, 1e9], cv=4, method=method)
        assert [(fit.fit, fit.ridge) for fit in fits] == [("b[0]", 1), ("b[1]", 1e9)]
    sketchreg.solve(A, b, lasso=[1, 50], cv=3, output=tmp_path / "m.json", plot=tmp_path / "p.svg")
    assert sketchreg.predict(tmp_path / "m.json", A).prediction.shape == b.shape
    assert "held-out loss" in (tmp_path / "p.svg").read_text()


def test_ill_conditioned_folds_are_factored_exactly():
    rng = np.random.default_rng(0)
    x = rng.random(500)
    A, fold = x[:, None] ** np.arange(11), np.arange(500) % 2
    b = np.sin(9 * x) + 1e-7 * rng.standard_normal(500)
    data = {f"x{j}": column for j, column in enumerate(A.T)} | {"y": b, "fold": fold}
    fit = sketchreg.solve(data, cv_by="fold", intercept=False)
    refits = [np.linalg.lstsq(A[fold != k], b[fold != k])[0] for k in (0, 1)]
    losses = [np.mean((b - A @ each)[fold == k] ** 2) for k, each in enumerate(refits)]
    np.testing.assert_allclose(fit.cv[0]["fold_losses"], losses, rtol=1e-6)


@pytest.mark.parametrize("n_groups", [2, 5, 7, 40, 41, 500])
def test_groups_stay_whole_however_the_rows_are_split(n_groups):
    keys = np.sort(np.random.default_rng(0).integers(0, n_groups, 3000)).astype(np.uint64) * 977
    block, rule = block_of(np.ones((len(keys), 1))), FoldRule(5, 0, True).for_width(1)
    block.keys["cv-by"], found = keys, []
    for cut in (0, 40, 1500):
        parts = [ByFold(rule, lambda: Gram(1)) for _ in range(2)]
        for part, rows in zip(parts, (slice(cut), slice(cut, None))):
            part.update(block.taking(rows))
        parts[0].merge(parts[1])
        folds, weights, grams = parts[0].value()
        found.append(folds(block))
        assert (
            np.bincount(found[-1]).tolist() == weights.tolist() == [g.value()[0, 0] for g in grams]
        )
    assert (found[0] == found).all() and len(set(found[0])) == min(n_groups, 5)
    assert len(set(zip(keys, found[0]))) == len(set(keys))


def test_rows_are_dealt_evenly_and_by_the_seed():
    A, b, *_ = sparse_signal(23, 8)
    fit = sketchreg.solve(A, b, cv=23)
    H = A @ np.linalg.pinv(A)
    assert fit.cv[0]["loss"] == pytest.approx(np.mean(((b - H @ b) / (1 - H.diagonal())) ** 2))
    losses = [sketchreg.solve(A, b, cv=3, seed=seed).cv[0]["loss"] for seed in (0, 0, 1)]
    assert losses[0] == losses[1] != losses[2]


def test_a_stream_is_read_once():
    data = pa.table(table())
    whole, streamed = (
        sketchreg.solve(each, "y", features="a,b", lasso="auto", cv_by="fold")
        for each in (data, data.to_reader(100))
    )
    assert streamed.passes == 1 and streamed.lasso == whole.lasso


def test_too_few_folds_are_named():
    data, model = table(), {"target": "y", "features": "a"}
    assert warned(sketchreg.solve(data, cv=5, cv_by="fold", **model), "few-folds")
    for how in ({}, {"method": "matrix-free"}, {"loss": "l1"}):
        with pytest.raises(DataError, match="too few groups"):
            sketchreg.solve(data, cv_by="fold", where="fold == 4", **model, **how)
    for options in ({"cv": 1}, {"cv": 3, "absorb": "town"}, {"loss": "huber", "lasso": "auto"}):
        with pytest.raises(OptionError):
            sketchreg.solve(data, **model, **options)


@pytest.mark.parametrize("seed", range(20))
def test_the_quick_lasso_reaches_the_exact_one(seed):
    rng = np.random.default_rng(seed)
    M = rng.standard_normal((rng.integers(5, 60), 30)) + 3 * rng.random() * rng.standard_normal(30)
    M[:, 1], M[:, 2] = M[:, 0], M[:, 3] + M[:, 4]
    M /= np.linalg.norm(M, axis=0)
    c, x, nonneg = rng.standard_normal(len(M)), np.zeros(30), bool(seed % 2)
    for weight in np.geomspace(1, 1e-4, 9):
        x = lasso_from(x, M.T @ M, c @ M, np.full(30, weight), nonneg)
        ours, exact = (
            np.sum((M @ z - c) ** 2) / 2 + weight * np.abs(z).sum()
            for z in (x, Lasso(weight, nonneg).minimise(M, c))
        )
        assert ours == pytest.approx(exact, rel=1e-9)


def test_a_path_is_printed_as_one_table(tmp_path):
    data, model = table(), {"target": "y", "features": "a,town"}
    fits = sketchreg.solve(data, lasso=[1, 1e5], plot=tmp_path / "p.svg", **model)
    lines = {line.split()[0]: line.split()[1:] for line in str(fits).splitlines() if line}
    assert str(fits).count("Least squares") == 1 and lines["lasso"] == ["1", "100000"]
    assert np.array(lines["a"], float) == pytest.approx(fits.coef[:, 1])
    assert lines["not"] == ["zero", "4", "0"] and "coefficient" in (tmp_path / "p.svg").read_text()
    many = str(sketchreg.solve(data, ridge=range(1, 13), **model)).splitlines()
    assert [line.split()[0] for line in many[2:15]] == ["ridge", *map(str, range(1, 13))]
    chosen = str(sketchreg.solve(data, lasso=[1, 1e5], cv=3, **model)).splitlines()
    assert [line.split()[0] for line in chosen if line.endswith("chosen")] == ["1"]


@pytest.mark.parametrize("method", ["auto", "matrix-free"])
def test_a_path_reaches_a_small_target_beside_a_large_one(method):
    A, b, *_ = sparse_signal(200, 8)
    small, large = sketchreg.solve(A, np.column_stack([b, 1e6 * b]), lasso="auto", method=method)
    assert small.r_squared == pytest.approx(large.r_squared, abs=0.005) and small.r_squared > 0.5


@pytest.mark.parametrize("name", ["ridge", "lasso"])
def test_an_outlier_does_not_end_a_path_early(name):
    A, b, *_ = sparse_signal(200, 8)
    b[0], model = 1e7, {"loss": "huber", "delta": 1}
    chosen, free = (sketchreg.solve(A, b, **model, **{name: each}) for each in ("auto", 1e-9))
    assert np.linalg.norm(chosen.coef - free.coef) < 0.3 * np.linalg.norm(free.coef)
