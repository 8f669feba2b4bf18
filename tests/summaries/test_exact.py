import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import sketchreg
from sketchreg import DataError, OptionError
from tests.helpers import (
    ROOT,
    problem,
    rows_of,
    shop,
    simple,
    warned,
    write_csv,
    write_hdf5,
    write_parquet,
)

FEATURES = "size,age,time,town"


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The whole table, and its summary merged from four shards that hold different towns."""
    folder, table = tmp_path_factory.mktemp("shop"), shop()
    for i in range(4):
        part = write_parquet(
            folder / f"{i}.parquet", rows_of(table, slice(2000 * i, 2000 * i + 2000))
        )
        sketchreg.sketch(part, "price", features=FEATURES, weights="w", output=folder / f"s{i}.h5")
    sketchreg.merge(folder / "s*.h5", output=folder / "all.h5")
    complete = rows_of(table, ~np.isnan(table["age"]))
    return write_parquet(folder / "complete.parquet", complete), folder / "all.h5"


def assert_same(fit, reference, digits=1e-9):
    assert fit.names == reference.names
    for name in ("coef", "std_err", "r_squared", "residual_norm", "n_rows", "df_resid"):
        ours, theirs = getattr(fit, name), getattr(reference, name)
        assert (ours is None) == (theirs is None), name
        if ours is not None:
            np.testing.assert_allclose(ours, theirs, digits, 1e-12, err_msg=name)


def test_the_table_matches_statsmodels(stored):
    frame = pd.read_parquet(stored[0]).assign(time=lambda f: f.time - 1.7e9)
    theirs = smf.wls("price ~ size + age + time + town", frame, weights=frame.w).fit()
    fit = sketchreg.solve(stored[1])
    names = [name.replace("[", "[T.") for name in fit.names[1:]]
    np.testing.assert_allclose(fit.coef[1:], theirs.params[names], 1e-9)
    np.testing.assert_allclose(fit.std_err[1:], theirs.bse[names], 1e-9)
    assert fit.r_squared == pytest.approx(theirs.rsquared, 1e-12)
    assert (fit.passes, fit.n_rows, fit.n_dropped, fit.converged) == (0, len(frame), 83, True)


@pytest.mark.parametrize(
    "options",
    [
        {"features": "town,size"},
        {"base": "town=d"},
        {"intercept": False, "features": "size,town"},
        {"exclude": "time"},
        {"target": "size", "features": "age,price"},
        {"ridge": 30.0, "standardize": True},
        {"ridge": "auto", "features": "size,age"},
        {"lasso": 2000.0, "features": "size,age,town"},
        {"nonneg": True, "features": "size,age,town"},
        {"vcov": True},
    ],
    ids=str,
)
def test_the_model_is_chosen_at_solve_time(stored, options):
    usual = {"target": "price", "features": FEATURES, "weights": "w", "method": "qr"}
    reference = sketchreg.solve(stored[0], **usual | options)
    fit = sketchreg.solve(stored[1], **options)
    assert_same(fit, reference, 1e-6 if "ridge" in options else 1e-8)
    assert fit.design == reference.design


def test_a_subset_warns_only_of_rows_that_it_could_have_used(stored):
    assert "'age'" in warned(sketchreg.solve(stored[1], features="size"), "summary-rows-dropped")[0]
    assert not warned(sketchreg.solve(stored[1], features="age"), "summary-rows-dropped")


def test_eight_processes_merge_in_any_order(tmp_path):
    A, b = problem(1, "sorted", n=16_000, cond=1e4)
    A[:, 0] += 1.7e9
    for i, rows in enumerate(np.array_split(np.arange(len(A)), 8)):
        (tmp_path / str(i)).mkdir()
        write_hdf5(tmp_path / str(i) / "part.h5", A=A[rows], b=b[rows])
    command = [sys.executable, "-m", "sketchreg", "sketch", "part.h5", "-o", "summary.h5", "-q"]
    children = [subprocess.Popen(command, cwd=tmp_path / str(i)) for i in range(8)]
    assert [child.wait() for child in children] == [0] * 8
    whole = sketchreg.solve(A, b, intercept=True, method="qr")
    for seed in range(4):
        order = [
            tmp_path / str(i) / "summary.h5" for i in np.random.default_rng(seed).permutation(8)
        ]
        sketchreg.merge(order[: 2 * seed + 1], output=tmp_path / "some.h5")
        sketchreg.merge([*order[2 * seed + 1 :], tmp_path / "some.h5"], output=tmp_path / "all.h5")
        assert_same(sketchreg.solve(tmp_path / "all.h5", intercept=True), whole)
    assert_same(sketchreg.solve(order, intercept=True), whole)


def test_a_matrix_keeps_its_defaults_and_its_model_predicts(tmp_path):
    A, b = simple()
    data = write_hdf5(tmp_path / "d.h5", A=np.column_stack([A, A[:, 0]]), b=b)
    assert sketchreg.sketch(data, output=tmp_path / "s.h5").passes == 1
    for options in ({}, {"features": "A"}, {"ridge": 1.0}):
        fit = sketchreg.solve(tmp_path / "s.h5", **options)
        assert_same(fit, sketchreg.solve(data, method="qr", **options))
    np.testing.assert_allclose(sketchreg.predict(fit, data).prediction, b, atol=5)


def test_formulas_and_levels_that_never_meet(tmp_path):
    table = shop() | {"side": np.arange(8000) % 2 + 2 * (np.arange(8000) >= 4000)}
    formula, files = "log(size) ~ price*town + town:C(side) + C(side) + I(w**2)", []
    for i in range(2):
        files.append(
            write_csv(tmp_path / f"{i}.csv", rows_of(table, slice(4000 * i, 4000 * i + 4000)))
        )
        sketchreg.sketch(files[i], formula=formula, output=tmp_path / f"{i}.h5")
    for options in ({}, {"base": "town=f"}, {"formula": "log(size) ~ town + I(w**2)"}):
        reference = sketchreg.solve(files, **{"formula": formula, "method": "qr"} | options)
        assert_same(sketchreg.solve(tmp_path / "*.h5", **options), reference, 1e-7)
    with pytest.raises(DataError, match="does not hold the term 'w'"):
        sketchreg.solve(tmp_path / "*.h5", formula="log(size) ~ w")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"se": "hc1"}, "needs the rows"),
        ({"by": "town"}, "needs the rows"),
        ({"quantile": 0.5}, "cannot fit l1"),
        ({"where": "size > 3"}, "was fixed when"),
        ({"method": "sgd"}, "Leave out --method"),
        ({"features": "0,1"}, "no numbers"),
        ({"categorical": "age"}, "as a category"),
        ({"features": "seller"}, "nothing that matches"),
    ],
    ids=str,
)
def test_what_a_summary_cannot_give(stored, options, message):
    with pytest.raises((DataError, OptionError), match=message):
        sketchreg.solve(stored[1], **options)


def test_other_commands(stored, cli):
    assert "levels of town  6: a, b, c, d, e, f" in cli("info", stored[1]).out
    assert "is a summary, and this command needs rows" in cli("leverage", stored[1]).err
    assert "complete.parquet is not a summary" in cli("solve", *stored).err


def test_the_first_format_still_opens():
    """Of y = 1 + 2 x + 3 [g is b] plus a residual that is orthogonal to those, in two shards."""
    fit = sketchreg.solve(ROOT / "tests/storage/fixtures/summary-1.h5")
    assert fit.names == ["intercept", "x", "g[b]"]
    np.testing.assert_allclose([*fit.coef, fit.residual_norm**2], [1, 2, 3, 8])
    for kind in ("sparse-sign", "exponential"):
        fit = sketchreg.solve(ROOT / f"tests/storage/fixtures/summary-1-{kind}.h5")
        np.testing.assert_allclose(fit.coef, [1, 2, 3])


def test_damage_and_later_formats_are_refused(stored, tmp_path):
    path = shutil.copy(stored[1], tmp_path / "s.h5")
    with h5py.File(path) as file:
        offset = file["factor"].id.get_chunk_info(0).byte_offset
    with open(path, "r+b") as file:
        file.seek(offset + 3)
        file.write(b"\x55")
    with pytest.raises(DataError, match="damaged summary"):
        sketchreg.solve(path)
    with h5py.File(path, "r+") as file:
        file.attrs["sketchreg"] = json.dumps({"kind": "summary", "format_version": 2})
    with pytest.raises(DataError, match="Upgrade sketchreg"):
        sketchreg.solve(path)


def test_a_category_that_fills_its_gaps_can_be_solved(tmp_path):
    rng, formula = np.random.default_rng(0), "y ~ x + C(coalesce(k, 'other'))"
    table = {"x": rng.random(300), "y": rng.random(300), "k": ["a", "b", None] * 100}
    sketchreg.sketch(table, formula=formula, output=tmp_path / "s.h5")
    fit, expected = sketchreg.solve(tmp_path / "s.h5"), sketchreg.solve(table, formula=formula)
    assert fit.names == expected.names
    np.testing.assert_allclose(fit.coef, expected.coef)
