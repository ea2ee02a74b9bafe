"""How stamps are spaced: evenly, by calendar months, or by a timetable."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.time.calendars import DAY, Calendar, Timetable, WeekTable, year_tables

_MONTH_JITTER = 6 * DAY
"""Derived: months differ by 3 days, and a stamp may move by 3 more to miss a weekend."""
_SUMMER_TIME = 3601.0
"""Derived: stamps that daylight saving time moves by an hour still count as the same."""
_SLACK = 0.3
"""How far, in steps, new stamps may lie from the fit's. Tuned: halfway stamps must be refused."""
_STAMP_RULES: tuple[Callable[[Array], Array], ...] = (
    np.zeros_like,
    lambda length: length,
    lambda length: length / 2,
    lambda length: length / 2 // DAY * DAY,
    lambda length: (length + DAY) / 2 // DAY * DAY,
)
"""Where in a period its stamp is counted from: the start, end, middle, or a middle day."""


@dataclass(frozen=True)
class Spacing:
    """Evenly spaced steps. It converts between times and step numbers, also beyond the record.

    Attributes:
        calendar: The calendar, if the times are dates.
        numbers: The record's sorted times, as ``TimeCodec`` counts them.
        step_numbers: Their step numbers, from 0. A missing step leaves out a number.
        step: The mean length of a step, in the units of ``numbers``.
    """

    calendar: Calendar | None
    numbers: Array
    step_numbers: Array
    step: float

    @cached_property
    def per_day(self) -> int:
        """For dates a whole fraction of a day apart, the steps in a day. Else 0."""
        if self.calendar is None:
            return 0
        # Rounded stamps spoil the median step, and a change to summer time spoils the mean.
        for step in (self.step, self._usual_step):
            count = DAY / step
            if abs(count - round(count)) < 1e-3 * count:
                return round(count)
        return 0

    @property
    def _usual_step(self) -> float:
        return float(np.median(np.diff(self.numbers) / np.diff(self.step_numbers)))

    @property
    def unevenness(self) -> float:
        """How far the stamps stray from exactly even steps, in their own units."""
        steps = self.step, self._usual_step
        return min(float(np.ptp(self.numbers - self.step_numbers * step)) for step in steps)

    def position(self, numbers: Array) -> Array:
        """Step numbers, with a fraction for times that lie between steps."""
        return _extend(numbers, self.numbers, self.step_numbers, 1 / self.step)

    def place(self, numbers: Array) -> Array | None:
        """The step numbers of other sorted stamps, or None if they are not on these steps."""
        step_numbers = self._nearest_steps(numbers)
        if step_numbers is None or np.any((gaps := np.diff(step_numbers)) <= 0):
            return None
        # Monthly means fall on daily steps, but are not daily values.
        coarser = (
            len(gaps) > 3 and gaps.min() > 1 and self.step < 25 * DAY <= gaps.min() * self.step
        )
        return None if coarser else step_numbers

    def _nearest_steps(self, numbers: Array) -> Array | None:
        # Daily data stamped at noon and at midnight are the same days.
        if self.per_day == 1 and np.ptp(self.numbers % DAY) < 3600:
            return (numbers // DAY - self.numbers[0] // DAY).astype(int)
        return _rounded(self.position(numbers), _SLACK)

    def stamped_alike(self, numbers: Array) -> bool:
        """Whether other stamps lie at the same place within their steps as the record's do."""
        step_numbers = np.round(self.position(numbers)).astype(int)
        apart = np.abs(self.numbers_at(step_numbers) - numbers)
        return bool(np.all(apart <= min(_SUMMER_TIME, self.step / 10)))

    def numbers_at(self, step_numbers: Array) -> Array:
        """The times of any steps, placed within their periods as the known stamps are."""
        known = self.numbers
        numbers = _extend(step_numbers, self.step_numbers, known, self.step)
        if self.calendar is None or np.ptp(np.diff(known) / np.diff(self.step_numbers)) < 1e-6:
            return numbers
        if self.per_day:
            # Rounding errors in the stamps must not move a step into the hour or the day before.
            step = DAY / self.per_day
            origins = known - self.step_numbers * step
            if np.ptp(origins) > step / 2:
                return numbers
            grain = 60.0 if step >= 600 and np.ptp(origins) > 0.1 else min(1.0, step / 100)
            return np.round(np.median(origins) / grain) * grain + step_numbers * step
        return self._yearly_numbers(step_numbers, numbers, self.calendar)

    def _yearly_numbers(self, step_numbers: Array, numbers: Array, calendar: Calendar) -> Array:
        """``numbers``, moved to the record's own dates if those are the same in every year."""
        known, period = self.numbers, round(calendar.year / self.step)
        if not 0 < period <= self.step_numbers[-1]:
            return numbers
        months = calendar.split(known)[0]
        _, first, same = np.unique(
            self.step_numbers % period, return_index=True, return_inverse=True
        )
        like = locate(step_numbers % period, self.step_numbers[first] % period)
        years = (step_numbers - self.step_numbers[first][like]) // period
        for start in (months, months // 12 * 12):
            offset = known - calendar.month_start(start)
            if np.ptp(offset - offset[first][same]) < 1:
                repeated = calendar.month_start(start[first][like] + 12 * years)
                return np.where(like >= 0, repeated + offset[first][like], numbers)
        return numbers


@dataclass(frozen=True)
class Monthly(Spacing):
    """Steps of a whole number of calendar months."""

    calendar: Calendar
    months: int
    working_day: str | None = None
    """"first" or "last", where every stamp is that weekday of its month."""

    @cached_property
    def per_day(self) -> int:
        return 0

    def position(self, numbers: Array) -> Array:
        months = self.calendar.split(np.append(self.numbers[-1], numbers))[0]
        return self.step_numbers[-1] + (months[1:] - months[0]) / self.months

    def _nearest_steps(self, numbers: Array) -> Array | None:
        # No slack: a year stamped in December is nearer to the next January than to its own.
        return _rounded(self.position(numbers), 0)

    def place_by_period(self, numbers: Array) -> Array | None:
        """Like ``place``, where both records stamp calendar years, halves or quarters."""
        ours, theirs = self._calendar_periods(self.numbers), self._calendar_periods(numbers)
        if ours is None or theirs is None:
            return None
        return self.step_numbers[-1] + theirs - ours[-1]

    def _calendar_periods(self, numbers: Array) -> Array | None:
        """Number the calendar years, halves or quarters that the stamps stand for.

        None unless all lie on the first day, all in the middle, or all on the last day of one.
        Other stamps, such as 1 December, belong to periods like DJF that straddle two.
        """
        if 12 % self.months:
            return None
        periods = self.calendar.split(numbers)[0] // self.months
        start, stop = (self.calendar.month_start((periods + i) * self.months) for i in (0, 1))
        in_middle = np.abs(numbers - (start + stop) / 2) <= _MONTH_JITTER
        marks = numbers - start < DAY, in_middle, stop - numbers <= DAY
        return periods if any(mark.all() for mark in marks) else None

    def numbers_at(self, step_numbers: Array) -> Array:
        known, offset, length = self.calendar.split(self.numbers)
        months = known[-1] + (step_numbers - self.step_numbers[-1]) * self.months
        start = self.calendar.month_start(months)
        size = self.calendar.month_start(months + 1) - start
        if self.working_day:
            return _working_day(start, size, self.working_day) + offset[-1] % DAY
        if np.ptp(offset) >= 1 and np.ptp(length - offset) < 1:
            return start + size - (length - offset)[-1]
        if np.ptp(offset) >= 1 and np.ptp(offset / length) < 1e-5:
            return start + np.round(size * np.median(offset / length))
        latest = np.full(12, offset[-1])
        latest[known % 12] = offset
        into = latest[months % 12]
        return start + np.where(into < size, into, size - DAY + into % DAY)


@dataclass(frozen=True)
class Timetabled(Spacing):
    """Steps that are the periods of a timetable."""

    table: Timetable
    origin: int
    """The number that the timetable gives to step 0."""

    @cached_property
    def per_day(self) -> int:
        return int(isinstance(self.table, WeekTable))

    @cached_property
    def _offsets(self) -> Array:
        return self.numbers - self.table.starts(self.origin + self.step_numbers)

    def position(self, numbers: Array) -> Array:
        # The known stamps may lie at or past the ends of their periods, so first try their offset.
        periods = self.table.period_at(numbers - self._offsets.min())
        if np.any(np.abs(self.numbers_at(periods - self.origin) - numbers) > _SUMMER_TIME):
            periods = self.table.periods_of(numbers)
            # A day that is no working day lies halfway between two steps.
            closed = self.per_day * (numbers - self.table.starts(periods) >= DAY)
            return periods - self.origin + closed / 2
        return periods - self.origin

    def _nearest_steps(self, numbers: Array) -> Array | None:
        step_numbers = _rounded(self.position(numbers), 0)
        if step_numbers is None:
            return None
        # Stamps that drift through the periods belong to another calendar.
        allowed = self.table.misfit(self.numbers, self.origin + self.step_numbers)
        allowed = self.step * 2 if allowed > DAY else DAY
        misfit = self.table.misfit(numbers, self.origin + step_numbers)
        return step_numbers if misfit <= allowed else None

    def numbers_at(self, step_numbers: Array) -> Array:
        """The stamps of any steps, as far into their periods as in known ones of that length."""
        known = self.table.lengths(self.origin + self.step_numbers)
        seen = np.unique(known)
        usual = np.array(
            [np.quantile(self._offsets[known == length], 0.5, method="lower") for length in seen]
        )
        lengths = self.table.lengths(self.origin + step_numbers)
        nearest = np.abs(lengths[:, None] - seen).argmin(axis=1)
        # For a length not seen yet, carry on the rule that the seen ones follow, if there is one.
        rules = [rule for rule in _STAMP_RULES if np.ptp(usual - rule(seen)) < 1]
        rule = min(rules or _STAMP_RULES[:1], key=lambda rule: abs(usual - rule(seen))[0] >= 1)
        shift = rule(lengths) - rule(seen[nearest])
        return self.table.starts(self.origin + step_numbers) + usual[nearest] + shift


def spacing_of(numbers: Array, calendar: Calendar | None, timetables: bool) -> Spacing | None:
    """How sorted stamps are spaced, or None if they are uneven.

    Args:
        numbers: The stamps, as ``TimeCodec`` counts them.
        calendar: Their calendar, if they are dates.
        timetables: Also look for business days, and for periods that restart each year or month.
    """
    if calendar and (monthly := _monthly(numbers, calendar)):
        return _on_working_days(monthly) if timetables else monthly
    even = _even(numbers, calendar)
    if not (calendar and timetables):
        return even
    if week := WeekTable.of(numbers):
        return _timetabled(numbers, calendar, week, 7 * DAY / len(week))
    return _restarting(numbers, calendar, even) or even


def _monthly(numbers: Array, calendar: Calendar) -> Monthly | None:
    """The spacing, if the stamps are whole calendar months apart."""
    months, offset, length = calendar.split(numbers)
    if np.any(np.diff(months) == 0):
        return None
    drift = min(np.ptp(offset), np.ptp(length - offset))
    if np.ptp(np.diff(numbers)) < 1:
        # Equal steps, such as 30 or 365 days, drift through the months unless they stay put.
        whole = drift < 1
    else:
        whole = drift <= _MONTH_JITTER or np.mean(np.diff(months) == 1) > 0.8
    stride = int(np.gcd.reduce(np.diff(months)))
    step_numbers = (months - months[0]) // stride
    if not whole:
        return None
    return Monthly(calendar, numbers, step_numbers, stride * calendar.year / 12, stride)


def _on_working_days(monthly: Monthly) -> Monthly:
    """``monthly``, with a note if each stamp is the first or last weekday of its month."""
    _, offset, length = monthly.calendar.split(monthly.numbers)
    start, day = monthly.numbers - offset, monthly.numbers // DAY * DAY
    for which, plain in (("first", start), ("last", start + length - DAY)):
        if np.any(day != plain) and np.array_equal(day, _working_day(start, length, which)):
            return replace(monthly, working_day=which)
    return monthly


def _working_day(start: Array, length: Array, which: str) -> Array:
    days = (start if which == "first" else start + length - DAY) // DAY
    roll: Any = "forward" if which == "first" else "backward"
    return np.busday_offset(days.astype(int).astype("M8[D]"), 0, roll).astype(int) * DAY


def _even(numbers: Array, calendar: Calendar | None) -> Spacing | None:
    """The spacing, if the gaps between stamps are near whole multiples of one step.

    Four gaps in five must lie within 15% of a whole number of steps, and none near a half. That
    is tuned so that months counted in days and rounded stamps pass, and mixed steps do not.
    """
    gaps = np.diff(numbers)
    for guess in (gaps.min(), np.median(gaps)):
        near = np.abs(gaps / guess - 1) < 0.15
        counts = gaps / (gaps[near].mean() if near.any() else guess)
        off = np.abs(counts - np.round(counts))
        if counts.min() > 0.55 and np.mean(off < 0.15) >= 0.8 and off[counts < 10].max() < 0.42:
            step_numbers = np.append(0, np.cumsum(np.round(counts))).astype(int)
            return Spacing(
                calendar, numbers, step_numbers, float(np.ptp(numbers) / step_numbers[-1])
            )
    return None


def _restarting(numbers: Array, calendar: Calendar, even: Spacing | None) -> Timetabled | None:
    """The yearly timetable that fits the stamps best, if it fits better than even steps do."""
    if len(numbers) < 6 or not 2 * DAY <= np.median(np.diff(numbers)) <= 31 * DAY:
        return None
    to_beat = even.unevenness if even and np.median(np.diff(even.step_numbers)) == 1 else np.inf
    found = []
    for table in year_tables(calendar, numbers) if to_beat > _SUMMER_TIME else ():
        periods = table.periods_of(numbers)
        misfit = table.misfit(numbers, periods)
        filled = np.mean(np.diff(periods) == 1)
        # Scattered stamps fit some periods by chance: those must be 3 days long, and nearly full.
        scattered = misfit > _SUMMER_TIME
        credible = filled >= 0.9 and len(table) <= 122 if scattered else filled >= 0.5
        if credible and misfit + _SUMMER_TIME < to_beat:
            found.append(((scattered, -filled, misfit), table))
    if not found:
        return None
    best = min(found, key=lambda pair: pair[0])[1]
    return _timetabled(numbers, calendar, best, calendar.year / len(best))


def _timetabled(numbers: Array, calendar: Calendar, table: Timetable, step: float) -> Timetabled:
    periods = table.periods_of(numbers)
    return Timetabled(calendar, numbers, periods - periods[0], step, table, int(periods[0]))


def _rounded(positions: Array, slack: float) -> Array | None:
    """The nearest whole numbers, or None if any lies further away than ``slack``."""
    step_numbers = np.round(positions).astype(int)
    return None if np.any(np.abs(positions - step_numbers) > slack) else step_numbers


def _extend(points: Array, known: Array, values: Array, slope: float) -> Array:
    """Interpolate, and carry on at ``slope`` beyond the ends."""
    return (
        np.interp(points, known, values) + (points - np.clip(points, known[0], known[-1])) * slope
    )
