"""Files whose labels and times release 0.1 read in another way, and what it stored from them.

Run this file with that release, and a folder as its argument, to make the fixtures.
"""

import contextlib
import sys
import tempfile
from pathlib import Path

import h5py
import numpy as np
import pandas as pd

import sketchreg

LABELS = {
    "codes.csv": ["250.0", "250.00", "038.9", "V30.0"],
    "enum.h5": ["red", "green", "blue", "grey"],
    "bytes.h5": ["a", "€", "Œ", "é"],
    "times.h5": pd.to_datetime([0, 1.5, 86400, 10**9], unit="s"),
    "flags.h5": [True, False, True, False],
    "padded": ["01", "02", "03", "10"],
    "days": [f"2024-01-0{day} 00:00:00" for day in range(1, 5)],
}
EFFECTS = np.array([1.0, 1.0, 4.0, 9.0])


def write(folder, name, seed):
    """Gives the path. y is 2 x plus an effect of the label in `c`."""
    codes, x = np.arange(40) % 4, np.random.default_rng(seed).normal(size=40).round(3)
    y = 2 * x + EFFECTS[codes % 2 * 2 if name == "flags.h5" else codes]
    frame, path = pd.DataFrame({"x": x, "y": y}), folder / f"{seed}" / name
    path.parent.mkdir(exist_ok=True)
    if name == "origin.nc":
        with h5py.File(path, "w") as file:
            file["x"], file["y"], file["c"] = x, 2 * x + codes, codes * 1.0
            file["c"].attrs["units"] = "days since 1990-1-1"
        return path
    frame["c"] = pd.Series(LABELS[name]).take(codes).to_numpy()
    if name == "codes.csv":
        frame.to_csv(path, index=False, quoting=2)
    elif name in ("times.h5", "flags.h5"):
        frame.to_hdf(path, key="t", format="table")
    elif name.endswith(".h5"):
        with h5py.File(path, "w") as file:
            file["x"], file["y"] = x, y
            kind = h5py.enum_dtype(dict(zip(LABELS[name], range(4))), "i1")
            file["c"] = (
                codes.astype(kind)
                if name == "enum.h5"
                else np.array(frame.c.str.encode("cp1252").tolist())
            )
    else:
        for label, rows in frame.groupby("c"):
            (path / f"c={label}").mkdir(parents=True)
            rows[["x", "y"]].to_parquet(path / f"c={label}" / "0.parquet", index=False)
    return path


if __name__ == "__main__":
    out = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        for name in LABELS:
            data, model = write(Path(), name, 0), {"features": "x,c", "categorical": "c"}
            sketchreg.solve(data, "y", **model, output=out / f"{name}.json")
            sketchreg.solve(data, "y", features="x", by="c", output=out / f"{name}.by.jsonl")
            sketchreg.sketch(data, "y", **model, output=out / f"{name}.summary.h5")
        sketchreg.solve(
            write(Path(), "origin.nc", 0), "y", features="x,c", output=out / "origin.json"
        )
        sketchreg.solve(
            "0/enum.h5", formula="y ~ x + c + I(c**2) + I(c**3)", output=out / "enum-numbers.json"
        )
