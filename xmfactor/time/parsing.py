"""Stamps that have to be interpreted: text, digits such as 199012, and ages."""

from __future__ import annotations

import datetime
import re

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.errors import InputError, warn
from xmfactor.numerics.types import Array

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS_IN = {"m": 1, "mm": 1, "q": 3, "k": 3, "kw": 3, "qtr": 3, "s": 6, "h": 6, "a": 12}
"""By the letters before a period's number. K and KW are Nordic and Dutch for a quarter."""
_YEAR = r"(?P<year>\d{4})"
_PERIOD = r"(?:(?P<kind>[a-z]{1,3})[ -]?(?P<number>\d{1,3})|(?P<month>[a-z]{3,9})\.?)"
_LABELS = tuple(
    re.compile(pattern)
    for pattern in (
        rf"{_YEAR}[-_:/. ]*{_PERIOD}",
        rf"{_PERIOD}[-_:/., ]+{_YEAR}",
        rf"(?P<number>\d)(?P<kind>[qh])[- ]?{_YEAR}",
        rf"(?:yr|y|fy|cy)[ ]?{_YEAR}(?: \[.*\])?",
        rf"{_YEAR}(?:jj00|-?a| \[yr\d+\])",
    )
)
"""The period labels of statistical agencies, such as 2001Q3, Mar-2001 and YR2001."""
_SPAN = re.compile(r"(\d{4})[-/\u2013](\d\d|\d{4})")
_OFFSET = re.compile(r"(.*[ T]\d\d(?::?\d\d){0,2}(?:\.\d+)?) ?(?:Z|UTC|([+-])(\d\d):?(\d\d)?)")


_BEFORE_PRESENT = re.compile(r"before|\bago\b|(\b|yrs?|[km]?a)b\.?p\b|b2k", re.IGNORECASE)
_AGE_UNITS = ("ka", "Ma", "Ga", "kya", "Mya")
"""By the geologists' convention these count back from the present."""

_LAYOUTS = (
    # Each way to code a year and a period in one number: the factor that makes it whole, the
    # divisor that then leaves the year, the last period, their name, and the label to suggest.
    (1, 10, 4, "quarters", "Q{c % 10}"),
    (1, 100, 53, "weeks", "W{c % 100:02d}"),
    (10, 10, 4, "quarters", "Q{c % 10}"),
    (100, 100, 12, "months", "M{c % 100:02d}"),
    (100, 100, 53, "weeks", "W{c % 100:02d}"),
)


def read_text(texts: Array) -> tuple[Array, Array]:
    """Read dates that are written as text.

    Returns:
        The local time at which each label starts, as datetime64, and its UTC offset in seconds.

    Raises:
        ValueError: For text that is no date, or that could be read in two ways.
    """
    if years := _spanned_years(texts):
        return np.array(years, "M8[us]"), np.zeros(len(texts))
    dates, offsets = zip(*map(_stamp, texts), strict=True)
    return np.array(dates, "M8[us]"), np.array(offsets, float)


def read_plain(texts: Array) -> Array:
    """Read text that starts with the year as pandas does, which was the first edition's rule."""
    return np.array([_plain(text) for text in texts], "M8[us]")


def _plain(text: str) -> pd.Timestamp:
    if not re.match(r"\d{4}", text):
        raise ValueError("the year must come first, or days and months could be swapped")
    return pd.Period(text).start_time


def _spanned_years(texts: Array) -> list[str] | None:
    """The first years of labels such as 2001/02, if each label names the year after."""
    spans = [_SPAN.fullmatch(text) for text in texts]
    years = [span[1] for span in spans if span and (int(span[2]) - int(span[1])) % 100 == 1]
    return years if len(years) == len(texts) > 1 else None


def _stamp(text: str) -> tuple[datetime.date, float]:
    """The local time at which one label starts, and its UTC offset in seconds."""
    text = text.strip()
    for pattern in _LABELS:
        if label := pattern.fullmatch(text.lower()):
            return _period_start(**label.groupdict()), 0
    # WRF joins the date and the time with an underscore.
    text = re.sub(r"^(\d{4}-\d\d-\d\d)_", r"\1 ", text)
    if not (match := _OFFSET.fullmatch(text)):
        return _plain(text), 0
    local, sign, hours, minutes = match.groups()
    offset = 3600 * int(hours or 0) + 60 * int(minutes or 0)
    return _plain(local), -offset if sign == "-" else offset


def _period_start(
    year: str, kind: str | None = "a", number: str | None = "1", month: str | None = None
) -> datetime.date:
    if month:
        found = [name.startswith(month) for name in _MONTH_NAMES.split()]
        if not any(found):
            raise ValueError(f"{month!r} is not the English name of a month")
        return datetime.date(int(year), found.index(True) + 1, 1)
    count = int(number or 1)
    if kind in ("w", "wk"):
        return datetime.date.fromisocalendar(int(year), count, 1)
    if kind == "d":
        return datetime.date(int(year), 1, 1) + datetime.timedelta(count - 1)
    if kind not in _MONTHS_IN:
        raise ValueError(f"the kind of period {kind!r} is not known")
    return datetime.date(int(year), (count - 1) * _MONTHS_IN[kind] + 1, 1)


def check_not_coded(time: xr.DataArray, read_as_dates: bool) -> None:
    """Refuse codes such as 201952 or 2019.4, in which each new year would look like a long gap.

    If the numbers were ``read_as_dates``, only warn where the months 1 to 4 may be quarters.
    """
    if time.dtype.kind not in "iuf" or " since " in str(time.attrs.get("units")):
        return
    values, name = time.values.astype(float), time.name
    if read_as_dates:
        if _are_codes(values, 100, 4) and np.any(values % 100 == 4):
            quarters = _conversion(name, 1, 100, "Q{c % 100}")
            warn(
                f"The numbers on {name!r}, such as {values[0]:.0f}, are read as the months January "
                f"to April. If they are quarters, say so with {quarters}."
            )
        return
    for scale, base, last, periods, label in _LAYOUTS:
        if _are_codes(values * scale, base, last):
            raise InputError(
                f"The numbers on {name!r}, from {values[0]:.10g} to {values[-1]:.10g}, look like "
                f"years and {periods}. If they are, say so with "
                f"{_conversion(name, scale, base, label)}. If not, count them from zero with "
                f"data.assign_coords({{{name!r}: data[{name!r}].values - {values[0]:.10g}}})."
            )


def _are_codes(values: Array, base: int, last: int) -> bool:
    """Whether ``values`` are ``year * base + period``, with periods from 1 to ``last``."""
    codes = np.round(values)
    years, periods = np.divmod(codes, base)
    # Single precision holds 2019.52 to within a hundredth of its last digit.
    whole = np.all(np.abs(values - codes) < 0.02)
    plausible = 1000 <= years[0] < years[-1] < 3000 and periods.min() >= 1 and periods.max() <= last
    return bool(whole and plausible and np.mean(np.diff(codes) == 1) >= 0.4)


def _conversion(name: object, scale: int, base: int, label: str) -> str:
    """The line of Python that turns such codes into labels that can be read."""
    codes = f"data[{name!r}].values" if scale == 1 else f"data[{name!r}].values * {scale}"
    labels = f'[f"{{c // {base}}}-{label}" for c in map(round, {codes})]'
    return f"data.assign_coords({{{name!r}: {labels}}})"


def holds_ages(time: xr.DataArray) -> bool:
    """Whether a numeric time coordinate counts back from the present, as in "years BP".

    Mostly negative ages, which some models write, already rise with time.
    """
    units = str(time.attrs.get("units", "")).strip()
    if time.dtype.kind not in "iuf" or " since " in units or not np.median(time.values) > 0:
        return False
    is_long_age = _is_named_age(time) and units.lower().startswith(("ky", "my"))
    says_so = _BEFORE_PRESENT.search(f"{_description(time)} {units}".replace("_", " "))
    return bool(says_so or is_long_age or units in _AGE_UNITS)


def warn_of_doubtful_ages(time: xr.DataArray) -> None:
    """Warn of an age that does not say whether it counts forwards or back from the present."""
    is_positive = time.dtype.kind in "iuf" and np.median(time.values) > 0
    has_origin = " since " in str(time.attrs.get("units"))
    if is_positive and _is_named_age(time) and not (has_origin or holds_ages(time)):
        warn(
            f"The ages on {time.name!r} are taken to rise with time. If they count back from the "
            f"present, say so with data[{time.name!r}].attrs['units'] = 'years before present'. "
            "If they do rise, units such as 'years since birth' end this warning."
        )


def _is_named_age(time: xr.DataArray) -> bool:
    return bool(re.search(r"\bages?\b", _description(time), re.IGNORECASE))


def _description(time: xr.DataArray) -> str:
    return f"{time.name} {time.attrs.get('long_name', '')}".replace("_", " ")
