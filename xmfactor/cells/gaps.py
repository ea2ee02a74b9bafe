"""Estimates for masked and missing cells.

Zeros will not do: a coastline is not separable, so it leaks into the loadings. The fill has to
carry the strong noise as well as the factors, or the noise filters would not cancel it. It
therefore comes from the leading rows and columns of all the variance, whatever the ranks.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from xmfactor.numerics.lags import spread_out
from xmfactor.numerics.linalg import (
    flatten,
    masked_products,
    row_bands,
    row_spectrum,
    side_spectrum,
)
from xmfactor.numerics.moments import side_product
from xmfactor.numerics.types import SIDES, Array, Pair

_LARGEST_SIDE = 12
"""Directions of the model on each side. This and the next three are budgets."""
_PATTERNS = 24
"""How many leading patterns stand for a sample under a fixed mask."""
_MOVING_STEPS = 240
"""How many steps stand for a sample whose gaps move."""
_MAX_ROUNDS = 80
_COOLING = 0.15
"""The noise level falls by this factor at a time. This and the next three are tuned on Example 1
under land, and on real grids with land added."""
_SETTLED = 0.3
"""The fill has settled at a noise level once it moves by less than this share of it."""
_PATIENCE = 3
"""The most rounds at one noise level."""
_RESTRAINT = 0.5
"""The ridge on a row's loadings, as a share of the noise level."""


@dataclass(frozen=True)
class GapFiller:
    """The posterior mean of a separable Gaussian model, given the observed cells of one step."""

    bases: Pair
    ridge: Array
    """Noise variance over prior variance, for each pair of a row and a column direction."""

    def model(self, values: Array, missing: Array) -> Array:
        """The modelled field. ``values`` is zero where ``missing``, one mask or one per step."""
        rows, cols = (basis.astype(values.dtype) for basis in self.bases)
        return rows @ self.core(rows.T @ values @ cols, missing).astype(values.dtype) @ cols.T

    def core(self, projected: Array, missing: Array) -> Array:
        """The model's coefficients, from the zero-filled steps projected onto the bases."""
        seen = flatten(projected)
        masks = missing.reshape(-1, *missing.shape[-2:])
        # Gaps last and recur, so many steps share a mask, and with it a matrix.
        sharing = defaultdict(list)
        for step, mask in enumerate(np.packbits(flatten(masks), axis=1)):
            sharing[mask.tobytes()].append(step)
        normals = masked_products(self.bases, ~masks[[steps[0] for steps in sharing.values()]])
        diagonal = np.arange(self.ridge.size)
        normals[:, diagonal, diagonal] += self.ridge.ravel()
        if len(sharing) == 1:
            return np.linalg.solve(normals[0], seen.T).T.reshape(projected.shape)
        core = np.empty(seen.shape)
        for normal, steps in zip(normals, sharing.values(), strict=True):
            # Cholesky's method is twice as fast, and fails only if rounding swamps the ridge.
            _, solved, failed = lapack.dposv(normal.T, seen[steps].T, lower=True)
            core[steps] = (np.linalg.solve(normal, seen[steps].T) if failed else solved).T
        return core.reshape(projected.shape)

    def strip_of_fill(self, side: int, other: Array, missing: Array) -> Array:
        """What each coefficient adds to a strip of a ``Cross``, under a fixed mask."""
        mask = (missing if side else missing.T).astype(float)
        across = np.stack([(other * column[:, None]).T @ mask for column in self.bases[1 - side].T])
        parts = across[:, None] * self.bases[side].T[None, :, None, :]
        return (parts if side else parts.swapaxes(0, 1)).reshape(self.ridge.size, -1)


def learn_filler(sample: Array, missing: Array) -> GapFiller:
    """Fit the model to whole steps, with a noise level that starts high and cools.

    Each round takes the leading directions of the filled sample, keeps those above the noise
    level, and fills the gaps again by least squares on the observed cells. A block of land is
    itself of low rank, so a generous model would learn the zeros. Cooling lets each direction in
    only once the stronger ones have filled their share of the gaps. It assumes that whether a
    value is missing does not depend on it. The scheme is ours.
    """
    # A smaller ridge would amplify rounding wherever a direction lies wholly in a gap.
    least = max(1e-12, 10 * float(np.finfo(sample.dtype).eps))
    sample, missing = _condensed(sample, missing)
    filled = sample.copy()
    spans = [side_spectrum(sample, s, _LARGEST_SIDE).vectors[:, : _LARGEST_SIDE + 1] for s in SIDES]
    noise, waited, is_settled = float(np.inf), 0, True
    for _ in range(_MAX_ROUNDS):
        variance = _align(filled, spans)
        floor = max(2 * _noise_floor(variance), least)
        is_last = is_settled and noise <= floor / _COOLING**0.5
        if is_settled:
            noise, waited = max(min(noise, variance.max()) * _COOLING, floor), 0
        filler = _above(noise, variance, spans)
        if is_last:
            break
        update = np.where(missing, _refitted(filler, sample, missing, noise), sample)
        filled -= update
        waited += 1
        is_settled = float(np.vdot(filled, filled)) < _SETTLED * noise or waited == _PATIENCE
        filled = update
    return _restrained(filler, sample, missing)


def _condensed(sample: Array, missing: Array) -> Pair:
    """A few steps with nearly the same second moments, scaled to a sum of squares of 1."""
    if missing.ndim == 3:
        sample, missing = (spread_out(part, _MOVING_STEPS) for part in (sample, missing))
    elif len(sample) > _PATTERNS:
        flat = flatten(sample)
        weights = row_spectrum(flat.T, _PATTERNS).vectors[:, :_PATTERNS].astype(flat.dtype)
        sample = (weights.T @ flat).reshape(-1, *sample.shape[1:])
    return sample / (np.linalg.norm(sample) or 1), missing


def _above(noise: float, variance: Array, spans: list[Array]) -> GapFiller:
    """The model of the rows and columns that have any entry above ``noise``."""
    kept = variance[:_LARGEST_SIDE, :_LARGEST_SIDE]
    rows, cols = (max(1, int(np.sum(kept.max(axis=1 - s) > noise))) for s in SIDES)
    prior = np.maximum(kept[:rows, :cols] - noise, 1e-3 * noise)
    return GapFiller((spans[0][:, :rows], spans[1][:, :cols]), noise / prior)


def _refitted(filler: GapFiller, sample: Array, missing: Array, noise: float) -> Array:
    """The modelled sample, after fitting each row's and column's loadings to its observed cells.

    Without this, a row that is mostly land would take hundreds of rounds to learn its fill.
    """
    dtype = sample.dtype
    rows, cols = (basis.astype(dtype) for basis in filler.bases)
    core = filler.core(rows.T @ sample @ cols, missing).astype(dtype)
    seen = (~missing).astype(dtype)
    rows = _loadings(sample, seen, cols @ core.mT, _RESTRAINT * noise)
    across = rows @ core
    return across @ _loadings(sample.mT, seen.mT, across, _RESTRAINT * noise).T


def _loadings(sample: Array, seen: Array, regressors: Array, ridge: float) -> Array:
    """Regress each row's observed cells on ``regressors``, shaped ``(step, column, loading)``."""
    count, exact = regressors.shape[2], regressors.astype(float)
    if seen.ndim == 2:
        by_column = exact.swapaxes(0, 1)
        seen, products = seen[None], flatten(by_column.mT @ by_column)[None]
    else:
        products = (exact[..., None] * exact[..., None, :]).reshape(*exact.shape[:2], -1)
    loadings = np.empty((sample.shape[1], count), sample.dtype)
    for band in row_bands(len(loadings)):
        normal = np.tensordot(seen[:, band], products, ((0, 2), (0, 1))).reshape(-1, count, count)
        targets = (sample[:, band] @ regressors).sum(axis=0)[..., None]
        loadings[band] = np.linalg.solve(normal + ridge * np.eye(count), targets)[..., 0]
    return loadings


def _restrained(filler: GapFiller, sample: Array, missing: Array) -> GapFiller:
    """Raise the ridge until no cell's fill is far stronger than any observed cell.

    A direction that lies mostly over land can otherwise grow there, and become a factor.
    """
    seen = np.maximum(np.mean(~missing, axis=0), 0.5) if missing.ndim == 3 else 1
    limit = 2 * np.max(np.sum(sample**2, axis=0) / seen)
    for _ in range(30):
        if np.sum((filler.model(sample, missing) * missing) ** 2, axis=0).max() <= limit:
            break
        filler = GapFiller(filler.bases, 3 * filler.ridge)
    return filler


def _align(filled: Array, spans: list[Array]) -> Array:
    """Move ``spans`` one power step towards the leading directions; return the variances."""
    for side in SIDES:
        strip = spans[1 - side].T.astype(filled.dtype) @ (filled if side else filled.swapaxes(1, 2))
        image = side_product(strip, strip @ spans[side].astype(filled.dtype))
        spans[side] = np.linalg.svd(image.astype(float), full_matrices=False)[0]
    return np.sum((strip @ spans[1]) ** 2, axis=0)


def _noise_floor(variance: Array) -> float:
    """The variance of the strongest direction that the model has to leave out."""
    edges = [variance.take(-1, axis=s).max() for s in SIDES if variance.shape[s] > _LARGEST_SIDE]
    return float(max([*edges, np.sort(variance, None)[variance.size // 4]]))
