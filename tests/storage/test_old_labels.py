"""Models and summaries that release 0.1 stored still apply and merge."""

from pathlib import Path

import pytest

import sketchreg
from tests.storage.old_labels import LABELS, write

FIXTURES = Path(__file__).parent / "fixtures" / "old-labels"


def fits_exactly(model, data):
    (found,) = sketchreg.predict(model, data, metrics=True).metrics
    return found["n_rows"] == 40 and found["rmse"] < 1e-9


@pytest.mark.parametrize("name", LABELS)
def test_models(tmp_path, name):
    data = write(tmp_path, name, 1)
    assert fits_exactly(FIXTURES / f"{name}.json", data)
    assert fits_exactly(FIXTURES / f"{name}.by.jsonl", data)


@pytest.mark.parametrize(("model", "name"), [("origin", "origin.nc"), ("enum-numbers", "enum.h5")])
def test_models_that_took_them_as_numbers(tmp_path, model, name):
    assert fits_exactly(FIXTURES / f"{model}.json", write(tmp_path, name, 1))


@pytest.mark.parametrize("name", LABELS)
def test_summaries(tmp_path, name):
    old, both = FIXTURES / f"{name}.summary.h5", tmp_path / "both.h5"
    for seed in (1, 2):
        new = tmp_path / f"{seed}.h5"
        sketchreg.sketch(
            write(tmp_path, name, seed), "y", features="x,c", categorical="c", output=new
        )
        sketchreg.merge([new, old if seed == 1 else both], output=both)
    fit = sketchreg.solve(both)
    assert (fit.n_rows, fit.names) == (120, sketchreg.solve(old).names)
    assert fits_exactly(fit, write(tmp_path, name, 3))


def test_a_sample_of_format_2():
    fit = sketchreg.solve(FIXTURES.parent / "sample-v2.parquet")
    assert (fit.names, fit.rank) == (["intercept", "p", "q", "r"], 3)
