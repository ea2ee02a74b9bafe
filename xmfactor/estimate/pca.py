"""Principal components: two estimators that use no lags, and the leading EOFs of a long vector."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.estimate.iteration import SPARE_VECTORS
from xmfactor.numerics.linalg import (
    Spectra,
    Spectrum,
    flatten,
    leading,
    ratio_rank,
    row_spectrum,
    spectrum,
)
from xmfactor.numerics.types import SIDES, Array, Rank
from xmfactor.numerics.views import View
from xmfactor.passes.blocks import Block
from xmfactor.passes.reader import join_runs, join_tiles
from xmfactor.prepare.anomalies import Anomalies, prepared_slabs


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


_SKETCH_ELEMENTS, _FEWEST_SUMS = 2**21, 1024
"""Budgets. With m sums, the products between steps err by about 1/sqrt(m) of their size."""


def principal_patterns(field: Anomalies, count: int) -> Array:
    """``(cell, count)``: an orthonormal basis for about the leading EOFs, in two reads.

    The first adds the cells, with random signs, into a few thousand sums, whose principal
    components are nearly the field's. The second regresses every cell on them. It assumes that
    a few dozen patterns hold what is wanted.

    References:
        The sketch is that of Clarkson and Woodruff (2017), doi:10.1145/3019134, and the
        regression one step of Halko, Martinsson and Tropp (2011), doi:10.1137/090771806.
    """
    sketch = _sketch(field)
    series = np.zeros((*field.valid.shape, count), field.preprocessor.dtype)
    scores = np.linalg.qr(sketch @ row_spectrum(sketch, count).vectors[:, :count])[0]
    series[field.valid, : scores.shape[1]] = scores
    patterns = join_tiles(field.read("leading patterns", _regress, series, over="time"))
    return np.asarray(linalg.qr(flatten(patterns).T, overwrite_a=True, mode="economic")[0])


def _sketch(field: Anomalies) -> Array:
    steps, cells = field.shape[0], field.shape[1] * field.shape[2]
    size = min(max(_SKETCH_ELEMENTS // steps, _FEWEST_SUMS), cells)
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), field.shape[1:])
    runs = field.read("sums of cells", _sums, signs, size, over="cells")
    return np.asarray(join_runs(runs)[field.valid])


def _sums(
    values: Array, block: Block, preprocessor: Preprocessor, signs: Array, size: int
) -> Array:
    cells = np.arange(signs.size).reshape(signs.shape)[block.cells].ravel()
    entries = signs[block.cells].ravel(), cells % size, np.arange(len(cells) + 1)
    adder = sparse.csc_array(entries, (size, len(cells)), preprocessor.dtype)
    sums = np.empty((*values.shape[:2], size), preprocessor.dtype)
    for member, local, anomalies in prepared_slabs(values, block, preprocessor):
        sums[member, local] = (adder @ flatten(anomalies).T).T
    return sums


def _regress(values: Array, block: Block, preprocessor: Preprocessor, series: Array) -> Array:
    prepared = np.empty(values.shape, preprocessor.dtype)
    for member, local, anomalies in prepared_slabs(values, block, preprocessor):
        prepared[member, local] = anomalies
    # Steps that hold no data are NaN under a fixed mask, and their series are zero.
    np.nan_to_num(prepared, copy=False)
    return np.tensordot(series[block.members, block.steps], prepared, ((0, 1), (0, 1)))
