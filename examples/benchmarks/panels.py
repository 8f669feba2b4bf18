"""Writes a panel of workers at firms. Usage: panels.py FILE ROWS KIND; FILE ends in .parquet.

Each worker has ten years, and there is a firm for every 230 rows. KIND says who works where:
`mixed` gives each row a random firm; `ring` gives row r the firm r mod firms; and `sticky` starts
each worker at a random firm, and with chance 0.1 a year moves them up to 20 firms along.
The targets are `y`, and a `count` whose mean is the exponential of half of y's.
"""

import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet

GROUP_ROWS, YEARS = 500_000, 10


def employers(rng, kind, rows, n_firms):
    if kind == "mixed":
        return rng.integers(n_firms, size=len(rows))
    if kind == "ring":
        return rows % n_firms
    shape = len(rows) // YEARS, YEARS
    moves = rng.integers(-20, 21, shape) * (rng.random(shape) < 0.1)
    moves[:, 0] = rng.integers(n_firms, size=len(moves))
    return moves.cumsum(axis=1).ravel() % n_firms


def row_groups(n_rows, kind):
    rng, n_firms = np.random.default_rng(0), max(n_rows // 230, 2)
    premiums, trend = rng.standard_normal(n_firms), rng.standard_normal(YEARS)
    counts = np.random.default_rng(1)
    for start in range(0, n_rows, GROUP_ROWS):
        rows = np.arange(start, min(start + GROUP_ROWS, n_rows))
        firm, year = employers(rng, kind, rows, n_firms), rows % YEARS
        effects = rng.standard_normal(len(rows) // YEARS).repeat(YEARS) + premiums[firm]
        x0, x1, noise = rng.standard_normal((3, len(rows)))
        x0 += effects / 2
        mean = x0 - x1 / 2 + effects + trend[year]
        targets = {"y": mean + noise, "count": counts.poisson(np.exp(mean / 2))}
        keys = {"worker": rows // YEARS, "firm": firm, "year": 2000 + year}
        yield pa.table({"x0": x0, "x1": x1} | targets | keys)


def write(path, n_rows, kind):
    groups = row_groups(int(n_rows) // YEARS * YEARS, kind)
    first = next(groups)
    with pyarrow.parquet.ParquetWriter(path, first.schema) as writer:
        writer.write_table(first)
        for table in groups:
            writer.write_table(table)


if __name__ == "__main__":
    write(*sys.argv[1:])
