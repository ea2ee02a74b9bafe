"""Two-way projected PCA: filters that pass the factors and block strong white noise."""

from __future__ import annotations

from itertools import product

import numpy as np

from xmfactor.core.lags import Lags
from xmfactor.core.linalg import (
    Array,
    Pair,
    Rank,
    Spectra,
    flatten,
    principal_scores,
    ratio_rank,
    remove_span,
    spectrum,
)
from xmfactor.core.moments import both_products
from xmfactor.core.views import View

LARGEST_NOISE_RANK = 6
_WORTHWHILE = 2e-3
"""The share of the factors' variance that one more noise direction must remove."""
_NEGLIGIBLE = 0.02
"""A predictable share of the removed part that is too small to object to."""


def noise_filter(loadings: Array, noise: Array) -> Array:
    """W with W'A = I and W'U = 0, for loadings A and noise directions U.

    This is the paper's B2* (A'B2*)^-1, since B2* spans (I - UU')A.
    """
    clean = remove_span(loadings, noise)
    return clean @ np.linalg.pinv(clean.T @ clean, rcond=1e-15, hermitian=True)


def noise_filters(loadings: Pair, noise: Spectra, noise_rank: Rank) -> Pair:
    rows, cols = (
        noise_filter(side, directions.vectors[:, :count])
        for side, directions, count in zip(loadings, noise, noise_rank, strict=True)
    )
    return rows, cols


def safe_noise_rank(view: View, loadings: Pair, noise: Spectra) -> Rank:
    """The noise rank that leaves the factors least variance while removing only white noise.

    Every filter passes the true factors whole, so less variance means less noise. That
    argument fails where the noise is red or the loadings are off, and the removed part is
    then predictable: such filters are passed over. Variances that differ only by chance are
    decided in favour of the strong patterns that the residual itself shows.
    """
    spans, filters = [], []
    for side, directions in zip(loadings, noise, strict=True):
        count = min(LARGEST_NOISE_RANK, len(side) - side.shape[1], directions.numerical_rank)
        span = np.linalg.qr(np.hstack([side, directions.vectors[:, :count]]))[0]
        spans.append(span)
        filters.append(
            [span.T @ noise_filter(side, directions.vectors[:, :k]) for k in range(count + 1)]
        )
    core = view.core(spans[0], spans[1])
    flat = flatten(core)
    covariance = flat.T @ flat

    def combined(rank: Rank) -> Array:
        return np.kron(filters[0][rank[0]], filters[1][rank[1]])

    def cost(rank: Rank) -> float:
        weights = combined(rank)
        return float(np.sum(weights * (covariance @ weights))) * (1 + _WORTHWHILE * sum(rank))

    plain = flat @ combined((0, 0))

    def is_safe(rank: Rank) -> bool:
        kept = flat @ combined(rank)
        removed = plain - kept
        return np.sum(removed**2) < np.sum(plain**2) and _is_white(removed, kept, view.lags)

    candidates = [(i, j) for i, j in product(range(len(filters[0])), range(len(filters[1])))]
    least = next(rank for rank in sorted(candidates, key=cost) if rank == (0, 0) or is_safe(rank))
    shown = _residual_rank(core[:, loadings[0].shape[1] :, loadings[1].shape[1] :])
    if shown is None or not is_safe(shown):
        return least
    excess = np.sum((flat @ combined(shown)) ** 2 - (flat @ combined(least)) ** 2, axis=1)
    return shown if excess.sum() <= 2.5 * np.linalg.norm(excess) else least


def _residual_rank(residual: Array) -> Rank | None:
    """How many rows and columns of the two-way residual stand clear of the rest, if any do."""
    counts = []
    for covariance in both_products(residual, residual) if residual.size else ():
        values = spectrum(covariance).values
        count = ratio_rank(values, len(values))
        if count < len(values) and values[count - 1] > 3 * values[count]:
            counts.append(count)
    return (counts[0], counts[1]) if len(counts) == 2 else None


def _is_white(removed: Array, kept: Array, lags: Lags) -> bool:
    """Whether ``removed`` is unpredictable, both from its own past and from that of ``kept``."""
    present, past = lags.pairs(1)
    variances = np.linalg.eigvalsh(removed.T @ removed / len(removed))
    total, spread = variances.sum(), np.sqrt(np.sum(variances**2))
    own = np.sum(removed[present] * removed[past]) / len(present)
    if abs(own) > max(4 * spread / np.sqrt(len(present)), np.sqrt(_NEGLIGIBLE) * total):
        return False
    scores = principal_scores(kept)[past, : max(1, len(past) // 10)]
    count = scores.shape[1]
    explained = np.sum((scores.T @ removed[present] / len(present)) ** 2)
    by_chance = (count * total + 5 * np.sqrt(2 * count) * spread) / len(present)
    return bool(explained <= by_chance + _NEGLIGIBLE * total)
