"""Student's t. With many degrees of freedom it is a normal variable in light disguise.

Importing scipy.special would add a fifth to the time of a 4 GB fit, so it serves only the few.
"""

import math
from statistics import NormalDist

import numpy as np

_MANY = 20_000  # From here the series below are good to 1e-12.
_INFINITE = 1e18  # Stands for infinity in them.


def two_sided_p(t: np.ndarray, df: float | np.ndarray) -> np.ndarray:
    """Source: Hill, Comm. ACM 13 (1970), Algorithm 395."""
    if np.min(df) < _MANY:
        from scipy.special import stdtr

        return 2 * stdtr(df, -np.abs(t))
    df = np.minimum(df, _INFINITE)
    b = 48 * (df - 0.5) ** 2
    y = np.minimum((df - 0.5) * np.log1p(np.minimum(np.abs(t), 1e9) ** 2 / df), 1600)
    fourth = (((0.4 * y + 3.3) * y + 24) * y + 85.5) / (0.8 * y**2 + 100 + b)
    normal = np.sqrt(y) * (1 + (y + 3 - fourth) / b)
    return np.array([math.erfc(z / math.sqrt(2)) for z in normal.flat]).reshape(normal.shape)


def t_critical(df: float, level: float = 0.95) -> float:
    """The half-width of an interval, in standard errors. By the Cornish-Fisher expansion."""
    if df < _MANY:
        from scipy.special import stdtrit

        return -float(stdtrit(df, (1 - level) / 2))
    z = -NormalDist().inv_cdf((1 - level) / 2)
    return z + (z**3 + z) / (4 * df) + (5 * z**5 + 16 * z**3 + 3 * z) / (96 * df**2)


def f_tail(f: np.ndarray, q: int, df: float | np.ndarray) -> np.ndarray:
    """The chance that an F with q and `df` degrees of freedom exceeds f."""
    if q == 1:
        return two_sided_p(np.sqrt(f), df)
    if np.ndim(f) == 0 and df >= _MANY:
        return np.array(_f_series(float(f), q, min(float(df), _INFINITE)))
    from scipy.special import fdtrc

    return fdtrc(q, df, f)


def _f_series(f: float, q: int, df: float) -> float:
    """By Abramowitz and Stegun's 26.5.16, which takes the tail up from q = 1 or 2."""
    if not 0 < f < math.inf:
        return math.nan if math.isnan(f) else float(f <= 0)
    a, b, ratio = df / 2, 0.5 if q % 2 else 1.0, q * f / df
    log_x = -math.log1p(ratio)
    tail = float(two_sided_p(np.sqrt(q * f), df)) if q % 2 else math.exp(a * log_x)
    # The logarithm of Gamma(a + b) / Gamma(a), which lgamma would give with few digits.
    log_gammas = 0.5 * math.log(a) - 1 / (8 * a) if q % 2 else math.log(a)
    while b < q / 2:
        log_term = a * log_x + b * (math.log(ratio) + log_x) + log_gammas - math.lgamma(b + 1)
        tail, log_gammas, b = tail + math.exp(log_term), log_gammas + math.log(a + b), b + 1
    return min(tail, 1.0)
