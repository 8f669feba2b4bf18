import json
from decimal import Decimal

import numpy as np
import pytest
import scipy.io
from scipy import sparse
from sklearn.linear_model import ElasticNet, LogisticRegression, Ridge

import sketchreg
from sketchreg import DataError, OptionError
from sketchreg.output import plots
from sketchreg.solvers.matrix_free import preconditioner, rows
from tests.helpers import problem, reference_data, run_measured, slow, warned, write_parquet
from tests.solvers.matrix_free.cases import Case, ids, judge

FREE = {"method": "matrix-free"}


@pytest.fixture
def few_heavy(monkeypatch):
    """So that the small problems here are not solved by the preconditioner alone."""
    monkeypatch.setattr(preconditioner, "HEAVY_COLUMNS", 10)


def id_problem(n=3000, levels=400, seed=0):
    rng = np.random.default_rng(seed)
    A = ids(rng, n, levels)
    A.indices, A.indptr = A.indices.astype(np.int32), A.indptr.astype(np.int32)
    return A, A @ rng.standard_normal(A.shape[1]) + rng.standard_normal(n)


@pytest.mark.parametrize(
    "seeds", [range(16), *(slow(range(s, s + 250)) for s in (100, 350, 600, 850))]
)
def test_no_gap_is_optimistic(seeds, monkeypatch):
    n_missed = 0
    for seed in seeds:
        monkeypatch.setattr(preconditioner, "HEAVY_COLUMNS", [1000, 10][seed % 2])
        fit = judge(seed)
        n_missed += not fit.converged
        assert fit.gap_kind == "certified" or not fit.converged
    assert n_missed <= len(seeds) // 100


def test_it_reaches_the_fits_of_scikit_learn(few_heavy):
    A, b = id_problem()
    theirs, fit = (
        Ridge(2.0, solver="cholesky").fit(A.toarray(), b),
        sketchreg.solve(A, b, ridge=2, **FREE),
    )
    np.testing.assert_allclose(fit.coef, [theirs.intercept_, *theirs.coef_], atol=1e-7)
    assert fit.r_squared == pytest.approx(theirs.score(A, b)) and fit.rank is None
    theirs = ElasticNet(4 / len(b), l1_ratio=0.75, positive=True, tol=1e-12, max_iter=10**5).fit(
        A, b
    )
    fit = sketchreg.solve(A, b, ridge=1, lasso=3, nonneg=True, **FREE)
    np.testing.assert_allclose(fit.coef, [theirs.intercept_, *theirs.coef_], atol=1e-6)
    assert ((fit.coef[1:] == 0) == (theirs.coef_ == 0)).all()
    classes = np.digitize(b, [-1, 1])
    theirs = LogisticRegression(C=0.5, solver="newton-cg", tol=1e-12).fit(A, classes)
    fits = sketchreg.solve(A, classes, family="multinomial", ridge=2, **FREE)
    np.testing.assert_allclose(fits.predict(A), theirs.predict_proba(A), atol=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"ridge": [0, 3], "lasso": [1, 0]},
        {"nonneg": True},
        {"loss": "huber"},
        {"loss": "lp", "power": 1.2},
        {"loss": "lp", "power": 4},
        {"family": "poisson", "offset": np.linspace(0, 1, 600)},
        {"family": "negative-binomial"},
        {"family": "negative-binomial", "ridge": 5},
        {"family": "multinomial"},
        {"family": "multinomial", "ridge": 2},
    ],
)
def test_it_reports_what_the_other_methods_do(options):
    rng = np.random.default_rng(1)
    A = rng.standard_normal((600, 5)) * [1, 1, 1e3, 1e-2, 1] + [0, 0, 0, 0, 1e4]
    b = rng.poisson(rng.gamma(3, np.exp(A[:, 0] / 2) / 3))
    b = np.minimum(b, 2) if options.get("family") == "multinomial" else b
    found = [sketchreg.solve(A, b, intercept=True, **options, **how) for how in (FREE, {})]
    tolerance = 2e-3 if options.get("loss") == "huber" else 1e-6  # Its delta is a sample's.
    for ours, theirs in zip(*(f if isinstance(f, tuple) else [f] for f in found), strict=True):
        assert ours.converged and ours.fit == theirs.fit
        for name in ("objective", "deviance", "null_deviance", "log_likelihood", "theta", "delta"):
            wanted = getattr(theirs, name)
            assert getattr(ours, name) == (wanted and pytest.approx(wanted, rel=tolerance)), name
        np.testing.assert_allclose(
            A @ ours.coef[1:] + ours.coef[0],
            A @ theirs.coef[1:] + theirs.coef[0],
            atol=100 * tolerance,
        )


@pytest.mark.parametrize(("name", "norm"), [("illc1033", 0.7521578687), ("well1850", 1.2781393464)])
@pytest.mark.parametrize("n_heavy", [1000, slow(10)])
def test_the_surveying_problems_reach_their_residual_norms(name, norm, n_heavy, monkeypatch):
    monkeypatch.setattr(preconditioner, "HEAVY_COLUMNS", n_heavy)
    paths = (reference_data("sparse") / f"{name}{part}.mtx.gz" for part in ("", "_rhs1"))
    A, b = (scipy.io.mmread(path) for path in paths)
    fit = sketchreg.solve(A, b, **FREE)
    assert fit.converged and fit.gap_kind == "estimate" and warned(fit, "estimated-gap")
    assert fit.residual_norm == pytest.approx(norm, abs=1e-10)


def test_more_columns_than_rows_give_the_minimum_norm():
    rng = np.random.default_rng(0)
    A, b = sparse.random(60, 30_000, 0.01, random_state=rng), rng.standard_normal(60)
    fit = sketchreg.solve(A, b, memory="1G")
    assert (fit.method, fit.stop_reason) == ("matrix-free", "exact-fit")
    np.testing.assert_allclose(fit.coef, np.linalg.lstsq(A.toarray(), b)[0], atol=1e-10)


@pytest.mark.parametrize("family", ["binomial", "poisson", "multinomial"])
@pytest.mark.parametrize("eps", [None, 0.01])
def test_separation_needs_a_penalty(family, eps):
    A, b = id_problem(500, 100)
    one_row = np.column_stack([np.ones(500), A[:, :2].toarray(), np.arange(500) == b.argmin()])
    for columns in (A, one_row, b[:, None] if family != "poisson" else one_row):
        with pytest.raises(DataError, match="separated.*--ridge"):
            sketchreg.solve(columns, 1.0 * (b > 0), family=family, eps=eps, **FREE)


def test_targets_share_their_passes(few_heavy):
    A, b = id_problem()
    one, both = (sketchreg.solve(A, y, ridge=1, **FREE) for y in (b, np.column_stack([b, -b])))
    assert both[0].passes == one.passes > 20
    np.testing.assert_allclose(both.coef, [one.coef, -one.coef], atol=1e-12)


@pytest.mark.parametrize("limit", range(4, 12))
def test_max_passes_holds(limit, few_heavy):
    A, b = id_problem(500, 100)
    for options in ({"lasso": 1}, {"ridge": [1, 2]}, {"family": "binomial", "ridge": 1}):
        try:
            fits = sketchreg.solve(A, 1.0 * (b > 0), max_passes=limit, **options, **FREE)
        except OptionError as error:
            assert "--max-passes" in str(error) and limit < 6
            continue
        for fit in fits if isinstance(fits, tuple) else [fits]:
            assert fit.passes <= limit and not fit.converged and fit.stop_reason == "max-passes"


def test_rows_on_disk_give_the_same_fit(monkeypatch, tmp_path):
    A, b = id_problem(20_000)
    A.data[::7] = 0.1
    options = {"family": "binomial", "ridge": 1, "weights": np.arange(len(b)) % 3, **FREE}
    held, shelf = sketchreg.solve(A, b > 0, **options), rows.Shelf
    monkeypatch.setattr(rows, "Shelf", lambda width, _, folder: shelf(width, 0, folder))
    spilled = sketchreg.solve(A, b > 0, temp_dir=tmp_path, **options)
    np.testing.assert_array_equal(spilled.coef, held.coef)
    assert list(tmp_path.iterdir()) == []


def test_auto_takes_it_only_for_many_columns():
    A, b = id_problem(4000, 2000)
    assert sketchreg.solve(A, b, ridge=1).method == "matrix-free"
    assert sketchreg.solve(A, b, memory="400M").method == "matrix-free"
    assert sketchreg.solve(A[:, :300], b, ridge=1).method == "gram"
    assert (
        sketchreg.solve(A[:, :9], b > 0, loss="huber", delta=1, nonneg=True, ridge=1).method
        == "matrix-free"
    )
    with pytest.raises(DataError, match="It needs --memory"):
        sketchreg.solve(A, b, se="hc1", memory="400M")


def test_a_seeded_case_is_the_same_each_time():
    np.testing.assert_array_equal(Case.draw(3).solve()[1], Case.draw(3).solve()[1])


@pytest.mark.parametrize("n_rows", [slow(3_000_000)])
def test_memory_holds_when_the_rows_spill(n_rows, tmp_path):
    rng = np.random.default_rng(0)
    table = {f"id{j}": rng.integers(0, 10**6, n_rows) for j in range(20)}
    path = write_parquet(
        tmp_path / "ids.parquet", table | {"y": rng.standard_normal(n_rows)}, row_group_size=10**5
    )
    options = "--categorical id* --hash 18 --ridge 10 --eps 1e-8 --memory 500M --format json"
    out, peak = run_measured("solve", path, *options.split())
    assert json.loads(out)["converged"] and peak <= 500


@pytest.mark.parametrize("ridge", [0.0, 1e-6, 30.0])
@pytest.mark.parametrize("family", ["gaussian", "leverage-one"])
def test_precondition_takes_a_ridge(family, ridge):
    A, b = problem(0, family, n=20_000, cond=1e5)
    taller = np.vstack([np.column_stack([np.ones(len(A)), A]), np.sqrt(ridge) * np.eye(13)[1:]])
    x, (squares,) = np.linalg.lstsq(taller, np.append(b, np.zeros(12)))[:2]
    fit = sketchreg.solve(A, b, ridge=ridge, method="precondition", eps=1e-6)
    own = np.sum((taller @ fit.coef - np.append(b, np.zeros(12))) ** 2)
    assert own / squares - 1 <= fit.gap + 1e-14 and fit.gap <= 1e-6 and fit.iterations
    assert fit.objective == pytest.approx(own / 2, rel=1e-10)
    fit = sketchreg.solve(A, b, ridge=ridge, method="precondition")
    np.testing.assert_allclose(fit.coef, x, rtol=1e-6)
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - taller[: len(b)] @ x), rel=1e-8)


def test_info_names_it_for_a_wide_matrix():
    A, b = id_problem(4000, 2000)
    assert sketchreg.info(A, b, memory="400M")["solve"]["method"] == "matrix-free"


@pytest.mark.parametrize("link", ["probit", "cloglog"])
def test_thin_tails_do_not_hide_separation(link):
    x, noise = np.random.default_rng(0).standard_normal((2, 400))
    is_apart = np.arange(400) < 9
    with pytest.raises(DataError, match="separated"):
        A, b = np.column_stack([x, is_apart]), (x > noise) | is_apart
        sketchreg.solve(A, b, family="binomial", link=link, eps=1e-3, **FREE)


@pytest.mark.parametrize("seed", range(6))
def test_dependent_columns_give_a_best_fit_with_no_penalty(seed):
    A, b = id_problem(600, 30, seed)
    A = sparse.hstack([A, np.full((600, 1), 3.0)]) if seed % 2 else A
    fit = sketchreg.solve(A, b, intercept=True, **FREE)
    best = np.linalg.lstsq(A.toarray(), b)[0]
    assert fit.converged and np.abs(fit.coef).max() < 100
    assert fit.residual_norm == pytest.approx(np.linalg.norm(b - A @ best), rel=1e-12)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_a_timestamp_does_not_hold_up_the_bound(family, penalty):
    rng = np.random.default_rng(0)
    data = {"id": rng.integers(0, 300, 5000), "time": 1.7e12 + 1e10 * rng.random(5000)}
    data["y"] = rng.poisson(np.exp(np.sin(data["id"]) + (data["time"] - 1.7e12) / 1e10))
    model = {"categorical": "id", "family": family, penalty: 1}
    fit, scaled = sketchreg.solve(data, **model, **FREE), data | {"time": data["time"] / 1e4}
    assert fit.converged and fit.gap <= 1e-10
    assert fit.objective == pytest.approx(sketchreg.solve(scaled, **model).objective, rel=1e-8)


def test_printed_digits_are_right():
    A, b = id_problem(800, 40)
    model = {"loss": "huber", "delta": 0.5, "ridge": 0.1}
    exact = sketchreg.solve(A, b, method="newton", **model).coef
    rows = str(sketchreg.solve(A, b, **model, **FREE)).split("\n\n")[1].splitlines()[1:]
    for row, value in zip(rows, exact, strict=True):
        text = Decimal(row.split()[1])
        assert abs(float(text) - value) <= 10.0 ** text.as_tuple().exponent + 1e-8 * abs(value)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_its_plot_has_the_residuals_of_the_other_methods(family, monkeypatch, tmp_path):
    A, b = id_problem(300, 10)
    drawn, b = [], np.round(np.abs(b) + 5)
    monkeypatch.setattr(plots, "plot_fits", lambda path, fits, *rows: drawn.append(rows[:2]))
    for how in (FREE, {}):
        sketchreg.solve(A, b, family=family, ridge=1, plot=tmp_path / "p.png", **how)
    np.testing.assert_allclose(*drawn, atol=1e-6)


def test_a_theta_with_no_finite_estimate_is_named():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((200, 2)), rng.binomial(4, 0.5, 200)
    fit = sketchreg.solve(A, b, family="negative-binomial", ridge=1, **FREE)
    assert warned(fit, "no-overdispersion") and fit.theta == pytest.approx(1e6 * b.mean())
