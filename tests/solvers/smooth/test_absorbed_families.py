"""Binomial and Poisson models with fixed effects."""

import numpy as np
import pandas as pd
import pyfixest as pf
import pytest
from numpy.testing import assert_allclose

import sketchreg
from tests.helpers import reference_data, warned
from tests.smooth_helpers import FAMILIES, claims

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
TIGHT = {"iwls_tol": 1e-14, "iwls_maxiter": 100, "demeaner": pf.MapDemeaner(fixef_tol=1e-12)}


def trade(n_countries=14, n_years=5, seed=0):
    """Flows of very different sizes, a third of them zero, and some pairs that never trade."""
    rng = np.random.default_rng(seed)
    i, j, year = (each.ravel() for each in np.indices((n_countries, n_countries, n_years)))
    table = pd.DataFrame({"i": i, "j": j, "year": year, "tariff": rng.random(len(i))})
    table["pact"] = 1.0 * (year >= rng.integers(0, 12, (n_countries, n_countries))[i, j])
    size, ties = rng.normal(8, 2.5, n_countries), rng.normal(0, 2, (n_countries, n_countries))[i, j]
    mean = np.exp(size[i] + size[j] + ties + table.pact / 3 - table.tariff)
    flows = mean * rng.gamma(2, 0.5, len(i)) * (ties + rng.normal(size=len(i)) > -1)
    return table.assign(flow=flows, pair=i * n_countries + j)


@pytest.mark.parametrize("vcov", ["hetero", {"CRV1": "pair"}, {"CRV1": "i + j"}])
def test_a_gravity_model_matches_pyfixest(vcov, small_blocks):
    table, formula = trade(), "flow ~ pact + tariff | i^year + j^year + pair"
    errors = {"se": "hc1"} if vcov == "hetero" else {"cluster": vcov["CRV1"].split(" + ")}
    small_blocks()
    fit = sketchreg.solve(table, formula=formula, family="poisson", singletons="drop", **errors)
    peer = pf.fepois(formula, table, vcov=vcov, separation_check=["fe"], **TIGHT)
    assert fit.converged and fit.n_rows == peer._N and fit.n_separated > 0
    assert_allclose(fit.coef, peer.coef(), rtol=1e-7)
    assert_allclose(fit.std_err, peer.se(), rtol=1e-6)
    assert "'pair'" in warned(fit, "separated")[0]


def test_real_sales_match_pyfixest():
    table = pd.read_csv(reference_data("panel") / "Cigar.csv")
    formula = "Sales ~ Price + NDI | State + Year"
    fit = sketchreg.solve(table, formula=formula, family="poisson", cluster="State", weights="Pop")
    peer = pf.fepois(formula, table, vcov={"CRV1": "State"}, weights="Pop", **TIGHT)
    assert_allclose([fit.coef, fit.std_err], [peer.coef(), peer.se()], rtol=1e-7)


@pytest.mark.parametrize("effects", ["firm", "firm,town"])
@pytest.mark.parametrize("name", ["logit", "probit", "cloglog", "poisson"])
def test_effects_give_what_dummies_do(name, effects, tmp_path):
    options = FAMILIES[name][0] | {"offset": "log(exposure)", "weights": "w"}
    table = claims(options["family"], 1200)
    table.loc[table.firm == 7, "y"] = 0
    table["fixed"] = table.firm % 3 * 0.1
    stored = tmp_path / "effects.csv"
    fit = sketchreg.solve(
        table, "y", features="x,time,fixed", absorb=effects, effects=stored, **options
    )
    plain = sketchreg.solve(table, "y", features=f"x,time,{effects}", categorical="firm", **options)
    assert_allclose(fit.coef, [*plain.coef[1:3], np.nan], rtol=1e-8)
    assert_allclose(fit.std_err[:2], plain.std_err[1:3], rtol=1e-6)
    facts = ("deviance", "null_deviance", "aic", "n_rows", "n_separated", "df_resid")
    assert_allclose(*([getattr(each, fact) for fact in facts] for each in (fit, plain)), rtol=1e-9)
    expected = np.where(table.firm == 7, np.nan, sketchreg.predict(plain, table).prediction)
    assert_allclose(sketchreg.predict(fit, table, effects=stored).prediction, expected, rtol=1e-7)


@pytest.mark.parametrize(
    "penalty", [{"ridge": 50}, {"lasso": 30}, {"ridge": 9, "standardize": True}]
)
def test_a_penalty_spares_the_effects(penalty, tmp_path):
    table, stored = claims("poisson", 800), tmp_path / "effects.parquet"
    model = {"features": "x,w", "absorb": "firm,town", "family": "poisson"}
    fit = sketchreg.solve(table, "y", effects=stored, **model, **penalty)
    residuals = sketchreg.predict(fit, table, effects=stored).columns["residual"]
    assert np.abs(pd.Series(residuals).groupby(table.firm).sum()).max() < 1e-7
    A, dummies = (
        table[["x", "w"]].to_numpy(),
        pd.get_dummies(table[["firm", "town"]].astype(str)) * 1.0,
    )
    within = A - dummies @ np.linalg.lstsq(dummies, A)[0]
    scales = within.var(ddof=0).to_numpy() if "standardize" in penalty else 1
    slack = residuals @ A - penalty.get("ridge", 0) * scales * fit.coef
    lasso = penalty.get("lasso", 0)
    assert_allclose(
        slack, np.where(fit.coef, lasso * np.sign(fit.coef), slack.clip(-lasso, lasso)), atol=1e-6
    )


def test_levels_at_an_edge_and_singletons_go_until_none_is_left():
    rows = [(0, 0, 0), (0, 1, 0), (1, 1, 1), (1, 2, 0), (2, 2, 1), (2, 3, 0), (9, 3, 1)]
    chain = pd.DataFrame(rows, columns=["firm", "town", "y"]).assign(x=np.arange(7.0))
    core = claims("binomial", 300).assign(firm=lambda t: t.firm % 4 + 2, town=lambda t: t.w + 2)
    table, model = pd.concat([chain, core[chain.columns]]), {"formula": "y ~ x | firm + town"}
    kept = sketchreg.solve(table, family="binomial", **model)
    dropped = sketchreg.solve(table, family="binomial", singletons="drop", **model)
    assert (kept.n_separated, kept.n_rows, kept.n_singletons) == (6, 301, 0)
    assert dropped.n_separated + dropped.n_singletons == 6 and dropped.n_singletons > 0
    assert_allclose(kept.coef, dropped.coef)
