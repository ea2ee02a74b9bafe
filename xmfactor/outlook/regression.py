"""The regression behind an outlook, and its cross-validation, on plain arrays of years.

1. A ridge regression forecasts the modes' means over the season from the start month.
2. Each is multiplied by the root of its share of the variance, so small modes are shrunk most.
3. Each cell of the target is standardised, and regressed on them. One ridge penalty serves all
   cells, chosen by leaving out blocks of five years. Skewed amounts, such as rain, are
   regressed as their square roots.
4. The errors are taken as Gaussian, with each cell's variance in those blocks.

This assumes that the link between the modes and the target is linear, and does not change.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from xmfactor.model.base_period import ranked_probability_score, tercile_outcome
from xmfactor.numerics import distribution
from xmfactor.numerics.autoregression import ridge, time_folds
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array

FEWEST_YEARS = 15
"""Derived: a hindcast leaves out five years, and its penalty needs two more blocks of five."""
_BUFFER = 2
"""Years left out on each side of a hindcast, as in IRI's Climate Predictability Tool."""
_BLOCK = 2 * _BUFFER + 1
_MODE_PENALTY = 1.0
"""Per year, for modes of variance 1. Tuned on the cases that the manual marks."""
_PENALTIES = 2.0 ** np.arange(-10, 7)
"""Per year, for predictors whose variances sum to 1: from nearly none, to the climatology."""
_MOST_TIED = 0.1
"""If a greater share of the years lies on a tercile, the categories are not equally likely."""


class Outlook(NamedTuple):
    """Of one year. The last axis of each array runs over the cells."""

    forecast: Array
    interval: Array
    """(2, cell)"""
    probability: Array
    """(3, cell)"""
    edges: Array
    """(2, cell): the terciles."""
    climatology: Array
    """(3, cell): the chances with no forecast. A third each, unless many years tie."""


@dataclass(frozen=True)
class OutlookRegression:
    """The years that an outlook is learnt from. Each is named by the year of its season."""

    mode_years: Array
    at_start: Array
    """(mode year, mode): the modes in the start month."""
    in_season: Array
    """(mode year, mode): their means over the season, or NaN where the record lacks it."""
    shares: Array
    """(mode,): of the variance."""
    years: Array
    """Those of the ``mode_years`` that the target has too."""
    target: Array
    """(year, cell), with NaN in gaps. Each cell has at least ``FEWEST_YEARS`` values."""
    in_base: Array
    """(year, cell): the values that the terciles are taken from."""
    level: float

    def hindcasts(self) -> tuple[Array, Array, Array]:
        """Predict each year with neither it nor its neighbours, in any step of the method.

        Returns:
            The hindcasts ``(year, cell)``, their probabilities ``(3, year, cell)``, and the
            ranked probability skill score ``(cell,)``, which is NaN for a constant cell.
        """
        values, chances = np.empty(self.target.shape), np.empty((3, *self.target.shape))
        scores = np.zeros((2, self.target.shape[1]))
        starts = self.at_start[np.searchsorted(self.mode_years, self.years)]
        for index, year in enumerate(self.years):
            found = self.outlook(starts[index], year + np.arange(-_BUFFER, _BUFFER + 1))
            values[index], chances[:, index] = found.forecast, found.probability
            for total, each in zip(scores, (found.probability, found.climatology), strict=True):
                score = ranked_probability_score(each, self.target[index], found.edges)
                total += np.nan_to_num(score)
        return values, chances, 1 - scores[0] / np.where(scores[1] > 0, scores[1], np.nan)

    def outlook(self, start: Array, left_out: Array) -> Outlook:
        """The outlook from the modes ``start``, learnt from all but the years ``left_out``."""
        train = ~np.isin(self.years, left_out)
        target, predictors = self.target[train], self._predictors(start, left_out)
        rooted = _wants_root(target)

        def transformed(values: Array) -> Array:
            return np.sqrt(values, out=values.copy(), where=rooted)

        standard, mean, size = _standardised(transformed(target))
        centre, spread = _regress(predictors[:-1], standard, predictors[-1], self.years[train])
        base = np.where(self.in_base[train], target, np.nan)
        edges = _terciles(base)
        limits, climatology = _limits(base, edges, (transformed(edges) - mean), size)
        chances = distribution.terciles(centre, spread, np.zeros(()), limits)
        centre, spread = mean + size * centre, size * spread
        reach = special.stdtrit(np.sum(~np.isnan(target), axis=0) - 1, (1 + self.level) / 2)
        interval = np.array([centre - reach * spread, centre + reach * spread])
        return Outlook(
            np.where(rooted, np.maximum(centre, 0) ** 2 + spread**2, centre),
            np.where(rooted, np.maximum(interval, 0) ** 2, interval),
            chances,
            edges,
            climatology,
        )

    def _predictors(self, start: Array, left_out: Array) -> Array:
        """Forecasts of the season's modes: in the target's training years, then from ``start``.

        A record that lacks the season, such as one of Septembers alone, gives its start months.
        """
        kept = ~np.isin(self.mode_years, left_out)
        rows = np.vstack([self.at_start[kept & np.isin(self.mode_years, self.years)], start])
        kept &= ~np.isnan(self.in_season).any(axis=1)
        if kept.sum() >= FEWEST_YEARS - _BLOCK:
            past = self.at_start[kept] - self.at_start[kept].mean(axis=0)
            penalty = _MODE_PENALTY * len(past)
            rows = rows @ ridge(past.T @ past, past.T @ self.in_season[kept], penalty)
        rows = (rows - rows[:-1].mean(axis=0)) * np.sqrt(self.shares)
        return np.asarray(rows / (np.sqrt(rows[:-1].var(axis=0).sum()) or 1))


def _standardised(values: Array) -> tuple[Array, Array, Array]:
    """``(year, cell)`` values in standard units, and the mean and deviation that they had."""
    least = np.nanmin(values, axis=0)
    # Counted from the least value, a constant cell has no rounding error to magnify.
    mean, size = np.nanmean(values - least, axis=0), np.nanstd(values - least, axis=0)
    return (values - least - mean) / np.where(size > 0, size, 1), least + mean, size


def _wants_root(target: Array) -> Array:
    """The cells with no negative value, if the root makes them less skewed on average."""
    amounts = ~np.any(target < 0, axis=0)
    if not amounts.any():
        return amounts
    plain, root = (
        np.nansum(np.square(z := _standardised(values)[0]) * z)
        for values in (target[:, amounts], np.sqrt(target[:, amounts]))
    )
    return amounts & (abs(root) < abs(plain))


def _regress(predictors: Array, target: Array, new: Array, years: Array) -> tuple[Array, Array]:
    """Ridge regression of every cell, with the penalty that best predicts blocks of years.

    A prediction is a weighted sum of the training years, with the same weights in all cells. So
    the penalties are compared on matrices of years by years, whatever the number of cells.

    Args:
        predictors: ``(year, predictor)``, centred.
        target: ``(year, cell)``, standardised, with NaN in gaps.
        new: ``(predictor,)``: those of the year to predict.
        years: The year of each row.

    Returns:
        The prediction, and the root mean square of the held-out errors, each ``(cell,)``.
    """
    count, known, filled = len(years), ~np.isnan(target), np.nan_to_num(target)
    held_out = np.zeros((len(_PENALTIES), count, count))
    for train, test in time_folds(Lags.of(years, 1), count // _BLOCK):
        rows, cols = np.ix_(test, train)
        held_out[:, rows, cols] = _weights(predictors[train], predictors[test])
    misses = np.eye(count) - held_out
    best = np.argmin(np.sum(misses @ (filled @ filled.T) * misses, axis=(1, 2)))
    # Gaps count as the mean, which weakens a cell's slopes by more than the penalty would.
    sizes, share = np.linalg.svd(predictors, compute_uv=False)[:, None] ** 2 / count, known.mean(0)
    explained = [np.sum(sizes**2 / (sizes * s + _PENALTIES[best]), axis=0) for s in (share, 1)]
    filled *= explained[0] / np.maximum(explained[1], 1e-300)
    errors = target - held_out[best] @ filled
    return _weights(predictors, new[None])[best, 0] @ filled, np.sqrt(np.nanmean(errors**2, axis=0))


def _weights(predictors: Array, new: Array) -> Array:
    """``(penalty, new year, training year)``: the weights of a ridge fit with an intercept."""
    count, mean = len(predictors), predictors.mean(axis=0)
    left, sizes, right = np.linalg.svd(predictors - mean, full_matrices=False)
    shrunk = sizes / (sizes**2 + count * _PENALTIES[:, None])
    return np.asarray(1 / count + ((new - mean) @ right.T * shrunk[:, None]) @ left.T)


def _terciles(values: Array) -> Array:
    """As ``np.nanquantile`` along the years, which would loop over the cells."""
    ordered, last = np.sort(values, axis=0), np.sum(~np.isnan(values), axis=0) - 1
    place = np.outer([1, 2], last) / 3
    low, high = (np.take_along_axis(ordered, f(place).astype(int), 0) for f in (np.floor, np.ceil))
    return np.asarray(low + (high - low) * (place % 1))


def _limits(base: Array, edges: Array, distances: Array, size: Array) -> tuple[Array, Array]:
    """The terciles in standard units, and the climatological chances of the categories.

    Where many years tie on a tercile, as in a dry season, no Gaussian fits. The limits are then
    those that give each category its observed frequency.
    """
    count = np.sum(~np.isnan(base), axis=0)
    ties = np.sum(base[:, None] == edges, axis=0).max(axis=0)
    tied = ties > np.maximum(_MOST_TIED * count, 1)
    seen = np.nansum(tercile_outcome(base, edges), axis=1) / count
    by_rank = special.ndtri([seen[0], 1 - seen[2]]).clip(-8, 8)
    limits = np.where(tied, by_rank, distances / np.where(size > 0, size, 1))
    return limits, np.where(tied, seen, 1 / 3)
