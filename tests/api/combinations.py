"""Options of `solve` drawn blindly, and references for them that share no code with sketchreg.

The optimum is Clarabel's, with dummies for the effects and copies of rows for frequencies.
`python -m tests.api.combinations` counts the refusals.
"""

import functools
import re
import warnings
from collections import Counter
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import pandas as pd
from numpy.testing import assert_allclose
from scipy import special, stats

import sketchreg

SMOOTH = ["newton", "matrix-free"]
QUANTILE = ["exact", "sample", "sketch", "sgd", "cutting-plane"]
SQUARES = ["gram", "qr", "precondition", "sketch", "sample", "sgd", "matrix-free"]
LOSSES = [  # The options, a target, and the methods.
    *[({}, "real", SQUARES)] * 4,
    ({"loss": "l1"}, "real", QUANTILE),
    ({"quantile": [0.3, 0.6]}, "real", QUANTILE),
    ({"family": "binomial"}, "flag", SMOOTH),
    ({"family": "multinomial"}, "class", SMOOTH),
    ({"family": "poisson"}, "count", SMOOTH),
    ({"family": "negative-binomial"}, "count", SMOOTH),
    ({"family": "negative-binomial", "theta": 2.0}, "count", SMOOTH),
    ({"family": "gamma"}, "amount", SMOOTH),
    ({"family": "tweedie"}, "count", SMOOTH),
    ({"loss": "huber", "delta": 1.0}, "real", SMOOTH),
    ({"loss": "lp", "power": 3.0}, "real", SMOOTH),
    ({"loss": "linf"}, "real", ["exchange"]),
]
CHOICES = [  # The chance of giving one of these.
    (0.4, [{"weights": "w"}, {"weights": "n", "weight_kind": "frequency"}]),
    (0.2, [{"offset": "shift"}]),
    (0.3, [{"where": "c < 1"}]),
    (0.3, [{"features": "a,b,c,colour"}]),
    (0.3, [{"intercept": True}, {"intercept": False}]),
    (0.25, [{"absorb": "firm"}, {"absorb": "firm,year"}]),
    (0.25, [{"by": "town"}]),
    (0.25, [{"cluster": "school"}, {"se": "hc1"}, {"se": "hc3"}, {"vcov": True}]),
    (0.1, [{"endogenous": "a", "instruments": "z"}]),
    (0.15, [{"nonneg": True}, {"bound": {"a": (None, 0.2), "c": (0.05, 0.6)}}]),
    (0.1, [{"l1_ball": 0.5}, {"l2_ball": 0.3}, {"simplex": True}]),
    (0.2, [{"ridge": 30}, {"ridge": [3, 300]}, {"ridge": "auto"}]),
    (0.2, [{"lasso": 9}, {"lasso": 4, "standardize": True}, {"lasso": "auto"}]),
    (0.15, [{"cv": 3}, {"cv": 3, "cv_by": "fold"}]),
    (0.15, [{"target": 2}]),
    (0.2, [{"eps": 0}, {"eps": 1e-6}, {"eps": 0.05}]),
]


@functools.cache
def table(n=700):
    rng = np.random.default_rng(0)
    keys = {"firm": 6, "year": 3, "school": 40, "town": 2, "fold": 3, "n": 3}
    t = pd.DataFrame({name: rng.integers(0, size, n) for name, size in keys.items()})
    t["z"], t["b"], t["c"], noise = rng.standard_normal((4, n))
    t["a"], t["colour"] = (t.z + noise + t.b) / 2, rng.choice(list("bgr"), n)
    t["w"], t["shift"] = rng.uniform(0.5, 2, n), rng.uniform(-0.3, 0.3, n)
    eta = 0.5 * t.a - 0.3 * t.b + t.firm / 8 - t.year / 5 + t.town * t.c / 4 + (t.colour == "r") / 3
    for i in "12":
        t["real" + i] = eta + rng.standard_t(5, n)
        t["flag" + i] = 1.0 * (eta + rng.logistic(size=n) > 0)
        t["class" + i] = np.digitize(eta + rng.logistic(size=n), [-0.6, 0.8])
        t["amount" + i] = np.exp(eta) * rng.gamma(2, 0.5, n)
        t["count" + i] = rng.poisson(2 * t["amount" + i])
    return t


def draw(seed, with_method=False):
    rng = np.random.default_rng(seed)
    loss, target, methods = LOSSES[rng.integers(len(LOSSES))]
    options = {"target": 1, "features": "a,b,c", **loss}
    for chance, some in CHOICES:
        options |= some[rng.integers(len(some))] if rng.random() < chance else {}
    options["target"] = [f"{target}{i + 1}" for i in range(options["target"])]
    return options | ({"method": str(rng.choice(methods))} if with_method else {})


def attempt(options, rows=None):
    """The fits, or the refusal."""
    try:
        found = sketchreg.solve(table() if rows is None else rows, **options)
    except sketchreg.OptionError as error:
        return str(error)
    return found if isinstance(found, tuple) else (found,)


def row_losses(fit, eta, y):
    """In CVXPY, up to a constant. For a family it is half the deviance."""
    r, p = y - eta, fit.power
    match fit.family or fit.loss:
        case "gaussian":
            return r**2 / 2
        case "l1" | "linf":
            return cp.abs(r)
        case "quantile":
            return cp.maximum(fit.quantile * r, (fit.quantile - 1) * r)
        case "huber":
            return cp.huber(r, fit.delta) / 2
        case "lp":
            return cp.abs(r) ** p / p
        case "binomial":
            return cp.logistic(eta) - cp.multiply(y, eta)
        case "poisson":
            return cp.exp(eta) - cp.multiply(y, eta) + special.xlogy(y, y) - y
        case "gamma":
            return cp.multiply(y, cp.exp(-eta)) + eta - np.log(y) - 1
        case "tweedie":
            parts = cp.multiply(y, cp.exp((1 - p) * eta)) / (p - 1) + cp.exp((2 - p) * eta) / (
                2 - p
            )
            return parts - y ** (2 - p) / (p - 1) / (2 - p)
    total, t = y + fit.theta, eta - np.log(fit.theta)
    least = special.xlogy(y, y / total) + fit.theta * np.log(fit.theta / total)
    return cp.multiply(total, cp.logistic(t)) - cp.multiply(y, t) + least


def derivatives(fit, eta, y):
    """Each row's slope, curvature and expected curvature."""
    r, mean, ones = eta - y, np.exp(eta), np.ones(len(y))
    match fit.family or fit.loss:
        case "gaussian":
            return r, ones, ones
        case "huber":
            return r.clip(-fit.delta, fit.delta), 1.0 * (abs(r) < fit.delta), None
        case "lp":
            return r * abs(r) ** (fit.power - 2), (fit.power - 1) * abs(r) ** (fit.power - 2), None
        case "binomial":
            mean = special.expit(eta)
            return mean - y, *[mean * (1 - mean)] * 2
        case "negative-binomial":
            share = fit.theta / (mean + fit.theta)
            return share * (mean - y), share**2 * mean * (1 + y / fit.theta), share * mean
    p = {"poisson": 1, "gamma": 2}.get(fit.family, fit.power)
    up, down = mean ** (2 - p), y * mean ** (1 - p)
    return up - down, (2 - p) * up + (p - 1) * down, up


def _minimise(objective, rules=()):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return cp.Problem(cp.Minimize(objective), list(rules)).solve("CLARABEL", tol_feas=1e-9)


@dataclass
class Reference:
    """For one fit, or for those of a model's classes."""

    fits: list
    options: dict
    rows: pd.DataFrame
    share: float = 1.0  # Of the penalty.

    def __post_init__(self):
        self.fit, rows, options = self.fits[0], self.rows, self.options
        self.A, self.first = self.columns(self.fit.names), int(self.fit.intercept)
        effects = [rows[name] for name in filter(None, options.get("absorb", "").split(","))]
        dummies = [pd.get_dummies(each, drop_first=k > 0) for k, each in enumerate(effects)]
        self.D = np.hstack([self.A[:, :0], *dummies]) * 1.0
        self.y, self.w = rows[self.fit.target].to_numpy(float), np.ones(len(rows))
        self.w = rows.w.to_numpy() if options.get("weights") == "w" else self.w
        self.offset = rows["shift"].to_numpy() * ("offset" in options)

    def columns(self, names):
        t = self.rows.assign(intercept=1.0)
        levels = {f"colour[{level}]": t.colour == level for level in "bgr"}
        return t.assign(**levels)[names].to_numpy(float)

    def loss(self, X, effects):
        fit, x = self.fit, X[:, 0]
        if fit.family == "multinomial":
            eta, is_own = self.A @ X, self.y[:, None] == np.array(fit.classes, float)
            return self.w @ (cp.log_sum_exp(eta, 1) - cp.sum(cp.multiply(is_own, eta), 1))
        eta = self.A @ x + self.offset + (self.D @ effects if self.D.size else 0)
        losses = cp.multiply(self.w, row_losses(fit, eta, self.y))
        return cp.max(losses) if fit.loss == "linf" else cp.sum(losses)

    def objective(self, X, effects):
        fit, slopes, total = self.fit, X[self.first :], self.loss(X, effects)
        if self.options.get("standardize"):
            free = np.hstack([self.A[:, : self.first], self.D]) * self.w[:, None] ** 0.5
            B = self.A[:, self.first :] * self.w[:, None] ** 0.5
            B = B - free @ np.linalg.lstsq(free, B)[0]
            slopes = np.diag(np.sqrt((B**2).sum(0) / self.w.sum())) @ slopes
        total += self.share * fit.ridge * cp.sum_squares(slopes) / 2 if fit.ridge else 0
        return total + (self.share * fit.lasso * cp.sum(cp.abs(slopes)) if fit.lasso else 0)

    def rules(self, X):
        x, options = X[self.first :], self.options
        found = [x >= 0] if options.get("nonneg") or options.get("simplex") else []
        found += [cp.sum(x) == 1] if options.get("simplex") else []
        for name, (low, high) in options.get("bound", {}).items():
            own = X[self.fit.names.index(name)]
            found += [own >= (-1e3 if low is None else low), own <= (1e3 if high is None else high)]
        radii = {order: options.get(f"l{order}_ball") for order in (1, 2)}
        return found + [cp.norm(x[:, 0], order) <= r for order, r in radii.items() if r is not None]

    def best(self):
        """The least objective, and the coefficients there."""
        X, effects = (
            cp.Variable((self.A.shape[1], len(self.fits))),
            cp.Variable(self.D.shape[1] or 1),
        )
        return _minimise(self.objective(X, effects), self.rules(X)), X.value

    def at(self, X):
        """The objective at some coefficients, and the effects that are best for them."""
        effects = cp.Variable(self.D.shape[1] or 1)
        objective = self.objective(cp.Constant(X), effects)
        if not self.D.size:
            return float(objective.value), np.zeros(0)
        found = np.zeros(self.D.shape[1])
        for _ in range(30):
            eta = self.A @ X[:, 0] + self.offset + self.D @ found
            slopes, curvatures, _ = derivatives(self.fit, eta, self.y)
            H = self.D.T * (self.w * curvatures) @ self.D
            found -= np.linalg.solve(H, self.w * slopes @ self.D).clip(-1, 1)
        effects.value = found
        return float(objective.value), found

    def reported(self, objective):
        """As `Fit.objective` has it."""
        fit = self.fit
        if fit.ridge is not None or fit.lasso is not None:
            return objective
        if fit.loss in ("l2", "lp"):
            return ((fit.power or 2) * objective) ** (1 / (fit.power or 2))
        return objective * (2 if fit.family else 1)

    def check(self):
        fit, X = self.fit, np.column_stack([each.coef for each in self.fits])
        assert fit.converged, fit.warnings
        ours, effects = self.at(X)
        if "instruments" in self.options:
            return self.check_two_stage()
        assert all(np.max(rule.violation()) <= 1e-11 for rule in self.rules(cp.Constant(X)))
        if fit.objective is not None:
            assert_allclose(fit.objective, self.reported(ours), 1e-3 if fit.eps else 1e-7)
        # Approximate methods promise their eps only for most seeds.
        allowed = fit.gap if fit.gap_kind in ("certified", "probable") else 3 * (fit.eps or 1e3)
        assert -1e-6 < self.reported(ours) / self.reported(self.best()[0]) - 1 <= allowed + 1e-8
        eta = self.A @ X[:, 0] + self.offset + self.D @ effects
        if fit.family == "negative-binomial" and "theta" not in self.options and not fit.eps:
            thetas = fit.theta * np.array([[0.9999], [1], [1.0001]])
            logs = stats.nbinom.logpmf(self.y, thetas, thetas / (thetas + np.exp(eta))) @ self.w
            assert logs.argmax() == 1
        if {"se", "cluster", "vcov"} & self.options.keys() and fit.family != "multinomial":
            assert fit.std_err is not None
        if fit.std_err is not None and fit.family != "multinomial":
            self.check_errors(np.hstack([self.A, self.D]), eta)
        if "cv_by" in self.options and fit.loss == "l2" and not fit.eps:
            self.check_folds()
        return None

    def check_two_stage(self):
        X, roots = np.hstack([self.A, self.D]), self.w[:, None] ** 0.5
        Z = np.hstack([self.columns([n if n != "a" else "z" for n in self.fit.names]), self.D])
        fitted = Z @ np.linalg.lstsq(Z * roots, X * roots)[0]
        x = np.linalg.lstsq(fitted * roots, (self.y - self.offset) * roots[:, 0])[0]
        assert_allclose(self.fit.coef, x[: self.A.shape[1]], 1e-7)
        self.check_errors(fitted, X @ x + self.offset)

    def check_errors(self, X, eta):
        fit, w, (n, k) = self.fit, self.w, X.shape
        if fit.loss in ("l1", "quantile"):
            r, tau = w * (self.y - eta), fit.quantile or 0.5
            slopes, curvatures = (tau - (r < 0)) * (abs(r) > 1e-9), w * _densities(r, tau)
        else:
            slopes, curvatures, expected = derivatives(fit, eta, self.y)
        if fit.se_kind == "classic":
            if expected is None:
                return
            curvatures = expected
        bread, scores = np.linalg.inv(X.T * (w * curvatures) @ X), X * (w * slopes)[:, None]
        if fit.se_kind == "classic":
            is_known = fit.family in ("binomial", "poisson", "negative-binomial")
            meat = np.linalg.inv(bread) * (1 if is_known else w @ (slopes**2 / expected) / (n - k))
        elif fit.se_kind == "kernel":
            meat = tau * (1 - tau) * (X.T * w**2 @ X)
        elif fit.se_kind == "cluster":
            sums = pd.DataFrame(scores).groupby(self.rows.school.to_numpy()).sum().to_numpy()
            meat = sums.T @ sums * len(sums) / (len(sums) - 1) * (n - 1) / (n - k)
        elif fit.se_kind == "hc3":
            scores /= 1 - (w * curvatures * (X @ bread * X).sum(axis=1))[:, None]
            meat = scores.T @ scores
        else:
            meat = scores.T @ scores * n / (n - k)
        is_rough = fit.eps or fit.loss in ("l1", "quantile")
        errors = np.sqrt((bread @ meat @ bread).diagonal()[: len(fit.coef)])
        assert_allclose(fit.std_err, errors, 0.05 if fit.eps else 1e-3 if is_rough else 2e-5)
        assert fit.df_resid == n - k

    def check_folds(self):
        fit, losses = self.fit, []
        for fold in range(3):
            is_held = self.rows.fold.to_numpy() == fold
            share = self.w[~is_held].sum() / self.w.sum()
            X = replace(self, rows=self.rows[~is_held], share=share).best()[1]
            r = (self.y - self.offset - self.A @ X[:, 0])[is_held]
            losses.append(np.average(r**2, weights=self.w[is_held]))
        [row] = (row for row in fit.cv if (row["ridge"], row["lasso"]) == (fit.ridge, fit.lasso))
        assert_allclose(row["fold_losses"], losses, 1e-4)
        assert row["loss"] <= min(each["loss"] for each in fit.cv) * (1 + 1e-8)


def _densities(r, tau):
    """Powell's, with the bandwidth of Hall and Sheather."""
    q, spread = stats.norm.ppf(tau), min(r.std(ddof=1), stats.iqr(r) / 1.34)
    h = (stats.norm.ppf(0.975) ** 2 * 1.5 * stats.norm.pdf(q) ** 2 / (2 * q * q + 1) / len(r)) ** (
        1 / 3
    )
    return stats.norm.pdf(r, scale=(stats.norm.ppf(tau + h) - stats.norm.ppf(tau - h)) * spread)


def check(options, fits, rows=None):
    rows, models = table() if rows is None else rows, {}
    rows = rows.query(options["where"]) if "where" in options else rows
    if options.get("weights") == "n":
        rows = rows.loc[rows.index.repeat(rows.n)]
    for fit in fits:
        key = fit.group, fit.target, fit.quantile, fit.ridge, fit.lasso
        models.setdefault(key, []).append(fit)
    n_groups = rows[options["by"]].nunique() if "by" in options else 1
    assert len({key[:2] for key in models}) == n_groups * len(np.atleast_1d(options["target"]))
    for (group, *_), model in models.items():
        own = rows if group is None else rows[rows[options["by"]].astype(str) == group]
        Reference(model, options, own).check()


if __name__ == "__main__":
    for with_method in (False, True):
        found = [attempt(draw(seed, with_method)) for seed in range(600)]
        refusals = [each for each in found if isinstance(each, str)]
        print(f"{len(refusals)} of {len(found)} refused, with_method={with_method}")
        reasons = Counter(re.split(r"[.:] ", each, maxsplit=1)[-1] for each in refusals)
        print(*(f"{n:5} {reason}" for reason, n in reasons.most_common()), sep="\n")
