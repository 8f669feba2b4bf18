import json
import os
import random
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

import sketchreg
from sketchreg import DataError, OptionError
from sketchreg.design.blocks import Design
from sketchreg.engine import checkpoint
from sketchreg.solvers.parts import meats
from sketchreg.storage.journal import Journal
from tests.helpers import (
    CHOSEN_MODELS,
    PANEL_MODELS,
    SMOOTH_MODELS,
    rows_of,
    shop,
    simple,
    slow,
    warned,
    write_csv,
    write_hdf5,
    write_parquet,
)

MODEL = {"target": "price", "features": "size,age,time,town"}


class Killed(BaseException):
    pass


@pytest.fixture
def saves(monkeypatch, small_blocks):
    """Every block is saved. The run is killed after each save whose number is in the set."""
    small_blocks(400)
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0)
    monkeypatch.setattr(checkpoint, "SAVE_RATIO", 0)
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)
    write, fatal, done = Journal.write, set(), []

    def write_and_die(*arguments):
        write(*arguments)
        done.append(None)
        if len(done) in fatal:
            raise Killed

    monkeypatch.setattr(Journal, "write", write_and_die)
    return fatal


def until_done(call):
    for kills in range(1000):
        try:
            return call(), kills
        except Killed:
            continue
    raise AssertionError("it makes no progress")


@pytest.fixture
def data(tmp_path):
    return write_parquet(tmp_path / "shop.parquet", shop(), row_group_size=1000)


def killed(saves, data, path, after=2, **options):
    saves.add(after)
    with pytest.raises(Killed):
        sketchreg.solve(data, **MODEL, checkpoint=path, threads=2, **options)


@pytest.mark.parametrize("threads", [slow(1), 2])
@pytest.mark.parametrize(
    "options",
    [
        {"method": "qr", "se": "hc3"},
        {"method": "gram", "eps": 0, "cluster": "seller"},
        {"method": "precondition", "sketch": "srht", "sketch_rows": 300, "weights": "w"},
        {"method": "sample", "eps": 0.1},
        {"method": "sgd", "eps": 0.1},
        {"quantile": [0.3, 0.8], "se": "kernel"},
        {"loss": "l1", "method": "sample", "sketch": "fast-cauchy", "eps": 0.1},
        {"loss": "l1", "method": "cutting-plane", "eps": 1e-3},
        {"by": "town", "features": "size,age"},
        {"by": "town", "features": "size,age", "cluster": "seller"},
        {"absorb": "seller"},
        *PANEL_MODELS,
        *SMOOTH_MODELS,
        *CHOSEN_MODELS,
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_every_method_resumes_to_the_same_bits(saves, data, tmp_path, options, threads):
    options, path = MODEL | options | {"threads": threads}, tmp_path / "saved"
    whole = sketchreg.solve(data, **options)
    saves.update(range(2, 2000, 11 if threads == 1 else 3))
    resumed, kills = until_done(lambda: sketchreg.solve(data, **options, checkpoint=path))
    assert kills
    for ours, theirs in zip(
        *(fits if isinstance(fits, tuple) else [fits] for fits in (resumed, whole))
    ):
        assert ours.to_dict() | {"seconds": 0} == theirs.to_dict() | {"seconds": 0}
    assert sorted(os.listdir(tmp_path)) == ["shop.parquet"]


def test_no_row_is_summed_twice(saves, data, tmp_path, monkeypatch):
    options = {"features": "size,age", "method": "qr", "se": "hc1", "checkpoint": tmp_path / "c"}
    block, rows = Design.block, []
    monkeypatch.setattr(
        Design, "block", lambda *a: rows.append(a[1].stop - a[1].start) or block(*a)
    )
    saves.update([6, 40])
    fit, kills = until_done(lambda: sketchreg.solve(data, "price", threads=1, **options))
    assert (kills, fit.passes, sum(rows)) == (2, 2, 2 * 8000)


@pytest.mark.slow
def test_text_files_resume_with_their_row_numbers(saves, tmp_path):
    files = [write_csv(tmp_path / f"{i}.csv", rows_of(shop(), slice(i, None, 3))) for i in range(3)]
    options = {"features": "size,age", "where": "_row < 7000", "output": tmp_path / "s.h5"}
    sketchreg.sketch(files, "price", **options)
    whole = options["output"].read_bytes()
    saves.update(range(1, 100, 2))
    assert until_done(
        lambda: sketchreg.sketch(files, "price", **options, checkpoint=tmp_path / "c")
    )[1]
    assert options["output"].read_bytes() == whole


def test_sums_that_spilled_to_disk_are_saved(saves, data, tmp_path, monkeypatch):
    monkeypatch.setattr(meats, "cluster_capacity", lambda *arguments: 64)
    options = MODEL | {"cluster": "seller", "threads": 2}
    whole = sketchreg.solve(data, **options)
    saves.update(range(2, 200, 3))
    resumed, _ = until_done(lambda: sketchreg.solve(data, **options, checkpoint=tmp_path / "c"))
    np.testing.assert_array_equal(resumed.std_err, whole.std_err)


@pytest.mark.parametrize("command", ["leverage", "sample"])
def test_per_row_commands(saves, data, tmp_path, command):
    options = MODEL | ({"rows": 500} if command == "sample" else {"top": 20})
    run = getattr(sketchreg, command)
    whole = run(data, **options)
    saves.update(range(2, 200, 3))
    resumed, kills = until_done(lambda: run(data, **options, checkpoint=tmp_path / "c"))
    assert kills
    np.testing.assert_array_equal(resumed.row, whole.row)


def test_effects_and_their_leverages_resume(saves, data, tmp_path):
    model = {"features": "size,time", "absorb": "seller,age^town", "threads": 2}

    def run(**options):
        sketchreg.solve(data, "price", **model, effects=tmp_path / "e.csv", **options)
        return (tmp_path / "e.csv").read_text()

    def score(**options):
        return sketchreg.leverage(
            data, "price", **model, influence=True, **options
        ).leverage.tobytes()

    for job in (run, score):
        saves.clear()
        whole = job()
        saves.update(range(2, 400, 5))
        resumed, kills = until_done(lambda job=job: job(checkpoint=tmp_path / "c"))
        assert kills and resumed == whole


def test_changed_options_or_data_are_refused(saves, data, tmp_path):
    path = tmp_path / "saved"
    killed(saves, data, path)
    before = path.read_bytes()
    with pytest.raises(DataError, match="differs in --eps, --weights"):
        sketchreg.solve(data, **MODEL, checkpoint=path, eps=1e-3, weights="w")
    with pytest.raises(DataError, match="differs in the command"):
        sketchreg.leverage(data, **MODEL, checkpoint=path)
    with pytest.raises(DataError, match="the list of files differs"):
        sketchreg.solve([data, data], **MODEL, checkpoint=path)
    write_parquet(data, shop(seed=1))
    with pytest.raises(DataError, match="shop.parquet' is new or has changed"):
        sketchreg.solve(data, **MODEL, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("fault", ["version", "damage", "cut", "rounding"])
def test_what_cannot_be_trusted_is_done_again(saves, data, tmp_path, monkeypatch, fault):
    path, options = tmp_path / "saved", {"se": "hc1"}
    whole = sketchreg.solve(data, **MODEL, **options, threads=2)
    killed(saves, data, path, 12, **options)
    saved = path.read_bytes()
    if fault == "version":
        monkeypatch.setattr("sketchreg.storage.journal.VERSION", "99")
    elif fault == "rounding":
        monkeypatch.setattr(meats, "RowMeat", type("Other", (meats.RowMeat,), {}))
    else:
        path.write_bytes(saved[:-20] + bytes([saved[-20] ^ 1]) + saved[-19:] * (fault == "damage"))
    fit = sketchreg.solve(data, **MODEL, **options, threads=2, checkpoint=path)
    assert warned(fit, "fresh-start")
    np.testing.assert_array_equal(fit.std_err, whole.std_err)


def test_other_files_are_never_overwritten(data, tmp_path):
    (tmp_path / "notes").write_text("mine")
    for path, message in [(tmp_path / "notes", "is not a checkpoint"), (data, "is an input")]:
        with pytest.raises(DataError, match=message):
            sketchreg.solve(data, **MODEL, checkpoint=path)
    assert (tmp_path / "notes").read_text() == "mine"
    with pytest.raises(OptionError, match="needs files"):
        sketchreg.solve(*simple(), checkpoint=tmp_path / "c")


# The real command, slowed down so that a signal finds it at work. It says when it has started.
SLOW_COMMAND = """
import sys, time
from sketchreg.cli.main import main
from sketchreg.design.blocks import Design
from sketchreg.engine import checkpoint, local
from sketchreg.sources import base
import sketchreg.api.solve
base.PARTITION_BYTES = local.PARTITION_BYTES = 4096
checkpoint.SAVE_SECONDS, checkpoint.SAVE_RATIO = float(sys.argv.pop(1)), 0
block = Design.block
Design.block = lambda *a: print(flush=True) or time.sleep(0.004) or block(*a)
main()
"""


@pytest.fixture
def slow_command(tmp_path):
    A, b = simple(200_000)
    path = write_hdf5(tmp_path / "d.h5", A=A, b=b)

    def start(interval, *options):
        files = ["--checkpoint", tmp_path / "saved", "-o", tmp_path / "fit.json"]
        command = [sys.executable, "-c", SLOW_COMMAND, interval, "solve", path, *files, *options]
        child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
        child.stdout.readline()
        return child

    return start


@pytest.mark.parametrize("threads", ["1", "2"])
def test_sigterm_saves_within_a_pass(slow_command, tmp_path, threads):
    child = slow_command("1000", "--threads", threads)
    for _ in range(15):
        child.stdout.readline()
    child.send_signal(signal.SIGTERM)
    child.communicate()
    assert child.returncode == 143
    assert sorted(os.listdir(tmp_path)) == ["d.h5", "saved"]
    assert "Pass 1: resumed part of the way" in slow_command("1000").communicate()[1]
    fit = json.loads((tmp_path / "fit.json").read_text())
    np.testing.assert_allclose(fit["coef"], np.linalg.lstsq(*simple(200_000))[0], 1e-12)
    assert fit["n_rows"] == 200_000


@pytest.mark.parametrize("n_kills", [4, slow(20)])
def test_sigkills(slow_command, tmp_path, n_kills):
    options = ("--method", "precondition", "--eps", "0", "--sketch-rows", "30", "--threads", "2")
    output, moments, kills = tmp_path / "fit.json", random.Random(0), 0
    slow_command("1000", *options).communicate()
    whole = json.loads(output.read_text()) | {"seconds": 0}
    while True:
        child = slow_command("0", *options)
        if kills < n_kills:
            time.sleep(moments.uniform(0, 0.12))
            child.kill()
        assert "Warning" not in child.communicate()[1]
        assert json.loads(output.read_text()) | {"seconds": 0} == whole
        if kills == n_kills:
            break
        kills += child.returncode == -signal.SIGKILL
    assert child.returncode == 0
    assert sorted(os.listdir(tmp_path)) == ["d.h5", "fit.json"]
