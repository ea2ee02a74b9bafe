"""The paper's iterative projection, and a scaling that protects it from strong white noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xmfactor.numerics import moments
from xmfactor.numerics.linalg import Spectra, Spectrum, power_spectrum, remove_span, spectrum
from xmfactor.numerics.types import SIDES, Array, Pair, Rank
from xmfactor.numerics.views import View

SPARE_VECTORS = 4
"""A subspace iteration carries so many vectors beyond the rank, to converge faster. A budget."""


class Stop(NamedTuple):
    """When to stop iterating."""

    tol: float
    max_iter: int
    by_size: bool = False
    """Weight each loading's movement by its factors' size, and so measure the common component."""


@dataclass(frozen=True)
class Eigenbasis:
    """Ordered directions for the rows and the columns. The loadings are the leading ones."""

    spectra: Spectra
    changes: tuple[float, ...] = ()
    """How far the loadings moved in each iteration."""
    converged: bool = True


@dataclass(frozen=True)
class Balance:
    """A scaling of the field that damps its rows and columns of most variance.

    White noise adds only sampling error to M, but that error grows with the noise and can outrank
    a weak factor. Scaling rows and columns keeps the form of the model, with the loadings scaled
    alike. So the iteration can run on a field in which no direction dominates. This is not in the
    paper.
    """

    axes: Pair
    """For each side, the orthonormal directions that are scaled. The rest is left as it is."""
    scales: Pair

    def times(self, side: int, vectors: Array, power: int = 1) -> Array:
        """Multiply ``vectors``, shaped ``(position, vector)``, by a power of the scaling."""
        axes = self.axes[side]
        return vectors + (axes * (self.scales[side] ** power - 1)) @ (axes.T @ vectors)

    def basis(self, side: int, vectors: Array, power: int = 1) -> Array:
        """``times``, made orthonormal with the columns in the same order."""
        return np.linalg.qr(self.times(side, vectors, power))[0]

    def spectra(self, spectra: Spectra, power: int) -> Spectra:
        """Carry directions to the balanced field with ``power=1``, or back with -1."""
        rows, cols = (Spectrum(w, self.basis(s, v, power)) for s, (w, v) in enumerate(spectra))
        return rows, cols

    def filter(self, side: int, loadings: Array) -> Array:
        """W with W'A = I, which gives the factors by least squares on the balanced field."""
        weighted = self.times(side, loadings, 2)
        return weighted @ np.linalg.inv(loadings.T @ weighted)

    def along(self, view: View, side: int, other: Array) -> Array:
        """``view.along`` for the balanced field."""
        series = view.along(side, self.times(1 - side, other))
        flat = series.reshape(-1, series.shape[2])
        axes = self.axes[side].astype(series.dtype)
        change = (self.scales[side] - 1).astype(series.dtype)
        return (flat + (flat @ axes * change) @ axes.T).reshape(series.shape)


def iterate(
    view: View, start: Spectra, rank: Rank, stop: Stop, balance: Balance | None = None
) -> Eigenbasis:
    """Take A from the M1* of Y P and P from the M2* of Y'A in turn, until neither moves.

    It assumes that the noise is white, so that lagged covariances lie within the loadings. With
    ``balance`` it runs on the balanced field, whose eigenvalues it then returns. The eigenvectors
    are always directions of the field itself.

    References:
        Gao and Tsay (2025), doi:10.1109/TIT.2025.3594536: Section 2 and Algorithm 1, steps 3-13.
    """
    spectra, changes = list(balance.spectra(start, 1) if balance else start), []
    for _ in range(stop.max_iter):
        moved = 0.0
        for side in SIDES:
            before, other = spectra[side].vectors, spectra[1 - side].vectors[:, : rank[1 - side]]
            series = balance.along(view, side, other) if balance else view.along(side, other)
            spectra[side] = _lagged_spectrum(view, series, before[:, : rank[side] + SPARE_VECTORS])
            moved = max(moved, _movement(before[:, : rank[side]], spectra[side], stop.by_size))
        changes.append(moved)
        if moved < stop.tol:
            break
    found = spectra[0], spectra[1]
    found = balance.spectra(found, -1) if balance else found
    return Eigenbasis(found, tuple(changes), changes[-1] < stop.tol)


def _lagged_spectrum(view: View, series: Array, start: Array) -> Spectrum:
    """All of M*'s spectrum for a field in memory, and else its leading part, from ``start``."""
    if view.is_held:
        return spectrum(moments.side_product(*moments.lagged_factors(series, view.lags)))
    return power_spectrum(partial(moments.apply_lagged, series, view.lags), start, 2)


def _movement(before: Array, after: Spectrum, by_size: bool) -> float:
    """The distance from ``before`` to the leading vectors of ``after``, less rounding error."""
    # The eigenvectors of a zero eigenvalue are arbitrary, and would never settle.
    count = min(before.shape[1], after.numerical_rank)
    if not count:
        return 0.0
    values = after.values[:count]
    outside = np.sum(remove_span(after.vectors[:, :count], before) ** 2, axis=0)
    distance = np.sqrt(np.average(outside, weights=np.sqrt(values) if by_size else None))
    return float(distance - np.finfo(float).eps * values[0] / values[-1])
