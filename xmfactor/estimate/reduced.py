"""The leading rows and columns of a field: small enough to refit without each block of time."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmfactor.estimate.balance import damping
from xmfactor.numerics import moments
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import (
    Spectra,
    Spectrum,
    flatten,
    merge_bases,
    spectrum,
)
from xmfactor.numerics.types import SIDES, Array, Pair, Rank
from xmfactor.numerics.views import View
from xmfactor.passes.memory import require_memory

SIZE = 12
"""Rows, and columns. A budget: the work grows with its fifth power."""
FOLDS = 5
"""Consecutive blocks of time, each held out in turn. A convention."""
CLIP = 2.5
"""Standard deviations at which series are cut off. A convention: it spares 99% of normal values."""
_RED_BACKGROUND = 0.1
"""Tuned on real grids, whose median autocorrelation lies above it wherever M adds nothing."""
_COPIES = 5
"""Derived: the covariances, balanced and transposed, and two products of them."""
_HIDDEN = 3
"""How many of M's eigenvectors may join the directions of variance. A budget."""


class HeldOut(NamedTuple):
    """Each entry's regressions on the past, one for each lag: ``(fold, lag, row, column)``.

    The entries are in the order that the other folds give, and scaled to variance 1.
    """

    slopes: Array
    """Fitted on the other folds."""
    products: Array
    """The fold's sum of present times past."""
    squares: Array
    """The fold's sum of the squared past."""
    variances: Array
    """What each entry was scaled from. It is the same for every lag."""

    def gain(self, slopes: Array) -> Array:
        """The squared error that forecasts by ``slopes`` save, against forecasts of zero."""
        return 2 * slopes * self.products - slopes**2 * self.squares


@dataclass(frozen=True)
class ReducedField:
    """``values`` is V1' Y_t V2 for the ``bases`` V, along its own principal rows and columns."""

    bases: Pair
    values: Array
    variances: Pair
    lags: Lags
    grid: Rank
    """The shape of the whole field."""
    background: float
    """The noise's autocorrelation, at the lag where it is strongest. Zero if it is white."""
    folds: int = FOLDS

    @classmethod
    def of(cls, view: View, size: Rank = (SIZE, SIZE), folds: int = FOLDS) -> ReducedField:
        """The directions of most variance, and any of M's that white noise has crowded out."""
        rows, cols = (
            side.vectors[:, : min(count, side.numerical_rank)]
            for side, count in zip(view.contemporaneous, size, strict=True)
        )
        values = view.core(rows, cols)
        background = _background(values, view.lags)
        if values.shape[1:] != view.shape and abs(background) < _RED_BACKGROUND:
            rows, cols = _with_hidden(rows, view.lagged[0]), _with_hidden(cols, view.lagged[1])
            values = view.core(rows, cols)
        left, right = map(spectrum, moments.both_products(values, values / len(values)))
        bases = rows @ left.vectors, cols @ right.vectors
        values = left.vectors.T @ values @ right.vectors
        variances = left.values, right.values
        return cls(bases, values, variances, view.lags, view.grid, background, folds)

    @property
    def shape(self) -> Rank:
        return self.values.shape[1], self.values.shape[2]

    @cached_property
    def in_fold(self) -> Array:
        """(fold, step): one where the step lies in the fold."""
        blocks = self.lags.time_blocks(self.folds)
        return (blocks == np.unique(blocks)[:, None]).astype(float)

    @cached_property
    def _covariances(self) -> Array:
        """(sample, lag, past entry, present entry): without each fold, and last with all."""
        flat, size = flatten(self.values), self.values[0].size
        require_memory(
            _COPIES * 8 * (len(self.in_fold) + 1) * self.lags.order * size**2,
            f"Trying ranks up to {self.shape} at lags={self.lags.order} in {self.folds} folds",
            "Use fewer lags or folds, or a smaller rank.",
        )
        sums = np.zeros((len(self.in_fold) + 1, self.lags.order, size, size))
        for lag in range(self.lags.order):
            present, past = self.lags.pairs(lag + 1)
            for fold, inside in enumerate(self.in_fold[:, present] > 0):
                sums[fold, lag] = flat[past[inside]].T @ flat[present[inside]]
        return (sums.sum(axis=0) - sums) / len(flat)

    @property
    def scales(self) -> Pair:
        """The factors that balance the rows and the columns."""
        return damping(self.variances[0]), damping(self.variances[1])

    def lagged(self) -> Spectra:
        """The spectra of M1 and M2, with vectors in the field's own coordinates."""
        sides = _both_ways(self._covariances[-1:], self.shape)
        rows, cols = (_project(sides[s], np.eye(self.shape[1 - s])[None])[0] for s in SIDES)
        return self.lifted((rows, cols))

    def lifted(self, spectra: Spectra) -> Spectra:
        rows, cols = (
            Spectrum(spectra[s].values, self.bases[s] @ spectra[s].vectors) for s in SIDES
        )
        return rows, cols

    @cached_property
    def plain_orders(self) -> list[Spectra]:
        """Rows and columns by lagged covariance: without each fold, and last with all."""
        return _ordered(self._covariances, self.shape)

    @cached_property
    def balanced_orders(self) -> list[Spectra]:
        """The same for the balanced digest, in its coordinates."""
        weights = np.outer(*self.scales).ravel()
        return _ordered(self._covariances * np.outer(weights, weights), self.shape)

    @cached_property
    def plain(self) -> HeldOut:
        return self.held_out(self.plain_orders, self.values)

    @cached_property
    def balanced(self) -> HeldOut:
        return self.held_out(self.balanced_orders, self.values * np.outer(*self.scales))

    def held_out(self, orders: list[Spectra], values: Array, from_first: bool = False) -> HeldOut:
        """Score each entry's forecast on the folds that its ordering and slope did not see.

        It is forecast from its own past, or with ``from_first`` from that of the first entry.
        """
        steps, values = len(values), (values / np.abs(values).max()).astype(np.float32)
        sums = np.empty((4, len(self.in_fold), self.lags.order, *self.shape))
        for fold, (inside, (rows, cols)) in enumerate(zip(self.in_fold, orders, strict=False)):
            entries = rows.vectors.T.astype(np.float32) @ values @ cols.vectors.astype(np.float32)
            series, variances = winsorized(flatten(entries))
            split = np.stack([1 - inside, inside]).astype(np.float32)
            for lag in range(self.lags.order):
                past = self.lags.shifted(series[:, :1] if from_first else series, lag + 1)
                squares = np.broadcast_to(split @ (past * past), (2, series.shape[1]))
                # Removing the mean lowers every autocorrelation by 1/T.
                products = split @ (series * past) + squares / steps * (not from_first)
                parts = products[0] / np.maximum(squares[0], 1), products[1], squares[1], variances
                sums[:, fold, lag] = np.reshape(parts, (4, *self.shape))
        return HeldOut(*sums)


def _with_hidden(basis: Array, lagged: Spectrum) -> Array:
    """``basis``, and those leading directions of M that lie mostly outside it."""
    leading = lagged.vectors[:, : min(_HIDDEN, lagged.numerical_rank)]
    return merge_bases([basis, leading], len(basis), 0.5)


def _ordered(covariances: Array, shape: Rank) -> list[Spectra]:
    """Two rounds of the paper's iteration, for each sample.

    As the rank is not yet known, the other side is not cut off at it. Each of its directions is
    weighted by the root of its eigenvalue instead.
    """
    sides, other, found = _both_ways(covariances, shape), np.eye(shape[1])[None], []
    for side in (0, 1, 0, 1):
        found.append(_project(sides[side], other))
        other = np.stack([v * np.sqrt(w / (w[0] or 1)) for w, v in found[-1]])
    return list(zip(found[-2], found[-1], strict=True))


def _both_ways(covariances: Array, shape: Rank) -> Pair:
    """For each side: (sample, lag and its past, other side's past, its present, other's)."""
    (rows, cols), samples = shape, len(covariances)
    whole = covariances.reshape(samples, -1, rows, cols, rows, cols)
    flipped = whole.transpose(0, 1, 3, 2, 5, 4).reshape(samples, -1, rows, cols, rows)
    return whole.reshape(samples, -1, cols, rows, cols), np.ascontiguousarray(flipped)


def _project(covariances: Array, other: Array) -> list[Spectrum]:
    """The spectrum of M* for each sample, with the other side projected onto ``other``."""
    samples, past, width, size, _ = covariances.shape
    across = other.swapaxes(1, 2)
    half = across[:, None] @ covariances.reshape(samples, past, width, -1)
    stack = (across @ half.reshape(samples, -1, width).swapaxes(1, 2)).reshape(samples, -1, size)
    return [spectrum(matrix.T @ matrix) for matrix in stack]


def winsorized(series: Array) -> Pair:
    """Columns with their outliers clipped and a variance of 1, and the variance that they had."""
    tiny = np.finfo(series.dtype).tiny
    variances = np.einsum("te,te->e", series, series) / len(series) + tiny
    limit = CLIP * np.sqrt(variances)
    clipped = np.minimum(np.maximum(series, -limit), limit)
    clipped -= clipped.mean(axis=0)
    clipped /= np.sqrt(np.einsum("te,te->e", clipped, clipped) / len(series) + tiny)
    return clipped, variances


def _background(values: Array, lags: Lags) -> float:
    """The median entry's autocorrelation at its strongest lag, or zero if that is negligible.

    It is so within one series' standard error, and within three of the entries' mean, which is
    the larger where one series runs through most of them.
    """
    series = winsorized(flatten(values))[0]
    # Removing the mean lowers every autocorrelation by 1/T.
    medians = np.median(moments.autocorrelations(series, lags), axis=1) + 1 / len(series)
    present, past = list(lags)[np.abs(medians).argmax()]
    spread = np.einsum("te,te->t", series[present], series[past]).std() / series.shape[1]
    strongest = float(max(medians, key=abs))
    return strongest if abs(strongest) > max(1, 3 * spread) / np.sqrt(len(series)) else 0.0
