"""On a real scheduler and worker processes, started on loopback as the manual says."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from distributed import Client

import sketchreg
from sketchreg import DataError, OptionError
from sketchreg.engine import connection, tasks
from sketchreg.engine import dask_runner as cluster
from sketchreg.engine.connection import Connection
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

pytestmark = pytest.mark.xdist_group("cluster")
MODEL = {"target": "price", "features": "size,age,time,town"}
ON_LOOPBACK = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]


class Processes:
    def __init__(self, folder):
        self.folder, self.file, self.children = folder, str(folder / "scheduler.json"), []

    def start(self, role, *options):
        command = [sys.executable, "-m", "dask", role, "--scheduler-file", self.file, *ON_LOOPBACK]
        child = subprocess.Popen([*command, *options], cwd=self.folder, stderr=subprocess.DEVNULL)
        self.children.append(child)
        return child

    def worker(self):
        return self.start("worker", "--nthreads", "1", "--no-nanny", "--local-directory", ".")


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    started = Processes(tmp_path_factory.mktemp("dask"))
    try:
        started.start("scheduler", "--port", "0")
        started.worker(), started.worker()
        with Client(scheduler_file=started.file, set_as_default=False) as started.client:
            started.client.wait_for_workers(2, 60)
            yield started
    finally:
        for child in started.children:
            child.kill()
            child.wait()


@pytest.fixture
def data(tmp_path, small_blocks, monkeypatch):
    small_blocks(400)
    monkeypatch.setattr(cluster, "PARTITION_BYTES", 512)
    return write_parquet(tmp_path / "shop.parquet", shop(12_000), row_group_size=1000)


@pytest.mark.parametrize(
    "options",
    [
        {"se": "hc3"},
        {"method": "qr", "cluster": "seller", "weights": "w"},
        {"method": "precondition", "sketch_rows": 2000, "eps": 1e-4},
        slow({"method": "precondition", "sketch": "srht", "sketch_rows": 2000, "eps": 0}),
        {"method": "sketch", "eps": 0.1},
        {"method": "sample", "eps": 0.1},
        {"method": "sgd", "eps": 0.1},
        {"quantile": 0.8},
        {"loss": "l1", "method": "sample", "eps": 0.1},
        {"by": "town", "features": "size,age"},
        {"by": "town", "features": "size,age", "cluster": "seller"},
        {"absorb": "seller", "where": "size > 30"},
        *PANEL_MODELS,
        *SMOOTH_MODELS,
        *CHOSEN_MODELS,
        {"formula": "price ~ log(size) * town", "target": None, "features": None},
    ],
    ids=lambda options: "-".join(map(str, options.values())),
)
def test_every_method_matches_the_local_result(processes, data, options):
    here = sketchreg.solve(data, **MODEL | options)
    there = sketchreg.solve(data, **MODEL | options, scheduler=processes.client)
    np.testing.assert_allclose(there.coef, here.coef, 1e-7)
    for ours, theirs in zip(here, there) if isinstance(here, tuple) else [(here, there)]:
        assert (theirs.n_rows, theirs.warnings) == (ours.n_rows, ours.warnings)
        assert ours.std_err is None or np.allclose(theirs.std_err, ours.std_err, 1e-8, 0)


@pytest.mark.slow
def test_effects_their_leverages_and_intervals(processes, data, tmp_path):
    model = {"features": "size,time", "absorb": "seller,age^town"}
    plain = sketchreg.solve(data, "price", features="size,town", vcov=True)
    found = []
    for where in ({}, {"scheduler": processes.client}):
        stored = {"effects": tmp_path / "effects.parquet"} | where
        fit = sketchreg.solve(data, "price", **model, **stored)
        scores = sketchreg.leverage(data, "price", **model, influence=True, **where)
        low = sketchreg.predict(plain, data, interval="prediction", **where).low
        fitted = sketchreg.predict(fit, data, **stored).prediction
        found.append([fitted, scores.leverage, scores.columns["residual"], low])
    np.testing.assert_allclose(*found, 1e-4, 1e-7)


def test_cutting_planes(processes, data):
    options = {"loss": "l1", "method": "cutting-plane", "eps": 1e-3, "scheduler": processes.client}
    best = sketchreg.solve(data, **MODEL, loss="l1").objective
    assert sketchreg.solve(data, **MODEL, **options).objective == pytest.approx(best, 1e-3)


def test_rows_come_back_in_order_from_any_format(processes, tmp_path, small_blocks):
    small_blocks(400)
    table = shop()
    files = [
        write_csv(tmp_path / "a.csv", rows_of(table, slice(3000))),
        write_parquet(
            tmp_path / "b.parquet", rows_of(table, slice(3000, 7900)), row_group_size=900
        ),
        write_csv(tmp_path / "c.csv.gz", rows_of(table, slice(7900, None))),
    ]
    options = MODEL | {"keep": "seller", "influence": True}
    here = sketchreg.leverage(files, **options).columns
    there = sketchreg.leverage(files, **options, scheduler=processes.file).columns
    assert there.pop("seller").tolist() == here.pop("seller").tolist()
    for name, values in here.items():
        np.testing.assert_allclose(there[name], values, 1e-7, 1e-12)
    fit = sketchreg.solve(files, **MODEL)
    predicted = sketchreg.predict(fit, files, scheduler=processes.client).prediction
    np.testing.assert_allclose(predicted, sketchreg.predict(fit, files).prediction, 1e-12)


def test_summaries_and_checkpoints(processes, data, tmp_path):
    on_cluster = {"scheduler": processes.client, "checkpoint": tmp_path / "saved"}
    sketchreg.sketch(data, **MODEL, **on_cluster, output=tmp_path / "there.h5")
    sketchreg.sketch(data, **MODEL, output=tmp_path / "here.h5")
    both = [tmp_path / "there.h5", tmp_path / "here.h5"]
    assert len(sketchreg.merge(both, output=tmp_path / "all.h5", skip_existing=True).shards) == 1


@pytest.mark.parametrize("job", ["least squares", "quantile", "leverage"])
def test_a_worker_is_killed_within_a_pass(processes, data, monkeypatch, job):
    def run(**options):
        if job == "leverage":
            return sketchreg.leverage(data, **MODEL, **options).leverage
        return sketchreg.solve(
            data, **MODEL, quantile=0.5 if job == "quantile" else None, **options
        ).coef

    victim = next(child for child in processes.children[1:] if child.poll() is None)
    report, share, passes = cluster._report, Connection.share, []

    def report_and_kill(*arguments):
        """As a task of the pass that sums, or that scores, finishes."""
        report(*arguments)
        if len(passes) == 2 - (job == "least squares"):
            victim.kill()

    monkeypatch.setattr(Connection, "share", lambda *a: passes.append(None) or share(*a))
    monkeypatch.setattr(cluster, "_report", report_and_kill)
    np.testing.assert_allclose(run(scheduler=processes.client), run(), 1e-7)
    assert victim.wait(5) == -9
    processes.worker()
    processes.client.wait_for_workers(2, 60)


def test_the_data_never_travel(processes, tmp_path, monkeypatch):
    A, b = simple(400_000, 10)
    path, sizes = write_hdf5(tmp_path / "d.h5", A=A, b=b), []
    submit, result = Connection.submit, Connection.result

    def measured(value):
        sizes.append(len(pickle.dumps(value)))
        return value

    def sending(self, function, *arguments):
        measured([each for each in arguments if not hasattr(each, "result")])
        return submit(self, function, *arguments)

    monkeypatch.setattr(Connection, "submit", sending)
    monkeypatch.setattr(Connection, "result", lambda *a: measured(result(*a)))
    sketchreg.solve(path, scheduler=processes.client)
    assert sum(sizes) < 30_000
    sketchreg.leverage(path, scheduler=processes.client)
    assert sum(sizes) < 16 * len(A) + 100_000


def test_faults_are_told_plainly(processes, tmp_path, cli, monkeypatch):
    A, b = simple(20_000)
    A[15_000, 2] = np.inf
    path = write_hdf5(tmp_path / "d.h5", A=A, b=b)
    monkeypatch.setenv("SKETCHREG_SCHEDULER", processes.file)
    assert "column 'x2', row 15,000" in cli("solve", path).err
    monkeypatch.setattr(tasks, "VERSION", "99")
    assert "Install 99 there" in cli("solve", path).err
    assert cli("solve", path, "-x", "x0", "--scheduler", "none").status == 0
    assert sketchreg.solve(*simple()).converged  # Arrays stay here, whatever the variable says.
    with pytest.raises(OptionError, match="cannot open the arrays"):
        sketchreg.solve(*simple(), scheduler=processes.file)
    assert "not tcp://HOST:PORT" in cli("solve", path, "--scheduler", "absent.json").err


def test_a_worker_that_sees_another_file_refuses(tmp_path):
    packed = (sketchreg.__version__, [(write_hdf5(tmp_path / "d.h5", b=[1.0]), b"other")], b"")
    with pytest.raises(DataError, match="does not find the same file"):
        tasks.count(packed)


def test_no_workers(tmp_path, cli, monkeypatch):
    A, b = simple()
    monkeypatch.setattr(connection, "PATIENCE", 0)
    alone = Processes(tmp_path)
    scheduler = alone.start("scheduler", "--port", "0")
    try:
        Client(scheduler_file=alone.file, set_as_default=False).close()
        outcome = cli("solve", write_hdf5(tmp_path / "d.h5", A=A, b=b), "--scheduler", alone.file)
    finally:
        scheduler.kill()
    assert outcome.status == 1
    assert "Start some with `dask worker`" in outcome.err


@pytest.mark.slow
def test_local_starts_and_stops_its_own_workers(tmp_path):
    A, b = simple()
    write_hdf5(tmp_path / "d.h5", A=A, b=b)
    options = ["--scheduler", "local", "--temp-dir", ".", "-q", "-o", "x.npy"]
    command = [sys.executable, "-m", "sketchreg", "solve", "d.h5", *options]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    np.testing.assert_allclose(np.load(tmp_path / "x.npy").ravel(), np.linalg.lstsq(A, b)[0])
    assert sorted(os.listdir(tmp_path)) == ["d.h5", "x.npy"]


def test_dask_objects_that_cannot_be_used_name_the_fix(processes, data):
    import dask.array
    import dask.dataframe

    with pytest.raises(DataError, match="Save it as Parquet"):
        sketchreg.solve(dask.dataframe.read_parquet(data), "price")
    rows = dask.array.ones((9, 2))
    with pytest.raises(DataError, match="compute_chunk_sizes"):
        sketchreg.solve(rows[rows[:, 0] > 0], np.ones(9))
    with Client(scheduler_file=processes.file, set_as_default=False) as closed:
        pass
    with pytest.raises(OptionError, match="closed"):
        sketchreg.solve(data, **MODEL, scheduler=closed)


def test_sums_that_may_outgrow_memory_on_their_way_warn(processes, tmp_path):
    A, b = simple(1500, 1000)
    path = write_hdf5(tmp_path / "a.h5", A=A, b=b)
    for memory, warns in (("280M", True), ("1G", False)):
        fit = sketchreg.solve(path, method="gram", memory=memory, scheduler=processes.client)
        assert bool(warned(fit, "cluster-memory")) == warns
