"""Every method delivers eps, and no gap is optimistic, over many seeded problems."""

import itertools
import logging

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg.core.option_values import L2_SKETCHES
from tests.helpers import (
    FAMILIES,
    lstsq,
    problem,
    quick_only,
    simple,
    slow,
    true_gap,
    warned,
    with_ones,
)

EXACT = [{"method": method} for method in ("auto", "gram", "qr", "precondition")]
EXACT += [{"iteration": "gradient"}, {"sketch": "countsketch"}, {"sketch": "srht"}]
CASES = list(itertools.product([1, 1e2, 1e4, 1e6, 1e8], [1e-3, 1e-6, 1e-9, 1e-12], [1, 1e-4]))


def check_exact_methods(family, first_seed):
    for seed, (cond, eps, noise) in enumerate(CASES, first_seed):
        A, b = problem(seed, family, cond=cond, noise=noise)
        intercept = seed % 3 == 0
        for options in EXACT + [{"sketch": "gaussian"}] * (seed % 5 == 0):
            fit = sketchreg.solve(A, b, eps=eps, seed=seed, intercept=intercept, **options)
            truth = true_gap(with_ones(A) if intercept else A, b, fit.coef)
            assert truth <= fit.gap, (seed, options)
            if fit.converged:
                assert fit.gap <= eps
            else:
                assert fit.stop_reason == "rounding-floor", (seed, options)
                assert warned(fit, "eps-not-reached")
                assert cond >= 1e8 and eps <= 1e-12, (seed, options)


@pytest.mark.parametrize("family", quick_only(FAMILIES, "heavy-tails", "sorted"))
def test_exact_methods_deliver_eps_and_never_understate_the_gap(family):
    check_exact_methods(family, 0)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("first_seed", [100, 200, 300, 400])
def test_exact_methods_on_more_seeds(family, first_seed):
    check_exact_methods(family, first_seed)


APPROXIMATE = [("sample", "sparse-sign"), ("sketch", "sparse-sign")]
APPROXIMATE += [slow("sketch", kind) for kind in L2_SKETCHES if kind != "sparse-sign"]


@pytest.mark.parametrize(("method", "kind"), APPROXIMATE)
def test_approximate_methods_deliver_eps_in_95_percent_of_seeds(method, kind):
    eps, n, seeds = (0.1, 2000, 40) if kind == "gaussian" else (0.01, 20_000, 200)
    met = 0
    for seed in range(seeds):
        A, b = problem(seed, FAMILIES[seed % 5], n, d=8, cond=10.0 ** (seed % 9))
        fit = sketchreg.solve(A, b, method=method, sketch=kind, eps=eps, seed=seed)
        gap = true_gap(A, b, fit.coef)
        assert fit.converged and fit.gap is None
        assert gap > 1e-12, "the data were solved exactly, so nothing was tested"
        met += gap <= eps
    assert met >= 0.95 * seeds


@pytest.mark.parametrize(
    ("method", "passes"), [("sketch", 1), ("sample", 2), ("qr", 1), ("gram", 1)]
)
def test_pass_counts(method, passes):
    assert sketchreg.solve(*simple(30_000), method=method).passes == passes


def test_passes_grow_as_the_logarithm_of_eps_whatever_the_condition():
    for cond in (1, 1e7):
        A, b = problem(0, "gaussian", 20_000, 20, cond)
        fits = [sketchreg.solve(A, b, eps=10.0**-k, sketch_rows=2000) for k in (3, 7, 11)]
        # Each pass gains a factor of k / d = 100.
        assert [fit.passes for fit in fits] == pytest.approx([3.5, 5.5, 7.5], abs=0.5)


@pytest.mark.parametrize("aspect", [3, 6, 40])
def test_the_gradient_step_converges_on_small_sketches(aspect):
    A, b = problem(1, "gaussian", d=30, cond=1e5)
    fit = sketchreg.solve(A, b, iteration="gradient", sketch_rows=30 * aspect, eps=1e-8)
    assert fit.converged
    assert true_gap(A, b, fit.coef) <= fit.gap <= 1e-8


@pytest.mark.parametrize("blur", [0, 1e-7])
def test_a_sketch_that_lost_rank_is_repaired(blur, caplog):
    A, b = problem(0, "leverage-one", d=40)
    A += blur * np.random.default_rng(0).standard_normal(A.shape)
    caplog.set_level(logging.INFO, "sketchreg")
    for seed in range(10):
        fit = sketchreg.solve(A, b, sketch="countsketch", sketch_rows=160, eps=1e-9, seed=seed)
        assert fit.converged and fit.rank == 40
        assert true_gap(A, b, fit.coef) <= fit.gap <= 1e-9
    assert "taking another" in caplog.text


@pytest.mark.parametrize("method", ["auto", "qr", "precondition"])
@pytest.mark.parametrize("cond", [1, 1e3, 1e6])
def test_the_default_is_eight_digits(method, cond):
    A, b = problem(2, "gaussian", cond=cond, noise=1e-3 / cond)
    assert_allclose(sketchreg.solve(A, b, method=method).coef, lstsq(A, b), rtol=1e-8)


def test_gram_refines_only_when_its_bound_asks():
    passes = [sketchreg.solve(*problem(0, "gaussian", cond=c), eps=1e-8).passes for c in (1e3, 1e8)]
    assert passes == [1, 2]


@pytest.mark.parametrize("method", ["gram", "precondition"])
@pytest.mark.parametrize("max_passes", [1, 2])
def test_max_passes_gives_the_best_so_far(method, max_passes):
    A, b = problem(0, "gaussian", cond=1e10)
    fit = sketchreg.solve(A, b, method=method, eps=1e-14, max_passes=max_passes)
    assert fit.passes == max_passes
    assert not fit.converged and warned(fit, "eps-not-reached")
    assert true_gap(A, b, fit.coef) <= (fit.gap or 0.1)


def test_a_sketch_too_small_for_eps_says_so():
    fit = sketchreg.solve(*simple(30_000), method="sketch", eps=1e-3, sketch_rows=100)
    assert not fit.converged


def test_auto_goes_by_shape(tmp_path):
    def chosen(rows, cols, **options):
        A = np.broadcast_to(0.0, (rows, cols + 1))
        return sketchreg.info(A, -1, memory="8G", **options)["solve"]["method"]

    assert chosen(5_000_000, 100, eps=1e-8) == "gram"
    assert chosen(250_000, 2000, eps=1e-8) == "precondition"
    assert chosen(250_000, 2000) == "gram"
    assert chosen(5, 20) == "qr"


def test_a_burst_of_outliers_seldom_meets_a_burst_of_heavy_rows():
    rng, A = np.random.default_rng(0), np.eye(16_000, 10)
    b = 0.01 * rng.standard_normal(len(A))
    b[12_000:12_150] += 100 * rng.choice([-1, 1], 150)
    fits = (sketchreg.solve(A, b, method="sketch", eps=0.002, seed=seed) for seed in range(100))
    assert sum(true_gap(A, b, fit.coef) <= 0.002 for fit in fits) >= 95
