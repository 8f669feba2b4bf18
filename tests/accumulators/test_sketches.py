from functools import partial

import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose

from sketchreg.accumulators.gram import Gram
from sketchreg.accumulators.qr import StreamingQR
from sketchreg.accumulators.reservoir import PrioritySample
from sketchreg.accumulators.sketches import SKETCHES, hadamard_transform
from sketchreg.accumulators.slabs import SlabSign
from sketchreg.api.run import open_data, start_run
from sketchreg.core.randomness import RowRandom
from sketchreg.dense.factor import GRAM_ROUNDING, QR_ROUNDING
from tests.helpers import block_of, columns, problem, simple, write_hdf5, write_parquet

KINDS = SKETCHES | {"slabs": SlabSign}


def sketch_of(data, kind, threads):
    with open_data(data, None, {"threads": threads}) as opened, start_run(opened) as run:
        width = run.data.terms.width
        return run.data.fold(lambda: KINDS[kind](60, width, RowRandom(3, "test")), "").value()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("family", ["gaussian", "leverage-one", "heavy-tails"])
def test_is_a_subspace_embedding(kind, family):
    d, size, seeds = 6, 600, 20
    U = np.linalg.qr(problem(0, family, 3000, d)[0])[0]
    within, mean = 0, np.zeros((d, d))
    for seed in range(seeds):
        sketch = KINDS[kind](size, d, RowRandom(seed, "test"))
        sketch.update(block_of(U))
        values = scipy.linalg.svdvals(sketch.value())
        assert values[0] <= sketch.stretch(size, d)
        # A Gaussian sketch distorts by about sqrt(d/k) = 0.1. CountSketch may collide.
        within += values[0] < 1.25 and values[-1] > 0.75
        mean += sketch.value().T @ sketch.value() / seeds
    assert within >= seeds - (kind == "countsketch")
    assert_allclose(mean, np.eye(d), atol=0.07)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("storage", ["hdf5", "parquet"])
def test_is_the_same_for_any_block_size_and_thread_count(kind, storage, tmp_path, small_blocks):
    A, b = simple(9500)
    A[100:1500:7, 1] = np.nan
    if storage == "hdf5":
        path = write_hdf5(tmp_path / "a.h5", A=A, b=b)
    else:
        path = write_parquet(tmp_path / "a.parquet", columns(A, b), row_group_size=1700)
    expected = sketch_of(path, kind, 1)
    for block_rows, threads in [(97, 1), (1000, 2), (333, 5)]:
        small_blocks(block_rows)
        assert_allclose(sketch_of(path, kind, threads), expected, atol=1e-10)


def test_identical_files_get_independent_randomness(tmp_path):
    A, b = simple()
    path = write_hdf5(tmp_path / "a.h5", A=A, b=b)
    once, twice = sketch_of(path, "sparse-sign", 1), sketch_of([path, path], "sparse-sign", 1)
    assert abs(np.corrcoef((twice - once).ravel(), once.ravel())[0, 1]) < 0.4


def test_unlike_sketches_do_not_merge():
    first, second = (SKETCHES["countsketch"](8, 2, RowRandom(seed, "")) for seed in (0, 1))
    with pytest.raises(ValueError, match="cannot be merged"):
        first.merge(second)


@pytest.mark.parametrize("n", [2, 16, 512, 1024])
def test_hadamard_transform(n):
    Z = simple(n)[0]
    assert_allclose(hadamard_transform(Z), scipy.linalg.hadamard(n) @ Z / np.sqrt(n), atol=1e-12)


@pytest.mark.parametrize("order", "CF")
def test_rounding_constants_hold_on_repeated_values(order):
    """Equal terms round with a bias, the worst case for a sum."""
    rng = np.random.default_rng(0)
    Z = np.array(rng.uniform(0.1, 20, 24) * (rng.random((120_000, 24)) < 0.98), order=order)
    pieces = [piece.astype(np.longdouble) for piece in np.split(Z, 600)]
    exact = sum(piece.T @ piece for piece in pieces)
    scale = np.sqrt(np.outer(exact.diagonal(), exact.diagonal()))
    gram, qr = Gram(24), StreamingQR(24)
    for start in range(0, len(Z), 5000):
        part, other = block_of(Z[start : start + 5000]), Gram(24)
        other.update(part)
        gram.merge(other)
        qr.update(part)
    assert np.triu(abs(gram.value() - exact) / scale).max() < GRAM_ROUNDING
    R = qr.value().astype(np.longdouble)
    assert (abs(R.T @ R - exact) / scale).max() < 2 * QR_ROUNDING


def test_priority_sample_is_unbiased_and_merges():
    values = np.random.default_rng(0).lognormal(0, 2, (4000, 1))

    def sampled(seed, cuts):
        total = None
        for low, high in cuts:
            part = PrioritySample(100, 1, lambda b: b.features[:, 0] ** 0.7, RowRandom(seed, ""))
            part.update(block_of(values[low:high], low))
            total = part if total is None else total.merge(part) or total
        held = total.value()
        return held.rows, held.weights, held.values

    whole, merged = sampled(0, [(0, 4000)]), sampled(0, [(0, 50), (50, 3000), (3000, 4000)])
    assert len(whole[0]) == 100
    assert all(np.array_equal(x, y) for x, y in zip(whole, merged))
    sums = [w @ v[:, 0] for _, w, v in (sampled(seed, [(0, 4000)]) for seed in range(200))]
    assert abs(np.mean(sums) - values.sum()) < 4 * np.std(sums) / np.sqrt(200)


@pytest.mark.parametrize("storage", ["hdf5", "parquet"])
def test_slabs_add_up_to_the_same_sketch_as_single_rows(storage, tmp_path, monkeypatch):
    A, b = simple(9500)
    A[100:1500:7, 1] = np.nan
    if storage == "hdf5":
        path = write_hdf5(tmp_path / "a.h5", A=A, b=b)
    else:
        path = write_parquet(tmp_path / "a.parquet", columns(A, b), row_group_size=1700)

    def sketch(least_slab):
        monkeypatch.setattr(SlabSign, "_LEAST_SLAB", least_slab)
        with open_data(path, None, {}) as opened, start_run(opened) as run:
            make = partial(SlabSign, 403, run.data.terms.width, RowRandom(3, "test"))
            return run.data.fold(make, "").value()

    assert_allclose(sketch(0), sketch(10**9), atol=1e-11)


@pytest.mark.parametrize(
    "heavy",
    [np.arange(40) + 80, np.arange(40) * 100, np.arange(40) // 8 * 100 + np.arange(40) % 8],
    ids=["adjacent", "one run apart", "in step"],
)
def test_runs_do_not_resonate_with_regular_heavy_rows(heavy):
    U = np.zeros((4000, 40))
    U[heavy, np.arange(40)] = 1.0
    for seed in range(100):
        sketch = SlabSign(400, 40, RowRandom(seed, "test"))
        sketch.update(block_of(U))
        values = scipy.linalg.svdvals(sketch.value())
        assert values[0] < 1.7 and values[-1] > 0.4
