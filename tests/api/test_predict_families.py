"""What becomes of a family's fit: predictions, metrics, tables, plots and leverages."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import metrics

import sketchreg
from sketchreg import DataError
from sketchreg.inference import metrics as our_metrics
from tests.helpers import ROOT, strict_json, warned, with_ones, write_csv, write_parquet
from tests.smooth_helpers import FAMILIES, claims, peer_fit


@pytest.mark.parametrize("name", FAMILIES)
def test_means_intervals_and_deviance_are_statsmodels(name, tmp_path, small_blocks):
    options, family = FAMILIES[name]
    old, new, path = (
        claims(options["family"], 600),
        claims(options["family"], 900, 1),
        tmp_path / "m.json",
    )
    sketchreg.solve(
        old, "y", features="x", offset="log(exposure)", vcov=True, output=path, **options
    )
    peer = peer_fit(old.y, with_ones(old.x), family, offset=np.log(old.exposure))
    given = {"exog": with_ones(new.x), "offset": np.log(new.exposure).to_numpy()}
    small_blocks()
    found, expected = (
        sketchreg.predict(path, new, interval="confidence"),
        peer.get_prediction(**given),
    )
    assert_allclose(found.prediction, expected.predicted_mean, rtol=1e-8)
    is_normal = options["family"] not in ("gamma", "tweedie")
    assert_allclose(
        np.c_[found.low, found.high], expected.conf_int(), rtol=1e-7 if is_normal else 2e-3
    )
    assert_allclose(found.columns["residual"], new.y - found.prediction)
    linear = sketchreg.predict(path, new, scale="link").prediction
    assert_allclose(linear, peer.predict(**given, which="linear"), atol=1e-8)
    deviance = family.deviance(new.y.to_numpy(), found.prediction)
    assert found.metrics[0]["loss"] == pytest.approx(deviance / 900)


@pytest.mark.parametrize("most_scores", [1 << 17, 400])
def test_a_binary_classifier(most_scores, tmp_path, cli, small_blocks, monkeypatch):
    monkeypatch.setattr(our_metrics, "_MOST_SCORES", most_scores)
    table, path = claims("binomial"), tmp_path / "m.json"
    y, table["x"] = table.y, table.x.round(3)
    data = write_csv(tmp_path / "a.csv", table.assign(y=np.where(y, "yes", "no")))
    sketchreg.solve(data, formula="y ~ x + town", family="binomial", output=path)
    small_blocks()
    found = sketchreg.predict(path, table.drop(columns="y"))
    p = found.prediction
    assert found.columns["class"].tolist() == np.where(p > 0.5, "yes", "no").tolist()
    scored = strict_json(cli("predict", path, data, "--metrics", "--format=json").out)
    assert scored["loss"] == pytest.approx(2 * metrics.log_loss(y, p))
    assert scored["accuracy"] == metrics.accuracy_score(y, p > 0.5)
    assert scored["auc"] == pytest.approx(
        metrics.roc_auc_score(y, p), 1e-12 if most_scores > 400 else 1e-3
    )


@pytest.mark.parametrize("options", [{}, {"by": "w"}, {"ridge": [0.0, 1e-9]}])
def test_a_multinomial_model(options, tmp_path, cli):
    table, path = claims("poisson", 900), tmp_path / "m.jsonl"
    sketchreg.solve(table, "town", features="y", family="multinomial", output=path, **options)
    expected = np.empty((900, 4))
    for _, rows in table.groupby(table.w * ("by" in options)):
        peer = sm.MNLogit(pd.factorize(rows.town, sort=True)[0], with_ones(rows.y))
        expected[rows.index] = peer.fit(disp=0, tol=1e-12).predict()
    table.loc[0, "y"], expected[0] = np.nan, np.nan
    found = sketchreg.predict(path, table)
    assert_allclose(found.prediction[:, -4:], expected, rtol=1e-7)
    assert found.metrics[-1]["loss"] == pytest.approx(
        2 * metrics.log_loss(table.town[1:], expected[1:])
    )
    if "ridge" not in options:
        likeliest = np.array(list("abcd"))[expected[1:].argmax(axis=1)]
        assert found.columns["class"].tolist() == [None, *likeliest]
        assert found.metrics[0]["accuracy"] == np.mean(likeliest == table.town[1:])
        header = cli("predict", path, write_csv(tmp_path / "a.csv", table)).out.split()[0]
        assert header == "row,prediction[a],prediction[b],prediction[c],prediction[d],class"
    with pytest.raises(DataError, match="every class"):
        sketchreg.predict(json.loads(path.read_text().splitlines()[1]), table)


@pytest.mark.parametrize(
    ("options", "loss"),
    [
        ({"quantile": 0.8}, lambda r: metrics.mean_pinball_loss(r, 0 * r, alpha=0.8)),
        ({"loss": "l1"}, lambda r: np.abs(r).mean()),
        (
            {"loss": "huber", "delta": 1},
            lambda r: np.where(abs(r) < 1, r * r / 2, abs(r) - 0.5).mean(),
        ),
        ({"loss": "lp", "power": 3}, lambda r: np.mean(np.abs(r) ** 3) ** (1 / 3)),
        ({"loss": "linf", "by": "town"}, lambda r: np.abs(r).max()),
    ],
)
def test_each_model_is_scored_by_its_own_loss(options, loss, small_blocks):
    fit = sketchreg.solve(claims("gamma", 500), "y", features="x", **options)
    small_blocks()
    found = sketchreg.predict(fit, claims("gamma", 900, 1))
    assert found.metrics[0]["loss"] == pytest.approx(loss(found.columns["residual"]))


def test_stored_models_with_links_keep_their_predictions():
    rows = {"x": [0.0, 1.0], "exposure": [1.0, 2.0]}
    folder = ROOT / "tests" / "storage" / "fixtures"
    stored = json.loads((folder / "fit-v2-poisson.json").read_text())
    expected = np.exp(with_ones(rows["x"]) @ stored["coef"]) * rows["exposure"]
    assert stored["format_version"] == 2
    assert_allclose(sketchreg.predict(folder / "fit-v2-poisson.json", rows).prediction, expected)
    found = sketchreg.predict(folder / "fits-v2-multinomial.jsonl", rows)
    assert_allclose(found.prediction.sum(axis=1), 1)
    assert found.columns["class"].tolist() == ["none", "many"]


def test_ratios_are_only_for_tables(cli, tmp_path):
    data, path = write_parquet(tmp_path / "a.parquet", claims("poisson")), tmp_path / "m.json"
    model = "-y", "y", "-x", "x", "--family", "poisson"
    done = cli("solve", data, *model, "--exponentiate", "-o", path, "--plot", tmp_path / "p.svg")
    fit = sketchreg.solve(data, "y", features="x", family="poisson")
    assert_allclose(json.loads(path.read_text())["coef"], fit.coef)
    [row] = (line.split()[1:] for line in done.out.splitlines() if line.startswith("x "))
    ratio, ends = np.exp(fit.coef[1]), np.exp([fit.conf_low[1], fit.conf_high[1]])
    assert_allclose(
        np.array(row[:3] + row[4:], float), [ratio, ratio * fit.std_err[1], fit.t[1], *ends], 1e-3
    )
    assert "rate ratio" in done.out and "deviance residual" in (tmp_path / "p.svg").read_text()
    text = cli("table", path, "--exponentiate").out
    assert all(
        part in text for part in ("Poisson", "rate ratio", f"{ratio:.2f}***", f"{fit.aic:,.1f}")
    )


@pytest.mark.parametrize("absorbs", [False, True])
@pytest.mark.parametrize("name", ["logit", "poisson", "gamma"])
def test_influence_is_statsmodels(name, absorbs):
    options, family = FAMILIES[name]
    table, absorbs = claims(options["family"], 500), absorbs and name != "gamma"
    model = {"features": "x", "absorb": "town"} if absorbs else {"features": "x,town"}
    found = sketchreg.leverage(
        table, "y", influence=True, offset="log(exposure)", **model, **options
    )
    A = np.column_stack([table.x, pd.get_dummies(table.town)]).astype(float)
    peer = peer_fit(table.y, A, family, offset=np.log(table.exposure))
    influence = peer.get_influence(observed=False)
    assert_allclose(found.leverage, influence.hat_matrix_diag, rtol=1e-7)
    assert_allclose(found.columns["residual"], peer.resid_response, atol=1e-8)
    assert_allclose(found.columns["cooks_distance"], influence.cooks_distance[0], rtol=1e-5)
    if name != "gamma":
        assert_allclose(found.columns["studentized"], influence.resid_studentized, rtol=1e-6)


@pytest.mark.parametrize(("fitted", "new"), [(["no", "yes"], ["No", "Yes"]), ([0, 1], [2, 3])])
def test_targets_in_another_coding_are_not_scored_in_silence(fitted, new):
    table = claims("binomial", 300)
    codes = table.y.astype(int)
    fit = sketchreg.solve(
        table.assign(y=np.take(fitted, codes)), "y", features="x", family="binomial"
    )
    table["y"] = np.take(new, codes)
    with pytest.raises(DataError, match="in 300 rows the target is not"):
        sketchreg.predict(fit, table, metrics=True)
    table.loc[100:, "y"] = np.take(fitted, codes)[100:]
    found = sketchreg.predict(fit, table, metrics=True)
    assert found.metrics[0]["n_rows"] == 200 and "100 rows" in warned(found, "unscored-rows")[0]


def test_other_codes_labels_and_offsets_as_arrays():
    table = claims("binomial", 300)[["x", "y"]]
    plain, coded = sketchreg.solve(table, family="binomial"), table.assign(y=table.y + 1)
    for fit in (
        sketchreg.solve(coded, "y", categorical="y", family="binomial"),
        sketchreg.solve(coded, formula="C(y) ~ x", family="binomial"),
        sketchreg.solve(table[["x"]], table.y.map({0: "1", 1: "2"}), family="binomial"),
    ):
        assert fit.classes == ["1", "2"] and fit.coef == pytest.approx(plain.coef)
    A, offset = table[["x"]].to_numpy(), np.linspace(0, 1, 300)
    fit = sketchreg.solve(A, table.y, offset=offset, family="poisson")
    for given in (offset, 0):
        found = sketchreg.predict(fit, A, offset=given).prediction
        assert_allclose(found, np.exp(A @ fit.coef + given))


def test_each_class_is_tested_against_the_base():
    fits = sketchreg.solve(
        claims("poisson", 400), "town", features="y", family="multinomial", test="y = 0"
    )
    assert fits[0].tests is None and not fits[0].warnings
    lines = [line for line in sketchreg.format_table(fits).splitlines() if line.startswith("test")]
    for fit, line in zip(fits[1:], lines, strict=True):
        assert f"for {fit.outcome}" in line and f"= {fit.t[1] ** 2:.5g}" in line
