"""A program that was written against a release keeps working. See record.py for the records."""

import itertools

import pytest

from tests.compatibility import record
from tests.helpers import slow

FITS, PAIRS = record.read("fits"), record.read("pairs")
OF_THE_POINT = ("coef", "r_squared", "std_err", "p_value", "conf_low", "conf_high", "vcov")
FIRST = next(iter(FITS.values()))[1]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("tiny")
    record.write_table(path)
    return path


def assert_holds(now, was, where):
    """Objects may gain keys. Numbers may differ by the rounding of another processor."""
    if isinstance(was, dict):
        for key, value in was.items():
            assert_holds(now[key], value, f"{where}: {key}")
    elif isinstance(was, list):
        assert len(now) == len(was), where
        for new, old in zip(now, was):
            assert_holds(new, old, where)
    elif isinstance(was, float):
        assert now == pytest.approx(was, rel=1e-6, abs=1e-9), where
    else:
        assert (type(now), now) == (type(was), was), where


def assert_same_fit(now, was, case):
    """A later release may be quicker, prove a tighter bound, and word a warning better."""
    assert now.keys() >= was.keys(), case
    # Rounding decides when these two stop, so their passes differ from one processor to another.
    slack = 2 if "--eps 0 " in f"{case} " or "cutting-plane" in case else 0
    assert now["passes"] <= was["passes"] + slack, case
    if "cutting-plane" in case and was["gap"] is not None:
        # Rounding also decides where within eps it stops, so the two gaps are the tolerance.
        assert now["objective"] == pytest.approx(was["objective"], now["gap"] + was["gap"] + 1e-9)
        assert now["gap"] <= was["eps"] or was["stop_reason"] != "tolerance-reached", case
        was = was | {key: now[key] for key in ("gap", "objective", *OF_THE_POINT)}
    if was["gap"] is not None:
        assert now["gap"] <= max(1.01 * was["gap"], 1e-11), case
    subjects = [[text.partition(":")[0] for text in fit["warnings"]] for fit in (now, was)]
    assert subjects[0] == subjects[1], case
    free = ("passes", "gap", "warnings", "seconds", "iterations")
    assert_holds(now, {key: value for key, value in was.items() if key not in free}, case)


def assert_same_status(now, was, case):
    assert now == was or (was in record.REFUSED and now in (0, 3)), case


def test_every_public_name_remains():
    promised = set((record.HERE / "names.txt").read_text().splitlines())
    assert promised - set(record.public_names()) == set()


def check_fits(cases, folder):
    for case in cases:
        (status, fits), (old_status, *old_fits) = record.outcome(case, folder), FITS[case]
        if case.endswith("cutting-plane --max-passes 3") and old_status not in record.REFUSED:
            assert status in (0, 3), case  # Rounding decides whether the third pass is enough.
            continue
        assert_same_status(status, old_status, case)
        if old_status not in record.REFUSED:
            assert len(fits) == len(old_fits), case
            for now, was in zip(fits, old_fits):
                assert_same_fit(now, FIRST | was, case)


@pytest.mark.parametrize(
    ("loss", "method"),
    [
        slow(loss, method) if "quantile" in loss and method != "auto" else (loss, method)
        for loss, method in itertools.product(record.LOSSES, record.METHODS)
    ],
)
def test_each_option_gives_the_same_fits(loss, method, folder):
    check_fits([case for case in record.single_cases(loss, method) if "--plot" not in case], folder)


@pytest.mark.slow
def test_a_plot_gives_the_same_fits(folder):
    check_fits([case for case in FITS if "--plot" in case], folder)


@pytest.mark.slow
@pytest.mark.parametrize("loss", record.LOSSES[:2])
def test_each_pair_of_options_gives_the_same_status(loss, folder):
    for case in record.pair_cases(loss):
        assert_same_status(record.outcome(case, folder)[0], PAIRS[case][0], case)
