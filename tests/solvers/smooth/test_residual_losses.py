"""Huber, lp and minimax against cvxpy and statsmodels, and every new loss on hard problems."""

import cvxpy as cp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sketchreg
from sketchreg import DataError
from sketchreg.solvers.smooth import minimax, survey
from tests.helpers import simple, slow, with_ones
from tests.solvers import hard_losses

MODELS = [
    *({"loss": "huber", "delta": delta} for delta in (0.05, 5)),
    *({"loss": "lp", "power": power} for power in (1, 1.2, 1.5, 2, 3, 8, 20)),
    {"loss": "linf"},
]


@pytest.fixture(params=["held", "sampled"])
def size(request, monkeypatch):
    if request.param == "sampled":
        monkeypatch.setattr(survey, "ROWS_PER_TERM", 20)
        monkeypatch.setattr(minimax, "_ROWS_PER_TERM", 2)


def objective(options, r, w):
    if options["loss"] == "huber":
        return w @ cp.huber(r, options["delta"]) / 2
    power = options.get("power")
    return (
        cp.pnorm(cp.multiply(w ** (1 / power), r), power)
        if power
        else cp.max(cp.multiply(w, cp.abs(r)))
    )


@pytest.mark.parametrize("options", MODELS, ids=str)
def test_real_data_reach_cvxpys_objective(options, size):
    votes = sm.datasets.anes96.load_pandas().data[:500]
    A, y, w = (
        votes[["educ", "income", "PID"]].to_numpy(),
        votes.age.to_numpy(),
        1 + votes.TVnews.to_numpy(),
    )
    fit = sketchreg.solve(A, y, weights=w, intercept=True, **options)
    x = cp.Variable(4)
    loss = objective(options, y - with_ones(A) @ x, w)
    cp.Problem(cp.Minimize(loss)).solve("CLARABEL")
    theirs, x.value = loss.value, fit.coef
    assert fit.objective == pytest.approx(loss.value, rel=1e-10) and fit.loss == options["loss"]
    assert -1e-6 < loss.value / theirs - 1 <= fit.gap <= 1e-10 and fit.gap_kind == "certified"


@pytest.mark.parametrize("options", [MODELS[0], MODELS[4], MODELS[6]], ids=str)
def test_penalties_reach_cvxpys_objective(options, size):
    A, y = simple(400)
    fit, x = sketchreg.solve(A, y, ridge=3, lasso=8, **options), cp.Variable(5)
    r, power = y - with_ones(A) @ x, options.get("power")
    loss = cp.sum(cp.abs(r) ** power) / power if power else objective(options, r, np.ones(400))
    loss += 1.5 * cp.sum_squares(x[1:]) + 8 * cp.norm1(x[1:])
    cp.Problem(cp.Minimize(loss)).solve("CLARABEL")
    theirs, x.value = loss.value, fit.coef
    assert fit.objective == pytest.approx(loss.value, rel=1e-10)
    assert -1e-6 < loss.value / theirs - 1 <= fit.gap <= 1e-10


def test_hubers_defaults_are_statsmodels():
    data = sm.datasets.stackloss.load_pandas()
    fit = sketchreg.solve(data.data, "STACKLOSS", loss="huber")
    peer = sm.RLM(data.endog, with_ones(data.exog)).fit(conv="coefs", tol=1e-14, maxiter=500)
    assert_allclose([*fit.coef, fit.delta], [*peer.params, 1.345 * peer.scale], rtol=1e-8)
    assert_allclose(fit.std_err, peer.bse, rtol=1e-7)
    with pytest.raises(DataError, match="Give --delta"):
        sketchreg.solve({"y": 1.0 * (np.arange(99) > 90), "x": np.arange(99) % 2}, loss="huber")


@pytest.mark.parametrize("se", ["classic", "hc3"])
@pytest.mark.parametrize("options", [{"loss": "lp", "power": 2}, {"loss": "huber", "delta": 1e6}])
def test_a_quadratic_loss_has_the_errors_of_least_squares(options, se, size):
    A, y = simple(500)
    given = {"weights": np.exp(A[:, 0]), "intercept": True, "se": se}
    fit, plain = sketchreg.solve(A, y, **given, **options), sketchreg.solve(A, y, **given)
    assert_allclose([fit.coef, fit.std_err], [plain.coef, plain.std_err], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "most"),
    [({"loss": "huber"}, 5), (MODELS[4], 5), (MODELS[6], 5), ({"loss": "linf"}, 4)],
    ids=str,
)
@pytest.mark.parametrize("freedom", [3, 100])
def test_few_passes_are_enough(options, most, freedom):
    A, y = simple(200_000, 10)
    y = A[:, 0] + np.random.default_rng(1).standard_t(freedom, len(y))
    fit = sketchreg.solve(A, y, intercept=True, eps=1e-8, **options)
    assert fit.converged and fit.passes <= most


@pytest.mark.parametrize("options", [MODELS[1], MODELS[4], MODELS[7], MODELS[-1]], ids=str)
def test_an_exact_fit_is_called_one(options, size):
    A, _ = simple(400)
    fit = sketchreg.solve(A, 3 + A.sum(axis=1), intercept=True, **options)
    assert fit.stop_reason == "exact-fit" and fit.coef == pytest.approx([3, 1, 1, 1, 1])


def test_minimax_with_dummies_and_frequencies():
    rng = np.random.default_rng(0)
    level = rng.integers(0, 30, 60_000)
    table = {
        "level": level,
        "y": level * rng.integers(0, 3, 60_000),
        "w": rng.integers(1, 9, 60_000),
    }
    options = {"categorical": "level", "weights": "w", "weight_kind": "frequency", "loss": "linf"}
    fit = sketchreg.solve(table, "y", **options)
    assert fit.converged and fit.objective == pytest.approx(29, rel=1e-10) and fit.passes <= 5


TRIALS = [(0, 60), (60, 60), *(slow(start, 1000) for start in range(10_000, 20_000, 1000))]


@pytest.mark.parametrize(("start", "n_problems"), TRIALS)
def test_no_gap_is_optimistic(start, n_problems):
    """Most of these problems are near the limits of rounding, where a bound may be loose, and
    where it may be in doubt which rows are separated."""
    found = {seed: hard_losses.trial(seed) for seed in range(start, start + n_problems)}
    excused = {"loose", "refused", "other-rows"}
    assert {seed: faults for seed, faults in found.items() if faults - excused} == {}
    for fault, share in (("loose", 0.2), ("refused", 0.05), ("other-rows", 0.003)):
        assert sum(fault in faults for faults in found.values()) <= share * n_problems


def test_the_judge_sees_a_small_change_in_a_fit():
    n_seen = 0
    for seed in range(40):
        problem = hard_losses.draw(seed)
        if not problem.traits & {"offsets", "near-dependence"} and "by" not in problem.options:
            fits = hard_losses.fit(problem) if "refused" not in hard_losses.trial(seed) else []
            if fits and fits[-1].converged and fits[-1].gap and "absorb" not in problem.options:
                fits[-1].coef[:] *= 1.01
                assert "optimistic" in hard_losses.faults(problem, fits), seed
                n_seen += 1
    assert n_seen >= 8


@pytest.mark.parametrize("options", [MODELS[1], MODELS[4], MODELS[-2], MODELS[-1]], ids=str)
def test_several_targets_get_their_own_fits(options, size):
    A, y = simple(400)
    targets = np.column_stack([y, 1e4 + y * y])
    fits = sketchreg.solve(A, targets, intercept=True, **options)
    alone = [sketchreg.solve(A, each, intercept=True, **options).objective for each in targets.T]
    assert_allclose([fit.objective for fit in fits], alone, rtol=1e-10)


@pytest.mark.parametrize("n", [500, 200_000])
def test_mostly_tied_targets_need_a_delta(n):
    A, y = simple(n, 1)
    with pytest.raises(DataError, match="Give --delta"):
        sketchreg.solve(A, np.exp(y) * (np.arange(n) % 5 == 0), intercept=True, loss="huber")
