import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import ElasticNet, Ridge

import sketchreg
from tests.helpers import columns, lstsq, problem, simple, with_ones
from tests.restricted_helpers import CONSTRAINTS, best_squares, is_feasible, squares_objective

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
RESTRICTIONS = CONSTRAINTS | {
    "ridge": {"ridge": 300.0},
    "lasso": {"lasso": 400.0},
    "elastic-net": {"ridge": 300.0, "lasso": 400.0},
    "nonneg-lasso": {"lasso": 40.0, "nonneg": True},
    "ridge-simplex": {"ridge": 300.0, "simplex": True},
    "loose-l1-ball": {"l1_ball": 300.0},
    "loose-l2-ball": {"l2_ball": 100.0},
}


def design(kind, seed):
    A, b = problem(seed, "gaussian", 3000, 8, {"correlated": 1e3, "ill": 1e6}.get(kind, 1.0))
    if kind == "collinear":
        dummies = np.eye(3)[np.arange(3000) % 3]
        A = np.column_stack([A, A[:, 0], -A[:, 1], A[:, 4] + A[:, 5], dummies, 0 * b])
        b = b + dummies[:, 0]
    elif kind == "scaled":
        A = A * np.geomspace(1e-2, 1e3, 8) + 5
    elif kind == "few-rows":
        A, b = np.tile(A[:5], (40, 1)), b[:200]
    return A, b


@pytest.mark.parametrize("name", RESTRICTIONS)
@pytest.mark.parametrize("kind", ["plain", "correlated", "ill", "collinear", "scaled", "few-rows"])
def test_matches_an_independent_solver_in_the_plain_fits_passes(name, kind):
    options = RESTRICTIONS[name]
    for seed in range(3):
        A, b = design(kind, seed)
        fit = sketchreg.solve(columns(A, b), **options)
        found = squares_objective(with_ones(A), b, fit.coef, options)
        best = best_squares(with_ones(A), b, options)
        assert is_feasible(fit.coef[1:], options)
        assert fit.converged and fit.gap_kind == "certified" and fit.std_err is None
        assert found / best - 1 <= fit.gap + 1e-12 <= 1e-9  # The oracle is good to about 1e-12.
        assert fit.objective == pytest.approx(found, rel=1e-9)
        assert found == pytest.approx(best, rel=1e-9)
        assert fit.passes <= sketchreg.solve(columns(A, b)).passes


def test_penalties_are_scikit_learns_rescaled_and_share_one_pass():
    A, b = simple()
    fits = sketchreg.solve(A, b + 3, ridge="0,500", lasso=[0, 4000])
    assert [fit.fit for fit in fits][1:3] == ["ridge=0,lasso=4000", "ridge=500,lasso=0"]
    assert fits[0].passes == 1 and fits[0].intercept
    assert_allclose(fits[0].coef, lstsq(with_ones(A), b + 3))
    assert_allclose(fits[2].coef[1:], Ridge(500).fit(A, b).coef_)
    for fit in fits[1::2]:
        total = fit.ridge + fit.lasso
        peer = ElasticNet(total / len(b), l1_ratio=fit.lasso / total, tol=1e-14).fit(A, b + 3)
        assert_allclose(fit.coef, [peer.intercept_, *peer.coef_], atol=1e-10)
        assert fit.coef[1] == 0


def test_a_constraint_that_does_not_bind_changes_nothing():
    A, b = simple()
    w = np.arange(len(b)) % 3
    fit = sketchreg.solve(A, b, weights=w, bound={"x1": (None, 9)}, method="qr")
    assert not fit.intercept and fit.to_dict()["constraints"]["bound"] == [["x1", None, 9]]
    assert_allclose(fit.coef, sketchreg.solve(A, b, weights=w).coef)


@pytest.mark.parametrize("options", [{"l1_ball": 0}, {"l2_ball": 0}, {"lasso": 1e9}])
def test_only_the_intercept_may_be_left(options):
    A, b = simple()
    fit = sketchreg.solve(columns(A, b), **options)
    assert fit.converged
    assert_allclose(fit.coef, [b.mean(), 0, 0, 0, 0])


@pytest.mark.parametrize("name", CONSTRAINTS)
def test_an_exact_fit_inside_the_region(name):
    A = simple()[0]
    x = (
        [0.1, 0.5, -0.3, 0.25]
        if name == "bound"
        else [0.1, 0, 0.2, 0.7 if name == "simplex" else 0.3]
    )
    fit = sketchreg.solve(A, A @ x, **CONSTRAINTS[name])
    assert fit.converged
    assert_allclose(fit.coef, x, atol=1e-10)


@pytest.mark.parametrize("method", ["sketch", "sample"])
@pytest.mark.parametrize("name", [*CONSTRAINTS, "elastic-net"])
def test_the_approximate_methods_take_them_too(method, name):
    options, (A, b) = RESTRICTIONS[name], problem(0, "gaussian", 20_000, 6, cond=30)
    best = best_squares(with_ones(A), b, options)
    for seed in range(5):
        fit = sketchreg.solve(columns(A, b), method=method, seed=seed, **options)
        assert is_feasible(fit.coef[1:], options) and fit.passes == 1 + (method == "sample")
        assert squares_objective(with_ones(A), b, fit.coef, options) <= 1.01 * best


@pytest.mark.parametrize("far", [1e3, 1e9, 1e30])
@pytest.mark.parametrize("kind", ["scaled", "collinear"])
@pytest.mark.parametrize("loss", ["l2", "l1"])
def test_far_bounds_on_one_side_change_nothing(far, kind, loss):
    data = columns(*design(kind, 0))
    fit = sketchreg.solve(data, loss=loss, bound={x: (-far, None) for x in data if x != "y"})
    assert fit.converged
    assert fit.objective == pytest.approx(
        sketchreg.solve(data, loss=loss).objective, rel=fit.eps or 1e-9
    )
