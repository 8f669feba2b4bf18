"""Separated rows, against published cases and linear programming."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import csgraph

import sketchreg
from sketchreg import DataError
from sketchreg.solvers.smooth import survey
from tests.helpers import reference_data, slow, warned, with_ones
from tests.smooth_helpers import FAMILIES, claims, peer_fit
from tests.solvers.hard_losses import separated


def dropped_rows(data, **options):
    return np.isnan(sketchreg.leverage(data, **options).leverage)


@pytest.mark.parametrize("number", range(1, 19))
def test_the_rows_dropped_are_those_that_correia_guimaraes_and_zylkin_marked(number):
    path = reference_data("separation") / f"{number:02}.csv"
    table = pd.read_csv(path)
    terms, ids = (" + ".join(table.filter(regex=f"^{start}")) for start in ("x", "id"))
    options = {"formula": f"y ~ {terms or 1}" + (ids and f" | {ids}"), "family": "poisson"}
    fit = sketchreg.solve(path, **options)
    assert fit.converged and fit.n_separated == table.separated.sum()
    assert bool(warned(fit, "separated")) == table.separated.any()
    assert dropped_rows(path, **options).tolist() == (table.separated == 1).tolist()


@pytest.mark.parametrize("rows_per_term", [2000, 40])
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "gamma"])
def test_a_level_with_no_events_is_named_and_null(name, rows_per_term, monkeypatch):
    monkeypatch.setattr(survey, "ROWS_PER_TERM", rows_per_term)
    options, family = FAMILIES[name]
    table = claims(options["family"])
    table.loc[table.town == "c", "y"] = 0
    fit = sketchreg.solve(table, "y", features="x,town", cluster="firm", **options)
    rest = table[table.town != "c"]
    A = with_ones(np.column_stack([rest.x, rest.town == "b", rest.town == "d"]))
    peer = peer_fit(rest.y, A, family, "cluster", {"groups": rest.firm})
    assert_allclose(fit.coef, np.insert(peer.params, 3, np.nan), rtol=1e-7)
    assert_allclose(fit.std_err, np.insert(peer.bse, 3, np.nan), rtol=1e-6)
    assert (fit.n_rows, fit.n_separated) == (len(rest), len(table) - len(rest))
    assert "because 'town[c]' can" in warned(fit, "separated")[0]


@pytest.mark.parametrize(("y", "fix"), [("x > 0.1", "--ridge"), ("x > 99", "same value")])
def test_if_every_row_is_separated_there_is_no_fit(y, fix):
    table = claims("binomial", 500)
    with pytest.raises(DataError, match=f"Every row is separated.*{fix}"):
        sketchreg.solve(table, formula=f"I({y}) ~ x + w", family="binomial")
    assert sketchreg.solve(table, formula="I(x > 0.1) ~ x", family="binomial", ridge=1e-3).converged


@pytest.mark.parametrize("absorb", [None, "town"])
@pytest.mark.parametrize("size", [1e3, 1e9])
def test_an_outlier_is_not_separated(size, absorb):
    """It holds the slope near zero, against all the other rows."""
    table = claims("poisson", 400)
    table.loc[0, ["x", "y"]] = size, 0
    fit = sketchreg.solve(table, "y", features="x", family="poisson", absorb=absorb)
    assert fit.converged and fit.n_separated == 0
    means = table.y.groupby(table[absorb] if absorb else 0 * table.y).transform("mean")
    pull = table.x[1:] @ (table.y - means)[1:]  # The others', which its own mean must balance.
    assert fit.coef[-1] * size == pytest.approx(np.log(pull / size / means[0]), abs=0.02)


def test_a_class_that_a_level_lacks_is_ruled_out_there():
    table = claims("poisson", 1500)
    table["y"] = np.where((table.town == "b") & (table.y >= 2), 1, np.minimum(table.y, 2))
    fits = sketchreg.solve(table, "y", features="x,town", family="multinomial")
    A = with_ones(np.column_stack([table.x, pd.get_dummies(table.town).iloc[:, 1:]]))
    peer = sm.MNLogit(table.y, A)
    params = peer.fit(disp=0, maxiter=28, warn_convergence=False).params.to_numpy().T
    assert params[1, 2] < -20 and fits[0].n_separated == 0 and warned(fits[0], "separated")
    assert_allclose(fits.coef[1:], np.where(params < -20, np.nan, params), rtol=1e-7)


@pytest.mark.parametrize("seeds", [range(60), slow(range(60, 2000))])
def test_small_tables_lose_the_rows_that_a_linear_program_finds(seeds):
    n_separated = 0
    for seed in seeds:
        rng = np.random.default_rng(seed)
        n, family = rng.integers(12, 60), ["binomial", "poisson"][seed % 2]
        X = rng.choice([0, 0, 0, 1, 2, -1.5], (n, 2))
        levels = rng.integers(0, rng.integers(2, 6, 3), (n, 3))[:, : seed // 2 % 4]
        y = 1.0 * (rng.random(n) < rng.uniform(0.15, 0.6))
        table = {"y": y, "a": X[:, 0], "b": X[:, 1]} | dict(zip("fgh", levels.T))
        dummies = [each[:, None] == np.unique(each) for each in levels.T]
        A = np.column_stack([np.ones(n), X, *dummies])
        basis = np.linalg.svd(A, full_matrices=False)[0][:, : np.linalg.matrix_rank(A)]
        expected = separated(basis, y, family)[:, 0]
        options = {"target": "y", "features": "a,b", "family": family}
        options["absorb"] = list("fgh")[: levels.shape[1]] or None
        if expected.all():
            with pytest.raises(DataError, match="Every row"):
                sketchreg.solve(table, **options)
        else:
            assert dropped_rows(table, **options).tolist() == expected.tolist(), seed
        n_separated += expected.any()
    assert len(seeds) / 5 < n_separated < len(seeds)


@pytest.mark.parametrize("seed", [0, 1, *map(slow, range(2, 12))])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_workers_and_firms_that_only_separate_together(family, seed):
    """With two effects, a row is separated just if its levels are in two strong components."""
    rng, workers = np.random.default_rng(seed), np.arange(500).repeat(4)
    firms = np.where(
        rng.random(2000) < 0.1, rng.integers(0, 50, 2000), rng.integers(0, 50, 500)[workers]
    )
    mean = np.exp(-1 + (x := rng.normal(size=2000)) / 2 + 0.7 * rng.normal(size=500)[workers])
    y = rng.poisson(mean) if family == "poisson" else 1 * (rng.random(2000) < mean / (1 + mean))
    ends = np.array([workers, 500 + firms])
    links = np.hstack([ends[:, y > 0], ends[::-1, (y == 0) | (family == "poisson")]])
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), (550, 550))
    parts = csgraph.connected_components(graph, connection="strong")[1]
    table = {"y": y, "x": x, "worker": workers, "firm": firms}
    fit = sketchreg.solve(table, formula="y ~ x | worker + firm", family=family)
    assert fit.converged and fit.n_separated == np.count_nonzero(parts[ends[0]] != parts[ends[1]])


@pytest.mark.parametrize("level", ["a", "c"])
@pytest.mark.parametrize(("family", "edge"), [("binomial", 0), ("binomial", 1), ("poisson", 0)])
def test_rows_like_the_separated_ones_are_predicted_at_their_limit(family, edge, level):
    table = claims(family, 600)
    table.loc[table.town == level, "y"] = edge
    fit = sketchreg.solve(table, "y", features="time,town", family=family)
    rest = sketchreg.solve(table[table.town != level], "y", features="time,town", family=family)
    expected = np.where(table.town == level, edge, sketchreg.predict(rest, table).prediction)
    found = sketchreg.predict(fit, table)
    assert_allclose(found.prediction, expected, rtol=1e-8)
    assert found.metrics[0]["loss"] == pytest.approx(fit.deviance / 600)


@pytest.mark.parametrize("options", [{"features": "x", "by": "town"}, {"features": "x,town"}])
@pytest.mark.parametrize("absent", [0, 2])
def test_a_class_that_some_rows_lack_gets_no_chance_there(absent, options):
    table = claims("poisson", 900)
    table["y"] = np.minimum(table.y, 2).mask(lambda y: (table.town == "b") & (y == absent), 1)
    fits = sketchreg.solve(table, "y", family="multinomial", **options)
    found = sketchreg.predict(fits, table)
    assert ((found.prediction[:, absent] == 0) == (table.town == "b")).all()
    assert found.metrics[0]["loss"] == pytest.approx(sum(fit.deviance for fit in fits) / 2700)


@pytest.mark.slow
def test_a_tiny_lasso_on_separated_rows_overflows_nothing(monkeypatch):
    monkeypatch.setattr(survey, "ROWS_PER_TERM", 300)
    monkeypatch.setattr(survey, "_ROWS_PER_DUMMY", 100)
    rng, n = np.random.default_rng(0), 20_000
    data = {"a": rng.standard_normal(n), "b": rng.standard_t(2, n)}
    data |= {"g": np.minimum(rng.zipf(2.6, n), 25).astype(str), "y": data["a"] > 0}
    fit = sketchreg.solve(
        data, "y", features="a,b,g", family="binomial", method="newton", lasso=1e-3
    )
    assert fit.coef[1] > 0 and (fit.converged or warned(fit, "eps-not-reached"))
    assert "inf" not in str(fit)
