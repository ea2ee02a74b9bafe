"""The default dynamics of the factors' leading principal components."""

from __future__ import annotations

import numpy as np

from xmfactor.cells.variability import DECAYS, REMEMBERED, mean_weights, running_means
from xmfactor.numerics.autoregression import ridge
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array
from xmfactor.time.plan import Cycle

# All tuned. A penalty counts as so many steps of data in which its predictor has no effect, and
# is multiplied by the rank of the component that it applies to.
_DRIVERS = 16
"""How many of the leading components are predictors."""
_ASYMMETRIC = 3
"""How many of those also enter by their absolute value. That adds 0.017 to the skill on OI SST and
0.04 on the hydrogen record, both tuned on, and nothing on the manual's other records."""
_PENALTY_OF_MEANS = (2.0, 20.0, 20.0, 20.0)
"""For the last value and its running means. The means add 0.03 to the skill on Kaplan SST."""
_PENALTY_OF_SEASONS = 3.0
_PENALTY_OF_SIZES = 5.0
_PENALTY_OF_OWN = 100.0
"""Draws each component's own AR(1) coefficient towards that of all together."""
_USUAL_NOISE = 0.1
"""The penalties are for series of which at least this share is new at each step."""
_REACH = 3.0
"""No forecast goes beyond this many times the largest value seen, so none can explode."""


class SeasonalVar:
    """A vector autoregression with long memory, seasons and asymmetry.

    z(t+1) = a z(t) + B [m(t), z(t) cos wt, z(t) sin wt, |z(t)| - mean |z|] + noise, where a is
    diagonal, m holds z(t) and its running means, and w is the frequency of the year. The
    absolute values let warm and cold events evolve differently. B is a ridge regression, so a
    short record falls back to one AR(1) per series. The series are assumed to be centred,
    stationary apart from the seasons, and in order of falling variance.

    Attributes:
        own: The diagonal of a.
        slopes: B, as ``(predictor, series)``.
        sizes: The mean of each absolute value among the predictors.
        largest: The largest absolute value that each series has had.
        cycle: The year.

    References:
        "A Hierarchy of Data-Based ENSO Models", Journal of Climate 18(21), 4425, has seasonal
        coefficients and a nonlinear term in an inverse model. That term is quadratic; an
        absolute value grows no faster than a linear one.
    """

    name = "seasonal VAR, combined with each cell's past and its neighbours"

    def __init__(self, series: Array, lags: Lags, cycle: Cycle, train: Array | None = None) -> None:
        """Fit to ``(step, series)``, at the steps in the mask ``train`` if one is given."""
        later, earlier = lags.pairs(1, train)
        means, following = running_means(series, lags)[:, earlier], series[later]
        now, count = means[0], max(len(later), 1)
        squares, products = np.sum(now**2, axis=0), np.sum(now * following, axis=0)
        squares = squares + 1e-12 * squares.max(initial=0) + 1e-300
        shared = products.sum() / max(squares.sum(), 1e-300)
        own = shared + (products / squares - shared) * count / (count + _PENALTY_OF_OWN)
        sizes = np.abs(now[:, :_ASYMMETRIC]).sum(axis=0) / count
        waves = cycle.waves(lags.step_numbers[earlier])
        unit = (squares / count * (1 + np.arange(len(own))))[:_DRIVERS]
        by_kind = (*_PENALTY_OF_MEANS, *[_PENALTY_OF_SEASONS] * waves.shape[1])
        penalties = np.append(np.outer(by_kind, unit), _PENALTY_OF_SIZES * unit[:_ASYMMETRIC])
        design, left = _predictors(means, waves, sizes), following - own * now
        self.slopes = _adaptive_ridge(design, left, penalties, float(squares.sum()))
        self.own, self.sizes, self.cycle = own, sizes, cycle
        self.largest = np.abs(following).max(axis=0, initial=0)

    def refit(self, series: Array, lags: Lags, train: Array) -> SeasonalVar:
        return SeasonalVar(series, lags, self.cycle, train)

    def forecast(self, recent: Array, step_number: int, steps: int) -> Array:
        """From ``(member, step, series)`` up to now, NaN if unknown, to as much for ``steps``."""
        means = mean_weights(np.arange(1 - REMEMBERED, 1), 0) @ np.nan_to_num(recent)
        return self._run(means.swapaxes(0, 1), np.full(len(recent), step_number), steps)

    def hindcast(self, series: Array, lags: Lags, origins: Array, steps: int) -> Array:
        """``(origin, step, series)``: forecasts from the positions ``origins`` of ``series``."""
        return self._run(running_means(series, lags)[:, origins], lags.step_numbers[origins], steps)

    def _run(self, means: Array, step_numbers: Array, steps: int) -> Array:
        limit, decays = _REACH * np.maximum(self.largest, np.abs(means[0])), DECAYS[:, None, None]
        path = np.empty((len(step_numbers), steps, len(self.own)))
        for step in range(steps):
            design = _predictors(means, self.cycle.waves(step_numbers + step), self.sizes)
            path[:, step] = np.clip(self.own * means[0] + design @ self.slopes, -limit, limit)
            means = decays * means + (1 - decays) * path[:, step]
        return path


def _predictors(means: Array, waves: Array, sizes: Array) -> Array:
    """``(step, predictor)``, from ``(running mean, step, series)`` and ``(step, wave)``."""
    drivers = means[:, :, :_DRIVERS]
    seasonal = waves.T[:, :, None] * drivers[0]
    return np.hstack([*drivers, *seasonal, np.abs(means[0, :, :_ASYMMETRIC]) - sizes])


def _adaptive_ridge(design: Array, targets: Array, penalties: Array, total: float) -> Array:
    """Ridge regression, repeated with less penalty where it leaves little of ``total`` squares."""
    square, cross, strength = design.T @ design, design.T @ targets, 1.0
    for _ in range(3):
        slopes = ridge(square, cross, strength * penalties)
        left = np.sum(targets**2) - np.sum(slopes * (2 * cross - square @ slopes))
        strength = float(np.clip(left / max(total, 1e-300) / _USUAL_NOISE, 1e-4, 1))
    return slopes
