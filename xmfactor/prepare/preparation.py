"""From a raw field to anomalies: learnt once, then applied to any data on the same grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.core.baseline import Baseline, CellFit, Phase, Recipe
from xmfactor.core.gaps import GapFiller, learn_filler
from xmfactor.core.lags import Lags, locate
from xmfactor.core.linalg import Array
from xmfactor.errors import InputError, InputTypeError, check_choice
from xmfactor.passes import lazy
from xmfactor.passes.anomalies import Anomalies, Cleaner
from xmfactor.passes.progress import Progress
from xmfactor.passes.reader import Reader, Values
from xmfactor.passes.survey import resurvey, survey
from xmfactor.prepare.clock import Clock, uneven_axis
from xmfactor.prepare.seasons import Seasons, difference_pairs, one_period_before, period_in_steps
from xmfactor.prepare.weights import root_weights

Seasonal: TypeAlias = Literal["difference", "anomaly"] | None

_SAMPLE_ELEMENTS = 2**21
_FEWEST_SAMPLED = 8


@dataclass(frozen=True)
class Schedule:
    """What the time axis and the options decide, before any data is read."""

    clock: Clock
    seasonal: Seasonal
    period: int | None
    detrend: bool

    def __post_init__(self) -> None:
        check_choice("seasonal", self.seasonal, (None, "difference", "anomaly"))
        if not isinstance(self.detrend, bool | np.bool_):
            raise InputTypeError(f"detrend must be True or False, not {self.detrend!r}.")
        if self.period is not None and self.seasonal is None:
            raise InputError("period= needs seasonal='difference' or seasonal='anomaly'.")

    @cached_property
    def seasons(self) -> Seasons | None:
        return Seasons.of(self.clock, self.period) if self.seasonal == "anomaly" else None

    @cached_property
    def pairs(self) -> tuple[Array, Array] | None:
        return difference_pairs(self.clock, self.period) if self.seasonal == "difference" else None

    @property
    def covered(self) -> Array:
        """The positions of the input's steps that the fit covers."""
        return self.pairs[0] if self.pairs else np.arange(len(self.clock.ticks))

    @property
    def ticks(self) -> Array:
        return self.clock.ticks[self.covered]

    @property
    def n_seasons(self) -> int:
        return len(self.seasons.labels) if self.seasons else 1

    @property
    def period_steps(self) -> int | None:
        if self.seasons:
            return self.seasons.period
        return period_in_steps(self.clock, self.period) if self.seasonal else None

    @property
    def follows_time(self) -> bool:
        """Whether a step's anomaly depends on when it is."""
        return self.detrend or self.seasonal is not None

    def phase(self, ticks: Array) -> Phase:
        season = np.zeros(len(ticks), int)
        if self.seasons:
            season = self.seasons.index(ticks)
            if np.any(season < 0):
                raise InputError(
                    f"The fit has no climatology for {self.seasons.kind} "
                    f"{self.seasons.label(ticks)[season < 0][0]}, as its training data had no "
                    "such step. Select the seasons that it had."
                )
        centre = (self.clock.ticks[0] + self.clock.ticks[-1]) / 2
        return Phase(season, (ticks - centre) * bool(self.detrend))

    def before(self, ticks: Array) -> Array:
        return one_period_before(self.clock, ticks, self.period)

    def latest_before(self, ticks: Array, known: Array) -> Array:
        """The position among ``known`` of the step a whole number of periods before each tick.

        That is one period, unless the record lacks that step. -1 where it has none.
        """
        found = np.full(len(ticks), -1)
        while len(known) and np.any((found < 0) & (ticks > known[0])):
            ticks = self.before(ticks)
            found = np.where(found < 0, locate(ticks, known), found)
        return found

    def last_period(self, known: Array) -> Array:
        """The positions of the steps that the differences after ``known`` start from."""
        coming = known[-1] + 1 + np.arange(int(1.01 * period_in_steps(self.clock, self.period)) + 1)
        found = self.latest_before(coming[self.before(coming) <= known[-1]], known)
        return np.unique(found[found >= 0])

    def reader(self, values: Values, progress: Progress | None = None) -> Reader:
        """Reads what the fit covers: the input itself, or its seasonal differences."""
        local = isinstance(values, np.ndarray)
        if self.pairs:
            values = differences(values, *self.pairs)
        return Reader(values, progress, local)

    def check_enough(self, lags: Lags, time: xr.DataArray) -> None:
        pairs = len(lags.pairs(1)[0])
        if len(lags) < lags.order + 3:
            raise InputError(
                f"Too few steps: lags={lags.order} needs at least {lags.order + 3} with data, and "
                f"there are {len(lags)}{' after differencing' if self.pairs else ''}. Use a longer "
                "record or fewer lags."
            )
        if pairs < max(2, len(lags) // 8):
            if len(self.ticks) * (lags.members.max() + 1) > len(lags):
                raise InputError(
                    f"Only {pairs} steps with data follow another such step. Drop the empty "
                    f"ones if the rest are evenly spaced: data.dropna({time.name!r}, how='all')."
                )
            raise uneven_axis(self.clock.name, time.values, np.diff(self.clock.scale.numbers))


def differences(values: Values, later: Array, earlier: Array) -> Values:
    if isinstance(values, np.ndarray) and values.nbytes > lazy.LAZY_BYTES:
        values = lazy.as_lazy(values)
    values = lazy.screened(values)
    return lazy.take(values, later, 1) - lazy.take(values, earlier, 1)


def prepare(
    reader: Reader,
    schedule: Schedule,
    lags: Lags,
    weights: Array,
    standardize: bool,
    dtype: type,
) -> tuple[Baseline, Anomalies]:
    """Read the field once, or twice if its gaps move, and learn how to make it anomalies."""
    phase = schedule.phase(schedule.ticks)
    wanted = _spread(np.ones(reader.shape[:2], bool), reader.shape)
    # In double precision, summing a constant errs by more than storing it does.
    precision = max(2 * float(np.finfo(reader.values.dtype).eps), 1e-12)
    found = survey(reader, phase, schedule.n_seasons, wanted, precision)
    valid, observed = found.counts > 0, found.cells.n > 0
    if not valid.any():
        raise InputError("The field is all NaN. Check the selection and the mask that made it.")
    if valid[*wanted.T].mean() < 0.5:
        wanted = _spread(valid, reader.shape)
        found = survey(reader, phase, schedule.n_seasons, wanted, precision)
    baseline = _baseline(found.cells, weights, standardize, schedule.detrend)
    total = float(np.sum(found.cells.squares * baseline.gain**2))
    if not total > 0:
        removed = " once its seasons or trend are removed" if schedule.follows_time else ""
        raise InputError(f"The field has no variance: every cell is constant in time{removed}.")
    size = np.sqrt(total / found.cells.n.sum())
    unit = 1.0 if 1e-3 < size < 1e3 else float(2 ** np.round(np.log2(size)))
    fixed = bool(np.all(found.counts[valid] == observed.sum()))
    present = valid[*wanted.T]
    raw, steps = found.sample[present], wanted[present, 1]

    def cleaner_for(baseline: Baseline) -> Cleaner:
        recipe = Recipe(baseline, phase, dtype, unit)
        filler = None if fixed and observed.all() else _filler(recipe, raw, steps, fixed)
        return Cleaner(recipe, filler, ~observed if fixed else None)

    cleaner = cleaner_for(baseline)
    if not fixed and cleaner.filler is not None:
        net = resurvey(reader, cleaner.recipe, cleaner.filler, baseline.inverse_gain)
        baseline = replace(
            baseline, levels=net.levels, slope=net.slope if schedule.detrend else None
        )
        cleaner = cleaner_for(baseline)
    sample = cleaner.filled(raw, steps)
    kept = lags.subset(valid.ravel())
    return baseline, Anomalies(reader, cleaner, valid, kept, sample, total / unit**2)


def _filler(recipe: Recipe, raw: Array, steps: Array, fixed: bool) -> GapFiller:
    sample = recipe.anomalies(raw, steps)
    missing = np.isnan(sample)
    return learn_filler(np.where(missing, 0, sample), missing[0] if fixed else missing)


def _baseline(cells: CellFit, weights: Array, standardize: bool, detrend: bool) -> Baseline:
    gain, inverse = root_weights(weights, cells.n > 0)
    if standardize:
        deviation = np.sqrt(cells.squares / np.maximum(cells.n, 1))
        gain = np.divide(gain, deviation, out=np.zeros(gain.shape), where=deviation > 0)
        inverse = inverse * deviation
    return Baseline(cells.levels, cells.slope if detrend else None, gain, inverse)


def _spread(valid: Array, shape: tuple[int, ...]) -> Array:
    """Rows of (member, step), spread over the record, whatever the chunks or the members' order.

    Golden-ratio spacing cannot lock onto a season, as a regular stride can.
    """
    budget = max(_FEWEST_SAMPLED, _SAMPLE_ELEMENTS // (shape[2] * shape[3]))
    if valid.sum() <= budget:
        return np.argwhere(valid)
    # Every member of a chosen step is taken, unless a few such steps would be too large.
    whole = 2 * len(valid) <= budget
    pool = np.flatnonzero(valid.any(axis=0) if whole else valid)
    count = budget // len(valid) if whole else budget
    chosen = pool[np.unique((np.arange(count) * 0.6180339887498949 % 1 * len(pool)).astype(int))]
    picked = np.zeros(valid.shape, bool)
    if whole:
        picked[:, chosen] = True
    else:
        picked.flat[chosen] = True
    return np.argwhere(picked & valid)
