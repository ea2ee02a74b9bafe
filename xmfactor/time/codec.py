"""Time labels of every kind as plain numbers, and back."""

from __future__ import annotations

import datetime
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.numerics.types import Array
from xmfactor.time.calendars import DAY, YEAR_DAYS, Calendar, to_dates, to_seconds, usual_name
from xmfactor.time.parsing import holds_ages, read_plain, read_text

RULES = 3
"""The edition of the rules by which stamps become steps and seasons. A saved fit keeps its own.

Edition 1 knew no bounds, business days, restarting calendars, agency labels or UTC offsets, and
did not smooth a climatology. Editions 1 and 2 took ages before present to run forwards.
"""

DATES_FROM = "dates_from"
"""An attribute of dates that were made the index: the name that the input has for them."""
_EPOCH = "seconds since 1970-01-01"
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
_CODES = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}
"""Dates written as numbers, by their count of digits."""


@dataclass(frozen=True)
class TimeCodec:
    """A time coordinate as numbers that rise with time, and the way back to its labels.

    Attributes:
        numbers: A number for each stamp. With a time zone they follow its summer time all year,
            so that no hour is skipped or repeated.
        labels: Turns numbers back into labels of the coordinate's own kind.
        calendar: The calendar, if the stamps are dates.
        timed: Whether the numbers are seconds. Otherwise their unit is unknown.
        zone: The name of the stamps' time zone.
        local_time: Turns numbers into local time, in seconds.
        offset: For text with UTC offsets and steps under three hours, the numbers less UTC.
        instants: For any text with UTC offsets, the stamps in seconds of UTC.
    """

    numbers: Array
    labels: Callable[[Array], Any]
    calendar: Calendar | None = None
    timed: bool = True
    zone: str | None = None
    local_time: Callable[[Array], Array] = np.asarray
    offset: float | None = None
    instants: Array | None = None

    def numbers_like(self, other: TimeCodec) -> Array:
        """The times of ``other`` as this codec counts them."""
        if self.offset is None or other.instants is None:
            return other.numbers
        return other.instants + self.offset

    @property
    def kind(self) -> str:
        """In words, what the stamps are. Two axes can be compared if they are of one kind."""
        if self.calendar is None:
            return "durations" if self.timed else "plain numbers"
        name = self.calendar.name
        place = f" in the time zone {self.zone}" if self.zone else ""
        return f"{'standard' if name == 'proleptic_gregorian' else name} dates{place}"


def is_dated(coordinate: xr.DataArray) -> bool:
    """Whether a coordinate holds dates of any type: NumPy's, pandas', cftime's or Python's."""
    if coordinate.dtype.kind == "M" or isinstance(coordinate.dtype, pd.PeriodDtype):
        return True
    if coordinate.dtype.kind != "O" or not coordinate.size:
        return False
    return zoned(coordinate.variable) is not None or isinstance(
        coordinate.values.flat[0], cftime.datetime | pd.Period | datetime.date
    )


def zoned(variable: xr.Variable) -> pd.DatetimeIndex | None:
    """The stamps, if they have a time zone. ``values`` would drop it."""
    if variable.ndim != 1 or (isinstance(variable.dtype, np.dtype) and variable.dtype != object):
        return None
    index = variable.to_index()
    return index if isinstance(index.dtype, pd.DatetimeTZDtype) else None


def zone_name(stamps: pd.DatetimeIndex) -> str:
    """A name that pandas reads back as the same zone."""
    name = str(stamps.tz)
    if name.startswith("tzfile"):
        return name.split("'")[1].rpartition("zoneinfo/")[2]
    return str(datetime.timezone(stamps[0].utcoffset())) if "(" in name else name


def without_stamps(time: xr.DataArray) -> str:
    """For messages: the call that drops the dates, and so keeps the steps in their order."""
    names = [time.name, *filter(None, [time.attrs.get(DATES_FROM)])]
    names += [
        name
        for name, other in time.coords.items()
        if other.ndim == 1 and is_dated(other) and not str(name).startswith("xmfactor_")
    ]
    if len(names := list(dict.fromkeys(names))) == 1:
        return f"data.drop_vars({time.name!r})"
    return f"data.drop_vars({names}, errors='ignore')"


def codec_of(time: xr.DataArray, rules: int = RULES) -> TimeCodec:
    """Read a time coordinate of any kind, by the edition ``rules`` of ``RULES``."""
    stamps = zoned(time.variable)
    values = np.atleast_1d((time if stamps is None else stamps.tz_convert(None)).values)
    _check_stamps(values, time.name)
    if stamps is not None:
        return _zoned_codec(stamps)
    if values.dtype.kind == "O" and isinstance(values[0], int | float | np.number):
        values = np.array(values.tolist())
    if values.dtype.kind == "m":
        seconds = values / np.timedelta64(1, "s")
        return TimeCodec(seconds, lambda s: pd.to_timedelta(s, "s").values.astype(values.dtype))
    if values.dtype.kind in "iuf":
        is_age = rules > 2 and holds_ages(time)
        return (_age_codec if is_age else _codec_by_units)(values, time.attrs)
    if values.dtype.kind == "M":
        return _date_codec(values)
    if isinstance(values[0], cftime.datetime):
        return _cftime_codec(values, time)
    if isinstance(values[0], pd.Period):
        return _period_codec(pd.PeriodIndex(values))
    return _text_codec(values, time, rules)


def _check_stamps(values: Array, name: object) -> None:
    if not values.size:
        raise InputError(f"The time coordinate {name!r} is empty.")
    if isinstance(values[0], tuple):
        raise InputError(
            f"The time dimension {name!r} is a MultiIndex. Give it dates, or use the steps in "
            f"their present order with data.reset_index({name!r})."
        )
    if isinstance(values[0], pd.Interval):
        raise InputError(
            f"The time coordinate {name!r} holds intervals. Stamp each step at its middle with "
            f"data.assign_coords({{{name!r}: [step.mid for step in data[{name!r}].values]}})."
        )
    # An undecoded fill value is a missing stamp too, but notnull() would keep it.
    filled = values.dtype.kind == "f" and np.any(np.abs(values) > 1e19)
    if filled or pd.isna(values).any():
        kept = f"abs(data[{name!r}]) < 1e19" if filled else f"data[{name!r}].notnull()"
        raise InputError(
            f"The time coordinate {name!r} has missing stamps. Drop those steps first: "
            f"data.isel({{{name!r}: {kept}}})."
        )
    objects = values if values.dtype.kind == "O" else ()
    if len(kinds := {getattr(v, "calendar", None) or type(v).__name__ for v in objects}) > 1:
        raise InputError(
            f"The time coordinate {name!r} mixes stamps of different kinds: {sorted(kinds)}. Open "
            "all the files with use_cftime=True, and give them one calendar with "
            "convert_calendar() before joining them."
        )


def _age_codec(values: Array, attrs: dict[Any, Any]) -> TimeCodec:
    """An age falls as time goes on, so it is counted with the opposite sign."""
    ages = _codec_by_units(-values.astype(np.result_type(values, np.int8)), attrs)
    return TimeCodec(ages.numbers, lambda numbers: 0 - ages.labels(numbers), None, ages.timed)


def _codec_by_units(values: Array, attrs: dict[Any, Any]) -> TimeCodec:
    """Read numeric stamps by their ``units``, or as dates if they look like 199012."""
    numbers = values.astype(float)

    def typed(result: Array) -> Array:
        """Whole stamps stay whole, even where the mean step is not, as in months of days."""
        if np.any(numbers % 1):
            return result
        return np.round(result).astype(float if values.dtype.kind == "f" else np.int64)

    units = _UNITS.fullmatch(str(attrs.get("units", "")).lower())
    if not (units and units["year"]) and (coded := _digits_codec(values)):
        return coded
    if units is None or units["unit"] not in _UNIT_SECONDS:
        return TimeCodec(numbers, typed, timed=False)
    name = usual_name(str(attrs.get("calendar", "standard")).lower().removesuffix("s"))
    if units["year"] is None or name not in YEAR_DAYS:
        unit = _UNIT_SECONDS[units["unit"]]
        return TimeCodec(numbers * unit, lambda s: typed(s / unit))
    counted = _since_codec(numbers, units, Calendar(name))
    return replace(counted, labels=lambda s: typed(counted.labels(s)))


def _since_codec(numbers: Array, units: re.Match[str], calendar: Calendar) -> TimeCodec:
    """Numbers in units such as ``days since 1950-01-01``."""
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
            return np.round((months + into / length - first) / per_unit, 5)

        return TimeCodec(start + part * (stop - start), in_months, calendar)
    origin, unit = calendar.month_start(np.array([month]))[0] + offset, _UNIT_SECONDS[units["unit"]]
    return TimeCodec(origin + numbers * unit, lambda s: (s - origin) / unit, calendar)


def _digits_codec(values: Array) -> TimeCodec | None:
    """Numbers such as 199012, 19901231 or 19901231.5, whose jump at a new year is not a gap."""
    whole, fraction = np.divmod(values.astype(float), 1)
    digits = len(f"{whole.max():.0f}")
    year = 10.0 ** (digits - 4)
    if digits not in _CODES or not 1678 * year < whole.min() <= whole.max() < 2262 * year:
        return None
    pattern, texts = _CODES[digits], whole.astype(np.int64).astype(str)
    dates = pd.to_datetime(texts, format=pattern, errors="coerce")
    if dates.hasnans or (digits != 8 and fraction.any()):
        return None

    def labels(seconds: Array) -> Array:
        codes = np.asarray(pd.DatetimeIndex(to_dates(seconds)).strftime(pattern), np.int64)
        if values.dtype.kind != "f":
            return codes
        return codes + np.round(seconds % DAY / DAY, 6) * (digits == 8)

    seconds = to_seconds(dates.values) + np.round(fraction * DAY, 1)
    return TimeCodec(seconds, labels, Calendar("proleptic_gregorian"))


def _date_codec(values: Array) -> TimeCodec:
    def labels(numbers: Array) -> Array:
        # Nanoseconds would wrap round, with no error, in the year 2262.
        wraps = values.dtype == "M8[ns]" and np.any(np.abs(numbers) > 9.2233e9)
        return to_dates(numbers) if wraps else to_dates(numbers).astype(values.dtype)

    return TimeCodec(to_seconds(values), labels, Calendar("proleptic_gregorian"))


def _period_codec(periods: pd.PeriodIndex) -> TimeCodec:
    dates = _date_codec(periods.to_timestamp().values)
    return replace(
        dates, labels=lambda s: pd.DatetimeIndex(dates.labels(s)).to_period(periods.freq)
    )


def _local_step(local: Array) -> int:
    """The step, in seconds, of stamps that keep their local hours in summer time. Else 0."""
    step = int(np.gcd.reduce(np.append(np.round(local - local[0]), DAY).astype(np.int64)))
    return step if step >= 3 * 3600 else 0


def _zoned_codec(stamps: pd.DatetimeIndex) -> TimeCodec:
    zone = zone_name(stamps)
    # The summer's UTC offset is that of one fixed year, so that all data in a zone shares it.
    solstices = pd.DatetimeIndex(["2020-06-21", "2020-12-21"], tz=zone)
    offset = max(stamp.utcoffset().total_seconds() for stamp in solstices)
    local = to_seconds(stamps.tz_localize(None).values)
    step = _local_step(local)

    def instants(numbers: Array) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(to_dates(numbers - offset), tz="UTC").tz_convert(zone)

    def local_time(numbers: Array) -> Array:
        shown = to_seconds(instants(numbers).tz_localize(None).values)
        return local[0] + np.round((shown - local[0]) / step) * step if step else shown

    def labels(numbers: Array) -> pd.DatetimeIndex:
        result = instants(numbers)
        if step:
            result = pd.DatetimeIndex(to_dates(local_time(numbers))).tz_localize(
                zone, ambiguous=np.ones(len(numbers), bool), nonexistent="shift_forward"
            )
        return result.tz_convert(stamps.tz).as_unit(stamps.unit)

    numbers = to_seconds(stamps.tz_convert(None).values) + offset
    return TimeCodec(numbers, labels, Calendar("proleptic_gregorian"), True, zone, local_time)


def _cftime_codec(values: Array, time: xr.DataArray) -> TimeCodec:
    name, year_zero = values[0].calendar, values[0].has_year_zero
    if usual_name(name) not in YEAR_DAYS:
        raise InputError(
            f"The dates of {time.name!r} are in the calendar {name!r}, whose years have no known "
            f"length. Use the steps in their present order with {without_stamps(time)}."
        )
    seconds = cftime.date2num(values, _EPOCH, name, has_year_zero=year_zero)

    def labels(numbers: Array) -> Array:
        return np.asarray(
            cftime.num2date(np.round(numbers, 3), _EPOCH, name, has_year_zero=year_zero)
        )

    return TimeCodec(np.asarray(seconds, float), labels, Calendar(usual_name(name)))


def _text_codec(values: Array, time: xr.DataArray, rules: int) -> TimeCodec:
    """Python dates, or text such as ``2001-03`` or ``2001Q1``. Later labels are datetime64."""
    try:
        texts = values.astype(str)
        if all(text.isdigit() and len(text) > 4 for text in texts):
            # pandas would read 200101 as the 20th of January.
            if (coded := _digits_codec(texts.astype(float))) is None:
                raise ValueError("digits alone must be like 200103 or 20010331")
            return _date_codec(to_dates(coded.numbers))
        if rules < 2:
            return _date_codec(read_plain(texts))
        local, offsets = read_text(texts)
    except ValueError as error:
        raise InputError(
            f"The labels of {time.name!r}, such as {str(values[0])!r}, cannot be read as times "
            f"({error}). Convert them with pandas.to_datetime, or use the steps in their present "
            f"order with {without_stamps(time)}."
        ) from None
    return _offset_codec(local, offsets) if offsets.any() else _date_codec(local)


def _offset_codec(local: Array, offsets: Array) -> TimeCodec:
    """Local times with their UTC offsets. Steps under three hours are counted in UTC."""
    codec = _date_codec(local)
    instants = codec.numbers - offsets
    if _local_step(codec.numbers):
        return replace(codec, instants=instants)
    order = np.argsort(instants)
    known, offsets = instants[order], offsets[order]
    summer, zone = offsets.max(), datetime.timezone(datetime.timedelta(seconds=offsets[-1]))

    def local_time(numbers: Array) -> Array:
        # The zone is not named, so later offsets repeat those of 52 weeks before, if known.
        utc, year = numbers - summer, 364 * DAY
        years = np.ceil(np.maximum(utc - known[-1], 0) / year) * (np.ptp(known) >= year)
        return utc + offsets[np.maximum(np.searchsorted(known, utc - years * year, "right") - 1, 0)]

    def labels(numbers: Array) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(to_dates(numbers - summer), tz="UTC").tz_convert(zone)

    calendar = codec.calendar
    return TimeCodec(instants + summer, labels, calendar, True, None, local_time, summer, instants)
