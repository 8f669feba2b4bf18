"""Peak resident memory of real processes."""

import json
import re
import shutil
import threading

import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import sketchreg
from sketchreg.design.blocks import Design
from sketchreg.engine import limits
from sketchreg.engine.partitions import Worker
from sketchreg.kernels import blas
from sketchreg.solvers.parts import factoring
from tests.helpers import columns, run_measured, simple, slow, write_hdf5, write_parquet


def incompressible(path, rows, cols, group_rows, groups=1):
    rng = np.random.default_rng(0)
    table = pa.table({("y" if j == cols else f"x{j}"): rng.random(rows) for j in range(cols + 1)})
    with pq.ParquetWriter(path, table.schema) as writer:
        for _ in range(groups):
            writer.write_table(table, row_group_size=group_rows)
    return path


def solve_within(path, mib, *options):
    out, peak = run_measured("solve", path, "--memory", f"{mib}M", "--format", "json", *options)
    assert peak <= mib
    fit = json.loads(out)
    assert fit["converged"]
    return fit, peak


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "a.h5"
    sketchreg.generate(path, rows=250_000, cols=150)
    yield path
    path.unlink()


@pytest.mark.parametrize(
    "options",
    [
        slow("solve --eps 0"),
        slow("solve --method qr --intercept"),
        "solve --method precondition --eps 1e-8",
        slow("solve --sketch srht --eps 1e-3"),
        slow("solve --method sample"),
        "leverage -o {}/out.parquet",
        slow("sample --rows 50000 -o {}/out.h5"),
    ],
)
def test_the_size_that_a_refusal_names_is_enough(large, options, cli, tmp_path):
    command, *options = options.format(tmp_path).split()
    mib = 50
    while (refusal := cli(command, large, "--memory", f"{mib}M", *options)).status:
        assert refusal.status == 1 and "Pass" not in refusal.err
        mib = int(re.search(r"needs --memory (\d+)M", refusal.err)[1])
    assert run_measured(command, large, "--memory", f"{mib}M", "--threads", 8, *options)[1] <= mib


@pytest.mark.parametrize("group_rows", [10**7, 20_000])
def test_memory_does_not_grow_with_the_rows(tmp_path, group_rows):
    paths = [incompressible(tmp_path / f"{n}.pq", n, 8, group_rows) for n in (400_000, 1_600_000)]
    small, big = (solve_within(path, 300, "--threads", 1)[1] for path in paths)
    assert big < small + 20  # The added rows hold 82 MiB.


@pytest.mark.parametrize("options", [["-o", "s.h5"], ["-o", "s.parquet", "--top", 2000]])
def test_long_kept_text_is_planned_for(tmp_path, options, monkeypatch):
    texts = [f"{i:02000}" for i in range(60_000)]
    path = write_parquet(tmp_path / "a.parquet", {"x": np.arange(60_000.0), "text": texts})
    monkeypatch.chdir(tmp_path)
    assert run_measured("leverage", path, "--keep", "text", "--memory", "280M", *options)[1] <= 280


def test_wide_parquet_is_spooled(tmp_path):
    solve_within(incompressible(tmp_path / "a.parquet", 30_000, 400, 30_000), 250)


def test_a_file_that_changes_between_passes(tmp_path, monkeypatch):
    data = {"x": np.arange(99.0), "y": np.arange(99.0) ** 2}
    path, real = write_parquet(tmp_path / "a.parquet", data), factoring.better_factor

    def rewrite(*arguments):
        write_parquet(path, {name: values[1:] for name, values in data.items()})
        return real(*arguments)

    monkeypatch.setattr(factoring, "better_factor", rewrite)
    with pytest.raises(sketchreg.DataError, match="a.parquet changed"):
        sketchreg.solve(path, eps=0)


@pytest.mark.parametrize("change", ["in place", "appended", "another part"])
def test_hdf5_that_changes_between_passes(tmp_path, monkeypatch, change):
    (A, b), real = simple(), factoring.better_factor
    path = write_hdf5(tmp_path / "a.h5", {"maxshape": (None, 4)}, A=A, b=b)

    def write(*arguments):
        with h5py.File(tmp_path / "b.h5" if change == "another part" else path, "a") as file:
            if change == "in place":
                file["b"][7] = 0
            elif change == "appended":
                file["A"].resize(4000, 0)
            else:
                file.update(A=A, b=-b)
        return real(*arguments)

    monkeypatch.setattr(factoring, "better_factor", write)
    if change == "another part":
        np.testing.assert_allclose(sketchreg.solve(tmp_path, eps=0).coef, np.linalg.lstsq(A, b)[0])
    else:
        with pytest.raises(sketchreg.DataError, match="a.h5 changed"):
            sketchreg.solve(tmp_path, eps=0)


V1 = "4:memory:/job\n1:cpu,cpuacct:/job"


@pytest.mark.parametrize(
    ("groups", "files", "limited"),
    [
        ("0::/a/b", {"a/memory.max": 2**29, "a/b/cpu.max": "100000 100000"}, True),
        ("0::/a", {"a/memory.max": "max", "a/cpu.max": "max 100000"}, False),
        (
            V1,
            {
                "memory/job/memory.limit_in_bytes": 2**29,
                "cpu/cpu.cfs_quota_us": 50000,
                "cpu/cpu.cfs_period_us": 100000,
            },
            True,
        ),
        (V1, {"memory/memory.limit_in_bytes": 2**63 - 4096, "cpu/cpu.cfs_quota_us": -1}, False),
    ],
)
def test_control_group_limits(tmp_path, monkeypatch, groups, files, limited):
    for name, content in (files | {"own": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "machine_memory", lambda: 2**36)
    monkeypatch.setattr(limits.os, "environ", {})
    monkeypatch.setattr(limits.os, "sched_getaffinity", lambda _: range(64), raising=False)
    found = (limits.default_threads(), limits.default_memory())
    assert found == ((1, 384 << 20) if limited else (64, 2**35))
    if not limited:
        return
    block, busy = Design.block, []

    def watched(*arguments):
        pools = (pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        busy.append((max(pools), threading.current_thread() is threading.main_thread()))
        return block(*arguments)

    monkeypatch.setattr(Design, "block", watched)
    monkeypatch.setattr(blas, "_cores", lambda: 64)
    with threadpool_limits(2):
        sketchreg.solve(write_parquet(tmp_path / "a.parquet", columns(*simple())))
    assert set(busy) == {(1, True)}
    with pytest.raises(sketchreg.DataError, match="does not fit in --memory 384M. It needs"):
        sketchreg.solve(*simple(3000, 2500), method="qr")


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "cols"), [(1_000_000, 100), (50_000, 2000)])
def test_large_row_groups(tmp_path, rows, cols):
    path = incompressible(tmp_path / "a.parquet", rows, cols, rows, groups=2)
    fit, peak = solve_within(path, 768, "--eps", "1e-8")
    print(f"{fit['method']}: {fit['passes']} passes, {fit['seconds']:.1f} s, {peak:.0f} MiB")
    path.unlink()


@pytest.mark.parametrize("rows", [1_000_000, slow(50_000_000)])
def test_families_fit_any_number_of_rows_in_256m(tmp_path, rows):
    path, rng, slopes = tmp_path / "a.h5", np.random.default_rng(0), np.linspace(-0.2, 0.2, 20)
    with h5py.File(path, "w") as file:
        for name, shape in (("A", (rows, 20)), ("binomial", rows), ("poisson", rows)):
            file.create_dataset(name, shape, "f8")
        for part in (slice(start, start + 10**6) for start in range(0, rows, 10**6)):
            file["A"][part] = A = rng.standard_normal((10**6, 20))
            mean = np.exp(A @ slopes)
            file["binomial"][part] = rng.random(10**6) < mean / (1 + mean)
            file["poisson"][part] = rng.poisson(mean)
    try:
        for family in ("binomial", "poisson"):
            model = "-x", "A", "-y", family, "--family", family, "--intercept"
            fit, peak = solve_within(path, 256, *model, "--eps", "1e-8")
            print(f"{family}: {fit['passes']} passes, {fit['seconds']:.1f} s, {peak:.0f} MiB")
            assert fit["passes"] <= 4
            np.testing.assert_allclose(fit["coef"][1:], slopes, atol=10 / rows**0.5)
    finally:
        path.unlink()


def test_decoded_rows_are_kept_only_where_they_fit(tmp_path, monkeypatch):
    path, reads = incompressible(tmp_path / "a.parquet", 300_000, 8, 100_000), []
    batches = Worker.batches
    monkeypatch.setattr(Worker, "batches", lambda *a: reads.append(len(a) == 3) or batches(*a))
    roomy = sketchreg.solve(path, family="poisson", memory="2G", threads=2)
    n_roomy = sum(reads)
    tight = sketchreg.solve(path, family="poisson", memory="230M", threads=2)
    assert sum(reads) - n_roomy == tight.passes * n_roomy > 0
    np.testing.assert_allclose(tight.coef, roomy.coef, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("sketch", [(), ("--sketch", "sparse-sign", "--sketch-rows", "6900")])
def test_a_sketch_that_is_taken_again_leaves_nothing_behind(sketch, tmp_path):
    A = np.random.default_rng(0).standard_normal((60_000, 501))
    A[:, 1] = A[:, 0]  # Single precision cannot settle the rank.
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["A"], file["b"] = A[:, :-1], A[:, -1]
    options = ("--method", "precondition", "--eps", "1e-2", "--threads", "3", *sketch)
    assert solve_within(tmp_path / "a.h5", 200, *options)[0]["rank"] == 499


@pytest.mark.slow
def test_a_file_larger_than_this_machines_memory(tmp_path):
    size = int(1.05 * limits.machine_memory())
    if shutil.disk_usage(tmp_path).free < 1.2 * size:
        pytest.skip("the disk cannot hold a file larger than memory")
    path = tmp_path / "a.h5"
    try:
        truth = sketchreg.generate(path, rows=size // 808, cols=100)
        for method in ("auto", "precondition"):
            fit, peak = solve_within(path, 256, "--eps", "1e-8", "--method", method)
            print(f"{method}: {fit['passes']} passes, {fit['seconds']:.1f} s, {peak:.0f} MiB")
            assert fit["gap"] <= 1e-8
            np.testing.assert_allclose(fit["coef"], truth, atol=0.1)
    finally:
        path.unlink(missing_ok=True)


@pytest.mark.parametrize(
    ("variables", "gigabytes"),
    [
        ({"NTASKS": 16, "MEM_PER_CPU": 1024}, 16),
        ({"NTASKS": 16, "JOB_NUM_NODES": 4, "CPUS_PER_TASK": 2, "MEM_PER_CPU": 1024}, 8),
        ({"NTASKS": 16, "CPUS_ON_NODE": 6, "MEM_PER_CPU": 1024}, 6),
        ({"NTASKS": 16, "STEP_NUM_TASKS": 16, "CPUS_ON_NODE": 16, "MEM_PER_CPU": 1024}, 1),
        ({"STEP_NUM_TASKS": 4, "MEM_PER_NODE": 8192}, 2),
        ({}, 20),
    ],
)
def test_slurms_tasks_and_the_soft_limit(tmp_path, monkeypatch, variables, gigabytes):
    (tmp_path / "own").write_text("0::/\n")
    (tmp_path / "memory.high").write_text(f"{20 << 30}\n")
    monkeypatch.setattr(limits, "CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(limits, "OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "machine_memory", lambda: 2**36)
    monkeypatch.setattr(limits.os, "environ", {f"SLURM_{k}": str(v) for k, v in variables.items()})
    assert limits.default_memory() == (gigabytes << 30) * 3 // 4
