"""Views of a field: the whole of it, its core, or its projections from one read.

Each solver has its own kind of view. All kinds compute the same quantities, exactly or nearly, so
Algorithm 1 is written once. Side 0 is the rows, and side 1 the columns.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property, partial

import numpy as np

from xmfactor.numerics import moments
from xmfactor.numerics.lags import Index, Lags
from xmfactor.numerics.linalg import (
    Spectra,
    Spectrum,
    flatten,
    merge_bases,
    power_spectrum,
    remove_span,
    row_spectrum,
    spectrum,
)
from xmfactor.numerics.types import Array, Pair

_INSTRUMENTS = 16
"""A streamed M takes covariances with at least so many components of the past. A budget."""
_NOISE_INSTRUMENTS = 8
"""A core's S takes covariances with so many rows, and columns, of the residual. A budget."""


class View(ABC):
    """A centred field without gaps, shaped ``(step, row, column)``."""

    lags: Lags
    shape: tuple[int, int]
    sees_all = True
    """Whether the spectra are whole, and not just their leading parts."""
    is_held = False
    """Whether the values are in memory, so that M* can be formed whole."""
    has_moments = True
    """Whether M is worth computing just to report its eigenvalues."""

    @property
    def grid(self) -> tuple[int, int]:
        """The shape of the field. ``shape`` is that of the coordinates that the view works in."""
        return self.shape

    def lift(self, side: int, vectors: Array) -> Array:
        """Directions in the view's coordinates as directions on the grid."""
        return vectors

    @abstractmethod
    def along(self, side: int, other: Array) -> Array:
        """Project the other side onto ``other``: ``(step, its columns, length of side)``."""

    @abstractmethod
    def core(self, rows: Array, cols: Array) -> Array:
        """``rows' Y_t cols`` for every step, in double precision."""

    @property
    @abstractmethod
    def variance(self) -> Spectra:
        """Spectra of the contemporaneous row and column covariances."""

    @property
    def contemporaneous(self) -> Spectra:
        """Leading directions of variance on which to run a statistical test."""
        return self.variance

    @property
    @abstractmethod
    def lagged(self) -> Spectra:
        """Spectra of M1 and M2."""

    @abstractmethod
    def noise(self, loadings: Pair) -> Spectra:
        """Spectra of S1 and S2."""

    @property
    def is_complete(self) -> bool:
        """Whether every projection is exact."""
        return True

    def rotated(self, spectra: Spectra) -> Array:
        """The field in the order of ``spectra``, as far as they go."""
        return self.core(spectra[0].vectors, spectra[1].vectors)

    def exact_filters(self, filters: Pair, loadings: Pair) -> Pair:
        """The nearest filters whose output this view holds exactly."""
        return filters


def _spectra(matrices: Pair) -> Spectra:
    return spectrum(matrices[0]), spectrum(matrices[1])


class Whole(View):
    """The field itself."""

    is_held = True

    def __init__(self, values: Array, lags: Lags) -> None:
        self.values, self.lags = values, lags
        self.shape = values.shape[1], values.shape[2]

    def along(self, side: int, other: Array) -> Array:
        return other.T @ (self.values if side else self.values.swapaxes(1, 2))

    def core(self, rows: Array, cols: Array) -> Array:
        return rows.T @ self.values @ cols

    @cached_property
    def variance(self) -> Spectra:
        return _spectra(moments.both_products(self.values, self.values / len(self.values)))

    @cached_property
    def lagged(self) -> Spectra:
        return _spectra(moments.both_products(*moments.lagged_factors(self.values, self.lags)))

    def noise(self, loadings: Pair) -> Spectra:
        residual = moments.two_way_residual(self.values, loadings)
        return _spectra(moments.both_products(*moments.noise_factors(self.values, residual)))


class Core(Whole):
    """V1' Y_t V2 for a few dozen leading rows V1 and columns V2, in their coordinates.

    Second moments are taken in single precision. The largest entries come first, so that each
    moment keeps its own relative precision.
    """

    sees_all = has_moments = False

    def __init__(self, values: Array, bases: Pair, lags: Lags) -> None:
        super().__init__(values, lags)
        self.bases = bases
        self._single = Whole(values.astype(np.float32, copy=False), lags)

    @property
    def grid(self) -> tuple[int, int]:
        return len(self.bases[0]), len(self.bases[1])

    def lift(self, side: int, vectors: Array) -> Array:
        basis = self.bases[side]
        return (basis @ vectors.astype(basis.dtype)).astype(float, copy=False)

    def along(self, side: int, other: Array) -> Array:
        return self._single.along(side, other.astype(np.float32))

    def core(self, rows: Array, cols: Array) -> Array:
        dtype = self.values.dtype
        return super().core(rows.astype(dtype), cols.astype(dtype)).astype(float, copy=False)

    @cached_property
    def variance(self) -> Spectra:
        return self._single.variance

    @cached_property
    def lagged(self) -> Spectra:
        return self._single.lagged

    def noise(self, loadings: Pair) -> Spectra:
        """From the residual's leading rows and columns, where any strong noise lies."""
        rows, cols = (
            merge_bases([side, variance.vectors], side.shape[1] + _NOISE_INSTRUMENTS, 0.1)
            for side, variance in zip(loadings, self.variance, strict=True)
        )
        residual = self.core(rows[:, loadings[0].shape[1] :], cols[:, loadings[1].shape[1] :])
        weights = (flatten(residual) / len(residual)).astype(np.float32)
        stack = (weights.T @ flatten(self._single.values)).astype(float).reshape(-1, *self.shape)
        return _spectra(moments.both_products(stack, stack))


class Cross(View):
    """A cross approximation: the field less the part outside both the row and the column basis.

    ``strips[0]`` is (Y_t V2)' and ``strips[1]`` is V1' Y_t. A projection is exact when either
    of its sides lies within its basis, and wrong only to second order when both nearly do.
    """

    sees_all = False

    def __init__(self, strips: Pair, bases: Pair, lags: Lags) -> None:
        self.strips, self.bases, self.lags = strips, bases, lags
        self.shape = len(bases[0]), len(bases[1])
        self.dtype = strips[0].dtype

    def _times(self, series: Array, vectors: Array) -> Array:
        flat, right = series.reshape(-1, series.shape[2]), vectors.astype(self.dtype)
        # BLAS is quicker with a narrow matrix on the left.
        product = (right.T @ flat.T).T if right.shape[1] < len(right) else flat @ right
        return np.ascontiguousarray(product).reshape(*series.shape[:2], vectors.shape[1])

    @cached_property
    def centre(self) -> Array:
        """V1' Y_t V2."""
        return self._times(self.strips[1], self.bases[1])

    def along(self, side: int, other: Array) -> Array:
        inside = (other.T @ self.bases[1 - side]).astype(self.dtype) @ self.strips[side]
        outside = self._times(self.strips[1 - side], remove_span(other, self.bases[1 - side]))
        inside += self._times(np.ascontiguousarray(outside.swapaxes(1, 2)), self.bases[side].T)
        return inside

    def core(self, rows: Array, cols: Array) -> Array:
        inside = (rows.T @ self.bases[0]) @ self._times(self.strips[1], cols)
        outside = self._times(self.strips[0], remove_span(rows, self.bases[0]))
        return inside + outside.swapaxes(1, 2) @ (self.bases[1].T @ cols)

    def _covariance_spectra(self, series: Array) -> Spectra:
        """Spectra of the squared covariances between the strips and ``series``."""
        weights = (series / len(series)).astype(self.dtype)

        def of(side: int) -> Spectrum:
            stack = (weights.T @ flatten(self.strips[side])).reshape(-1, self.shape[side])
            return row_spectrum(stack.astype(float), self.bases[side].shape[1])

        return of(0), of(1)

    @cached_property
    def variance(self) -> Spectra:
        if self.is_complete:
            rows, cols = self.bases
            whole = (
                rows @ self.strips[1] if len(rows) == len(rows.T) else (cols @ self.strips[0]).mT
            )
            return Whole(whole, self.lags).variance

        def of(side: int) -> Spectrum:
            # The Nystrom form needs one sweep over the strip where iterating needs several.
            centre = self.centre if side else self.centre.swapaxes(1, 2)
            own = spectrum(moments.side_product(centre, centre))
            strip = self.strips[side].reshape(-1, self.shape[side])
            image = (centre.reshape(len(strip), -1).T @ strip).T
            kept = own.values > 10 * np.finfo(self.dtype).eps * own.values[0]
            root = image @ (own.vectors[:, kept] / np.sqrt(own.values[kept]))
            vectors, values, _ = np.linalg.svd(root, full_matrices=False)
            return Spectrum(values**2 / len(centre), vectors)

        return of(0), of(1)

    @cached_property
    def lagged(self) -> Spectra:
        centre = flatten(self.centre)
        earlier = []
        for lag in range(1, self.lags.order + 1):
            past = self.lags.shifted(centre, lag)
            earlier.append(past @ self._strongest(centre.T @ past / len(past)))
        return self._covariance_spectra(np.hstack(earlier))

    def _strongest(self, samples: Array) -> Array:
        """The directions that hold most of the sum of squares of ``samples``."""
        count = max(_INSTRUMENTS, 4 * max(basis.shape[1] for basis in self.bases) // 3)
        return row_spectrum(samples, count).vectors[:, :count].astype(samples.dtype)

    def noise(self, loadings: Pair) -> Spectra:
        rows, cols = (
            spectrum(basis.T @ side @ side.T @ basis).vectors[:, : side.shape[1]]
            for basis, side in zip(self.bases, loadings, strict=True)
        )
        residual = flatten(moments.two_way_residual(self.centre, (rows, cols)))
        return self._covariance_spectra(residual @ self._strongest(residual))

    def rotated(self, spectra: Spectra) -> Array:
        rows, cols = (
            basis @ merge_bases([basis.T @ side.vectors, np.eye(basis.shape[1])], basis.shape[1])
            for basis, side in zip(self.bases, spectra, strict=True)
        )
        return self.core(rows, cols)

    def persistent_directions(self, side: int, n_random: int, count: int) -> Array:
        """Directions of lagged covariance, as the other basis's last ``n_random`` see it.

        Each projection with its own past shows a weak factor soonest. M*, which pairs all of
        them, also shows those whose covariances cancel in that sum.
        """
        series = np.ascontiguousarray(self.strips[side][:, -n_random:])

        def symmetric(present: Index, past: Index, block: Array) -> Array:
            reduced = self._times(series, block)
            weights = np.zeros_like(reduced)
            weights[present] += reduced[past]
            weights[past] += reduced[present]
            return moments.side_product(series, weights) / len(series)

        def own_past(block: Array) -> Array:
            # Squared lag by lag, or an alternating factor would cancel itself.
            return np.sum([symmetric(*lag, symmetric(*lag, block)) for lag in self.lags], axis=0)

        start = np.random.default_rng(0).standard_normal((self.shape[side], count + 3))
        own = power_spectrum(own_past, start, 2).vectors
        paired = power_spectrum(
            partial(moments.apply_lagged, series, self.lags), own + start / 100, 2
        )
        return merge_bases([own[:, :count], paired.vectors[:, :count]], 2 * count, 0.5)

    @property
    def is_complete(self) -> bool:
        return any(basis.shape[0] == basis.shape[1] for basis in self.bases)

    @property
    def contemporaneous(self) -> Spectra:
        """The directions of variance within the bases, where every projection is exact."""
        if self.is_complete:
            return self.variance
        spectra = _spectra(moments.both_products(self.centre, self.centre / len(self.lags)))
        kept = [values >= np.finfo(self.dtype).eps * values[0] for values, _ in spectra]
        rows, cols = (
            Spectrum(w[kept[s]], self.bases[s] @ v[:, kept[s]]) for s, (w, v) in enumerate(spectra)
        )
        return rows, cols

    def exact_filters(self, filters: Pair, loadings: Pair) -> Pair:
        if self.is_complete:
            return filters
        inside = self.bases[1] @ (self.bases[1].T @ filters[1])
        return filters[0], inside @ np.linalg.inv(loadings[1].T @ inside)
