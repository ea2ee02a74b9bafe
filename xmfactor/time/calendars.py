"""The months and years of every CF calendar, and timetables of periods of unequal length.

Times are seconds since 1970 in their own calendar, and months are counted from the year 0.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xmfactor.numerics.types import Array

DAY = 86400.0
_EPOCH_MONTH = 1970 * 12
YEAR_DAYS = {
    "standard": 365.2425,
    "proleptic_gregorian": 365.2425,
    "julian": 365.25,
    "noleap": 365.0,
    "all_leap": 366.0,
    "360_day": 360.0,
}
_ALIASES = {
    **dict.fromkeys(("gregorian", "utc"), "standard"),
    "tai": "proleptic_gregorian",
    "365_day": "noleap",
    "366_day": "all_leap",
    "360": "360_day",
}
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])

_FEWEST_WORKING_DAYS = 4
"""Derived: with fewer, most of a week is missing, and its steps are better left as gaps."""


def usual_name(calendar: str) -> str:
    """The name that ``YEAR_DAYS`` has for a CF calendar, such as "noleap" for "365_day"."""
    return _ALIASES.get(calendar, calendar)


def to_seconds(dates: Array) -> Array:
    """datetime64 values as seconds since 1970."""
    return dates.astype("M8[us]").astype(np.int64) / 1e6


def to_dates(seconds: Array) -> Array:
    """Seconds since 1970 as datetime64 values, to the microsecond."""
    return np.round(seconds * 1e6).astype(np.int64).astype("M8[us]")


@dataclass(frozen=True)
class Calendar:
    """A CF calendar, by one of the names in ``YEAR_DAYS``. Its methods work on whole arrays."""

    name: str

    @property
    def year(self) -> float:
        """The mean length of a year, in seconds."""
        return YEAR_DAYS[self.name] * DAY

    def month_start(self, months: Array) -> Array:
        """The time at which each month starts."""
        if self.name == "360_day":
            return (months - _EPOCH_MONTH) * 30 * DAY
        if self.name == "proleptic_gregorian":
            return (months - _EPOCH_MONTH).astype("M8[M]").astype("M8[D]").astype(int) * DAY
        years, month = np.divmod(months, 12)
        days = (years - 1970) * 365 + _DAYS_BEFORE[month]
        if self.name == "all_leap":
            days = days + years - 1970 + (month >= 2)
        elif self.name != "noleap":
            days = days + (years - (month < 2)) // 4 - 492
        if self.name != "standard":
            return days * DAY
        gregorian = Calendar("proleptic_gregorian").month_start(months)
        return np.where(months > 1582 * 12 + 9, gregorian, (days + 13) * DAY)

    def split(self, seconds: Array) -> tuple[Array, Array, Array]:
        """The month that each time falls in, the seconds into it, and its length."""
        months = np.floor(seconds / self.year * 12).astype(int) + _EPOCH_MONTH
        while True:
            start, stop = self.month_start(months), self.month_start(months + 1)
            if not np.any(shift := (seconds >= stop).astype(int) - (seconds < start)):
                return months, seconds - start, stop - start
            months = months + shift

    def day_of_year(self, seconds: Array) -> Array:
        """The day of the year of each time, from 1."""
        january = self.split(seconds)[0] // 12 * 12
        return ((seconds - self.month_start(january)) // DAY).astype(int) + 1

    def year_before(self, seconds: Array) -> Array:
        """The same date and time a year earlier. A leap day goes to 28 February."""
        months, offset, _ = self.split(seconds)
        start = self.month_start(months - 12)
        return start + offset - DAY * (offset >= self.month_start(months - 11) - start)


class Timetable(ABC):
    """A repeating pattern of periods, such as dekads, 8-day composites or business days.

    The periods are numbered consecutively through all time.
    """

    @abstractmethod
    def starts(self, periods: Array) -> Array:
        """The time at which each period starts."""

    def lengths(self, periods: Array) -> Array:
        """The length of each period, in seconds."""
        return self.starts(periods + 1) - self.starts(periods)

    @abstractmethod
    def period_at(self, seconds: Array) -> Array:
        """The last period that starts at or before each time."""

    def periods_of(self, seconds: Array) -> Array:
        """The periods that sorted stamps stand for.

        A stamp at a fixed time after its period's start can overshoot a short period, as the middle
        of the year's last 4-day composite does. So the stamps are also tried with their usual
        offset taken off, and with a day less than that, for stamps that scatter about a start.
        """
        usual = np.quantile(seconds - self.starts(self.period_at(seconds)), 0.5, method="lower")
        tried = [self.period_at(seconds - shift) for shift in (0, usual, usual - DAY)]
        return min(tried, key=lambda periods: self.misfit(seconds, periods))

    def misfit(self, seconds: Array, periods: Array) -> float:
        """How far, in seconds, stamps differ in their place within periods of the same length.

        It is infinite if two stamps share a period.
        """
        if np.any(np.diff(periods) == 0):
            return np.inf
        offsets, lengths = seconds - self.starts(periods), self.lengths(periods)
        return max(float(np.ptp(offsets[lengths == length])) for length in np.unique(lengths))


@dataclass(frozen=True)
class YearTable(Timetable):
    """Period k of every year starts ``days[k]`` after the start of the month ``months[k]``."""

    calendar: Calendar
    months: Array
    days: Array

    def __len__(self) -> int:
        return len(self.days)

    def starts(self, periods: Array) -> Array:
        years, place = np.divmod(periods, len(self))
        return self.calendar.month_start(12 * years + self.months[place]) + self.days[place] * DAY

    def period_at(self, seconds: Array) -> Array:
        first, last = self.calendar.split(np.array([seconds.min(), seconds.max()]))[0] // 12
        around = np.arange(first * len(self) - 1, (last + 1) * len(self))
        return around[np.searchsorted(self.starts(around), seconds, "right") - 1]


def year_tables(calendar: Calendar, seconds: Array) -> Iterator[YearTable]:
    """The yearly timetables whose periods are about as long as the usual gap between stamps."""
    gap = float(np.median(np.diff(seconds))) / DAY
    for days in _month_divisions(gap):
        yield _monthly_table(calendar, days)
    year = int(calendar.year / DAY)
    for length in range(max(2, round(gap) - 1), round(gap) + 2):
        # The days left over at the end of a year make a short period, or lengthen the last one.
        for count in dict.fromkeys((-(-year // length), year // length)):
            days = np.arange(count) * length
            yield YearTable(calendar, np.zeros(count, int), days)
            if year == 365:
                # The same dates in every year, so that the leap day lengthens its own period.
                months, into, _ = Calendar("noleap").split(days * DAY)
                yield YearTable(calendar, months % 12, into // DAY)
    own = np.unique(calendar.split(seconds)[1] // DAY)
    if len(own) > 1 and own[-1] < 28 and np.diff(own).min() > 1:
        yield _monthly_table(calendar, own)


def _month_divisions(gap: float) -> Iterator[Array]:
    """The first days, from 0, of equal parts of a month. The last part takes what is left."""
    for count in range(max(2, round(30 / gap) - 1), round(30 / gap) + 2):
        for length in dict.fromkeys((30 // count, -(-30 // count))):
            if length > 1 and (count - 1) * length < 28:
                yield np.arange(count) * length
        if count == 2:
            yield np.array([0, 14])


def _monthly_table(calendar: Calendar, days: Array) -> YearTable:
    return YearTable(calendar, np.repeat(np.arange(12), len(days)), np.tile(days, 12))


@dataclass(frozen=True)
class WeekTable(Timetable):
    """The working days of every week, counted from the weekday of 1 January 1970."""

    days: Array

    def __len__(self) -> int:
        return len(self.days)

    @classmethod
    def of(cls, seconds: Array) -> WeekTable | None:
        """The working days of daily stamps that avoid some weekdays for two weeks, or None."""
        days = (seconds // DAY).astype(int)
        working = np.unique(days % 7)
        daily = np.diff(days).min() == np.median(np.diff(days)) == 1
        enough = _FEWEST_WORKING_DAYS <= len(working) < 7 and len(days) > 2 * len(working)
        return cls(working) if daily and enough else None

    def starts(self, periods: Array) -> Array:
        weeks, place = np.divmod(periods, len(self))
        return (7 * weeks + self.days[place]) * DAY

    def lengths(self, periods: Array) -> Array:
        return np.full(len(periods), DAY)

    def period_at(self, seconds: Array) -> Array:
        weeks, day = np.divmod((seconds // DAY).astype(int), 7)
        return weeks * len(self) + np.searchsorted(self.days, day, "right") - 1
