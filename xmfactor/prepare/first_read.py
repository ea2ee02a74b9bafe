"""The first read of a fit: each cell's climatology, and from it the way to anomalies."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xmfactor.cells.climatology import (
    CellFit,
    Climatology,
    Regressors,
    SeasonalSums,
    fit_cells,
    held_out_harmonics,
    mean_level,
    seasonal_sums,
)
from xmfactor.cells.gaps import learn_filler
from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.cells.screening import NoCellsError, screen
from xmfactor.errors import InputError
from xmfactor.numerics.lags import Lags, as_index, spread_indices, spread_out
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.blocks import Block
from xmfactor.passes.cell_sums import Sample
from xmfactor.passes.reader import BlockResults, Reader, Values, join_tiles
from xmfactor.passes.scheduling import single_threaded_blas
from xmfactor.prepare.anomalies import Anomalies
from xmfactor.prepare.weights import root_weights
from xmfactor.time.plan import TimePlan

_SAMPLE_ELEMENTS = 2**21
_FEWEST_SAMPLED = 8
"""Budgets: the values, and the fewest whole steps, that the bases and the gap filler learn from."""
_SAMPLED_CELLS, _FEWEST_SAMPLED_CELLS = 512, 32
"""Budgets: the cells whose series choose the number of harmonics, shared among the times of day."""


def covering(time_plan: TimePlan, reader: Reader) -> Reader:
    """Have ``reader`` read what the fit covers: the input itself, or its seasonal differences."""
    if time_plan.pairs:
        reader.replace(differences(reader.values, *time_plan.pairs))
    return reader


def differences(values: Values, later: Array, earlier: Array) -> Values:
    if isinstance(values, np.ndarray) and values.nbytes > lazy.LAZY_BYTES:
        values = lazy.as_lazy(values)
    values = lazy.screened(values)
    return lazy.take(values, later, 1) - lazy.take(values, earlier, 1)


@single_threaded_blas()
def prepare(
    reader: Reader,
    time_plan: TimePlan,
    lags: Lags,
    weights: Array,
    standardize: bool,
    dtype: type,
) -> tuple[Climatology, Anomalies]:
    """Read the field once, or twice if its gaps move, and learn how to make it anomalies."""
    regressors = time_plan.own_regressors
    wanted = _spread(np.ones(reader.shape[:2], bool), reader.shape)
    found = cell_statistics(reader, time_plan, regressors, wanted)
    valid, observed = found.counts > 0, found.cells.n > 0
    if not valid.any():
        raise NoCellsError("The field is all NaN. Check the selection and the mask that made it.")
    if valid[*wanted.T].mean() < 0.5:
        wanted = _spread(valid, reader.shape)
        found = cell_statistics(reader, time_plan, regressors, wanted)
    climatology = _climatology(found.cells, weights, standardize, time_plan.detrend)
    total = float(np.sum(found.cells.squares * climatology.gain**2))
    if not total > 0:
        removed = " once its seasons or trend are removed" if time_plan.follows_time else ""
        raise InputError(f"The field has no variance: every cell is constant in time{removed}.")
    size = np.sqrt(total / found.cells.n.sum())
    unit = 1.0 if 1e-3 < size < 1e3 else float(2 ** np.round(np.log2(size)))
    fixed = bool(np.all(found.counts[valid] == observed.sum()))
    present = valid[*wanted.T]
    raw, steps = found.sample[as_index(np.flatnonzero(present))], wanted[present, 1]

    def learnt(climatology: Climatology) -> tuple[Preprocessor, Array, Array]:
        """The preprocessor, the sample's anomalies with zeros in gaps, and those gaps."""
        preprocessor = Preprocessor(climatology, regressors, dtype, unit, size=size)
        preprocessor.mask = ~observed if fixed else None
        sample = preprocessor.anomalies(raw, steps)
        gaps = np.isnan(sample[0] if fixed else sample)
        np.copyto(sample, 0, where=gaps)
        # A cell of a vector that is never observed has no row or column to be filled from.
        if not (fixed and (observed.all() or min(observed.shape) == 1)):
            preprocessor.filler = learn_filler(sample, gaps)
        return preprocessor, sample, gaps

    preprocessor, sample, gaps = learnt(climatology)
    if not fixed:
        net = means_under_gaps(reader, preprocessor, climatology.inverse_gain)
        slope = net.slope if time_plan.detrend else None
        climatology = replace(climatology, levels=net.levels, slope=slope, cycle=net.cycle)
        preprocessor, sample, gaps = learnt(climatology)
    if preprocessor.filler:
        np.copyto(sample, preprocessor.filler.model(sample, gaps), where=gaps)
    kept = lags.subset(valid.ravel())
    return climatology, Anomalies(reader, preprocessor, valid, kept, sample, total / unit**2)


def _climatology(cells: CellFit, weights: Array, standardize: bool, detrend: bool) -> Climatology:
    gain, inverse = root_weights(weights, cells.n > 0)
    if standardize:
        deviation = np.sqrt(cells.squares / np.maximum(cells.n, 1))
        gain = np.divide(gain, deviation, out=np.zeros(gain.shape), where=deviation > 0)
        inverse = inverse * deviation
    return Climatology(cells.levels, cells.slope if detrend else None, gain, inverse, cells.cycle)


def _spread(valid: Array, shape: tuple[int, ...]) -> Array:
    """Rows of (member, step), spread over the record, whatever its chunks or members' order."""
    budget = max(_FEWEST_SAMPLED, _SAMPLE_ELEMENTS // (shape[2] * shape[3]))
    if valid.sum() <= budget:
        return np.argwhere(valid)
    # Every member of a chosen step is taken, unless a few such steps would be too large.
    whole = 2 * len(valid) <= budget
    pool = np.flatnonzero(valid.any(axis=0) if whole else valid)
    count = budget // len(valid) if whole else budget
    chosen = spread_out(pool, count)
    picked = np.zeros(valid.shape, bool)
    if whole:
        picked[:, chosen] = True
    else:
        picked.flat[chosen] = True
    return np.argwhere(picked & valid)


class CellStatistics(NamedTuple):
    cells: CellFit
    counts: Array
    """(member, time): how many cells hold a value."""
    sample: Array
    """(step, row, column): the raw values at the sampled steps."""


def cell_statistics(
    reader: Reader, time_plan: TimePlan, regressors: Regressors, steps: Array
) -> CellStatistics:
    """Fit each cell's climatology, in one read.

    For a smooth climatology, every cell gets the sums of as many harmonics as it might need, and
    the series of a sample of cells then say how many of those to use.

    Args:
        reader: Of the raw field.
        time_plan: Its seasons, and whether they are smooth.
        regressors: The season and time of each step.
        steps: The steps to sample, as rows of (member, step).
    """
    grid, n_seasons, smoothing = reader.shape[2:], time_plan.n_seasons, time_plan.smoothing
    # In double precision, summing a constant errs by more than storing it does.
    precision = max(2 * float(np.finfo(reader.dtype).eps), 1e-12)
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
