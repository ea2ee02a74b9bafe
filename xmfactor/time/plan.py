"""How a fit treats time: its seasons, differences and trend, its base period and its cycle."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.cells.climatology import Regressors
from xmfactor.cells.smoothing import Smoothing
from xmfactor.errors import InputError, InputTypeError, check_choice
from xmfactor.numerics.lags import Lags, locate
from xmfactor.numerics.types import Array
from xmfactor.time.axis import TimeAxis, uneven_axis
from xmfactor.time.seasons import (
    Coverage,
    Seasons,
    difference_pairs,
    one_period_before,
    period_in_steps,
    year_angle,
)

Seasonal: TypeAlias = Literal["difference", "anomaly"] | None


@dataclass(frozen=True)
class TimePlan:
    """A time axis with a fit's seasonal options, which decide how each step becomes an anomaly.

    Attributes:
        time_axis: The input's axis.
        seasonal: As in ``fit``, like ``period`` and ``detrend``.
        has_data: Which of the covered steps held a value. None until the data has been read.
    """

    time_axis: TimeAxis
    seasonal: Seasonal
    period: int | None
    detrend: bool
    has_data: Array | None = None

    def __post_init__(self) -> None:
        check_choice("seasonal", self.seasonal, (None, "difference", "anomaly"))
        if not isinstance(self.detrend, bool | np.bool_):
            raise InputTypeError(f"detrend must be True or False, not {self.detrend!r}.")
        if self.period is not None and self.seasonal is None:
            raise InputError("period= needs seasonal='difference' or seasonal='anomaly'.")

    @cached_property
    def seasons(self) -> Seasons | None:
        """The seasons of the climatology, if one is removed."""
        if self.seasonal != "anomaly":
            return None
        return Seasons.of(self.time_axis, self.period, smooth=self.smoothing is not None)

    @cached_property
    def smoothing(self) -> Smoothing | None:
        """The annual harmonics that smooth the climatology, for steps under a month."""
        time_axis, per_year = self.time_axis, self.time_axis.steps_per_year or 0
        yearly = self.seasonal == "anomaly" and self.period is None
        if not yearly or time_axis.rules < 2 or per_year < 12.5 or time_axis.bunched:
            return None
        return Smoothing(
            (self.step_numbers - self.step_numbers[0]) / per_year, (round(per_year) - 1) // 2
        )

    @cached_property
    def _groups(self) -> Seasons | None:
        """The seasons that each have a level: under a smooth climatology, the times of day."""
        if not (self.seasons and self.smoothing):
            return self.seasons
        return Seasons.of(self.time_axis, by="hour") if self.time_axis.steps_per_day > 1 else None

    @cached_property
    def pairs(self) -> tuple[Array, Array] | None:
        """For seasonal differences, the positions of the later steps and of the earlier ones."""
        if self.seasonal != "difference":
            return None
        return difference_pairs(self.time_axis, self.period)

    @property
    def covered(self) -> Array:
        """The positions of the input's steps that the fit covers."""
        return self.pairs[0] if self.pairs else np.arange(len(self.time_axis.step_numbers))

    @property
    def step_numbers(self) -> Array:
        """The numbers of the steps that the fit covers."""
        return self.time_axis.step_numbers[self.covered]

    @property
    def n_seasons(self) -> int:
        """How many levels the climatology has in each cell."""
        return len(self._groups.labels) if self._groups else 1

    @property
    def period_steps(self) -> int | None:
        """The seasonal period in steps, or None with no seasonal option."""
        if self.seasons:
            return self.seasons.period
        return period_in_steps(self.time_axis, self.period) if self.seasonal else None

    @property
    def follows_time(self) -> bool:
        """Whether a step's anomaly depends on when it is."""
        return self.detrend or self.seasonal is not None

    def regressors(self, step_numbers: Array) -> Regressors:
        """Each step's season, its time from the record's middle, and its place in the year."""
        season = np.zeros(len(step_numbers), int)
        if groups := self._groups:
            season = groups.index(step_numbers)
            if np.any(season < 0):
                raise _no_climatology(groups, step_numbers[season < 0])
        if self.seasons and self.smoothing:
            far = self._stamped.out_of_season(step_numbers, beyond_reach=True)
            if far.any():
                raise _no_climatology(self.seasons, step_numbers[far])
        centre = (self.time_axis.step_numbers[0] + self.time_axis.step_numbers[-1]) / 2
        angle = year_angle(self.time_axis, step_numbers) if self.smoothing else None
        return Regressors(season, (step_numbers - centre) * bool(self.detrend), angle)

    @property
    def _steps_with_data(self) -> Array:
        return self.step_numbers if self.has_data is None else self.step_numbers[self.has_data > 0]

    @cached_property
    def _groups_with_data(self) -> Array:
        return np.unique(self._groups.index(self._steps_with_data) if self._groups else [])

    @cached_property
    def _stamped(self) -> Coverage:
        """The seasons that the record has no stamps for."""
        return Coverage.of(self.time_axis, self.step_numbers, self.step_numbers, True)

    @cached_property
    def _observed(self) -> Coverage:
        """The seasons that the record has no values for."""
        if self.time_axis.rules < 2:
            return Coverage([])
        return Coverage.of(
            self.time_axis, self.step_numbers, self._steps_with_data, bool(self.smoothing)
        )

    def lacks_climatology(self, step_numbers: Array) -> Array:
        """Which steps are in a season whose normal is unknown, as it held no data."""
        lacking = np.zeros(len(step_numbers), bool)
        if groups := self._groups:
            lacking = ~np.isin(groups.index(step_numbers), self._groups_with_data)
        if self.smoothing:
            lacking |= self._observed.out_of_season(step_numbers, beyond_reach=True)
        return lacking

    def in_season(self, step_numbers: Array) -> Array:
        """Which steps are in a part of the year, the week and the day that the record observes."""
        return ~(self.lacks_climatology(step_numbers) | self._observed.out_of_season(step_numbers))

    def before(self, step_numbers: Array) -> Array:
        """The steps one seasonal period earlier."""
        return one_period_before(self.time_axis, step_numbers, self.period)

    def latest_before(self, step_numbers: Array, known: Array) -> Array:
        """The position among ``known`` of the step a whole number of periods before each step.

        That is one period, unless the record lacks that step. -1 where it has none.
        """
        found = np.full(len(step_numbers), -1)
        while len(known) and np.any((found < 0) & (step_numbers > known[0])):
            step_numbers = self.before(step_numbers)
            found = np.where(found < 0, locate(step_numbers, known), found)
        return found

    def last_period(self, known: Array) -> Array:
        """The positions of the steps that the differences after ``known`` start from."""
        # One percent more than a period leaves room for a leap day.
        count = int(1.01 * period_in_steps(self.time_axis, self.period)) + 1
        coming = known[-1] + 1 + np.arange(count)
        found = self.latest_before(coming[self.before(coming) <= known[-1]], known)
        return np.unique(found[found >= 0])

    def check_enough(self, lags: Lags, time: xr.DataArray) -> None:
        """Raise unless enough steps follow one another to estimate lagged covariances."""
        pairs = len(lags.pairs(1)[0])
        if len(lags) < lags.order + 3:
            raise InputError(
                f"Too few steps: lags={lags.order} needs at least {lags.order + 3} with data, and "
                f"there are {len(lags)}{' after differencing' if self.pairs else ''}. Use a longer "
                "record or fewer lags."
            )
        if pairs < max(2, len(lags) // 8):
            if len(self.step_numbers) * (lags.members.max() + 1) > len(lags):
                raise InputError(
                    f"Only {pairs} steps with data follow another such step. Drop the empty "
                    f"ones if the rest are evenly spaced: data.dropna({time.name!r}, how='all')."
                )
            raise uneven_axis(time, np.diff(self.time_axis.codec.numbers))


def _no_climatology(seasons: Seasons, step_numbers: Array) -> InputError:
    return InputError(
        f"The fit has no climatology for {seasons.kind} {seasons.label(step_numbers)[0]}, as "
        "its training data had no such step. Select the seasons that it had."
    )
