"""Series against time of any kind, with no line across a gap."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas
from xmfactor.plot.canvas import BLUE, Axes, with_units
from xmfactor.time.axis import TimeAxis
from xmfactor.time.calendars import DAY, Calendar, to_dates

_FEW_YEARS, _FEW_STEPS = 3, 50
_MANY_STRETCHES, _SPARSE = 8, 0.8
"""A series in more stretches than this, which cover less than this share of its span, is drawn
as points: lines would be slivers. A record of winters is the usual case. Chosen by eye."""
_GREGORIAN = ("standard", "proleptic_gregorian")
_MODERN = (-380 * 365 * DAY, 7000 * 365 * DAY)
"""Seconds from 1970 in which both Gregorian calendars agree, and matplotlib can draw them."""


@dataclass(frozen=True)
class Timeline:
    """Draws series against a fit's time axis, given the numbers of their steps."""

    time_axis: TimeAxis
    label: str
    kind: str
    """The x values: "datetime64", "years" with a fraction for other dates, "days" or "numbers"."""

    @classmethod
    def of(cls, state: FitState) -> Timeline:
        time_axis, time = state.time_plan.time_axis, state.input_frame.time
        name = time.attrs.get("long_name", time_axis.name)
        if time.dtype.kind == "m":
            return cls(time_axis, with_units(name, "days"), "days")
        if time_axis.codec.calendar is None:
            units = canvas.units_of(time.attrs) if state.input_frame.has_time else "steps"
            return cls(time_axis, with_units(name, units), "numbers")
        calendar, seconds = time_axis.codec.calendar.name, time_axis.codec.numbers
        if calendar not in _GREGORIAN:
            return cls(time_axis, f"{time_axis.name} ({calendar} calendar)", "years")
        modern = _MODERN[0] < seconds[0] and seconds[-1] < _MODERN[1]
        return cls(time_axis, time_axis.name, "datetime64" if modern else "years")

    def times(self, step_numbers: Array) -> Array:
        codec, numbers = self.time_axis.codec, self.time_axis.numbers_at(step_numbers)
        if self.kind == "datetime64":
            return to_dates(numbers)
        if codec.calendar:
            return 1970 + numbers / codec.calendar.year
        return numbers / DAY if self.kind == "days" else np.asarray(codec.labels(numbers))

    def name(self, step_number: int) -> str:
        """One step in words."""
        time_axis, step_numbers = self.time_axis, np.array([step_number])
        if time_axis.codec.calendar is None:
            return f"{time_axis.name} {self.times(step_numbers)[0]:.10g}"
        date = _date(time_axis.codec.calendar, time_axis.numbers_at(step_numbers)[0])
        return date.split()[0][:-3] if time_axis.months else date

    def broken(self, step_numbers: Array, *series: Array) -> tuple[Array, ...]:
        """The times and ``series``, with a NaN wherever steps are missing."""
        gaps, times = np.flatnonzero(np.diff(step_numbers) > 1) + 1, self.times(step_numbers)
        spaced = (np.insert(values.astype(float), gaps, np.nan) for values in series)
        return np.insert(times, gaps, times[gaps]), *spaced

    def draw(self, ax: Axes, step_numbers: Array, runs: Array, color: str, label: str = "") -> None:
        """Draw ``(member, step)``. An ensemble is its members, faint, under their mean."""
        width = 1.4 if len(step_numbers) < 100 else 0.9 if len(step_numbers) < 1000 else 0.5
        style: dict[str, Any] = {"color": color, "linewidth": width}
        mean = ensemble_mean(runs)
        if _seasons(step_numbers[np.isfinite(mean)]):
            style |= {"linestyle": "", "marker": "o", "markersize": 2 * width, "markeredgewidth": 0}
        if len(runs) > 1:
            for run in runs:
                self._line(ax, step_numbers, run, {**style, "linewidth": 0.5, "alpha": 0.3})
            label = label and f"{label}, ensemble mean"
        self._line(ax, step_numbers, mean, {**style, "label": label})

    def _line(self, ax: Axes, step_numbers: Array, values: Array, style: dict[str, Any]) -> None:
        times, values = self.broken(step_numbers, values)
        # A line of one point would not be seen. A short series with gaps has all its points shown.
        is_short = len(step_numbers) < len(times) <= _FEW_STEPS
        marked = np.isfinite(values) if is_short else isolated(values)
        if marked.any() and "marker" not in style:
            style = {**style, "marker": "o", "markersize": 3, "markevery": marked.tolist()}
        ax.plot(times, values, **style)

    def draw_index(self, ax: Axes, step_numbers: Array, runs: Array, label: str) -> None:
        """A whole panel for one series about zero. Each of many seasons gets a bar, its mean."""
        self.draw(ax, step_numbers, runs, BLUE)
        mean = ensemble_mean(runs)
        steps, mean = step_numbers[np.isfinite(mean)], mean[np.isfinite(mean)]
        if seasons := _seasons(steps):
            middles = self.times(np.array([steps[each[len(each) // 2]] for each in seasons]))
            heights = [mean[each].mean() for each in seasons]
            width = 0.8 * np.median(np.diff(middles))
            ax.bar(middles, heights, width, color=BLUE, alpha=0.4, linewidth=0, zorder=3)
            label += "; bars:\N{NO-BREAK SPACE}means"
        canvas.zero_line(ax)
        self.label_axis(ax)
        canvas.label_y(ax, label)

    def label_axis(self, ax: Axes) -> None:
        """Label the x axis, once the series are drawn."""
        from matplotlib import dates

        canvas.open_frame(ax)
        canvas.label_x(ax, self.label)
        ax.margins(x=0)
        room, calendar = max(3, int(canvas.inches(ax)[0] / 0.6)), self.time_axis.codec.calendar
        if self.kind == "datetime64":
            locator = dates.AutoDateLocator(minticks=3, maxticks=max(room + 1, 8))
            locator.intervald[dates.YEARLY] = [1, 2, 5, 10, 20, 50, 100, 200, 500, 1000, 2000]
            ax.xaxis.set_major_locator(locator)
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        elif self.kind == "years" and calendar and np.ptp(ax.get_xlim()) < _FEW_YEARS:
            first, last = ((year - 1970) * calendar.year for year in ax.get_xlim())
            marks = _round_dates(calendar, first, last, room)
            ax.set_xticks([1970 + time / calendar.year for time in marks], list(marks.values()))
        else:
            whole = bool(calendar or np.all(self.times(self.time_axis.step_numbers[:2]) % 1 == 0))
            ax.locator_params("x", nbins=room + 1, steps=[1, 2, 5], integer=whole)
            ax.ticklabel_format(axis="x", useOffset=False)


def _seasons(step_numbers: Array) -> list[Array]:
    """The positions of the steps in each unbroken stretch, or none if a line would suit them."""
    starts = np.flatnonzero(np.diff(step_numbers) > 1) + 1
    if len(starts) < _MANY_STRETCHES or len(step_numbers) > _SPARSE * np.ptp(step_numbers):
        return []
    return np.split(np.arange(len(step_numbers)), starts)


def isolated(values: Array) -> Array:
    """Which values have NaN, or the end of the series, on both sides."""
    known = np.pad(np.isfinite(values), 1)
    return known[1:-1] & ~known[:-2] & ~known[2:]


def ensemble_mean(runs: Array) -> Array:
    """The mean over the first axis, of the members that have a value."""
    return np.asarray(np.ma.masked_invalid(runs).mean(axis=0).filled(np.nan))


def _date(calendar: Calendar, seconds: float) -> str:
    months, into, _ = (int(part[0]) for part in calendar.split(np.array([round(seconds)])))
    day, minutes = divmod(into // 60, 24 * 60)
    date = f"{months // 12:04}-{months % 12 + 1:02}-{day + 1:02}"
    return f"{date} {minutes // 60:02}:{minutes % 60:02}" if minutes else date


def _round_dates(calendar: Calendar, first: float, last: float, room: int) -> dict[float, str]:
    """A few round times, in seconds, and their labels, for a span of less than a few years."""
    low, high = calendar.split(np.array([first, last]))[0]
    months = np.arange(low, high + 1)
    starts = calendar.month_start(months)
    # From the finest to the coarsest, each with the room that one of its labels takes.
    choices = [
        *((np.arange(first // DAY * DAY, last + 1, 3600 * h), 2.2) for h in (1, 3, 6, 12)),
        *((np.arange(first // DAY * DAY, last + 1, DAY * d), 1.5) for d in (1, 2, 5)),
        *((np.add.outer(starts, DAY * np.array(d)).ravel(), 1.5) for d in ((0, 10, 20), (0, 15))),
        *((starts[months % stride == 0], 1.0) for stride in (1, 2, 3, 6, 12)),
    ]
    for times, width in choices:
        times = times[(first - 1 <= times) & (times <= last + 1)]
        if len(times) <= max(room / width, 2):
            break
    return {time: _date(calendar, time)[: -3 if width == 1 else None] for time in times}
