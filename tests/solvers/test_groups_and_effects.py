import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, Ridge, RidgeCV
from sklearn.metrics import r2_score

import sketchreg
from tests.helpers import columns, lstsq, problem, run_measured, simple, slow, warned, write_parquet


def test_a_small_group_warns_and_the_rest_are_fitted(small_blocks):
    A, b = simple(3000, 2)
    groups = np.where(np.arange(3000) < 2, 7, np.arange(3000) % 2 * 10 + 2)
    small_blocks()
    fits = sketchreg.solve(columns(A, b) | {"g": groups}, by="g", intercept=False, threads=2)
    assert [fit.fit for fit in fits] == ["g=2", "g=7", "g=12"]
    fits = sketchreg.solve(columns(A, b) | {"g": groups}, by="g", threads=2)
    assert [fit.group for fit in fits] == ["2", "12"] and "'7'" in warned(fits[0], "small-group")[0]
    assert_allclose(fits[1].coef, lstsq(sm.add_constant(A[groups == 12]), b[groups == 12]))


@pytest.mark.parametrize("errors", ["dest", slow("tailnum"), slow("hetero"), "iid"])
def test_flights_match_pyfixest(flights, errors):
    import pyfixest

    path = flights / "flights.parquet"
    frame = pd.read_parquet(path).dropna(subset=["arr_delay", "tailnum"])
    options = {"hetero": {"se": "hc1"}, "iid": {}}.get(errors, {"cluster": errors})
    vcov = {"CRV1": errors} if "cluster" in options else errors
    formula = "arr_delay ~ dep_delay + air_time + distance"
    expected = pyfixest.feols(f"{formula} | tailnum", frame, vcov=vcov, fixef_rm="none")
    fit = sketchreg.solve(path, formula=formula, absorb="tailnum", **options)
    assert_allclose(fit.coef, expected.coef(), rtol=1e-8)
    assert_allclose(fit.std_err, expected.se(), rtol=1e-8)
    assert fit.passes == 1 + bool(options)


@pytest.mark.parametrize("se", ["classic", "hc1", "hc3"])
def test_absorbing_is_fitting_dummies(se, small_blocks):
    A, b = simple(2000, 2)
    levels, w, kind = np.arange(2000) % 40, 1.0 + np.arange(2000) % 7, np.arange(2000) % 3
    data = columns(A, b + levels) | {"level": levels, "fixed": 0.1 * levels + 19.99, "kind": kind}
    small_blocks()
    fit = sketchreg.solve(data, absorb="level", categorical="kind", weights=w, se=se, threads=2)
    design = np.column_stack([A, np.eye(3)[kind][:, 1:], np.eye(40)[levels]])
    expected = sm.WLS(b + levels, design, w).fit(
        cov_type="nonrobust" if se == "classic" else se.upper()
    )
    assert "'fixed'" in warned(fit, "rank-deficient")[0] and fit.df_resid == expected.df_resid
    assert_allclose(np.delete(fit.coef, 2), expected.params[:4])
    assert_allclose(np.delete(fit.std_err, 2), expected.bse[:4])
    with pytest.raises(sketchreg.DataError, match="no fixed effects"):
        sketchreg.predict(fit, data)


@pytest.mark.parametrize("offset", [1, 1e6, 1e12])
@pytest.mark.parametrize("method", ["gram", "precondition"])
def test_the_gap_allows_for_cancelled_digits(offset, method):
    A, b = problem(0, "gaussian", 6000, 3, cond=100)
    levels = np.arange(6000) % 100
    Z = np.column_stack([A, b]) + offset * np.cos(levels)[:, None]
    fit = sketchreg.solve(
        columns(Z[:, :3], Z[:, 3]) | {"g": levels}, absorb="g", eps=1e-12, method=method
    )
    wide = Z.astype(np.longdouble).reshape(60, 100, 4)
    within = ((wide - wide[0]) - (wide - wide[0]).mean(axis=0)).reshape(6000, 4).astype(float)
    error = within[:, :3] @ (fit.coef - lstsq(within[:, :3], within[:, 3]))
    assert error @ error / (2 * fit.objective**2) <= fit.gap
    assert fit.converged == (offset < 1e12)


@pytest.mark.slow
def test_a_million_levels(tmp_path):
    rng = np.random.default_rng(0)
    levels, x = rng.permutation(np.arange(3_000_000) // 3), rng.standard_normal(3_000_000)
    y = np.sin(levels) + 2 * x + rng.standard_normal(len(x))
    path = write_parquet(tmp_path / "a.parquet", {"id": levels, "x": x, "y": y})
    out, peak = run_measured("solve", path, "--absorb=id", "--memory=2G", "--format=json")
    within = [v - (np.bincount(levels, v) / 3)[levels] for v in (x, y)]
    assert json.loads(out)["coef"] == pytest.approx(lstsq(within[0][:, None], within[1]))
    assert json.loads(out)["df_resid"] == 1_999_999 and peak <= 2048


def test_ridge_auto_predicts_as_well_as_ridge_cv():
    rng = np.random.default_rng(0)
    A = rng.standard_normal((3000, 200)) * np.geomspace(1, 0.05, 200)
    B = A @ rng.standard_normal((200, 12)) + rng.standard_normal((3000, 12)) * np.geomspace(
        0.3, 20, 12
    )
    fits = sketchreg.solve(A[:1000], B[:1000], ridge="auto")
    peer = RidgeCV(np.geomspace(1e-3, 1e6, 73), alpha_per_target=True).fit(A[:1000], B[:1000])
    ours = r2_score(
        B[1000:], sketchreg.predict(fits, A[1000:]).prediction, multioutput="raw_values"
    )
    assert_allclose(
        ours, r2_score(B[1000:], peer.predict(A[1000:]), multioutput="raw_values"), atol=0.002
    )
    assert fits[0].passes == 1 and fits.converged and fits[0].ridge < fits[-1].ridge / 100
    assert_allclose(fits[5].coef[1:], Ridge(fits[5].ridge).fit(A[:1000], B[:1000, 5]).coef_)


@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_standardize_reports_the_original_units(penalty):
    A, b = simple()
    A = np.column_stack([A * [1e-3, 1, 50, 1e4] + 7, np.ones(len(b))])
    fit, sd = sketchreg.solve(A, b, standardize=True, **{penalty: 4000}), A[:, :4].std(axis=0)
    peer = Ridge(4000) if penalty == "ridge" else Lasso(4000 / len(b), tol=1e-14)
    assert_allclose(fit.coef[1:], [*peer.fit(A[:, :4] / sd, b).coef_ / sd, 0], atol=1e-12)
    assert fit.converged


def test_a_target_that_is_constant_in_a_group_has_no_r_squared():
    group = np.arange(300) % 3
    fits = sketchreg.solve({"g": group, "x": np.sin(np.arange(300)), "y": 0.1 * group**2}, by="g")
    assert [fit.r_squared for fit in fits] == [None] * 3
