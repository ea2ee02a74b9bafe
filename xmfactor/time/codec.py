"""Time labels of every kind as plain numbers, and back."""

from __future__ import annotations

import datetime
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
from xmfactor.time.numeric import coded_dates, holds_ages, read_numbers
from xmfactor.time.text import read_plain, read_text

RULES = 3
"""The edition of the rules by which stamps become steps and seasons. A saved fit keeps its own.

Edition 1 knew no bounds, business days, restarting calendars, agency labels or UTC offsets, and
did not smooth a climatology. Editions 1 and 2 took ages before present to run forwards.
"""

DATES_FROM = "dates_from"
"""An attribute of dates that were made the index: the name that the input has for them."""
_EPOCH = "seconds since 1970-01-01"


@dataclass(frozen=True)
class TimeCodec:
    """A time coordinate as numbers that rise with time, and the way back to its labels.

    The numbers are seconds if ``timed``. Otherwise their unit is unknown.
    """

    numbers: Array
    labels: Callable[[Array], Any]
    """Turns numbers back into labels of the coordinate's own kind."""
    calendar: Calendar | None = None
    timed: bool = True
    zone: str | None = None
    """With a time zone, the seconds follow its summer time all year, so that none is skipped."""
    wall_clock: Callable[[Array], Array] = np.asarray
    """Turns numbers into the seconds that the zone's clocks show."""
    offset: float | None = None
    """For text with UTC offsets, at steps of under three hours: the seconds less UTC."""
    instants: Array | None = None
    """For any text with UTC offsets: the seconds in UTC."""

    def numbers_like(self, other: TimeCodec) -> Array:
        """The times of ``other`` as this codec counts them."""
        if self.offset is None or other.instants is None:
            return other.numbers
        return other.instants + self.offset

    @property
    def kind(self) -> str:
        if self.calendar is None:
            return "durations" if self.timed else "plain numbers"
        name = self.calendar.name
        place = f" in the time zone {self.zone}" if self.zone else ""
        return f"{'standard' if name == 'proleptic_gregorian' else name} dates{place}"


def is_dated(coordinate: xr.DataArray) -> bool:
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
    """The call that leaves the steps with no dates, and so in their present order."""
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
        return _number_codec(values, time, rules)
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
    if values.dtype.kind == "O" and len(kinds := set(map(_kind_of, values))) > 1:
        raise InputError(
            f"The time coordinate {name!r} mixes stamps of different kinds: {sorted(kinds)}. Open "
            "all the files with use_cftime=True, and give them one calendar with "
            "convert_calendar() before joining them."
        )


def _kind_of(label: object) -> str:
    return getattr(label, "calendar", None) or type(label).__name__


def _number_codec(values: Array, time: xr.DataArray, rules: int) -> TimeCodec:
    """An age falls as time goes on, so it is counted with the opposite sign."""
    if rules > 2 and holds_ages(time):
        ages = read_numbers(-values.astype(np.result_type(values, np.int8)), time.attrs)
        return TimeCodec(ages.numbers, lambda numbers: 0 - ages.labels(numbers), None, ages.timed)
    return TimeCodec(*read_numbers(values, time.attrs))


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


def _local_grid(local: Array) -> int:
    """The spacing of steps that keep their local hours when the clocks change. Else 0."""
    grid = int(np.gcd.reduce(np.append(np.round(local - local[0]), DAY).astype(np.int64)))
    return grid if grid >= 3 * 3600 else 0


def _summer_offset(zone: str) -> float:
    """Of a fixed year, so that all data in one zone shares it."""
    solstices = pd.DatetimeIndex(["2020-06-21", "2020-12-21"], tz=zone)
    return max(stamp.utcoffset().total_seconds() for stamp in solstices)


def _zoned_codec(stamps: pd.DatetimeIndex) -> TimeCodec:
    zone = zone_name(stamps)
    offset, local = _summer_offset(zone), to_seconds(stamps.tz_localize(None).values)
    grid = _local_grid(local)

    def instants(numbers: Array) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(to_dates(numbers - offset), tz="UTC").tz_convert(zone)

    def wall_clock(numbers: Array) -> Array:
        shown = to_seconds(instants(numbers).tz_localize(None).values)
        return local[0] + np.round((shown - local[0]) / grid) * grid if grid else shown

    def labels(numbers: Array) -> pd.DatetimeIndex:
        result = instants(numbers)
        if grid:
            result = pd.DatetimeIndex(to_dates(wall_clock(numbers))).tz_localize(
                zone, ambiguous=np.ones(len(numbers), bool), nonexistent="shift_forward"
            )
        return result.tz_convert(stamps.tz).as_unit(stamps.unit)

    numbers = to_seconds(stamps.tz_convert(None).values) + offset
    return TimeCodec(numbers, labels, Calendar("proleptic_gregorian"), True, zone, wall_clock)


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
            if (coded := coded_dates(texts.astype(float))) is None:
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
    """Local times with their UTC offsets. Short steps are counted as instants."""
    codec = _date_codec(local)
    instants = codec.numbers - offsets
    if _local_grid(codec.numbers):
        return replace(codec, instants=instants)
    order = np.argsort(instants)
    known, offsets = instants[order], offsets[order]
    summer, zone = offsets.max(), datetime.timezone(datetime.timedelta(seconds=offsets[-1]))

    def wall_clock(numbers: Array) -> Array:
        # The zone is not named, so later clocks change as they did 52 weeks before, if known.
        utc, year = numbers - summer, 364 * DAY
        years = np.ceil(np.maximum(utc - known[-1], 0) / year) * (np.ptp(known) >= year)
        return utc + offsets[np.maximum(np.searchsorted(known, utc - years * year, "right") - 1, 0)]

    def labels(numbers: Array) -> pd.DatetimeIndex:
        return pd.DatetimeIndex(to_dates(numbers - summer), tz="UTC").tz_convert(zone)

    calendar = codec.calendar
    return TimeCodec(instants + summer, labels, calendar, True, None, wall_clock, summer, instants)
