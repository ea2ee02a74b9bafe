"""How each cell varies: its memory, its neighbours, and its spread and skew through the year."""

from __future__ import annotations

import numpy as np

from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array, Pair

DECAYS = np.array([0, 0.5, 0.85, 0.96])
"""Of the exponential running means: the last value, and memories of about 2, 7 and 25 steps.

Tuned on the records that the manual's page on forecasts names. Saved fits depend on them.
"""
REMEMBERED = 340
"""Steps after which the slowest mean has forgotten all but a millionth."""
AROUND = np.array([(row, col) for row in (0, -1, 1) for col in (0, -1, 1)])
"""The offsets of a cell's neighbourhood, with the cell itself first."""
_LARGEST_PERSISTENCE = 0.99

_BORROWED = 0.25
"""The weight of each adjacent part of the year. Not tuned; checked on rainfall and sea ice."""
_SKEW_BIAS = 6.0
"""The skewness of n values is too small by about this over n. Checked on gamma variables."""
_LARGEST_SKEW = 3.0
_TINY = 1e-30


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


def power_sums(values: Array, parts: Array, n_parts: int, has_gaps: bool = True) -> Array:
    """For each part of the year, the count and the sums of the first three powers of its steps.

    Args:
        values: ``(step, ...)``, with NaN in gaps.
        parts: The part of the year of each step, or -1 to leave the step out.
        n_parts: How many the year has.
        has_gaps: False spares the search for gaps. Masked cells then come out as NaN.

    Returns:
        ``(power and part, ...)``: all the parts' counts, then their first powers, and so on.
    """
    sums = np.zeros((4, n_parts, *values.shape[1:]), values.dtype)
    for part in np.unique(parts[parts >= 0]):
        own = values[parts == part]
        sums[0, part] = len(own)
        if has_gaps:
            np.copyto(own, 0, where=(missing := np.isnan(own)))
            sums[0, part] -= missing.sum(axis=0)
        squares = own * own
        sums[1:, part] = own.sum(axis=0), squares.sum(axis=0), np.einsum("t...,t...", squares, own)
    return sums.reshape(-1, *values.shape[1:])


def season_shapes(sums: Array) -> Pair:
    """Each part's standard deviation as a ratio to the whole year's, and its skewness.

    Moments are taken about each part's own mean, and pooled with the adjacent parts. The log of
    the ratio is shrunk towards zero, and the skewness towards its mean over all cells, by the
    share of their variance that Gaussian noise would give: 2/n and 6/n for n values.

    Args:
        sums: The ``power_sums`` of a whole record. They are overwritten, as they can be large.
    """
    np.copyto(sums, 0, where=np.isnan(sums[-1]))
    count, first, second, third = sums.reshape(4, -1, *sums.shape[1:])
    for part, size in enumerate(count):
        mean = first[part] / np.maximum(size, 1)
        third[part] -= mean * (3 * second[part] - 2 * mean * first[part])
        second[part] = np.maximum(second[part] - mean * first[part], 0)
        size -= size > 0
    annual = second.sum(axis=0) / np.maximum(count.sum(axis=0), 1)
    varies = annual > max(1e-12 * annual.max(), _TINY)
    for each in (count, second, third):
        _pool_adjacent(each)
    totals = np.full(5, _TINY)
    for size, squares, cubes in zip(count, second, third, strict=True):
        usable, size = varies & (size > 0), np.maximum(size, 0.1)
        variance = np.where(usable, np.maximum(squares / size, 1e-8 * annual), 1)
        skew = cubes / size / variance / np.sqrt(variance) * (1 + _SKEW_BIAS / (size + 1))
        cubes[...] = np.clip(skew * usable, -_LARGEST_SKEW, _LARGEST_SKEW)
        squares[...] = np.log(variance / np.where(usable, annual, 1))
        totals += [np.sum(terms) for terms in (usable, cubes, squares**2, cubes**2, usable / size)]
    typical, *powers, chance = totals[1:] / totals[0]
    variances = np.maximum(np.subtract(powers, (0, typical**2)), _TINY)
    real = np.maximum(1 - np.array([2, 6]) * chance / variances, 0)
    second *= real[0] / 2
    third *= real[1]
    third += (1 - real[1]) * typical * varies
    ratio = np.exp(second, out=second)
    size = np.einsum("p...,p...,p...->...", count, ratio, ratio)
    ratio /= np.sqrt(np.where(size > 0, size / np.maximum(count.sum(axis=0), _TINY), 1))
    return ratio, third


def _pool_adjacent(sums: Array) -> None:
    """In place, around the year. Seasons as long as quarters are too unlike to be pooled."""
    if len(sums) > 4:
        first, before = sums[0].copy(), sums[-1].copy()
        for part in range(len(sums)):
            around = before + (sums[part + 1] if part + 1 < len(sums) else first)
            before = sums[part].copy()
            sums[part] += _BORROWED * around
