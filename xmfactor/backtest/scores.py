"""Forecast errors, added up over the origins of a backtest."""

from __future__ import annotations

import numpy as np
from scipy import special

from xmfactor.forecast.cell_errors import Spread
from xmfactor.numerics import distribution
from xmfactor.numerics.types import Array

_RESAMPLES = 2000
_EXACT_SIDE = 48
"""Up to this many rows or columns the spectral norm is exact. Beyond, it is iterated."""
_KRYLOV_STEPS = 6
_ROUNDING = 1e-5
"""Derived from single precision: a direction with a smaller share outside a basis lies in it."""
_NEGLIGIBLE = 1e-12
"""A cell whose squared anomalies are below this share of the largest has no skill to measure."""


class Scores:
    """Running sums for each model and step ahead. The first model is climatology."""

    def __init__(self, shape: tuple[int, int, int], weights: Array, level: float) -> None:
        """``shape`` counts the models, the steps ahead and the origins."""
        weights = np.nan_to_num(weights)
        self._weights, self._level = weights / (weights.max() or 1), level
        self._by_origin = np.zeros(shape)
        self._by_cell: Array | None = None
        names = "weight", "fe_f", "fe_2", "product", "size", "crps", "probed", "inside", "varying"
        self._sums = {name: np.zeros(shape[:2]) for name in names}
        self.fields = np.zeros(shape[1], int)

    def add(self, step: int, origin: int, forecasts: Array, actual: Array) -> None:
        """Score ``(model, row, column)`` on the cells where ``actual`` is known."""
        known = ~np.isnan(actual)
        if not (count := np.count_nonzero(known)):
            return
        if self._by_cell is None:
            self._by_cell = np.zeros((*self._by_origin.shape[:2], *actual.shape), actual.dtype)
        self.fields[step] += 1
        actual = np.where(known, actual, 0)
        weights = (self._weights * known).astype(actual.dtype).ravel()
        errors = forecasts - actual
        errors *= known
        sums = {"weight": weights.sum(dtype=float), "fe_2": spectral_norms(errors) / count**0.5}
        squares = np.square(errors, out=errors).reshape(len(errors), -1)
        self._by_cell[:, step] += errors
        self._by_origin[:, step, origin] += squares @ weights
        sums["fe_f"] = np.sqrt(squares.sum(axis=1) / count)
        flat = forecasts.reshape(squares.shape)
        sums["product"] = flat @ (actual.ravel() * weights)
        sums["size"] = np.square(flat, out=squares) @ weights
        for name, value in sums.items():
            self._sums[name][:, step] += value

    def add_probabilities(self, step: int, surprise: Array, spread: Spread, weights: Array) -> None:
        """Score ``(model, probe)``: the outcome less the forecast, with NaN in gaps."""
        weights, surprise = np.nan_to_num(weights) * ~np.isnan(surprise[0]), np.nan_to_num(surprise)
        low, high = (spread.deviation * z for z in distribution.interval(self._level, spread.skew))
        # An interval of no width around a constant says nothing about calibration.
        varying = weights * (spread.deviation[0] > np.sqrt(_NEGLIGIBLE) * spread.deviation[0].max())
        self._sums["crps"][:, step] += distribution.crps(surprise, *spread) @ weights
        self._sums["probed"][:, step] += weights.sum()
        self._sums["inside"][:, step] += ((low <= surprise) & (surprise <= high)) @ varying
        self._sums["varying"][:, step] += varying.sum()

    def overall(self) -> dict[str, Array]:
        """``(model, step)``"""
        sums, total = self._sums, self._by_origin.sum(axis=2)
        return {
            "fe_f": _ratio(sums["fe_f"], self.fields),
            "fe_2": _ratio(sums["fe_2"], self.fields),
            "rmse": np.sqrt(_ratio(total, sums["weight"])),
            "anomaly_correlation": _ratio(sums["product"], np.sqrt(sums["size"] * total[0])),
            "skill": 1 - _ratio(total, total[0]),
            "crps": _ratio(sums["crps"], sums["probed"]),
            "coverage": _ratio(sums["inside"], sums["varying"]),
        }

    def skill_map(self) -> Array:
        """``(model, step, row, column)``. It takes the place of the sums, which can be large."""
        if self._by_cell is None:
            return np.full((*self._by_origin.shape[:2], *self._weights.shape), np.nan)
        maps, self._by_cell = self._by_cell, None
        maps /= np.where(maps[0] > _NEGLIGIBLE * maps[0].max(), maps[0], np.nan)
        return np.subtract(1, maps, out=maps)

    def skill_by(self, groups: Array) -> Array:
        """``(model, step, group)``, for the origins' labels ``groups`` in sorted order."""
        totals = self._by_origin @ (groups[:, None] == np.unique(groups))
        return 1 - _ratio(totals, totals[0])

    def differences(self, leads: Array) -> Array:
        """``(3, model, model, step)``: the first's skill less the second's, and its interval.

        The interval is from a circular block bootstrap of the origins, which assumes that errors
        further apart than a block are independent. A block is the root of their number, or twice
        the lead if that is longer. With fewer than three blocks there is no interval.
        """
        n_models, n_steps, _ = self._by_origin.shape
        result, rng = np.full((3, n_models, n_models, n_steps), np.nan), np.random.default_rng(0)
        for step, lead in enumerate(leads):
            losses = self._by_origin[:, step, self._by_origin[0, step] > 0]
            count = losses.shape[1]
            result[0, ..., step] = _gains(losses.sum(axis=1))
            length = max(int(np.sqrt(count)), 2 * lead)
            if (n_blocks := count // length) < 3:
                continue
            running = np.cumsum(np.hstack([losses, losses[:, :length]]), axis=1)
            blocks = running[:, length:] - running[:, :count]
            drawn = _gains(blocks[:, rng.integers(count, size=(_RESAMPLES, n_blocks))].sum(axis=2))
            # Few blocks understate the spread, as a normal does beside Student's t.
            reach = special.stdtrit(n_blocks - 1, (1 + self._level) / 2) * drawn.std(axis=2)
            result[1:, ..., step] = result[0, ..., step] + np.multiply.outer((-1, 1), reach)
        return result


def _gains(totals: Array) -> Array:
    return _ratio(totals[None] - totals[:, None], totals[0])


def spectral_norms(matrices: Array) -> Array:
    """The largest singular value of each. A large one's is from a Krylov space, to about 1%."""
    if matrices.shape[1] > matrices.shape[2]:
        matrices = matrices.swapaxes(1, 2)
    if matrices.shape[1] > _EXACT_SIDE:
        matrices = _krylov_images(matrices)
    matrices = matrices.astype(float, copy=False)
    return np.sqrt(np.linalg.eigvalsh(matrices @ matrices.swapaxes(1, 2))[:, -1])


def _krylov_images(matrices: Array) -> Array:
    """Each matrix, times an orthonormal basis that nearly holds its leading left vector."""
    count, n_rows, n_cols = matrices.shape
    basis = np.zeros((count, _KRYLOV_STEPS, n_rows))
    images = np.empty((count, _KRYLOV_STEPS, n_cols), matrices.dtype)
    longest = np.einsum("mij,mij->mi", matrices, matrices).argmax(axis=1)
    image = matrices[np.arange(count), longest]
    for step in range(_KRYLOV_STEPS):
        vector = (matrices @ image[:, :, None]).astype(float)
        novel = (vector - basis.swapaxes(1, 2) @ (basis @ vector))[..., 0]
        length = np.linalg.norm(novel, axis=1, keepdims=True)
        is_new = length > _ROUNDING * np.linalg.norm(vector, axis=1)
        np.divide(novel, length, out=basis[:, step], where=is_new)
        images[:, step] = image = (basis[:, step, None].astype(matrices.dtype) @ matrices)[:, 0]
    return images


def _ratio(top: Array, bottom: Array) -> Array:
    return np.divide(top, bottom, out=np.full(np.shape(top), np.nan), where=bottom > 0)
