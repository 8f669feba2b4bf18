import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import sketchreg
from sketchreg.dense.interior import interior_point
from sketchreg.dense.l1 import solve_l1
from sketchreg.solvers.quantile import exact
from tests.helpers import columns, reference_data, run_measured, simple, warned, with_ones
from tests.quantile_helpers import FAMILIES, best_loss, highs, loss, quantile_problem

TAUS = [0.01, 0.25, 0.5, 0.99]


@pytest.fixture
def hold(monkeypatch, small_blocks):
    """Call it to hold so few rows that small data take the out-of-core path."""

    def limit(rows, together=9):
        small_blocks(2000)
        monkeypatch.setattr(exact, "plan_rows", lambda *_: (rows // 2, rows, together))

    return limit


def check(fit, A, b, best):
    found = loss(A, b, fit.coef, fit.quantile)
    assert fit.converged and fit.gap_kind == "certified"
    assert found == pytest.approx(best, rel=1e-9)
    assert found / best - 1 <= fit.gap <= 1e-6
    assert fit.objective == pytest.approx(found, rel=max(fit.gap, 1e-12))


@pytest.mark.parametrize("method", ["exact", "cutting-plane"])
def test_the_published_fits(method):
    folder, n_fits = reference_data("quantile"), 0
    for facts in json.loads((folder / "expected.json").read_text())["sets"].values():
        table = pd.read_csv(folder / facts["file"], float_precision="round_trip")
        taus = [expected["tau"] for expected in facts["fits"]]
        fits = sketchreg.solve(table, facts["response"], quantile=taus, method=method)
        for fit, expected in zip(fits, facts["fits"], strict=True):
            n_fits += 1
            assert fit.converged
            assert fit.objective == pytest.approx(expected["loss"], rel=fit.eps or 1e-9)
            if expected["unique"] and method == "exact":
                assert_allclose(fit.coef, expected["coefficients"], rtol=1e-8, atol=1e-11)
    assert n_fits == 15


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("rows", [None, 3000])
def test_matches_highs_in_memory_and_out_of_core(family, rows, hold):
    A, b = quantile_problem(family)
    if rows:
        hold(rows)
    for fit in sketchreg.solve(columns(A, b), quantile=TAUS, threads=2):
        check(fit, with_ones(A), b, best_loss(family, fit.quantile))
        assert 2 <= fit.passes <= 8 if rows else fit.passes <= 2


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", range(1, 5))
def test_matches_highs_on_more_seeds(family, seed, hold):
    A, b = quantile_problem(family, 50_000, 8, seed)
    hold([4000, 16_000][seed % 2])
    for fit in sketchreg.solve(columns(A, b), quantile=[0.01, 0.1, 0.5, 0.9, 0.99], seed=seed):
        check(fit, with_ones(A), b, best_loss(family, fit.quantile, 50_000, 8, seed))


def check_flights(flights, n_rows, taus):
    names = ["dep_delay", "air_time", "distance", "hour"]
    table = pd.read_parquet(flights / "flights.parquet")[[*names, "arr_delay"]].dropna()[:n_rows]
    for target, features in (("arr_delay", names), ("dep_delay", ["hour"])):
        A, b = with_ones(table[features].to_numpy()), table[target].to_numpy()
        for fit in sketchreg.solve(table, target, features=features, quantile=taus):
            assert fit.passes > 1
            check(fit, A, b, highs(A, b, fit.quantile))


def test_flights_with_their_ties(flights, hold):
    hold(4000)
    check_flights(flights, 20_000, [0.01, 0.5, 0.99])


@pytest.mark.slow
def test_all_the_flights(flights):
    check_flights(flights, None, [0.01, 0.5, 0.99])


def test_the_default_plan_takes_two_passes_for_several_quantiles():
    A, b = quantile_problem("student", 200_000, 4)
    fits = sketchreg.solve(columns(A, b), quantile="0.1,0.5,0.9")
    assert [(fit.passes, fit.fit) for fit in fits] == [(2, "q=0.1"), (2, "q=0.5"), (2, "q=0.9")]
    for fit in fits:
        # At an optimum, tau n lies between the counts of negative and of non-positive residuals.
        r = b - with_ones(A) @ fit.coef
        assert (r < -1e-9).sum() <= fit.quantile * len(b) <= (r < 1e-9).sum()
        null = loss(np.ones((len(b), 1)), b, [np.quantile(b, fit.quantile)], fit.quantile)
        assert fit.r_squared == pytest.approx(1 - fit.objective / null, abs=5e-4)


def test_quantiles_take_turns_when_memory_is_short(hold):
    A, b = quantile_problem("student")
    hold(3000, together=1)
    for fit in sketchreg.solve(columns(A, b), quantile=TAUS):
        check(fit, with_ones(A), b, best_loss("student", fit.quantile))


def test_weights(hold):
    A, b = quantile_problem("student")
    w = np.random.default_rng(0).lognormal(size=len(b)) * (np.arange(len(b)) % 7 > 0)
    hold(3000)
    fit = sketchreg.solve(columns(A, b), weights=w, quantile=0.3)
    weighted = with_ones(A) * w[:, None], b * w
    check(fit, *weighted, highs(*weighted, 0.3))


@pytest.mark.parametrize("collinear", ["drop", "min-norm"])
def test_collinear_columns(collinear, hold):
    A, b = quantile_problem("student")
    more = np.column_stack([A, A[:, 0], np.full(len(b), 0.1), np.zeros(len(b))])
    hold(3000)
    fit = sketchreg.solve(columns(more, b), quantile=0.25, collinear=collinear)
    check(fit, with_ones(more), b, best_loss("student", 0.25))
    assert fit.rank == 7 and warned(fit, "rank-deficient")
    assert np.isnan(fit.coef[7]) if collinear == "drop" else np.isclose(*fit.coef[[1, 7]])


def test_outliers_do_not_cost_the_coefficients_their_digits(hold):
    A, b = quantile_problem("outliers")
    hold(3000)
    tame = sketchreg.solve(columns(A, np.minimum(b, 1000)), loss="l1")
    assert_allclose(sketchreg.solve(columns(A, b), loss="l1").coef, tame.coef, atol=1e-6)


@pytest.mark.parametrize("method", ["exact", "sample", "cutting-plane"])
@pytest.mark.parametrize("coef", [(2, 1, -3, 0.1, 7), (0, 0, 0, 0, 0), (5, 0, 0, 0, 0)])
def test_exact_fits(method, coef, hold):
    A = simple(9000)[0]
    hold(3000)
    fit = sketchreg.solve(columns(A, with_ones(A) @ coef), quantile=0.3, method=method)
    assert_allclose(fit.coef, coef, atol=1e-11)
    assert (fit.converged, fit.stop_reason) == (True, "exact-fit") and fit.passes <= 3


@pytest.mark.parametrize("method", ["exact", "sample", "sketch", "cutting-plane"])
@pytest.mark.parametrize("n", [1, 5, 20])
def test_no_more_rows_than_columns(method, n):
    A, b = simple(n, 20)
    fit = sketchreg.solve(A, b, loss="l1", method=method)
    assert fit.converged
    assert_allclose(fit.coef, np.linalg.pinv(A) @ b, atol=1e-8)


def test_l1_is_twice_the_median_loss_and_targets_share_passes():
    A, b = quantile_problem("student")
    first, second = sketchreg.solve(A, np.column_stack([b, -b]), loss="l1", intercept=True)
    assert (first.loss, first.quantile, first.passes) == ("l1", None, 1)
    assert first.objective == pytest.approx(2 * best_loss("student", 0.5), rel=1e-11)
    assert_allclose(second.coef, -first.coef)


@pytest.mark.parametrize("max_passes", [1, 2])
def test_a_run_stopped_early_is_not_certified(max_passes, hold):
    A, b = quantile_problem("student")
    hold(200)
    fit = sketchreg.solve(columns(A, b), quantile=0.5, max_passes=max_passes)
    assert (fit.converged, fit.passes) == (False, max_passes) and warned(fit, "eps-not-reached")
    truth = loss(with_ones(A), b, fit.coef, 0.5) / best_loss("student", 0.5) - 1
    assert truth <= (fit.gap or 0.1)


@pytest.mark.parametrize(("n", "tolerance"), [(5000, 1e-9), (100_000, 0.02)])
def test_kernel_standard_errors(n, tolerance):
    features, b = quantile_problem("unequal-variance", n, 3)
    A, tau = with_ones(features), 0.8
    fit = sketchreg.solve(columns(features, b), quantile=tau, se="kernel")
    r, q = b - A @ fit.coef, stats.norm.ppf(tau)
    h = (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(q) ** 2 / (2 * q**2 + 1) / n) ** (1 / 3)
    width = np.diff(stats.norm.ppf([tau - h, tau + h])) * min(r.std(ddof=1), stats.iqr(r) / 1.34)
    J = np.linalg.inv(A.T * stats.norm.pdf(r, scale=width) @ A)
    expected = np.sqrt(tau * (1 - tau) * np.diag(J @ A.T @ A @ J))
    assert_allclose(fit.std_err, expected, rtol=tolerance)
    assert fit.se_kind == "kernel" and not fit.warnings


def test_kernel_errors_under_skewed_weights_barely_depend_on_the_seed():
    A, b = quantile_problem("student", 60_000, 3)
    w = np.random.default_rng(1).lognormal(0, 3, len(b))
    fits = [sketchreg.solve(A, b, weights=w, loss="l1", se="kernel", seed=s) for s in range(5)]
    errors = np.array([fit.std_err for fit in fits])
    assert (np.ptp(errors, axis=0) < 0.1 * errors.mean(axis=0)).all()


def test_ties_leave_no_density_for_standard_errors():
    fit = sketchreg.solve(columns(*quantile_problem("mostly-zeros")), quantile=0.5, se="kernel")
    assert fit.std_err is None and warned(fit, "tied-residuals")


@pytest.mark.parametrize("solver", [interior_point, solve_l1])
def test_the_solvers_in_memory(solver):
    features, b = quantile_problem("student", 15_000, 3)
    A, c = with_ones(features), np.array([300.0, -200.0, 0.0, 50.0])
    x, y = solver(A, b, 0.3, c)
    assert y.min() >= -0.7 and y.max() <= 0.3 + 1e-12
    assert_allclose(y @ A, -c, atol=1e-6)
    assert loss(A, b, x, 0.3) - c @ x == pytest.approx(y @ b, rel=1e-10)
    assert solver(A, b, 0.3, 1000 * c, 1e6) is None


@pytest.mark.parametrize(
    ("rows", "mib"), [(1_500_000, 170), pytest.param(20_000_000, 256, marks=pytest.mark.slow)]
)
def test_stays_within_memory_by_taking_more_passes(tmp_path, rows, mib):
    path = tmp_path / "a.h5"
    sketchreg.generate(path, rows=rows, cols=20, design="heavy-tailed")
    out, peak = run_measured(
        "solve", path, "--quantile", 0.5, "--memory", f"{mib}M", "--format=json"
    )
    path.unlink()
    fit = json.loads(out)
    print(f"{fit['passes']} passes, {fit['seconds']:.1f} s, {peak:.0f} MiB, gap {fit['gap']:.1e}")
    assert peak <= mib and fit["passes"] <= 5 and fit["gap"] <= 1e-10
