"""From a forecast of anomalies to what was asked for: fields, an index or an ensemble."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import TypeAlias

import numpy as np
import xarray as xr

from xmfactor.cells.climatology import Cells
from xmfactor.forecast.cell_errors import CellErrors, Draws, IndexErrors, Spread, tile_sizes, tiles
from xmfactor.forecast.forecaster import Forecast
from xmfactor.forecast.horizon import Horizon
from xmfactor.forecast.labels import ForecastLabels
from xmfactor.model.base_period import index_tercile_edges, normal, tercile_edges
from xmfactor.model.region import Region, describe, index_weights
from xmfactor.model.state import FitState
from xmfactor.numerics import distribution
from xmfactor.numerics.types import Array
from xmfactor.passes import blocks, lazy
from xmfactor.passes.blocks import Block, Values

Bounds: TypeAlias = tuple[float | None, float | None] | None


@dataclass(frozen=True)
class FieldForecast:
    """One field's forecast in the input's units, as means over the windows of ``horizon``.

    Attributes:
        forecast: Of the anomalies of single steps.
        horizon: How those add up to the targets.
        observed: ``(known step, member, row, column)``: the data that the targets include.
        usable: ``(target, member)``: False where there can be no forecast.
        limits: The least and the greatest possible value.
        anomaly: Whether the normal is taken off.
        labels: The names and coordinates of the result.
    """

    forecast: Forecast
    horizon: Horizon
    observed: Array
    usable: Array
    limits: tuple[float, float]
    anomaly: bool
    labels: ForecastLabels

    @property
    def state(self) -> FitState:
        return self.forecast.error_model.state

    def fields(self, level: float, terciles: bool) -> xr.Dataset:
        """The forecast of every cell, with its interval and any chances of the terciles."""
        if terciles:
            # A fit that has no terciles must say so now, and not when a lazy result is computed.
            tercile_edges(self.state, self.horizon.windows[:1], (slice(1), slice(1)))
        # The forecast alone is much cheaper than the rest, so it has tasks of its own.
        (mean,) = self._generate(self._mean_in, 1)
        rest = self._generate(partial(self._ranges_in, level, terciles), 5 if terciles else 2)
        return self.labels.dataset(mean, rest, level)

    def index(self, region: Region, present: bool, level: float, terciles: bool) -> xr.Dataset:
        """The forecast of an area mean. It is NaN unless the field is ``present`` in the region."""
        if not present:
            values = np.full((6 if terciles else 3, *self.usable.T.shape), np.nan)
            return self.labels.dataset(values[0], values[1:], level, describe(region))
        model, weights = self.forecast.error_model, index_weights(self.state, region)
        sums = np.zeros((3, *self.usable.shape))
        for cells in tiles(model, sums.shape[2] * len(self.forecast.leads)):
            if weights[cells].any():
                values, offset = np.clip(self._centre(cells), *self.limits), self._offset(cells)
                known = ~np.isnan(values + offset)
                terms = [np.where(known, term, 0) for term in (values, offset, 1)]
                sums += np.tensordot(terms, weights[cells])
        # A cell that was never observed in some season is left out of that season's mean.
        mean, offset = sums[:2] / np.where(sums[2] > 0, sums[2], np.nan)
        spread = IndexErrors(model, weights).spread(self.forecast, self.horizon)
        edges = index_tercile_edges(self.state, self.horizon.windows, weights) if terciles else None
        rest = self._ranges(mean, offset, spread, edges, level).swapaxes(1, 2)
        return self.labels.dataset((mean - offset).T, rest, level, describe(region))

    def ensemble(self, draws: Draws) -> xr.DataArray:
        samples = len(draws.sources)
        return self.labels.ensemble(self._generate(partial(self._samples_in, draws), samples, True))

    def _centre(self, cells: Cells) -> Array:
        """``(target, member, row, column)``: the forecast, not yet bounded."""
        state, horizon = self.state, self.horizon
        values = state.climatology.unscale(self.forecast.anomalies(cells), cells)
        values += state.expected(horizon.step_numbers, cells)
        values = horizon.combine(values.swapaxes(0, 1))
        if len(horizon.known):
            values += horizon.combine_known(self.observed[:, :, *cells])
        values[~self.usable] = np.nan
        return values

    def _offset(self, cells: Cells) -> Array:
        """What is taken off the result: for anomalies, the normal of each window."""
        if not self.anomaly:
            return np.zeros((1, 1, 1, 1))
        windows = self.horizon.windows.T
        return np.asarray(sum(normal(self.state, own, cells) for own in windows) / len(windows))[
            :, None
        ]

    def _ranges(
        self, centre: Array, offset: Array, spread: Spread, edges: Array | None, level: float
    ) -> Array:
        """The interval's ends, then the chances if there are ``edges``, along a new first axis.

        ``centre`` and ``offset`` are ``(target, member, ...)``. The others have no members.
        """
        deviation, skew = spread.deviation[:, None], spread.skew[:, None]
        ends = centre + deviation * np.stack(distribution.interval(level, skew))
        ends = np.clip(ends, *self.limits) - offset
        if edges is None:
            return ends
        # What lies beyond a bound is moved onto it, so no outcome is beyond an edge out there.
        (least, greatest), (low, high) = self.limits, edges[:, :, None]
        low = np.select([low <= least, low > greatest], [-np.inf, np.inf], low)
        high = np.select([high < least, high >= greatest], [-np.inf, np.inf], high)
        return np.vstack(
            [ends, distribution.terciles(centre, deviation, skew, np.stack([low, high]))]
        )

    def _mean_in(self, cells: Cells, _: slice) -> Array:
        return (np.clip(self._centre(cells), *self.limits) - self._offset(cells))[None]

    def _ranges_in(self, level: float, terciles: bool, cells: Cells, _: slice) -> Array:
        spread = CellErrors(self.forecast.error_model, cells).spread(self.forecast, self.horizon)
        edges = tercile_edges(self.state, self.horizon.windows, cells) if terciles else None
        return self._ranges(self._centre(cells), self._offset(cells), spread, edges, level)

    def _samples_in(self, draws: Draws, cells: Cells, samples: slice) -> Array:
        own = draws._replace(sources=draws.sources[samples])
        errors = CellErrors(self.forecast.error_model, cells).samples(self.forecast, own)
        values = self.horizon.combine(errors).swapaxes(0, 1)
        values += self._centre(cells)
        np.clip(values, *self.limits, out=values)
        values -= self._offset(cells)
        return values

    def _generate(
        self, make: Callable[[Cells, slice], Array], count: int, samples: bool = False
    ) -> Values:
        """``(count, member, target, row, column)``, made in tiles of cells. Lazy when large.

        ``make(cells, part)`` gives ``part`` of the first axis, with targets before members. That
        axis counts ``samples``, of which a chunk holds some, or else variables, made together.
        """
        model, (targets, members) = self.forecast.error_model, self.usable.shape
        steps, grid = len(self.forecast.leads), self.state.frame.shape[2:]
        fitting = blocks.BLOCK_BYTES // (8 * members * steps * grid[1])
        runs = blocks.even(count, fitting) if samples else (count,)
        depth = steps * (runs[0] * members + model.components.count) + len(self.horizon.pairs[0])
        shape = count * members, targets, *grid
        chunks = tuple(run * members for run in runs), (targets,), *tile_sizes(model, depth)
        chunk = partial(_chunk, make, members)
        if 8 * math.prod(shape[1:]) * members * (count if samples else 1) > lazy.LAZY_BYTES:
            return lazy.generate(chunk, shape, chunks).reshape(count, members, *shape[1:])
        values = np.empty(shape)
        for parts in product(*map(blocks.slices, chunks)):
            values[parts] = chunk(Block(*parts))
        return values.reshape(count, members, *shape[1:])


def _chunk(make: Callable[[Cells, slice], Array], members: int, block: Block) -> Array:
    """One chunk, whose first axis runs over the members of each sample or variable in turn."""
    part = slice(block.members.start // members, block.members.stop // members)
    return make(block.cells, part).swapaxes(1, 2).reshape(block.shape)
