"""Writes the sales table. Usage: sales.py FILE ROWS [FACTOR]; FILE ends in .parquet or .csv.

Ten correlated features; `region` (50 levels), `product` (200) and `customer` (a tenth of the rows)
as nine-character text; `store` (10,000) as an integer; and the targets `y`, `bought` and `count`.
Every key is drawn at random, so nothing is sorted. FACTOR multiplies each key's number of levels.
"""

import sys

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv
import pyarrow.parquet

GROUP_ROWS, N_FEATURES = 500_000, 10


def labels(letter, codes):
    digits = pc.utf8_lpad(pa.array(codes).cast(pa.string()), 8, "0")
    return pc.binary_join_element_wise(letter, digits, "")


def row_groups(n_rows, factor):
    rng = np.random.default_rng(0)
    sizes = {"region": 50, "product": 200, "customer": n_rows // 10, "store": 10_000}
    effects = {name: rng.normal(0, 0.3, max(2, int(n * factor))) for name, n in sizes.items()}
    mixing = np.eye(N_FEATURES) + 0.2 * rng.standard_normal((N_FEATURES, N_FEATURES))
    slopes = rng.normal(0, 0.2, N_FEATURES)
    for start in range(0, n_rows, GROUP_ROWS):
        n = min(GROUP_ROWS, n_rows - start)
        X = rng.standard_normal((n, N_FEATURES)) @ mixing
        codes = {name: rng.integers(len(each), size=n) for name, each in effects.items()}
        mean = X @ slopes + sum(effects[name][codes[name]] for name in codes)
        columns = {f"x{j}": np.ascontiguousarray(X[:, j]) for j in range(N_FEATURES)}
        columns |= {name: labels(name[0], codes[name]) for name in sizes if name != "store"}
        columns |= {"store": codes["store"], "y": mean + rng.standard_normal(n)}
        columns["bought"] = (rng.random(n) < 1 / (1 + np.exp(-mean))).astype(np.int64)
        yield pa.table(columns | {"count": rng.poisson(np.exp(mean / 2))})


def write(path, n_rows, factor="1"):
    groups = row_groups(int(n_rows), float(factor))
    first = next(groups)
    kind = pyarrow.csv.CSVWriter if path.endswith(".csv") else pyarrow.parquet.ParquetWriter
    with kind(path, first.schema) as writer:
        writer.write_table(first)
        for table in groups:
            writer.write_table(table)


if __name__ == "__main__":
    write(*sys.argv[1:])
