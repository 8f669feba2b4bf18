"""Several fixed effects, against dense dummies."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import splu

import sketchreg
from sketchreg.accumulators.level_tables import LevelTables
from sketchreg.kernels.shelf import Shelf
from sketchreg.solvers.effects import iteration, multigrid, planning, several
from sketchreg.solvers.effects.schur import Schur
from tests import panels
from tests.helpers import run_measured, slow, warned, write_parquet
from tests.panels import GRAPHS, drawn, panel

EFFECTS = (
    ["worker", "firm"],
    ["year", "firm", "worker"],
    ["worker", "region^year"],
    ["firm", "region", "year"],
    ["team", "worker", "firm", "region^year"],
    ["worker"],
)


@pytest.fixture
def cramped(monkeypatch, small_blocks):
    """Call it for many segments and strips, all on disk, and several levels of multigrid."""

    def cramp():
        small_blocks()
        begin = Shelf.__init__
        monkeypatch.setattr(Shelf, "__init__", lambda self, n, room, at: begin(self, n, 0, at))
        monkeypatch.setattr(LevelTables, "level_bytes", staticmethod(lambda width: 1 << 20))
        monkeypatch.setattr(planning, "_MOST_BATCH", 300)
        monkeypatch.setattr(several, "_PARKED_SHARE", 0)
        monkeypatch.setattr(multigrid, "DENSE_SIZE", 12)

    return cramp


def form_at_most(monkeypatch, n_levels):
    """As if a larger matrix did not fit in memory."""
    formed = Schur.formed

    def small(self, room, P=None):
        return formed(self, room, P) if P is not None and P.shape[1] <= n_levels else None

    monkeypatch.setattr(Schur, "formed", small)


def roughened(rng, frame):
    """With traits that cost digits: offsets, scales, huge effects, little noise, odd weights."""
    level = np.sin(frame.worker * 1.7) + np.cos(panels.codes(frame, "firm"))
    traits = rng.random(7) < 0.3
    frame["x1"] += traits[0] * 1e9 + traits[1] * 1e4 * level
    frame["x2"] *= 1e-9 if traits[2] else 1.0
    if traits[3]:
        frame["y"] = frame.x1 + 1e-4 * frame.y + level
    frame["w"] **= 4 if traits[4] else 1
    frame["w"] *= (rng.random(len(frame)) > 0.1 * traits[5]) * 10.0 ** rng.integers(-6, 7)
    frame.loc[rng.random(len(frame)) < 0.03 * traits[6], "firm"] = None
    return frame.sample(frac=1, random_state=rng) if rng.random() < 0.5 else frame


@pytest.mark.parametrize("seed", [*range(12), *map(slow, range(12, 600))])
def test_generated_panels_match_dense_dummies(seed, cramped):
    rng = np.random.default_rng(seed)
    frame, effects = roughened(rng, panel(seed, GRAPHS[seed % 6])), EFFECTS[rng.integers(6)]
    options = drawn(
        rng,
        [
            {},
            {"se": "hc1"},
            {"se": "hc3"},
            {"cluster": ["region"]},
            {"cluster": ["worker", "team"]},
        ],
        [{}, {"weights": "w"}, {"weights": "count", "weight_kind": "frequency"}],
        [{}, {"singletons": "drop"}],
        [{}, {}, {"method": "gram"}, {"threads": 1}],
    )
    if seed // 6 % 2:
        cramped()
    fit = sketchreg.solve(frame, "y", features="x1,x2", absorb=effects, **options)

    used = frame.dropna() if "firm" in effects else frame
    if options.get("weights") == "count":
        used = used.loc[used.index.repeat(used["count"])].reset_index()
    used = used[used.w > 0] if options.get("weights") == "w" else used
    rest = panels.without_singletons(used, effects)
    assert fit.n_singletons == len(used) - len(rest)
    used = rest if "singletons" in options else used
    w = used.w.to_numpy() if options.get("weights") == "w" else np.ones(len(used))
    D = panels.dummies(used, effects)
    Z = panels.within(used[["x1", "x2", "y"]].to_numpy(), D, w)
    scales = np.linalg.norm(Z[:, :2], axis=0)
    x = np.linalg.lstsq(Z[:, :2] / scales, Z[:, 2])[0] / scales
    r, errors = Z[:, 2] - Z[:, :2] @ x, {k: options[k] for k in ("se", "cluster") if k in options}
    h = panels.dummy_leverage(D, w)
    std_err = np.sqrt(
        panels.covariance(used, Z[:, :2], r, effects, **errors, leverage=h).diagonal()
    )

    assert fit.converged
    assert fit.absorbed == {name: panels.codes(used, name).max() + 1 for name in effects}
    # Nine digits. Eight if the effects are so large that subtracting them rounds away the ninth.
    rounding = np.spacing(np.ptp(used.y)) * np.sqrt(w.sum() / (r @ r))
    digits = 8 if rounding > 1e-10 else 9
    assert (np.abs(fit.coef - x) <= 10.0**-digits * np.maximum(np.abs(x), std_err)).all()
    assert_allclose(fit.std_err, std_err, 1e-6)
    # The reference's own coefficients are good to a few units in the last place.
    distance = np.linalg.norm(Z[:, :2] @ (fit.coef - x)) - 1e-15 * scales @ np.abs(x)
    assert max(distance, 0) ** 2 / (2 * r @ r) <= fit.gap
    assert fit.residual_norm == pytest.approx(np.linalg.norm(r), 1e-7)


def long_graph(graph, n_firms):
    """Too large for dense dummies. The reference is a sparse factor, refined."""
    frame = panel(0, graph, 30 * n_firms, 4 * n_firms, n_firms)
    rows, worker, firm = (
        np.arange(len(frame)),
        *(panels.codes(frame, k) for k in ("worker", "firm")),
    )
    D = sparse.hstack([sparse.csr_array((np.ones(len(rows)), (rows, k))) for k in (worker, firm)])
    G, Z = (D.T @ D).tocsc(), frame[["x1", "x2", "y"]].to_numpy(copy=True)
    factor = splu(G + 1e-13 * sparse.diags_array(G.diagonal(), format="csc"), "MMD_AT_PLUS_A")
    for _ in range(6):
        Z -= D @ factor.solve(D.T @ Z)
    return frame, Z


@pytest.mark.parametrize("n_firms", [2000, slow(40_000)])
@pytest.mark.parametrize("graph", ["chain", "ring", "sticky"])
def test_a_poorly_connected_graph_takes_few_steps(graph, n_firms, caplog):
    frame, Z = long_graph(graph, n_firms)
    with caplog.at_level("INFO", "sketchreg"):
        fit = sketchreg.solve(frame, "y", features="x1,x2", absorb="worker,firm", cluster="team")
    (words,) = (line.split() for line in caplog.messages if line.startswith("The effects took"))
    assert int(words[3]) < 80 and words[-1] == "(multigrid)."
    assert (fit.passes, fit.gap_kind) == (2, "probable") and fit.gap < 1e-12
    assert_allclose(fit.coef, np.linalg.lstsq(Z[:, :2], Z[:, 2])[0], 1e-11)


@pytest.mark.parametrize("most", [1000, slow(150)])
@pytest.mark.parametrize("graph", ["chain", "islands", "ring", "sticky"])
def test_a_graph_too_large_to_form_is_grouped_first(graph, most, caplog, monkeypatch):
    frame, model = long_graph(graph, 2000)[0], {"features": "x1,x2", "absorb": "worker,firm,year"}
    whole = sketchreg.solve(frame, "y", **model, weights="w")
    form_at_most(monkeypatch, most)
    with caplog.at_level("INFO", "sketchreg"):
        caplog.clear()
        fit = sketchreg.solve(frame, "y", **model, weights="w")
    (note,) = (line for line in caplog.messages if line.startswith("The effects took"))
    assert int(note.split()[3]) < (250 if most == 1000 else 1000), note
    assert "streamed" in note or graph == "islands"
    assert fit.converged and fit.gap < 1e-12
    assert_allclose([fit.coef, fit.std_err], [whole.coef, whole.std_err], 1e-11)


@pytest.mark.parametrize("steps", [1, 3, 10, 14, 18])
def test_effects_that_are_cut_short_never_pass_for_better(steps, monkeypatch):
    frame, Z = long_graph("chain", 500)
    monkeypatch.setattr(iteration, "_MOST_STEPS", steps)
    fit = sketchreg.solve(frame, "y", features="x1,x2", absorb="worker,firm")
    least = np.linalg.lstsq(Z[:, :2], Z[:, 2])[1][0]
    if fit.converged:
        assert fit.residual_norm / np.sqrt(least) - 1 <= fit.gap + 1e-15
    else:
        assert (fit.stop_reason, fit.gap) == ("unsolved-effects", None)
    assert fit.converged or steps < 18


@pytest.mark.parametrize("graph", GRAPHS)
def test_a_column_that_the_effects_explain_is_dropped(graph):
    frame, model = panel(1, graph), {"absorb": "worker,firm,year", "cluster": "team"}
    frame["age"] = frame.year - np.sin(frame.worker) * 30 + np.cos(panels.codes(frame, "firm"))
    frame["both"], frame["one"] = frame.age + frame.x1, 0.1
    fit = sketchreg.solve(frame, "y", features="age,x1,one,both,x2", weights="w", **model)
    clean = sketchreg.solve(frame, "y", features="x1,x2", weights="w", **model)
    assert np.isnan(fit.coef[[0, 2, 3]]).all() and warned(fit, "rank-deficient")
    assert_allclose([fit.coef[[1, 4]], fit.std_err[[1, 4]]], [clean.coef, clean.std_err], 1e-9)
    assert (fit.passes, fit.converged) == (2, True)


@pytest.mark.parametrize("slope", [0, 3])
def test_an_exact_fit_is_called_one(slope):
    frame = panel(2, "sticky")
    frame["y"] = slope * frame.x1 + np.sin(frame.worker) + panels.codes(frame, "firm") / 7
    fit = sketchreg.solve(frame, "y", features="x1", absorb="worker,firm", eps=1e-8)
    assert (fit.stop_reason, fit.converged, fit.f_statistic) == ("exact-fit", True, None)
    assert fit.coef[0] == pytest.approx(slope, abs=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "precondition", "eps": 1e-12},
        {"eps": 0},
        {"method": "sketch", "eps": 0.1},
        {"ridge": 1e-9},
        {"bound": "x1=-50:50"},
    ],
)
def test_other_methods_fit_what_the_effects_leave(options):
    frame, model = panel(3, "sticky", 6000), {"features": "x1,x2", "absorb": "worker,firm"}
    best, fit = (sketchreg.solve(frame, "y", **model, **each) for each in ({}, options))
    assert fit.converged
    assert_allclose(fit.coef, best.coef, atol=0.5 if options.get("eps") == 0.1 else 1e-5)


@pytest.mark.parametrize(
    ("graph", "formula", "singletons"),
    [
        ("islands", "y ~ x1 + C(team) | firm + worker + year", "keep"),
        ("mixed", "y ~ x1 | worker + region^year", "drop"),
        ("sticky", "y ~ 1 | worker + firm", "keep"),
        ("mixed", "y ~ x1 | firm | p ~ z1", "keep"),
    ],
)
def test_stored_effects_give_the_fitted_values(graph, formula, singletons, tmp_path, cramped):
    frame, path = panel(4, graph), tmp_path / "effects.csv"
    frame["x1"] += 1000
    cramped()
    fit = sketchreg.solve(frame, formula=formula, singletons=singletons, effects=path, weights="w")
    r = frame.y - sketchreg.predict(fit, frame, effects=path).prediction
    assert r.isna().sum() == (singletons == "drop") * fit.n_singletons
    assert np.sqrt((frame.w * r**2).sum()) == pytest.approx(fit.residual_norm, 1e-10)
    assert pd.read_csv(path).effect.value_counts().to_dict() == fit.absorbed
    assert bool(warned(fit, "disconnected-effects")) == (graph == "islands")


def test_effects_are_centred_but_for_the_largest(tmp_path):
    frame, path = panel(5), tmp_path / "effects.parquet"
    sketchreg.solve(frame, "y", features="x1", absorb="year,worker", effects=path)
    stored = pd.read_parquet(path).set_index(["effect", "level"]).estimate
    assert stored["year"][frame.year.astype(str)].mean() == pytest.approx(0, abs=1e-12)


def test_a_chain_of_singletons_goes_link_by_link():
    rows = np.arange(4000)
    frame = pd.DataFrame({"a": rows // 2, "b": (rows + 1) // 2, "x": np.sin(rows), "y": rows % 7})
    with pytest.raises(sketchreg.DataError, match="Every row is a singleton"):
        sketchreg.solve(frame, "y", absorb="a,b", singletons="drop")
    frame.loc[3900:, ["a", "b"]] = 1950
    fit = sketchreg.solve(frame, "y", absorb="a,b", singletons="drop")
    assert (fit.n_singletons, fit.n_rows, fit.absorbed) == (3900, 100, {"a": 1, "b": 1})


def test_errors_take_their_own_pass_when_the_draft_is_rough():
    frame = panel(6)
    model = {"features": "x1,x2", "absorb": "worker,firm", "cluster": "team"}
    plain = sketchreg.solve(frame, "y", **model, max_passes=2)
    frame["x1"] += 1e6 * np.sin(frame.worker)
    fit = sketchreg.solve(frame, "y", **model)
    assert (plain.passes, fit.passes) == (2, 3)
    assert_allclose(fit.std_err, plain.std_err, 1e-8)
    with pytest.raises(sketchreg.OptionError, match="Raise --max-passes"):
        sketchreg.solve(frame, "y", **model, max_passes=2)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"effects": "e.csv"}, "Name some with --absorb"),
        ({"singletons": "drop"}, "Name some with --absorb"),
        ({"absorb": "firm#year"}, r"write firm\^year"),
        ({"absorb": "firm[x1]"}, "varying slopes"),
        ({"absorb": "firm", "se": "Newey-West"}, "Newey-West errors"),
        ({"absorb": "firm", "effects": "e.txt"}, ".csv"),
        ({"formula": "y ~ x1 | firm", "quantile": 0.5}, "--absorb cannot go with --quantile"),
        ({"formula": "y ~ 1 | firm", "ridge": 1}, "no feature"),
        ({"formula": "y ~ 1 | firm", "eps": 0}, "only fixed effects"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(sketchreg.OptionError, match=words):
        sketchreg.solve(panel(0), None if "formula" in options else "y", **options)


@pytest.mark.parametrize("graph", ["mixed", slow("sticky")])
@pytest.mark.parametrize("extra", [[], slow(["--effects", "effects.parquet"])])
def test_the_memory_that_a_refusal_names_is_enough(graph, extra, tmp_path, cli, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = panel(7, graph, 900_000, 400_000, 20_000)
    path = write_parquet("panel.parquet", frame, row_group_size=50_000)
    job = ["solve", path, "-y", "y", "-x", "x1,x2", "--absorb", "worker,firm,year", *extra]
    job += ["--cluster", "firm", "--format", "json"]
    refused = cli(*job, "--memory", "200M")
    size = refused.err.split("--memory ")[-1].split("M")[0]
    out, peak = run_measured(*job, "--memory", f"{size}M")
    assert refused.status == 1 and peak <= int(size)
    assert json.loads(out)["passes"] == 2


def bridged(seed, weight, jump):
    """Two panels that one row of little weight joins. It is fitted exactly, whatever its weight."""
    one, other = panel(seed, GRAPHS[seed % 3]), panel(seed + 1)
    other["worker"], other["firm"] = other.worker + 1000, other.firm + "b"
    bridge = one.iloc[:1].assign(firm=other.firm[0], w=weight)
    bridge = bridge.assign(x1=bridge.x1 + jump, y=bridge.y - jump)
    return pd.concat([bridge, one, other], ignore_index=True)


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 12))])
@pytest.mark.parametrize("weight", [1e-4, 1e-8, 1e-10, 1e-12, 1e-16, 1e-30])
@pytest.mark.parametrize("jump", [0, 1e7])
def test_a_faint_link_never_gives_an_optimistic_gap(seed, weight, jump, tmp_path, cramped):
    frame, path = bridged(seed, weight, jump), tmp_path / "effects.csv"
    model = {"features": "x1,x2", "absorb": "worker,firm", "weights": "w"}
    best = sketchreg.solve(frame[1:], "y", **model)
    if seed % 2:
        cramped()
    fit = sketchreg.solve(frame, "y", **model, effects=path)
    if fit.converged:
        assert fit.residual_norm / best.residual_norm - 1 <= fit.gap + 1e-11
        assert fit._uncertainty or np.allclose(fit.coef, best.coef, 1e-6, 0)
        miss = frame.y[0] - sketchreg.predict(fit, frame[:1], effects=path).prediction[0]
        assert abs(miss) < 1e-3 * (1 + jump) or warned(fit, "uneven-weights")
    assert fit.converged or (jump and 1e-30 < weight < 1e-4)


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 12))])
@pytest.mark.parametrize("weight", [1e6, 1e10, 1e13, 1e15, 1e16, 1e18])
def test_a_few_heavy_rows_never_give_an_optimistic_gap(seed, weight):
    frame, effects = panel(seed, GRAPHS[seed % 6]), EFFECTS[seed % 2]
    frame.loc[[100, 500, 900], "w"] = weight
    fit = sketchreg.solve(frame, "y", features="x1,x2", absorb=effects, weights="w")
    # Such rows are fitted all but exactly, so the least loss hardly depends on their weight.
    w, D = np.minimum(frame.w.to_numpy(), 1e9), panels.dummies(frame, effects)
    Z = panels.within(frame[["x1", "x2", "y"]].to_numpy(), D, w)
    x, (least,) = np.linalg.lstsq(Z[:, :2], Z[:, 2])[:2]
    if fit.converged and not warned(fit, "rank-deficient"):
        assert fit.residual_norm / np.sqrt(least) - 1 <= fit.gap + 1e-6
        assert fit._uncertainty or np.allclose(fit.coef, x, 1e-5, 0)
    assert fit.converged or weight > 1e6


def test_weights_that_fade_to_nothing_are_ordinary():
    frame, effects = panel(8, "sticky"), ["worker", "firm", "year"]
    frame["w"] = np.exp(-4.0 * (frame.year - 2000) ** 2)
    fit = sketchreg.solve(frame, "y", features="x1,x2", absorb=effects, weights="w")
    D, w = panels.dummies(frame, effects), frame.w.to_numpy()
    Z = panels.within(frame[["x1", "x2", "y"]].to_numpy(), D, w)
    assert fit.converged and not fit.warnings
    assert_allclose(fit.coef, np.linalg.lstsq(Z[:, :2], Z[:, 2])[0], 1e-6)
