"""Times 100 targets against one on 500,000 x 500, as whole processes. Usage: targets.py [FOLDER]"""

import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np

import sketchreg

ROWS, COLS, TARGETS = 500_000, 500, 100


def prepare(folder):
    path = Path(folder) / f"{ROWS}x{COLS}-targets.h5"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        sketchreg.generate(path, rows=ROWS, cols=COLS)
        rng = np.random.default_rng(0)
        X = rng.standard_normal((COLS, TARGETS))
        with h5py.File(path, "a") as file:
            B = file.create_dataset("B", (ROWS, TARGETS), float)
            for rows in (slice(start, start + 10_000) for start in range(0, ROWS, 10_000)):
                B[rows] = file["A"][rows] @ X + rng.standard_normal((10_000, TARGETS))
    return str(path)


def seconds(path, target, options):
    command = [sys.executable, "-m", "sketchreg", "solve", path, "-x", "A", "-y", target, *options]
    start = time.perf_counter()
    subprocess.run([*command, "-q", "--format", "json"], check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - start


if __name__ == "__main__":
    path = prepare(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent.parent / "output")
    for options in ([], ["--eps", "1e-8"], ["--ridge", "auto"]):
        one, many = np.min([[seconds(path, y, options) for y in "bB"] for _ in range(3)], axis=0)
        print(
            f"{' '.join(options) or 'default'}: {one:.2f} s, {many:.2f} s, ratio {many / one:.2f}"
        )
