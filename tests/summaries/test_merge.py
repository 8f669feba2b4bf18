import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import sketchreg
from sketchreg import DataError
from sketchreg.core import option_values
from tests.helpers import (
    columns,
    rows_of,
    simple,
    true_gap,
    warned,
    write_csv,
    write_hdf5,
    write_parquet,
)


@pytest.fixture
def summarise(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(name, data, **options):
        sketchreg.sketch(
            write_hdf5(f"{name}-data.h5", A=data[0], b=data[1]), output=f"{name}.h5", **options
        )
        return f"{name}.h5"

    return run


def test_a_retry_is_harmless(summarise, cli):
    first, second = summarise("first", simple()), summarise("second", simple(seed=1))
    assert cli("merge", first, second, "-o", first).status == 0
    refused = cli("merge", first, second, "-o", first)
    assert refused.status == 1
    assert "second.h5 holds second-data.h5, which is already in first.h5" in refused.err
    assert cli("merge", second, first, second, "-o", first, "--skip-existing").status == 0
    assert sketchreg.solve(first).n_rows == 6000


def test_a_shard_is_known_by_its_content(summarise, small_blocks):
    first = summarise("first", simple())
    small_blocks()
    sketchreg.sketch(shutil.copy("first-data.h5", "moved.h5"), output="again.h5", threads=2)
    with pytest.raises(DataError, match="already in"):
        sketchreg.solve([first, "again.h5"])


def test_summaries_that_partly_overlap_are_never_skipped(summarise):
    a, b, c = (summarise(str(seed), simple(seed=seed)) for seed in range(3))
    sketchreg.merge([a, b], output="ab.h5")
    sketchreg.merge([b, c], output="bc.h5")
    with pytest.raises(DataError, match="share no shard"):
        sketchreg.merge(["ab.h5", "bc.h5"], output="all.h5", skip_existing=True)


def test_files_that_differ_only_between_the_sampled_places(summarise):
    A, b = simple(100_000)
    other = A.copy()
    other[5000] += 1
    pair = [summarise("a", (A, b)), summarise("b", (other, b))]
    with pytest.raises(DataError, match="looks like a file that is already in"):
        sketchreg.merge(pair, output="all.h5", skip_existing=True)
    summarise("b", (other, b), shard_id="b")
    assert sketchreg.merge(pair, output="all.h5").n_rows == 200_000


def test_pipes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def piped(seed, output, *options):
        with open(write_csv("rows.csv", columns(*simple(seed=seed)))) as rows:
            command = [sys.executable, "-m", "sketchreg", "sketch", "-", "-o", output, *options]
            subprocess.run(command, stdin=rows, check=True)
        return output

    same = [piped(0, "a.h5", "--shard-id", "monday"), piped(0, "b.h5", "--shard-id", "tuesday")]
    assert warned(sketchreg.merge(same, output="all.h5"), "repeated-file")
    with pytest.raises(DataError, match="different rows under --shard-id 'monday'"):
        sketchreg.merge(["a.h5", piped(1, "c.h5", "--shard-id", "monday")], output="all.h5")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"features": "x0,x1"},
            "odd.h5 has other columns than first.h5: it lacks the feature 'x2'",
        ),
        ({"sketch": "srht"}, "odd.h5 is a srht sketch of .* but first.h5 is an exact summary"),
        ({"where": "x0 > 0"}, "odd.h5 was made with --where 'x0 > 0', but first.h5 with no"),
    ],
    ids=["columns", "kind", "filter"],
)
def test_refusals_name_the_file(summarise, tmp_path, options, message):
    pair = [summarise("first", simple()), summarise("odd", simple(seed=1), **options)]
    with pytest.raises(DataError, match=message):
        sketchreg.merge(pair, output="all.h5")
    assert not (tmp_path / "all.h5").exists()


def test_the_order_of_the_columns_is_free(summarise):
    (A, b), (B, c) = simple(), simple(seed=1)
    pair = [summarise("a", (A, b)), summarise("b", (B, c), features="x3,x1,x0,x2")]
    reference = np.linalg.lstsq(np.vstack([A, B]), np.append(b, c))[0]
    np.testing.assert_allclose(sketchreg.solve(pair).coef, reference, 1e-12)


@pytest.mark.parametrize("kind", option_values.L2_SKETCHES)
def test_shards_with_one_seed_get_their_own_randomness(summarise, kind):
    """With one stream, the sum of these two sketches would be a sketch of noise alone."""
    A, b = simple(2000)
    halves = [(A, b), (-A, simple(2000, seed=5)[0][:, 0] - A @ np.arange(1.0, 5))]
    both, gaps = [np.concatenate(each) for each in zip(*halves)], []
    for seed in range(10):
        pair = [summarise(str(i), h, sketch=kind, eps=0.1, seed=seed) for i, h in enumerate(halves)]
        fit = sketchreg.solve(pair)
        gaps.append(true_gap(*both, fit.coef))
    assert (fit.method, fit.passes, fit.converged, fit.gap) == ("sketch", 0, True, None)
    assert max(gaps) < 0.1
    assert not sketchreg.solve(pair, eps=1e-4).converged


@pytest.mark.parametrize("kind", option_values.L1_SKETCHES)
def test_an_l1_sketch_gives_what_the_data_would(summarise, kind):
    options = {"sketch": kind, "sketch_rows": 200, "intercept": True}
    fit = sketchreg.solve(summarise("a", simple(), **options))
    direct = sketchreg.solve("a-data.h5", loss="l1", method="sketch", **options)
    np.testing.assert_allclose(fit.coef, direct.coef, 1e-6)
    assert warned(fit, "rough-answer")


def test_a_sketch_does_not_vouch_for_lost_rank(summarise):
    A, b = simple()
    fit = sketchreg.solve(summarise("a", (np.column_stack([A, A[:, 1]]), b), sketch="sparse-sign"))
    assert (fit.converged, fit.stop_reason) == (False, "unchecked-rank")


def test_streams_that_begin_alike_never_share_random_numbers(summarise):
    A, b = simple()
    for name, target in [("a.h5", b), ("b.h5", np.append(b[:99], -b[99:]))]:
        sketchreg.sketch(A, target, output=name, sketch="srht")
    with pytest.raises(DataError, match="same random numbers"):
        sketchreg.merge(["a.h5", "b.h5"], output="all.h5")


def test_empty_shards_merge_with_any(summarise, tmp_path):
    table = columns(*simple()) | {"g": np.array(["a", "b"] * 1500)}
    options = {"features": "x0,g", "where": "x1 < 9"}
    shards = [
        table,
        rows_of(table, slice(0)),
        table | {"x1": table["x1"] + 99},
        table | {"y": table["y"] * np.nan},
    ]
    for i, shard in enumerate(shards):
        for write, ending in [(write_csv, "csv"), (write_parquet, "parquet")][: 2 if i else 1]:
            made = sketchreg.sketch(
                write(f"{i}.{ending}", shard), output=f"s{i}{ending}.h5", **options
            )
            assert bool(warned(made, "empty-summary")) == bool(i)
    sketchreg.merge("s*.h5", output="all.h5")
    fit = sketchreg.solve(["all.h5", "s3csv.h5"])
    np.testing.assert_allclose(fit.coef, sketchreg.solve("0.csv", **options).coef)
    assert (fit.n_rows, fit.n_dropped) == (3000, 6000)
    with pytest.raises(DataError, match="summary of no rows"):
        sketchreg.solve("s1csv.h5")


def test_data_are_never_replaced(summarise, cli):
    first = summarise("first", simple())
    summarise("other", simple())
    for command, source in [("merge", first), ("sketch", "first-data.h5")]:
        assert "it is not a summary" in cli(command, source, "-o", "other-data.h5").err


def test_updates_at_once_lose_nothing(summarise):
    total, *days = (summarise(str(seed), simple(seed=seed)) for seed in range(7))
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(lambda day: sketchreg.merge([total, day], output=total), days))
    assert sketchreg.solve(total).n_rows == 21_000
