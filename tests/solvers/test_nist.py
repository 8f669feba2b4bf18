"""NIST's certified regressions."""

import json
from fractions import Fraction

import numpy as np
import pytest

import sketchreg
from tests.helpers import EXACT_METHODS, reference_data

SETS = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
SETS += [f"Wampler{i}" for i in range(1, 6)]


def load(name):
    folder = reference_data("nist")
    facts = json.loads((folder / "certified.json").read_text())["sets"][name]
    header, *lines = (line.split(",") for line in (folder / facts["file"]).read_text().split())
    table = {key: [Fraction(line[j]) for line in lines] for j, key in enumerate(header)}
    model = facts["model"]
    powers = range(1, (model["polynomial_degree"] or 1) + 1)
    A = [[float(v**p) for v in table[key]] for key in model["columns"] for p in powers]
    return np.array(A).T, np.array([float(v) for v in table["y"]]), facts


def digits(values, certified):
    certified = np.array(certified, float)
    errors = abs(values - certified) / np.where(certified == 0, 1, abs(certified))
    return -np.log10(max(errors.max(), 1e-15))


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("name", SETS)
def test_within_one_digit_of_householder_qr(name, method):
    A, b, facts = load(name)
    fit = sketchreg.solve(A, b, intercept=facts["model"]["intercept"], method=method, eps=0)
    householder = facts["correct_digits"]["householder_qr_double"]
    assert fit.converged
    assert fit.rank == len(fit.coef)
    assert digits(fit.coef, facts["estimates"]) >= householder["coefficients"] - 1
    assert digits(fit.std_err, facts["standard_deviations"]) >= householder["standard_errors"] - 1
    assert fit.r_squared == pytest.approx(float(facts["r_squared"]), rel=1e-9)


@pytest.mark.parametrize("name", SETS)
def test_a_real_sketch_does_as_well(name):
    """Repeating every row keeps the solution, and makes the data larger than their sketch."""
    A, b, facts = load(name)
    copies = 4000 // len(b)
    A, b = np.tile(A, (copies, 1)), np.tile(b, copies)
    fit = sketchreg.solve(A, b, intercept=facts["model"]["intercept"], sketch_rows=1000, eps=0)
    wanted = facts["correct_digits"]["householder_qr_double"]["coefficients"] - 1
    assert fit.converged
    assert fit.passes > 1
    assert digits(fit.coef, facts["estimates"]) >= wanted
