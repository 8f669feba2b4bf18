import numpy as np
import pytest
from scipy.optimize import linprog

import sketchreg
from sketchreg.accumulators.l1_sketches import L1_SKETCHES
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.interior import interior_point
from sketchreg.dense.l1 import fit_rows
from sketchreg.solvers.quantile.sketched import sample_rows_for_eps
from tests.helpers import block_of, columns, slow, warned, with_ones
from tests.quantile_helpers import FAMILIES, best_loss, loss, quantile_problem


def gap_of(fit, family, tau=0.5, **shape):
    A, b = quantile_problem(family, **shape)
    return loss(with_ones(A), b, fit.coef, tau) / best_loss(family, tau, **shape) - 1


@pytest.mark.parametrize("kind", L1_SKETCHES)
def test_sketches_merge_and_keep_l1_norms_roughly(kind):
    A = quantile_problem("rare-dummies")[0][:3000, 3:]
    directions = np.vstack([np.eye(3), np.random.default_rng(0).standard_normal((50, 3))]).T
    ratios = []
    for seed in range(20):
        whole, first, second = (L1_SKETCHES[kind](60, 3, RowRandom(seed, "")) for _ in range(3))
        whole.update(block_of(A))
        first.update(block_of(A[:777]))
        second.update(block_of(A[777:], 777))
        first.merge(second)
        np.testing.assert_allclose(first.value(), whole.value(), rtol=1e-9, atol=1e-9)
        ratios.append(abs(whole.value() @ directions).sum(0) / abs(A @ directions).sum(0))
    # The stretch has a heavy tail, so it is the typical draw that is bounded.
    assert np.median(np.min(ratios, axis=1)) > 0.2 and np.median(np.max(ratios, axis=1)) < 40


@pytest.mark.parametrize("kind", L1_SKETCHES)
def test_the_sketch_alone_is_rough_and_says_so(kind):
    data = columns(*quantile_problem("rare-dummies"))
    for seed in range(5):
        fit = sketchreg.solve(data, loss="l1", method="sketch", sketch=kind, seed=seed)
        assert (fit.passes, fit.rank, fit.gap, fit.converged) == (1, 7, None, True)
        assert warned(fit, "rough-answer") and gap_of(fit, "rare-dummies") < 7


def count_successes(kind, seeds, tau, **shape):
    met = 0
    for seed in range(seeds):
        family = FAMILIES[seed % len(FAMILIES)]
        data = columns(*quantile_problem(family, **shape))
        fit = sketchreg.solve(data, quantile=tau, method="sample", sketch=kind, seed=seed)
        gap = gap_of(fit, family, tau, **shape)
        assert fit.objective == pytest.approx((1 + gap) * best_loss(family, tau, **shape), rel=1e-7)
        assert fit.passes == 3 + (family == "ill-conditioned")
        met += gap <= 0.01
    return met


@pytest.mark.parametrize("kind", [k if k == "exponential" else slow(k) for k in L1_SKETCHES])
def test_the_sample_meets_eps_in_95_percent_of_seeds(kind):
    assert count_successes(kind, 45, 0.5) >= 43


@pytest.mark.slow
@pytest.mark.parametrize("kind", L1_SKETCHES)
@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_the_sample_on_more_rows_and_seeds(kind, tau):
    met = count_successes(kind, 100, tau, n=60_000, d=8)
    print(f"{kind} at {tau}: {met} of 100")
    assert met >= 95


@pytest.mark.parametrize("kind", L1_SKETCHES)
def test_the_sample_succeeds_where_a_uniform_one_fails(kind):
    A, b = quantile_problem("rare-dummies")
    size, ours, uniform = sample_rows_for_eps(7, 0.01, [0.5]), [], []
    for seed in range(20):
        fit = sketchreg.solve(columns(A, b), loss="l1", method="sample", sketch=kind, seed=seed)
        ours.append(gap_of(fit, "rare-dummies") <= 0.01)
        some = np.random.default_rng(seed).choice(len(b), size, replace=False)
        fit = sketchreg.solve(columns(A[some], b[some]), loss="l1")
        uniform.append(gap_of(fit, "rare-dummies") <= 0.01)
    assert sum(ours) >= 19 and sum(uniform) <= 10


def test_a_stored_l1_sample_is_fitted_by_l1(tmp_path):
    data = columns(*quantile_problem("cauchy-predictors"))
    sketchreg.sample(data, rows=3000, loss="l1", output=tmp_path / "s.parquet")
    fit = sketchreg.solve(tmp_path / "s.parquet")
    assert fit.loss == "l1" and gap_of(fit, "cauchy-predictors") < 0.01


@pytest.mark.parametrize("family", FAMILIES)
def test_cutting_planes_never_understate_the_gap(family, monkeypatch):
    from sketchreg.solvers.quantile import start

    real = start.pilot_pass
    monkeypatch.setattr(start, "pilot_pass", lambda data, size, settings: real(data, 600, settings))
    data = columns(*quantile_problem(family))
    for max_passes in (4, 40):
        fits = sketchreg.solve(
            data, quantile=[0.01, 0.5], method="cutting-plane", max_passes=max_passes
        )
        for fit in fits:
            assert gap_of(fit, family, fit.quantile) <= (fit.gap or np.inf)
            assert fit.converged == (fit.gap is not None and fit.gap <= 1e-6)
    assert fits.converged


@pytest.mark.parametrize("family", [slow("student"), "cauchy-predictors"])
def test_cutting_planes_certify_twenty_columns_within_thirty_passes(family):
    data = columns(*quantile_problem(family, 100_000, 19))
    fit = sketchreg.solve(data, loss="l1", method="cutting-plane")
    assert fit.passes <= 30
    assert fit.objective / sketchreg.solve(data, loss="l1").objective - 1 <= fit.gap <= 1e-6


@pytest.mark.parametrize("seed", range(20))
def test_a_sketch_with_empty_rows_and_one_huge_one(seed):
    rng = np.random.default_rng(seed)
    M = rng.standard_cauchy((500, 4)) * (rng.random((500, 1)) < 0.45)
    M[0] *= 1e6
    U, r = np.linalg.qr(M[:, :3]).Q * M.any(axis=1)[:, None], M[:, 3]
    highs = -linprog(-r, A_eq=U.T, b_eq=np.zeros(3), bounds=(-1, 1)).eqlin.marginals
    for x in (fit_rows(U, r, 0.5)[0], interior_point(U, r, 0.5, np.zeros(3))[0]):
        assert np.abs(r - U @ x).sum() <= np.abs(r - U @ highs).sum() * (1 + 1e-6)


def test_the_first_release_took_two_passes_as_a_limit_under_constraints():
    rng = np.random.default_rng(0)
    table = {"x": rng.standard_normal(500), "c": rng.choice(list("abc"), 500)}
    table["y"] = 2 * table["x"] + rng.standard_normal(500)
    asked = {"features": "x,c", "loss": "l1", "nonneg": True}
    limited = sketchreg.solve(table, max_passes=2, **asked)
    assert limited.converged and limited.passes <= 3
    assert limited.coef == pytest.approx(sketchreg.solve(table, **asked).coef)
    with pytest.raises(sketchreg.OptionError, match="at least 2 passes"):
        sketchreg.solve(table, max_passes=1, **asked)
