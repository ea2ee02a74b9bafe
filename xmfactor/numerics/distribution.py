"""The shape of a forecast's error: a shifted lognormal of mean 0, variance 1 and any skewness.

With Z standard normal, it is (exp(sZ - s²/2) - 1) / c, where c² = exp(s²) - 1 and c has the sign
of s. Its skewness is c³ + 3c. At no skewness it is Z itself.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from xmfactor.numerics.types import Array

_LEAST_SKEW = 1e-7
"""Keeps 0/0 away, and is too small to be seen."""


def _parameters(skew: Array) -> tuple[Array, Array]:
    """s and c."""
    skew = np.where(np.abs(skew) < _LEAST_SKEW, _LEAST_SKEW, skew).astype(float)
    c = 2 * np.sinh(np.arcsinh(skew / 2) / 3)
    return np.copysign(np.sqrt(np.log1p(c**2)), c), c


def skewed(normal: Array | float, skew: Array) -> Array:
    """The value at the same quantile as the standard normal value ``normal``."""
    s, c = _parameters(skew)
    return np.expm1(s * normal - s**2 / 2) / c


def interval(level: float, skew: Array) -> tuple[Array, Array]:
    """The central interval that holds the share ``level``."""
    quantile = float(special.ndtri((1 + level) / 2))
    low, high = skewed(np.reshape([-quantile, quantile], (2, *(1,) * np.ndim(skew))), skew)
    return low, high


def cdf(value: Array, skew: Array) -> Array:
    """The chance of an error below ``value``, which is in standard deviations."""
    s, c = _parameters(skew)
    with np.errstate(divide="ignore"):
        return np.asarray(special.ndtr(np.log1p(np.maximum(c * value, -1)) / s + s / 2))


def terciles(mean: Array, deviation: Array, skew: Array, edges: Array) -> Array:
    """The chances of an outcome below, between and above two edges.

    Args:
        mean: The forecast. With no ``deviation``, a mean on an edge counts as between them.
        deviation: The standard deviation of its error.
        skew: The skewness of its error.
        edges: The lower and the upper edge, along the first axis.

    Returns:
        The three chances along a new first axis. They are NaN where any input is.
    """
    varies = deviation > 0
    under = cdf((edges - mean) / np.where(varies, deviation, 1), skew)
    below = np.where(varies, under[0], mean < edges[0])
    above = np.where(varies, 1 - under[1], mean > edges[1])
    chances = np.stack([below, np.maximum(1 - below - above, 0), above])
    return np.where(np.isnan(under[0] + under[1] + deviation), np.nan, chances)


def crps(surprise: Array, deviation: Array, skew: Array) -> Array:
    """The continuous ranked probability score, for ``surprise`` = outcome - forecast.

    It is the integral of (F(x) - [x >= outcome])², and the absolute error where there is no
    spread. Smaller is better.

    References:
        The closed form for a lognormal is that of ``crps_lnorm`` in the R package scoringRules.
    """
    s, c = _parameters(skew)
    s, varies = np.abs(s), deviation > 1e-8 * np.abs(surprise)
    excess = c * surprise / np.where(varies, deviation, np.inf)
    with np.errstate(divide="ignore"):
        score = np.log1p(np.maximum(excess, -1)) / s + s / 2
    below, shifted = special.ndtr(score), special.ndtr(score - s)
    value = excess * (2 * below - 1) + 2 * (below - shifted) - special.erf(s / 2)
    return np.where(varies, deviation * value / np.abs(c), np.abs(surprise))
