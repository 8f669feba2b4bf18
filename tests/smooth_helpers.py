"""Data and references for families and the other smooth losses."""

import numpy as np
import pandas as pd
import statsmodels.api as sm

_LINKS = sm.families.links
FAMILIES = {
    "logit": ({"family": "binomial"}, sm.families.Binomial()),
    "probit": ({"family": "binomial", "link": "probit"}, sm.families.Binomial(_LINKS.Probit())),
    "cloglog": ({"family": "binomial", "link": "cloglog"}, sm.families.Binomial(_LINKS.CLogLog())),
    "poisson": ({"family": "poisson"}, sm.families.Poisson()),
    "negative-binomial": (
        {"family": "negative-binomial", "theta": 2},
        sm.families.NegativeBinomial(alpha=0.5),
    ),
    "gamma": ({"family": "gamma"}, sm.families.Gamma(_LINKS.Log())),
    "tweedie": ({"family": "tweedie", "power": 1.3}, sm.families.Tweedie(var_power=1.3)),
}


def claims(family, n=3000, seed=0):
    """Insurance claims, with a timestamp, a category, firms, weights and exposures."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.normal(size=n), "time": 1.7e9 + rng.uniform(0, 1e5, n)})
    table["town"], table["firm"] = rng.choice(list("abcd"), n), rng.integers(0, 40, n)
    table["w"], table["exposure"] = rng.integers(1, 4, n), rng.uniform(0.3, 2, n)
    eta = table.x / 2 + (table.time - 1.7e9) / 2e5 - (table.town == "b") + np.sin(table.firm) / 3
    mean = np.exp(eta) * table.exposure * rng.gamma(3, 1 / 3, n)
    draws = {"binomial": 1.0 * (rng.random(n) < mean / (1 + mean)), "gamma": mean}
    draws["tweedie"] = rng.gamma(1.0 * rng.poisson(mean))
    return table.assign(y=draws.get(family, 1.0 * rng.poisson(mean)))


def peer_fit(y, A, family, cov_type="nonrobust", cov_kwds=None, **given):
    """statsmodels, at a tight tolerance."""
    model = sm.GLM(y, A, family, **given)
    return model.fit(
        tol=1e-13, tol_criterion="params", maxiter=40, cov_type=cov_type, cov_kwds=cov_kwds
    )
