"""The parts of the year, the week and the day that a record never observes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xmfactor.numerics.types import Array
from xmfactor.time.axis import TimeAxis
from xmfactor.time.calendars import DAY, Calendar
from xmfactor.time.seasons import local_times

_BY_CHANCE = 0.01
"""The most that scattered gaps may be likely to leave some part of a cycle unobserved."""
_LONG_GAP = 28 * DAY
_BRIDGED = 7 * DAY
"""A smooth climatology is trusted this far from the dates that it saw."""
_LONGEST_SPAN = 2**22
"""A budget: a record that spans more steps than this, gaps included, is not searched."""


class _Period(NamedTuple):
    """A year, a week or a day."""

    place: Callable[[Array], Array]
    """From step numbers to places in the cycle, such as the month or the weekday."""
    size: int
    """How many places there are."""
    length: float
    """In seconds."""


@dataclass(frozen=True)
class Coverage:
    """Tells a season that is left out from steps that happen to be missing."""

    parts: list[tuple[_Period, Array, Array]]
    """For each cycle, the places that are out of season, and those too far out to bridge."""

    @classmethod
    def of(cls, time_axis: TimeAxis, span: Array, observed: Array, smooth: bool) -> Coverage:
        """The coverage of the steps ``observed``, in a record from ``span[0]`` to ``span[-1]``.

        A stretch of a cycle is out of season if the record passes through it at least twice
        with no data, more often than its other gaps explain. For a ``smooth`` climatology one
        pass of four weeks is enough.
        """
        count = span[-1] - span[0] + 1
        if len(observed) == count or count > _LONGEST_SPAN or time_axis.codec.calendar is None:
            return cls([])
        step_numbers = np.arange(span[0], span[-1] + 1)
        missing, parts = ~np.isin(step_numbers, observed), []
        for cycle in _cycles(time_axis, time_axis.codec.calendar):
            if count * time_axis.step < cycle.length:
                continue
            places = cycle.place(step_numbers)
            seen = np.bincount(places[~missing], minlength=cycle.size) > 0
            yearly = cycle.length > _LONG_GAP
            enough = _LONG_GAP / time_axis.step if smooth and yearly else np.inf
            out = _out_of_season(seen, places, missing[seen[places]].mean(), enough)
            reach = int(_BRIDGED / cycle.length * cycle.size) if yearly else cycle.size
            near = np.any([np.roll(seen, shift) for shift in range(-reach, reach + 1)], axis=0)
            parts.append((cycle, out, out & ~near))
        return cls([part for part in parts if part[1].any()])

    def out_of_season(self, step_numbers: Array) -> Array:
        return self._any(
            [out[cycle.place(step_numbers)] for cycle, out, _ in self.parts], len(step_numbers)
        )

    def beyond_reach(self, step_numbers: Array) -> Array:
        """Which steps lie too far out of season for a smooth climatology to hold."""
        return self._any(
            [far[cycle.place(step_numbers)] for cycle, _, far in self.parts], len(step_numbers)
        )

    @staticmethod
    def _any(flags: list[Array], count: int) -> Array:
        return np.asarray(np.any([np.zeros(count, bool), *flags], axis=0))


def _out_of_season(seen: Array, places: Array, gap_rate: float, enough: float) -> Array:
    # Each unseen stretch is numbered by the seen place before it, round the end of the cycle.
    stretch = np.cumsum(seen) % seen.sum()
    inside = ~seen[places]
    entering = inside & ~np.append(False, inside[:-1] & (np.diff(stretch[places]) == 0))
    steps, visits = (
        np.bincount(stretch[places[s]], minlength=len(seen)) for s in (inside, entering)
    )
    unlikely = len(seen) * gap_rate**steps < _BY_CHANCE
    return ~seen & (((visits >= 2) & unlikely) | (steps >= enough))[stretch]


def _cycles(time_axis: TimeAxis, calendar: Calendar) -> Iterator[_Period]:
    local = partial(local_times, time_axis)

    def date(step_numbers: Array) -> Array:
        months, into, _ = calendar.split(local(step_numbers))
        # 29 February counts as the 28th.
        last = np.where(months % 12 == 1, 27, 30)
        return months % 12 * 31 + np.minimum(into // DAY, last).astype(int)

    per_year, per_day = round(calendar.year / time_axis.step), time_axis.steps_per_day
    if time_axis.months:
        if per_year > 1:
            yield _Period(lambda step_numbers: date(step_numbers) // 31, 12, calendar.year)
    elif time_axis.restarts:
        yield _Period(
            lambda step_numbers: (step_numbers - time_axis.first_of_year) % per_year,
            per_year,
            calendar.year,
        )
    elif per_year > 1:
        yield _Period(date, 12 * 31, calendar.year)
    if per_day and not time_axis.working_days:
        yield _Period(lambda step_numbers: (local(step_numbers) // DAY % 7).astype(int), 7, 7 * DAY)
    if per_day > 1:
        slots = min(per_day, 1440)
        yield _Period(
            lambda step_numbers: (local(step_numbers) % DAY * slots // DAY).astype(int), slots, DAY
        )
