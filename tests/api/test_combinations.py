"""Whatever is asked together is either fitted as a reference fits it, or refused for a reason."""

import gc
import weakref

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sketchreg
from sketchreg.api import methods, refusals
from sketchreg.solvers.groups import Groups
from sketchreg.solvers.smooth import survey
from tests.api.combinations import attempt, check, draw, table
from tests.helpers import slow, warned
from tests.quantile_helpers import quantile_problem

LISTED = [*refusals.CLASHES, *refusals.LOSSES_LACK, *refusals.METHODS_LACK, *refusals.Limit]
BOUND = {"a": (None, 0.2), "c": (0.05, 0.6)}
FREQUENCIES = {"weights": "n", "weight_kind": "frequency"}


@pytest.mark.parametrize("with_method", [False, True])
@pytest.mark.parametrize("first", [0, *map(slow, range(5, 800, 5))])
def test_blind_draws_match_the_references(first, with_method, monkeypatch):
    for seed in range(first, first + 5):
        monkeypatch.setattr(survey, "ROWS_PER_TERM", 20 if seed % 2 else 2000)  # Passes, or none.
        found = attempt(options := draw(seed, with_method))
        if isinstance(found, str):
            is_listed = any(each.reason in found for each in LISTED)
            assert is_listed or " is for --method " in found, (options, found)
        else:
            check(options, found)


def test_every_blank_cell_has_a_reason():
    options = {option for row in methods.METHODS for option in row.takes}
    for row in methods.METHODS:
        for option in row.lacks(options):
            is_elsewhere = any(option in each.takes for each in methods.methods_of(row.loss.key))
            lacks = refusals.METHODS_LACK if is_elsewhere else refusals.LOSSES_LACK
            reason = refusals.reason_in(lacks, row.name if is_elsewhere else row.loss.key, option)
            assert reason in {each.reason for each in lacks}, (row.loss.key, row.name, option)


@pytest.mark.parametrize(
    "options",
    [
        {"by": "town", "quantile": 0.3, "se": "kernel", **FREQUENCIES},
        {"by": "town", "absorb": "firm,year", "cluster": "school", "intercept": True},
        {"by": "town", "lasso": [1, 30], "cv_by": "fold", "cv": 3},
        {"by": "town", "method": "gram", "se": "hc3"},
        {"bound": BOUND, "lasso": 9, "standardize": True},
        {"bound": BOUND, "simplex": True},
        {"bound": BOUND, "l1_ball": 0.4},
        {"nonneg": True, "l2_ball": 0.3},
        slow({"nonneg": True, "lasso": 3, "ridge": "auto", "cv_by": "fold", "cv": 3}),
        {"quantile": 0.3, "lasso": [4, 40], "weights": "w"},
        {"target": "amount1", "family": "gamma", "absorb": "firm,year"},
        {"target": "count1", "family": "tweedie", "absorb": "firm", "bound": BOUND},
        {"target": "flag1", "family": "binomial", "l1_ball": 0.5, "lasso": 2},
        slow({"target": "count1", "family": "poisson", "by": "town", "absorb": "firm"}),
        slow({"target": "flag1", "family": "binomial", "by": "town", "cv": 3, "ridge": [1, 99]}),
        slow({"loss": "l1", "bound": BOUND, "simplex": True, "by": "town"}),
    ],
    ids=lambda options: "-".join(options),
)
def test_options_that_act_on_each_other(options):
    options = {"target": "real1", "features": "a,b,c"} | options
    check(options, attempt(options))


@pytest.mark.parametrize("options", [{"quantile": [0.3, 0.6]}, {"ridge": [1, 30, 999], "cv": 2}])
def test_each_row_is_predicted_by_its_groups_fits(options):
    t = table()
    fits = sketchreg.solve(t, "real1", features="a", by="town", **options)
    found = sketchreg.predict(fits, t).prediction.reshape(len(t), -1)
    coefs = fits.coef.reshape(2, -1, 2)[t.town]
    assert_allclose(found, coefs[:, :, 0] + coefs[:, :, 1] * t[["a"]].to_numpy())


def test_theta_under_effects_matches_statsmodels():
    t = table()
    model = {"features": "a,b", "absorb": "firm,year", "family": "negative-binomial"}
    fit = sketchreg.solve(t, "count1", **model)
    dummies = pd.get_dummies(t[["firm", "year"]].astype(str), drop_first=True) * 1.0
    peer = sm.NegativeBinomial(t.count1, sm.add_constant(t[["a", "b"]].join(dummies)))
    peer = peer.fit(peer.fit(disp=False, maxiter=200).params, method="newton", disp=False)
    assert_allclose([*fit.coef, 1 / fit.theta], peer.params[["a", "b", "alpha"]], 1e-5)
    assert_allclose([fit.log_likelihood, fit.aic], [peer.llf, peer.aic], 1e-9)


def test_an_offset_that_strands_some_levels_does_not_stall_the_rest():
    rng, n = np.random.default_rng(0), 1500
    t = pd.DataFrame({"f": rng.integers(0, 180, n), "g": rng.integers(0, 3, n)})
    t["x"], t["o"] = rng.normal(size=n), rng.normal(0, 10, n)
    t["y"] = 1.0 * (t.x + rng.logistic(size=n) > 0)
    t = t[t.groupby("f").y.transform("nunique") > 1]
    model = {"features": "x", "offset": "o", "family": "binomial"}
    fit = sketchreg.solve(t, "y", absorb="f,g", ridge=30, **model)
    eta = t.x.to_numpy() * (slope := cp.Variable()) + t.o.to_numpy()
    eta += cp.Variable(180)[t.f.to_numpy()] + cp.Variable(3)[t.g.to_numpy()]
    objective = cp.sum(cp.logistic(eta)) - t.y.to_numpy() @ eta + 15 * slope**2
    best = cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    assert fit.converged and fit.objective == pytest.approx(best, 1e-7) and fit.passes < 40


def test_a_quantile_lasso_leaves_exact_zeros():
    fit = sketchreg.solve(table(), "real1", features="a,b,c", quantile=0.3, lasso=1e4)
    assert fit.converged and not fit.coef[1:].any() and fit.r_squared == pytest.approx(0, abs=1e-9)


def test_a_quantile_lasso_of_a_constant_has_no_r_squared():
    fit = sketchreg.solve(table().assign(real1=3.3), "real1", features="a,b", quantile=0.3, lasso=5)
    assert_allclose(fit.coef, [3.3, 0, 0])
    assert fit.r_squared is None


@pytest.mark.parametrize("errors", [{"se": "kernel"}, {"cluster": "school"}])
def test_kernel_errors_under_frequencies_are_those_of_the_repeated_rows(errors):
    t = table()[:60].assign(n=lambda t: np.where(t.real1 > t.real1.median(), 20, 1))
    model = {"target": "real1", "features": "a", "quantile": [0.31, 0.72], **errors}
    repeated = sketchreg.solve(t.loc[t.index.repeat(t.n)], **model)
    for ours, theirs in zip(sketchreg.solve(t, **model, **FREQUENCIES), repeated, strict=True):
        assert_allclose(ours.std_err, theirs.std_err, 1e-9)


def test_groups_with_several_quantile_lassos_are_fitted_as_alone():
    t, model = table(), {"target": "real1", "features": "a,c", "quantile": 0.2, "lasso": [1, 3]}
    alone = [fit for _, rows in t.groupby("town") for fit in sketchreg.solve(rows, **model)]
    grouped = sketchreg.solve(t, by="town", **model)
    assert_allclose([fit.objective for fit in grouped], [fit.objective for fit in alone], 1e-10)


@pytest.mark.parametrize("options", [{"quantile": 0.3}, {"family": "poisson"}])
def test_a_group_lets_go_of_its_rows_when_it_ends(options, monkeypatch):
    """At once: the collector may not come before --memory is full. One count has no fit."""
    views, n_left, make, serve = weakref.WeakSet(), [], Groups.view, Groups.serve_in_waves

    def view(groups, slot):
        views.add(made := make(groups, slot))
        return made

    def serve_in_waves(groups, roles):
        serve(groups, roles)
        n_left.append(len(views))

    monkeypatch.setattr(Groups, "view", view)
    monkeypatch.setattr(Groups, "serve_in_waves", serve_in_waves)
    t = table().assign(count1=lambda t: t.count1 * t.town)
    gc.disable()
    try:
        sketchreg.solve(t, "count1", features="a", by="town", **options)
    finally:
        gc.enable()
    assert n_left == [0]


@pytest.mark.parametrize(
    ("family", "more_passes"), [("outliers", 2), slow("timestamps", 1), slow("ill-conditioned", 1)]
)
def test_a_quantile_of_a_group_that_outgrows_its_sample(family, more_passes):
    """Outliers spoil the group's mean as a shift, so its sample is drawn again."""
    A, b = quantile_problem(family, 45_000, 2)
    rows = {"p": A[:, 0], "q": A[:, 1], "y": b, "g": np.zeros(len(b), int)}
    [fit] = sketchreg.solve(rows, "y", features="p,q", by="g", quantile=0.3)
    alone = sketchreg.solve(rows, "y", features="p,q", quantile=0.3)
    assert fit.converged and fit.passes == alone.passes + more_passes > 2
    assert_allclose(fit.coef, alone.coef, 1e-6)


def test_hashed_controls_go_with_instruments():
    model = {"target": "real1", "features": "b,colour", "endogenous": "a", "instruments": "z"}
    hashed = sketchreg.solve(table(), **model, hash=5, se="hc1")
    check(model | {"se": "hc1"}, [plain := sketchreg.solve(table(), **model, se="hc1")])
    for name in "ab":
        i, j = hashed.names.index(name), plain.names.index(name)
        assert_allclose([hashed.coef[i], hashed.std_err[i]], [plain.coef[j], plain.std_err[j]])
    by_colour = model | {"features": "b", "instruments": "colour"}
    for staged in (by_colour, {"formula": "real1 ~ b | a ~ z:colour"}):
        with pytest.raises(sketchreg.OptionError, match="would mix it"):
            sketchreg.solve(table(), **staged, hash=5)


@pytest.mark.parametrize("cap", [{"simplex": True}, {"l1_ball": 1}, {"l2_ball": 1}])
def test_bounds_that_leave_nothing_are_refused(cap):
    with pytest.raises(sketchreg.OptionError, match="No coefficients satisfy both"):
        sketchreg.solve(table(), "real1", features="a,b", bound=["a=0.8:", "b=0.8:"], **cap)


def test_a_group_of_singletons_has_no_fit_and_the_others_do():
    t = table().assign(firm=lambda t: np.where(t.town, t.firm, 100 + t.index))
    model = {"features": "a", "absorb": "firm", "singletons": "drop"}
    [fit] = sketchreg.solve(t, "real1", by="town", **model)
    assert fit.group == "1" and "singleton" in warned(fit, "unfitted-group")[0]


def test_a_group_with_one_count_throughout_is_not_separated():
    t = table().assign(count1=lambda t: np.where(t.town, t.count1, 3))
    fits = sketchreg.solve(t, "count1", features="a", by="town", family="poisson")
    assert_allclose(fits[0].coef, [np.log(3), 0], atol=1e-9)


@pytest.mark.slow
def test_groups_whose_effects_outgrow_their_portions_take_turns():
    rng, n = np.random.default_rng(0), 300_000
    rows = {"g": rng.integers(0, 6, n), "firm": rng.integers(0, n // 8, n), "x": rng.random(n)}
    rows |= {"year": rng.integers(0, 9, n), "y": rng.random(n)}
    model = {"features": "x", "absorb": "firm,year", "by": "g", "se": "hc1"}
    ample, tight = (sketchreg.solve(rows, "y", memory=size, **model) for size in ("2G", "260M"))
    assert ample[0].passes == 3 < tight[0].passes
    for ours, theirs in zip(tight, ample, strict=True):
        assert_allclose([ours.coef, ours.std_err], [theirs.coef, theirs.std_err], 1e-9)
