"""The read that compares the fit with the observed cells, and gathers what forecasts need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from xmfactor.cells.climatology import Recipe
from xmfactor.cells.recent import AROUND
from xmfactor.cells.spread import SeasonMoments
from xmfactor.numerics.lags import Index, as_index
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.reader import Reader
from xmfactor.passes.regions import Region, even, slices
from xmfactor.passes.workers import single_threaded_blas

_BAND_ELEMENTS = 2**18
"""A budget. Thicker bands outgrow the cache, and the rows of thinner ones are slow to fetch."""
_SUMMED_MAPS = 14
"""Derived: the sums, counts, running means and ends of a ``_Tile``."""


CellSums = Callable[[Array, int, slice], Array]
"""Further sums over time, as ``(sum, row, column)``, of one member's anomalies at some steps.

It is given the ``(step, row, column)`` anomalies with NaN in gaps, the member, and the steps.
"""


class Request(NamedTuple):
    """Which steps and cells the read looks at more closely."""

    follows: Array
    """(time,): whether a step comes one step after the one before it."""
    weights: Array
    """(mean, time): of the residual's running means."""
    parts: Array
    """(member, time): the part of the year of each step that is used for moments, else -1."""
    n_parts: int
    banked: Array
    """(member, time): those of the steps for moments that are also kept whole."""
    cells: Array
    """(cell, 2): the row and column of each cell whose series is kept."""
    extras: Sequence[CellSums] = ()


@dataclass
class ResidualSums:
    """In the weighted space. Where there are two, the anomaly's comes before the residual's."""

    request: Request
    powers: Array
    """(2, row, column): sums of squares."""
    products: Array
    """(2, row, column): sums of products with the value a step earlier."""
    counts: Array
    """(2, row, column): of the observed values, and of the pairs of them a step apart."""
    means: Array
    """(member, mean, row, column): running means of the residual."""
    series: Array
    """(2, member, time, cell): anomalies, and their sums over the neighbourhood."""
    moments: SeasonMoments
    bank: Array
    """(step, row, column): anomalies."""
    extras: dict[int, Array] = field(default_factory=dict)
    """The sums of each of the request's ``extras``, by its position."""

    @property
    def squares(self) -> Array:
        """Of the residual."""
        return self.powers[1]


class _Tile(NamedTuple):
    """One region's share of ``ResidualSums``."""

    sums: Array
    """(squares or products, anomaly or residual, row, column)"""
    lacking: Array | None
    """(2, row, column): values and pairs lost to gaps, or None if only masked cells lack any."""
    means: Array | None
    series: Array
    shown: Array | SeasonMoments
    """The anomalies of the steps that are used for moments, or the moments if those are smaller."""
    bank: Array
    ends: Array
    """(first or last step, anomaly or residual, member, row, column), NaN in gaps."""
    extras: dict[int, Array]


def residual_sums(
    reader: Reader, recipe: Recipe, loadings: Pair, factors: Array, request: Request
) -> ResidualSums:
    members, steps, *grid = reader.shape
    result = ResidualSums(
        request,
        powers=np.zeros((2, *grid)),
        products=np.zeros((2, *grid)),
        counts=np.zeros((2, *grid), np.int32),
        means=np.zeros((members, len(request.weights), *grid)),
        series=np.zeros((2, members, steps, len(request.cells)), recipe.dtype),
        moments=SeasonMoments(request.n_parts, tuple(grid), recipe.dtype),
        bank=np.zeros((int(request.banked.sum()), *grid), recipe.dtype),
    )
    # Pairs are counted here as if nothing were missing, and each tile takes off its gaps.
    result.counts += members * np.array([steps, request.follows.sum()])[:, None, None]
    slots = np.cumsum(request.banked).reshape(request.banked.shape) - 1
    ends: dict[tuple[int, int, int], Array] = {}
    for region, tile in reader.scan(
        "residuals",
        _residuals,
        *(recipe, loadings, np.nan_to_num(factors).astype(recipe.dtype), request),
        longer=4,
        yields=lambda r: recipe.dtype.itemsize * r.n_cells * _maps_in_tile(request, r),
    ):
        key = region.members.start, region.rows.start, region.cols.start
        if key in ends and request.follows[region.steps.start]:
            _join(result, region, tile.ends[0] * ends[key])
        ends[key] = tile.ends[1].copy()
        if region.steps.stop == steps:
            del ends[key]
        _add(result, region, tile, slots)
        del tile  # or it would be held while the next regions are read
    result.counts *= ~np.isnan(recipe.levels[0])
    return result


def _maps_in_tile(request: Request, region: Region) -> float:
    members, steps = region.shape[:2]
    shown = min(members * steps * np.mean(request.parts >= 0), SeasonMoments.size(request.n_parts))
    return float(members * (_SUMMED_MAPS + steps * np.mean(request.banked)) + shown)


def _join(result: ResidualSums, region: Region, products: Array) -> None:
    """Add the pairs that straddle two regions."""
    missing = np.isnan(products)
    result.products[:, *region.cells] += np.where(missing, 0, products).sum(axis=1)
    result.counts[1, *region.cells] -= missing[0].sum(axis=0)


def _add(result: ResidualSums, region: Region, tile: _Tile, slots: Array) -> None:
    cells, when, request = region.cells, (region.members, region.steps), result.request
    for index, sums in tile.extras.items():
        _add_at(result.extras, index, sums, cells, result.counts.shape[1:])
    result.powers[:, *cells] += tile.sums[0]
    result.products[:, *cells] += tile.sums[1]
    if tile.lacking is not None:
        result.counts[:, *cells] -= tile.lacking
    if tile.means is not None:
        result.means[region.members, :, *cells] += tile.means
    result.series[:, *when] += tile.series
    if isinstance(tile.shown, SeasonMoments):
        result.moments.merge(tile.shown, cells)
    else:
        # BLAS's threads would go on spinning, on cores that the next tasks need.
        with single_threaded_blas():
            result.moments.add(tile.shown, request.parts[when][request.parts[when] >= 0], cells)
    result.bank[slots[when][request.banked[when]], *cells] = tile.bank


def _add_at(
    totals: dict[int, Array], key: int, sums: Array, cells: tuple[slice, ...], grid: Sequence[int]
) -> None:
    if key not in totals:
        totals[key] = np.zeros((len(sums), *grid), sums.dtype)
    totals[key][:, *cells] += sums


def _residuals(
    values: Array, region: Region, recipe: Recipe, loadings: Pair, factors: Array, request: Request
) -> _Tile:
    """Works in bands of rows that fit the cache."""
    dtype, (n_members, n_steps, *grid) = recipe.dtype, values.shape
    rows, cols = loadings[0][region.rows].astype(dtype), loadings[1][region.cols].astype(dtype)
    linked = as_index(np.flatnonzero(request.follows[region.steps][1:]))
    weights = request.weights[:, region.steps].astype(dtype)
    observed = ~np.isnan(recipe.levels[0][region.cells])
    patches, maps = _Patches(request.cells, region, observed, dtype), _Maps(request, region, dtype)
    sums, lacking = np.zeros((2, 2, *grid), dtype), np.zeros((2, *grid), np.int32)
    means = np.zeros((n_members, len(weights), *grid), dtype) if weights.any() else None
    ends = np.empty((2, 2, n_members, *grid), dtype)
    extras: dict[int, Array] = {}
    for member, own in enumerate(factors[region.members, region.steps]):
        for band in slices(even(grid[0], _BAND_ELEMENTS // (n_steps * grid[1]))):
            lines = slice(region.rows.start + band.start, region.rows.start + band.stop)
            anomaly = recipe.anomalies(values[member, :, band], region.steps, (lines, region.cols))
            for index, extra in enumerate(request.extras):
                found = extra(anomaly, region.members.start + member, region.steps)
                _add_at(extras, index, found, (band,), grid)
            common = _common(rows[band], own, cols)
            patches.take(member, band, anomaly, common)
            maps.take(member, band, anomaly)
            pair = anomaly, np.subtract(anomaly, common, out=common)
            for index, series in enumerate(pair):
                ends[:, index, member, band] = series[0], series[-1]
            # Cells that are always masked may stay NaN, so only gaps that move cost a sweep.
            squares = _dot(anomaly, anomaly)
            if np.isnan(squares[observed[band]]).any():
                lacking[:, band] += _zero_gaps(pair, linked)
                squares = _dot(anomaly, anomaly)
            sums[0, :, band] += squares, _dot(pair[1], pair[1])
            sums[1, :, band] += [_dot(series[1:][linked], series[:-1][linked]) for series in pair]
            if means is not None:
                means[member, :, band] = (weights @ pair[1].swapaxes(0, 1)).swapaxes(0, 1)
    for totals in (sums, means):
        if totals is not None:
            np.copyto(totals, 0, where=~observed)
    gaps = lacking if lacking.any() else None
    return _Tile(sums, gaps, means, patches.series(), maps.shown, maps.bank, ends, extras)


def _common(rows: Array, factors: Array, cols: Array) -> Array:
    """A X_t P' for every step, as two large products and not many small ones."""
    left = np.tensordot(factors, rows, (1, 1))
    return np.tensordot(left, cols, (1, 1))


def _zero_gaps(pair: Pair, linked: Index) -> list[Array]:
    """Set the gaps to zero. Returns how many values, and pairs of them, each cell lacks."""
    missing = np.isnan(pair[0])
    for series in pair:
        np.copyto(series, 0, where=missing)
    return [missing.sum(axis=0), (missing[1:] | missing[:-1])[linked].sum(axis=0)]


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("tij,tij->ij", first, second)


class _Maps:
    """Collects a tile's ``shown`` and ``bank``."""

    def __init__(self, request: Request, region: Region, dtype: np.dtype) -> None:
        self._parts = request.parts[region.members, region.steps]
        self._banked = request.banked[region.members, region.steps]
        count, grid = np.count_nonzero(self._parts >= 0), region.shape[2:]
        self.bank: Array = np.empty((np.count_nonzero(self._banked), *grid), dtype)
        self.shown: Array | SeasonMoments = (
            SeasonMoments(request.n_parts, grid, dtype)
            if count > SeasonMoments.size(request.n_parts)
            else np.empty((count, *grid), dtype)
        )

    def take(self, member: int, band: slice, anomaly: Array) -> None:
        used = self._parts >= 0
        _keep(self.bank, self._banked, member, band, anomaly)
        if isinstance(self.shown, SeasonMoments):
            self.shown.add(anomaly[used[member]], self._parts[member, used[member]], (band,))
        else:
            _keep(self.shown, used, member, band, anomaly)


def _keep(target: Array, wanted: Array, member: int, band: slice, anomaly: Array) -> None:
    """Copy one member's ``wanted`` steps, which come after those of the members before it."""
    first, steps = np.count_nonzero(wanted[:member]), anomaly[wanted[member]]
    target[first : first + len(steps), band] = steps


class _Patches:
    """Collects the series of those neighbours of the sampled cells that lie in one region."""

    def __init__(self, cells: Array, region: Region, observed: Array, dtype: np.dtype) -> None:
        places = (cells[:, None] + AROUND).reshape(-1, 2) - (region.rows.start, region.cols.start)
        inside = np.flatnonzero(np.all((places >= 0) & (places < region.shape[2:]), axis=1))
        inside = inside[observed[*places[inside].T]]
        self._slots = inside[np.argsort(places[inside, 0], kind="stable")]
        self._rows, self._cols = places[self._slots].T
        self._values = np.zeros((2, region.shape[0], len(places), region.shape[1]), dtype)

    def take(self, member: int, band: slice, anomaly: Array, common: Array) -> None:
        within = slice(*np.searchsorted(self._rows, (band.start, band.stop)))
        if within.start == within.stop:
            return
        rows, cols = self._rows[within] - band.start, self._cols[within]
        own = anomaly[:, rows, cols].T
        self._values[0, member, self._slots[within]] = own
        if (missing := np.isnan(own)).any():
            own = np.where(missing, common[:, rows, cols].T, own)
        self._values[1, member, self._slots[within]] = own

    def series(self) -> Array:
        """Each cell's anomaly, and its neighbourhood's sum, in which the fit fills any gap."""
        _, n_members, _, n_steps = self._values.shape
        own, filled = self._values.reshape(2, n_members, -1, len(AROUND), n_steps)
        return np.stack([own[:, :, 0], filled.sum(axis=2)]).swapaxes(2, 3)
