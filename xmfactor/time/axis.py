"""A time axis as whole numbers of steps, worked out once from its stamps and their bounds."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, warn
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.passes.chunking import mend_chunks
from xmfactor.time.calendars import DAY, WeekTable
from xmfactor.time.codec import DATES_FROM, RULES, TimeCodec, codec_of, without_stamps
from xmfactor.time.parsing import check_not_coded, warn_of_doubtful_ages
from xmfactor.time.spacing import Monthly, Spacing, Timetabled, spacing_of

EDGES = ("xmfactor_step_start", "xmfactor_step_end")
UNREAD = "bounds_not_read"
"""An attribute of a time coordinate that named bounds which were not there."""


def time_order(time: xr.DataArray) -> Array:
    """The positions that sort ``time``. Duplicate stamps are an error."""
    numbers = codec_of(time).numbers
    order = np.argsort(numbers, kind="stable")
    repeated = order[1:][np.diff(numbers[order]) == 0]
    if len(repeated):
        shown = list(dict.fromkeys(str(stamp) for stamp in time.values[repeated]))
        raise InputError(
            f"{time.name!r} has {len(repeated)} duplicate stamps: {', '.join(shown[:4])}"
            f"{', ...' if shown[4:] else ''}. Files may overlap. Keep the first of each with "
            f"{_unique_steps(time)}."
        )
    return order


def _unique_steps(time: xr.DataArray) -> str:
    """For messages: the call that keeps the first of each duplicate stamp."""
    source = time.attrs.get(DATES_FROM)
    if source is None and time.name in time.indexes:
        return f"data.drop_duplicates({time.name!r})"
    firsts = f"np.unique(data[{source or time.name!r}], return_index=True, axis=0)[1]"
    return f"data.isel({{{time.name!r}: {firsts}}})"


def is_bunched(codec: TimeCodec) -> bool:
    """Whether stamps come in bunches a month or more apart, as monthly means by hour do."""
    if codec.calendar is None:
        return False
    numbers = np.sort(codec.numbers)
    apart = np.diff(numbers) > 24 * DAY
    firsts, lasts = numbers[np.append(True, apart)], numbers[np.append(apart, True)]
    return 2 < len(firsts) < len(numbers) and bool(np.all(lasts - firsts < 3 * DAY))


@dataclass(frozen=True)
class TimeAxis:
    """A record's steps, numbered so that neighbours differ by one and a gap leaves numbers out.

    Attributes:
        name: The name of the time dimension.
        codec: The stamps as numbers.
        spacing: How the stamps are spaced.
        edges: ``(2, step)``: the start and the end of each step, if the input gave bounds.
        rules: The edition of ``RULES`` by which the stamps were read.
        lost_bounds: The stamps named bounds that were not passed.
        doubtful: The bounds were lost, and it is unknown whether a stamp starts or ends its step.
    """

    name: str
    codec: TimeCodec
    spacing: Spacing
    edges: Array | None
    rules: int
    lost_bounds: bool
    doubtful: bool

    @classmethod
    def of(cls, time: xr.DataArray, rules: int = RULES) -> TimeAxis:
        """Read a sorted time coordinate, by the edition ``rules``. Uneven steps are an error."""
        codec, name, edges = codec_of(time, rules), str(time.name), edges_of(time)
        if len(codec.numbers) < 2:
            raise InputError(f"{name!r} has a single step: a time series is needed.")
        if rules > 1:
            check_not_coded(time, codec.calendar is not None)
        if rules > 2:
            warn_of_doubtful_ages(time)
        spacing = None if edges is None else spacing_of(edges[0], codec.calendar, True)
        spacing = spacing or spacing_of(codec.numbers, codec.calendar, rules > 1)
        if spacing is None:
            raise uneven_axis(time, np.diff(codec.numbers))
        if isinstance(spacing, Monthly) and edges is not None:
            spacing = replace(spacing, working_day=None)
        spacing = replace(spacing, numbers=codec.numbers)
        return cls(name, codec, spacing, edges, rules, UNREAD in time.attrs, in_doubt(time, codec))

    @property
    def step_numbers(self) -> Array:
        return self.spacing.step_numbers

    @property
    def step(self) -> float:
        """The mean length of a step, in the units of ``codec``."""
        return self.spacing.step

    @property
    def months(self) -> int:
        """Calendar months per step, or 0 where steps are not whole months."""
        return self.spacing.months if isinstance(self.spacing, Monthly) else 0

    @property
    def steps_per_day(self) -> int:
        """For dates a whole fraction of a day apart. Else 0."""
        return self.spacing.per_day

    @property
    def working_days(self) -> int:
        """For business days, how many a week has. Else 0."""
        table = self.spacing.table if isinstance(self.spacing, Timetabled) else None
        return len(table) if isinstance(table, WeekTable) else 0

    @property
    def restarts(self) -> bool:
        """Whether the steps start afresh each year or month, as 8-day composites and dekads do."""
        return isinstance(self.spacing, Timetabled) and not self.working_days

    @property
    def steps_per_year(self) -> float | None:
        """The mean number of steps in a year, or None if the stamps have no known unit."""
        if not self.codec.timed:
            return None
        return (self.codec.calendar.year if self.codec.calendar else 365.2425 * DAY) / self.step

    @cached_property
    def bunched(self) -> bool:
        return self.rules > 1 and is_bunched(self.codec)

    @property
    def keeps_to_year(self) -> bool:
        """Whether a year is a whole number of steps, near enough that the record never drifts."""
        per_year = self.steps_per_year
        if per_year is None or round(per_year) < 1 or self.working_days:
            return False
        return bool(abs(per_year - round(per_year)) * self.step_numbers[-1] / per_year < 0.5)

    @cached_property
    def first_of_year(self) -> int:
        """The number of a step that starts a year. It needs dates and ``keeps_to_year``."""
        spacing, calendar = self.spacing, self.codec.calendar
        if isinstance(spacing, Timetabled):
            return -spacing.origin
        assert calendar is not None
        year = np.arange(round(calendar.year / self.step))
        return int(np.argmin(calendar.day_of_year(self.middles_at(year))))

    @property
    def frequency(self) -> str:
        """The step in words, such as "monthly". Empty if the stamps have no known unit."""
        per_year = self.steps_per_year
        if per_year is None:
            return ""
        if self.working_days:
            return "business-daily"
        names = {1: "annual", 4: "quarterly", 12: "monthly", 52: "weekly"}
        if count := self.steps_per_day:
            return {1: "daily", 24: "hourly"}.get(count, f"{24 / count:g}-hourly")
        return names.get(round(per_year), f"every {self.step / DAY:.3g} days")

    def position(self, numbers: Array) -> Array:
        """The step numbers of times that are stamped as this axis's are."""
        return self.spacing.position(numbers)

    def numbers_at(self, step_numbers: Array) -> Array:
        """The stamps of any steps, placed within their periods as the known stamps are."""
        return self.spacing.numbers_at(step_numbers)

    def edges_at(self, step_numbers: Array) -> Array | None:
        """``(2, step)``: the start and the end of any steps, or None with no bounds."""
        if self.edges is None:
            return None
        return np.array(
            [replace(self.spacing, numbers=e).numbers_at(step_numbers) for e in self.edges]
        )

    def middles_at(self, step_numbers: Array) -> Array:
        """The times that decide the seasons: the middles of the bounds, or else the stamps."""
        edges = self.edges_at(step_numbers)
        return self.numbers_at(step_numbers) if edges is None else self._middles(edges)

    def _middles(self, edges: Array) -> Array:
        calendar = self.codec.calendar
        if not (self.months and calendar):
            return edges.mean(axis=0)
        # Counted in days, the middle of half a year would change month in a leap year.
        months, into, length = calendar.split(edges)
        whole, part = np.divmod((months + into / length).mean(axis=0), 1)
        start, stop = (calendar.month_start(whole.astype(int) + i) for i in (0, 1))
        return start + part * (stop - start)

    def step_numbers_of(self, time: xr.DataArray) -> Array:
        """The step numbers of new data's sorted stamps, which must fall on these steps."""
        other = codec_of(time, self.rules)
        if other.kind != self.codec.kind:
            raise InputError(
                f"The fit's time axis holds {self.codec.kind}, but the new one holds "
                f"{other.kind}. Give both the same kind, for instance with convert_calendar()."
            )
        stamps = self.codec.numbers_like(other)
        edges = edges_of(time) if self.rules > 1 else None
        if self.edges is not None and edges is None:
            known = locate(stamps, self.codec.numbers)
            if np.all(known >= 0):
                return self.step_numbers[known]
        for spacing, numbers in self._readings(stamps, edges):
            if (step_numbers := spacing.place(numbers)) is not None:
                self._warn_if_unsure(stamps, in_doubt(time, other))
                return step_numbers
        raise InputError(
            f"The stamps of {self.name!r} do not fall on the fit's {self.frequency or 'own'} "
            "steps. Resample and stamp the new data as the training data was."
        )

    def paired_with(self, time: xr.DataArray) -> Array:
        """The step numbers of another record, which may stamp the same periods in its own way.

        One record may stamp each year on 1 January, and another on 31 December.
        """
        other = codec_of(time, self.rules)
        unbounded = self.edges is None and edges_of(time) is None
        if unbounded and isinstance(self.spacing, Monthly) and other.kind == self.codec.kind:
            found = self.spacing.place_by_period(other.numbers)
            if found is not None and not (self.doubtful or in_doubt(time, other)):
                return found
        return self.step_numbers_of(time)

    def _readings(self, stamps: Array, edges: Array | None) -> list[tuple[Spacing, Array]]:
        """Pairs of a spacing and the new times to place on it, the most trustworthy first.

        If both records have bounds, the middles of their steps are matched. If one lacks them, the
        stamps are matched where they are placed alike, as in two files of one product. Otherwise
        a stamp without bounds is taken to lie within its step.
        """
        by_stamps = self.spacing, stamps
        theirs = stamps if edges is None else self._middles(edges)
        if self.edges is None:
            same = edges is None or (self.lost_bounds and self.spacing.stamped_alike(stamps))
            return [by_stamps] if same else [(self.spacing, theirs), by_stamps]
        by_middles = replace(self.spacing, numbers=self._middles(self.edges)), theirs
        if edges is not None:
            return [by_middles]
        return [by_stamps] if self.spacing.stamped_alike(stamps) else [by_middles, by_stamps]

    def _warn_if_unsure(self, stamps: Array, theirs_in_doubt: bool) -> None:
        unsure = self.rules > 1 and (self.doubtful or theirs_in_doubt)
        if unsure and not self.spacing.stamped_alike(stamps):
            warn_of_lost_bounds(self.name, "The fit's" if self.doubtful else "The new data's")


def uneven_axis(time: xr.DataArray, gaps: Array) -> InputError:
    """The error for stamps with the uneven ``gaps``. It quotes an odd gap and a usual one."""
    stamps = time.values
    short, usual = int(np.argmin(gaps)), int(np.argsort(gaps)[len(gaps) // 2])
    if gaps[short] == gaps[usual]:
        short = int(np.argmax(gaps))
    return InputError(
        f"The time axis {time.name!r} is uneven, so lags have no meaning: it steps from "
        f"{stamps[short]} to {stamps[short + 1]}, but also from {stamps[usual]} to "
        f"{stamps[usual + 1]}. Select or resample evenly spaced steps, or treat the steps as "
        f"consecutive with {without_stamps(time)}."
    )


def bounds_name(time: xr.DataArray) -> str | None:
    """The name that a time coordinate gives for its bounds, if any."""
    name = time.attrs.get("bounds", time.encoding.get("bounds"))
    return None if name is None else str(name)


def with_bounds(array: xr.DataArray, data: object, time: str) -> xr.DataArray:
    """``array`` with the bounds of ``time`` as coordinates, if the Dataset ``data`` has them."""
    if not isinstance(data, xr.Dataset) or time not in array.coords:
        return array
    stamps = array[time]
    names = bounds_name(stamps), f"{time}_bnds", f"{time}_bounds"
    name = next((name for name in names if _is_pair(data.variables.get(name), time)), None)
    if name is None:
        return array
    bounds = read_at_once(data.variables[name], time).transpose(..., time)
    values = bounds.values
    attrs = {key: stamps.attrs[key] for key in ("units", "calendar") if key in stamps.attrs}
    attrs |= {"bounds_name": name, "bounds_dimension": str(bounds.dims[0])}
    bounded = array.assign_coords(
        {
            edge: (stamps.dims, side, {"long_name": f"{word} of the time step", **attrs})
            for edge, side, word in zip(EDGES, values, ("start", "end"), strict=True)
        }
    )
    return bounded if _stamps_lie_within(bounded[time]) else array


def _is_pair(bounds: xr.Variable | None, time: str) -> bool:
    return (
        bounds is not None
        and [n for dim, n in bounds.sizes.items() if dim != time] == [2]
        and time in bounds.dims
    )


def _stamps_lie_within(time: xr.DataArray) -> bool:
    """Whether each stamp lies within its bounds, and no two steps start together.

    That fails for bounds that were left behind by new stamps, and for those of a running total.
    """
    stamps = codec_of(time)
    try:
        first, second = (codec_of(time[edge]) for edge in EDGES)
    except InputError:
        return False
    if not first.kind == second.kind == stamps.kind:
        return False
    lower, upper = np.sort([first.numbers, second.numbers], axis=0)
    slack = 0.01 * (upper - lower)
    inside = np.all((lower - slack <= stamps.numbers) & (stamps.numbers <= upper + slack))
    return bool(inside) and len(np.unique(lower)) == len(np.unique(stamps.numbers))


def edges_of(time: xr.DataArray) -> Array | None:
    """The start and the end of each step, as two rows of its codec's numbers."""
    if EDGES[0] not in time.coords:
        return None
    return np.sort([codec_of(time[edge]).numbers for edge in EDGES], axis=0)


def in_doubt(time: xr.DataArray, codec: TimeCodec) -> bool:
    """Whether bounds were lost, and stamps at the turn of the month may start or end their step."""
    if EDGES[0] in time.coords or not (bounds_name(time) or UNREAD in time.attrs):
        return False
    return codec.calendar is not None and not codec.calendar.split(codec.numbers)[1].any()


def warn_of_lost_bounds(name: str, whose: str) -> None:
    """Warn that ``in_doubt`` holds for the coordinate ``name`` of ``whose`` data."""
    warn(
        f"{whose} {name!r} names time bounds that were not passed, as a DataArray cannot hold "
        "them. Its stamps lie at the turn of the month, and are taken to start their steps. If "
        "they end them, as CESM's do, the seasons are one step late. Use .mfactor on the Dataset "
        "that holds the bounds."
    )


def read_at_once(variable: xr.Variable, time: Hashable) -> xr.Variable:
    """Load a small variable along time, first merging chunks, as files often have one a step."""
    if variable.chunks is not None:
        mended: Any = mend_chunks(variable.data, {}, variable.get_axis_num(time))
        variable = variable.copy(deep=False, data=mended)
    return variable.compute()
