import functools
import json

import numpy as np
import pytest

import sketchreg
from sketchreg.core.option_values import L1_SKETCHES
from sketchreg.solvers.parts import sgd as setup
from tests.helpers import columns, lstsq, problem, quick_only, run_measured, slow, warned, with_ones
from tests.quantile_helpers import FAMILIES, best_loss, highs, loss, quantile_problem
from tests.restricted_helpers import (
    CONSTRAINTS,
    best_check_loss,
    best_squares,
    is_feasible,
    squares_objective,
)

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
CONDITIONS = [1, 1e2, 1e4, 1e8]


@functools.cache
def case(norm, name, cond, n):
    """Sorted data, the options, and a function that gives a fit's true gap."""
    A, b = problem(0, "sorted", n, 6, cond)
    options, design = CONSTRAINTS.get(name, {}), with_ones(A)
    if norm == "l2":
        value = functools.partial(squares_objective, design, b, options={})
        best = best_squares(design, b, options) if options else value(lstsq(design, b))
    else:
        value = functools.partial(loss, design, b, tau=0.5)
        best = best_check_loss(design, b, 0.5, options) if options else highs(design, b, 0.5)
    return columns(A, b), options | {"loss": norm}, lambda fit: value(fit.coef) / best - 1


def count_successes(norm, name, eps, n, conditions, seeds):
    met = 0
    for seed in range(seeds):
        data, options, gap_of = case(norm, name, conditions[seed % len(conditions)], n)
        fit = sketchreg.solve(data, method="sgd", eps=eps, seed=seed, **options)
        assert is_feasible(fit.coef[1:], options)
        if norm == "l2":
            assert gap_of(fit) <= fit.gap + 1e-12
        met += gap_of(fit) <= eps and fit.converged and fit.passes == 3
    return met


@pytest.mark.parametrize("norm", ["l2", "l1"])
@pytest.mark.parametrize(
    ("name", "eps"), [("free", 1e-2), slow("free", 1e-3), slow("nonneg", 1e-2)]
)
def test_meets_eps_in_three_passes(norm, name, eps):
    assert count_successes(norm, name, eps, 8000, CONDITIONS, 20) >= 19


@pytest.mark.parametrize("norm", ["l2", "l1"])
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_every_constraint(norm, name):
    assert count_successes(norm, name, 1e-2, 8000, [1e2, 1e8], 2) == 2


@pytest.mark.slow
@pytest.mark.parametrize("norm", ["l2", "l1"])
@pytest.mark.parametrize("name", ["free", *CONSTRAINTS])
@pytest.mark.parametrize("eps", [1e-2, 1e-3])
def test_meets_eps_on_more_rows(norm, name, eps):
    met = count_successes(norm, name, eps, 80_000, CONDITIONS, 20)
    print(f"{norm} {name} {eps}: {met} of 20")
    assert met >= 19


@pytest.mark.parametrize("family", quick_only(FAMILIES, "outliers", "sorted", "mostly-zeros"))
def test_quantiles_of_awkward_data(family):
    A, b = quantile_problem(family)
    for fit in sketchreg.solve(columns(A, b), quantile=[0.1, 0.5, 0.95], method="sgd"):
        assert loss(with_ones(A), b, fit.coef, fit.quantile) <= 1.01 * best_loss(
            family, fit.quantile
        )
        assert fit.converged and fit.gap_kind == "estimate"


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("cond", [1e2, 1e8])
def test_auto_fits_constrained_l1_approximately(name, cond):
    data, options, gap_of = case("l1", name, cond, 8000)
    fit = sketchreg.solve(data, **options)
    assert fit.method == ("sgd" if name == "l2-ball" else "sample")
    assert is_feasible(fit.coef[1:], options) and gap_of(fit) <= fit.eps == 0.01
    assert "approximate" in sketchreg.format_table(fit)


@pytest.mark.parametrize(("norm", "method"), [("l2", "sgd"), ("l1", "sgd"), ("l1", "sample")])
@pytest.mark.parametrize("name", ["free", "nonneg", "simplex"])
def test_collinear_columns_and_weights(norm, method, name):
    A, b = problem(0, "gaussian", 8000, 4)
    A, w = np.column_stack([A, -A[:, 0], A[:, 1], 0 * b]), 1.0 + 9 * (b > 0)
    options = CONSTRAINTS.get(name, {})
    fit = sketchreg.solve(columns(A, b), weights=w, loss=norm, method=method, **options)
    scale = w ** (0.5 if norm == "l2" else 1)
    weighted = with_ones(A) * scale[:, None], b * scale
    best = (
        best_squares(*weighted, options)
        if norm == "l2"
        else 2 * best_check_loss(*weighted, 0.5, options)
    )
    assert warned(fit, "rank-deficient") and best * (1 - 1e-7) <= fit.objective <= 1.01 * best


def steps_to_a_tenth(n, cond, preconditioner="full", most=2000):
    """Single-row steps from zero until the median error over seeds is under 0.1."""
    rng = np.random.default_rng(0)
    G, V = rng.standard_normal((n, 10)), np.linalg.qr(rng.standard_normal((10, 10)))[0]
    A, b = G * np.geomspace(1, 1 / cond, 10) @ V, G.sum(axis=1) + rng.standard_normal(n)
    best, steps = np.linalg.norm(b - A @ lstsq(A, b)), 64
    options = {"method": "sgd", "batch_size": 1, "start": "zero", "preconditioner": preconditioner}
    while steps < most:
        fits = [sketchreg.solve(A, b, steps=steps, seed=seed, **options) for seed in range(7)]
        if np.median([fit.objective for fit in fits]) <= 1.1 * best:
            break
        steps = int(steps * 1.25)
    return steps


@pytest.mark.parametrize(
    "sizes", [[10**4], pytest.param([10**4, 10**5, 10**6], marks=pytest.mark.slow)]
)
def test_steps_depend_on_neither_condition_nor_rows(sizes):
    steps = [steps_to_a_tenth(n, cond) for n in sizes for cond in CONDITIONS]
    print(steps)
    assert 64 < min(steps) <= max(steps) <= 2 * min(steps) < 1000


@pytest.mark.parametrize("preconditioner", ["diagonal", "none"])
def test_weaker_preconditioners_work_until_they_say_that_they_do_not(preconditioner):
    assert steps_to_a_tenth(10**4, 1, preconditioner) < 1000
    A, b = problem(0, "gaussian", 8000, 6)
    A = A * np.geomspace(1, 1e-6, 6) @ np.linalg.qr(A[:6])[0]
    for norm in ("l2", "l1"):
        fit = sketchreg.solve(
            A, b, loss=norm, method="sgd", preconditioner=preconditioner, start="zero"
        )
        assert (fit.converged, fit.stop_reason) == (False, "too-few-steps")


@pytest.mark.parametrize("sketch", [None, *L1_SKETCHES])
def test_the_published_form(sketch):
    data, options, gap_of = case("l1" if sketch else "l2", "free", 1e4, 8000)
    published = {"batch_size": 1, "schedule": "constant", "start": "zero", "steps": 3000}
    fit = sketchreg.solve(data, method="sgd", sketch=sketch, **published, **options)
    assert (fit.iterations, fit.eps, fit.converged) == (3000, None, True) and gap_of(fit) < 0.3


@pytest.mark.parametrize("norm", ["l2", "l1"])
def test_a_sample_too_large_to_hold_is_drawn_in_rounds(norm, monkeypatch):
    monkeypatch.setattr(setup, "row_bytes", lambda data: data.memory.room() // 1001)
    data, options, gap_of = case(norm, "free", 1e4, 8000)
    fit = sketchreg.solve(data, method="sgd", **options)
    assert fit.passes > 4 and fit.converged and gap_of(fit) <= 0.01


@pytest.mark.parametrize(
    "options",
    [
        "--method sgd --eps 2e-4",
        slow("--method sgd --loss l1 --eps 5e-4"),
        slow("--loss l1 --nonneg"),
    ],
)
def test_memory_is_held(tmp_path, options):
    sketchreg.generate(tmp_path / "a.h5", rows=600_000, cols=20)
    arguments = [tmp_path / "a.h5", "--memory", "210M", "--format=json", *options.split()]
    out, peak = run_measured("solve", *arguments)
    assert peak <= 210 and json.loads(out)["converged"]


@pytest.mark.parametrize("options", [{"l2_ball": 100}, {"nonneg": True, "method": "sgd"}])
@pytest.mark.parametrize("tau", [0.001, 0.999])
def test_extreme_constrained_quantiles_are_right_or_say_so(options, tau):
    A, b = quantile_problem("mostly-zeros", 5000)
    b = b * np.sign(A[:, 1] - A[:, 2] + 0.5)
    fit = sketchreg.solve(columns(A, b), quantile=tau, **options)
    best = best_check_loss(with_ones(A), b, tau, options)
    assert fit.objective <= 1.01 * best or not fit.converged
    assert fit.converged or "nonneg" in options


@pytest.mark.parametrize(
    "options", [{}, {"method": "cutting-plane"}, {"method": "sgd", "nonneg": True}]
)
def test_a_constant_response(options):
    A = problem(0, "gaussian", 40_000, 4)[0]
    fit = sketchreg.solve(columns(A, np.full(len(A), 3.0)), quantile=0.5, **options)
    assert fit.stop_reason == "exact-fit" and fit.coef == pytest.approx([3, 0, 0, 0, 0])
