"""The last read: the fit against the observed cells, and the sums that maps and forecasts need."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.recent import AROUND
from xmfactor.cells.spread import SeasonMoments, power_sums
from xmfactor.numerics.lags import Index, as_index
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.reader import Reader, add, read_together
from xmfactor.passes.regions import Region, even, slices

_BAND_ELEMENTS = 2**20
"""A budget. Thicker bands outgrow the cache, and the rows of thinner ones are slow to fetch."""

CellSums = Callable[[Array, int, slice], Array]
"""Further sums over time, as ``(sum, row, column)``, of one member's anomalies at some steps.

It is given the ``(step, row, column)`` anomalies with NaN in gaps, the member, and the steps. If
it has a ``row_stride`` of s, it sees only the grid's rows 0, s, 2s and so on.
"""


class Sampling(NamedTuple):
    """Which steps and cells the read looks at more closely."""

    follows: Array
    """(time,): whether a step comes one step after the one before it."""
    weights: Array
    """(mean, time): of the residual's running means."""
    parts: Array
    """(member, time): the part of the year of each step that is used for moments, else -1."""
    n_parts: int
    whole_steps: Array
    """(member, time): the steps that are kept whole."""
    cells: Array
    """(cell, 2): the row and column of each cell whose series is kept."""
    extras: Sequence[CellSums] = ()


@dataclass
class ResidualSums:
    """What the read finds, in weighted anomalies."""

    sampling: Sampling
    powers: Array
    """(anomaly or residual, row, column): sums of squares."""
    products: Array
    """(anomaly or residual, row, column): sums of products with the value a step earlier."""
    counts: Array
    """(values or pairs a step apart, row, column): how many were observed."""
    means: Array
    """(member, mean, row, column): running means of the residual."""
    series: Array
    """(own or neighbourhood's sum, member, time, cell): the anomalies of the sampled cells."""
    moments: SeasonMoments
    fields: Array
    """(step, row, column): the anomalies of the steps that are kept whole."""
    extras: list[Array] = field(default_factory=list)
    """The sums of each of the sampling's ``extras``."""

    @property
    def squares(self) -> Array:
        """Of the residual."""
        return self.powers[1]


@dataclass(frozen=True)
class _Name:
    """Names one stack of maps. As a key, a named tuple would lose its class on a cluster."""

    kind: str
    number: int = 0
    """Which member, part of the year or extra, for the kinds that have one stack for each."""
    row_stride: int = 1


_Maps = dict[_Name, Array]
"""Sums over time, each shaped ``(..., row, column)``. Those of two chunks merge by ``add``."""


class _Chunks(NamedTuple):
    """The result of one chunk, or of consecutive chunks of the same cells."""

    maps: _Maps
    fields: list[Pair]
    """Anomalies of the steps that are kept whole, with their positions among those steps."""
    series: list[tuple[Region, Array, Array]]
    """For each chunk: its region, the sampled cells that it touches, and its share of theirs."""
    first: Array | None
    last: Array | None
    """(anomaly or residual, member, row, column): the steps at the two ends, which are multiplied
    with those of the neighbouring chunks. None where the neighbour is not one step away."""


def residual_sums(
    reader: Reader, preprocessor: Preprocessor, loadings: Pair, factors: Array, sampling: Sampling
) -> ResidualSums:
    """Read the field beside its fit.

    Args:
        reader: Of the raw field.
        preprocessor: Turns it into weighted anomalies.
        loadings: Of the rows and of the columns.
        factors: ``(member, time, row factor, column factor)``.
        sampling: The steps and cells to sample, and any further sums.
    """
    (members, steps), dtype = reader.shape[:2], preprocessor.dtype
    constants = preprocessor, loadings, np.nan_to_num(factors).astype(dtype), sampling
    # On a fine grid the result is large. It is made when the first tile is ready, and filled then.
    target = cache(partial(_empty_sums, sampling, reader.shape, dtype))

    def unload(region: Region, tile: _Chunks) -> object:
        result, maps = target()
        _add_maps(maps, Region.covering(reader.shape), tile.maps, region)
        for anomalies, positions in tile.fields:
            result.fields[positions, *region.cells] = anomalies
        return tile.series

    tiles = reader.read(
        "residuals", _residuals, *constants, over="time", merge=_merge, unload=unload
    )
    result, maps = target()
    for _, shares in tiles:
        for chunk, cells, series in shares:
            result.series[:, chunk.members, chunk.steps, cells] += series
    result.extras = _extras_of(maps, sampling.extras)
    complete = members * np.array([steps, sampling.follows.sum()])[:, None, None]
    result.counts += (complete - maps.get(_Name("gaps"), 0)) * preprocessor.observed
    for sums in (result.powers, result.products, result.means):
        np.copyto(sums, 0, where=~preprocessor.observed)
    target.cache_clear()
    return result


def _empty_sums(
    sampling: Sampling, shape: tuple[int, ...], dtype: np.dtype
) -> tuple[ResidualSums, _Maps]:
    """A result of zeros, and the same arrays under the names that the chunks give them."""
    members, steps, *grid = shape
    result = ResidualSums(
        sampling,
        powers=np.zeros((2, *grid)),
        products=np.zeros((2, *grid)),
        counts=np.zeros((2, *grid), np.int32),
        means=np.zeros((members, len(sampling.weights), *grid)),
        series=np.zeros((2, members, steps, len(sampling.cells)), dtype),
        moments=SeasonMoments(sampling.n_parts, tuple(grid), dtype),
        fields=np.zeros((int(sampling.whole_steps.sum()), *grid), dtype),
    )
    maps = {_Name("squares"): result.powers, _Name("products"): result.products}
    maps |= {_Name("means", member): means for member, means in enumerate(result.means)}
    maps |= {_Name("moments", part): sums for part, sums in enumerate(result.moments.sums)}
    return result, maps


def _merge(earlier: _Chunks, later: _Chunks) -> _Chunks:
    """Add the sums, and the products of the two steps that meet between the chunks."""
    maps = add(earlier.maps, later.maps)
    if earlier.last is not None and later.first is not None:
        products = earlier.last * later.first
        lost = np.isnan(products[0]).sum(axis=0, dtype=np.int32)
        gaps = np.stack([0 * lost, lost])
        maps = add(maps, {_Name("products"): np.nansum(products, axis=1), _Name("gaps"): gaps})
    fields, series = earlier.fields + later.fields, earlier.series + later.series
    return _Chunks(maps, fields, series, earlier.first, later.last)


def _residuals(
    values: Array,
    region: Region,
    preprocessor: Preprocessor,
    loadings: Pair,
    factors: Array,
    sampling: Sampling,
) -> _Chunks:
    dtype, (n_members, _, *grid) = preprocessor.dtype, values.shape
    rows, cols = loadings[0].astype(dtype), loadings[1][region.cols].astype(dtype)
    pairs = as_index(np.flatnonzero(sampling.follows[region.steps][1:]))
    weights = sampling.weights[:, region.steps].astype(dtype)
    kept = sampling.whole_steps[region[:2]]
    positions = (np.cumsum(sampling.whole_steps).reshape(sampling.whole_steps.shape) - 1)[
        region[:2]
    ]
    fields = [np.empty((steps.sum(), *grid), dtype) for steps in kept]
    neighbourhoods = _Neighbourhoods(sampling.cells, region, preprocessor)
    ends = np.empty((2, 2, n_members, *grid), dtype)
    maps: _Maps = {}
    for member, band, part, anomaly in _bands(values, region, preprocessor):
        number = part.members.start
        found = _extra_sums(sampling.extras, anomaly, part)
        for season, sums in power_sums(anomaly, sampling.parts[number, part.steps]).items():
            found[_Name("moments", season)] = sums
        fields[member][:, band] = anomaly[kept[member]]
        # A X_t P' for every step, as two large products and not many small ones.
        common = np.tensordot(factors[number, part.steps], rows[part.rows], (1, 1))
        common = np.tensordot(common, cols, (1, 1))
        neighbourhoods.take(member, band, anomaly, common)
        residual = np.subtract(anomaly, common, out=common)
        ends[:, 0, member, band], ends[:, 1, member, band] = anomaly[[0, -1]], residual[[0, -1]]
        found |= _lag_sums(anomaly, residual, pairs, preprocessor.observed[part.cells])
        if weights.any():
            found[_Name("means", number)] = np.tensordot(weights, residual, 1)
        _add_maps(maps, region, found, part)
    follows = np.append(sampling.follows, False)
    return _Chunks(
        maps,
        [(field, at[steps]) for field, at, steps in zip(fields, positions, kept, strict=True)],
        [(region, neighbourhoods.cells, neighbourhoods.series())],
        ends[0].copy() if follows[region.steps.start] else None,
        ends[1].copy() if follows[region.steps.stop] else None,
    )


def _lag_sums(anomaly: Array, residual: Array, pairs: Index, observed: Array) -> _Maps:
    """Sums of squares and of products a step apart. Gaps are counted, and set to zero in place."""
    found, squares = {}, _dot(anomaly, anomaly)
    # Cells that are always masked may stay NaN, so only gaps that move cost a sweep.
    if np.isnan(squares[observed]).any():
        missing = np.isnan(anomaly)
        anomaly[missing] = residual[missing] = 0
        gaps = missing, (missing[1:] | missing[:-1])[pairs]
        found[_Name("gaps")] = np.stack([each.sum(axis=0, dtype=np.int32) for each in gaps])
        squares = _dot(anomaly, anomaly)
    products = [_dot(each[1:][pairs], each[:-1][pairs]) for each in (anomaly, residual)]
    found[_Name("squares")] = np.array([squares, _dot(residual, residual)], float)
    return found | {_Name("products"): np.array(products, float)}


def _dot(first: Array, second: Array) -> Array:
    return np.einsum("tij,tij->ij", first, second)


def cell_sums_of(
    jobs: Sequence[tuple[Reader, Preprocessor, Sequence[CellSums]]],
) -> list[list[Array]]:
    """Only the ``extras`` of several fields, in one graph. Returns each field's list of sums."""
    reads = [reader.plan(_extras, *constants, over="time") for reader, *constants in jobs]
    found, results = read_together(reads, jobs[0][0].progress, "maps"), []
    for tiles, (reader, _, extras) in zip(found, jobs, strict=True):
        maps: _Maps = {}
        while tiles:
            region, tile = tiles.pop()
            _add_maps(maps, Region.covering(reader.shape), tile, region)
        results.append(_extras_of(maps, extras))
    return results


def _extras(
    values: Array, region: Region, preprocessor: Preprocessor, extras: Sequence[CellSums]
) -> _Maps:
    maps: _Maps = {}
    for _, _, part, anomaly in _bands(values, region, preprocessor):
        _add_maps(maps, region, _extra_sums(extras, anomaly, part), part)
    return maps


def _extra_names(extras: Sequence[CellSums]) -> list[_Name]:
    return [_Name("extra", i, getattr(extra, "row_stride", 1)) for i, extra in enumerate(extras)]


def _extra_sums(extras: Sequence[CellSums], anomaly: Array, part: Region) -> _Maps:
    return {
        name: extra(seen, part.members.start, part.steps)
        for name, extra in zip(_extra_names(extras), extras, strict=True)
        if (seen := anomaly[:, -part.rows.start % name.row_stride :: name.row_stride]).size
    }


def _extras_of(maps: _Maps, extras: Sequence[CellSums]) -> list[Array]:
    return [maps[name] for name in _extra_names(extras)]


def _add_maps(totals: _Maps, whole: Region, maps: _Maps, part: Region) -> None:
    """Add ``maps`` of the cells of ``part`` to the ``totals`` of the cells of ``whole``."""
    left = part.cols.start - whole.cols.start
    for name, sums in maps.items():
        rows = whole.rows.start, whole.rows.stop, part.rows.start
        start, stop, first = (-(-row // name.row_stride) for row in rows)
        if name not in totals:
            totals[name] = np.zeros((len(sums), stop - start, whole.shape[3]), sums.dtype)
        totals[name][:, first - start :, left:][:, : sums.shape[1], : sums.shape[2]] += sums


def _bands(
    values: Array, region: Region, preprocessor: Preprocessor
) -> Iterator[tuple[int, slice, Region, Array]]:
    """A chunk's anomalies in bands of rows that fit the cache.

    Each comes with its member and rows in the chunk, and its region of the field.
    """
    n_steps, n_rows, n_cols = values.shape[1:]
    for member, run in enumerate(values):
        number = region.members.start + member
        for band in slices(even(n_rows, _BAND_ELEMENTS // (n_steps * n_cols))):
            rows = slice(region.rows.start + band.start, region.rows.start + band.stop)
            part = region._replace(members=slice(number, number + 1), rows=rows)
            yield member, band, part, preprocessor.anomalies(run[:, band], part.steps, part.cells)


class _Neighbourhoods:
    """Collects the series of the sampled cells and of their neighbours, where a chunk has them."""

    def __init__(self, cells: Array, region: Region, preprocessor: Preprocessor) -> None:
        places = cells[:, None] + AROUND - (region.rows.start, region.cols.start)
        inside = np.all((places >= 0) & (places < region.shape[2:]), axis=2)
        inside[inside] = preprocessor.observed[region.cells][*places[inside].T]
        self.cells = np.flatnonzero(inside.any(axis=1))
        self._slots = np.flatnonzero(inside[self.cells])
        self._rows, self._cols = places[inside].T
        shape = 2, region.shape[0], len(self.cells) * len(AROUND), region.shape[1]
        self._values = np.zeros(shape, preprocessor.dtype)

    def take(self, member: int, band: slice, anomaly: Array, common: Array) -> None:
        within = (self._rows >= band.start) & (self._rows < band.stop)
        cells = self._rows[within] - band.start, self._cols[within]
        own = filled = anomaly[:, *cells].T
        if (missing := np.isnan(own)).any():
            filled = np.where(missing, common[:, *cells].T, own)
        self._values[:, member, self._slots[within]] = own, filled

    def series(self) -> Array:
        """Each cell's anomaly, and its neighbourhood's sum, in which the fit fills any gap."""
        _, n_members, _, n_steps = self._values.shape
        own, filled = self._values.reshape(2, n_members, len(self.cells), len(AROUND), n_steps)
        return np.stack([own[:, :, 0], filled.sum(axis=2)]).swapaxes(2, 3)
