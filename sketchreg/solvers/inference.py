"""Standard errors, tests and intervals."""

import numpy as np

from sketchreg.dense.factor import column_norms
from sketchreg.dense.reduced import Reduced
from sketchreg.solvers.collinear import NullSpace


def unit_errors(reduced: Reduced, null: NullSpace | None) -> np.ndarray:
    """The standard errors if the noise had variance 1. NaN for a column that is dropped."""
    if null is None:
        errors = np.full(reduced.terms.d, np.nan)
        errors[reduced.kept] = reduced.inverse_row_norms()
        return errors
    root = reduced.terms.directions_to_user(reduced.expand(reduced.inverse))
    root -= null.user @ null.amounts(root)
    return column_norms(root.T)


def coefficient_table(coef: np.ndarray, std_err: np.ndarray, df: float) -> dict[str, np.ndarray]:
    """Two-sided p-values and 95% intervals, from Student's t."""
    from scipy.special import stdtr, stdtrit

    t = coef / np.where(std_err > 0, std_err, np.nan)
    reach = stdtrit(df, 0.975) * std_err
    return {
        "std_err": std_err,
        "p_value": 2 * stdtr(df, -np.abs(t)),
        "conf_low": coef - reach,
        "conf_high": coef + reach,
    }
