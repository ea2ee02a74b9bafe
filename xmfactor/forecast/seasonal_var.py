"""The default dynamics of the factors' leading components."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xmfactor.cells.recent import DECAYS
from xmfactor.numerics.types import Array
from xmfactor.time.cycle import Cycle

# Tuned on the records that the manual's page on forecasts names. A penalty is a number of steps
# of imaginary data, and is multiplied by the rank of the component that it applies to.
_DRIVERS = 16
_ASYMMETRIC = 3
_PENALTY_OF_MEANS = (2.0, 20.0, 20.0, 20.0)
_PENALTY_OF_SEASONS = 3.0
_PENALTY_OF_SIZES = 5.0
_PENALTY_OF_OWN = 100.0
_USUAL_NOISE = 0.1
"""The penalties are for series of which at least this share is new at each step."""
_REACH = 3.0
"""No forecast goes beyond this many times the largest value seen, so none can explode."""


@dataclass(frozen=True)
class SeasonalVar:
    """A vector autoregression with long memory, seasons and asymmetry.

    z(t+1) = a z(t) + B [m(t), z(t) cos wt, z(t) sin wt, |z(t)| - mean |z|] + noise, where a is
    diagonal, m holds z(t) and its running means, and w is the frequency of the year. The
    absolute values let warm and cold events evolve differently. B is a ridge regression, so a
    short record falls back to one AR(1) per series. The series are assumed to be centred,
    stationary apart from the seasons, and in order of falling variance.

    References:
        "A Hierarchy of Data-Based ENSO Models", Journal of Climate 18(21), 4425, has seasonal
        coefficients and a nonlinear term in an inverse model. That term is quadratic; an
        absolute value grows no faster than a linear one.
    """

    own: Array
    slopes: Array
    sizes: Array
    """The mean absolute value of the asymmetric series."""
    largest: Array
    cycle: Cycle

    @classmethod
    def fit(cls, means: Array, following: Array, step_numbers: Array, cycle: Cycle) -> SeasonalVar:
        """Fit to running means ``(mean, step, series)`` and the series one step after them."""
        now, count = means[0], max(len(step_numbers), 1)
        squares, products = np.sum(now**2, axis=0), np.sum(now * following, axis=0)
        squares = squares + 1e-12 * squares.max(initial=0) + 1e-300
        shared = products.sum() / max(squares.sum(), 1e-300)
        own = shared + (products / squares - shared) * count / (count + _PENALTY_OF_OWN)
        sizes = np.abs(now[:, :_ASYMMETRIC]).sum(axis=0) / count
        waves = cycle.waves(step_numbers)
        design = _predictors(means, waves, sizes)
        unit = (squares / count * (1 + np.arange(len(own))))[:_DRIVERS]
        penalties = (*_PENALTY_OF_MEANS, *[_PENALTY_OF_SEASONS] * waves.shape[1])
        ridge = np.append(np.outer(penalties, unit), _PENALTY_OF_SIZES * unit[:_ASYMMETRIC])
        slopes = _ridge(design, following - own * now, ridge, float(squares.sum()))
        return cls(own, slopes, sizes, np.abs(following).max(axis=0, initial=0), cycle)

    def steps(self, means: Array, step_numbers: Array) -> Iterator[Array]:
        """Without end, ``(start, series)`` at each step after the running means."""
        limit, decays = _REACH * np.maximum(self.largest, np.abs(means[0])), DECAYS[:, None, None]
        while True:
            design = _predictors(means, self.cycle.waves(step_numbers), self.sizes)
            value = np.clip(self.own * means[0] + design @ self.slopes, -limit, limit)
            yield value
            means, step_numbers = decays * means + (1 - decays) * value, step_numbers + 1


def _predictors(means: Array, waves: Array, sizes: Array) -> Array:
    drivers = means[:, :, :_DRIVERS]
    seasonal = waves.T[:, :, None] * drivers[0]
    return np.hstack([*drivers, *seasonal, np.abs(means[0, :, :_ASYMMETRIC]) - sizes])


def _ridge(design: Array, targets: Array, ridge: Array, total: float) -> Array:
    """Ridge regression. Where the fit leaves little noise, it is repeated with less penalty."""
    square, cross, strength = design.T @ design, design.T @ targets, 1.0
    for _ in range(3):
        slopes = np.linalg.solve(square + np.diag(strength * ridge), cross)
        left = np.sum(targets**2) - np.sum(slopes * (2 * cross - square @ slopes))
        strength = float(np.clip(left / max(total, 1e-300) / _USUAL_NOISE, 1e-4, 1))
    return slopes
