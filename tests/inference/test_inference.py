import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import stdtr, stdtrit

import sketchreg
from sketchreg.inference import student
from sketchreg.kernels.keyed_sums import KeyedSums
from tests.helpers import columns, simple, slow, warned, with_ones

FEATURES = "dep_delay,air_time,distance,carrier,origin"


@pytest.fixture(scope="module")
def frame(flights):
    names = [*FEATURES.split(","), "arr_delay", "dest", "hour"]
    return pd.read_parquet(flights / "flights.parquet")[names].dropna()


@pytest.fixture(scope="module", params=[None, "hour"])
def peer(request, frame):
    dummies = pd.get_dummies(frame[FEATURES.split(",")], drop_first=True, dtype=float)
    weights = frame[request.param] if request.param else 1.0
    return request.param, sm.WLS(frame.arr_delay, sm.add_constant(dummies), weights).fit()


@pytest.mark.parametrize("se", ["classic", slow("hc0"), "hc1", slow("hc2"), "hc3", "cluster"])
def test_flights_match_statsmodels(flights, frame, peer, se):
    weights, expected = peer
    options = {"cluster": "dest"} if se == "cluster" else {"se": se}
    path = flights / "flights.parquet"
    fit = sketchreg.solve(
        path, "arr_delay", features=FEATURES, weights=weights, vcov=True, **options
    )
    if se == "cluster":
        expected = expected.get_robustcov_results("cluster", groups=pd.factorize(frame.dest)[0])
        assert fit.n_clusters == 104
    elif se != "classic":
        expected = expected.get_robustcov_results(se.upper())
    assert fit.names[4] == "carrier[AA]" and fit.passes == 1 + (se != "classic")
    assert_allclose(fit.coef, expected.params, rtol=1e-8)
    assert_allclose(fit.std_err, expected.bse, rtol=1e-8)
    assert_allclose(fit.p_value, expected.pvalues, rtol=1e-5, atol=1e-300)
    assert_allclose(fit.vcov, expected.cov_params(), rtol=1e-6, atol=1e-14)


def test_flights_cooks_distances_match_statsmodels(flights, frame, peer):
    weights, fitted = peer
    expected = sm.OLS(fitted.model.wendog, fitted.model.wexog).fit().get_influence()
    path = flights / "flights.parquet"
    found = sketchreg.leverage(
        path, "arr_delay", features=FEATURES, weights=weights, influence=True
    )
    kept = {name: values[frame.index] for name, values in found.columns.items()}
    assert_allclose(kept["leverage"], expected.hat_matrix_diag, rtol=1e-8)
    assert_allclose(kept["residual"], fitted.resid, atol=1e-8)
    assert_allclose(kept["cooks_distance"], expected.cooks_distance[0], rtol=1e-7, atol=1e-17)


def test_studentized_residuals_and_ranking():
    A, b = simple(200)
    expected = sm.OLS(b, with_ones(A)).fit().get_influence().resid_studentized_external
    top = sketchreg.leverage(columns(A, b), top=5, rank_by="studentized")
    assert top.row.tolist() == np.argsort(-abs(expected))[:5].tolist()
    assert_allclose(top.columns["studentized"], expected[top.row])


@pytest.mark.parametrize("options", [{}, {"se": "hc1"}, {"se": "hc3"}, {"cluster": "g"}])
def test_frequency_weights_are_repeated_rows(options):
    A, b = simple(300)
    counts = np.arange(300) % 4
    data = columns(A, b) | {"g": np.arange(300) // 7}
    repeated = {name: np.repeat(values, counts) for name, values in data.items()}
    expected = sketchreg.solve(repeated, features="x*", **options)
    fit = sketchreg.solve(data, features="x*", weights=counts, weight_kind="frequency", **options)
    assert (fit.df_resid, fit.n_clusters) == (expected.df_resid, expected.n_clusters)
    assert_allclose(fit.conf_low, expected.conf_low)
    with pytest.raises(sketchreg.DataError, match="not a whole number"):
        sketchreg.solve(data, weights=counts / 2, weight_kind="frequency")


def test_leverage_one_is_said_wherever_it_divides():
    A, b = simple(300)
    A[:, 3] = np.arange(300) == 7
    for se in ("hc1", "hc2", "hc3"):
        fit = sketchreg.solve(columns(A, b), se=se)
        assert np.isfinite(fit.std_err).all() and bool(warned(fit, "leverage-one")) == (se != "hc1")
    found = sketchreg.leverage(columns(A, b), influence=True)
    assert warned(found, "leverage-one")
    assert np.flatnonzero(np.isnan(found.columns["cooks_distance"])).tolist() == [7]


def test_huge_cluster_ids_stay_apart_and_spill(monkeypatch, small_blocks, tmp_path):
    A, b = simple(6000)
    groups, B = np.arange(6000) % 1000, np.column_stack([b, np.cos(b)])
    data = columns(np.column_stack([A, A[:, 0]])) | {"id": 2**60 + groups, "u": b, "v": B[:, 1]}
    monkeypatch.setattr(KeyedSums, "row_bytes", staticmethod(lambda width: 1 << 21))
    small_blocks()
    fits = sketchreg.solve(data, ["u", "v"], cluster="id", memory="600M", temp_dir=tmp_path)
    for fit, target in zip(fits, B.T):
        expected = sm.OLS(target, with_ones(A)).fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert fit.n_clusters == 1000 and np.isnan(fit.std_err[5])
        assert_allclose(fit.std_err[:5], expected.bse)


def test_keyed_sums_spill_as_deep_as_they_must():
    rng = np.random.default_rng(0)
    keys, values = rng.integers(0, 3000, 20_000).astype(np.uint64), rng.random((20_000, 2))
    sums = KeyedSums(2, 64, None, has_tags=True)
    sums.add(keys, values, tags=keys % 7)
    found = np.zeros((3000, 2))
    for some, totals, tags in sums.drain():
        assert len(some) <= 64 and not found[some].any() and (some % 7 == tags.T).all()
        found[some] = totals
    assert_allclose(found[:, 1], np.bincount(keys.astype(int), values[:, 1]))


@pytest.mark.parametrize("df", [19_999, 20_000, 123_456, 10**8, 10**13])
def test_students_t_matches_scipy(df):
    t = np.array([0, 1e-9, *np.linspace(-37, 37, 300), 1e3, np.inf, np.nan])
    np.testing.assert_allclose(student.two_sided_p(t, df), 2 * stdtr(df, -abs(t)), 1e-11, 1e-300)
    assert student.t_critical(df) == pytest.approx(stdtrit(df, 0.975), 1e-12)
