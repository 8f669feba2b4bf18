"""Problems that mix awkward traits freely, and the verdict of exact arithmetic on their fits."""

import math
from dataclasses import dataclass, field

import numpy as np
import pytest

import sketchreg
from sketchreg.engine import local, memory
from sketchreg.kernels import routines
from sketchreg.solvers.parts import costs
from sketchreg.solvers.quantile import exact as quantile_exact
from sketchreg.sources import base
from tests import exact

TRAITS = {
    "near-dependence": 0.35,
    "tiny-residual": 0.35,
    "offsets": 0.3,
    "extreme-weights": 0.25,
    "column-scales": 0.3,
    "row-scales": 0.15,
    "repeated-values": 0.35,
    "sorted": 0.35,
    "outliers": 0.2,
    "float32": 0.08,
    "wide-kernels": 0.25,
    "small-blocks": 0.25,
}
KINDS = {"plain": 0.5, "by": 0.08, "absorb": 0.08, "restricted": 0.17, "quantile": 0.17}


@dataclass
class Problem:
    traits: set
    kind: str
    A: np.ndarray
    b: np.ndarray
    w: np.ndarray
    groups: np.ndarray
    options: dict
    limits: dict = field(default_factory=dict)


def _decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def draw(seed):
    rng = np.random.default_rng(seed)
    traits = {name for name, chance in TRAITS.items() if rng.random() < chance}
    kind = str(rng.choice(list(KINDS), p=list(KINDS.values())))
    n = int(rng.choice([20, 60, 300, 1000, 2500] if kind != "quantile" else [20, 60, 300, 600]))
    d, intercept = int(rng.integers(1, 4 + (kind != "restricted"))), bool(rng.random() < 0.6)
    A, noise, groups = rng.normal(size=(n, d)), rng.normal(size=n), rng.integers(0, 3, n)
    if "repeated-values" in traits:
        values = rng.uniform(0.1, 1, 3) if rng.random() < 0.7 else np.arange(3.0)
        A = rng.choice(values, (n, d), p=[0.9, 0.07, 0.03] if n > 60 else None)
        noise = rng.choice([-1.0, 0.0, 1.0], n)
    if "near-dependence" in traits and d > 1:
        A[:, -1] = A[:, :-1] @ rng.normal(size=d - 1) + _decades(rng, -11, -2) * A[:, -1]
    if "offsets" in traits:
        A += _decades(rng, 0, 10, d) * (rng.random(d) < 0.7)
    sizes = np.ones(n)
    if "row-scales" in traits:
        steps = rng.random(n) if rng.random() < 0.5 else groups / 2
        sizes = _decades(rng, 2, 13) ** steps
        A *= sizes[:, None]
    if "outliers" in traits and rng.random() < 0.4:
        A[rng.integers(n) * rng.integers(2), rng.integers(d)] *= _decades(rng, 1, 9)
    coef = rng.normal(size=d)
    if "column-scales" in traits:
        A *= (scales := _decades(rng, -12, 12, d))
        coef /= scales ** rng.choice([0.9, 1])
    if "float32" in traits:
        A = A.astype(np.float32)
    noise *= sizes ** rng.integers(2) * (_decades(rng, -12, -2) if "tiny-residual" in traits else 1)
    b = A @ coef + intercept * rng.normal() + noise
    if kind == "absorb":
        b += (rng.normal(size=3) * _decades(rng, 0, 8))[groups]
    if "outliers" in traits:
        b[rng.integers(n, size=rng.integers(1, 4))] = _decades(rng, 2, 37) * rng.choice([-1, 1])
    w = np.ones(n)
    if "extreme-weights" in traits:
        w = sizes**-2 if "row-scales" in traits else _decades(rng, 1, 10) ** rng.uniform(-1, 1, n)
        w = w * _decades(rng, -8, 8) * (rng.random(n) > 0.05 * rng.integers(2))
    order = np.arange(n)
    if "sorted" in traits:
        order = np.argsort([b, w, A[:, 0], sizes][rng.integers(4)] * rng.choice([-1, 1]))
    eps = [None, 0, 1e-3, 1e-6, 1e-8, 1e-8, 1e-10, 1e-12][rng.integers(8)]
    options = {"eps": eps, "intercept": intercept, "seed": int(rng.integers(100))}
    problem = Problem(traits, kind, A[order], b[order], w[order], groups[order], options)
    _add_options(problem, rng, np.abs(coef).sum())
    return problem


def _add_options(problem, rng, size):
    options, kind, n = problem.options, problem.kind, len(problem.b)
    if kind == "quantile":
        options["quantile"] = float(rng.choice([0.5, 0.5, 0.25, 0.9]))
        if rng.random() < 0.05:
            options |= {"method": "cutting-plane", "eps": float(rng.choice([1e-3, 1e-6]))}
    elif kind == "by":
        options["by"] = "g"
    else:
        options["method"] = str(rng.choice(["auto", "gram", "qr"]))
    if kind in ("plain", "absorb") and n >= 300 and rng.random() < 0.3:
        options |= {"method": "precondition", "sketch_rows": 200}
        options["sketch"] = str(rng.choice(["sparse-sign", "sparse-sign", "countsketch", "srht"]))
    if kind == "absorb":
        options |= {"absorb": "g", "intercept": None}
    if kind == "restricted":
        radius = float(size * _decades(rng, -1, 0.5))
        pull = float(np.abs((problem.w * problem.b) @ problem.A).max())
        weight = pull * _decades(rng, -12, 0)
        problem.limits = [
            {"nonneg": True},
            {"box": radius / 2},
            {"simplex": True},
            {"l1_ball": radius},
            {"l2_ball": radius},
            {"lasso": weight},
            {"ridge": weight / size},
            {"ridge": weight / size, "nonneg": True},
        ][rng.integers(8)]


def fit(problem, more_columns=()):
    names = [f"x{j}" for j in range(problem.A.shape[1])]
    table = dict(zip(names, problem.A.T)) | {"y": problem.b, "w": problem.w, "g": problem.groups}
    table.update(more_columns)
    options = problem.options | problem.limits | {"features": names, "threads": 1}
    if box := options.pop("box", None):
        options["bound"] = dict.fromkeys(names, (-box, box))
    if "extreme-weights" in problem.traits:
        options["weights"] = "w"
    with pytest.MonkeyPatch.context() as patch:
        if "wide-kernels" in problem.traits:
            patch.setattr(routines, "NARROW", 0)
            patch.setattr(costs, "LEAST_SINGLE_BYTES", 0)
        if "small-blocks" in problem.traits:
            options["threads"] = 2
            patch.setattr(memory, "MOST_BLOCK_ROWS", 257)
            for module in (base, local):
                patch.setattr(module, "PARTITION_BYTES", 4096)
            if len(problem.b) >= 600:
                patch.setattr(quantile_exact, "plan_rows", lambda data, n_aims: (200, 400, 1))
        fits = sketchreg.solve(table, "y", **options)
    return list(fits) if isinstance(fits, tuple) else [fits]


def _ratio(value, best, power):
    """(value / best)^power - 1."""
    if not best:
        return math.inf if value else 0.0
    return math.expm1(power * math.log1p(float(min(max(value / best - 1, -0.5), 1e300))))


def faults(problem, found):
    """What is wrong with a fit: `optimistic`, `false-praise`, `false-rank` or merely `loose`."""
    rows = slice(None) if found.group is None else problem.groups == int(found.group)
    A, b, w = problem.A[rows].astype(float), problem.b[rows], problem.w[rows]
    A = np.column_stack([np.ones(len(A)), A]) if found.intercept else A
    norms, kept = np.sqrt(w @ A**2), ~np.isnan(found.coef)
    x, eps, wrong = found.coef[kept], problem.options["eps"], set()
    if found.rank < len(kept):
        if not _is_deficient(problem, A, w ** (2 if problem.kind == "quantile" else 1), found.rank):
            wrong.add("false-rank")
        if problem.limits or not found.rank:  # The gap is that of an idealised matrix.
            return wrong
    size = norms[kept] @ np.abs(x) + math.sqrt(w @ b**2)
    if problem.kind == "quantile":
        losses = exact.Quantile(A[:, kept], b, w, found.quantile)
        value, best = losses.loss(x), losses.least(x)
        truth, is_rounding = _ratio(value, best, 1), value <= 1e-13 * size * np.sqrt(w.sum())
    else:
        levels = problem.groups if problem.kind == "absorb" else None
        G, first = (
            exact.cross_products(np.column_stack([A[:, kept], b]), w, levels),
            int(found.intercept),
        )
        value = exact.penalised(G, exact.fractions(x), first, **problem.limits)
        best = exact.least_penalised(G, first, **problem.limits)
        if best is None:
            return wrong | {"false-rank"}
        truth = _ratio(value, best, 1 if {"ridge", "lasso"} & set(problem.limits) else 0.5)
        is_rounding = value <= (1e-13 * size) ** 2
        if found.converged and not eps and not problem.limits and found.stop_reason != "exact-fit":
            digits = 1e-14 if eps == 0 and levels is None else 1e-6
            # Sums keep 23 digits, and subtracting a fixed effect's means leaves 16.
            noise = (1e-21 if levels is None else 1e-14) * np.append(norms[kept], size)
            wrong |= set() if _has_digits(G, x, best, len(b), digits, noise) else {"false-praise"}
    if found.gap is not None and truth > found.gap:
        wrong.add("optimistic")
    if found.stop_reason == "exact-fit":
        wrong |= set() if is_rounding else {"false-praise"}
    elif found.converged and eps and truth > eps:
        wrong.add("false-praise")
    if not found.converged and truth <= (eps or 1e-16) / 100:
        wrong.add("loose")
    return wrong


def _is_deficient(problem, A, w, rank):
    """Whether rounding the values could bring A's rank down to `rank`."""
    M = A * np.sqrt(w)[:, None]
    values = np.linalg.svdvals(M / np.maximum(np.linalg.norm(M, axis=0), 1e-300))
    is_coarse = "float32" in problem.traits
    if problem.kind == "absorb":
        return True  # Then the levels take part, which `test_groups_and_effects` covers.
    return len(values) <= rank or values[rank] <= (1e-6 if is_coarse else 1e-12)


def _has_digits(G, x, best, n_rows, tolerance, noise):
    """A coefficient that is smaller than its standard error is judged against that."""
    d = len(x)
    inverse = exact.solved(G[:d, :d], np.eye(d, dtype=int).astype(object))
    right, variances = inverse @ G[:d, d], inverse.diagonal() * best / max(n_rows - d, 1)
    spread = np.sqrt(inverse.diagonal().astype(float))
    floor = spread * (noise[-1] + noise[:-1] @ spread * math.sqrt(best))
    sizes = np.maximum(np.abs(right.astype(float)), np.sqrt(variances.astype(float)))
    return (np.abs((exact.fractions(x) - right).astype(float)) <= tolerance * sizes + floor).all()


def trial(seed):
    """The faults of one problem's fits."""
    problem = draw(seed)
    return set().union(*(faults(problem, each) for each in fit(problem)))
