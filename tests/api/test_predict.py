import json
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn import metrics

import sketchreg
from tests.helpers import columns, simple, strict_json, warned, write_csv, write_hdf5

A, b = simple(3000, 2)
CITIES = np.array(["Lima", "Oslo", "Rome"])[np.arange(3000) % 3]
DATA = columns(A, b + (CITIES == "Oslo")) | {"city": CITIES}


@pytest.fixture
def model(tmp_path):
    fit = sketchreg.solve(DATA, features="city,x0,x1", output=tmp_path / "model.json")
    fitted = np.column_stack([np.ones(3000), A, CITIES == "Oslo", CITIES == "Rome"]) @ fit.coef
    return tmp_path / "model.json", fitted


def test_matches_by_name_and_needs_no_target(model, tmp_path, cli):
    path, fitted = model
    new = write_csv(
        tmp_path / "new.csv", {"id": range(3000), "x1": A[:, 1], "city": CITIES, "x0": A[:, 0]}
    )
    done = cli("predict", path, new, "--keep", "id")
    assert done.out.startswith("row,prediction,id\n")
    assert_allclose([float(line.split(",")[1]) for line in done.out.split()[1:]], fitted)
    assert cli("predict", path, new, "--metrics").status == 1
    assert "The first" in cli("predict", path, new, "--format", "table").out
    assert cli("predict", path, new, "-o", tmp_path / "p.npy").status == 0
    assert_allclose(np.load(tmp_path / "p.npy"), fitted)


def test_residuals_and_held_out_error(model, tmp_path, cli, small_blocks):
    path, fitted = model
    y = np.where(np.arange(3000) < 300, np.nan, DATA["y"])
    small_blocks()
    found = sketchreg.predict(path, DATA | {"y": y})
    assert_allclose(found.prediction, fitted)
    assert_allclose(found.columns["residual"], y - fitted, atol=1e-12)
    pair = y[300:], fitted[300:]
    expected = {"fit": "y", "n_rows": 2700, "rmse": metrics.root_mean_squared_error(*pair)}
    expected |= {"mae": metrics.mean_absolute_error(*pair), "r_squared": metrics.r2_score(*pair)}
    expected["loss"] = metrics.mean_squared_error(*pair)
    new = write_csv(tmp_path / "new.csv", DATA | {"y": y})
    assert strict_json(
        cli("predict", path, new, "--metrics", "--format=json").out
    ) == pytest.approx(expected)
    assert cli("predict", path, new, "--metrics").out.startswith(
        "fit,n_rows,rmse,mae,r_squared,loss\ny,2700,"
    )


def test_an_unseen_level_gets_no_prediction(model):
    found = sketchreg.predict(model[0], {"x0": [0, 0], "x1": [0, 0], "city": ["Kyiv", "Lima"]})
    assert np.isnan(found.prediction).tolist() == [True, False]
    assert "'Kyiv'" in warned(found, "unseen-level")[0]


def test_several_fits_of_a_matrix(tmp_path):
    path = write_hdf5(tmp_path / "a.h5", A=A, b=b)
    fits = sketchreg.solve(path, quantile=[0.1, 0.9], output=tmp_path / "fits.jsonl")
    found = sketchreg.predict(tmp_path / "fits.jsonl", write_hdf5(tmp_path / "new.h5", X=A[:9]))
    assert list(found.columns) == ["row", "prediction[q=0.1]", "prediction[q=0.9]"]
    assert_allclose(found.prediction, A[:9] @ fits.coef.T)
    assert_allclose(sketchreg.predict(fits[0], A).prediction, A @ fits[0].coef)


def test_a_fit_of_format_1_still_predicts():
    path = Path(__file__).parent.parent / "storage" / "fixtures" / "fit-v1.json"
    expected = np.dot(json.loads(path.read_text())["coef"], [1, 100, 10])
    assert sketchreg.predict(path, {"age": [10], "size": [100]}).prediction == pytest.approx(
        [expected]
    )


def test_refusals(model, tmp_path):
    path = model[0]
    with pytest.raises(sketchreg.DataError, match="no column 'x1', which the model uses"):
        sketchreg.predict(path, {"x0": [1], "city": ["Lima"]})
    stored = json.loads(path.read_text())
    for text in (
        "a,b\n",
        "{}",
        "{" * 9999,
        json.dumps(stored | {"coef": [1]}),
        json.dumps(stored | {"design": 3}),
    ):
        path.write_text(text)
        with pytest.raises(sketchreg.DataError, match="not a stored fit"):
            sketchreg.predict(path, DATA)
    path.write_text(json.dumps(stored | {"format_version": 3}))
    with pytest.raises(sketchreg.DataError, match="Upgrade"):
        sketchreg.predict(path, DATA)


@pytest.mark.parametrize("options", [{}, {"quantile": [0.2, 0.8]}, {"method": "sketch"}])
def test_plots_of_fits_keep_names_as_text(tmp_path, options):
    data = {r"$\frac{<b>&$": A[:, 0], "名前\x1b": A[:, 1], "y": b}
    sketchreg.solve(data, plot=tmp_path / "fit.svg", **options)
    ET.parse(tmp_path / "fit.svg")
    panel = "Quantile of y" if "quantile" in options else "Residuals of"
    assert panel in (tmp_path / "fit.svg").read_text()


def test_the_plot_of_leverage_marks_the_top_rows(tmp_path):
    top = sketchreg.leverage(A, top=1, plot=tmp_path / "scores.svg").row[0]
    assert f"row {top} " in (tmp_path / "scores.svg").read_text()
    sketchreg.leverage(A, plot=tmp_path / "scores.png")
    assert (tmp_path / "scores.png").read_bytes().startswith(b"\x89PNG")


def test_groups_with_no_fit_are_counted_and_not_scored():
    table = {"g": list("aaabbb"), "x": [1.0, 2, 3] * 2, "y": [1.0, 3, 2, 900, 901, 905]}
    found = sketchreg.predict(sketchreg.solve(table, by="g", where="g == 'a'"), table)
    assert (found.n_rows, found.n_dropped) == (3, 3)
    assert found.metrics[0]["r_squared"] == pytest.approx(0.25)
    assert warned(found, "unseen-level")


def test_a_level_that_one_group_lacked_is_warned_of():
    table = {"h": list("uuuuvvvvvv"), "g": list("aabbaabbcc"), "y": np.arange(10.0) ** 2}
    fits = sketchreg.solve(table, features="g", by="h")
    assert "'g[c]'" in warned(sketchreg.predict(fits, table), "rank-deficient")[0]


def test_a_column_that_is_a_number_and_a_category():
    table = {"k": np.arange(60) % 3, "x": np.sin(np.arange(60))}
    y = table["k"] * table["x"] + (table["k"] == 1)
    fit = sketchreg.solve(table | {"y": np.exp(y)}, formula="log(y) ~ C(k) + x:k")
    found = sketchreg.predict(fit, table | {"y": ["?"] * 60})
    np.testing.assert_allclose(found.prediction, y, atol=1e-12)
