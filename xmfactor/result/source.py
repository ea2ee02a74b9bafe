"""Raw data that a fit is applied to: its own training data, or newer data on the same grid."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xmfactor.core.baseline import Recipe
from xmfactor.core.dynamics import cell_persistence
from xmfactor.core.lags import locate
from xmfactor.core.linalg import Array, Pair
from xmfactor.errors import InputError
from xmfactor.passes import lazy
from xmfactor.passes.reader import Reader, Values
from xmfactor.passes.residuals import ResidualSums, residual_sums
from xmfactor.prepare.field import Field, open_like
from xmfactor.prepare.frame import Frame
from xmfactor.prepare.preparation import Schedule
from xmfactor.result.record import Record


def ticks_for(record: Record, frame: Frame, timed: bool = False) -> Array:
    """The steps of ``frame`` on the fit's clock. Stamps are read only if they matter."""
    ours = record.input_frame
    if not (timed or record.schedule.follows_time):
        return np.arange(frame.shape[1])
    if ours.has_time and frame.has_time:
        return record.schedule.clock.ticks_of(frame.time)
    if ours.has_time:
        raise InputError(
            f"The new data has no {ours.dims.time!r} coordinate, so its place in the fit's "
            "seasons, trend or forecasts is unknown. Keep the time stamps on it."
        )
    schedule = record.schedule
    if frame.shape[1] == len(schedule.ticks):
        return schedule.ticks
    if (schedule.seasons or schedule.detrend) and frame.shape[1] != ours.shape[1]:
        raise InputError(
            f"The training data had no {ours.dims.time!r} coordinate, so the place of other steps "
            "in its seasons or trend is unknown. Number the steps with assign_coords, and refit."
        )
    return np.arange(frame.shape[1])


@dataclass(frozen=True)
class Source:
    """Undifferenced values, with the ticks of their steps."""

    field: Field
    ticks: Array
    may_have_gaps: bool

    @classmethod
    def like(cls, data: object, record: Record, timed: bool = False) -> Source:
        field = open_like(data, record.input_frame)
        return cls(field, ticks_for(record, field.frame, timed), record.settings.gaps == "moving")

    def at(self, steps: Array) -> Source:
        return Source(self.field.at(steps), self.ticks[steps], self.may_have_gaps)

    def starting_values(self, steps: Array, schedule: Schedule) -> Values:
        """Values to add differences to. The cell's mean for the season stands in for a gap."""
        values = lazy.take(self.field.values, steps, 1)
        if not self.may_have_gaps:
            return values
        first = self.ticks
        while np.any((found := locate(schedule.before(first), self.ticks)) >= 0):
            first = np.where(found >= 0, self.ticks[found], first)
        labels, season = np.unique(first, return_inverse=True)
        means = lazy.season_means(self.field.values.swapaxes(0, 1), season, len(labels))
        return lazy.by_season(values.swapaxes(0, 1), means, season[steps], _or_else).swapaxes(0, 1)

    def last_period(self, schedule: Schedule) -> Array:
        steps = schedule.last_period(self.ticks)
        return np.array(self.starting_values(steps, schedule))


def _or_else(values: Array, stand_in: Array) -> Array:
    return np.where(np.isnan(values), stand_in, values)


def compare(
    reader: Reader, recipe: Recipe, loadings: Pair, factors: Array, ticks: Array
) -> ResidualSums:
    """Read the data beside the fit. ``factors`` and the sums are in the recipe's unit."""
    return residual_sums(reader, recipe, loadings, factors, np.append(False, np.diff(ticks) == 1))


def residual_memory(sums: ResidualSums, unit: float) -> dict[str, Array]:
    """What a forecast needs to know of the residuals."""
    return {
        "residual_deviation": np.sqrt(sums.squares / np.maximum(sums.n, 1)) * unit,
        "residual_persistence": cell_persistence(sums.products, sums.earlier_squares, sums.n),
        "last_residual": np.nan_to_num(sums.last) * unit,
    }


def with_memory(record: Record, source: Source) -> Record:
    """Add whatever a forecast needs and the fit itself did not have to read."""
    schedule, added = record.schedule, {}
    if "last_residual" not in record.arrays:
        reader = schedule.reader(source.field.values)
        recipe = Recipe(record.baseline, schedule.phase(schedule.ticks), np.float64)
        sums = compare(reader, recipe, record.loadings, record.arrays["factors"], schedule.ticks)
        added = residual_memory(sums, 1.0)
    if schedule.pairs and "last_period" not in record.arrays:
        added["last_period"] = source.last_period(schedule)
    return record.updated(added) if added else record
