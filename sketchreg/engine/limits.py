"""The cores and memory that this job was given."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

from sketchreg.core.sizes import MIB

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """Our control group and its ancestors, in versions 1 and 2. Any of them may set the limit."""
    with contextlib.suppress(OSError, ValueError):
        for line in OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = Path(path.lstrip("/"))
                for mount in {controllers, controller if controllers else ""}:
                    yield from (CGROUP_ROOT / mount / part for part in (own, *own.parents))


def _numbers(*paths: Path) -> list[int]:
    """The numbers in some files; none if one is absent or says that there is no limit."""
    try:
        numbers = [int(word) for path in paths for word in path.read_text().split()]
    except (OSError, ValueError):
        return []
    return numbers if all(number > 0 for number in numbers) else []


def _slurm(name: str) -> int | None:
    value = os.environ.get(f"SLURM_{name}", "")
    return int(value) if value.isdecimal() and int(value) else None


def default_threads() -> int:
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    limits = [affinity or os.cpu_count() or 1, _slurm("CPUS_PER_TASK")]
    for folder in _cgroup_folders("cpu"):
        version_1 = folder / "cpu.cfs_quota_us", folder / "cpu.cfs_period_us"
        quota = _numbers(folder / "cpu.max") or _numbers(*version_1)
        if len(quota) == 2:
            limits.append(math.ceil(quota[0] / quota[1]))
    return min(filter(None, limits))


def machine_memory() -> int:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return 8192 * MIB


def _tasks_here() -> int:
    """How many tasks `srun` started on this node. They share the job's memory."""
    return math.ceil((_slurm("STEP_NUM_TASKS") or 1) / (_slurm("STEP_NUM_NODES") or 1))


def _slurm_memory() -> int | None:
    """What the job, or this step of it, has on this node."""
    if per_node := _slurm("MEM_PER_NODE"):
        return per_node * MIB
    if not (per_cpu := _slurm("MEM_PER_CPU")):
        return None
    tasks = _tasks_here()
    if not _slurm("STEP_NUM_TASKS"):  # A batch script has the CPUs of all its node's tasks.
        nodes = _slurm("JOB_NUM_NODES") or _slurm("NNODES") or 1
        tasks = _slurm("NTASKS_PER_NODE") or max((_slurm("NTASKS") or 1) // nodes, 1)
    return per_cpu * MIB * (_slurm("CPUS_ON_NODE") or tasks * (_slurm("CPUS_PER_TASK") or 1))


def default_memory() -> int:
    """Half of the machine's memory, or three quarters of the job's own limit."""
    limits = [_slurm_memory()]
    for folder in _cgroup_folders("memory"):
        # Above `memory.high` a process is not killed, but it is slowed to a crawl.
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += _numbers(folder / name)
    machine = machine_memory()
    job = min(filter(None, limits), default=machine)
    return (job * 3 // 4 if job < machine else machine // 2) // _tasks_here()
