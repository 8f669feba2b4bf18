"""Awkward numbers: dependent columns, bad scales, exact fits, and few rows."""

import mpmath
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sketchreg
from tests.helpers import (
    EXACT_METHODS,
    columns,
    hat_values,
    lstsq,
    simple,
    true_gap,
    warned,
    with_ones,
    write_hdf5,
)

every_method = pytest.mark.parametrize("method", [*EXACT_METHODS, "sketch", "sample"])
exact_method = pytest.mark.parametrize("method", EXACT_METHODS)


def dependent(n=9000):
    A, b = simple(n, 3)
    dummies = np.eye(3)[np.arange(n) % 3]
    return np.column_stack([A, A[:, 0], dummies, np.full(n, 0.1), np.zeros(n)]), b


@every_method
def test_dependent_columns_are_dropped_from_a_table(method):
    A, b = dependent()
    fit = sketchreg.solve(columns(A, b), method=method)
    kept = ~np.isnan(fit.coef)
    assert [name for name, k in zip(fit.names, kept) if not k] == ["x3", "x6", "x7", "x8"]
    assert fit.rank == 6 and fit.converged
    (warning,) = warned(fit, "rank-deficient")
    assert "'x3', 'x6', 'x7', 'x8'" in warning and "drop" in warning
    assert true_gap(with_ones(A)[:, kept], b, fit.coef[kept]) <= (fit.gap or 0.01)


@exact_method
@pytest.mark.parametrize("intercept", [False, True])
def test_a_matrix_gets_the_minimum_norm_solution(method, intercept):
    A, b = dependent()
    fit = sketchreg.solve(A, b, method=method, intercept=intercept)
    design = with_ones(A) if intercept else A
    assert_allclose(fit.coef, np.linalg.pinv(design, 1e-10) @ b, atol=1e-8)
    assert "min-norm" in warned(fit, "rank-deficient")[0]
    if fit.std_err is not None:
        sigma = np.linalg.norm(b - design @ fit.coef) / np.sqrt(len(b) - fit.rank)
        expected = sigma * np.linalg.norm(np.linalg.pinv(design, 1e-10), axis=1)
        assert_allclose(fit.std_err, expected, atol=1e-9)


@exact_method
def test_minimum_norm_with_wildly_scaled_columns(method):
    A, b = simple(6000, 3)
    scales = np.array([1e9, 1e-9, 1.0])
    fit = sketchreg.solve(np.column_stack([A * scales, A[:, 0] * 1e9]), b, method=method, eps=1e-14)
    x = lstsq(A, b) / scales
    assert fit.converged
    assert_allclose(fit.coef, [x[0] / 2, x[1], x[2], x[0] / 2], rtol=1e-6)


@exact_method
def test_a_difference_of_timestamps_is_dependent(method):
    rng = np.random.default_rng(0)
    start, length = 1.7e9 + rng.uniform(0, 1e6, 5000), rng.uniform(0, 1e3, 5000)
    table = {"start": start, "end": start + length, "length": length, "y": rng.random(5000)}
    assert np.isnan(sketchreg.solve(table, method=method).coef).tolist() == [0, 0, 0, 1]


def test_leverages_sum_to_the_rank():
    result = sketchreg.leverage(columns(*dependent()))
    assert result.rank == 6 and warned(result, "rank-deficient")
    assert result.leverage.sum() == pytest.approx(6, rel=1e-9)


@exact_method
def test_timestamps_and_extreme_scales(method):
    A, b = simple(2000, 3)
    A[:, 0] = np.arange(2000) - 1000
    b = b + 0.01 * A[:, 0]
    scales = np.array([1, 1e-9, 1e9])
    fit = sketchreg.solve(columns(A * scales + [1.7e9 + 1000, 0, 0], b), method=method)
    assert fit.rank == 4 and not fit.warnings
    assert_allclose(fit.coef[1:] * scales, lstsq(with_ones(A), b)[1:], rtol=1e-8)


@pytest.mark.parametrize(("scale", "fault"), [(1e200, "too large"), (1e-200, "too small")])
@exact_method
def test_values_whose_squares_do_not_exist_are_refused(scale, fault, method):
    A, b = simple()
    with pytest.raises(sketchreg.DataError, match=f"'x1'.*{fault}"):
        sketchreg.solve(A * [1, scale, 1, 1], b, method=method)


def test_a_million_float32_rows(tmp_path):
    rng = np.random.default_rng(0)
    first = rng.integers(0, 100_000, 1_000_000)
    A = np.column_stack([first, first + rng.integers(0, 2, len(first))]).astype(np.float32)
    b = (A[:, 1] * 3 - A[:, 0] + rng.integers(0, 9, len(first))).astype(np.float32)
    fit = sketchreg.solve(write_hdf5(tmp_path / "a.h5", A=A, b=b), intercept=True)
    assert fit.rank == 3
    assert_allclose(fit.coef, lstsq(with_ones(A), b.astype(float)), rtol=1e-8)


@every_method
def test_a_dummy_of_one_row_under_many_seeds(method):
    A, b = simple(9000)
    A[:, 3] = np.arange(9000) == 4321
    for seed in range(20):
        fit = sketchreg.solve(A, b, method=method, seed=seed)
        assert fit.rank == 4
        assert true_gap(A, b, fit.coef) <= (fit.gap or 0.01)
    scores = sketchreg.leverage(A).leverage
    assert scores[4321] == pytest.approx(1, abs=1e-12) and scores.max() <= 1


@exact_method
@pytest.mark.parametrize("block_rows", [50, 1000])
def test_sorted_rows(method, block_rows, small_blocks):
    A, b = simple(9000)
    A[:, 1], A[:, 2] = np.arange(9000) // 3000, np.arange(9000) >= 8990
    small_blocks(block_rows)
    fit = sketchreg.solve(columns(A, b), method=method, eps=0, threads=3)
    assert_allclose(fit.coef, lstsq(with_ones(A), b), rtol=1e-10)


@exact_method
@pytest.mark.parametrize("coef", [(2, 1, -3, 0.1, 7), (0, 0, 0, 0, 0), (5, 0, 0, 0, 0)])
def test_exact_fits_stop_promptly(method, coef):
    A = simple(9000)[0]
    fit = sketchreg.solve(columns(A, with_ones(A) @ coef), method=method, eps=1e-8)
    assert_allclose(fit.coef, coef, atol=1e-12)
    assert (fit.converged, fit.stop_reason, fit.gap) == (True, "exact-fit", None)
    assert fit.passes <= 2 and 0 <= fit.residual_norm < 1e-10
    assert fit.r_squared == (1 if coef[1] else None)


@every_method
@pytest.mark.parametrize("n", [1, 5, 20])
def test_no_more_rows_than_columns(method, n):
    A, b = simple(n, 20)
    fit = sketchreg.solve(A, b, method=method)
    assert_allclose(fit.coef, np.linalg.pinv(A) @ b, atol=1e-9)
    assert fit.std_err is None and fit.converged and fit.rank == n
    assert [f"20 columns from only {n} row" in w for w in fit.warnings] == [True] * (n < 20)
    dropped = sketchreg.solve(A, b, method=method, collinear="drop")
    assert_allclose(A[:, :n] @ dropped.coef[:n], b, atol=1e-9)


def test_a_matrix_of_zeros():
    fit = sketchreg.solve(np.zeros((5000, 2)), simple(5000)[1], method="precondition")
    assert fit.rank == 0 and fit.coef.tolist() == [0, 0]


def test_huge_integers_warn():
    A, b = simple(1000, 1)
    table = {"id": 2**60 + np.arange(1000), "x": A[:, 0], "y": b}
    assert "'id'" in warned(sketchreg.solve(table), "precision-loss")[0]
    assert not sketchreg.solve(table | {"id": 2**40 + np.arange(1000)}).warnings


@exact_method
def test_never_claims_a_tolerance_that_it_missed(method):
    x = np.linspace(0, 1, 600)
    A, b = x[:, None] ** np.arange(13), np.abs(x - 0.3)
    fit = sketchreg.solve(A, b, method=method, eps=1e-15)
    with mpmath.workdps(60):
        M, v = mpmath.matrix(A.tolist()), mpmath.matrix(b.tolist())
        best = mpmath.norm(M * mpmath.lu_solve(M.T * M, M.T * v) - v)
        truth = mpmath.norm(M * mpmath.matrix(fit.coef.tolist()) - v) / best - 1
    assert truth <= fit.gap
    assert fit.converged == (fit.gap <= 1e-15) == (not warned(fit, "eps-not-reached"))


@exact_method
def test_weights_match_statsmodels(method):
    A, b = simple(9000)
    w = np.random.default_rng(1).lognormal(size=9000) * (np.arange(9000) % 10 > 0)
    fit = sketchreg.solve(columns(A, b) | {"w": w}, weights="w", method=method)
    expected = sm.WLS(b[w > 0], with_ones(A)[w > 0], w[w > 0]).fit()
    assert_allclose(fit.coef, expected.params, rtol=1e-8, atol=1e-10)
    assert (fit.n_rows, fit.df_resid) == (8100, 8095)
    assert fit.r_squared == pytest.approx(expected.rsquared, rel=1e-10)
    if method != "precondition":
        assert_allclose(fit.std_err, expected.bse, rtol=1e-8)
        assert_allclose(fit.p_value, expected.pvalues, rtol=1e-6)
        assert_allclose(np.column_stack([fit.conf_low, fit.conf_high]), expected.conf_int())
    scores = sketchreg.leverage(A, weights=w).leverage
    assert_allclose(scores, hat_values(A * np.sqrt(w)[:, None]), rtol=1e-8, atol=1e-20)


@every_method
def test_several_targets_share_their_passes(method):
    A, b = simple(20_000)
    B = np.column_stack([b, A[:, 0], np.cos(b)])
    fits = sketchreg.solve(A, B, method=method)
    assert fits.coef.shape == (3, 4) and fits.converged
    assert_allclose(fits[1].coef, [1, 0, 0, 0], atol=1e-12)
    for i in (0, 2):
        assert true_gap(A, B[:, i], fits[i].coef) <= (fits[i].gap or 0.01)


def test_a_matrix_that_wants_an_intercept_warns():
    A, b = simple()
    assert warned(sketchreg.solve(A, b + 1), "no-intercept")
    assert not sketchreg.solve(A, b).warnings


@pytest.mark.parametrize(("d", "tolerance"), [(5, 1e-8), (260, 0.1)])
def test_condition_number(d, tolerance):
    A, b = simple(2000, d)
    design = with_ones(A + 3)
    expected = np.linalg.cond(design / np.linalg.norm(design, axis=0))
    found = sketchreg.solve(A + 3, b, intercept=True).condition_number
    assert found == pytest.approx(expected, rel=tolerance)


@pytest.mark.parametrize("name", ["flights.parquet", "flights.h5"])
def test_flights_match_statsmodels(flights, name):
    import pandas as pd

    features = ["dep_delay", "air_time", "distance"]
    frame = pd.read_parquet(flights / "flights.parquet")[[*features, "arr_delay"]].dropna()
    expected = sm.OLS(frame["arr_delay"], sm.add_constant(frame[features])).fit()
    fit = sketchreg.solve(flights / name, "arr_delay", features=",".join(features))
    assert (fit.n_rows, fit.n_dropped, fit.passes) == (327_346, 9430, 1)
    assert_allclose(fit.coef, expected.params, rtol=1e-9)
    assert_allclose(fit.std_err, expected.bse, rtol=1e-9)


@exact_method
def test_microsecond_timestamps_keep_their_residual_and_their_rank(method):
    rng = np.random.default_rng(0)
    start, length = rng.integers(0, 10**9, 5000), rng.integers(0, 20, 5000)
    wait = 3 * length + rng.integers(0, 4, 5000)
    epoch = 1_700_000_000_000_000
    table = {"start": epoch + start, "end": epoch + start + length, "y": epoch + wait}
    fit = sketchreg.solve(table, method=method, eps=1e-10)
    expected = lstsq(with_ones(np.column_stack([start, length])), wait)[2]
    assert fit.rank == 3 and fit.coef[2] == pytest.approx(expected, rel=1e-6)
    # The intercept cannot be printed finely enough to promise that eps.
    assert (fit.stop_reason, fit.converged) == ("rounding-floor", False)
