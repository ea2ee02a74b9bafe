"""Three tests of the hypothesis that a vector series is white noise.

References:
    The tests are those that Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536, name for their
    diagonal path: Ljung and Box's, Tsay's (2020), and Chang, Yao and Zhou's (2017).
"""

from __future__ import annotations

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import principal_scores
from xmfactor.numerics.types import Array

TestName: TypeAlias = Literal["tsay", "ljung-box", "chang-yao-zhou"]
TESTS: tuple[TestName, ...] = ("tsay", "ljung-box", "chang-yao-zhou")

_BLOCK_ELEMENTS = 2**22
_MOST_PRODUCTS = {"chang-yao-zhou": 4e7, "tsay": 2e10}
"""Budgets: the values held at once, and the multiplications that take about a second."""


class Whiteness(NamedTuple):
    """The result of a test of white noise."""

    statistic: float
    p_value: float
    n_series: int


def capacity(test: TestName, lags: Lags) -> int:
    """The most series for which ``test`` keeps its level, and ends in reasonable time."""
    steps = len(lags)
    if test == "ljung-box":
        return max(1, int(min(np.sqrt(steps), steps / (2 * lags.order))))
    return max(1, min(steps - 1, int(np.sqrt(_MOST_PRODUCTS[test] / (steps * lags.order)))))


def run_test(
    test: TestName, series: Array, lags: Lags, rng: np.random.Generator, draws: int = 500
) -> Whiteness:
    """Test ``series``, shaped ``(step, series)``, at the lags 1 to ``lags.order``."""
    centred = series - series.mean(axis=0)
    if not np.any(centred):
        return Whiteness(0.0, 1.0, 0)
    if test == "chang-yao-zhou":
        return chang_yao_zhou(centred, lags, rng, draws)
    scores = principal_scores(centred)
    return tsay(scores, lags) if test == "tsay" else ljung_box(scores, lags)


def ljung_box(scores: Array, lags: Lags) -> Whiteness:
    """Hosking's multivariate portmanteau test, on whitened series.

    T^2 / (T - k) times the squared correlations at lag k, summed over m lags and d^2 pairs, is
    chi-squared with d^2 m degrees of freedom. It assumes independent steps, and d well below T.
    """
    count = scores.shape[1]
    terms = [
        np.sum((scores[present].T @ scores[past]) ** 2) / len(scores[past])
        for present, past in lags
    ]
    statistic = float(np.sum(terms))
    return Whiteness(statistic, float(special.chdtrc(count**2 * len(terms), statistic)), count)


def tsay(scores: Array, lags: Lags) -> Whiteness:
    """Tsay's (2020) test: the largest rank correlation, against its Gumbel limit.

    Each of the d^2 m Spearman correlations of the principal scores is centred and scaled to
    variance 1. It assumes independent steps, of any distribution, and that d is below T.
    """
    from scipy.stats import rankdata  # Slow to import, and most fits do without it.

    steps, count = scores.shape
    # Single precision holds ranks exactly, and halves the time of a large test.
    ranks = (rankdata(scores, axis=0) - (steps + 1) / 2).astype(np.float32 if count > 64 else float)
    largest = []
    for present, past in lags:
        pairs = len(ranks[past])
        correlation = (ranks[present].T @ ranks[past]).astype(float) / (steps * (steps**2 - 1) / 12)
        correlation[np.diag_indices(count)] += pairs / (steps * (steps - 1))
        largest.append(np.abs(correlation).max() * np.sqrt(5 * steps**2 / (5 * pairs - 4)))
    statistic = float(max(largest))
    return Whiteness(statistic, tsay_p_value(statistic, count**2 * len(largest)), count)


def tsay_p_value(statistic: float, n_correlations: int) -> float:
    """The level at which ``statistic`` is the critical value."""
    if n_correlations == 1:
        return float(2 * special.ndtr(-statistic))
    root = np.sqrt(2 * np.log(n_correlations))
    centre = root - (np.log(4 * np.pi) + np.log(np.log(n_correlations))) / (2 * root)
    return float(min(1.0, -2 * np.expm1(-np.exp((centre - statistic) * root))))


def chang_yao_zhou(centred: Array, lags: Lags, rng: np.random.Generator, draws: int) -> Whiteness:
    """Chang, Yao and Zhou's (2017) test: the largest correlation, against a bootstrap.

    The statistic is sqrt(T) times that correlation. The lagged products are resampled with normal
    multipliers, correlated by the quadratic-spectral kernel. So white steps need only be
    uncorrelated, not independent.
    """
    deviation = centred.std(axis=0)
    varies = deviation > 1e-12 * deviation.max()
    series = (centred[:, varies] / deviation[varies]).astype(np.float32)
    steps, count = series.shape
    width = max(1, _BLOCK_ELEMENTS // (steps * count))
    blocks = [(lag, first) for lag in range(1, lags.order + 1) for first in range(0, count, width)]

    def products(lag: int, first: int) -> Array:
        earlier = lags.shifted(series, lag)
        return (series[:, first : first + width, None] * earlier[:, None, :]).reshape(steps, -1)

    statistic, andrews = 0.0, np.zeros(2)
    for block in blocks:
        terms = products(*block)
        mean = terms.mean(axis=0, dtype=float)
        statistic = max(statistic, float(np.sqrt(steps) * np.abs(mean).max()))
        andrews += _andrews_sums(terms - mean.astype(np.float32))
    multipliers = _multipliers(steps, _bandwidth(andrews, steps), draws, rng)
    # Centring the multipliers centres the products.
    multipliers = (multipliers - multipliers.mean(axis=1, keepdims=True)).astype(np.float32)
    maxima = np.max([np.abs(multipliers @ products(*b)).max(axis=1) for b in blocks], axis=0)
    exceed = np.sum(maxima / np.sqrt(steps) >= statistic)
    return Whiteness(statistic, float((exceed + 1) / (draws + 1)), count)


def _bandwidth(sums: Array, steps: int) -> float:
    """Andrews's (1991) bandwidth for the quadratic-spectral kernel, 1.3221 (alpha T)^(1/5)."""
    return float(1.3221 * (sums[0] / max(sums[1], 1e-300) * steps) ** 0.2)


def _andrews_sums(terms: Array) -> Array:
    """Numerator and denominator of Andrews's alpha(2), from an AR(1) for each column."""
    variance = np.einsum("ti,ti->i", terms, terms).astype(float)
    slope = np.einsum("ti,ti->i", terms[1:], terms[:-1]) / np.maximum(variance, 1e-300)
    slope = np.clip(slope, -0.97, 0.97)
    weight = (variance * (1 - slope**2)) ** 2 / (1 - slope) ** 4
    return np.array([np.sum(4 * slope**2 * weight / (1 - slope) ** 4), np.sum(weight)])


def _multipliers(steps: int, bandwidth: float, draws: int, rng: np.random.Generator) -> Array:
    """Gaussian series whose autocovariance is the quadratic-spectral kernel.

    The kernel's spectrum is a parabola, so they are drawn by FFT with no T x T matrix.
    """
    length = 2 * steps
    edge = 6 * np.pi / (5 * max(bandwidth, 0.1))
    frequency = 2 * np.pi * np.fft.rfftfreq(length)
    aliases = frequency + 2 * np.pi * np.arange(-7, 8)[:, None]
    density = 1.5 * np.pi / edge * np.maximum(1 - (aliases / edge) ** 2, 0).sum(axis=0)
    white = np.fft.rfft(rng.standard_normal((draws, length)))
    return np.fft.irfft(white * np.sqrt(density), length)[:, :steps]
