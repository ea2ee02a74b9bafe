"""Sampling errors of the loadings (the paper's Theorem 5) and of their eigenvalues."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.estimate.algorithm import Loadings
from xmfactor.estimate.options import Options
from xmfactor.estimate.solvers import is_long_vector
from xmfactor.numerics.linalg import flatten, merge_bases, remove_span
from xmfactor.numerics.moments import lagged_weights, side_product
from xmfactor.numerics.types import Array, Pair
from xmfactor.numerics.views import Core, View

_BAND_ELEMENTS = 2**19
"""The values that are worked on at once. A budget: about what the processor's cache holds."""
_QUIET = 4
"""Directions beyond the other side's loadings in which the noise is measured. A budget."""
_LONGEST_LAG = 500
"""Autocovariances are summed to this lag. Derived: an AR(1) of 0.99 has then decayed to 1%."""
_EQUAL_EIGENVALUES = 2.45
"""Derived: the 95% point of the Rayleigh law, which the gap between two equal ones follows."""


class SideErrors(NamedTuple):
    """The sampling errors of the row loadings, or of the column loadings."""

    covariance: Array | None
    """(estimator, position, factor, factor): for white residuals, then for red ones."""
    unresolved: Array
    """Per factor: its eigenvalue does not differ significantly from a neighbour's."""
    weights: Array | None = None
    """(step, factor). A long vector has these in place of a covariance, for ``cell_errors``."""


def side_errors(view: View, found: Loadings, pair: Pair, options: Options, side: int) -> SideErrors:
    """The error of one side of ``pair``, which is ``found.pair(view)``, given the other side.

    The eigenvector equation makes the error a time mean of residual times weight, whose variance
    is estimated directly. For white residuals that is Theorem 5. For red ones it is summed over
    overlapping windows, and the square of the estimated bias is added. Errors within the loadings'
    own span are a rotation of the factors, and are left out. The ranks are assumed to be right.

    References:
        Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536: Theorem 5.
    """
    loadings, other, steps = pair[side], pair[1 - side], len(view.lags)
    if not loadings.size:
        return SideErrors(np.zeros((2, view.grid[side], 0, 0)), np.zeros(0, bool))
    if options.method in ("one-step", "alpha-pca"):
        # These use the whole of the other side, of which the leading part matters.
        other = merge_bases([other, view.variance[1 - side].vectors], len(other.T) + 8, 0.1)
    iterated, own = view.along(side, other), loadings
    series = iterated
    if balance := found.balance:
        other, own = balance.basis(1 - side, other), balance.basis(side, loadings)
        iterated = balance.along(view, side, other)
        series = view.along(side, balance.times(1 - side, other))
    factors, scores = series @ loadings.astype(series.dtype), iterated @ own.astype(series.dtype)
    weights = lagged_weights(iterated, view.lags, own) if options.uses_lags else scores
    terms = np.einsum("tia,tia->ta", scores, weights).astype(float)
    inverse = np.linalg.pinv(side_product(factors, weights).astype(float) / steps)
    width = andrews_width(factors)
    values = found.basis.spectra[side].values[len(own.T) - 1 :]
    drop = values[1] / values[0] if values[1:].any() else 0.0
    close = unresolved(terms, drop, width, options.uses_lags)
    weights = weights @ inverse.astype(series.dtype)
    if isinstance(view, Core) and is_long_vector(view.grid) and view.grid[side] > 1:
        # Only the part of the weights that the core's own series span reaches the cells.
        span = np.linalg.qr(series[:, 0].astype(float))[0]
        return SideErrors(None, close, span @ (span.T @ weights[:, 0]))
    covariance = _covariances(view, side, series, loadings, weights, width)
    if options.method == "iterative":
        bias = view.lift(side, _bias(view, side, found, series, iterated, terms.mean(axis=0)))
        covariance[1] += bias[:, :, None] * bias[:, None, :]
    return SideErrors(covariance, close)


def cell_errors(weights: Array, variance: Array, persistence: Array) -> Pair:
    """A long vector's covariances, as a size for each cell times one shape: for each estimator.

    Most of its loadings' error lies outside its core. So each cell's residual is taken to be
    independent of the weights, with its own ``variance``, and white or an AR(1) of its own
    ``persistence``. The shape is that of the mean persistence. Red noise's bias is left out.
    """
    steps, slopes = len(weights), np.linspace(-0.99, 0.99, 45)
    white, lags = weights.T @ weights / steps**2, np.arange(1, min(steps, _LONGEST_LAG))
    lagged = np.stack([weights[lag:].T @ weights[:-lag] for lag in lags]) / steps**2

    def red(slope: float) -> Array:
        return np.asarray(white + np.tensordot(slope**lags, lagged + lagged.mT, 1))

    shape = red(float(np.sum(variance * persistence) / (variance.sum() or 1)))
    ratios = [np.mean(np.diag(red(slope)) / np.maximum(np.diag(shape), 1e-300)) for slope in slopes]
    sizes = np.stack([variance, variance * np.interp(persistence, slopes, ratios)])
    return sizes, np.stack([white, shape])


def _covariances(
    view: View, side: int, series: Array, loadings: Array, weights: Array, width: int
) -> Array:
    """For each position, the covariance of the mean of residual times weight."""
    steps, count = len(series), loadings.shape[1]
    own = loadings.astype(series.dtype)
    factors = series @ own

    def sums(band: slice) -> list[Array]:
        influence = (series[:, :, band] - factors @ own[band].T).swapaxes(1, 2) @ weights
        return [_window_sums(influence, window) for window in (1, width)]

    if isinstance(view, Core):
        # A core is small enough for the covariance between its rows, which lifts to the grid.
        basis = view.bases[side]
        pairs = flatten(basis[:, :, None] * basis[:, None, :])
        grams = [flatten(part).T @ flatten(part) for part in sums(slice(None))]
        inner = np.reshape(grams, (2, len(own), count, len(own), count)).swapaxes(2, 3)
        return (pairs @ inner.reshape(2, -1, count**2)).reshape(2, -1, count, count) / steps**2
    covariance = np.empty((2, len(own), count, count))
    height = max(1, _BAND_ELEMENTS // (steps * count))
    for first in range(0, len(own), height):
        band = slice(first, first + height)
        for estimator, part in enumerate(sums(band)):
            by_position = np.ascontiguousarray(part.swapaxes(0, 1))
            covariance[estimator, band] = by_position.swapaxes(1, 2) @ by_position / steps**2
    return covariance


def _bias(
    view: View, side: int, found: Loadings, series: Array, iterated: Array, values: Array
) -> Array:
    """How far noise that overlaps the loadings pulls them, to first order.

    Red noise adds its own lagged covariance to the factors'. Any noise adds its covariance to M,
    times the sampling variance of a lagged covariance. Neither can be seen in the columns that hold
    the factors. They are measured in the next few columns, and scaled to the size of the residual.
    That assumes noise with the same row structure in every column. It is not in the paper.
    """
    pair, lags, steps = found.pair(view), view.lags, len(series)
    loadings, count = pair[side], pair[1 - side].shape[1]
    beyond = found.basis.spectra[1 - side].vectors[:, count : count + _QUIET]
    if not beyond.size:
        return np.zeros(loadings.shape)
    quiet = view.along(side, beyond)
    reader = loadings
    if balance := found.balance:
        reader = balance.times(side, balance.basis(side, loadings))
    # Scores are the factors in the order of ``values``, times this triangular matrix.
    mixing = loadings.T @ reader
    scores, noise = (part @ reader.astype(part.dtype) for part in (series, quiet))

    def size(part: Array) -> float:
        inside = part @ loadings.astype(part.dtype)
        return max(float(np.vdot(part, part) - np.vdot(inside, inside)), 0.0)

    pull = side_product(quiet, noise) * lags.order * float(np.vdot(iterated, iterated)) / steps**3
    for present, past in lags:
        memory = np.einsum("tia,tia->a", scores[present], scores[past]) / steps / count
        pull = pull + side_product(quiet[present], noise[past]) / steps * memory
    scale = size(series) / size(quiet) if size(quiet) else 0.0
    relative = scale * remove_span(pull, loadings) / np.maximum(values, 1e-300)
    return np.clip(relative @ mixing.T, -1, 1)


def unresolved(terms: Array, drop: float, width: int, squared: bool) -> Array:
    """North's rule: which eigenvalues cannot be told from a neighbour's, at the 5% level.

    The eigenvalues are the means of ``terms``, shaped ``(step, factor)``, and the next one is
    ``drop`` times the last. Their errors come from the spread of the terms over windows of
    ``width`` steps. An eigenvalue of M is a ``squared`` covariance, which doubles its relative
    error. It assumes that different eigenvalues err independently.

    References:
        After North et al. (1982), "Sampling Errors in the Estimation of Empirical Orthogonal
        Functions", Monthly Weather Review 110, 699-706, as NCL's eofunc_north documents it.
    """
    values = np.maximum(terms.mean(axis=0), 1e-300)
    errors = np.linalg.norm(_window_sums(terms - values, width), axis=0) / len(terms)
    # Compare ratios: a large eigenvalue's error can exceed it, yet not bring it near the next.
    relative = np.minimum(errors * (2 if squared else 1), 1e3 * values) / values
    gaps = np.abs(np.diff(np.log(np.append(values, max(drop * values[-1], 1e-300)))))
    close = gaps < _EQUAL_EIGENVALUES * np.hypot(relative, np.append(relative[1:], relative[-1]))
    close[-1] &= drop > 0
    return np.asarray(close | np.append(False, close[:-1]))


def andrews_width(factors: Array) -> int:
    """The window for a mean of residual times factor, if both are as persistent as the factors.

    That is 1.1447 (aT)^(1/3), with a = 4 s^2 / (1 - s^2)^2 for an AR(1) of slope s.

    References:
        The rule for the Bartlett kernel of Andrews (1991), Econometrica 59, 817-858,
        doi:10.2307/2938229, which R's sandwich and cointReg also implement.
    """
    steps = len(factors)
    memory = float(np.vdot(factors[1:], factors[:-1])) / max(
        float(np.vdot(factors, factors)), 1e-300
    )
    slope = min(memory**2, 0.95)
    width = 1.1447 * (4 * slope**2 / (1 - slope**2) ** 2 * steps) ** (1 / 3)
    return int(np.clip(np.ceil(width), 2, max(2, steps // 10)))


def _window_sums(series: Array, width: int) -> Array:
    """Scaled sums over windows of steps. Their squares add to the batch-means variance."""
    if width == 1:
        return series
    stride = max(1, width // 4)
    padding = np.zeros((-len(series) % stride, *series.shape[1:]), series.dtype)
    blocks = np.concatenate([series, padding]).reshape(-1, stride, *series.shape[1:]).sum(axis=1)
    span = width // stride
    sums = np.zeros((len(blocks) + span - 1, *series.shape[1:]), series.dtype)
    for offset in range(span):
        sums[offset : offset + len(blocks)] += blocks
    return sums / span**0.5
