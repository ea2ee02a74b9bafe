"""How the variance of a series changes with the season, and from one decade to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array
from xmfactor.time.cycle import Cycle

# Tuned on the coverage of area means of the two Pacific SST records.
_RECENCY = 3.0
"""The end of a record counts e to this power times as much as its start."""
_DECAY = 0.99
"""Per step, of the running mean of squares."""
_PRIOR_VALUES = 10.0
"""The usual variance counts as much as this many independent recent values."""


def recency(step_numbers: Array) -> Array:
    """Weights for a variance. The future is most like a record's end: old data is smoother."""
    return np.exp(_RECENCY * (step_numbers - step_numbers.max()) / max(np.ptp(step_numbers), 1))


def variance_seasons(values: Array, step_numbers: Array, cycle: Cycle) -> Array:
    """``(constant and waves, series)``: one annual harmonic in the log of each series' variance.

    The harmonic is that of the squares over their mean, shrunk by the share of its power that
    chance would give. The constant keeps the mean variance as it is.
    """
    waves, count = cycle.waves(step_numbers), max(len(step_numbers), 1)
    squares = values**2
    excess = squares / np.maximum(squares.sum(axis=0) / count, 1e-300) - 1
    slopes = 2 * waves.T @ excess / count
    chance = 4 * np.sum(excess**2, axis=0) / count**2
    slopes *= np.maximum(1 - chance / np.maximum(np.sum(slopes**2, axis=0), 1e-300), 0)
    return np.vstack([-np.log(np.maximum(np.exp(waves @ slopes).sum(axis=0), 1) / count), slopes])


def seasonal_factors(seasons: Array, cycle: Cycle, step_numbers: Array) -> Array:
    """``(step, series)``: factors on the standard deviation. Each step may have its own seasons."""
    logs = seasons[..., 0, :] + np.sum(
        cycle.waves(step_numbers)[:, :, None] * seasons[..., 1:, :], axis=1
    )
    return np.exp(logs / 2)


@dataclass(frozen=True)
class Volatility:
    """Assumes that a series which has lately varied more than usual has larger errors too."""

    usual: Array
    """Each series' variance, weighted as the held-out errors are."""
    seasons: Array
    independence: Array
    """The share of steps whose squares count as independent: (1 - a²) / (1 + a²) for an AR(1)."""
    cycle: Cycle

    @classmethod
    def fit(cls, series: Array, lags: Lags, cycle: Cycle) -> Volatility:
        later, earlier = lags.pairs(1)
        slope = np.mean(series[later] * series[earlier], axis=0) / np.mean(series**2, axis=0)
        square = np.minimum(slope**2, 1)
        usual = np.average(series**2, axis=0, weights=recency(lags.step_numbers))
        seasons = variance_seasons(series, lags.step_numbers, cycle)
        return cls(usual, seasons, (1 - square) / (1 + square), cycle)

    def now(self, recent: Array, step_numbers: Array) -> Array:
        """A factor on each standard deviation, from ``(member, step, series)``, NaN if unknown."""
        weights = _DECAY ** (step_numbers[-1] - step_numbers)[:, None] * ~np.isnan(recent)
        expected = self.usual * seasonal_factors(self.seasons, self.cycle, step_numbers) ** 2
        evidence = 2 * self.independence * weights.sum(axis=(0, 1)) / len(recent)
        ratio = np.nansum(weights * recent**2, axis=(0, 1))
        ratio /= np.maximum(np.sum(weights * expected, axis=(0, 1)), 1e-300)
        # A quiet spell does not narrow the intervals: it can end at any time.
        return np.sqrt(1 + np.maximum(ratio - 1, 0) * evidence / (_PRIOR_VALUES + evidence))
