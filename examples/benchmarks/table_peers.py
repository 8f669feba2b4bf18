"""What sketchreg is timed against on the sales table. Usage: table_peers.py NAME FILE [ARGUMENT].

Each prints a JSON object, whose `coef` are the slopes of x0 to x9: for groups, the first store's.
"""

import json
import sys
import tempfile

FEATURES = [f"x{j}" for j in range(10)]
SUM = " + ".join(FEATURES)


def duckdb_sums(path, by=None):
    """The cross products as sums in SQL, and the normal equations in numpy."""
    import duckdb
    import numpy as np

    columns, m = ["1", *FEATURES, "y"], len(FEATURES) + 2
    rows, cols = np.triu_indices(m)
    sums = ", ".join(f"sum({columns[i]} * {columns[j]})::double" for i, j in zip(rows, cols))
    groups = f"group by {by} order by {by}" if by else ""
    found = duckdb.sql(f"select {sums} from '{path}' {groups}").fetchnumpy()
    upper = np.column_stack(list(found.values()))
    G = np.empty((len(upper), m, m))
    G[:, rows, cols] = G[:, cols, rows] = upper
    return {"coef": np.linalg.solve(G[:, :-1, :-1], G[:, :-1, -1:])[0, 1:, 0].tolist()}


def polars_ds_fit(path, by=None):
    import polars as pl
    import polars_ds

    frame = pl.scan_csv(path) if path.endswith(".csv") else pl.scan_parquet(path)
    fit = polars_ds.lin_reg(*FEATURES, target="y", add_bias=True).alias("coef")
    query = frame.group_by(by).agg(fit).sort(by) if by else frame.select(fit)
    return {"coef": query.collect()["coef"][0].to_list()[:-1]}


def polars_predict(path, model, output):
    """The same three columns that `sketchreg predict` writes."""
    import polars as pl

    with open(model) as file:
        intercept, *slopes = json.load(file)["coef"]
    fitted = intercept + sum(slope * pl.col(name) for name, slope in zip(FEATURES, slopes))
    lines = pl.scan_parquet(path).with_row_index("row")
    lines.select("row", prediction=fitted, residual=pl.col("y") - fitted).sink_parquet(output)
    return {}


def glum_categories(path):
    import pandas as pd
    from glum import GeneralizedLinearRegressor

    keys = ["region", "product"]
    frame = pd.read_parquet(path, columns=[*FEATURES, *keys, "y"], read_dictionary=keys)
    model = GeneralizedLinearRegressor(family="normal", alpha=0, drop_first=True)
    return {"coef": model.fit(frame[FEATURES + keys], frame["y"]).coef_[:10].tolist()}


def glum_family(path, family):
    """Without standard errors, and at its own default tolerance."""
    import pandas as pd
    from glum import GeneralizedLinearRegressor

    target, keys = ("bought", []) if family == "binomial" else ("count", ["region", "product"])
    frame = pd.read_parquet(path, columns=[*FEATURES, *keys, target], read_dictionary=keys)
    model = GeneralizedLinearRegressor(family=family, alpha=0, drop_first=True)
    return {"coef": model.fit(frame[FEATURES + keys], frame[target]).coef_[:10].tolist()}


def hdfe_stream_fit(path, role):
    from hdfe_stream import feols_stream

    formula, vcov = f"y ~ {SUM}", {"CRV1": "customer"}
    if role == "absorb":
        formula, vcov = f"y ~ {SUM} | customer", "iid"
    elif role == "panel":
        formula, vcov = "y ~ x0 + x1 | worker + firm + year", {"CRV1": "worker"}
    with tempfile.TemporaryDirectory() as folder:
        fit = feols_stream(formula, path, workdir=folder, vcov=vcov, verbose=False)
        found = {"coef": fit.coef(), "std_err": dict(zip(fit.coef(), fit.se))}
        names = [name for name in FEATURES if name in found["coef"]]
        return {key: [float(values[name]) for name in names] for key, values in found.items()}


PEERS = {
    "duckdb": duckdb_sums,
    "polars-ds": polars_ds_fit,
    "polars-predict": polars_predict,
    "glum": glum_categories,
    "glum-family": glum_family,
    "hdfe-stream": hdfe_stream_fit,
}

if __name__ == "__main__":
    print(json.dumps(PEERS[sys.argv[1]](*sys.argv[2:])))
