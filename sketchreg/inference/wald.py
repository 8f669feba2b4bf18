"""Wald tests, as F statistics: of a hypothesis, of all the slopes, and of the instruments."""

import math
from typing import Any

import numpy as np

from sketchreg.core.passes import Passes
from sketchreg.dense.factor import column_norms, root_of, solve_triangle
from sketchreg.inference.covariance import NULL_MEAT, Covariance, Covariances
from sketchreg.inference.hypotheses import Hypothesis
from sketchreg.inference.student import f_tail
from sketchreg.solvers.estimate import Estimate, Joint

WEAK_F = 10  # Staiger and Stock's rule, Econometrica 65 (1997).


def _statistic(values: np.ndarray, meat: np.ndarray | None, covariance: Covariance) -> float | None:
    """None if the values' covariance is singular, as with fewer clusters than values."""
    if not len(values) or len(values) > (covariance.n_clusters or math.inf) - 1:
        return None
    if meat is None:
        return float(np.mean((values / covariance.sigma) ** 2)) if covariance.sigma else None
    assert covariance.meat is not None
    R = root_of(meat)
    if R is None or not R.diagonal().min() ** 2 > NULL_MEAT * covariance.meat.diagonal().max():
        return None
    return float(np.mean(solve_triangle(R, values, transposed=True) ** 2))


def joint_f(joint: Joint, covariance: Covariance) -> float | None:
    meat = None if covariance.meat is None else covariance.meat[np.ix_(joint.places, joint.places)]
    return _statistic(joint.values, meat, covariance)


def p_value(f: float | None, q: int, covariance: Covariance) -> float | None:
    return None if f is None else float(f_tail(np.array(f), q, covariance.df))


def tested(
    data: Passes, hypothesis: Hypothesis, coef: np.ndarray, covariance: Covariance | None
) -> dict[str, Any]:
    """An entry of the JSON's `tests`."""
    used = np.flatnonzero(hypothesis.weights.any(axis=0))
    weights, q = hypothesis.weights[:, used], len(hypothesis.values)
    misses, f, std_err = weights @ coef[used] - hypothesis.values, None, None
    why = "the fit has no errors to test it by"
    if np.isnan(misses).any():
        why = "it has a term that was dropped"
    elif covariance:
        why = "its covariance is singular, as it is with too few clusters"
        B = weights @ covariance.bread[used]
        std_err = float(covariance._replace(bread=B).std_err()[0])
        Q, T = np.linalg.qr(B.T)
        if len(T) == q and (np.abs(T.diagonal()) > 1e-13 * column_norms(B.T)).all():
            meat = None if covariance.meat is None else Q.T @ covariance.meat @ Q
            f = _statistic(solve_triangle(T, misses, transposed=True), meat, covariance)
    if f is None:
        data.notices.warn("untestable", f"{hypothesis.text!r} has no statistic: {why}.")
    test = {"hypothesis": hypothesis.text, "statistic": f, "df": q}
    test["df_denominator"] = covariance and covariance.df
    if covariance and covariance.df == math.inf:  # Then it is given as a chi-squared.
        test |= {"statistic": f and q * f, "df_denominator": None}
    test["p_value"] = covariance and p_value(f, q, covariance)
    return test | {"estimate": float(misses[0]), "std_err": std_err} if q == 1 else test


def first_stages(
    data: Passes, estimate: Estimate, covariances: Covariances
) -> list[dict[str, Any]]:
    """The JSON's `first_stage`. Warns of weak instruments."""
    found, weak = [], []
    for name, sandwich, df in estimate.first_stages:
        assert sandwich.slopes
        f = joint_f(sandwich.slopes, Covariance(sandwich.bread, None, sandwich.sigma, df))
        wald = joint_f(sandwich.slopes, covariances.of(estimate, sandwich, df))
        found.append({"name": name, "f": f, "wald": wald})
        if (
            least := min((each for each in (f, wald) if each is not None), default=WEAK_F)
        ) < WEAK_F:
            weak.append(f"{least:.3g} for {name!r}")
    if not weak and estimate.weakest_f is not None and estimate.weakest_f < WEAK_F:
        weak.append(f"{estimate.weakest_f:.3g} for a combination of the endogenous terms")
    if weak:
        data.notices.warn(
            "weak-instruments",
            f"the first stage's F is {', and '.join(weak)}. Below {WEAK_F}, the estimates may be "
            "biased and their intervals too narrow.",
        )
    return found
