"""Fits as JSON, CSV and .npy."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from sketchreg.output.json_lines import json_pieces
from sketchreg.output.spreadsheets import CsvGuard
from sketchreg.output.tables import grid, number
from sketchreg.results import Fit, plain
from sketchreg.storage.atomic import extension, whole_file

FIT_EXTENSIONS = (".json", ".jsonl", ".csv", ".npy")


def csv_pieces(fits: Iterable[Fit], guard: CsvGuard) -> Iterator[str]:
    yield "term,estimate,std_error,t,p_value,conf_low,conf_high,fit\n"
    for fit in fits:
        columns = (fit.coef, fit.std_err, fit.t, fit.p_value, fit.conf_low, fit.conf_high)
        label, *names = guard.cells([fit.fit, *fit.names])
        lists = [[math.nan] * len(names) if each is None else each.tolist() for each in columns]
        for name, *values in zip(names, *lists):
            cells = [repr(value) if math.isfinite(value) else "" for value in values]
            yield ",".join([name, *cells, label]) + "\n"


def write_fits(fits: Sequence[Fit], path: str, guard: CsvGuard) -> None:
    """One fit at a time, and through Python's files: `np.save` does not check its last write."""
    ending = extension(path, FIT_EXTENSIONS)
    with whole_file(path) as partial, open(partial, "wb") as file:
        if ending == ".npy":
            shape = (len(fits), len(fits[0].coef)) if len(fits) > 1 else (len(fits[0].coef),)
            header = {"descr": "<f8", "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(file, header)
            file.writelines(fit.coef.astype("<f8").tobytes() for fit in fits)
        else:
            pieces = csv_pieces(fits, guard) if ending == ".csv" else json_pieces(fits)
            file.writelines(piece.encode() for piece in pieces)


def format_metrics(metrics: list[dict[str, Any]], form: str, guard: CsvGuard) -> str:
    """Held-out errors as a `table`, `csv` or `json`."""
    names = ["fit", "n_rows", "rmse", "mae", "r_squared", "loss"]
    names += [name for name in ("accuracy", "auc") if any(name in each for each in metrics)]
    if form == "json":
        return "".join(json.dumps(plain(each)) + "\n" for each in metrics)
    if form == "table":
        rows = [
            [m["fit"], f"{m['n_rows']:,}", *(number(m.get(n)) for n in names[2:])] for m in metrics
        ]
        return "\n".join(grid([names, *rows]))
    rows = [
        [*guard.cells([m["fit"]]), *("" if m.get(n) is None else repr(m[n]) for n in names[1:])]
        for m in metrics
    ]
    return "".join(",".join(row) + "\n" for row in [names, *rows])
