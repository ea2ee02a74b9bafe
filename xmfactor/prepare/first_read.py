"""The first read: each cell's climatology, which steps hold data, and a sample of steps."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xmfactor.cells.climatology import (
    CellFit,
    Regressors,
    SeasonalSums,
    Smoothing,
    fit_cells,
    held_out_harmonics,
    mean_level,
    seasonal_sums,
)
from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.screening import screen
from xmfactor.numerics.lags import spread_indices
from xmfactor.numerics.types import Array
from xmfactor.passes.blocks import Block
from xmfactor.passes.cell_sums import Sample
from xmfactor.passes.reader import BlockResults, Reader, join_tiles

_SAMPLED_CELLS, _FEWEST_SAMPLED_CELLS = 512, 32
"""Budgets: the cells whose series choose the number of harmonics, shared among the times of day."""


class CellStatistics(NamedTuple):
    cells: CellFit
    counts: Array
    """(member, time): how many cells hold a value."""
    sample: Array
    """(step, row, column): the raw values at the sampled steps."""


def cell_statistics(
    reader: Reader,
    regressors: Regressors,
    n_seasons: int,
    steps: Array,
    precision: float,
    smoothing: Smoothing | None = None,
) -> CellStatistics:
    """Fit each cell's climatology, in one read.

    For a smooth climatology, every cell gets the sums of as many harmonics as it might need, and
    the series of a sample of cells then say how many of those to use.

    Args:
        reader: Of the raw field.
        regressors: The season and time of each step.
        n_seasons: How many seasons have a mean of their own.
        steps: The steps to sample, as rows of (member, step).
        precision: A cell that varies by less than this share of its mean is constant.
        smoothing: What the time axis allows, if the climatology is to be smooth.
    """
    grid = reader.shape[2:]
    harmonics = smoothing.affordable(n_seasons, grid[0] * grid[1]) if smoothing else 0
    choosing = smoothing is not None and smoothing.can_hold_out
    count = max(_SAMPLED_CELLS // n_seasons, _FEWEST_SAMPLED_CELLS) * choosing
    cells = np.stack(np.unravel_index(spread_indices(grid[0] * grid[1], count), grid), axis=1)
    picked = Sample(steps, cells).from_next_read(reader)
    tiles = reader.read("cell statistics", _chunk_sums, regressors, harmonics, over="time")
    counts, (sample, series) = np.zeros(reader.shape[:2], int), picked()
    for block, chunk_counts in (chunk for _, (_, chunks) in tiles for chunk in chunks):
        counts[block[:2]] += chunk_counts
    if smoothing and choosing:
        harmonics = held_out_harmonics(series, regressors, smoothing.years, n_seasons, harmonics)
    tiles = [(block, total) for block, (total, _) in tiles]
    return CellStatistics(_fitted(tiles, n_seasons, precision, harmonics), counts, sample)


def _chunk_sums(
    values: Array, block: Block, regressors: Regressors, harmonics: int
) -> tuple[SeasonalSums, list[tuple[Block, Array]]]:
    """A chunk's sums, and a list of one item with the number of values at each of its steps."""
    own = regressors.at(block.steps)
    total = sum((seasonal_sums(run, own, harmonics) for run in screen(values)), SeasonalSums())
    seen = sum(season.n for season in total.seasons.values()) + np.zeros(values.shape[2:], int)
    counts = np.full(values.shape[:2], np.count_nonzero(seen))
    if seen.sum() < counts.sum():  # The gaps move.
        counts = np.array([[np.count_nonzero(~np.isnan(step)) for step in run] for run in values])
    return total, [(block, counts)]


def _fitted(tiles: BlockResults, n_seasons: int, precision: float, harmonics: int) -> CellFit:
    for index, (block, total) in enumerate(tiles):
        tiles[index] = block, fit_cells(total, n_seasons, precision, harmonics)
    cells = CellFit(*join_tiles(tiles))
    # A season that the whole record lacks is no gap in some cells. It takes each cell's mean.
    if (lacking := np.isnan(cells.levels).all(axis=(1, 2))).any():
        cells.levels[lacking] = mean_level(cells.levels)
    return cells


def means_under_gaps(reader: Reader, preprocessor: Preprocessor, inverse_gain: Array) -> CellFit:
    """The climatology again, of the values less the gap filler's model of them.

    A cell with gaps saw only some of the factors' swings, and its plain mean includes those.
    """
    constants = preprocessor, inverse_gain * preprocessor.unit
    tiles = reader.read(
        "means under gaps", _net_of_model, *constants, over="time", whole_steps=True
    )
    return _fitted(tiles, len(preprocessor.levels), 0.0, preprocessor.harmonics)


def _net_of_model(
    values: Array, block: Block, preprocessor: Preprocessor, inverse_gain: Array
) -> SeasonalSums:
    assert preprocessor.filler is not None
    total, net = SeasonalSums(), np.empty(values.shape[1:])
    for _, local, steps, slab in block.slabs(values):
        anomalies = preprocessor.anomalies(slab, steps)
        missing = np.isnan(anomalies)
        np.copyto(anomalies, 0, where=missing)
        net[local] = slab - preprocessor.filler.model(anomalies, missing) * inverse_gain
        if local.stop == len(net):
            regressors = preprocessor.regressors.at(block.steps)
            total += seasonal_sums(net, regressors, preprocessor.harmonics)
    return total
