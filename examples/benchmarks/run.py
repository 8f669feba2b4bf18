"""Times whole processes, interleaved, with their peak memory, and prints a Markdown table.

    pip install '.[benchmarks]'
    python examples/benchmarks/run.py [CASE ...] [--repeats 3] [--scale 0.1] [--skip dask]

The data are generated once into --folder (about 4 GB a case) and read from a warm cache.
This process imports nothing large, since a child's peak memory starts from its parent's.
"""

import argparse
import compileall
import json
import os
import shlex
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

HERE = Path(__file__).parent
SKETCHREG = [sys.executable, "-m", "sketchreg"]


def ours(command, *options):
    tail = ["--format", "json"] if command == "solve" else []
    return lambda path: [*SKETCHREG, command, path, "-q", *options, *tail]


def peer(name, *arguments):
    return lambda path: [sys.executable, str(HERE / "peers.py"), name, path, *arguments]


def piped(tool, runner):
    return lambda path: ["sh", "-c", f"{tool} {shlex.quote(path)} | {shlex.join(runner('-'))}"]


def quantreg(path):
    """R reads the HDF5 file's contiguous bytes directly, which is the quickest way that it has."""
    locate = (
        "import h5py, sys; file = h5py.File(sys.argv[1]); "
        "print(*file['A'].shape, file['A'].id.get_offset(), file['b'].id.get_offset())"
    )
    layout = subprocess.check_output([sys.executable, "-c", locate, path], text=True).split()
    return ["Rscript", str(HERE / "quantreg.R"), path, *layout]


@dataclass
class Case:
    rows: int
    cols: int
    ending: str
    runners: dict  # The first is what the others are measured against.


EPS = ("--eps", "1e-8")
MEDIAN = {
    "quantreg pfn": quantreg,
    "sketchreg": ours("solve", "--quantile", "0.5"),
    "statsmodels": peer("statsmodels"),
}
CASES = {
    "median-20": Case(2_000_000, 20, "h5", MEDIAN),
    "median-50": Case(1_000_000, 50, "h5", MEDIAN),
    "tall": Case(
        5_000_000,
        100,
        "h5",
        {
            "script": peer("script"),
            "sketchreg": ours("solve", *EPS),
            "sketchreg precondition": ours("solve", *EPS, "--method", "precondition"),
            "scikit-learn": peer("scikit-learn"),
            "dask": peer("dask"),
            "reading alone": peer("read"),
        },
    ),
    "wide": Case(
        250_000,
        2000,
        "h5",
        {
            "script": peer("script"),
            "sketchreg": ours("solve", *EPS),
            "sketchreg gram": ours("solve", *EPS, "--method", "gram"),
            "scikit-learn": peer("scikit-learn"),
            "dask": peer("dask"),
        },
    ),
    "parquet": Case(
        5_000_000,
        100,
        "parquet",
        {"script": peer("script"), "sketchreg": ours("solve", *EPS, "--no-intercept")},
    ),
    **{
        f"csv-{tool}": Case(
            1_000_000,
            20,
            ending,
            {
                "pyarrow parser": piped(tool, peer("parse-csv")),
                "sketchreg": piped(tool, ours("solve")),
            },
        )
        for tool, ending in [("zcat", "csv.gz"), ("cat", "csv")]
    },
    "leverage-tall": Case(
        5_000_000,
        100,
        "h5",
        {"script": peer("script-leverage"), "sketchreg": ours("leverage", "--top", "20")},
    ),
    "leverage-wide": Case(
        250_000,
        2000,
        "h5",
        {"script": peer("script-leverage"), "sketchreg": ours("leverage", "--eps", "0.5")},
    ),
}


def measure(command):
    """Seconds, peak MiB, and the JSON object printed, if any. None if it cannot run here."""
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        start = time.perf_counter()
        try:
            child = subprocess.Popen(command, stdout=output, stderr=errors)
        except FileNotFoundError:
            print(f"Skipping {command[0]}, which is not installed.", file=sys.stderr)
            return None
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - start
        output.seek(0)
        errors.seek(0)
        if status:
            reason = errors.read().decode().strip().splitlines() or [f"wait status {status}"]
            print(f"Skipping {' '.join(command[1:4])}: {reason[-1]}", file=sys.stderr)
            return None
        line = output.readline()
    peak = usage.ru_maxrss / (1 << (20 if sys.platform == "darwin" else 10))
    return seconds, peak, json.loads(line) if line.startswith(b"{") else {}


def prepare(case, options):
    rows = max(int(case.rows * options.scale), 20 * case.cols)
    path = Path(options.folder) / f"{rows}x{case.cols}.{case.ending}"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        size = ["--rows", str(rows), "--cols", str(case.cols)]
        generated = path.with_name("rows.parquet") if "csv" in case.ending else path
        subprocess.run([*SKETCHREG, "generate", str(generated), *size], check=True)
        if generated != path:
            subprocess.run(
                peer("write-csv", str(path))(str(generated)), check=True, stdout=subprocess.DEVNULL
            )
            generated.unlink()
    with open(path, "rb", buffering=0) as file:
        while file.read(1 << 22):
            pass
    return str(path)


def describe(result, reference):
    """What ran, and how far its coefficients are from the reference's."""
    facts = [f"{result['method']}, passes: {result['passes']}"] if "passes" in result else []
    if "coef" in result and "coef" in reference and result is not reference:
        pairs = list(zip(result["coef"], reference["coef"]))
        distance = max(abs(a - b) for a, b in pairs) / max(abs(b) for _, b in pairs)
        facts.append(f"coefficients differ by {distance:.0e}")
    return "; ".join(facts)


def run_case(name, case, options):
    path = prepare(case, options)
    runs = {label: [] for label in case.runners if label not in options.skip}
    for _ in range(options.repeats):
        for label, timings in list(runs.items()):
            if timings and timings[0][0] > options.patience:
                continue
            if timing := measure(case.runners[label](path)):
                timings.append(timing)
            else:
                del runs[label]
    best = {label: min(timings, key=lambda timing: timing[0]) for label, timings in runs.items()}
    base_seconds, _, reference = next(iter(best.values()))
    for label, (seconds, _, result) in best.items():
        peak = max(timing[1] for timing in runs[label])
        cells = [name, Path(path).name, label, f"{seconds:.2f}", f"{seconds / base_seconds:.2f}"]
        print(
            "|", " | ".join([*cells, f"{peak:,.0f}", describe(result, reference)]), "|", flush=True
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=f"any of {', '.join(CASES)}; default: all")
    parser.add_argument("--repeats", type=int, default=3, help="the best run is reported")
    parser.add_argument("--patience", type=float, default=20, help="seconds; slower ones run once")
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on the number of rows")
    parser.add_argument("--skip", action="append", default=[], help="a program to leave out")
    parser.add_argument("--folder", default=HERE.parent / "output", help="where the data are kept")
    options = parser.parse_args()
    if unknown := set(options.cases) - set(CASES):
        parser.error(f"no such case: {', '.join(unknown)}")
    # An installed package has its bytecode already, as the peers' libraries do.
    compileall.compile_dir(HERE.parents[1] / "sketchreg", quiet=2)
    print("| case | file | program | seconds | ratio | peak MiB | notes |")
    print("|---|---|---|--:|--:|--:|---|")
    for name in options.cases or CASES:
        run_case(name, CASES[name], options)


if __name__ == "__main__":
    main()
