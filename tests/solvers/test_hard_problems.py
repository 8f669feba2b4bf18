"""Bounds and verdicts against exact arithmetic, on generated problems and on chosen ones."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sketchreg
from tests import exact
from tests.helpers import columns, problem, simple, slow, true_gap, warned, with_ones, write_csv
from tests.solvers.hard_problems import trial

QUICK = [(0, 400)]
LONG = [slow(400, 800), *(slow(start, 5000) for start in range(10_000, 110_000, 5000))]


@pytest.mark.parametrize(("start", "n_problems"), QUICK + LONG)
def test_no_gap_is_optimistic_and_few_are_loose(start, n_problems):
    found = {seed: trial(seed) for seed in range(start, start + n_problems)}
    assert {seed: faults for seed, faults in found.items() if faults - {"loose"}} == {}
    assert sum("loose" in faults for faults in found.values()) < 0.01 * n_problems


@pytest.mark.parametrize("seed", [17975, 28839, 55707])
def test_rounded_coefficients_do_not_limit_refinement(seed):
    """These problems ask for all digits, at condition numbers near 1e12."""
    assert trial(seed) == set()


def best(A, b, w=None):
    G = exact.cross_products(np.column_stack([A, b]), np.ones(len(b)) if w is None else w)
    return exact.solved(G[:-1, :-1], G[:-1, -1]).astype(float)


def fading(decades, n=5000):
    """Rows that begin huge and weigh little."""
    x = np.logspace(decades, 0, n)
    return x, 3 + 2 * x + 0.1 * x * np.random.default_rng(0).normal(size=n), x**-2


@pytest.mark.parametrize("method", ["auto", "gram", "qr", "precondition"])
@pytest.mark.parametrize("decades", [12, 30])
def test_the_first_rows_do_not_decide_the_digits(method, decades):
    x, y, w = fading(decades)
    fit = sketchreg.solve(x[:, None], y, weights=w, intercept=True, method=method)
    assert_allclose(fit.coef, best(with_ones(x), y, w), rtol=1e-8)
    mean = np.average(y, weights=w)
    assert fit.r_squared == pytest.approx(1 - fit.residual_norm**2 / (w @ (y - mean) ** 2))


@pytest.mark.parametrize("kind", [None, "sparse-sign"])
def test_nor_those_of_a_summary(kind, tmp_path):
    x, y, w = fading(30, 50_000)
    sketchreg.sketch({"x": x, "y": y, "w": w}, weights="w", sketch=kind, output=tmp_path / "s.h5")
    rtol = 0.05 if kind else 1e-10
    assert_allclose(sketchreg.solve(tmp_path / "s.h5").coef, best(with_ones(x), y, w), rtol=rtol)


def test_each_group_has_its_own_scale():
    rng, size = np.random.default_rng(1), np.repeat([1e15, 1, 1e-9], 200)
    x = size * rng.uniform(1, 2, 600)
    y = 2 * x + size * (1 + 0.1 * rng.normal(size=600))
    fits = sketchreg.solve({"x": x, "y": y, "g": np.arange(600) // 200}, "y", by="g")
    for fit, rows in zip(fits, np.split(np.arange(600), 3)):
        assert_allclose(fit.coef, best(with_ones(x[rows]), y[rows]), rtol=1e-11)


def test_a_huge_row_does_not_make_the_others_an_exact_fit():
    A, b = simple(500, 1)
    A[0], b[0] = 1e20, 1e20
    fit = sketchreg.solve(A, b + 5, intercept=True)
    assert_allclose(fit.coef, best(with_ones(A), b + 5), rtol=1e-6)


@pytest.mark.parametrize("n", [2000, slow(100_000)])
@pytest.mark.parametrize("where", [np.s_[700:701], np.s_[:300], np.s_[::10]])
@pytest.mark.parametrize(("method", "atol"), [("exact", 1e-10), ("sample", 0.15), ("sgd", 0.15)])
def test_a_quantile_ignores_how_far_outliers_lie(n, where, method, atol):
    A, b = simple(n, 3)
    fits = []
    for fill in (1e3, 1e20, 9.97e36):
        b[where] = fill
        fits.append(sketchreg.solve(A, b, quantile=0.4, intercept=True, method=method))
        assert fits[-1].converged
        assert_allclose(fits[-1].coef, fits[0].coef, atol=atol)
    assert fits[-1].objective == pytest.approx(0.4 * 9.97e36 * len(b[where]))


def test_a_level_of_nothing_but_fill_values_is_not_called_solved():
    A, b = simple(2000, 2)
    A[:, 1] = np.arange(2000) % 100 == 0
    near = sketchreg.solve(A, b + 100 * A[:, 1], quantile=0.5)
    far = sketchreg.solve(A, b + 1e30 * A[:, 1], quantile=0.5)
    assert not far.converged or far.coef[0] == pytest.approx(near.coef[0], abs=0.01)


def test_weighted_counts_are_certified_in_a_few_passes():
    rng, n = np.random.default_rng(2), 200_000
    A = rng.integers(0, 3, (n, 3)) * 1.0
    b, w = rng.poisson(0.3 + A[:, 0]) * 1.0, 10 ** rng.uniform(-3, 3, n)
    fit = sketchreg.solve(A, b, weights=w, intercept=True, quantile=0.5)
    assert fit.converged and fit.passes <= 4
    assert_allclose(fit.coef, [0, 1, 0, 0], atol=1e-12)


@pytest.mark.parametrize(
    "options", [{}, {"quantile": 0.5}, {"method": "precondition"}, {"formula": "y ~ p + q + r"}]
)
@pytest.mark.parametrize("dtype", [np.float32, np.float16])
def test_shares_are_dependent_to_the_precision_stored(dtype, options):
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([2, 2, 2], 9000).astype(dtype)
    table = dict(zip("pqr", shares.T)) | {"y": shares @ [1, 2, 3] + rng.normal(size=9000)}
    fit = sketchreg.solve(table, **options)
    assert np.isnan(fit.coef).tolist() == [0, 0, 0, 1] and fit.converged
    assert "'r' is a combination of 'intercept', 'p', 'q'" in warned(fit, "rank-deficient")[0]


def test_summaries_and_samples_remember_the_precision(tmp_path):
    rng = np.random.default_rng(0)
    table = dict(zip("pqr", rng.dirichlet([2, 2, 2], 900).astype("f4").T)) | {"y": rng.random(900)}
    sketchreg.sketch(table, output=tmp_path / "s.h5")
    sketchreg.sample(table, rows=500, output=tmp_path / "s.parquet")
    assert [sketchreg.solve(tmp_path / name).rank for name in ("s.h5", "s.parquet")] == [3, 3]


@pytest.mark.parametrize("terms", ["x + I(x**2) + I(x**3)", "x * z", "x + x:I(x**2) + x:I(x+0)"])
def test_terms_of_one_float32_column_share_its_rounding(terms):
    rng = np.random.default_rng(0)
    x, z = (rng.uniform(0, 0.05, (2, 2000)) + np.array([[40.7], [-74]])).astype("f4")
    y = rng.normal(size=2000)
    narrow, wide = (
        sketchreg.solve({"x": x.astype(kind), "z": z.astype(kind), "y": y}, formula=f"y ~ {terms}")
        for kind in ("f4", "f8")
    )
    assert narrow.rank == 4
    assert_allclose(narrow.coef, wide.coef, rtol=1e-7)


@pytest.mark.parametrize("rows", [[7], slice(0, 50), slice(None, None, 20)])
@pytest.mark.parametrize("fill", [999_999_999, 1e11])
def test_the_rounding_of_outliers_makes_no_column_dependent(rows, fill, tmp_path):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5000, 3)).astype("f4")
    A[rows, :2] = fill
    b = A.astype(float) @ [1, 2, 3] + 0.1 * rng.normal(size=5000)
    parts = [tmp_path / "with.h5", tmp_path / "without.h5"]
    sketchreg.sketch(A, b, output=parts[0])
    sketchreg.sketch(A[-19:], b[-19:], output=parts[1])
    sketchreg.merge(parts, output=tmp_path / "both.h5")
    for fit in (sketchreg.solve(A, b), sketchreg.solve(tmp_path / "both.h5")):
        assert_allclose(fit.coef, [1, 2, 3], atol=0.01)


@pytest.mark.parametrize("kind", ["softmax", "heavy tails"])
def test_skewed_float32_columns_are_seen_to_be_dependent(kind):
    rng = np.random.default_rng(0)
    A = np.exp(rng.normal(size=(20_000, 40)) * (20 if kind == "softmax" else 2))
    if kind == "softmax":
        A /= A.sum(axis=1, keepdims=True)
    else:
        A[:, -1] = A[:, 0] + A[:, 1]
    assert sketchreg.solve(A.astype("f4"), rng.normal(size=len(A)), intercept=True).rank == 40


@pytest.mark.parametrize("region", [{"nonneg": True}, {"bound": {"x0": (0, 0.5)}}])
@pytest.mark.parametrize("fill", [1e12, 1e20])
def test_a_constrained_median_ignores_how_far_an_outlier_lies(region, fill):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(30_000, 3))
    b = 5 + A @ [1, 2, 3] + rng.normal(size=len(A))
    b[15_000] = fill
    fit = sketchreg.solve(A, b, intercept=True, quantile=0.5, method="sample", **region)
    assert_allclose(fit.coef, [5, 0.5 if "bound" in region else 1, 2, 3], atol=0.1)


@pytest.mark.slow
def test_a_long_line_search_is_no_stall():
    rng = np.random.default_rng(0)
    g, t = rng.integers(0, 3, 120_000), rng.integers(0, 3, 120_000)
    y = t + g + rng.normal(size=len(g)) * np.array([1e-3, 1, 1e3])[g]
    fit = sketchreg.solve({"t": t, "g": g, "y": y}, "y", categorical=["g"], quantile=0.01)
    assert fit.converged and fit.gap < 1e-10


def test_whole_numbers_in_float32_are_exact():
    rng = np.random.default_rng(0)
    first = rng.integers(10**7, 16 * 10**6, 500)
    A = np.column_stack([first, first + rng.integers(0, 2, 500)]).astype(np.float32)
    assert sketchreg.solve(A, rng.normal(size=500)).rank == 2


@pytest.mark.parametrize("options", [{}, {"by": "g"}, {"nonneg": True}, {"method": "qr"}])
def test_eps_0_gives_every_digit_even_from_text(options, tmp_path):
    A = np.arange(21.0)[:, None] ** np.arange(1, 6)
    steps = np.random.default_rng(1).integers(-(10**6), 10**6, 15)
    b = 1 + A.sum(axis=1) + np.convolve(steps, [1, -6, 15, -20, 15, -6, 1])
    path = write_csv(tmp_path / "a.csv", columns(A, b) | {"g": "one"})
    assert_allclose(np.ravel(sketchreg.solve(path, eps=0, **options).coef), 1, rtol=1e-14)


@pytest.mark.parametrize(
    "options", [{"method": "precondition"}, {"method": "sketch"}, {"method": "sgd"}]
)
@pytest.mark.parametrize("eps", [1e-2, 1e-3])
def test_the_table_prints_no_digit_that_is_in_doubt(options, eps):
    A, b = simple(60_000, 3)
    A *= [1, 1e-4, 1e5]
    table = sketchreg.format_table(sketchreg.solve(A, b, eps=eps, **options))
    printed = re.findall(r"^x[0-9] +(\S+)", table, re.MULTILINE)
    for text, right in zip(printed, np.linalg.lstsq(A, b)[0], strict=True):
        digits, _, power = text.partition("e")
        assert abs(float(text) - right) <= 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))


def test_the_table_keeps_the_digits_that_are_sure():
    fit = sketchreg.solve(*simple(), eps=1e-3)
    assert f"{fit.coef[0]:.8g}" in sketchreg.format_table(fit)


def test_a_constant_step_ends_nearer_the_longer_it_runs():
    A, b = problem(0, "gaussian", 50_000, 10, cond=1e3)
    published = {"method": "sgd", "schedule": "constant", "start": "zero"}
    for steps, most in ((2000, 0.02), (20_000, 0.002)):
        fit = sketchreg.solve(A, b, steps=steps, batch_size=1, **published)
        assert true_gap(A, b, fit.coef) <= most
    assert true_gap(A, b, sketchreg.solve(A, b, eps=1e-3, **published).coef) <= 1e-3
