"""The factors one by one: their patterns, series and spectra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from xmfactor.errors import InputError, InputTypeError, check_count
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas
from xmfactor.plot.canvas import BLUE, GREY, WIDTH, Panels, Target
from xmfactor.plot.pictures import Picture
from xmfactor.plot.timeline import Timeline
from xmfactor.report.findings import percent
from xmfactor.report.summary import leading_factors
from xmfactor.time.axis import TimeAxis
from xmfactor.time.calendars import DAY

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Selection: TypeAlias = int | tuple[int, int] | Sequence[tuple[int, int]]
"""So many leading factors, or the ``(row_factor, col_factor)`` labels of one or several."""


@dataclass(frozen=True)
class Factor:
    state: FitState
    row: int
    col: int

    @property
    def title(self) -> str:
        share = self.state.arrays["explained_variance_ratio"][self.row, self.col]
        return f"({self.row + 1}, {self.col + 1}): {percent(share)} of variance"

    @property
    def runs(self) -> Array:
        """(member, step)"""
        return self.state.arrays["factors"][:, :, self.row, self.col]

    @property
    def deviation(self) -> float:
        return float(np.nanstd(self.runs))

    def draw_pattern(self, ax: Axes, picture: Picture) -> None:
        # One map at a time: all of a large grid's patterns together may not fit in memory.
        rows, cols = self.state.loadings
        outer = np.outer(rows[:, self.row], cols[:, self.col]) * self.deviation
        picture.show(ax, self.state.climatology.unscale(outer))
        canvas.entitle(ax, self.title)

    def draw_series(self, ax: Axes, timeline: Timeline, unit: float, label: str) -> None:
        timeline.draw(ax, self.state.time_plan.step_numbers, self.runs / unit, BLUE)
        canvas.zero_line(ax)
        timeline.dress(ax)
        canvas.label_y(ax, label)


def select(state: FitState, selection: Selection) -> list[Factor]:
    if isinstance(selection, Integral):
        leading = leading_factors(state, check_count("factors", selection))
        return [Factor(state, row - 1, col - 1) for row, col, *_ in leading]
    labels = np.atleast_2d(np.array(selection, object))
    if labels.shape[1:] != (2,) or not all(isinstance(n, Integral) for n in labels.flat):
        raise InputTypeError(
            f"factors must be a count, a pair such as (1, 2) or a list of pairs, not {selection!r}."
        )
    for row, col in labels:
        if not (1 <= row <= state.rank[0] and 1 <= col <= state.rank[1]):
            raise InputError(
                f"There is no factor ({row}, {col}): labels run from (1, 1) to the rank, "
                f"{state.rank}."
            )
    return [Factor(state, row - 1, col - 1) for row, col in labels]


def subject(state: FitState) -> str:
    """What was modelled."""
    kinds = {"anomaly": " (anomalies)", "difference": " (seasonal differences)", None: ""}
    return f"{state.frame.title}{kinds[state.settings.seasonal]}"


def no_factors(state: FitState, ax: Target) -> Figure:
    return canvas.notice(
        f"The rank is (0, 0): {state.frame.title} has no factors to draw. "
        f"{state.settings.rank_reason}",
        ax,
    )


def _heading(state: FitState, what: str, shown: int) -> str:
    total = state.rank[0] * state.rank[1]
    part = f": {shown} of {total}" if shown < total else ""
    return f"{what} of {subject(state)}{part}"


def maps_beside_series(picture: Picture, count: int, title: str, ax: Target) -> Panels:
    """``count`` rows, each a panel for a map and then one for a series."""
    if ax is not None:
        return Panels.given(ax, 2 * count)
    height = picture.panel_height(3.6)
    width = min(3.6, (height - 0.45) / picture.shape)
    figure = canvas.new_figure(WIDTH, count * height + 0.5 + picture.label_room, title)
    axes = figure.subplots(count, 2, squeeze=False, width_ratios=(width, 6.9 - width))
    axes[:, 0] = [picture.place(panel) for panel in axes[:, 0]]
    return Panels(figure, list(axes.flat), list(axes[:-1, int(picture.own_scale) :].flat))


def overview(state: FitState, chosen: list[Factor], picture: Picture) -> Figure:
    title, timeline = _heading(state, "Patterns and factors", len(chosen)), Timeline.of(state)
    panels = maps_beside_series(picture, len(chosen), title, None)
    for factor, left, right in zip(chosen, panels.axes[::2], panels.axes[1::2], strict=True):
        factor.draw_pattern(left, picture)
        factor.draw_series(right, timeline, factor.deviation or 1, "factor [s.d.]")
    return panels.finish()


def patterns(state: FitState, chosen: list[Factor], ax: Target, picture: Picture) -> Figure:
    columns = min(len(chosen), 2 if picture.is_wide or len(chosen) == 4 else 3)
    width = WIDTH / max(columns, 1.5)
    size = width, picture.panel_height(width - 1.3) + picture.label_room * columns / len(chosen)
    panels = Panels.grid(ax, len(chosen), columns, size, _heading(state, "Patterns", len(chosen)))
    for factor, panel in zip(chosen, panels.axes, strict=True):
        factor.draw_pattern(picture.place(panel) if ax is None else panel, picture)
    return panels.figure if picture.own_scale else panels.finish()


def series(state: FitState, chosen: list[Factor], ax: Target) -> Figure:
    columns = 1 if len(chosen) <= 4 else 2
    title = _heading(state, "Factors", len(chosen))
    panels = Panels.grid(ax, len(chosen), columns, (WIDTH / columns, 1.5), title)
    timeline = Timeline.of(state)
    label = canvas.with_units("factor", canvas.units_of(state.units("factor")))
    for factor, panel in zip(chosen, panels.axes, strict=True):
        factor.draw_series(panel, timeline, 1, label)
        canvas.entitle(panel, factor.title)
    return panels.finish()


def spectra(state: FitState, chosen: list[Factor], ax: Target) -> Figure:
    from matplotlib import ticker

    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    title = _heading(state, "Spectra of the factors", len(chosen))
    panels = Panels.grid(ax, len(chosen), columns, (WIDTH / max(columns, 1.7), 2.1), title)
    known, lags = state.known_factors()
    unit, steps = _time_unit(state.time_plan.time_axis)
    for factor, panel in zip(chosen, panels.axes, strict=True):
        values = known[:, factor.row, factor.col] / (factor.deviation or 1)
        frequency, density, red = spectral_density(values, lags)
        panel.loglog(frequency * steps, density / steps, color=BLUE, label="factor")
        panel.loglog(frequency * steps, red / steps, "--", color=GREY, linewidth=1, label="AR(1)")
        panel.margins(x=0)
        low, high = panel.get_ylim()
        # A white spectrum is flat, and a narrow axis would blow its scatter up into peaks.
        widen = max(1, np.sqrt(30 * low / high))
        panel.set_ylim(low / widen, high * widen)
        if high < 100 * low:
            panel.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter(ticker.NullFormatter())
        panel.set(xlabel=f"frequency [cycles per {unit}]", ylabel=f"density [s.d.² {unit}]")
        canvas.open_frame(panel)
        canvas.entitle(panel, factor.title)
    panels.axes[0].legend(fontsize="small", frameon=False)
    return panels.finish()


def _time_unit(time_axis: TimeAxis) -> tuple[str, float]:
    """A unit of time that suits the steps, and the number of steps in it."""
    if time_axis.steps_per_year is None:
        return "step", 1.0
    return (
        ("year", time_axis.steps_per_year)
        if time_axis.step > 4 * DAY
        else ("day", DAY / time_axis.step)
    )


def spectral_density(values: Array, lags: Lags) -> tuple[Array, Array, Array]:
    """Cycles per step, the one-sided density, and that of an AR(1) with the same lag one.

    This is the Blackman-Tukey estimate with Parzen's window. It needs only pairs of steps, so
    gaps and ensemble members are no special case. It assumes a stationary series.

    References:
        Percival and Walden (1993), "Spectral Analysis for Physical Applications", by way of the
        documentation of ``btpsd`` in the R package ssa.
    """
    steps = len(values) / len(np.unique(lags.members))
    width = int(np.clip(min(4 * np.sqrt(steps), steps / 2), 2, 400))
    pairs = map(lags.pairs, range(1, width + 1))
    covariance = np.array([values[present] @ values[past] for present, past in pairs]) / len(values)
    variance, lag = np.mean(values**2) or 1.0, np.arange(1, width + 1)
    part = lag / width
    window = np.where(part < 0.5, 1 - 6 * part**2 + 6 * part**3, 2 * (1 - part) ** 3)
    frequency = np.geomspace(min(0.25 / width, 0.02), 0.5, 300)
    waves = np.cos(2 * np.pi * frequency[:, None] * lag)
    density = 2 * (variance + 2 * waves @ (window * covariance))
    slope = covariance[0] / variance
    red = 2 * variance * (1 - slope**2) / (1 - 2 * slope * waves[:, 0] + slope**2)
    return frequency, density, red
