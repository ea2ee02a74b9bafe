"""The last read: the fit against the observed cells, and the sums that maps and forecasts need."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.recent import AROUND
from xmfactor.cells.spread import SeasonMoments
from xmfactor.numerics.lags import Index, as_index
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.reader import Parts, Reader, add, read_together
from xmfactor.passes.regions import Region, even, slices

_BAND_ELEMENTS = 2**18
"""A budget. Thicker bands outgrow the cache, and the rows of thinner ones are slow to fetch."""

CellSums = Callable[[Array, int, slice], Array]
"""Further sums over time, as ``(sum, row, column)``, of one member's anomalies at some steps.

It is given the ``(step, row, column)`` anomalies with NaN in gaps, the member, and the steps. If
it has a ``row_stride`` of s, it sees only the grid's rows 0, s, 2s and so on.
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
    """(member, time): the steps that are kept whole."""
    cells: Array
    """(cell, 2): the row and column of each cell whose series is kept."""
    extras: Sequence[CellSums] = ()


@dataclass
class ResidualSums:
    """What the read finds, in weighted anomalies."""

    request: Request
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
    bank: Array
    """(step, row, column): the anomalies of the steps that are kept whole."""
    extras: dict[int, Array] = field(default_factory=dict)
    """The sums of each of the request's ``extras``, by its position."""

    @property
    def squares(self) -> Array:
        """Of the residual."""
        return self.powers[1]


class _Sums(NamedTuple):
    """The share of ``ResidualSums`` of one tile of cells over some steps. Shares simply add."""

    sums: Array
    """(squares or products, anomaly or residual, row, column)"""
    lacking: Array | None
    """(values or pairs, row, column): lost to gaps. None if only masked cells lack any."""
    means: dict[int, Array]
    """By member."""
    series: list[tuple[Region, Array, Array]]
    """Each with its chunk and the positions of its cells in the sample."""
    moments: SeasonMoments | None
    pending: list[Pair]
    """Anomalies with their parts of the year, while they take less room than their moments."""
    bank: list[Pair]
    """Anomalies with their positions in the bank."""
    extras: dict[int, Array]


class _Stretch(NamedTuple):
    """Sums over consecutive chunks, with the steps at their ends that neighbours pair with."""

    sums: _Sums
    first: Array | None
    last: Array | None
    """(anomaly or residual, member, row, column), NaN in gaps. None where no pair crosses."""
    n_parts: int


def residual_sums(
    reader: Reader, preprocessor: Preprocessor, loadings: Pair, factors: Array, request: Request
) -> ResidualSums:
    """Read the field beside its fit. ``factors`` is ``(member, time, ., .)``."""
    (members, steps, *grid), dtype = reader.shape, preprocessor.dtype
    constants = preprocessor, loadings, np.nan_to_num(factors).astype(dtype), request
    tiles = reader.read("residuals", _residuals, *constants, over="time", merge=_merge)
    result = ResidualSums(
        request,
        powers=np.zeros((2, *grid)),
        products=np.zeros((2, *grid)),
        counts=np.zeros((2, *grid), np.int32),
        means=np.zeros((members, len(request.weights), *grid)),
        series=np.zeros((2, members, steps, len(request.cells)), dtype),
        moments=SeasonMoments(request.n_parts, tuple(grid), dtype),
        bank=np.zeros((int(request.banked.sum()), *grid), dtype),
    )
    # Pairs are counted here as if nothing were missing, and each tile takes off its gaps.
    result.counts += members * np.array([steps, request.follows.sum()])[:, None, None]
    while tiles:
        region, stretch = tiles.pop()
        _place(result, region, stretch.sums)
    result.counts *= preprocessor.observed
    for sums in (result.powers, result.products, result.means):
        np.copyto(sums, 0, where=~preprocessor.observed)
    return result


def _place(result: ResidualSums, region: Region, tile: _Sums) -> None:
    cells, grid = region.cells, result.counts.shape[1:]
    result.powers[:, *cells], result.products[:, *cells] = tile.sums
    if tile.lacking is not None:
        result.counts[:, *cells] -= tile.lacking
    for member, means in tile.means.items():
        result.means[member, :, *cells] = means
    for chunk, positions, series in tile.series:
        result.series[:, chunk.members, chunk.steps, positions] += series
    if tile.moments is not None:
        result.moments.merge(tile.moments, cells)
    for anomalies, parts in tile.pending:
        result.moments.add(anomalies, parts, cells)
    for anomalies, positions in tile.bank:
        result.bank[positions, *cells] = anomalies
    for index, sums in tile.extras.items():
        _add_extra(
            result.extras,
            result.request.extras,
            index,
            sums,
            Region.covering((1, 1, *grid)),
            region,
        )


def _merge(earlier: _Stretch, later: _Stretch) -> _Stretch:
    moments = earlier.sums.moments, later.sums.moments
    sums = add(earlier.sums._replace(moments=None), later.sums._replace(moments=None))
    if earlier.last is not None and later.first is not None:
        products = earlier.last * later.first
        missing = np.isnan(products)
        sums.sums[1] += np.where(missing, 0, products).sum(axis=1)
        lost = missing[0].sum(axis=0, dtype=np.int32)
        sums = sums._replace(lacking=add(sums.lacking, np.stack([0 * lost, lost])))
    total = moments[0] or moments[1]
    too_many = sum(len(parts) for _, parts in sums.pending) > SeasonMoments.size(later.n_parts)
    if too_many or all(moments):
        grid = sums.sums.shape[2:]
        total = deepcopy(total) or SeasonMoments(later.n_parts, grid, sums.pending[0][0].dtype)
        if all(moments):
            total.merge(moments[1], ())
        while sums.pending:
            total.add(*sums.pending.pop())
    return _Stretch(sums._replace(moments=total), earlier.first, later.last, later.n_parts)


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


def _residuals(
    values: Array,
    region: Region,
    preprocessor: Preprocessor,
    loadings: Pair,
    factors: Array,
    request: Request,
) -> _Stretch:
    dtype, (n_members, _, *grid) = preprocessor.dtype, values.shape
    rows, cols = loadings[0][region.rows].astype(dtype), loadings[1][region.cols].astype(dtype)
    linked = as_index(np.flatnonzero(request.follows[region.steps][1:]))
    weights = request.weights[:, region.steps].astype(dtype)
    observed = preprocessor.observed[region.cells]
    patches, maps = _Patches(request.cells, region, observed, dtype), _Maps(request, region, dtype)
    sums, lacking = np.zeros((2, 2, *grid)), np.zeros((2, *grid), np.int32)
    means = np.zeros((n_members * weights.any(), len(weights), *grid), dtype)
    ends = np.empty((2, 2, n_members, *grid), dtype)
    extras: dict[int, Array] = {}
    for member, band, part, anomaly in _bands(values, region, preprocessor):
        _take_extras(extras, request.extras, anomaly, region, part)
        common = _common(rows[band], factors[part.members.start, part.steps], cols)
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
        if len(means):
            means[member, :, band] = (weights @ pair[1].swapaxes(0, 1)).swapaxes(0, 1)
    total = _Sums(
        sums,
        lacking if lacking.any() else None,
        dict(enumerate(means, region.members.start)),
        patches.series(),
        *maps.collected(),
        extras,
    )
    follows = np.append(request.follows, False)
    first = ends[0].copy() if follows[region.steps.start] else None
    last = ends[1].copy() if follows[region.steps.stop] else None
    return _Stretch(total, first, last, request.n_parts)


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


def cell_sums_of(
    jobs: Sequence[tuple[Reader, Preprocessor, Sequence[CellSums]]],
) -> list[list[Array]]:
    """Only the ``extras`` of several fields, in one graph. Returns each field's list of sums."""
    reads = [reader.plan(_extras, *constants, over="time") for reader, *constants in jobs]
    found = read_together(reads, jobs[0][0].progress, "maps")
    return [_joined(tiles, job[0].shape, job[2]) for tiles, job in zip(found, jobs, strict=True)]


def _joined(tiles: Parts, shape: tuple[int, ...], extras: Sequence[CellSums]) -> list[Array]:
    totals: dict[int, Array] = {}
    while tiles:
        region, tile = tiles.pop()
        for index, sums in tile.items():
            _add_extra(totals, extras, index, sums, Region.covering(shape), region)
    return [totals[index] for index in range(len(extras))]


def _extras(
    values: Array, region: Region, preprocessor: Preprocessor, extras: Sequence[CellSums]
) -> dict[int, Array]:
    totals: dict[int, Array] = {}
    for _, _, part, anomaly in _bands(values, region, preprocessor):
        _take_extras(totals, extras, anomaly, region, part)
    return totals


def _take_extras(
    totals: dict[int, Array],
    extras: Sequence[CellSums],
    anomaly: Array,
    whole: Region,
    part: Region,
) -> None:
    for index, extra in enumerate(extras):
        stride = getattr(extra, "row_stride", 1)
        seen = anomaly[:, -part.rows.start % stride :: stride]
        if seen.size:
            sums = extra(seen, part.members.start, part.steps)
            _add_extra(totals, extras, index, sums, whole, part)


def _add_extra(
    totals: dict[int, Array],
    extras: Sequence[Any],
    index: int,
    sums: Array,
    whole: Region,
    part: Region,
) -> None:
    """Add an extra's ``sums`` over the cells of ``part`` to its total over those of ``whole``."""
    stride = getattr(extras[index], "row_stride", 1)
    rows = (whole.rows.start, whole.rows.stop, part.rows.start)
    start, stop, first = (-(-row // stride) for row in rows)
    if index not in totals:
        totals[index] = np.zeros((len(sums), stop - start, whole.shape[3]), sums.dtype)
    corner = totals[index][:, first - start :, part.cols.start - whole.cols.start :]
    corner[:, : sums.shape[1], : sums.shape[2]] += sums


class _Maps:
    """Collects a chunk's steps for the moments and for the bank."""

    def __init__(self, request: Request, region: Region, dtype: np.dtype) -> None:
        when, grid = (region.members, region.steps), region.shape[2:]
        self._parts, self._banked = request.parts[when], request.banked[when]
        self._slots = (np.cumsum(request.banked).reshape(request.banked.shape) - 1)[when]
        count = np.count_nonzero(self._parts >= 0)
        many = count > SeasonMoments.size(request.n_parts)
        self._moments = SeasonMoments(request.n_parts, grid, dtype) if many else None
        self._pending: Array = np.empty((0 if many else count, *grid), dtype)
        self._bank: Array = np.empty((np.count_nonzero(self._banked), *grid), dtype)

    def take(self, member: int, band: slice, anomaly: Array) -> None:
        used = self._parts >= 0
        _keep(self._bank, self._banked, member, band, anomaly)
        if self._moments is None:
            _keep(self._pending, used, member, band, anomaly)
        elif used[member].any():
            self._moments.add(anomaly[used[member]], self._parts[member, used[member]], (band,))

    def collected(self) -> tuple[SeasonMoments | None, list[Pair], list[Pair]]:
        pending = [(self._pending, self._parts[self._parts >= 0])] if len(self._pending) else []
        bank = [(self._bank, self._slots[self._banked])] if len(self._bank) else []
        return self._moments, pending, bank


def _keep(target: Array, wanted: Array, member: int, band: slice, anomaly: Array) -> None:
    """Copy one member's ``wanted`` steps, which come after those of the members before it."""
    first, steps = np.count_nonzero(wanted[:member]), anomaly[wanted[member]]
    target[first : first + len(steps), band] = steps


class _Patches:
    """Collects the series of those neighbours of the sampled cells that lie in one chunk."""

    def __init__(self, cells: Array, region: Region, observed: Array, dtype: np.dtype) -> None:
        places = cells[:, None] + AROUND - (region.rows.start, region.cols.start)
        is_inside = np.all((places >= 0) & (places < region.shape[2:]), axis=2)
        self._region, self._near = region, np.flatnonzero(is_inside.any(axis=1))
        places, inside = places[self._near].reshape(-1, 2), np.flatnonzero(is_inside[self._near])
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

    def series(self) -> list[tuple[Region, Array, Array]]:
        """Each cell's anomaly, and its neighbourhood's sum, in which the fit fills any gap."""
        _, n_members, _, n_steps = self._values.shape
        own, filled = self._values.reshape(2, n_members, len(self._near), len(AROUND), n_steps)
        series = np.stack([own[:, :, 0], filled.sum(axis=2)]).swapaxes(2, 3)
        return [(self._region, self._near, series)]
