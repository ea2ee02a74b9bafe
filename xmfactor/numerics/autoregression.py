"""Autoregressions, and the folds in time that they are cross-validated on.

Series are centred, with time along the first axis. A ``Lags`` says which steps follow each other,
so missing steps, seasons and ensemble members need no code here.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array


class Fold(NamedTuple):
    """One split of a cross-validation, as two boolean masks of the steps."""

    train: Array
    test: Array


def time_folds(lags: Lags, count: int, buffer: int = 0) -> list[Fold]:
    """Hold out each of ``count`` consecutive blocks of time in turn.

    All ensemble members are held out together. There are fewer folds where there are fewer times.

    Args:
        lags: The steps. For a plain series of n steps, ``Lags.of(np.arange(n), 1)``.
        count: The number of blocks. With one for each step, each step is left out alone.
        buffer: Steps within this distance of the held-out block are not trained on either,
            so that a series with memory does not leak across the block's edges.
    """
    steps, blocks = lags.step_numbers, lags.time_blocks(count)
    folds = []
    for block in np.unique(blocks):
        test = blocks == block
        train = (steps < steps[test].min() - buffer) | (steps > steps[test].max() + buffer)
        folds.append(Fold(train, test))
    return folds


def ar1(series: Array, lags: Lags, *, pooled: bool = False, least_squares: bool = False) -> Array:
    """The lag-1 autocorrelation: the mean product of consecutive steps over the mean square.

    It is not clipped, and can exceed 1 slightly. It is 0 for a series with no variance or no pair.

    Args:
        series: ``(step, ...)``, centred. NaN values are left out.
        lags: The steps.
        pooled: Give one coefficient for all the series, each weighted by its variance.
        least_squares: Take the mean square over the earlier step of each pair only, which gives
            the slope of the regression of each step on the one before.

    Returns:
        An array shaped like one step, or with no dimensions if ``pooled``.
    """

    def mean(terms: Array) -> Array:
        axis = None if pooled else 0
        count = np.sum(~np.isnan(terms), axis=axis)
        return np.asarray(np.nansum(terms, axis=axis, dtype=float) / np.maximum(count, 1))

    present, past = lags.pairs(1)
    products = series[present] * series[past]
    square = mean(
        (np.where(np.isnan(products), np.nan, series[past]) if least_squares else series) ** 2
    )
    return np.asarray(mean(products) / np.where(square > 0, square, np.inf))


def ridge(square: Array, cross: Array, penalty: Array | float = 0.0) -> Array:
    """The slopes B that minimise |Y - X B|² + sum over i of penalty[i] |B[i]|².

    Args:
        square: X'X, as ``(predictor, predictor)``.
        cross: X'Y, as ``(predictor, ...)``.
        penalty: One for all predictors, or one each. Where some have none and are collinear,
            the solution of least norm is returned.
    """
    penalties = np.broadcast_to(penalty, len(square))
    if np.all(penalties > 0):
        return np.linalg.solve(square + np.diag(penalties), cross)
    return np.linalg.lstsq(square + np.diag(penalties), cross)[0]


def ridge_var(
    series: Array, lags: Lags, penalty: Array | float = 0.0, *, predictors: Array | None = None
) -> Array:
    """The slopes B of the vector autoregression ``series[t + 1] = predictors[t] @ B + noise``.

    Args:
        series: ``(step, series)``, centred.
        lags: The steps.
        penalty: As in ``ridge``. The default is least squares.
        predictors: ``(step, predictor)``: what is known at each step, such as the series with
            its earlier lags or its products with the seasons. By default, the series itself.

    Returns:
        ``(predictor, series)``.
    """
    present, past = lags.pairs(1)
    design = (series if predictors is None else predictors)[past]
    return ridge(design.T @ design, design.T @ series[present], penalty)
