"""Fits as JSON, CSV and .npy."""

import csv
import io
import json
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from sketchreg.output.tables import grid, number
from sketchreg.results import Fit, plain
from sketchreg.storage.atomic import extension, whole_file

FIT_EXTENSIONS = (".json", ".jsonl", ".csv", ".npy")
# Text that a spreadsheet would run as a formula. A signed number is harmless.
FORMULA = r"^[=+\-@\t\r]"
SIGNED_NUMBER = r"^[+\-][0-9]*\.?[0-9]+([eE][+\-]?[0-9]+)?$"
CONTROL = r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f]"


def csv_text(text: str) -> str:
    """`text` made safe for a spreadsheet or a terminal."""
    text = re.sub(CONTROL, "\ufffd", text)
    return "'" + text if re.match(FORMULA, text) and not re.match(SIGNED_NUMBER, text) else text


def to_json(fits: Sequence[Fit]) -> str:
    return "".join(json.dumps(fit.to_dict(), allow_nan=False) + "\n" for fit in fits)


def to_csv(fits: Sequence[Fit]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["term", "estimate", "std_error", "t", "p_value", "conf_low", "conf_high", "fit"]
    )
    for fit in fits:
        columns = (fit.coef, fit.std_err, fit.t, fit.p_value, fit.conf_low, fit.conf_high)
        for j, name in enumerate(fit.names):
            values = (math.nan if column is None else float(column[j]) for column in columns)
            cells = (repr(value) if math.isfinite(value) else "" for value in values)
            writer.writerow([csv_text(name), *cells, csv_text(fit.fit)])
    return text.getvalue()


def write_fits(fits: Sequence[Fit], path: str) -> None:
    ending = extension(path, FIT_EXTENSIONS)
    with whole_file(path) as partial, open(partial, "wb") as file:
        if ending == ".npy":
            np.save(file, fits[0].coef if len(fits) == 1 else np.array([fit.coef for fit in fits]))
        else:
            file.write((to_csv if ending == ".csv" else to_json)(fits).encode())


def format_metrics(metrics: list[dict[str, Any]], form: str) -> str:
    """Held-out errors as a `table`, `csv` or `json`."""
    names = ["fit", "n_rows", "rmse", "mae", "r_squared"]
    if form == "json":
        return "".join(json.dumps(plain(each)) + "\n" for each in metrics)
    if form == "table":
        rows = [[m["fit"], f"{m['n_rows']:,}", *(number(m[n]) for n in names[2:])] for m in metrics]
        return "\n".join(grid([names, *rows]))
    text = io.StringIO()
    rows = [[csv_text(each["fit"]), *(each[name] for name in names[1:])] for each in metrics]
    csv.writer(text, lineterminator="\n").writerows([names, *rows])
    return text.getvalue()
