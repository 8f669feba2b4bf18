"""`--by` gives each group the fit that `--where` gives it, whatever else is asked."""

import json

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import sketchreg
from sketchreg.kernels.keyed_sums import KeyedSums
from tests.helpers import ROOT, shop, slow, warned, with_ones, write_csv, write_parquet

MODEL = {"target": "price", "features": "size,age,time"}
ERRORS = [{}, {"vcov": True}, {"cluster": "seller", "vcov": True}, {"eps": 0}]
ERRORS += [{"se": f"hc{i}"} for i in range(4)]
LIMITS = [{"ridge": [1, 1e4]}, {"ridge": "auto"}, {"lasso": 3e3, "ridge": 10, "standardize": True}]
LIMITS += [{"nonneg": True}, {"bound": "size=:2.5"}, {"l1_ball": 2}, {"l2_ball": 2}]
LIMITS += [{"simplex": True}]
TRAITS = [
    {"weights": "w", "weight_kind": "analytic"},
    {"weights": "n", "weight_kind": "frequency"},
    {"intercept": False},
    {"target": "price,other"},
    {"features": "size,age,twice"},
    {"features": "size,age,colour"},
    {"features": "size,near,age"},
    {"threads": 2},
]
SAME = ("n_rows", "names", "rank", "df_resid", "n_clusters", "se_kind", "converged", "constraints")
CLOSE = ("coef", "std_err", "conf_low", "vcov", "objective", "r_squared", "ridge")


def make_table(n=1500, seed=0):
    table, rng = shop(n, seed), np.random.default_rng(seed)
    table |= {"town": rng.choice(["Ely", "Ayr"], n), "year": rng.integers(9, 11, n)}
    table |= {"colour": rng.choice(list("rgb"), n), "n": rng.integers(0, 3, n)}
    table |= {"twice": 2 * table["size"], "other": table["age"] + rng.standard_normal(n)}
    return table | {"near": table["size"] + 1e-3 * rng.standard_normal(n)}


@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 20))])
@pytest.mark.parametrize(
    "asked", ERRORS + LIMITS, ids=lambda each: "-".join(map(str, each.items()))
)
def test_each_group_matches_where(asked, seed, small_blocks):
    small_blocks(400)
    rng, options = np.random.default_rng([seed, (ERRORS + LIMITS).index(asked)]), MODEL | asked
    for i in rng.choice(len(TRAITS), 3, replace=False):
        options |= TRAITS[i]
    table = make_table(seed=seed)
    fits = sketchreg.solve(table, by=["town", "year"], **options)
    groups = [["Ayr", "9"], ["Ayr", "10"], ["Ely", "9"], ["Ely", "10"]]
    alone = []
    for town, year in groups:
        found = sketchreg.solve(table, where=f"town == '{town}' and year == {year}", **options)
        alone += [([town, year], fit) for fit in (found if isinstance(found, tuple) else [found])]
    assert len({fit.fit for fit in fits}) == len(alone)
    for ours, (group, theirs) in zip(fits, alone, strict=True):
        assert ours.group_values == group
        assert [getattr(ours, key) for key in SAME] == [getattr(theirs, key) for key in SAME]
        if "twice" in options["features"] and asked in LIMITS:  # Many points are equally good.
            assert ours.objective == pytest.approx(theirs.objective, 1e-8)
            continue
        for key in CLOSE:
            if (expected := getattr(theirs, key)) is None:
                assert getattr(ours, key) is None
            else:
                assert_allclose(getattr(ours, key), expected, 1e-5, 1e-12, err_msg=key)


def test_clusters_that_span_groups_and_spill_match_statsmodels(monkeypatch, small_blocks):
    table = make_table(6000) | {"seller": np.arange(6000) % 700}
    monkeypatch.setattr(KeyedSums, "row_bytes", staticmethod(lambda width: 1 << 20))
    small_blocks()
    fits = sketchreg.solve(
        table, "price", features="size", by="town", cluster="seller", memory="600M"
    )
    assert fits[0].passes == 2
    for fit in fits:
        rows = table["town"] == fit.group
        model = sm.OLS(table["price"][rows], with_ones(table["size"][rows]))
        expected = model.fit(cov_type="cluster", cov_kwds={"groups": table["seller"][rows]})
        assert_allclose(fit.std_err, expected.bse, 1e-9)


@pytest.mark.parametrize(("asked", "passes"), [({}, 1), ({"se": "hc3"}, 2), ({"lasso": 9}, 1)])
def test_groups_share_their_passes(asked, passes):
    table = make_table() | {"id": np.arange(1500) % 30}
    fits = sketchreg.solve(table, "price", features="size,age", by="id,town", **asked)
    assert (len(fits), fits[0].passes) == (60, passes)


def test_values_with_commas_stay_apart_and_a_missing_one_drops_its_row():
    a, b = ["p, q", "p", "p", None] * 6, ["r", "q, r", "", "r"] * 6
    table = {"a": a, "b": b, "y": np.tile([1.0, 2, 3, 4], 6), "x": np.arange(24.0)}
    fits = sketchreg.solve(table, by="a,b", where="y != 3")
    assert [fit.group_values for fit in fits] == [["p", "q, r"], ["p, q", "r"]]
    assert fits[0].dropped_by_column == {"a": 6}
    assert_allclose(sketchreg.predict(fits, table).prediction[:4], [1, 2, np.nan, np.nan])


def test_a_stored_model_gives_each_row_its_groups_fits(cli, tmp_path):
    table, model = make_table(), tmp_path / "model.jsonl"
    path = write_csv(tmp_path / "shop.csv", table)
    words = f"solve {path} -y price -x size --by town --by year --ridge 1,1e6 -o {model}"
    assert "for price, town = Ayr, year = 9, with an" in cli(*words.split()).out
    table["year"][0] = 11
    found = sketchreg.predict(model, write_parquet(tmp_path / "new.parquet", table))
    assert warned(found, "unseen-level") and np.isnan(found.prediction[0]).all()
    for fit in map(json.loads, model.read_text().splitlines()):
        town, year = fit["group_values"]
        rows = (table["town"] == town) & (table["year"] == int(year))
        predicted = found.columns[f"prediction[price,ridge={fit['ridge']:.15g}]"]
        assert_allclose(predicted[rows], with_ones(table["size"][rows]) @ fit["coef"])


def test_only_several_columns_need_format_2():
    table = make_table()
    assert sketchreg.solve(table, **MODEL, by="town")[0].to_dict()["format_version"] == 1
    assert sketchreg.solve(table, **MODEL, by="town,year")[0].to_dict()["format_version"] == 2
    stored = ROOT / "tests" / "storage" / "fixtures" / "fits-v2.jsonl"
    last = json.loads(stored.read_text().splitlines()[-1])
    found = sketchreg.predict(stored, {"town": ["Ely"], "year": [10], "size": [100]})
    assert found.prediction == pytest.approx([np.dot(last["coef"], [1, 100])])


@pytest.mark.parametrize("how", [{"by": "g"}, {"absorb": "g"}, {"method": "qr", "where": "g == 3"}])
@pytest.mark.parametrize("limit", [{"nonneg": True}, {"bound": "x=0:"}, {"ridge": 0}, {"lasso": 0}])
@pytest.mark.parametrize("ulps", [0, 1])
def test_a_column_that_is_constant_in_a_group_explains_nothing(how, limit, ulps):
    rng = np.random.default_rng(0)
    g, x, w = rng.integers(0, 40, 2400), rng.normal(size=2400), rng.integers(1, 4, 2400)
    size, y = rng.uniform(1, 9, 40).round(1)[g], x + rng.normal(size=2400)
    size += ulps * np.spacing(size) * rng.integers(0, 2, 2400)
    table = {"g": g, "size": size, "x": x, "y": y, "w": w}
    fits = sketchreg.solve(table, "y", features="size,x", weights="w", **how, **limit)
    for fit in fits if "by" in how else [fits]:
        rows = g >= 0 if "absorb" in how else g == int(fit.group or 3)
        A = np.column_stack([x[rows], g[rows, None] == np.unique(g[rows])])
        peer = sm.WLS(y[rows], A, w[rows]).fit()
        assert fit.converged and np.abs(fit.coef).max() < 10
        assert_allclose([fit.coef[-1], fit.residual_norm**2], [peer.params[0], peer.ssr], 1e-9)


def test_rounded_shares_are_dependent_in_one_group_alone():
    rng, g = np.random.default_rng(0), np.repeat(list("abcd"), 500)
    shares = rng.dirichlet([2, 2, 2], 2000)
    shares[g != "a"] *= rng.uniform(0.5, 1, (1500, 1))
    table = dict(zip("pqr", shares.astype(np.float32).T)) | {"g": g, "y": rng.normal(size=2000)}
    fits = sketchreg.solve(table, "y", features="p,q,r", by="g")
    assert [fit.rank for fit in fits] == [3, 4, 4, 4]
    peer = sm.OLS(table["y"][:500], with_ones(shares[:500, :2])).fit()
    assert_allclose(fits[0].coef, [*peer.params, np.nan], atol=1e-5)


@pytest.mark.parametrize("limit", [{}, {"ridge": 1}])
def test_a_group_with_no_weight_is_named(limit):
    table = make_table()
    table["w"] = table["w"] * (table["town"] == "Ayr")
    [fit] = sketchreg.solve(table, **MODEL, weights="w", by="town", **limit)
    assert fit.group == "Ayr" and "Ely" in warned(fit, "small-group")[0]


def test_only_the_group_that_needs_an_intercept_is_told():
    rng, g = np.random.default_rng(0), np.arange(1000) % 2
    x = rng.normal(size=1000)
    table = {"g": g, "x": x, "y": x + 100 * g + rng.normal(size=1000)}
    fits = sketchreg.solve(table, "y", features="x", by="g", intercept=False)
    assert [bool(warned(fit, "no-intercept")) for fit in fits] == [False, True]
