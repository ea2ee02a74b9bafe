"""The two contemporaneous methods that the paper compares with.

Both take loadings from covariances at lag zero, and so assume that no noise is as strong as the
factors.

References:
    Chen and Fan's alpha-PCA, and Yu, He, Kong and Zhang's projected estimator, as compared in
    Section 4 of Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536.
"""

from __future__ import annotations

import numpy as np

from xmfactor.estimate.iteration import SPARE_VECTORS
from xmfactor.numerics.linalg import Spectra, Spectrum, leading, ratio_rank, row_spectrum, spectrum
from xmfactor.numerics.types import SIDES, Array, Rank
from xmfactor.numerics.views import View


def alpha_pca(view: View, mean: Array, alpha: float) -> Spectra:
    """Chen and Fan's eigenvectors of (1 + alpha) mean mean' + covariance."""
    if alpha == -1:
        return view.variance

    def of(side: int) -> Spectrum:
        values, vectors = view.variance[side]
        level = mean.T if side else mean
        return spectrum((vectors * values) @ vectors.T + (1 + alpha) * level @ level.T)

    return of(0), of(1)


def _projected_variance(view: View, side: int, other: Array, count: int) -> Spectrum:
    samples = view.along(side, other).reshape(-1, view.shape[side]) / np.sqrt(len(view.lags))
    if view.is_held:
        return spectrum(samples.T @ samples)
    return row_spectrum(samples, count + SPARE_VECTORS)


def projected_pca(view: View, rank: Rank) -> Spectra:
    """One simultaneous update of both sides, as in Yu, He, Kong and Zhang."""
    rows, cols = leading(view.variance, rank)
    return _projected_variance(view, 0, cols, rank[0]), _projected_variance(view, 1, rows, rank[1])


def projected_pca_rank(view: View, largest: Rank) -> Rank:
    """Their rank rule: eigenvalue ratios of the projected covariances, updated in turn."""
    rank = list(largest)
    for _ in range(10):
        before = list(rank)
        for side in SIDES:
            other = view.variance[1 - side].vectors[:, : rank[1 - side]]
            values = _projected_variance(view, side, other, largest[side]).values
            rank[side] = ratio_rank(values, largest[side])
        if rank == before:
            break
    return rank[0], rank[1]
