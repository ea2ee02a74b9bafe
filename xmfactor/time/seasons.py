"""Which season a step belongs to, and which step lies one period before it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias

import numpy as np

from xmfactor.errors import InputError, check_choice, check_count
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.time.axis import TimeAxis
from xmfactor.time.calendars import DAY, Calendar

SeasonKind: TypeAlias = Literal["month", "dayofyear", "hour", "hourofyear", "season"]
_KINDS = ("month", "dayofyear", "hour", "hourofyear")
"""What ``by`` may name. Our "season" is a place in a cycle, not xarray's DJF, MAM and so on."""


def period_in_steps(time_axis: TimeAxis, period: int | None) -> int:
    if period is not None:
        period = check_count("period", period)
        # Seven steps can only mean a week, also where a week has fewer.
        return time_axis.working_days if time_axis.working_days and period == 7 else period
    if time_axis.working_days:
        return 52 * time_axis.working_days
    if time_axis.steps_per_year is None:
        raise InputError(
            f"{time_axis.name!r} has no dates or units, so the length of a year is unknown. Give "
            "it in steps, such as period=12 for monthly data."
        )
    return max(1, round(time_axis.steps_per_year))


def one_period_before(time_axis: TimeAxis, step_numbers: Array, period: int | None) -> Array:
    """The number of the step one seasonal period before each.

    Daily and finer data follow the calendar, so that leap years do not shift the dates.
    Business days go back 52 weeks, as the same date may be a weekend.
    """
    calendar = time_axis.codec.calendar
    if period is None and calendar and time_axis.steps_per_day and not time_axis.working_days:
        earlier = calendar.year_before(time_axis.numbers_at(step_numbers))
        return np.round(time_axis.position(earlier)).astype(int)
    return step_numbers - period_in_steps(time_axis, period)


def difference_pairs(time_axis: TimeAxis, period: int | None) -> tuple[Array, Array]:
    """The positions of the steps that have one a period earlier, and of those earlier steps."""
    earlier = locate(
        one_period_before(time_axis, time_axis.step_numbers, period), time_axis.step_numbers
    )
    if not np.any(earlier >= 0):
        raise _too_short(time_axis, period_in_steps(time_axis, period), "a seasonal difference")
    return np.flatnonzero(earlier >= 0), earlier[earlier >= 0]


def _too_short(time_axis: TimeAxis, period: int, what: str) -> InputError:
    return InputError(
        f"The record is too short for {what}: {time_axis.name!r} has "
        f"{len(time_axis.step_numbers)} steps, and one period (a year, unless period= is given) "
        f"is {period}. Use at least two periods, give a shorter period=, or leave the seasonal "
        "option out."
    )


@dataclass(frozen=True)
class Seasons:
    """The groups of a climatology."""

    time_axis: TimeAxis
    kind: SeasonKind
    period: int
    labels: Array
    yearly: bool
    """The cycle is a year, not a count of steps that the user gave."""

    @classmethod
    def of(
        cls,
        time_axis: TimeAxis,
        period: int | None = None,
        by: SeasonKind | None = None,
        smooth: bool = False,
    ) -> Seasons:
        """The seasons of a record. It needs two cycles, or just over one if ``smooth``."""
        kind = _checked(by, time_axis, period) or _suggested(time_axis, period, smooth)
        steps = time_axis.steps_per_day if kind == "hour" else period_in_steps(time_axis, period)
        seasons = cls(time_axis, kind, steps, np.empty(0), period is None)
        labels, counts = np.unique(seasons.label(time_axis.step_numbers), return_counts=True)
        repeated = np.median(counts) >= 2 or (smooth and kind != "hour")
        if not repeated or (by is None and kind != "hour" and time_axis.step_numbers[-1] < steps):
            raise _too_short(time_axis, steps, "a climatology")
        return replace(seasons, labels=labels)

    def label(self, step_numbers: Array) -> Array:
        time_axis, calendar = self.time_axis, self.time_axis.codec.calendar
        if calendar is None or not self.yearly:
            return step_numbers % self.period + 1
        if self.kind == "season" and time_axis.keeps_to_year:
            return (step_numbers - time_axis.first_of_year) % self.period + 1
        seconds = local_times(time_axis, step_numbers)
        if self.kind == "month":
            return calendar.split(seconds)[0] % 12 + 1
        day = calendar.day_of_year(seconds)
        if self.kind == "season":
            # Weeks do not divide a year: counting steps would drift through the seasons.
            return np.minimum((day - 1) * DAY // time_axis.step, self.period - 1).astype(int) + 1
        return day if self.kind == "dayofyear" else self._hours(seconds, calendar)

    def _hours(self, seconds: Array, calendar: Calendar) -> Array:
        hours = np.round(seconds % DAY / 3600, 4)
        if self.kind == "hourofyear":
            day = calendar.day_of_year(seconds)
            if self.time_axis.bunched:
                # Monthly means by hour of the day: a leap year must not split each in two.
                months, into, _ = calendar.split(seconds)
                day = calendar.day_of_year(calendar.month_start(12 * 1970 + months % 12) + into)
            hours = np.round((day - 1) * 24 + hours, 4)
        return hours.astype(int) if np.all(hours % 1 == 0) else hours

    def angles(self) -> tuple[Array, Array]:
        """Each label's place in the cycle, in radians, and the time of day that it is for."""
        labels, calendar = self.labels, self.time_axis.codec.calendar
        hours = np.zeros(len(labels))
        if self.kind == "hourofyear":
            hours = np.round(labels % 24, 3)
        if self.kind in ("month", "hour") or calendar is None or not self.yearly:
            length = {"month": 12, "hour": 24}.get(self.kind, self.period)
            return 2 * np.pi * labels / length, hours
        steps = self.time_axis.step_numbers
        index = locate(self.label(steps), labels)
        turns = np.zeros(len(labels), complex)
        own = np.exp(1j * year_angle(self.time_axis, steps))
        np.add.at(turns, index[index >= 0], own[index >= 0])
        return np.angle(turns), hours

    def index(self, step_numbers: Array) -> Array:
        """The position of each step's season among ``labels``, or -1 for one never seen."""
        labels = self.label(step_numbers)
        found = locate(labels, self.labels)
        # Leap years move a record's first or last date to a day of the year not seen before.
        day = {"dayofyear": 1, "hourofyear": 24}.get(self.kind)
        for shift in (-day, day) if day else ():
            found = np.where(found < 0, locate(np.round(labels + shift, 4), self.labels), found)
        return found


def local_times(time_axis: TimeAxis, step_numbers: Array) -> Array:
    """The middle of each step, as local clocks show it."""
    seconds = time_axis.middles_at(step_numbers)
    return time_axis.codec.wall_clock(seconds) if time_axis.steps_per_day > 1 else seconds


def year_angle(time_axis: TimeAxis, step_numbers: Array) -> Array:
    """The place in the year of each step's day, in radians."""
    calendar = time_axis.codec.calendar
    if calendar is None:
        return 2 * np.pi * step_numbers / (time_axis.steps_per_year or np.inf)
    day = calendar.day_of_year(local_times(time_axis, step_numbers))
    return 2 * np.pi * (day - 1) * DAY / calendar.year


def _checked(by: SeasonKind | None, time_axis: TimeAxis, period: int | None) -> SeasonKind | None:
    check_choice("by", by, (None, *_KINDS))
    if by and (period is not None or time_axis.codec.calendar is None):
        raise InputError(f"by={by!r} needs a time axis of dates, and no period=.")
    if by and by.startswith("hour") and time_axis.steps_per_day < 2:
        raise InputError(f"by={by!r} needs several steps a day, not {time_axis.frequency} ones.")
    return by


def _suggested(time_axis: TimeAxis, period: int | None, smooth: bool) -> SeasonKind:
    if period is not None or time_axis.codec.calendar is None:
        return "season"
    if time_axis.months:
        return "month"
    if time_axis.steps_per_day > 1:
        two_years = time_axis.step_numbers[-1] + 1 >= 2 * 360 * time_axis.steps_per_day
        over_one = time_axis.step_numbers[-1] >= period_in_steps(time_axis, None)
        return "hourofyear" if two_years or (smooth and over_one) else "hour"
    return "dayofyear" if time_axis.steps_per_day else "season"
