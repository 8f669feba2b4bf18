"""Wide data are sketched run by run. Here narrow ones are, and no promise may change."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg.accumulators.run_sketch import RunSketch
from sketchreg.api.run import open_data, start_run
from sketchreg.core.randomness import RowRandom
from sketchreg.solvers.parts import costs, embedding
from tests.helpers import FAMILIES, lstsq, problem, simple, slow, true_gap, with_ones, write_hdf5


@pytest.fixture
def kept(monkeypatch):
    """For each sketch by runs, whether it was kept."""
    outcomes, attempt = [], embedding._attempt_single

    def spy(data, plan, seed):
        assert plan.shrink == 8
        outcomes.append((found := attempt(data, plan, seed)) is not None)
        return found

    monkeypatch.setattr(
        costs, "run_shrink", lambda data, settings, size: 0 if settings.sketch else 8
    )
    monkeypatch.setattr(embedding, "_attempt_single", spy)
    return outcomes


def sketch_of(data, shrink, **options):
    with open_data(data, None, options) as opened, start_run(opened) as run:
        rows = run.data
        make = partial(RunSketch, rows.n_stored, shrink, rows.terms.width, RowRandom(3, "test"))
        return np.vstack(rows.fold(make, "").value())


@pytest.mark.parametrize("shrink", [2, 7])
def test_each_row_keeps_its_length_and_no_vector_outgrows_the_bound(shrink, tmp_path):
    identity = np.eye(300)
    S = sketch_of(write_hdf5(tmp_path / "a.h5", A=identity[:, :-1], b=identity[:, -1]), shrink)
    assert_allclose(np.linalg.norm(S, axis=0), 1, rtol=1e-6)
    assert np.linalg.norm(S, 2) == pytest.approx(shrink**0.5, rel=1e-6)


def test_blocks_and_threads_change_only_rounding(tmp_path, small_blocks):
    A, b = simple(20_000)
    A[100:9000:7, 1] = A[12_000:13_000, 2] = np.nan
    path = write_hdf5(tmp_path / "a.h5", A=A, b=b)
    whole = sketch_of(path, 3, threads=1)
    small_blocks()
    assert_allclose(sketch_of(path, 3, threads=3), whole, atol=1e-5)


@pytest.mark.parametrize("seeds", [range(60), slow(range(60, 3000))])
def test_the_gap_holds_where_traits_meet(seeds, kept, small_blocks):
    small_blocks()
    for seed in seeds:
        rng = np.random.default_rng(seed)
        n, d = rng.integers(2000, 5000), rng.integers(5, 60)
        cond, noise = 10 ** rng.uniform(0, 4), rng.choice([1, 1, 1e-2])
        A, b = problem(seed, family := rng.choice(FAMILIES), n, d, cond, noise)
        least = 0.1 * (family == "leverage-one")  # Without such a row, A would lack rank.
        w = rng.choice([least, 0.3, 1, 7], n) if rng.random() < 0.4 else np.ones(n)
        if rng.random() < 0.4:  # A burst of heavy rows.
            w[rng.integers(n) :][: rng.integers(1, 200)] *= 10 ** rng.uniform(0, 4)
        intercept, eps = rng.random() < 0.5, 10 ** rng.uniform(-10, -1)
        options = {"intercept": bool(intercept), "eps": eps, "seed": seed, "threads": 1 + seed % 2}
        fit = sketchreg.solve(A, b, weights=w, method="precondition", **options)
        rows = (with_ones(A) if intercept else A) * np.sqrt(w)[:, None]
        assert true_gap(rows, b * np.sqrt(w), fit.coef) <= fit.gap <= eps, seed
    assert len(seeds) / 3 < sum(kept) < len(kept) == len(seeds)


@pytest.mark.parametrize("n_rare", [12, 30])
def test_rare_columns_in_one_run_cost_one_more_pass(n_rare, kept):
    A, b = problem(0, "gaussian", 6000, 60)
    A[:, :n_rare] = 0.0
    A[1024 : 1024 + n_rare, :n_rare] = np.eye(n_rare)
    bunched = sketchreg.solve(A, b, method="precondition")
    other = sketchreg.solve(A, b, method="precondition", sketch="sparse-sign", sketch_rows=750)
    assert kept == [False] and bunched.rank == 60
    assert_allclose(bunched.coef, lstsq(A, b), rtol=1e-7)
    assert bunched.passes <= other.passes + 1


def test_with_a_ridge(kept):
    A, b = problem(0, "gaussian", 6000, 40, cond=100)
    fit = sketchreg.solve(A, b, method="precondition", ridge=5, eps=1e-14, intercept=False)
    assert kept == [True]
    assert_allclose(fit.coef, np.linalg.solve(A.T @ A + 5 * np.eye(40), A.T @ b), atol=1e-6)


def test_it_is_chosen_for_wide_data_unless_a_sketch_is_named(monkeypatch, caplog):
    monkeypatch.setattr(costs, "LEAST_SINGLE_BYTES", 0)
    A, b = simple(20_000, 200)
    for options, is_by_runs in [({}, True), ({"sketch": "sparse-sign"}, False)]:
        caplog.clear()
        with caplog.at_level("INFO"):
            fit = sketchreg.solve(A, b / 100, method="precondition", eps=1e-8, **options)
        assert fit.converged and ("run by run" in caplog.text) == is_by_runs
