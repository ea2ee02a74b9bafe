"""Least squares on the harmonics of a cycle, from sums that one read of the data gives."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xmfactor.numerics.types import Array

_BAND_ELEMENTS = 2**18
_RIDGE, _ROUNDS = 0.01, 4
"""Derived: a ridge of 1% of a wave's sum of squares, refined in four rounds, biases a cycle seen
all year by 1e-8. Where part of the year is unseen, it magnifies errors at most about tenfold."""


def waves(angle: Array, harmonics: int) -> Array:
    """``(step, wave)``: the cosine and sine of each multiple of ``angle``."""
    return np.exp(1j * angle[:, None] * np.arange(1, harmonics + 1)).view(float)


@dataclass(frozen=True)
class WaveSums:
    """Sums over the steps at which each cell has a value. They add up across runs of steps."""

    values: Array
    """(wave, cell): of the waves times the values."""
    moments: Array
    """(moment, cell): of the waves of twice as many harmonics, then of the waves times time."""
    cells: Array | None
    """If given, these cells share the one column of ``moments``, and the others have no values."""

    def __add__(self, other: WaveSums) -> WaveSums:
        values = self.values + other.values
        if self.cells is None or other.cells is None or np.any(self.cells != other.cells):
            return WaveSums(values, _added(self.of_each_cell(), other.of_each_cell()), None)
        return WaveSums(values, _added(self.moments, other.moments), self.cells)

    def of_each_cell(self) -> Array:
        return self.moments if self.cells is None else self.moments * self.cells


def _added(first: Array, second: Array) -> Array:
    """Moments in time are left out where time is zero throughout."""
    shorter, longer = sorted((first, second), key=len)
    total = longer.copy()
    total[: len(shorter)] += shorter
    return total


def wave_sums(
    values: Array, angle: Array, elapsed: Array | None, harmonics: int, count: Array
) -> WaveSums:
    """Of ``(step, cell)`` values, of which each cell has ``count`` that are not NaN."""
    terms = waves(angle, 2 * harmonics).T
    design = np.ascontiguousarray(terms[: 2 * harmonics])
    if elapsed is not None:
        terms = np.vstack([terms, design * elapsed])
    fullest, cells = int(np.argmax(count)), count > 0
    steps = ~np.isnan(values[:, fullest])
    # Land and empty steps leave all other cells with the same steps, and so the same moments.
    shared = np.all(count[cells] == count[fullest]) and np.isnan(values[~steps]).all()
    sums = np.empty((len(design), len(count)))
    moments = terms[:, steps].sum(axis=1)[:, None] if shared else np.empty((len(terms), len(count)))
    width = max(1, _BAND_ELEMENTS // len(values))
    for first in range(0, len(count), width):
        band = slice(first, first + width)
        block = values[:, band].astype(float)
        if count[band].min() < len(values) or not shared:
            missing = np.isnan(block)
            np.copyto(block, 0, where=missing)
            if not shared:
                moments[:, band] = terms @ ~missing
        np.matmul(design, block, out=sums[:, band])
    return WaveSums(sums, moments, cells if shared else None)


class WaveFit(NamedTuple):
    """The regressions of the values and of time on the waves, in that order, for each cell."""

    coefficients: Array
    """(2, wave, cell)"""
    means: Array
    """(2, cell): of the fitted waves, over the cell's steps."""
    explained: Array
    """(2, 2, cell): what they take from the sums of squares and products."""


def fit_waves(sums: WaveSums, harmonics: int, count: Array, mean: Array, time: Array) -> WaveFit:
    """Regress on the first ``harmonics`` harmonics and a constant. Each array is by cell."""
    size, most, cells = 2 * harmonics, len(sums.values), len(count)
    fit = WaveFit(np.empty((2, size, cells)), np.empty((2, cells)), np.empty((2, 2, cells)))
    shared = sums.cells is not None
    width = max(1, _BAND_ELEMENTS // (size if shared else size**2))
    for first in range(0, cells, width):
        band = slice(first, first + width)
        moments = sums.moments if shared else sums.moments[:, band]
        n = np.maximum(count.max(keepdims=True) if shared else count[band], 1)
        totals = moments[:size]
        targets = np.zeros((2, size, len(count[band])))
        targets[0] = sums.values[:size, band] - totals * mean[band]
        if len(moments) > 2 * most:
            targets[1] = moments[2 * most :][:size] - totals * time[band]
        gram = _gram(moments[: 2 * size], n) - np.einsum("ac,bc->cab", totals, totals / n)
        solved = _times(damped_inverse(gram, n), targets * (count[band] > 0))
        crossed = np.einsum("iwc,jwc->ijc", solved, targets)
        squares = np.einsum("iwc,jwc->ijc", solved, _times(gram, solved))
        fit.coefficients[..., band] = solved
        fit.means[:, band] = np.sum(solved * totals, axis=1) / n
        fit.explained[..., band] = crossed + crossed.swapaxes(0, 1) - squares
    return fit


def _times(matrices: Array, vectors: Array) -> Array:
    """``(cell or 1, a, b)`` times ``(i, b, cell)``."""
    return matrices[0] @ vectors if len(matrices) == 1 else (matrices @ vectors.T).T


def _gram(moments: Array, count: Array) -> Array:
    """``(cell, wave, wave)``. A product of two waves is a sum of two others, whose sums we have."""
    cos = np.vstack([count, moments[0::2]]).T
    sin = np.vstack([0 * count, moments[1::2]]).T
    order = np.arange(1, len(moments) // 4 + 1)
    total, apart = order[:, None] + order, order[:, None] - order
    gram = np.empty((len(count), 2 * len(order), 2 * len(order)))
    gram[:, 0::2, 0::2] = cos[:, abs(apart)] + cos[:, total]
    gram[:, 1::2, 1::2] = cos[:, abs(apart)] - cos[:, total]
    gram[:, 0::2, 1::2] = sin[:, total] - np.sign(apart) * sin[:, abs(apart)]
    gram[:, 1::2, 0::2] = gram[:, 0::2, 1::2].swapaxes(1, 2)
    return gram / 2


def damped_inverse(gram: Array, count: Array) -> Array:
    """The inverse of each matrix, but bounded along directions that the steps barely show.

    An eigenvalue g is inverted to (1 - (r / (g + r))^m) / g, for the ridge r and m rounds.
    """
    ridge, identity = _RIDGE * count[:, None, None] / 2, np.eye(gram.shape[-1])
    inverse = result = np.linalg.inv(gram + ridge * identity)
    for _ in range(_ROUNDS - 1):
        result = inverse @ (identity + ridge * result)
    return result


def smoothed(means: Array, counts: Array, angle: Array, group: Array, harmonics: int) -> Array:
    """Means by season, on the first axis, as the harmonics that best fit the steps behind them.

    Each ``group`` of seasons, such as an hour of the day, has its own. The result is NaN where a
    cell has no value within a twenty-fourth of the cycle: about two weeks of a year.
    """
    shape = means.shape
    means, counts = means.reshape(len(means), -1), counts.reshape(len(means), -1)
    result = np.empty(means.shape)
    for key in np.unique(group):
        seasons = np.flatnonzero(group == key)
        design = waves(angle[seasons], harmonics)
        weights, values = counts[seasons], np.nan_to_num(means[seasons])
        n = weights.sum(axis=0)
        mean = np.sum(weights * values, axis=0) / np.maximum(n, 1)
        result[seasons] = mean
        if harmonics:
            moments = waves(angle[seasons], 2 * harmonics).T @ weights
            sums = WaveSums(design.T @ (weights * values), moments, None)
            fit = fit_waves(sums, harmonics, n, mean, mean)
            result[seasons] += design @ fit.coefficients[0] - fit.means[0]
        near = np.cos(angle[seasons, None] - angle[seasons]) > np.cos(2 * np.pi / 24)
        result[seasons] = np.where(near @ weights > 0, result[seasons], np.nan)
    return result.reshape(shape)
