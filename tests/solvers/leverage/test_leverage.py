import numpy as np
import pytest
from numpy.testing import assert_allclose

import sketchreg
from sketchreg.solvers.parts import costs
from tests.helpers import FAMILIES, columns, hat_values, problem, simple, slow, with_ones


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("cond", "passes"), [(1, 2), (1e8, 3)])
def test_exact_scores(family, cond, passes, small_blocks):
    A, b = problem(0, family, 9000, cond=cond)
    small_blocks()
    result = sketchreg.leverage(columns(A, b), threads=2)
    assert (result.method, result.passes) == ("exact", passes)
    assert_allclose(result.leverage, hat_values(with_ones(A)), rtol=max(1e-9, 1e-13 * cond))
    assert result.row.tolist() == list(range(9000))


def check_every_score(family, n, d, eps, seeds, cond=1e6):
    A = problem(0, family, n, d, cond=cond)[0]
    exact = hat_values(A)
    for seed in range(seeds):
        result = sketchreg.leverage(A, method="sketch", eps=eps, seed=seed)
        assert (result.method, result.passes) == ("sketch", 2)
        assert 1e-4 < abs(result.leverage / exact - 1).max() <= eps


@pytest.mark.parametrize("family", FAMILIES[:3])
@pytest.mark.parametrize(("n", "d", "eps"), [(8000, 40, 0.5), (30_000, 20, 0.15), (4000, 400, 0.9)])
def test_every_sketched_score_keeps_its_factor(family, n, d, eps):
    check_every_score(family, n, d, eps, seeds=8)


@pytest.mark.parametrize("family", FAMILIES[:3])
@pytest.mark.parametrize(("cond", "passes"), [(10, 2), (1e6, 3)])
def test_a_sketch_in_single_precision_is_kept_only_if_it_is_good(family, cond, passes, monkeypatch):
    monkeypatch.setattr(costs, "LEAST_SINGLE_BYTES", 0)
    A = problem(0, family, 8000, 40, cond=cond)[0]
    result = sketchreg.leverage(A, method="sketch", eps=0.5)
    assert (result.method, result.passes) == ("sketch", passes)
    assert abs(result.leverage / hat_values(A) - 1).max() <= 0.5


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES[:3])
@pytest.mark.parametrize(("cond", "least_single_bytes"), [(1e6, np.inf), (3, 0)])
def test_every_projected_score_keeps_its_factor(family, cond, least_single_bytes, monkeypatch):
    monkeypatch.setattr(costs, "LEAST_SINGLE_BYTES", least_single_bytes)
    check_every_score(family, 30_000, 1200, 0.5, seeds=5, cond=cond)


def test_top_rows_are_exact_even_with_eps(small_blocks):
    A = simple(9000)[0]
    A[17] = np.nan
    exact = np.insert(hat_values(np.delete(A, 17, axis=0)), 17, -1)
    small_blocks()
    result = sketchreg.leverage(A, top=25, eps=0.5)
    assert result.method == "exact"
    assert result.row.tolist() == np.argsort(-exact)[:25].tolist()
    assert_allclose(result.leverage, exact[result.row])
    assert len(sketchreg.leverage(A, top=10**6).row) == 8999


def test_scores_that_outgrow_memory_must_be_written():
    with pytest.raises(sketchreg.DataError, match="Pass `output`"):
        sketchreg.leverage(np.broadcast_to(1.0, (10**9, 2)), memory="1G")


@pytest.mark.parametrize("scale", [1e-11, slow(1), slow(1e14), 1e60])
@pytest.mark.parametrize("cond", [1, 300])
def test_top_rows_that_single_precision_cannot_tell_apart(scale, cond):
    rng = np.random.default_rng(0)
    U, w = rng.standard_normal((3000, 70)), rng.uniform(0.5, 1, 3000)
    U[1000:] *= 0.1
    U[:200], w[:200] = 30 * U[0] * (1 + 1e-8 * rng.permutation(200))[:, None], 1
    w[200:1000] *= 0.01
    A = U * np.geomspace(1, cond, 70) @ np.linalg.qr(U[-70:]).Q * scale
    A, w = np.vstack([A, *[A[1000:]] * 30]), np.concatenate([w, *[w[1000:]] * 30])
    found, exact = sketchreg.leverage(A, weights=w, top=20), hat_values(A * np.sqrt(w)[:, None])
    assert found.row.tolist() == np.argsort(-exact)[:20].tolist()
    assert found.row.max() < 200
    np.testing.assert_allclose(found.leverage, exact[found.row], 1e-8)
