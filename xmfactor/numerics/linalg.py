"""Eigenvectors, bases and distances between subspaces."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from xmfactor.numerics.types import Array, Pair, Rank

NULL = 1e-12
"""An eigenvalue below this share of the largest is rounding error."""
_BAND = 2**14
"""A budget: rows for which a small matrix apiece is held at once, which matters on a mesh."""


class Spectrum(NamedTuple):
    """Eigenvalues, largest first, and their eigenvectors as columns."""

    values: Array
    vectors: Array

    @property
    def numerical_rank(self) -> int:
        return int(np.sum(self.values > NULL * self.values.max(initial=0)))


Spectra: TypeAlias = tuple[Spectrum, Spectrum]


def spectrum(matrix: Array) -> Spectrum:
    """Decompose a positive semi-definite matrix, or each of a stack of them."""
    values, vectors = np.linalg.eigh(np.asarray(matrix, dtype=float))
    return Spectrum(np.maximum(values[..., ::-1], 0), vectors[..., ::-1])


def leading(spectra: Spectra, rank: Rank) -> Pair:
    return spectra[0].vectors[:, : rank[0]], spectra[1].vectors[:, : rank[1]]


def power_spectrum(apply: Callable[[Array], Array], start: Array, rounds: int) -> Spectrum:
    """Leading eigenpairs of an operator, by subspace iteration from the block ``start``."""
    image = start
    for _ in range(rounds):
        block = np.linalg.qr(image)[0]
        image = np.asarray(apply(block), dtype=float)
    vectors, values, _ = np.linalg.svd(image, full_matrices=False)
    return Spectrum(values, vectors)


def row_spectrum(samples: Array, count: int) -> Spectrum:
    """At least ``count`` leading eigenpairs of ``samples.T @ samples``, where it has so many."""
    size = samples.shape[1]
    if size <= max(6 * count, 200):
        return spectrum(samples.T @ samples)
    start = np.random.default_rng(0).standard_normal((size, count + 6))
    return power_spectrum(lambda b: samples.T @ (samples @ b.astype(samples.dtype)), start, 3)


def side_spectrum(sample: Array, side: int, count: int) -> Spectrum:
    """Leading eigenpairs of the row (side 0) or column covariance of ``(step, row, column)``."""
    series = np.asarray(sample if side else sample.swapaxes(1, 2), np.float32, order="C")
    values, vectors = row_spectrum(series.reshape(-1, series.shape[2]), count)
    return Spectrum(values / len(sample), vectors)


def merge_bases(blocks: list[Array], size: int, novelty: float = 1e-13) -> Array:
    """Up to ``size`` orthonormal columns that span ``blocks``, the earlier columns first.

    A column is passed over if less than the share ``novelty`` of it is new.
    """
    columns = np.hstack(blocks)
    basis = np.empty((len(columns), 0))
    for column in columns.T:
        if basis.shape[1] == min(size, len(columns)):
            break
        rest = remove_span(column, basis)
        if np.linalg.norm(rest) > novelty * np.linalg.norm(column):
            rest = remove_span(rest / np.linalg.norm(rest), basis)
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return basis


def remove_span(vectors: Array, basis: Array) -> Array:
    """The part of ``vectors`` that is orthogonal to the orthonormal ``basis``."""
    return vectors - basis @ (basis.T @ vectors)


def share_outside(vectors: Array, basis: Array) -> float:
    """Root-mean-square length of the orthonormal ``vectors`` outside ``basis``."""
    return float(np.linalg.norm(remove_span(vectors, basis)) / np.sqrt(max(vectors.shape[1], 1)))


def distance(first: Array, second: Array) -> float:
    """The paper's D-bar for orthonormal bases, from residuals so that it resolves to 1e-15."""
    if first.shape[1] < second.shape[1]:
        first, second = second, first
    return min(share_outside(first, second), 1.0)


def positive_signs(loadings: Array) -> Array:
    """The sign for each column that makes its largest entry positive."""
    return np.array([-1.0 if each[np.abs(each).argmax()] < 0 else 1.0 for each in loadings.T])


def flatten(series: Array) -> Array:
    """One row per step. Unlike ``reshape(n, -1)``, this allows empty arrays."""
    return series.reshape(len(series), math.prod(series.shape[1:]))


def row_bands(size: int) -> list[slice]:
    return [slice(first, first + _BAND) for first in range(0, size, _BAND)]


def masked_products(bases: Pair, seen: Array) -> Array:
    """Products of the maps that a row and a column direction make, over each mask's cells."""
    rows, cols = bases
    sums = reduce(
        np.add,
        (
            _pairs(rows[down]).T @ seen[..., down, across].astype(float) @ _pairs(cols[across])
            for down, across in product(row_bands(len(rows)), row_bands(len(cols)))
        ),
    )
    lead, r1, r2 = seen.shape[:-2], rows.shape[1], cols.shape[1]
    return np.asarray(
        sums.reshape(*lead, r1, r1, r2, r2).swapaxes(-3, -2).reshape(*lead, r1 * r2, r1 * r2)
    )


def _pairs(basis: Array) -> Array:
    return flatten(basis[:, :, None] * basis[:, None, :])


def principal_axes(values: Array, metric: Array | None = None) -> tuple[Array, float]:
    """The weights that give the principal components of ``values``, and their sum of squares.

    ``values`` is ``(step, series)`` and centred. ``metric`` has the inner products of the series'
    maps, if those are not orthonormal. Null components are left out.
    """
    if values.shape[1] > len(values):  # The eigenproblem of the steps is then the smaller one.
        weighted = values if metric is None else values @ metric
        axes = spectrum(weighted @ values.T)
        kept = axes.numerical_rank
        weights = weighted.T @ axes.vectors[:, :kept] / np.sqrt(axes.values[:kept])
        return weights, float(axes.values.sum())
    root = np.eye(values.shape[1])
    if metric is not None:
        sizes, directions = spectrum(metric)
        root = directions * np.sqrt(sizes)
    axes = spectrum(root.T @ (values.T @ values) @ root)
    return root @ axes.vectors[:, : axes.numerical_rank], float(axes.values.sum())


def whitening(series: Array) -> tuple[Array, Array]:
    """Weights that give principal components of variance 1, and the variances that they had."""
    axes = spectrum(series.T @ series / max(len(series), 1))
    kept = axes.numerical_rank
    return axes.vectors[:, :kept] / np.sqrt(axes.values[:kept]), axes.values[:kept]


def principal_scores(series: Array) -> Array:
    """Uncorrelated unit-variance scores of centred series, largest first, null ones dropped."""
    return np.asarray(series @ whitening(series)[0])


def ratio_rank(values: Array, largest: int) -> int:
    """The count, up to ``largest``, after which the eigenvalues drop by the greatest ratio."""
    largest = min(largest, len(values) - 1)
    if largest < 1 or values[0] <= 0:
        return 1
    floored = np.maximum(values[: largest + 1], NULL * values[0])
    return int(np.argmin(floored[1:] / floored[:-1])) + 1
