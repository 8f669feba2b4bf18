"""Large data are sketched in float32. Here small ones are, and no promise may change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg.dense import single
from sketchreg.solvers.parts import costs, embedding
from tests.helpers import FAMILIES, lstsq, problem, simple, true_gap, with_ones


@pytest.fixture
def kept(monkeypatch):
    """For each sketch in single precision, whether it was kept."""
    outcomes, solve = [], embedding.solve_single

    def spy(sketch, *rest):
        assert all(piece.dtype == np.float32 for piece in sketch)
        outcomes.append((found := solve(sketch, *rest)) is not None)
        return found

    monkeypatch.setattr(costs, "LEAST_SINGLE_BYTES", 0)
    monkeypatch.setattr(embedding, "solve_single", spy)
    return outcomes


@pytest.mark.parametrize("family", FAMILIES)
def test_the_gap_holds_at_every_condition_number(family, kept):
    for seed, cond in enumerate(np.geomspace(1, 1e8, 25)):
        A, b = problem(seed, family, 12_000, cond=cond, noise=[1, 1e-3][seed % 2])
        intercept = seed % 3 == 0
        fit = sketchreg.solve(A, b, method="precondition", eps=1e-9, seed=seed, intercept=intercept)
        assert true_gap(with_ones(A) if intercept else A, b, fit.coef) <= fit.gap <= 1e-9
    assert len(kept) == 25 and sum(kept[:8]) >= 4 and not any(kept[-5:])


@pytest.mark.parametrize("noise", [1, 1e-3, 1e-7, 0])
def test_costs_no_digit_and_at_most_one_more_pass(noise, kept):
    A, b = problem(0, "gaussian", 20_000, cond=100, noise=noise)
    options = {"method": "precondition", "sketch_rows": 2000}
    rough, double = (sketchreg.solve(A, b, max_passes=most, **options) for most in (None, 100))
    assert kept == [noise > 1e-4]
    assert_allclose(rough.coef, lstsq(A, b), rtol=1e-8)
    assert rough.passes <= double.passes + 1


@pytest.mark.parametrize("scale", [1e-110, 1e-44, 1e-25, 1e-15, 1e19, 1e37, 1e100])
@pytest.mark.parametrize("where", ["feature", "target", "weights"])
def test_values_out_of_its_range(scale, where, kept):
    A, b = simple(20_000)
    w = np.full(len(b), scale) if where == "weights" else None
    expected = lstsq(A, b)
    if where == "feature":
        A[:, 1] *= scale
        expected[1] /= scale
    elif where == "target":
        b, expected = b * scale, expected * scale
    fit = sketchreg.solve(A, b, weights=w, method="precondition")
    assert kept and fit.converged
    assert_allclose(fit.coef, expected, rtol=1e-7)


@pytest.mark.parametrize("column", ["zero", "copy", "constant"])
def test_dependent_columns(column, kept):
    A, b = simple(20_000)
    extra = {"zero": 0 * b, "copy": A[:, 0] - A[:, 2], "constant": 0 * b + 0.3}[column]
    options = {"method": "precondition", "intercept": True, "collinear": "drop"}
    fit = sketchreg.solve(np.column_stack([A, extra]), b, **options)
    assert kept == [column != "copy"] and fit.rank == 5
    assert_allclose(fit.coef[:5], lstsq(with_ones(A), b), rtol=1e-6)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_tiny_column_is_fitted_or_refused_but_never_dropped(intercept, kept):
    A, b = simple(20_000)
    expected = lstsq(with_ones(A) if intercept else A, b)[-1]
    options = {"method": "precondition", "intercept": intercept}
    for scale in (1e-30, 1e-60, 1e-115):
        fit = sketchreg.solve(A * [1, 1, 1, scale], b, **options)
        assert fit.coef[-1] * scale == pytest.approx(expected, rel=1e-7)
    with pytest.raises(sketchreg.DataError, match="'x3' are too small to square"):
        sketchreg.solve(A * [1, 1, 1, 1e-170], b, **options)


@pytest.mark.parametrize("eps", [None, 1e-9])
def test_an_estimated_condition_number_changes_no_answer(eps, kept, monkeypatch):
    A, b = problem(0, "heavy-tails", 20_000, 210, cond=10)
    A[:, 7] = 0
    fits = []
    for most in (1000, 0):
        monkeypatch.setattr(single, "_MOST_INVERTED", most)
        fits.append(sketchreg.solve(A, b, method="precondition", eps=eps, sketch_rows=4000))
    exact, rough = fits
    assert kept == [True, True] and (rough.rank, rough.passes) == (exact.rank, exact.passes)
    assert_allclose(rough.coef, exact.coef, rtol=1e-7)
    assert exact.gap <= rough.gap <= max(4 * exact.gap, 1e-18)
