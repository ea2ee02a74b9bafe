"""An index or other series that is compared with a field: its steps, and its seasonal means."""

from __future__ import annotations

from calendar import month_name
from numbers import Integral
from typing import NamedTuple

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, stamp
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.blocks import Values
from xmfactor.prepare.axes import as_dataset, find_time, helper_variables
from xmfactor.prepare.coordinates import (
    on_own_steps,
    with_dates,
    with_grid_mapping,
    with_plain_indexes,
)
from xmfactor.prepare.field import in_time_order
from xmfactor.prepare.values import readable
from xmfactor.time.axis import TimeAxis, with_bounds
from xmfactor.time.calendars import Calendar

_INITIALS = "JFMAMJJASOND" * 2
_MOST_MISSING = 0.2
"""The share of a season's steps that its mean may lack. Chosen, not tuned."""


def open_series(data: object, time_dim: str | None = None) -> xr.DataArray:
    """Numbers along time, with any further dimensions. Time comes first, and is sorted.

    Args:
        data: A DataArray, or a Dataset of one variable, which may bring its time bounds.
        time_dim: The name of time, if the data has such a dimension. Else it is searched for.
    """
    array = data = as_dataset(data)
    if isinstance(data, xr.Dataset):
        names = [n for n, v in data.data_vars.items() if v.ndim and n not in helper_variables(data)]
        if len(names) != 1:
            raise InputError(f"The Dataset has the variables {names}. Pass one, as a DataArray.")
        array = data[names[0]]
    if not isinstance(array, xr.DataArray):
        raise InputTypeError(
            f"Expected a DataArray along time, not {type(data).__name__}. Convert a pandas "
            "Series with to_xarray()."
        )
    array = with_grid_mapping(with_plain_indexes(array), data)
    time = find_time(array, time_dim if time_dim in array.dims else None)
    array = with_bounds(with_dates(readable(array, time), data, time), data, time)
    return on_own_steps(in_time_order(array, time), time).transpose(time, ...)


def paired_steps(ours: xr.DataArray, theirs: xr.DataArray) -> tuple[Array, Array, int]:
    """Place the stamps of a series on the steps of a field, whatever their calendars.

    Returns:
        The positions of the series' stamps that have a place, which a leap day may lack; the
        field's step numbers there; and how many of the field's steps lie between two of them.
    """
    field, series, kept = TimeAxis.of(ours), TimeAxis.of(theirs), np.arange(theirs.size)
    calendar = field.codec.calendar
    stamps, zoned = theirs, field.codec.zone or series.codec.zone
    if calendar and series.codec.calendar and series.codec.kind != field.codec.kind and not zoned:
        kept, seconds = _same_dates(series, series.codec.calendar, calendar)
        stamps = xr.DataArray(field.codec.labels(seconds), name=ours.name, attrs=ours.attrs)
    try:
        step_numbers = field.paired_with(stamps)
    except InputError:
        said = [f"{axis.frequency} {axis.codec.kind}".strip() for axis in (series, field)]
        raise InputError(
            f"Its stamps ({said[0]}, from {stamp(theirs.values[0])}) do not fall on the field's "
            f"steps ({said[1]}, from {stamp(ours.values[0])}). Select or resample the same steps "
            "in both, and stamp them alike."
        ) from None
    return kept, step_numbers, int(np.gcd.reduce(np.diff(step_numbers)))


def _same_dates(time_axis: TimeAxis, own: Calendar, other: Calendar) -> tuple[Array, Array]:
    """Which steps have a date in the ``other`` calendar, and their times there in seconds."""
    months, into, length = own.split(time_axis.middles_at(time_axis.step_numbers))
    first = other.month_start(months)
    room = other.month_start(months + 1) - first
    if time_axis.months:
        into = into * room / length
    elif "360_day" in (own.name, other.name):
        raise InputError(
            f"Its calendar is {own.name} and the field's is {other.name}, so their days cannot be "
            "paired. Take monthly means of both, or use convert_calendar()."
        )
    return np.flatnonzero(into < room), (first + into)[into < room]


def months_at(time_axis: TimeAxis, step_numbers: Array) -> Array:
    """The month of each step, counted from January of the year 0."""
    calendar = time_axis.codec.calendar
    if calendar is None:
        raise InputError(
            f"{time_axis.name!r} holds {time_axis.codec.kind}, so the months of its steps are "
            "unknown. Give it dates with assign_coords."
        )
    return calendar.split(time_axis.codec.local_time(time_axis.middles_at(step_numbers)))[0]


class Season(NamedTuple):
    """Consecutive months, such as October to December."""

    first: int
    """From 0 for January."""
    length: int

    @classmethod
    def named(cls, name: object) -> Season:
        """From the months' initials, such as ``"DJF"``, or the number of a single month."""
        if isinstance(name, Integral) and not isinstance(name, bool) and 1 <= int(name) <= 12:
            return cls(int(name) - 1, 1)
        text = name.upper() if isinstance(name, str) else ""
        found = [first for first in range(12) if _INITIALS.startswith(text, first)]
        if len(found) != 1 or len(text) > 12:
            raise InputError(
                f"season={name!r} names no one season. Give the initials of consecutive months, "
                "such as 'OND' or 'DJF', or the number of a single month, such as 6."
            )
        return cls(found[0], len(text))

    def __str__(self) -> str:
        initials = _INITIALS[self.first : self.first + self.length]
        return initials if self.length > 1 else month_name[self.first + 1]

    def years(self, months: Array) -> Array:
        """The year in which the season of each of these months began, or NaN out of season."""
        years, into = np.divmod(months - self.first, 12)
        return np.where(into < self.length, years, np.nan)

    def means(
        self, values: Values, time_axis: TimeAxis, step_numbers: Array
    ) -> tuple[Array, Array, Array]:
        """Each year's mean over the season. Chunked values are read once.

        A mean is NaN if it lacks a month's worth of steps, or a fifth of them.

        Args:
            values: ``(step, ...)``.
            time_axis: The axis that numbers the steps.
            step_numbers: Those of ``values``.

        Returns:
            The years that have a step in the season, the position of the first such step in
            each, and the means as ``(year, ...)``.
        """
        each = self.years(months_at(time_axis, step_numbers))
        steps = np.flatnonzero(~np.isnan(each))
        years, first, index, given = np.unique(each[steps].astype(int), True, True, True)
        if not len(years):
            return years, first, np.empty((0, *values.shape[1:]))
        chosen = lazy.take(values, steps, 0)
        both = np.stack([chosen, np.isfinite(chosen)], axis=1)
        means, share = np.asarray(lazy.season_means(both, index, len(years))).swapaxes(0, 1)
        # Steps that the record leaves out are missing too.
        margin = int(time_axis.steps_per_year or 0) + 1
        every = np.arange(step_numbers[0] - margin, step_numbers[-1] + margin)
        whole = np.sum(self.years(months_at(time_axis, every)) == years[:, None], axis=1)
        missing = 1 - (share.T * given / whole).T
        enough = missing < min(_MOST_MISSING, 1 / self.length) - 1e-6
        return years, steps[first], np.where(enough, means, np.nan)
