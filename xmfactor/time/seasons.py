"""Seasons: which one a step is in, which step is a period earlier, and which were never seen."""

from __future__ import annotations

from collections.abc import Callable, Iterator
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

_BY_CHANCE = 0.01
"""A stretch with no data is out of season if scattered gaps have under this chance to cause it."""
_LONG_GAP = 28 * DAY
"""Tuned: under a smooth climatology, a stretch of the year this long with no data is out too."""
_BRIDGED = 7 * DAY
"""Tuned: a smooth climatology is trusted this far from the dates that it saw."""
_LONGEST_SPAN = 2**22
"""To save time, a record that spans more steps than this, gaps included, is not searched."""
_Place: TypeAlias = Callable[[Array], Array]
"""Turns step numbers into places in a cycle, such as the month or the weekday, counted from 0."""


def period_in_steps(time_axis: TimeAxis, period: int | None) -> int:
    """The seasonal period as a number of steps: ``period`` if it is given, and else a year."""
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
    """The groups of steps that a climatology averages over, such as the twelve months.

    Attributes:
        time_axis: The record's axis.
        kind: What the steps are grouped by.
        period: The steps in one cycle.
        labels: The sorted labels of the seasons that the record has.
        yearly: The cycle follows the calendar, and is not a count of steps that the user gave.
    """

    time_axis: TimeAxis
    kind: SeasonKind
    period: int
    labels: Array
    yearly: bool

    @classmethod
    def of(
        cls,
        time_axis: TimeAxis,
        period: int | None = None,
        by: SeasonKind | None = None,
        smooth: bool = False,
    ) -> Seasons:
        """The seasons of a record, which needs two cycles.

        Args:
            time_axis: The record's axis.
            period: The steps in a cycle. By default the cycle is a year.
            by: What to group by. By default it follows from the length of a step.
            smooth: The climatology will be smoothed, so just over one cycle is enough.
        """
        kind = _checked(by, time_axis, period) or _suggested(time_axis, period, smooth)
        steps = time_axis.steps_per_day if kind == "hour" else period_in_steps(time_axis, period)
        seasons = cls(time_axis, kind, steps, np.empty(0), period is None)
        labels, counts = np.unique(seasons.label(time_axis.step_numbers), return_counts=True)
        repeated = np.median(counts) >= 2 or (smooth and kind != "hour")
        if not repeated or (by is None and kind != "hour" and time_axis.step_numbers[-1] < steps):
            raise _too_short(time_axis, steps, "a climatology")
        return replace(seasons, labels=labels)

    def label(self, step_numbers: Array) -> Array:
        """Each step's season: its month, day or place in the cycle from 1, or its hour from 0."""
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
    """The middle of each step in local time, in seconds."""
    seconds = time_axis.middles_at(step_numbers)
    return time_axis.codec.local_time(seconds) if time_axis.steps_per_day > 1 else seconds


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
    """The usual grouping for steps of this length."""
    if period is not None or time_axis.codec.calendar is None:
        return "season"
    if time_axis.months:
        return "month"
    if time_axis.steps_per_day > 1:
        two_years = time_axis.step_numbers[-1] + 1 >= 2 * 360 * time_axis.steps_per_day
        over_one = time_axis.step_numbers[-1] >= period_in_steps(time_axis, None)
        return "hourofyear" if two_years or (smooth and over_one) else "hour"
    return "dayofyear" if time_axis.steps_per_day else "season"


@dataclass(frozen=True)
class Coverage:
    """The parts of the year, the week and the day that a record leaves out, as winter data does.

    Attributes:
        cycles: For each cycle that has such a part: how to find a step's place in it, which
            places are out of season, and which of those a smooth climatology does not reach.
    """

    cycles: list[tuple[_Place, Array, Array]]

    @classmethod
    def of(cls, time_axis: TimeAxis, span: Array, observed: Array, smooth: bool) -> Coverage:
        """Tell the seasons that are left out from steps that happen to be missing.

        A stretch of a cycle is out of season if the record passes through it at least twice
        with no data, more often than its other gaps explain.

        Args:
            time_axis: The record's axis.
            span: Step numbers, of which the first and the last bound the record.
            observed: The step numbers that hold data.
            smooth: The climatology is smooth, so one pass of four weeks is enough.
        """
        count = span[-1] - span[0] + 1
        if len(observed) == count or count > _LONGEST_SPAN or time_axis.codec.calendar is None:
            return cls([])
        step_numbers = np.arange(span[0], span[-1] + 1)
        missing, cycles = ~np.isin(step_numbers, observed), []
        for place, size, seconds in _cycles(time_axis, time_axis.codec.calendar):
            if count * time_axis.step < seconds:
                continue
            places, yearly = place(step_numbers), seconds > _LONG_GAP
            seen = np.bincount(places[~missing], minlength=size) > 0
            enough = _LONG_GAP / time_axis.step if smooth and yearly else np.inf
            out = _out_of_season(seen, places, missing[seen[places]].mean(), enough)
            reach = int(_BRIDGED / seconds * size) if yearly else size
            near = np.any([np.roll(seen, shift) for shift in range(-reach, reach + 1)], axis=0)
            if out.any():
                cycles.append((place, out, out & ~near))
        return cls(cycles)

    def out_of_season(self, steps: Array, beyond_reach: bool = False) -> Array:
        """Which steps are out of season, or only those too far out for a smooth climatology."""
        found = np.zeros(len(steps), bool)
        for place, out, far in self.cycles:
            found |= (far if beyond_reach else out)[place(steps)]
        return found


def _out_of_season(seen: Array, places: Array, gap_rate: float, enough: float) -> Array:
    """Which places of a cycle are out of season.

    Args:
        seen: For each place, whether it ever holds data.
        places: The place of every step of the record, missing or not.
        gap_rate: The share of steps that are missing in the places that were seen.
        enough: A stretch with this many missing steps is out of season in any case.
    """
    # Each unseen stretch is numbered by the seen place before it, round the end of the cycle.
    stretch = np.cumsum(seen) % seen.sum()
    inside = ~seen[places]
    entering = inside & ~np.append(False, inside[:-1] & (np.diff(stretch[places]) == 0))
    steps, visits = (
        np.bincount(stretch[places[s]], minlength=len(seen)) for s in (inside, entering)
    )
    unlikely = len(seen) * gap_rate**steps < _BY_CHANCE
    return ~seen & (((visits >= 2) & unlikely) | (steps >= enough))[stretch]


def _cycles(time_axis: TimeAxis, calendar: Calendar) -> Iterator[tuple[_Place, int, float]]:
    """For the year, the week and the day: a step's place, the number of places, and the seconds."""

    def date(steps: Array) -> Array:
        months, into, _ = calendar.split(local_times(time_axis, steps))
        # 29 February counts as the 28th.
        last = np.where(months % 12 == 1, 27, 30)
        return months % 12 * 31 + np.minimum(into // DAY, last).astype(int)

    def weekday(steps: Array) -> Array:
        return (local_times(time_axis, steps) // DAY % 7).astype(int)

    def time_of_day(steps: Array) -> Array:
        return (local_times(time_axis, steps) % DAY * times_a_day // DAY).astype(int)

    per_year, times_a_day = (
        round(calendar.year / time_axis.step),
        min(time_axis.steps_per_day, 1440),
    )
    if time_axis.restarts:
        yield lambda steps: (steps - time_axis.first_of_year) % per_year, per_year, calendar.year
    elif per_year > 1 and time_axis.months:
        yield lambda steps: date(steps) // 31, 12, calendar.year
    elif per_year > 1:
        yield date, 12 * 31, calendar.year
    if times_a_day and not time_axis.working_days:
        yield weekday, 7, 7 * DAY
    if times_a_day > 1:
        yield time_of_day, times_a_day, DAY
