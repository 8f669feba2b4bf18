"""NIST's certified regressions."""

import numpy as np
import pytest

import sketchreg
from examples.benchmarks.nist import digits, load
from tests.helpers import EXACT_METHODS, reference_data

SETS = ["Norris", "Pontius", "NoInt1", "NoInt2", "Filip", "Longley"]
SETS += [f"Wampler{i}" for i in range(1, 6)]


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("name", SETS)
def test_within_one_digit_of_householder_qr(name, method):
    A, b, facts = load(reference_data("nist"), name)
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
    A, b, facts = load(reference_data("nist"), name)
    copies = 4000 // len(b)
    A, b = np.tile(A, (copies, 1)), np.tile(b, copies)
    fit = sketchreg.solve(A, b, intercept=facts["model"]["intercept"], sketch_rows=1000, eps=0)
    wanted = facts["correct_digits"]["householder_qr_double"]["coefficients"] - 1
    assert fit.converged
    assert fit.passes > 1
    assert digits(fit.coef, facts["estimates"]) >= wanted


@pytest.mark.parametrize("method", EXACT_METHODS)
@pytest.mark.parametrize("name", ["Longley", "Wampler1", "Wampler3", "Wampler4", "Wampler5"])
def test_eps_0_gives_fourteen_digits(name, method):
    """The others' decimal inputs are rounded as they are read, which costs more than that."""
    A, b, facts = load(reference_data("nist"), name)
    fit = sketchreg.solve(A, b, intercept=True, method=method, eps=0)
    assert digits(fit.coef, facts["estimates"]) >= 14
