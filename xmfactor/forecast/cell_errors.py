"""A forecast's errors in some of the cells, and in their weighted sum."""

from __future__ import annotations

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from xmfactor.cells.climatology import Cells
from xmfactor.forecast.error_model import ErrorModel, lead_correlations
from xmfactor.forecast.forecaster import Forecast, decay
from xmfactor.forecast.horizon import Horizon, weighted_sums
from xmfactor.model.schema import BYTE_UNIT
from xmfactor.numerics import distribution
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.types import Array
from xmfactor.passes import blocks


class Spread(NamedTuple):
    """The standard deviation, in the input's units, and the skewness of each target's error."""

    deviation: Array
    skew: Array


class Draws(NamedTuple):
    """The random values behind an ensemble of one field."""

    sources: Array
    """``(sample, member, step, source)``: standard normal, the components' and then the fields'."""
    fields: Array
    """A mask of the fit's sampled fields: those that are sources."""
    coupling: Array | None
    """``(step, component, sampled field)``: the correlations of those two kinds, if any."""


def tile_sizes(model: ErrorModel, depth: int) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The heights and widths of tiles in which the sources, and ``depth`` more maps, are small."""
    n_rows, n_cols = model.state.frame.shape[2:]
    cells = blocks.BLOCK_BYTES // (16 * (model.n_sources + depth))
    return blocks.even(n_rows, cells // n_cols), blocks.even(n_cols, cells)


def tiles(model: ErrorModel, depth: int) -> list[Cells]:
    """The tiles of ``tile_sizes``, which cover the grid."""
    rows, cols = map(blocks.slices, tile_sizes(model, depth))
    return list(product(rows, cols))


def _spread(forecast: Forecast, horizon: Horizon, loads: Array, skews: Array) -> Spread:
    """The spread of each target's error, which is a weighted sum of the errors of steps.

    A sum has its terms' mean skewness times their mean correlation with it. That is right to
    first order in the skewness, if those correlations are alike.

    Args:
        forecast: That of the single steps.
        horizon: The steps and their weights.
        loads: ``(step, source, ...)``: each step's error for one unit of each independent source.
        skews: ``(step, ...)``: the skewness of each step's error.
    """
    responses, leads = forecast.error_model.responses_of(loads.shape[1]), forecast.leads
    first, second, weights = horizon.pairs
    apart = leads[second] - leads[first]
    covariances = np.empty((len(apart), *loads.shape[2:]))
    for lag in np.unique(apart):
        early, late = first[apart == lag], second[apart == lag]
        correlations = lead_correlations(responses, leads[early], lag)
        covariances[apart == lag] = np.einsum(
            "ps,ps...,ps...->p...", correlations, loads[as_index(early)], loads[as_index(late)]
        )
    deviation = np.sqrt(np.maximum(weighted_sums(weights, covariances), 0))
    sizes = _lengths(loads)
    total = horizon.combine(sizes)
    total[total == 0] = 1
    return Spread(deviation, horizon.combine(sizes * skews) / total * deviation / total)


def _lengths(loads: Array) -> Array:
    """The standard deviations that ``(step, source, ...)`` add up to."""
    return np.asarray(np.sqrt(np.einsum("hs...,hs...->h...", loads, loads)))


class CellErrors:
    """The errors of single cells, given by two slices or by two arrays of rows and columns."""

    def __init__(self, model: ErrorModel, cells: tuple[Any, Any]) -> None:
        arrays = model.state.arrays
        self._model, self._cells = model, cells
        self.patterns = model.components.patterns(cells)
        climate = model.remainder[cells] + np.tensordot(model.variances, self.patterns**2, 1)
        self._climate = np.sqrt(np.where(climate > 0, climate, np.inf))
        # By part of the year: from weighted anomalies to the input's units, and the skewness.
        ratio = arrays["anomaly_deviation"][cells] / self._climate
        self.sizes = arrays["cell_inverse_gain"][cells] * ratio * arrays["season_spread"][:, *cells]
        self._skews = arrays["season_skew"][:, *cells] * BYTE_UNIT

    def loads(self, forecast: Forecast, volatility: Array | float) -> tuple[Array, Array]:
        """Each step's error for one unit of each source, in the input's units, and its skewness.

        Returns:
            ``(step, component + 1, ...)``, with all of the remainder last, and ``(step, ...)``.
        """
        model, leads = self._model, forecast.leads
        parts, memory = model.cycle.part(forecast.step_numbers), model.memory[self._cells] ** 2
        loads = np.empty((len(leads), len(self.patterns) + 1, *memory.shape))
        loads[:, :-1] = np.tensordot(model.roots_at(leads) * volatility, self.patterns, 1)
        growth = 1 - np.stack([decay(memory, lead) for lead in leads])
        scaled = np.multiply.outer(model.remainder_scales_at(leads), model.remainder[self._cells])
        loads[:, -1] = np.sqrt(scaled * growth)
        # An error much smaller than the anomalies has little of their skewness.
        skews = np.minimum(_lengths(loads) / self._climate, 1) * self._skews[parts]
        loads *= self.sizes[parts, None]
        return loads, skews

    def spread(self, forecast: Forecast, horizon: Horizon) -> Spread:
        """The size and the skewness of the errors, each as ``(target, ...)``."""
        return _spread(forecast, horizon, *self.loads(forecast, forecast.volatility))

    def samples(self, forecast: Forecast, draws: Draws) -> Array:
        """Random errors of the single steps, as ``(step, sample, member, row, column)``."""
        loads, skews = self.loads(forecast, forecast.volatility)
        fields, sizes = self.remainder_fields(draws.fields), _lengths(loads)
        errors = np.empty((len(loads), *draws.sources.shape[:2], *sizes.shape[1:]))
        for step, (load, size) in enumerate(zip(loads, sizes, strict=True)):
            left, variance = fields * load[-1], size**2
            if draws.coupling is not None:
                shared = np.tensordot(draws.coupling[step], left, 1)
                variance = variance + 2 * np.sum(load[:-1] * shared, axis=0)
            normal = np.tensordot(draws.sources[:, :, step], np.vstack([load[:-1], left]), 1)
            normal /= np.sqrt(np.where(variance > 0, variance, 1))
            errors[step] = size * distribution.skewed(normal, skews[step])
        return errors

    def remainder_fields(self, used: Array | slice = slice(None)) -> Array:
        """``(field, row, column)``: real fields less their components, of length 1 in each cell."""
        arrays, cells = self._model.state.arrays, self._cells
        steps = np.unravel_index(arrays["sampled_steps"][used], arrays["factors"].shape[:2])
        fields = arrays["sampled_fields"][:, *cells][used] * BYTE_UNIT
        fields *= arrays["anomaly_deviation"][cells]
        series = self._model.components.at(steps, arrays["factors"][steps])
        fields -= np.tensordot(series, self.patterns, 1)
        length = np.sqrt(np.sum(fields**2, axis=0))
        return np.asarray(fields / np.where(length > 0, length, 1))


class IndexErrors:
    """The errors of the sum of the cells times ``weights``, with skewness as in ``_spread``."""

    def __init__(self, model: ErrorModel, weights: Array) -> None:
        self._model, self._weights = model, weights
        self._known: dict[bytes, tuple[Array, Array, Array]] = {}

    def spread(self, forecast: Forecast, horizon: Horizon) -> Spread:
        model = self._model
        # A backtest asks again and again for the same leads and seasons.
        key = np.append(forecast.leads, model.cycle.part(forecast.step_numbers)).tobytes()
        if key not in self._known:
            self._known[key] = self._sums(forecast)
        patterns, remainder, skews = self._known[key]
        roots = model.roots_at(forecast.leads) * forecast.volatility
        loads = np.hstack([np.einsum("hij,hj->hi", roots, patterns), remainder])
        return _spread(forecast, horizon, loads, skews)

    def _sums(self, forecast: Forecast) -> tuple[Array, Array, Array]:
        """By step: the index of each pattern and of each field of the remainder, and the skewness.

        The skewness is that at the usual volatility, so that it can be kept.
        """
        model, steps, count = self._model, len(forecast.leads), self._model.components.count
        patterns, loads = np.zeros((steps, count)), np.zeros((steps, model.n_sources))
        sizes, skews = np.zeros((2, steps))
        for cells in tiles(model, steps * (count + 1)):
            if not (weights := self._weights[cells]).any():
                continue
            errors = CellErrors(model, cells)
            by_season = np.tensordot(errors.sizes * weights, errors.patterns, ((1, 2), (1, 2)))
            patterns += by_season[model.cycle.part(forecast.step_numbers)]
            own, own_skews = errors.loads(forecast, 1.0)
            own *= weights
            loads[:, :count] += own[:, :-1].sum(axis=(2, 3))
            loads[:, count:] += np.tensordot(
                own[:, -1], errors.remainder_fields(), ((1, 2), (1, 2))
            )
            sizes += (lengths := _lengths(own)).sum(axis=(1, 2))
            skews += np.sum(lengths * own_skews, axis=(1, 2))
        sizes[sizes == 0] = 1
        return patterns, loads[:, count:], skews / sizes * _lengths(loads) / sizes
