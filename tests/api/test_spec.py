import dataclasses
import re
import sys
import types

import numpy as np
import pytest
import scipy.optimize

import sketchreg
from sketchreg import OptionError
from sketchreg.api import methods, spec
from sketchreg.solvers.settings import Settings
from tests.helpers import ROOT, columns, simple, with_ones


@pytest.mark.parametrize(
    ("options", "one", "other"),
    [
        ("--ridge 1 --cluster firm", "--ridge", "--cluster"),
        ("--method matrix-free --by town", "--by", "--method matrix-free"),
        ("--quantile 0.5 --absorb town", "--absorb", "--quantile"),
        ("--loss l1 --ridge 1", "--ridge", "--loss l1"),
        ("--loss l1 --method gram", "--method gram", "--loss l1"),
        ("--loss l1 --nonneg --eps 0", "--eps 0", "--nonneg"),
        ("--sketch srht --se hc1", "--sketch srht", "--se hc1"),
        ("--steps 5", "--steps", "--method auto"),
        ("--ridge auto --nonneg --absorb firm", "--ridge auto,", "--absorb"),
    ],
)
def test_a_clash_is_named_before_the_data_are_opened(cli, options, one, other):
    done = cli("solve", "no-such-file.parquet", *options.split())
    assert done.status == 2 and re.search(f"{one} .*{other}", done.err), done.err


def test_an_option_that_no_row_lists_is_refused():
    extended = dataclasses.make_dataclass(
        "Extended", [("new", int, 1)], bases=(Settings,), frozen=True
    )
    with pytest.raises(OptionError, match="--new cannot go with --loss l2"):
        spec.check(spec.Spec(settings=extended()))


def test_the_manuals_loss_takes_one_file_and_one_row(monkeypatch, tmp_path):
    page = (ROOT / "docs" / "architecture.md").read_text()
    [source] = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    [row] = re.findall(r"^Method\(.*", page, re.MULTILINE)
    module = types.ModuleType("sketchreg.solvers.fourth")
    exec(source, vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    [method] = eval(row, vars(methods))
    monkeypatch.setattr(methods, "METHODS", [*methods.METHODS, method])
    monkeypatch.setitem(methods.LOSSES, "l4", method.loss)

    A, b = simple()
    fit = sketchreg.solve(columns(A, b), loss="l4", output=tmp_path / "fit.json")
    best = scipy.optimize.least_squares(
        lambda x: (b - with_ones(A) @ x) ** 2, np.zeros(5), ftol=1e-14
    )
    np.testing.assert_allclose(fit.coef, best.x, atol=1e-5)
    assert fit.converged and sketchreg.format_table(fit).startswith("Least fourth powers for y")
    predicted = sketchreg.predict(tmp_path / "fit.json", columns(A)).prediction
    np.testing.assert_allclose(predicted, with_ones(A) @ fit.coef)
    scaled = sketchreg.solve(columns(A * [1e8, 1, 1, 1], b), loss="l4")
    np.testing.assert_allclose(scaled.coef * [1, 1e8, 1, 1, 1], fit.coef, atol=1e-6)
    twice = sketchreg.solve(columns(A[:, [0, 1, 2, 3, 0]], b), loss="l4")
    np.testing.assert_allclose(twice.coef, [*fit.coef, np.nan], atol=1e-6)
    exact = sketchreg.solve(columns(A, A.sum(axis=1)), loss="l4")
    assert (exact.stop_reason, exact.passes) == ("exact-fit", 1)
    with pytest.raises(OptionError, match="--ridge cannot go with --loss l4. Leave one"):
        sketchreg.solve(columns(A, b), loss="l4", ridge=1)
