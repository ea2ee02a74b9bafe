"""The reduced field: a field's leading rows and columns, small enough to cross-validate on.

The default rank and the start of the iteration are chosen on it. An *entry* is the series of one
of its rows and one of its columns. None of this is in the paper.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xmfactor.estimate.iteration import SPARE_VECTORS, Balance
from xmfactor.memory import require_memory
from xmfactor.numerics import moments
from xmfactor.numerics.autoregression import time_folds
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.linalg import (
    Spectra,
    Spectrum,
    distance,
    flatten,
    leading,
    merge_bases,
    spectrum,
)
from xmfactor.numerics.types import SIDES, Array, Pair, Rank
from xmfactor.numerics.views import View
from xmfactor.passes.scheduling import in_threads

SIZE = 12
"""The number of rows, and of columns. A budget: the work grows with its fifth power."""
FOLDS = 5
"""The number of consecutive blocks of time that are held out in turn. A convention."""
_CLIP = 2.5
"""Series are winsorized at so many standard deviations. A convention: it spares 99% if normal."""
_RED_NOISE = 0.1
"""Above this autocorrelation of the noise, M's eigenvectors add no rows. Tuned on real grids."""
_FROM_M = 3
"""The most eigenvectors of M that join the directions of variance. A budget."""
_COPIES = 5
"""Of the covariances in memory. Derived: plain, balanced, transposed, and two products."""
_MOST_ENTRIES = 900
"""A budget. At a given rank that needs more, the iteration starts as in the paper."""
_DAMPING = 1 / 3
"""Balancing divides by this power of the variance. Tuned on benchmarks/designs.py. At 1/2, which
whitens each side, a strong factor is damped twice over and sinks below weaker noise."""
_WEIGHT, _RANK_WEIGHT = 1 / 2, 1 / 3
"""The powers in ``_order``, tuned on the same designs. The higher one suppresses more noise, but
each round pushes down a weaker pattern with rows and columns of its own. Ranks use the lower."""
_APART, _BETTER = 0.8, 0.5
"""The balanced loadings replace the plain ones if they lie so far from them, and gain this share
of held-out skill. Both are in units of 1/sqrt(T), and tuned on Example 1."""
_RED_PENALTY = 2.0
"""Balancing also favours small patterns of red noise, so it must gain a further share: this times
the noise's autocorrelation. Tuned on sea-level pressure and 500 hPa height."""


class HeldOutRegressions(NamedTuple):
    """Cross-validated regressions of each entry on the past, as ``(fold, lag, row, column)``.

    The entries are in the order that the other folds give, and scaled to variance 1.
    """

    slopes: Array
    """Fitted on the other folds."""
    products: Array
    """The fold's sum of present times past."""
    squares: Array
    """The fold's sum of the squared past."""
    variances: Array
    """Of the entries before they were scaled. They are the same for every lag."""

    def gain(self, slopes: Array) -> Array:
        """The squared error that forecasts by ``slopes`` save, against forecasts of zero."""
        return 2 * slopes * self.products - slopes**2 * self.squares


@dataclass(frozen=True)
class ReducedField:
    """V1' Y_t V2, where the ``bases`` V1 and V2 are principal rows and columns of the field.

    Attributes:
        values: ``(step, row, column)``.
        variances: Of each row and each column, largest first.
        grid: The shape of the whole field.
        noise_autocorrelation: That of the median entry, or zero if it is white.
        in_fold: ``(fold, step)``: one where the step is held out, and else zero.
    """

    bases: Pair
    values: Array
    variances: Pair
    lags: Lags
    grid: Rank
    noise_autocorrelation: float
    in_fold: Array

    @classmethod
    def of(cls, view: View, size: Rank = (SIZE, SIZE), folds: int = FOLDS) -> ReducedField:
        """Keep ``size`` directions of variance, or at least ``SIZE``, and any of M's outside them.

        The latter find a weak factor under many stronger patterns of white noise.
        """
        rows, cols = (
            side.vectors[:, : min(max(count, SIZE), side.numerical_rank)]
            for side, count in zip(view.contemporaneous, size, strict=True)
        )
        values = view.core(rows, cols)
        redness = _median_autocorrelation(values, view.lags)
        if values.shape[1:] != view.shape and abs(redness) < _RED_NOISE:
            rows, cols = (
                merge_bases([own, m.vectors[:, : min(_FROM_M, m.numerical_rank)]], len(own), 0.5)
                for own, m in zip((rows, cols), view.lagged, strict=True)
            )
            values = view.core(rows, cols)
        left, right = map(spectrum, moments.both_products(values, values / len(values)))
        bases = rows @ left.vectors, cols @ right.vectors
        values = left.vectors.T @ values @ right.vectors
        in_fold = np.array([fold.test for fold in time_folds(view.lags, folds)], float)
        variances = left.values, right.values
        return cls(bases, values, variances, view.lags, view.grid, redness, in_fold)

    @property
    def shape(self) -> Rank:
        return self.values.shape[1], self.values.shape[2]

    @cached_property
    def _covariances(self) -> Array:
        """``(sample, lag, past entry, present entry)``: without each fold, and last with all."""
        flat, size, folds = flatten(self.values), self.values[0].size, len(self.in_fold)
        require_memory(
            _COPIES * 8 * (folds + 1) * self.lags.order * size**2,
            f"Trying ranks up to {self.shape} at lags={self.lags.order} in {folds} folds",
            "Use fewer lags or folds, or a smaller rank.",
        )
        sums = np.zeros((folds + 1, self.lags.order, size, size))
        for lag in range(self.lags.order):
            present, past = self.lags.pairs(lag + 1)
            for fold, inside in enumerate(self.in_fold[:, present] > 0):
                sums[fold, lag] = flat[past[inside]].T @ flat[present[inside]]
        return (sums.sum(axis=0) - sums) / len(flat)

    @property
    def scales(self) -> Pair:
        """The factors that balance the rows and the columns. The weakest of each gets 1."""
        # Adding the geometric mean of the extremes keeps the weak directions below the strong.
        raised = [side + np.sqrt(side[0] * side[-1]) for side in self.variances]
        rows, cols = ((side[-1] / side) ** _DAMPING for side in raised)
        return rows, cols

    def lagged(self) -> Spectra:
        """The spectra of M1 and M2, with vectors in the view's coordinates."""
        sides = _both_ways(self._covariances[-1:], self.shape)
        rows, cols = (_project(side)[0] for side in sides)
        return self.lifted((rows, cols))

    def lifted(self, spectra: Spectra) -> Spectra:
        """Directions of the reduced field in the view's coordinates."""
        rows, cols = (Spectrum(w, self.bases[s] @ v) for s, (w, v) in enumerate(spectra))
        return rows, cols

    @cached_property
    def plain_orders(self) -> list[Spectra]:
        """Rows and columns in order of lagged covariance: without each fold, and last with all."""
        return _order(self._covariances, self.shape, _WEIGHT)

    @cached_property
    def balanced_covariances(self) -> Array:
        scales = np.outer(*self.scales).ravel()
        return self._covariances * np.outer(scales, scales)

    @cached_property
    def balanced_orders(self) -> list[Spectra]:
        """As ``plain_orders``, for counting the factors, as directions of the balanced field."""
        return _order(self.balanced_covariances, self.shape, _RANK_WEIGHT)

    @cached_property
    def regressions(self) -> tuple[HeldOutRegressions, HeldOutRegressions]:
        """The held-out regressions of the plain field and of the balanced one."""
        _ = self._covariances  # Both threads need them.
        plain, balanced = in_threads(self.held_out, (False, True))
        return plain, balanced

    @property
    def plain(self) -> HeldOutRegressions:
        return self.regressions[0]

    @property
    def balanced(self) -> HeldOutRegressions:
        return self.regressions[1]

    def held_out(self, balanced: bool, from_first: bool = False) -> HeldOutRegressions:
        """Regress each entry on its own past, or with ``from_first`` on that of the first entry."""
        orders = self.balanced_orders if balanced else self.plain_orders
        values = self.values * np.outer(*self.scales) if balanced else self.values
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
        return HeldOutRegressions(*sums)


def starting_values(
    view: View, reduced: ReducedField, rank: Rank
) -> tuple[Spectra, Balance | None]:
    """Where the iteration starts, and the scaling that it runs under, if any.

    It starts from the loadings of the reduced field. The field is balanced only if that gives
    other loadings, which forecast held-out steps clearly better.
    """
    rows, cols = (SIZE if count <= SIZE else count + SPARE_VECTORS for count in rank)
    if max(rank) > SIZE and min(rows, view.shape[0]) * min(cols, view.shape[1]) <= _MOST_ENTRIES:
        reduced = ReducedField.of(view, (rows, cols))
    if any(rank[s] > reduced.shape[s] for s in SIDES):
        return view.lagged, None
    inner = Balance((np.eye(reduced.shape[0]), np.eye(reduced.shape[1])), reduced.scales)

    def balanced(samples: slice) -> list[Spectra]:
        orders = _order(reduced.balanced_covariances[samples], reduced.shape, _WEIGHT)
        return [inner.spectra(order, -1) for order in orders]

    start, (other,), balance = reduced.plain_orders[-1], balanced(np.s_[-1:]), None
    chance = 1 / np.sqrt(len(reduced.lags))
    if max(map(distance, leading(start, rank), leading(other, rank))) > _APART * chance:
        gain = _held_out_gain(reduced, reduced.plain_orders, rank, None)
        margin = _BETTER * chance + _RED_PENALTY * abs(reduced.noise_autocorrelation)
        if _held_out_gain(reduced, balanced(np.s_[:-1]), rank, inner) > gain + margin * abs(gain):
            start, balance = other, Balance(reduced.bases, reduced.scales)
    first, second = map(_with_spare_vectors, reduced.lifted(start), rank)
    return (first, second), balance


def _held_out_gain(
    reduced: ReducedField, orders: list[Spectra], rank: Rank, balance: Balance | None
) -> float:
    """The squared error that forecasts of the common component save, summed over the folds."""
    total = 0.0
    for inside, order in zip(reduced.in_fold, orders, strict=False):
        rows, cols = leading(order, rank)
        projected = factors = rows.T @ reduced.values @ cols
        if balance:
            factors = balance.filter(0, rows).T @ reduced.values @ balance.filter(1, cols)
        total += inside @ moments.forecast_gains(factors, projected, reduced.lags)
    return float(total)


def _with_spare_vectors(side: Spectrum, rank: int) -> Spectrum:
    """Add arbitrary directions where a field of low rank has too few for the iteration."""
    values, vectors = side
    size = min(rank + SPARE_VECTORS, len(vectors))
    if vectors.shape[1] >= size:
        return side
    return Spectrum(values, merge_bases([vectors, np.eye(len(vectors), size)], size))


def _order(covariances: Array, shape: Rank, power: float) -> list[Spectra]:
    """Two rounds of the paper's iteration, for each sample.

    As the rank is not yet known, the other side is not cut off at it. Each of its directions is
    weighted by a ``power`` of its eigenvalue instead.
    """
    sides, other, found = _both_ways(covariances, shape), None, []
    for side in (0, 1, 0, 1):
        found.append(_project(sides[side], other))
        other = np.stack([v * (w / (w[0] or 1)) ** power for w, v in found[-1]])
    return list(zip(found[-2], found[-1], strict=True))


def _both_ways(covariances: Array, shape: Rank) -> Pair:
    """The covariances laid out for ``_project``, once for the rows and once for the columns.

    The axes are: sample, lag and this side's past, the other side's past, this side's present, and
    the other side's present.
    """
    (rows, cols), samples = shape, len(covariances)
    whole = covariances.reshape(samples, -1, rows, cols, rows, cols)
    flipped = whole.transpose(0, 1, 3, 2, 5, 4).reshape(samples, -1, rows, cols, rows)
    return whole.reshape(samples, -1, cols, rows, cols), np.ascontiguousarray(flipped)


def _project(covariances: Array, other: Array | None = None) -> list[Spectrum]:
    """The spectrum of M for each sample, or of M* with the other side projected onto ``other``."""
    samples, past, width, size, _ = covariances.shape
    if other is None:
        stack = covariances.swapaxes(3, 4)
    else:
        half = other.mT[:, None] @ covariances.reshape(samples, past, width, -1)
        stack = other.mT @ half.reshape(samples, -1, width).mT
    stack = stack.reshape(samples, -1, size)
    return list(map(Spectrum, *spectrum(stack.mT @ stack)))


def winsorized(series: Array) -> Pair:
    """Columns with their outliers clipped and a variance of 1, and the variance that they had."""
    tiny = np.finfo(series.dtype).tiny
    variances = np.einsum("te,te->e", series, series) / len(series) + tiny
    limit = _CLIP * np.sqrt(variances)
    clipped = np.minimum(np.maximum(series, -limit), limit)
    clipped -= clipped.mean(axis=0)
    clipped /= np.sqrt(np.einsum("te,te->e", clipped, clipped) / len(series) + tiny)
    return clipped, variances


def _median_autocorrelation(values: Array, lags: Lags) -> float:
    """The median entry's autocorrelation at its strongest lag, or zero if that is negligible.

    It is negligible within one standard error of a single series. It is also negligible within
    three of the mean over the entries, which is larger where one series runs through most of them.
    """
    series = winsorized(flatten(values))[0]
    # Removing the mean lowers every autocorrelation by 1/T.
    medians = np.median(moments.autocorrelations(series, lags), axis=1) + 1 / len(series)
    present, past = list(lags)[np.abs(medians).argmax()]
    spread = np.einsum("te,te->t", series[present], series[past]).std() / series.shape[1]
    strongest = float(max(medians, key=abs))
    return strongest if abs(strongest) > max(1, 3 * spread) / np.sqrt(len(series)) else 0.0
