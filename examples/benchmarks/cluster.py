"""Times one and two single-threaded Dask workers, each a process on this machine.

    python examples/benchmarks/cluster.py [FOLDER]

The wide job is bound by arithmetic. The tall one shows a worker's rate, and the empty tasks the
scheduler's.
"""

import argparse
import subprocess
import sys
import time

from cases import CASES, HERE, SKETCHREG
from distributed import Client, LocalCluster
from run import prepare, set_cache

JOBS = {"wide": ["--method", "gram"], "tall": []}


def seconds(path, address, options):
    start = time.perf_counter()
    command = [*SKETCHREG, "solve", path, "-q", "--eps", "1e-8", "--scheduler", address, *options]
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


def main():
    folder = sys.argv[1] if sys.argv[1:] else HERE.parent / "output"
    local = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=1, **local) as one, LocalCluster(n_workers=2, **local) as two:
        for name, options in JOBS.items():
            path = prepare(CASES[name], argparse.Namespace(folder=folder, scale=1))
            set_cache(path, is_cold=False)
            runs = [
                [seconds(path, c.scheduler_address, options) for c in (one, two)] for _ in range(3)
            ]
            alone, shared = map(min, zip(*runs))
            print(
                f"{name}: {alone:.2f} s on one, {shared:.2f} s on two, {alone / shared:.2f} times"
            )
        with Client(two) as client:
            start = time.perf_counter()
            client.gather([client.submit(abs, i) for i in range(5000)])
            print(f"empty tasks: {5000 / (time.perf_counter() - start):,.0f} a second")


if __name__ == "__main__":
    main()
