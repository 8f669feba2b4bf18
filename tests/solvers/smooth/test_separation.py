"""Separated rows, against published cases and linear programming."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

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


@pytest.mark.parametrize("y", ["x > 0.1", "x > 99"])
def test_if_every_row_is_separated_there_is_no_fit(y):
    table = claims("binomial", 500)
    with pytest.raises(DataError, match="Every row is separated.*--ridge"):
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
