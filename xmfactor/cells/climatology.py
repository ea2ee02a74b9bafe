"""Each cell's mean, climatology, trend and scale: measuring them, removing them, adding them."""

from __future__ import annotations

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xmfactor.cells.harmonics import WaveSums, fit_waves, wave_sums, waves
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.types import Array, Pair

Cells = tuple[slice, slice]
EVERYWHERE: Cells = (slice(None), slice(None))
_BAND_ELEMENTS = 2**19
"""A budget. Larger bands outgrow the cache, and with smaller ones threads wait for Python."""


class Regressors(NamedTuple):
    """Where each step falls: the index of its season, and its time for the trend."""

    season: Array
    elapsed: Array
    angle: Array | None = None
    """For a smooth climatology, the place in the year. The seasons are then the times of day."""

    def at(self, steps: slice | Array) -> Regressors:
        angle = None if self.angle is None else self.angle[steps]
        return Regressors(self.season[steps], self.elapsed[steps], angle)


class GroupMean(NamedTuple):
    """Per cell. ``count`` and ``time`` are scalars where all cells agree."""

    n: Array
    mean: Array
    time: Array


@dataclass(frozen=True)
class SeasonalSums:
    """Means by season, and sums of squares and products about them, in double precision.

    Two merge with no loss to a large mean or annual cycle: where means of m and n values lie d
    apart, the sums of squares add up, plus d^2 m n / (m + n).
    """

    seasons: dict[int, GroupMean] = field(default_factory=dict)
    squares: Array | float = 0.0
    products: Array | float = 0.0
    time_squares: Array | float = 0.0
    waves: dict[int, WaveSums] = field(default_factory=dict)

    def __add__(self, other: SeasonalSums) -> SeasonalSums:
        seasons = dict(self.seasons)
        squares, products = self.squares + other.squares, self.products + other.products
        time_squares = self.time_squares + other.time_squares
        for key, new in other.seasons.items():
            if key not in seasons:
                seasons[key] = new
                continue
            old = seasons[key]
            count, time = old.n + new.n, old.time
            share = new.n / np.maximum(count, 1)
            shift, delay = new.mean - old.mean, new.time - old.time
            moved = share * shift
            if np.any(delay):
                products = products + old.n * moved * delay
                time_squares = time_squares + old.n * share * delay**2
                time = time + share * delay
            # In place, as this runs for every season and cell of every chunk.
            shift *= moved
            shift *= old.n
            squares += shift
            moved += old.mean
            seasons[key] = GroupMean(count, moved, time)
        both = {key: self.waves[key] + new for key, new in other.waves.items() if key in self.waves}
        return SeasonalSums(
            seasons, squares, products, time_squares, self.waves | other.waves | both
        )


def seasonal_sums(values: Array, regressors: Regressors, harmonics: int = 0) -> SeasonalSums:
    """Summarise ``values``, shaped ``(step, row, column)``, for up to so many ``harmonics``."""
    trend = bool(regressors.elapsed.any())
    seasons, cycles, sums = {}, {}, np.zeros((3, *values.shape[1:]))
    for key in np.unique(regressors.season).tolist():
        steps = np.flatnonzero(regressors.season == key)
        chosen = values[as_index(steps, strided=True)]
        _, elapsed, angle = regressors.at(steps)
        seasons[key] = _sum_season(chosen, elapsed, sums[: 3 if trend else 1])
        if harmonics and angle is not None and seasons[key].n.any():
            count = np.broadcast_to(seasons[key].n, values.shape[1:]).ravel()
            flat = chosen.reshape(len(steps), -1)
            cycles[key] = wave_sums(flat, angle, elapsed if trend else None, harmonics, count)
    if not trend:
        return SeasonalSums(seasons, sums[0].copy(), waves=cycles)
    return SeasonalSums(seasons, sums[0], sums[1], sums[2], cycles)


def _sum_season(values: Array, elapsed: Array, sums: Array) -> GroupMean:
    """Work in bands of rows that fit the cache, adding to ``sums``."""
    steps, n_rows, n_cols = values.shape
    trend = len(sums) > 1
    mean = np.empty((n_rows, n_cols))
    count = np.empty(mean.shape, np.int32)
    time = np.full(mean.shape if trend else (), elapsed.mean())
    offsets = elapsed - elapsed.mean()
    height = max(1, _BAND_ELEMENTS // (steps * n_cols))
    buffer = np.empty(steps * height * n_cols)
    for first in range(0, n_rows, height):
        band = slice(first, first + height)
        part = values[:, band]
        block = buffer[: part.size].reshape(part.shape)
        block[...] = part
        mean[band], seen, moving = _centre(block, part)
        count[band] = seen
        # A cell that is masked throughout is still NaN, and adds nothing.
        sums[0, band] += np.where(seen, np.einsum("tij,tij->ij", block, block), 0)
        if not trend:
            continue
        sums[1, band] += np.where(seen, np.tensordot(offsets, block, 1), 0)
        if moving is None:
            sums[2, band] += np.where(seen, offsets @ offsets, 0)
        else:
            centre = np.tensordot(offsets, ~moving, 1) / np.maximum(seen, 1)
            time[band] += centre
            sums[2, band] += np.tensordot(offsets**2, ~moving, 1) - seen * centre**2
    if np.all(count == steps):
        return GroupMean(np.array(steps), mean, np.array(elapsed.mean()))
    return GroupMean(count, mean, time)


def _centre(block: Array, source: Array) -> tuple[Array, Array, Array | None]:
    """Remove each cell's mean from ``block``, a copy of ``source`` in double precision.

    Returns:
        The mean, its count, and the gaps if they move. Only those cost more sweeps, which set
        them to zero.
    """
    steps = len(block)
    mean = block.sum(axis=0) / steps
    whole = ~np.isnan(mean)
    lacking = steps * np.count_nonzero(~whole)
    if not lacking or np.count_nonzero(missing := np.isnan(source)) == lacking:
        block -= mean
        return np.where(whole, mean, 0), steps * whole, None
    np.copyto(block, 0, where=missing)
    seen = steps - missing.sum(axis=0, dtype=np.int32)
    mean = block.sum(axis=0) / np.maximum(seen, 1)
    block -= mean
    np.copyto(block, 0, where=missing)
    return mean, seen, missing


class CellFit(NamedTuple):
    """Seasonal levels and a trend, fitted together by least squares for each cell."""

    levels: Array
    slope: Array
    squares: Array
    """The sum of squares that they leave."""
    n: Array
    cycle: Array | None = None


def mean_level(levels: Array) -> Array:
    """Each cell's mean over the seasons in which it was observed, or NaN if there are none."""
    total, count = np.zeros(levels.shape[1:]), np.zeros(levels.shape[1:], int)
    for level in levels:
        seen = ~np.isnan(level)
        total += np.where(seen, level, 0)
        count += seen
    return total / np.where(count, count, np.nan)


def fit_cells(total: SeasonalSums, n_seasons: int, precision: float, harmonics: int = 0) -> CellFit:
    """Least squares of each cell on its seasons' levels, their harmonics and one trend.

    Gaps are assumed not to depend on the values. A cell that varies by less than the relative
    ``precision`` is constant.
    """
    shape, whole = np.shape(total.squares), total.squares
    if harmonics:
        total, cycles = _net_of_waves(total, n_seasons, harmonics)
    spread = np.broadcast_to(total.time_squares, shape)
    slope = np.divide(total.products, spread, out=np.zeros(shape), where=spread > 0.25)
    levels, count = np.full((n_seasons, *shape), np.nan), np.zeros(shape, int)
    size = np.zeros(shape)
    for key, season in total.seasons.items():
        level = season.mean - slope * season.time
        levels[key] = np.where(season.n > 0, level, np.nan)
        count += season.n
        size = np.maximum(size, np.abs(season.mean))
    squares = total.squares - slope * total.products
    rounding = np.maximum(count * (precision * size) ** 2, 1e-13 * whole)
    cycle = cycles[0] - slope * cycles[1] if harmonics else None
    return CellFit(levels, slope, np.where(squares > rounding, squares, 0), count, cycle)


def _net_of_waves(
    total: SeasonalSums, n_seasons: int, harmonics: int
) -> tuple[SeasonalSums, Array]:
    """The sums of what the waves leave of the values and of time, and their coefficients.

    A trend fitted to those remainders is the trend of the joint regression.
    """
    shape, seasons = np.shape(total.squares), dict(total.seasons)
    cycles, explained = np.zeros((2, n_seasons, 2 * harmonics, *shape)), np.zeros((2, 2, *shape))
    for key, sums in total.waves.items():
        n, mean, time = seasons[key]
        fit = fit_waves(sums, harmonics, *(np.broadcast_to(a, shape).ravel() for a in seasons[key]))
        means = fit.means.reshape(2, *shape)
        seasons[key] = GroupMean(n, mean - means[0], time - means[1])
        cycles[:, key] = fit.coefficients.reshape(2, -1, *shape)
        explained += fit.explained.reshape(explained.shape)
    squares, products = total.squares - explained[0, 0], total.products - explained[0, 1]
    return SeasonalSums(seasons, squares, products, total.time_squares - explained[1, 1]), cycles


def cycle_at(cycle: Array, regressors: Regressors, cells: Cells) -> Array:
    """``(step, row, column)``: the sum of each step's waves."""
    assert regressors.angle is not None
    design = waves(regressors.angle, cycle.shape[1] // 2).astype(cycle.dtype)
    cycle = cycle[:, :, cells[0], cells[1]]
    if len(cycle) == 1:
        return np.tensordot(design, cycle[0], 1)
    result = np.empty((len(design), *cycle.shape[2:]), cycle.dtype)
    for key in np.unique(regressors.season):
        steps = regressors.season == key
        result[steps] = np.tensordot(design[steps], cycle[key], 1)
    return result


@dataclass(frozen=True)
class Climatology:
    """The anomaly of a cell is ``(value - level - cycle - slope * elapsed) * gain``.

    ``levels`` is NaN where a cell was never observed in that season. ``inverse_gain`` is zero in
    cells that carry no weight, whose anomalies cannot be recovered.
    """

    levels: Array
    slope: Array | None
    gain: Array
    inverse_gain: Array
    cycle: Array | None = None
    """(season, wave, row, column): the annual harmonics of a smooth climatology."""

    @cached_property
    def observed(self) -> Array:
        """``(row, column)``: the cells that have a value at some step."""
        return np.asarray(~np.isnan(self.levels).all(axis=0))

    def at(self, cells: Pair) -> Climatology:
        """That of the cells at these rows and columns, laid out as a grid of one row."""
        maps: list[Any] = [getattr(self, each.name) for each in fields(self)]
        maps = [each if each is None else each[..., None, *cells] for each in maps]
        return Climatology(*maps)

    def expected(self, regressors: Regressors, cells: Cells = EVERYWHERE) -> Array:
        levels = self.levels[:, cells[0], cells[1]][regressors.season]
        if self.cycle is not None:
            levels = levels + cycle_at(self.cycle, regressors, cells)
        if self.slope is None:
            return levels
        return levels + regressors.elapsed[:, None, None] * self.slope[cells]

    def unscale(self, anomalies: Array, cells: Cells = EVERYWHERE) -> Array:
        """Back to the input's units, with NaN where nothing was ever observed."""
        return anomalies * np.where(self.observed[cells], self.inverse_gain[cells], np.nan)


_CANDIDATES = (0, 1, 2, 3, 4, 6, 8, 12, 16, 24)
"""The last resolves a fortnight. Each harmonic adds to the cost of the first read."""
_FOLDS = 5
_WITHOUT_HELD_OUT = 3
"""Harmonics for a record of one year, which has no other to hold out. Chosen, not tuned."""
_SUM_BYTES = 2**26
"""The most for one copy of the sums of the waves. A read holds several."""


class Smoothing(NamedTuple):
    """What the time axis allows."""

    years: Array
    """The time of each step, in years from the first."""
    most: int

    @property
    def can_hold_out(self) -> bool:
        """Two years, or so nearly that each covers the seasons of the other."""
        return bool(self.years[-1] >= 1.9)

    def affordable(self, n_seasons: int, n_cells: int) -> int:
        """The harmonics to gather sums for. Part of a year gets its share of a year's."""
        if not self.can_hold_out:
            return min(self.most, int(_WITHOUT_HELD_OUT * min(self.years[-1] + 0.02, 1)))
        fitting = max(_SUM_BYTES // (16 * n_seasons * n_cells), _WITHOUT_HELD_OUT)
        return min(self.most, fitting, _CANDIDATES[-1])


def held_out_harmonics(
    series: Array, regressors: Regressors, years: Array, n_seasons: int, most: int
) -> int:
    """The number of harmonics whose climatology best predicts years that it did not see.

    ``series`` is ``(member, step, cell)``. The years are dealt into five folds. Each candidate
    is fitted without a fold, and scored on it. The winner has the least sum, over the cells, of
    the logarithm of the squared error, so that no cell counts more for its units. This assumes
    that whole years are nearly independent, and that one smoothness suits all cells.

    References:
        Narapusetty, DelSole and Tippett (2009), "Optimal Estimation of the Climatological Mean",
        Journal of Climate 22, 4845-4859, doi:10.1175/2009JCLI2944.1, for harmonics in place of
        daily means, and their number by cross-validation.
    """
    fold = years.astype(int) % _FOLDS
    folds = [np.flatnonzero(fold == number) for number in np.unique(fold)]
    fold_sums = [
        sum((seasonal_sums(run[s, None], regressors.at(s), most) for run in series), SeasonalSums())
        for s in folds
    ]
    candidates = sorted({min(count, most) for count in _CANDIDATES})
    errors = np.zeros((len(candidates), series.shape[2]))
    for number, steps in enumerate(folds):
        others = sum(fold_sums[:number] + fold_sums[number + 1 :], SeasonalSums())
        for error, harmonics in zip(errors, candidates, strict=True):
            cells = fit_cells(others, n_seasons, 0.0, harmonics)
            normal = Climatology(cells.levels, cells.slope, cells.n, cells.n, cells.cycle)
            missed = series[:, steps] - normal.expected(regressors.at(steps))[:, 0]
            error += np.nansum(missed**2, axis=(0, 1))
    varies = (errors[0] > 0) & (np.fmax.reduce(series, (0, 1)) > np.fmin.reduce(series, (0, 1)))
    if not varies.any():
        return min(most, _WITHOUT_HELD_OUT)
    # Errors that are mere rounding count as equal, and then the fewest harmonics win.
    shares = np.maximum(errors[:, varies] / errors[0, varies], 1e-12)
    return candidates[int(np.argmin(np.log(shares).sum(axis=1)))]
