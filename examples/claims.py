"""Reproduces the methods' claims as three plots.

pip install '.[plot,examples]'
python examples/claims.py [FOLDER]      # a few minutes; the default folder is docs/images
"""

import logging
import sys
import tempfile
from pathlib import Path

import h5py
import matplotlib.pyplot as plt
import numpy as np
from flights import read_flights

import sketchreg

CONDITIONS = [1, 3, 10, 30, 100, 1e4, 1e8]
MOST_STEPS = 50_000
SEEDS = range(5)


def conditioned(cond, n=10_000, d=10):
    """Correlated columns, with the signal spread over every direction."""
    rng = np.random.default_rng(0)
    G, V = rng.standard_normal((n, d)), np.linalg.qr(rng.standard_normal((d, d)))[0]
    return G * np.geomspace(1, 1 / cond, d) @ V, G.sum(axis=1) + rng.standard_normal(n)


def pwsgd(preconditioner):
    def run(A, b, steps, seed):
        options = {"method": "sgd", "batch_size": 1, "start": "zero", "seed": seed}
        return sketchreg.solve(A, b, preconditioner=preconditioner, steps=steps, **options).coef

    return run


def unpreconditioned(by_length):
    """Weighted randomized Kaczmarz, or plain SGD. Both average the last half of their iterates."""

    def run(A, b, steps, seed):
        squares = (A**2).sum(axis=1)
        chances = squares / squares.sum() if by_length else None
        rates = 0.5 / (squares if by_length else np.full(len(b), squares.max() / 2))
        x, total = np.zeros((2, A.shape[1]))
        for t, i in enumerate(np.random.default_rng(seed).choice(len(b), steps, p=chances)):
            x += rates[i] * (b[i] - A[i] @ x) * A[i]
            total += x * (t >= steps // 2)
        return total / (steps - steps // 2)

    return run


def steps_needed(run, A, b):
    best, steps = np.linalg.norm(b - A @ np.linalg.lstsq(A, b)[0]), 32
    while steps <= MOST_STEPS:
        losses = [np.linalg.norm(b - A @ run(A, b, steps, seed)) for seed in SEEDS]
        if np.median(losses) <= 1.1 * best:
            return steps
        steps = int(1.3 * steps)
    return None


def plot_steps():
    runs = {f"pwSGD, {kind}": pwsgd(kind) for kind in ("full", "diagonal", "none")}
    runs |= {"weighted Kaczmarz": unpreconditioned(True), "plain SGD": unpreconditioned(False)}
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    for (label, run), marker in zip(runs.items(), "osD^v"):
        counts = []
        while len(counts) < len(CONDITIONS):
            if not (steps := steps_needed(run, *conditioned(CONDITIONS[len(counts)]))):
                break
            counts.append(steps)
        print(label, counts)
        axes.loglog(CONDITIONS[: len(counts)], counts, marker=marker, label=label)
    axes.set(xlabel="condition number", ylabel="single-row steps to a gap of 0.1")
    axes.set_title(f"10,000 x 10, from zero; a line ends where {MOST_STEPS:,} steps fail")
    axes.legend()
    return figure


def write_flights(path):
    """Arrival delay on five numbers and the carrier and origin as dummies."""
    names = ["dep_delay", "air_time", "distance", "hour", "month"]
    table = read_flights().select([*names, "carrier", "origin", "arr_delay"]).drop_null()
    parts = [np.ones(table.num_rows), *(table[name].to_numpy() for name in names)]
    for name in ("carrier", "origin"):
        values = table[name].to_numpy()
        parts += [values == level for level in np.unique(values)[1:]]
    with h5py.File(path, "w") as file:
        file["A"], file["b"] = np.column_stack(parts), table["arr_delay"].to_numpy()


def runs_of(method, *levels, **options):
    return [{"method": method, "eps": eps, **options} for eps in levels]


RUNS = {
    "l2": {
        "gram": runs_of("gram", None),
        "qr": runs_of("qr", None),
        "precondition": runs_of("precondition", 1e-2, 1e-5, 1e-8, 1e-12),
        "sketch": runs_of("sketch", 1e-1, 1e-2, 1e-3),
        "sample": runs_of("sample", 1e-1, 1e-2, 1e-3),
        "sgd": runs_of("sgd", 1e-1, 1e-2, 1e-3),
    },
    "l1": {
        "exact": runs_of("exact", None),
        "cutting-plane": [{"method": "cutting-plane", "max_passes": n} for n in (3, 10, 20)],
        "sketch": runs_of("sketch", None),
        "sample": runs_of("sample", 1e-1, 1e-2, 1e-3),
        "sgd": runs_of("sgd", 1e-1, 1e-2, 1e-3),
    },
}
COLOURS = {name: f"C{i}" for i, name in enumerate(dict.fromkeys([*RUNS["l2"], *RUNS["l1"]]))}


def plot_time(problems):
    figure, grid = plt.subplots(2, 2, figsize=(10, 7), layout="constrained")
    for row, (title, path) in zip(grid, problems.items()):
        with h5py.File(path) as file:
            A, b = file["A"][:], file["b"][:]
        for axes, (loss, methods) in zip(row, RUNS.items()):
            order = int(loss[1])
            best = np.linalg.norm(b - A @ sketchreg.solve(path, loss=loss).coef, order)
            for label, runs in methods.items():
                fits = [sketchreg.solve(path, loss=loss, **options) for options in runs]
                gaps = [max(np.linalg.norm(b - A @ f.coef, order) / best - 1, 1e-15) for f in fits]
                seconds = [fit.seconds for fit in fits]
                for i in np.repeat(np.flatnonzero(np.array(seconds) < 1), 2):  # Best of three.
                    again = sketchreg.solve(path, loss=loss, **runs[i])
                    seconds[i] = min(seconds[i], again.seconds)
                axes.loglog(seconds, gaps, "o-", label=label, color=COLOURS[label], alpha=0.85)
            axes.set(title=f"{loss}: {title}", xlabel="seconds", ylabel="true gap, down to 1e-15")
            axes.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" * (f"{x:e}"[0] in "25"))
            axes.xaxis.set_major_formatter("{x:g}")
            axes.legend(fontsize="small")
    return figure


def plot_passes(path):
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    digits = [2, 4, 6, 8, 10, 12]
    for iteration, aspect in [("gradient", 10), ("cg", 4), ("cg", 10), ("cg", 100)]:
        options = {"iteration": iteration, "sketch_rows": 90 * aspect}
        passes = [sketchreg.solve(path, eps=10.0**-k, **options).passes for k in digits]
        axes.plot(digits, passes, "o-", label=f"{iteration}, sketch of {aspect} d rows")
    axes.set(xlabel="log10(1 / eps)", ylabel="passes, the sketch's included", ylim=(0, None))
    axes.set_title("precondition on 500,000 x 90, condition 1e6")
    axes.legend()
    return figure


def main(folder):
    logging.getLogger("sketchreg").setLevel(logging.ERROR)
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch:
        flights, hard = Path(scratch, "flights.h5"), Path(scratch, "hard.h5")
        write_flights(flights)
        sketchreg.generate(hard, rows=500_000, cols=90, cond=1e6, design="heavy-tailed")
        problems = {"flights, 327,346 x 23": flights, "500,000 x 90, condition 1e6": hard}
        figures = {"time": plot_time(problems), "passes": plot_passes(hard), "steps": plot_steps()}
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=90)
        print("Wrote", folder / f"{name}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parent.parent / "docs/images"))
