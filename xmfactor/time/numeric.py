"""Times written as numbers: counts since a date, or digits such as 199012."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.numerics.types import Array
from xmfactor.time.calendars import DAY, YEAR_DAYS, Calendar, to_dates, to_seconds, usual_name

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

_BEFORE_PRESENT = re.compile(r"before|\bago\b|(\b|yrs?|[km]?a)b\.?p\b|b2k", re.IGNORECASE)
_AGE_UNITS = ("ka", "Ma", "Ga", "kya", "Mya")
"""By the geologists' convention these count back from the present."""


def holds_ages(time: xr.DataArray) -> bool:
    """Whether a numeric time coordinate counts back from the present, as in "years BP".

    Mostly negative ages, which some models write, already rise with time.
    """
    units = str(time.attrs.get("units", "")).strip()
    if time.dtype.kind not in "iuf" or " since " in units or not np.median(time.values) > 0:
        return False
    is_long_age = is_named_age(time) and units.lower().startswith(("ky", "my"))
    says_so = _BEFORE_PRESENT.search(f"{_description(time)} {units}".replace("_", " "))
    return bool(says_so or is_long_age or units in _AGE_UNITS)


def is_named_age(time: xr.DataArray) -> bool:
    return bool(re.search(r"\bages?\b", _description(time), re.IGNORECASE))


def _description(time: xr.DataArray) -> str:
    return f"{time.name} {time.attrs.get('long_name', '')}".replace("_", " ")


class Reading(NamedTuple):
    """Numeric stamps as ``TimeCodec`` holds them. It describes the fields."""

    numbers: Array
    labels: Callable[[Array], Any]
    calendar: Calendar | None = None
    timed: bool = True


def read_numbers(values: Array, attrs: dict[Any, Any]) -> Reading:
    """Read numeric stamps by their ``units``, or as dates if they look like 199012."""
    numbers = values.astype(float)

    def typed(result: Array) -> Array:
        """Whole stamps stay whole, even where the mean step is not, as in months of days."""
        if np.any(numbers % 1):
            return result
        return np.round(result).astype(float if values.dtype.kind == "f" else np.int64)

    units = _UNITS.fullmatch(str(attrs.get("units", "")).lower())
    if not (units and units["year"]) and (coded := coded_dates(values)):
        return coded
    if units is None or units["unit"] not in _UNIT_SECONDS:
        return Reading(numbers, typed, timed=False)
    name = str(attrs.get("calendar", "standard")).lower().removesuffix("s")
    name = usual_name(name)
    if units["year"] is None or name not in YEAR_DAYS:
        unit = _UNIT_SECONDS[units["unit"]]
        return Reading(numbers * unit, lambda s: typed(s / unit))
    counted = _counted(numbers, units, Calendar(name))
    return counted._replace(labels=lambda s: typed(counted.labels(s)))


def _counted(numbers: Array, units: re.Match[str], calendar: Calendar) -> Reading:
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

        return Reading(start + part * (stop - start), in_months, calendar)
    origin, unit = calendar.month_start(np.array([month]))[0] + offset, _UNIT_SECONDS[units["unit"]]
    return Reading(origin + numbers * unit, lambda s: (s - origin) / unit, calendar)


def coded_dates(values: Array) -> Reading | None:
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
    return Reading(seconds, labels, Calendar("proleptic_gregorian"))
