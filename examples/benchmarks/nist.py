"""Correct digits on NIST's certified regressions, beside the peers'. Usage: nist.py FOLDER

FOLDER holds NAME.csv for each of NIST's linear Statistical Reference Datasets, with the response
in `y`, and certified.json, which gives under `sets` each one's `file`, `estimates` and `model`
(`columns`, `polynomial_degree`, `intercept`).
"""

import json
import sys
import warnings
from fractions import Fraction
from pathlib import Path

import numpy as np


def load(folder, name):
    """Powers are taken exactly and rounded once, so that every program gets the same matrix."""
    facts = json.loads((folder / "certified.json").read_text())["sets"][name]
    header, *lines = (line.split(",") for line in (folder / facts["file"]).read_text().split())
    table = {key: [Fraction(line[j]) for line in lines] for j, key in enumerate(header)}
    model = facts["model"]
    powers = range(1, (model["polynomial_degree"] or 1) + 1)
    A = [[float(v**p) for v in table[key]] for key in model["columns"] for p in powers]
    return np.array(A).T, np.array([float(v) for v in table["y"]]), facts


def digits(values, certified):
    """Of the worst value, up to 15."""
    certified = np.array(certified, float)
    errors = abs(values - certified) / np.where(certified == 0, 1, abs(certified))
    return -np.log10(max(errors.max(), 1e-15))


def fits(A, b, intercept):
    import scipy.linalg
    from sklearn.linear_model import LinearRegression
    from statsmodels.regression.linear_model import OLS

    import sketchreg

    Z = np.column_stack([np.ones(len(b)), A]) if intercept else A
    Q, R = np.linalg.qr(Z)
    model = LinearRegression(fit_intercept=intercept).fit(A, b)
    return {
        "sketchreg": sketchreg.solve(A, b, intercept=intercept).coef,
        "`--eps 0`": sketchreg.solve(A, b, intercept=intercept, eps=0).coef,
        "LAPACK QR": scipy.linalg.solve_triangular(R, Q.T @ b),
        "numpy `lstsq`": np.linalg.lstsq(Z, b)[0],
        "statsmodels": OLS(b, Z).fit().params,
        "scikit-learn": np.r_[[model.intercept_] * intercept, model.coef_],
        "normal equations": np.linalg.solve(Z.T @ Z, Z.T @ b),
    }


def main(folder):
    warnings.simplefilter("ignore")
    for i, name in enumerate(json.loads((folder / "certified.json").read_text())["sets"]):
        A, b, facts = load(folder, name)
        found = fits(A, b, facts["model"]["intercept"])
        if not i:
            print("| problem |", " | ".join(found), "|\n|---|" + "--:|" * len(found))
        cells = (f"{max(0, digits(coef, facts['estimates'])):.1f}" for coef in found.values())
        print(f"| {name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
