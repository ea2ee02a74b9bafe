"""How a fit treats time: its seasons, differences and trend, its base period and its cycle."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.cells.climatology import Regressors, Smoothing
from xmfactor.cells.harmonics import waves
from xmfactor.errors import InputError, InputTypeError, check_choice
from xmfactor.numerics.lags import Lags, locate
from xmfactor.numerics.types import Array
from xmfactor.time.axis import TimeAxis, uneven_axis
from xmfactor.time.calendars import DAY, Calendar
from xmfactor.time.codec import TimeCodec, codec_of
from xmfactor.time.parsing import holds_ages
from xmfactor.time.seasons import (
    Coverage,
    Seasons,
    difference_pairs,
    one_period_before,
    period_in_steps,
    year_angle,
)

Seasonal: TypeAlias = Literal["difference", "anomaly"] | None
_MOST_PARTS = 12
BasePeriod = slice | tuple[Any, Any] | None

_DATE = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[ T](\d\d)(?::(\d\d)(?::(\d\d))?)?)?)?)?")
_PARTS = ((DAY, 1, 31), (3600.0, 0, 23), (60.0, 0, 59), (1.0, 0, 59))
"""The seconds in a day, an hour, a minute and a second, and their least and greatest numbers."""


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

    @cached_property
    def own_regressors(self) -> Regressors:
        """The ``regressors`` of the steps that the fit covers."""
        return self.regressors(self.step_numbers)

    @cached_property
    def cycle(self) -> Cycle:
        """The year, day or given period, if it has two steps and the record covers it twice."""
        given = self.period and self.period_steps
        for length in (given or self.time_axis.steps_per_year, self.time_axis.steps_per_day):
            if length and 1.99 < length <= (np.ptp(self.step_numbers) + 1.01) / 2:
                return Cycle(float(length))
        return Cycle()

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


@dataclass(frozen=True)
class Cycle:
    """The seasonal cycle that a forecast's dynamics and spread follow.

    Attributes:
        length: Its steps: those of a year, of a day, or the user's period. 1 means no cycle.
    """

    length: float = 1.0

    @property
    def n_parts(self) -> int:
        """The number of parts, such as months, that have their own spread."""
        return min(round(self.length), _MOST_PARTS)

    def part(self, step_numbers: Array) -> Array:
        """Which of ``n_parts`` equal parts of the cycle each step falls in."""
        parts = np.floor((step_numbers + 0.5) * self.n_parts / self.length)
        return parts.astype(int) % self.n_parts

    def waves(self, step_numbers: Array) -> Array:
        """``(step, wave)``: the cosine and sine of the time of year. Empty with no cycle."""
        return waves(2 * np.pi * step_numbers / self.length, int(self.length > 1))


def within(time: xr.DataArray, first: object, last: object, middles: Array | None = None) -> Array:
    """Which steps lie from ``first`` to ``last``, as booleans.

    Args:
        time: A time coordinate of any kind.
        first: A date, a year or a month, or None for no limit. On a numeric axis, a number, or
            text that is no date, is one of the axis's own labels.
        last: Likewise. A year or a month counts to its end.
        middles: The middles of the steps, to compare with dates in place of the stamps.
    """
    codec, inside = codec_of(time), np.ones(time.size, bool)
    ages = [_own_label(time, codec, end) for end in (first, last)] if holds_ages(time) else []
    if ages and None not in ages:
        # The earlier end has the greater age, so either order is accepted.
        first, last = np.sort(np.array(ages, float))
    for end, is_first in ((first, True), (last, False)):
        if end is None:
            continue
        if (label := _own_label(time, codec, end)) is not None:
            inside &= time.values >= label if is_first else time.values <= label
            continue
        span = _checked_span(time, codec, end)
        # Stamps decoded from floats can fall a hair short of midnight.
        seconds = np.round(codec.local_time(codec.numbers if middles is None else middles), 2)
        inside &= seconds >= span[0] if is_first else seconds < span[1]
    return inside


def base_steps(time: xr.DataArray, time_axis: TimeAxis, base: BasePeriod) -> Array:
    """The positions of the steps that lie in the base period."""
    ends = (base.start, base.stop) if isinstance(base, slice) else base
    if not isinstance(ends, tuple | list) or len(ends) != 2:
        raise InputTypeError(f"base must be like ('1991', '2020'), not {base!r}.")
    middles = None if time_axis.edges is None else time_axis.middles_at(time_axis.step_numbers)
    return np.flatnonzero(within(time, ends[0], ends[1], middles))


def _own_label(time: xr.DataArray, codec: TimeCodec, end: object) -> object:
    """``end`` as a number or a duration, where the axis holds those and ``end`` is no date."""
    kind = time.dtype.kind
    is_date = codec.calendar and not isinstance(end, Real) and _DATE.fullmatch(_text(end))
    try:
        if kind == "m":
            return xr.DataArray([end]).to_pandas().astype(time.dtype).values[0]
        if kind in "fiu" and not is_date:
            return float(str(end))
    except (TypeError, ValueError):
        pass
    return None


def _text(end: object) -> str:
    if isinstance(end, Integral):
        return f"{end:04d}"
    # A timestamp's fraction of a second and its zone are left out.
    return end.strip() if isinstance(end, str) else str(end)[:19]


def _checked_span(time: xr.DataArray, codec: TimeCodec, end: object) -> tuple[float, float]:
    if codec.calendar and (span := _span(codec.calendar, end)):
        return span
    example = "'1991' or '1991-06'" if codec.calendar else repr(str(time.values[0]))
    raise InputError(f"{end!r} is not a time on {time.name!r}. Give one like {example}.")


def _span(calendar: Calendar, end: object) -> tuple[float, float] | None:
    """The seconds at which a year, month, day or finer time starts and stops."""
    if not (match := _DATE.fullmatch(_text(end))):
        return None
    year, *parts = (int(part) for part in match.groups() if part is not None)
    if parts and not 1 <= parts[0] <= 12:
        return None
    month = 12 * year + (parts[0] - 1 if parts else 0)
    start, limit = calendar.month_start(np.array([month, month + (1 if parts else 12)]))
    stop = limit
    for number, (seconds, least, greatest) in zip(parts[1:], _PARTS, strict=False):
        if not least <= number <= greatest:
            return None
        start += (number - least) * seconds
        stop = start + seconds
    # 31 December ends a year of 360 days too.
    return min(start, limit), min(stop, limit)
