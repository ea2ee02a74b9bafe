"""The first read: each cell's statistics, which steps hold data, and a sample of steps."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xmfactor.cells.climatology import CellFit, Recipe, Regressors, Tally, fit_cells, tally
from xmfactor.cells.gaps import GapFiller
from xmfactor.cells.recent import spread_out
from xmfactor.cells.screening import screen
from xmfactor.cells.smoothing import Smoothing, held_out_harmonics
from xmfactor.numerics.types import Array
from xmfactor.passes.reader import Reader
from xmfactor.passes.regions import Region

_FOLLOWED = 512
"""Cells whose whole series choose the smoothness, shared among the times of day."""
_FEWEST_FOLLOWED = 32


class Survey(NamedTuple):
    cells: CellFit
    counts: Array
    """(member, time): how many cells hold a value."""
    sample: Array
    """The raw values at the steps that were asked for."""


@dataclass(frozen=True)
class _Questions:
    regressors: Regressors
    harmonics: int
    wanted: Array
    """Rows of (member, step), whose every cell is kept."""
    followed: Array
    """Rows of (row, column), whose every step is kept."""


@dataclass(frozen=True)
class _Part:
    tally: Tally
    counts: list[tuple[Region, Array]]
    sample: list[tuple[Array, Array]]
    series: list[tuple[Region, Array, Array]]

    def __add__(self, other: _Part) -> _Part:
        return _Part(
            self.tally + other.tally,
            self.counts + other.counts,
            self.sample + other.sample,
            self.series + other.series,
        )


def survey(
    reader: Reader,
    regressors: Regressors,
    n_seasons: int,
    wanted: Array,
    precision: float,
    smoothing: Smoothing | None = None,
) -> Survey:
    """``wanted`` lists the sample as rows of (member, step).

    For a smooth climatology, every cell gets the sums of as many harmonics as it might need, and
    the series of a few cells then say how many of those to use.
    """
    grid = reader.shape[2:]
    harmonics = smoothing.affordable(n_seasons, grid[0] * grid[1]) if smoothing else 0
    choosing = smoothing is not None and smoothing.can_hold_out
    followed = _scattered(grid, max(_FOLLOWED // n_seasons, _FEWEST_FOLLOWED) * choosing)
    parts = reader.scan(
        "cell statistics",
        _survey,
        _Questions(regressors, harmonics, wanted, followed),
        longer=8,
        combine=_Part.__add__,
        yields=partial(_tally_bytes, n_seasons, harmonics),
    )
    counts, dtype = np.zeros(reader.shape[:2], int), np.result_type(reader.values, np.float32)
    sample = np.empty((len(wanted), *grid), dtype)
    series = np.empty((*reader.shape[:2], len(followed)), dtype)
    tallies = _Tiles()
    for region, part in parts:
        tallies.add(region, part.tally)
        for inner, count in part.counts:
            counts[inner.members, inner.steps] += count
        for positions, values in part.sample:
            sample[positions, region.rows, region.cols] = values
        for inner, positions, values in part.series:
            series[inner.members, inner.steps, positions] = values
    if smoothing and choosing:
        harmonics = held_out_harmonics(series, regressors, smoothing.years, n_seasons, harmonics)
    return Survey(tallies.solve(grid, n_seasons, precision, harmonics), counts, sample)


def _scattered(grid: tuple[int, ...], count: int) -> Array:
    """Rows of (row, column), spread over the grid."""
    chosen = spread_out(np.arange(grid[0] * grid[1]), count)
    return np.stack(np.unravel_index(chosen, grid), axis=1)


def _tally_bytes(n_seasons: int, harmonics: int, region: Region) -> float:
    # Gaps that move treble the sums of the waves.
    per_season = 12 + 3 * 16 * harmonics
    return (per_season * min(n_seasons, region.shape[1]) + 12) * region.n_cells


def _survey(values: Array, region: Region, asked: _Questions) -> _Part:
    screen(values)
    has_gaps = bool(np.isnan(values.max()))
    counts = np.full(values.shape[:2], values.shape[2] * values.shape[3])
    if has_gaps:
        counts -= np.array([[np.count_nonzero(np.isnan(step)) for step in run] for run in values])
    regressors = asked.regressors.at(region.steps)
    total = sum((tally(run, regressors, has_gaps, asked.harmonics) for run in values), Tally())
    steps, at = _inside(asked.wanted, region[:2])
    cells, where = _inside(asked.followed, region.cells)
    series = region, cells, values[:, :, *where]
    return _Part(total, [(region, counts)], [(steps, values[*at])], [series])


def _inside(points: Array, box: tuple[slice, ...]) -> tuple[Array, Array]:
    """Which points lie in a box, and their indices there."""
    starts, stops = np.array([(side.start, side.stop) for side in box]).T
    inside = np.flatnonzero(np.all((points >= starts) & (points < stops), axis=1))
    return inside, (points[inside] - starts).T


def resurvey(reader: Reader, recipe: Recipe, filler: GapFiller, inverse_gain: Array) -> CellFit:
    """The baseline again, net of the modelled field.

    A cell with gaps saw only some of the factors' swings, and its plain mean includes them.
    """
    constants = recipe, filler, inverse_gain * recipe.unit
    tallies = _Tiles()
    for region, part in reader.scan(
        "means under gaps",
        _net_of_model,
        *constants,
        whole_steps=True,
        combine=Tally.__add__,
        yields=partial(_tally_bytes, len(recipe.levels), recipe.harmonics),
    ):
        tallies.add(region, part)
    return tallies.solve(reader.shape[2:], len(recipe.levels), 0.0, recipe.harmonics)


def _net_of_model(
    values: Array, region: Region, recipe: Recipe, filler: GapFiller, inverse_gain: Array
) -> Tally:
    total = Tally()
    net = np.empty(values.shape[1:])
    for _, local, steps, slab in region.slabs(values):
        anomalies = recipe.anomalies(slab, steps)
        missing = np.isnan(anomalies)
        np.copyto(anomalies, 0, where=missing)
        net[local] = slab - filler.model(anomalies, missing) * inverse_gain
        if local.stop == len(net):
            total += tally(net, recipe.regressors.at(region.steps), True, recipe.harmonics)
    return total


class _Tiles:
    """Running tallies, one for each tile of cells."""

    def __init__(self) -> None:
        self._tiles: dict[tuple[int, int], tuple[Region, Tally]] = {}

    def add(self, region: Region, part: Tally) -> None:
        key = region.rows.start, region.cols.start
        self._tiles[key] = region, self._tiles[key][1] + part if key in self._tiles else part

    def solve(
        self, shape: tuple[int, ...], n_seasons: int, precision: float, harmonics: int
    ) -> CellFit:
        if len(self._tiles) == 1:
            return fit_cells(self._tiles.popitem()[1][1], n_seasons, precision, harmonics)
        whole = CellFit(
            np.empty((n_seasons, *shape)),
            np.empty(shape),
            np.empty(shape),
            np.empty(shape, int),
            np.empty((n_seasons, 2 * harmonics, *shape)) if harmonics else None,
        )
        while self._tiles:
            region, total = self._tiles.popitem()[1]
            tile = fit_cells(total, n_seasons, precision, harmonics)
            for target, part in zip(whole, tile, strict=True):
                if target is not None:
                    target[..., region.rows, region.cols] = part
        return whole
