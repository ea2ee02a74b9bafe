"""How each cell's spread and skew change through the year."""

from __future__ import annotations

import numpy as np

from xmfactor.numerics.types import Array, Pair

_BORROWED = 0.25
"""The weight of each adjacent part of the year. Not tuned; checked on rainfall and sea ice."""
_SKEW_BIAS = 6.0
"""The skewness of n values is too small by about this over n. Checked on gamma variables."""
_LARGEST_SKEW = 3.0
_TINY = 1e-30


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
