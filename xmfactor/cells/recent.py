"""What a cell knows of its own past and of its neighbours."""

from __future__ import annotations

import numpy as np

from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array

DECAYS = np.array([0, 0.5, 0.85, 0.96])
"""Of the exponential running means: the last value, and memories of about 2, 7 and 25 steps.

Tuned on the records that the manual's page on forecasts names. Saved fits depend on them.
"""
REMEMBERED = 340
"""Steps after which the slowest mean has forgotten all but a millionth."""
AROUND = np.array([(row, col) for row in (0, -1, 1) for col in (0, -1, 1)])
"""The offsets of a cell's neighbourhood, with the cell itself first."""
_LARGEST_PERSISTENCE = 0.99


def mean_weights(step_numbers: Array, now: int) -> Array:
    """``(mean, step)``: the weight of each step in the running means at ``now``."""
    age, decays = now - step_numbers, DECAYS[:, None]
    return (1 - decays) * decays ** np.clip(age, 0, REMEMBERED) * ((age >= 0) & (age < REMEMBERED))


def running_means(series: Array, lags: Lags) -> Array:
    """``(mean, step, series)`` for ``(step, series)``. A missing step counts as zero."""
    means = (1 - DECAYS)[:, None, None] * series
    line = lags.step_numbers + lags.members * (int(np.ptp(lags.step_numbers)) + REMEMBERED + 1)
    # A prefix scan: each round doubles the number of steps that a mean covers.
    for shift in 2 ** np.arange(int(min(len(series), REMEMBERED)).bit_length()):
        gaps = np.minimum(line[shift:] - line[:-shift], 2 * REMEMBERED)
        means[1:, shift:] += (DECAYS[1:, None] ** gaps)[:, :, None] * means[1:, :-shift]
    return means


def cell_persistence(product: Array, square: Array, count: Array | int) -> Array:
    """Each cell's AR(1) coefficient, from its mean lag-one product and its mean square.

    The coefficients are drawn towards their mean as far as they differ by chance: an estimate
    of a from ``count`` pairs has the variance (1 - a²) / count.
    """
    varies = (square > 1e-12 * square.max(initial=0)) & (count > 0)
    own = np.clip(np.divide(product, square, out=np.zeros(square.shape), where=varies), -1, 1)
    if not varies.any():
        return own
    mean, spread = own[varies].mean(), own[varies].var()
    chance = np.broadcast_to((1 - mean**2) / np.maximum(count, 1), own.shape)
    real = max(spread - np.mean(chance[varies]), 0)
    shrunk = mean + (own - mean) * real / (real + chance + 1e-300)
    return np.clip(shrunk, -_LARGEST_PERSISTENCE, _LARGEST_PERSISTENCE) * varies


def neighbourhood(maps: Array, observed: Array) -> Array:
    """The mean over the observed cells of each 3 by 3 block, along the last two axes."""

    def total(values: Array) -> Array:
        down = values.copy()
        down[..., 1:, :] += values[..., :-1, :]
        down[..., :-1, :] += values[..., 1:, :]
        across = down.copy()
        across[..., 1:] += down[..., :-1]
        across[..., :-1] += down[..., 1:]
        return across

    return total(maps * observed) / np.maximum(total(observed.astype(np.int8)), 1)
