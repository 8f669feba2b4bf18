"""The hard problems again, under families and the other smooth losses, with a judge of the fits.

The judge whitens the columns in exact arithmetic, and then descends from the fit in extended
precision. Whatever it gains is a lower bound on the true gap.
"""

import math

import numpy as np
import pytest
from scipy import optimize, special

import sketchreg
from sketchreg.solvers.smooth import minimax, survey
from tests.solvers import hard_problems

LONG = np.longdouble
TINY = LONG("1e-2000")
MODELS = [
    *({"family": "binomial", "link": link} for link in ("logit", "logit", "probit", "cloglog")),
    *({"family": name} for name in ("poisson", "poisson", "gamma", "multinomial")),
    *({"family": "negative-binomial", "theta": theta} for theta in (None, 0.3, 1e4)),
    *({"family": "tweedie", "power": power} for power in (1.05, 1.7)),
    *({"loss": "lp", "power": power} for power in (1.1, 1.5, 3, 8, 50)),
    *({"loss": name} for name in ("huber", "huber", "huber", "linf", "linf")),
]


def draw(seed):
    problem, rng = hard_problems.draw(seed), np.random.default_rng([seed, 1])
    model, n = dict(MODELS[rng.integers(len(MODELS))]), len(problem.b)
    options = {name: problem.options[name] for name in ("eps", "seed")} | model
    options["intercept"] = problem.options["intercept"] is not False
    family, problem.limits = model.get("family"), {}
    problem.offsets = np.zeros(n)
    if family:
        _draw_target(problem, rng, family, options["intercept"])
    if model.get("loss") == "huber" and rng.random() < 0.6:
        options["delta"] = float(np.median(np.abs(problem.b)) + 1e-9) * 10 ** rng.uniform(-7, 1)
    if problem.kind == "by":
        options["by"] = "g"
    elif problem.kind in ("absorb", "quantile") and family in ("binomial", "poisson"):
        problem.others = rng.integers(0, 2 + n // 100, n)
        options |= {"absorb": ["g", "h"][: rng.integers(1, 3)], "intercept": None}
    elif problem.kind == "restricted" and model.get("loss") != "linf":
        for name in (["ridge"], ["lasso"], ["ridge", "lasso"])[rng.integers(3)]:
            problem.limits[name] = float(problem.w.sum() * 10 ** rng.uniform(-7, 0))
    elif rng.random() < 0.25:
        options["max_passes"] = int(rng.integers(2, 5))
    problem.is_sampled, problem.options = rng.random() < 0.6, options
    return problem


def _draw_target(problem, rng, family, intercept):
    A, n = problem.A.astype(float), len(problem.b)
    Q = np.linalg.qr(A - intercept * A.mean(axis=0))[0] * math.sqrt(n)
    eta = Q @ rng.normal(size=Q.shape[1]) * rng.choice([0.1, 0.5, 0.5, 2])
    eta += intercept * rng.choice([0, 0, -2, 1 if family == "binomial" else 8])
    if family != "multinomial" and rng.random() < 0.3:
        problem.offsets = rng.normal(size=n) * rng.choice([0.3, 3]) + intercept * rng.choice(
            [0, 30]
        )
        eta += problem.offsets - problem.offsets.mean()
    mean = np.exp(np.clip(eta, -30, 30))
    if family == "binomial":
        trials = rng.choice([1, 1, 1, 7])
        y = rng.binomial(trials, mean / (1 + mean)) / trials
    elif family == "multinomial":
        y = np.argmax(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(n, 3)), axis=1) * 1.0
    else:
        amounts = mean * rng.gamma(shape := rng.choice([0.5, 5, 1e9]), 1 / shape, n)
        y = amounts if family == "gamma" else rng.poisson(amounts) * 1.0
        if "tiny-residual" in problem.traits and rng.random() < 0.5:
            y = mean * (1 + 10 ** rng.uniform(-9, -2) * rng.normal(size=n))
        if "outliers" in problem.traits:
            y[rng.integers(n)] = 10 ** rng.uniform(2, 12)
    order = np.argsort(y) if "sorted" in problem.traits else np.arange(n)
    problem.b, problem.A, problem.w = y[order], problem.A[order], problem.w[order]
    problem.offsets, problem.groups = problem.offsets[order], problem.groups[order]


def fit(problem):
    more = {"o": problem.offsets, "h": getattr(problem, "others", problem.groups)}
    with pytest.MonkeyPatch.context() as patch:
        if problem.is_sampled:
            patch.setattr(survey, "ROWS_PER_TERM", 5)
            patch.setattr(minimax, "_ROWS_PER_TERM", 1)
        if problem.offsets.any():
            problem.options["offset"] = "o"
        return hard_problems.fit(problem, more)


def _binomial(link, eta, y):
    if link == "logit":
        p, q = 1 / (1 + np.exp(-eta)), 1 / (1 + np.exp(eta))
        up, down = (np.logaddexp(0, -eta), -q, p * q), (np.logaddexp(0, eta), p, p * q)
    elif link == "probit":

        def side(z, sign):
            hazard = math.sqrt(2 / math.pi) / special.erfcx(-z / math.sqrt(2))
            return -special.log_ndtr(z), -sign * hazard, np.clip(hazard * (hazard + z), 0, 1)

        up, down = side(eta.astype(float), 1), side(-eta.astype(float), -1)
    else:
        rate = np.exp(np.clip(eta, -5000, 5000))
        pull = rate * np.exp(-rate) / -np.expm1(-rate)
        value = np.where(rate > 1, -np.log1p(-np.exp(-rate)), -np.log(-np.expm1(-rate)))
        up, down = (value, -pull, pull * np.maximum(pull + rate - 1, 0)), (rate, rate, rate)
    found = [np.where(y > 0, y * a, 0) + np.where(y < 1, (1 - y) * b, 0) for a, b in zip(up, down)]
    return found[0] + _x_log_y(y, y) + _x_log_y(1 - y, 1 - y), *found[1:]


def _x_log_y(x, y):
    return x * np.log(np.where(x > 0, y, 1))


def row_terms(found, eta, y):
    """Each row's loss, slope and curvature, from the textbook formulas."""
    if found.family == "binomial":
        return _binomial(found.link, eta, y)
    if found.loss == "huber":
        size, delta = np.abs(eta), found.delta
        value = np.where(size < delta, eta**2 / 2, delta * (size - delta / 2))
        return value, np.clip(eta, -delta, delta), np.where(size < delta, 1, 1e-9 * delta / size)
    if found.loss == "lp":
        size, p = np.abs(eta) + LONG(1e-90), found.power
        return size**p / p, np.sign(eta) * size ** (p - 1), (p - 1) * size ** (p - 2)
    mean = np.exp(eta)
    t = eta - np.log(np.where(y > 0, y, 1))
    if found.family == "poisson":
        return np.where(y > 0, y * (np.expm1(t) - t), mean), mean - y, mean
    if found.family == "gamma":
        return np.expm1(-t) + t, 1 - y / mean, y / mean
    if found.family == "tweedie":
        a, b = 2 - LONG(found.power), 1 - LONG(found.power)
        value = np.where(y > 0, y**a * (np.expm1(a * t) / a - np.expm1(b * t) / b), mean**a / a)
        return value, mean**b * (mean - y), mean**b * (a * mean - b * y)
    theta = LONG(found.theta)
    value = (y + theta) * np.log1p((mean - y) / (y + theta)) - y * t
    return (
        value,
        theta * (mean - y) / (mean + theta),
        theta * mean * (y + theta) / (mean + theta) ** 2,
    )


def _exact_product(A, X, added=0.0):
    """Whole numbers are much quicker than fractions."""
    parts = [np.frexp(np.asarray(each, float)) for each in (A, X)]
    ints = [(m * 2.0**53).astype(np.int64).astype(object) for m, _ in parts]
    lows = [int(e.min(initial=0)) for _, e in parts]
    A, X = (m << (e - low).astype(object) for m, (_, e), low in zip(ints, parts, lows))
    product = (A @ X).astype(object)
    shift = np.vectorize(lambda v: max(v.bit_length() - 63, 0), otypes=[int])(product)
    top = (product >> shift.astype(object)).astype(np.int64).astype(LONG)
    return np.ldexp(top, shift + sum(lows) - 106) + added


def _whitener(A, w):
    """Twice, since once leaves a badly conditioned matrix far from orthonormal."""
    T = np.eye(A.shape[1])
    for _ in range(2):
        U = (_exact_product(A, T) * np.sqrt(w)[:, None]).astype(float)
        norms = np.linalg.norm(U, axis=0) + 1e-300
        _, values, V = np.linalg.svd(U / norms, full_matrices=False)
        T = T @ (V.T / norms[:, None] / np.maximum(values, 1e-14))
    return T


def _newton_step(gradient, H):
    scales = np.sqrt(H.diagonal()) + TINY
    scaled, pull = np.nan_to_num((H / scales / scales[:, None]).astype(float)), gradient / scales
    unit = np.abs(pull).max() + TINY
    solution = np.linalg.lstsq(scaled, np.nan_to_num((pull / unit).astype(float)), 1e-14)[0]
    return -solution * unit / scales


def _descent(objective, size):
    """The value at zero, how far it falls, and the first step's promise and the step itself.

    `objective` gives a value, a gradient and a Hessian.
    """
    z, (first, gradient, H) = np.zeros(size, LONG), objective(np.zeros(size, LONG))
    value, step = first, _newton_step(gradient, H)
    opening = -step @ gradient / 2, step
    for _ in range(60):
        if not -step @ gradient > 1e-16 * value:
            break
        for length in 0.25 ** np.arange(16):
            if (found := objective(z + length * step))[0] < value:
                break
        else:
            break
        z, (value, gradient, H) = z + length * step, found
        step = _newton_step(gradient, H)
    return first, first - value, *opening


def true_gap(problem, fits, A, y, w, offsets):
    """A lower bound on it. `fits` has one for each class."""
    found, limits = fits[0], problem.limits
    X = np.nan_to_num([each.coef for each in fits]).T
    is_used = ~np.isnan([each.coef for each in fits]).all(axis=0) & A[:, : len(X)].any(axis=0)
    effects = A[:, len(X) :]  # Their best values are found first, in extended precision.
    A, X = A[:, : len(X)][:, is_used], X[is_used]
    is_penalised = np.flatnonzero(is_used) >= found.intercept
    ridge, lasso = (limits.get(name, 0) * is_penalised[:, None] for name in ("ridge", "lasso"))
    if found.family:
        eta = _exact_product(A, X, offsets[:, None]) if A.size else offsets[:, None].astype(LONG)
    else:
        eta = _exact_product(np.column_stack([A, y]), np.vstack([X, [-1.0]]))
    is_free = ~(X == 0).all(axis=1) | ~lasso.any(axis=1)
    whole = np.column_stack([A[:, is_free], effects])
    if not whole.size:
        return 0.0
    ridges = np.eye(whole.shape[1])[: is_free.sum()] * np.sqrt(ridge[is_free])
    pulls = 1.0  # An outlier that has no curvature must not set the scale.
    if found.family and len(fits) == 1 and not effects.size:
        pulls = np.nan_to_num(row_terms(found, eta[:, 0], y.astype(LONG))[2]).astype(float)
    T = _whitener(np.vstack([whole, ridges]), np.append(w * pulls, np.ones(len(ridges))))
    U, moves = _exact_product(whole, T), np.zeros((len(X), T.shape[1]))
    moves[is_free] = T[: is_free.sum()]
    if found.loss == "linf":
        return _minimax_gap(U * w[:, None], eta[:, 0] * w)
    y, k = y.astype(LONG), len(fits)

    def objective(z, U=U, moves=moves):
        Z = z.reshape(-1, k)
        at, x = eta + U @ Z, X + moves @ Z
        if k == 1:
            values, slopes, curvatures = row_terms(found, at[:, 0], y)
            if found.family:  # Near its minimum a row's loss cancels, and is quadratic.
                values = np.where(
                    np.abs(slopes) < 1e-6 * curvatures, slopes**2 / curvatures / 2, values
                )
            slopes, H = slopes[:, None], (U.T * (w * curvatures)) @ U
        else:
            own = y[:, None] == np.array(found.classes, float)
            odds = np.exp(at - at[own][:, None]) * ~own * problem.is_allowed
            values, p = np.log1p(odds.sum(axis=1)), (odds + own) / (1 + odds.sum(axis=1))[:, None]
            slopes = p * ~own - own * (p * ~own).sum(axis=1)[:, None]
            C = p[:, :, None] * (np.eye(k) - p[:, None, :])
            H = np.einsum("ia,ib,ijk->ajbk", U * w[:, None], U, C).reshape(len(z), -1)
        value = w @ values + (ridge * x * x / 2 + lasso * np.abs(x)).sum()
        gradient = U.T @ (w[:, None] * slopes) + moves.T @ (ridge * x + lasso * np.sign(x))
        return value, gradient.ravel(), H + np.kron((moves * ridge).T @ moves, np.eye(k))

    first, gain, promised, step = _descent(objective, U.shape[1] * k)
    if effects.size:  # The fit does not say what its effects are.
        D = effects.astype(LONG)
        own = _descent(lambda z: objective(z, D, np.zeros((len(X), D.shape[1]))), D.shape[1])
        own = min(first - own[1], (found.objective or math.inf) / 2)
        return float(own / (first - gain) - 1) - 1e-13
    step = step.reshape(-1, k)
    is_smooth = not lasso.any() or (np.sign(X + moves @ step) == np.sign(X)).all()
    if found.family and is_smooth and np.abs(U @ step).max() < 1e-3:
        gain = promised  # A difference may be only rounding, but here a family is quadratic.
    elif gain < 1e-15 * first:
        gain = 0.0
    power = found.power if found.loss == "lp" and not limits else 1
    return math.expm1(float(np.log1p(gain / (first - gain))) / power) if gain else 0.0


def _minimax_gap(U, r):
    U, largest = U / np.abs(U).max(axis=0), np.abs(r).max()
    G = np.column_stack([np.vstack([U, -U]), -np.ones(2 * len(r))]).astype(float)
    z, cost, best = np.zeros(U.shape[1], LONG), np.eye(G.shape[1])[-1], largest
    for zoom in (1, 1e-6):
        now = r + U @ z
        slacks = (np.abs(now).max() - np.append(now, -now)) / (largest * zoom + 1e-300)
        found = optimize.linprog(cost, G, slacks.astype(float), bounds=(-1e6, 1e6))
        z = z + (0 if found.x is None else found.x[:-1] * largest * zoom)
        best = min(best, np.abs(r + U @ z).max())
    return float(largest / best - 1) if best else math.inf


def separated(A, y, family, classes=None):
    """By linear programming: for each row and each class, whether some direction rules it out."""
    U = _exact_product(A, _whitener(A, np.ones(len(A)))).astype(float)
    U /= np.linalg.norm(U, axis=1)[:, None] + 1e-300
    if family == "multinomial":
        own = y[:, None] == np.array(classes, float)
        contrasts = own[:, None, :] - np.eye(own.shape[1])
        rows, is_edge = np.einsum("ia,ijk->ijak", U, contrasts).reshape(own.size, -1), ~own.ravel()
    else:
        edges = (y == 1) * (family == "binomial") - (y == 0) * 1.0
        rows, is_edge = U * np.where(edges, edges, 1)[:, None], edges != 0
    is_open = is_edge.copy()
    while is_open.any():
        bounds = -rows[is_edge], np.zeros(is_edge.sum()), rows[~is_edge], np.zeros((~is_edge).sum())
        direction = optimize.linprog(-rows[is_open].sum(axis=0), *bounds, bounds=(-1, 1)).x
        if direction is None or not (moved := is_open & (rows @ direction > 1e-6)).any():
            break
        is_open &= ~moved
    return (is_edge & ~is_open).reshape(len(y), -1)


def faults(problem, fits):
    """Any of `optimistic`, `false-praise`, `other-rows` and `loose`."""
    found, eps, wrong = fits[0], problem.options["eps"], set()
    rows = (problem.w > 0) & (found.group is None or problem.groups == int(found.group))
    A = problem.A.astype(float)
    A = np.column_stack([np.ones(len(A)), A]) if found.intercept else A
    for name in problem.options.get("absorb", ()):
        levels = problem.groups if name == "g" else problem.others
        A = np.column_stack([A, levels[:, None] == np.unique(levels)[int(name == "h") :]])
    problem.is_allowed = True
    if any(warning.startswith("separated") for warning in found.warnings):
        used = A[rows][:, A[rows].any(axis=0)]
        is_out = separated(used, problem.b[rows], found.family, found.classes)
        is_gone = is_out.sum(axis=1) == max(is_out.shape[1] - 1, 1)
        # Where the data's own rounding decides which coefficients are null, there is no truth.
        is_in_doubt = len(fits) > 1 and found.condition_number > 1e10
        if is_gone.sum() != found.n_separated or is_in_doubt:
            return {"other-rows"}
        rows[np.flatnonzero(rows)[is_gone]], problem.is_allowed = False, ~is_out[~is_gone]
    if found.stop_reason == "exact-fit" or (found.rank < len(found.coef) and problem.limits):
        return wrong
    data = (each[rows] for each in (A, problem.b, problem.w, problem.offsets))
    with np.errstate(all="ignore"):
        problem.truth = truth = true_gap(problem, fits, *data)
    if found.gap is not None and truth > found.gap:
        wrong.add("optimistic")
    if found.converged and truth > (eps or 1e-6):
        wrong.add("false-praise")
    if not found.converged and found.stop_reason != "max-passes":
        wrong.add("loose")
    return wrong


def trial(seed):
    problem = draw(seed)
    try:
        fits = fit(problem)
    except sketchreg.DataError as error:
        assert any(cause in str(error) for cause in REFUSALS), error
        return {"refused"}
    except sketchreg.OptionError as error:
        assert "--max-passes" in str(error)
        return set()
    width = len(fits[0].classes) if fits[0].outcome else 1
    return set().union(*(faults(problem, fits[i : i + width]) for i in range(0, len(fits), width)))


REFUSALS = (
    "Every row is separated",
    "robust standard deviation",
    "fewer rows",
    "at least two",
    "Rescale",
)
