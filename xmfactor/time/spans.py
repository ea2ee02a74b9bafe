"""The steps between two dates, however the time axis is written."""

from __future__ import annotations

import re
from numbers import Integral, Real
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError
from xmfactor.numerics.types import Array
from xmfactor.time.axis import TimeAxis
from xmfactor.time.calendars import DAY, Calendar
from xmfactor.time.codec import TimeCodec, codec_of
from xmfactor.time.parsing import holds_ages

BasePeriod = slice | tuple[Any, Any] | None

_DATE = re.compile(r"(\d{4})(?:-(\d\d?)(?:-(\d\d?)(?:[ T](\d\d)(?::(\d\d)(?::(\d\d))?)?)?)?)?")
_PARTS = ((DAY, 1, 31), (3600.0, 0, 23), (60.0, 0, 59), (1.0, 0, 59))
"""The seconds in a day, an hour, a minute and a second, and their least and greatest numbers."""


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
        seconds = np.round(codec.wall_clock(codec.numbers if middles is None else middles), 2)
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
