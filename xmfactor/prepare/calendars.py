"""Time labels of every kind as plain numbers, and the months of every CF calendar."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.core.linalg import Array
from xmfactor.errors import InputError

DAY = 86400.0
_EPOCH = "seconds since 1970-01-01"
_EPOCH_MONTH = 1970 * 12
_YEAR_DAYS = {
    "standard": 365.2425,
    "proleptic_gregorian": 365.2425,
    "julian": 365.25,
    "noleap": 365.0,
    "all_leap": 366.0,
    "360_day": 360.0,
}
_ALIASES = {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap", "360": "360_day"}
_UNIT_SECONDS = {
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), DAY),
    "nanosecond": 1e-9,
    "microsecond": 1e-6,
    "millisecond": 1e-3,
    "week": 7 * DAY,
    "month": 365.2425 / 12 * DAY,
    **dict.fromkeys(("yr", "year", "common_year"), 365.2425 * DAY),
}
_MONTHS_IN = {"month": 1, "yr": 12, "year": 12, "common_year": 12}
_UNITS = re.compile(
    r"\s*(?P<unit>[a-z_]+?)s?(?:\s+since\s+(?P<year>-?\d+)(?:-(?P<month>\d+))?(?:-(?P<day>\d+))?"
    r"(?:[ t]+(?P<hour>\d+)(?::(?P<minute>\d+))?(?::(?P<second>[\d.]+))?)?.*)?\s*"
)
_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


@dataclass(frozen=True)
class Calendar:
    """Counts seconds from 1970, and months from the year 0."""

    name: str

    @property
    def year(self) -> float:
        return _YEAR_DAYS[self.name] * DAY

    def month_start(self, months: Array) -> Array:
        years, month = np.divmod(months, 12)
        plain = (years - 1970) * 365 + _DAYS_BEFORE[month]
        julian = plain + (years - (month < 2)) // 4 - 492
        gregorian = (months - _EPOCH_MONTH).astype("M8[M]").astype("M8[D]").astype(int)
        days = {
            "360_day": (months - _EPOCH_MONTH) * 30,
            "noleap": plain,
            "all_leap": plain + years - 1970 + (month >= 2),
            "julian": julian,
            "proleptic_gregorian": gregorian,
            "standard": np.where(months > 1582 * 12 + 9, gregorian, julian + 13),
        }
        return days[self.name] * DAY

    def split(self, seconds: Array) -> tuple[Array, Array, Array]:
        """The month that each time falls in, the seconds into it, and its length."""
        months = np.floor(seconds / self.year * 12).astype(int) + _EPOCH_MONTH
        while np.any(
            shift := (seconds >= self.month_start(months + 1)).astype(int)
            - (seconds < self.month_start(months))
        ):
            months = months + shift
        start = self.month_start(months)
        return months, seconds - start, self.month_start(months + 1) - start

    def day_of_year(self, seconds: Array) -> Array:
        january = self.split(seconds)[0] // 12 * 12
        return ((seconds - self.month_start(january)) // DAY).astype(int) + 1

    def year_before(self, seconds: Array) -> Array:
        """The same date and time a year earlier. A leap day goes to 28 February."""
        months, offset, _ = self.split(seconds)
        start = self.month_start(months - 12)
        return start + offset - DAY * (offset >= self.month_start(months - 11) - start)


@dataclass(frozen=True)
class Scale:
    """A time coordinate as numbers: seconds where ``timed``, else in units that nobody stated."""

    numbers: Array
    labels: Callable[[Array], Any]
    """Turns numbers back into labels of the coordinate's own kind."""
    calendar: Calendar | None = None
    timed: bool = True

    @property
    def kind(self) -> str:
        if self.calendar is None:
            return "durations" if self.timed else "plain numbers"
        name = self.calendar.name
        return f"{'standard' if name == 'proleptic_gregorian' else name} dates"


def is_dated(coordinate: xr.DataArray) -> bool:
    if coordinate.dtype.kind == "M" or isinstance(coordinate.dtype, pd.PeriodDtype):
        return True
    if coordinate.dtype.kind != "O" or not coordinate.size:
        return False
    return isinstance(coordinate.values.flat[0], cftime.datetime | pd.Period | pd.Timestamp)


def scale_of(time: xr.DataArray) -> Scale:
    values = np.atleast_1d(time.values)
    if pd.isna(values).any():
        raise InputError(
            f"The time coordinate {time.name!r} has missing stamps. Drop those steps first: "
            f"data.isel({{{time.name!r}: data[{time.name!r}].notnull()}})."
        )
    first = values[0]
    if isinstance(first, cftime.datetime):
        return _cftime_scale(values)
    if values.dtype.kind == "m":
        seconds = values / np.timedelta64(1, "s")
        return Scale(seconds, lambda s: pd.to_timedelta(s, "s").values.astype(values.dtype))
    if values.dtype.kind in "iuf":
        return _numeric_scale(values, time.attrs)
    if isinstance(first, pd.Period):
        dates = _date_scale(pd.PeriodIndex(values).to_timestamp().values)
        return Scale(
            dates.numbers,
            lambda s: pd.DatetimeIndex(dates.labels(s)).to_period(first.freq),
            dates.calendar,
        )
    if values.dtype.kind == "M":
        return _date_scale(values)
    return _parsed_scale(values, str(time.name))


def _date_scale(values: Array) -> Scale:
    seconds = values.astype("M8[us]").astype(np.int64) / 1e6

    def labels(numbers: Array) -> Array:
        return np.round(numbers * 1e6).astype(np.int64).astype("M8[us]").astype(values.dtype)

    return Scale(seconds, labels, Calendar("proleptic_gregorian"))


def _cftime_scale(values: Array) -> Scale:
    name, year_zero = values[0].calendar, values[0].has_year_zero
    seconds = cftime.date2num(values, _EPOCH, name, has_year_zero=year_zero)

    def labels(numbers: Array) -> Array:
        return np.asarray(
            cftime.num2date(np.round(numbers, 3), _EPOCH, name, has_year_zero=year_zero)
        )

    return Scale(np.asarray(seconds, float), labels, Calendar(_ALIASES.get(name, name)))


def _parsed_scale(values: Array, name: str) -> Scale:
    """Python dates, or text such as ``2001-03`` or ``2001Q1``. Later labels are datetime64."""
    try:
        texts = values.astype(str)
        if not all(re.match(r"\d{4}", text) for text in texts):
            raise ValueError("the year must come first, or days and months could be swapped")
        if isinstance(values[0], pd.Timestamp):
            return _date_scale(pd.DatetimeIndex(values).tz_localize(None).values)
        return _date_scale(np.array([pd.Period(text).start_time for text in texts], "M8[ns]"))
    except ValueError as error:
        raise InputError(
            f"The labels of {name!r}, such as {str(values[0])!r}, cannot be read as times "
            f"({error}). Convert them with pandas.to_datetime, or use the steps in their present "
            f"order with data.drop_vars({name!r})."
        ) from None


def _numeric_scale(values: Array, attrs: dict[Any, Any]) -> Scale:
    numbers = values.astype(float)

    def typed(result: Array) -> Array:
        whole = values.dtype.kind in "iu" and np.allclose(result, np.round(result), 0, 1e-6)
        return np.round(result).astype(np.int64) if whole else result

    units = _UNITS.fullmatch(str(attrs.get("units", "")).lower())
    if units is None or units["unit"] not in _UNIT_SECONDS:
        return _coded_dates(values) or Scale(numbers, typed, timed=False)
    unit = _UNIT_SECONDS[units["unit"]]
    name = str(attrs.get("calendar", "standard")).lower().removesuffix("s")
    name = _ALIASES.get(name, name)
    if units["year"] is None or name not in _YEAR_DAYS:
        return Scale(numbers * unit, lambda s: typed(s / unit))
    calendar = Calendar(name)
    month = int(units["year"]) * 12 + max(int(units["month"] or 1), 1) - 1
    offset = (max(int(units["day"] or 1), 1) - 1) * DAY + sum(
        float(units[part] or 0) * _UNIT_SECONDS[part] for part in ("hour", "minute", "second")
    )
    if per_unit := _MONTHS_IN.get(units["unit"]):
        # Counting whole months from the 31st must not spill into the next month.
        first = month + min(offset / (31 * DAY), 0.9)
        whole, part = np.divmod(np.round(numbers * per_unit + first, 6), 1)
        start, stop = (calendar.month_start(whole.astype(int) + i) for i in (0, 1))

        def in_months(seconds: Array) -> Array:
            months, into, length = calendar.split(seconds)
            return typed(np.round((months + into / length - first) / per_unit, 5))

        return Scale(start + part * (stop - start), in_months, calendar)
    origin = calendar.month_start(np.array([month]))[0] + offset
    return Scale(origin + numbers * unit, lambda s: typed((s - origin) / unit), calendar)


def _coded_dates(values: Array) -> Scale | None:
    """Integers such as 199012 or 19901231, whose jump at each new year is not a gap."""
    if values.dtype.kind not in "iu":
        return None
    for pattern, digits in (("%Y%m", 100), ("%Y%m%d", 10000)):
        if 1678 * digits < values.min() and values.max() < 2262 * digits:
            dates = pd.to_datetime(values.astype(str), format=pattern, errors="coerce")
            if not dates.hasnans:
                return _recoded(_date_scale(dates.values), pattern)
    return None


def _recoded(dates: Scale, pattern: str) -> Scale:
    def labels(seconds: Array) -> Array:
        return np.asarray(pd.DatetimeIndex(dates.labels(seconds)).strftime(pattern), np.int64)

    return Scale(dates.numbers, labels, dates.calendar)
