"""Generalised linear models against statsmodels, glum and scikit-learn."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from sklearn import linear_model

import sketchreg
from sketchreg import DataError, OptionError
from sketchreg.solvers.smooth import survey
from tests.helpers import (
    columns,
    slow,
    warned,
    with_ones,
    write_csv,
    write_parquet,
)
from tests.pages import run_page
from tests.smooth_helpers import FAMILIES, claims, peer_fit

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")
TARGETS = {"binomial": "I(arr_delay > 15)", "gamma": "air_time"}


@pytest.fixture(params=["held", "sampled"])
def size(request, monkeypatch):
    """Small data are fitted in memory, unless the sample is made smaller still."""
    if request.param == "sampled":
        monkeypatch.setattr(survey, "ROWS_PER_TERM", 60)
    return request.param


@pytest.mark.parametrize("month", ["month == 2", slow("month > 0")])
@pytest.mark.parametrize("name", FAMILIES)
def test_real_flights_match_statsmodels(flights, name, month):
    options, family = FAMILIES[name]
    target = TARGETS.get(options["family"], "pmax(arr_delay, 0)")
    formula, path = f"{target} ~ hour + log(distance) + origin", flights / "flights.parquet"
    fit = sketchreg.solve(path, formula=formula, where=month, **options)
    table = pd.read_parquet(path).query(month).dropna(subset=["arr_delay"])
    y = {"binomial": table.arr_delay > 15, "gamma": table.air_time}
    y = y.get(options["family"], table.arr_delay.clip(0)).astype(float)
    A = np.column_stack(
        [table.hour, np.log(table.distance), pd.get_dummies(table.origin).iloc[:, 1:]]
    )
    peer = peer_fit(y, with_ones(A), family)
    assert_allclose(fit.coef, peer.params, rtol=1e-8)
    assert_allclose(fit.std_err, peer.bse, rtol=1e-6)
    assert_allclose([fit.deviance, fit.null_deviance], [peer.deviance, peer.null_deviance], 1e-9)
    assert fit.converged and fit.gap <= 1e-10 and fit.gap_kind == "certified"
    assert fit.passes > 2, "the sample should not have held every row"


def test_real_classes_and_an_estimated_theta_match_statsmodels(size):
    votes = sm.datasets.anes96.load_pandas().data
    fits = sketchreg.solve(votes, formula="PID ~ age + educ + income", family="multinomial")
    peer = smf.mnlogit("PID ~ age + educ + income", votes).fit(disp=0, tol=1e-13)
    assert_allclose(fits.coef[1:], peer.params.T, rtol=1e-8)
    assert_allclose([each.std_err for each in fits[1:]], peer.bse.T, rtol=1e-6)
    assert not fits[0].coef.any() and [each.outcome for each in fits] == fits[0].classes
    assert_allclose([fits[0].aic, fits[0].null_deviance], [peer.aic, -2 * peer.llnull], rtol=1e-7)

    visits, formula = sm.datasets.randhie.load_pandas().data, "mdvis ~ lncoins + idp + disea"
    fit = sketchreg.solve(visits, formula=formula, family="negative-binomial")
    model = smf.negativebinomial(formula, visits)
    peer = model.fit(model.fit(disp=0).params, method="newton", tol=1e-13, disp=0)
    assert_allclose([*fit.coef, 1 / fit.theta], peer.params, rtol=1e-7)
    assert_allclose([fit.log_likelihood, fit.aic], [peer.llf, peer.aic], rtol=1e-11)


@pytest.mark.parametrize("name", FAMILIES)
def test_weights_offsets_categories_and_gaps_together(
    name, size, small_blocks, tmp_path, monkeypatch
):
    # The sample is drawn by a digest of the file, whose bytes differ with each pyarrow.
    monkeypatch.setattr("sketchreg.sources.locations.fingerprint", lambda path: b"claims")
    options, family = FAMILIES[name]
    table = claims(options["family"]).sort_values("y")
    table.loc[table.index[::41], "exposure"] = np.nan
    small_blocks()
    path = write_parquet(tmp_path / "a.parquet", table, row_group_size=700)
    options = options | {"features": "x,time,town", "offset": "log(exposure)", "weights": "2 * w"}
    table = table.dropna()
    A = with_ones(
        np.column_stack([table.x, table.time - 1.7e9, pd.get_dummies(table.town).iloc[:, 1:]])
    )
    given = {"offset": np.log(table.exposure)}
    for kind, weights in (("analytic", "var_weights"), ("frequency", "freq_weights")):
        fit = sketchreg.solve(path, "y", weight_kind=kind, **options)
        peer = peer_fit(table.y, A, family, **given, **{weights: 2 * table.w})
        assert_allclose(fit.coef[1:], peer.params[1:], rtol=1e-8)
        assert_allclose(fit.std_err[1:], peer.bse[1:], rtol=1e-6)
        assert_allclose(
            [fit.deviance, fit.null_deviance], [peer.deviance, peer.null_deviance], 1e-7
        )
        assert fit.n_rows == len(table) and fit.dispersion == pytest.approx(peer.scale, rel=1e-6)
    if options["family"] in ("binomial", "poisson", "negative-binomial"):
        assert fit.aic == pytest.approx(peer.aic, rel=1e-10)


@pytest.mark.parametrize("name", FAMILIES)
def test_robust_errors_and_tests(name, size):
    options, family = FAMILIES[name]
    table = claims(options["family"])
    A, options = with_ones(table[["x", "w"]]), options | {"features": "x,w"}
    peer = peer_fit(table.y, A, family, cov_type="HC0")
    assert_allclose(sketchreg.solve(table, "y", se="hc0", **options).std_err, peer.bse, rtol=1e-6)
    fit = sketchreg.solve(table, "y", cluster="firm", test="x = 0.5, w = 0", **options)
    peer = peer_fit(table.y, A, family, cov_type="cluster", cov_kwds={"groups": table.firm})
    assert_allclose(fit.std_err, peer.bse, rtol=1e-6)
    wald = peer.wald_test((np.eye(3)[1:], [0.5, 0]), use_f=False, scalar=True)
    if options["family"] in ("gamma", "tweedie"):
        assert fit.tests[0]["statistic"] == pytest.approx(wald.statistic / 2, rel=1e-5)
    else:
        found = [fit.tests[0]["statistic"], fit.tests[0]["p_value"], *fit.p_value, *fit.conf_low]
        assert_allclose(
            found, [wald.statistic, wald.pvalue, *peer.pvalues, *peer.conf_int()[0]], 1e-3
        )


def test_hc3_and_a_multinomials_clusters():
    table = claims("poisson", 300)
    A = with_ones(table.x)
    peer = peer_fit(table.y, A, sm.families.Poisson())
    scores = A * (peer.resid_response / (1 - peer.get_hat_matrix_diag())).to_numpy()[:, None]
    V = np.asarray(peer.cov_params())
    fit = sketchreg.solve(table, "y", features="x", family="poisson", se="hc3", vcov=True)
    assert_allclose(fit.vcov, V @ scores.T @ scores @ V, rtol=1e-7)
    fits = sketchreg.solve(table, "town", features="x", family="multinomial", cluster="firm")
    kinds = {"cov_type": "cluster", "cov_kwds": {"groups": table.firm}}
    peer = sm.MNLogit(pd.factorize(table.town, sort=True)[0], A).fit(disp=0, tol=1e-13, **kinds)
    assert_allclose([each.std_err for each in fits[1:]], peer.bse.T, rtol=1e-6)


def test_shares_with_trials_and_the_gamma_likelihood_follow_r():
    table = claims("gamma", 400)
    wins = np.random.default_rng(0).binomial(table.w + 2, 1 / (1 + np.exp(-table.x)))
    table = table.assign(wins=wins, losses=table.w + 2 - wins)
    formula = "I(wins / (wins + losses)) ~ x"
    fit = sketchreg.solve(table, formula=formula, weights="wins + losses", family="binomial")
    peer = peer_fit(table[["wins", "losses"]], with_ones(table.x), sm.families.Binomial())
    assert_allclose(
        [*fit.std_err, fit.deviance, fit.aic], [*peer.bse, peer.deviance, peer.aic], 1e-8
    )
    fit = sketchreg.solve(table, "y", features="x", family="gamma")
    shape, mean = 400 / fit.deviance, np.exp(with_ones(table.x) @ fit.coef)
    assert fit.aic == pytest.approx(
        6 - 2 * stats.gamma.logpdf(table.y, shape, 0, mean / shape).sum()
    )


@pytest.mark.parametrize("spelled", [["no", "yes"], [False, True], ["FALSE", "TRUE"], ["=a,", "b"]])
def test_a_binary_target_in_any_spelling(spelled, tmp_path):
    table = claims("binomial", 300)[["x", "y"]]
    expected = sketchreg.solve(table, "y", family="binomial")
    path = write_csv(tmp_path / "a.csv", table.assign(y=np.array(spelled)[table.y.astype(int)]))
    assert_allclose(sketchreg.solve(path, "y", family="binomial").coef, expected.coef)
    if spelled[0] == "no":
        fit = sketchreg.solve(path, formula="y ~ x", family="binomial", base="y=yes")
        assert_allclose(fit.coef, -expected.coef)
        assert fit.classes == ["yes", "no"]


@pytest.mark.parametrize(
    ("family", "value"), [("binomial", 2), ("poisson", -1), ("gamma", 0), ("tweedie", -0.25)]
)
def test_a_target_out_of_range_is_shown_with_its_row(family, value):
    table = claims(family, 3000)
    table.loc[2345, "y"] = value
    with pytest.raises(DataError, match=rf"'y', row 2,345 \(from 0\): the value is {value},"):
        sketchreg.solve(table, "y", features="x", family=family)
    assert sketchreg.solve(table, "y", features="x", family=family, where="_row != 2345").converged


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "poisson", "link": "logit"}, "--link log"),
        ({"family": "poisson", "loss": "l1"}, "its own loss"),
        ({"family": "tweedie", "power": 2}, "between 1 and 2"),
        ({"loss": "lp"}, "--power"),
        ({"loss": "lp", "power": 1.2, "se": "hc1"}, "unreliable"),
        ({"exponentiate": True}, "--family"),
        ({"loss": "huber", "absorb": "a"}, "--absorb cannot go with --loss huber"),
        ({"family": "multinomial", "offset": "a"}, "--offset"),
        ({"family": "multinomial", "simplex": True}, "Not built"),
    ],
)
def test_a_senseless_request_is_refused_before_the_data_are_opened(options, words):
    with pytest.raises(OptionError, match=words):
        sketchreg.solve("no-such-file.csv", **options)


@pytest.mark.parametrize(("ridge", "lasso"), [(30, 0), (0, 20), (10, 40)])
@pytest.mark.parametrize("family", ["binomial", "multinomial"])
def test_penalised_classifiers_reach_scikit_learns_objective(family, ridge, lasso, size):
    table = claims("binomial", 1200)
    A = np.column_stack([table.x, table.w, table.x + table.w, np.log(table.exposure)])
    y = table.y if family == "binomial" else table.y + (table.x > table.w / 3)
    fits = sketchreg.solve(A, y, family=family, ridge=ridge or None, lasso=lasso or None)
    penalty = {"C": 1 / (ridge + lasso), "l1_ratio": lasso / (ridge + lasso)}
    if linear_model.LogisticRegression().get_params().get("penalty") == "l2":  # Before 1.8.
        penalty["penalty"] = "elasticnet"
    peer = linear_model.LogisticRegression(solver="saga", tol=1e-9, max_iter=5000, **penalty).fit(
        A, y
    )

    def objective(intercepts, slopes):
        eta = A @ slopes.T + intercepts
        eta = np.column_stack([0 * y, eta]) if family == "binomial" else eta
        loss = np.log(np.exp(eta).sum(axis=1)).sum() - eta[np.arange(len(y)), y.astype(int)].sum()
        return loss + ridge * (slopes**2).sum() / 2 + lasso * np.abs(slopes).sum()

    coef, first = np.atleast_2d(fits.coef), fits if family == "binomial" else fits[0]
    assert objective(coef[:, 0], coef[:, 1:]) == pytest.approx(first.objective, rel=1e-11)
    assert -1e-5 < first.objective / objective(peer.intercept_, peer.coef_) - 1 <= first.gap + 1e-14
    assert first.converged and first.gap < 1e-10


@pytest.mark.parametrize(("family", "power"), [("poisson", 1), ("tweedie", 1.5), ("gamma", 2)])
def test_a_standardised_ridge_is_scikit_learns(family, power, size):
    table = claims(family)
    A = table[["x", "time"]].to_numpy()
    fit = sketchreg.solve(A, table.y, weights=table.w, family=family, ridge=500, standardize=True)
    mean = np.average(A, axis=0, weights=table.w)
    spread = np.sqrt(np.average((A - mean) ** 2, axis=0, weights=table.w))
    settings = {"link": "log", "solver": "newton-cholesky", "tol": 1e-12}
    peer = linear_model.TweedieRegressor(power=power, alpha=500 / table.w.sum(), **settings)
    peer.fit((A - mean) / spread, table.y, table.w)
    assert_allclose(fit.coef[1:] * spread, peer.coef_, rtol=1e-7)


def recipe(kind, family, n, seed=0):
    """Twenty correlated features, with one awkward trait."""
    rng = np.random.default_rng(seed)
    A = rng.standard_t(3, (n, 20)) if kind == "heavy tails" else rng.normal(size=(n, 20))
    A[:, 1:] += 0.9 * A[:, :-1].copy()
    if kind == "rare dummies":
        A[:, -5:] = rng.random((n, 5)) < 40 / n
    size = {"strong signal": 2, "heavy tails": 0.1}.get(kind, 0.5)
    mean = np.exp(A @ rng.normal(size=20) * size / 20**0.5 - 7 * (kind == "rare outcome"))
    return A, 1.0 * (
        rng.random(n) < mean / (1 + mean) if family == "binomial" else rng.poisson(mean)
    )


@pytest.mark.parametrize("seed", [0, slow(1), slow(2)])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(
    "kind", ["plain", "strong signal", "heavy tails", "rare outcome", "rare dummies"]
)
def test_four_passes_are_enough_in_any_order(kind, family, seed):
    A, y = recipe(kind, family, 300_000, seed)
    for order in (slice(None), np.argsort(y, kind="stable"), np.argsort(A[:, 0]))[
        : 3 if seed else 2
    ]:
        fit = sketchreg.solve(A[order], y[order], intercept=True, family=family, eps=1e-8)
        assert fit.converged and fit.passes <= 4 and fit.std_err is not None


@pytest.mark.parametrize("options", [{"family": "binomial"}, {"loss": "huber", "delta": 0.3}])
def test_wide_data_sum_one_hessian(options, monkeypatch):
    A, y = recipe("plain", "binomial", 40_000)
    expected = sketchreg.solve(A, y, intercept=True, **options)
    monkeypatch.setattr(survey, "WIDE", 10)
    fit = sketchreg.solve(A, y, intercept=True, **options)
    assert_allclose([fit.coef, fit.std_err], [expected.coef, expected.std_err], rtol=1e-5)
    assert fit.converged and fit.passes > 6 and fit.iterations <= 3


def test_too_few_passes_give_the_best_so_far(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(survey, "ROWS_PER_TERM", 200)
    path = write_parquet(tmp_path / "a.parquet", claims("poisson")[["x", "y"]])
    done = cli("solve", path, "--family", "poisson", "--max-passes", 2)
    assert done.status == 3 and "NOT CONVERGED (max-passes): gap <=" in done.out


@pytest.mark.parametrize("options", [{"cluster": "firm"}, {"ridge": [1, 9]}, {"se": "hc2"}])
def test_each_group_gets_the_fit_of_its_own_rows(options, size, small_blocks):
    table = claims("poisson")
    table = table.assign(
        y=table.y * (table.town != "d"), z=np.roll(table.y, 1) * (table.town != "d")
    )
    options = options | {"features": "x,w", "family": "poisson", "offset": "log(exposure)"}
    small_blocks()
    fits = sketchreg.solve(table, ["y", "z"], by="town", **options)
    assert "'d'" in warned(fits[0], "unfitted-group")[0]
    alone = [sketchreg.solve(table[table.town == g], ["y", "z"], **options) for g in "abc"]
    for fit, expected in zip(fits, (each for some in alone for each in some), strict=True):
        assert_allclose(fit.coef, expected.coef, rtol=1e-7)
        assert fit.std_err is None or fit.std_err == pytest.approx(expected.std_err, rel=1e-5)


def test_dependent_columns_follow_the_rule_asked_for():
    table = claims("poisson", 500)
    A = np.column_stack([table.x, table.w, 2 * table.x])
    plain = sketchreg.solve(columns(A[:, :2], table.y), family="poisson")
    dropped = sketchreg.solve(columns(A, table.y), family="poisson")
    assert_allclose(
        [dropped.coef, dropped.std_err], np.c_[[plain.coef, plain.std_err], [np.nan] * 2]
    )
    shortest = sketchreg.solve(A, table.y, intercept=True, family="poisson")
    assert_allclose(shortest.coef[[1, 3]], plain.coef[1] * np.array([0.2, 0.4]))


def test_counts_that_vary_too_little_have_no_theta():
    x = np.linspace(0, 1, 200)
    fit = sketchreg.solve({"x": x, "y": np.round(3 + 4 * x)}, family="negative-binomial")
    plain = sketchreg.solve({"x": x, "y": np.round(3 + 4 * x)}, family="poisson")
    assert warned(fit, "no-overdispersion") and fit.coef == pytest.approx(plain.coef, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"quantile": 0.3}, {"loss": "huber", "delta": 1}])
def test_an_offset_is_subtracted_under_other_losses(options):
    table = claims("gamma", 400)
    fit = sketchreg.solve(table, "y", features="x", offset="2 * w", **options)
    moved = sketchreg.solve(table, formula="I(y - 2 * w) ~ x", **options)
    assert_allclose(fit.coef, moved.coef)
    expected = with_ones(table.x) @ fit.coef + 2 * table.w
    assert_allclose(sketchreg.predict(fit, table).prediction, expected)
    assert (fit.to_dict()["format_version"], moved.to_dict()["format_version"]) == (2, 1)


def test_the_manuals_example(tmp_path):
    assert len(run_page("families.md", tmp_path)) == 3
