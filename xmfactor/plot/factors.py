"""Figures of the factors one by one: their patterns, series, spectra and loadings."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, check_count
from xmfactor.model.loadings import loading_errors
from xmfactor.model.state import FitState
from xmfactor.numerics.lags import Lags
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas, grids, layout, maps
from xmfactor.plot.canvas import BLUE, GREY, Axes, Figure
from xmfactor.plot.layout import WIDTH, GivenAxes
from xmfactor.plot.maps import Colours
from xmfactor.plot.timeline import Timeline
from xmfactor.report.findings import percent
from xmfactor.time.axis import TimeAxis
from xmfactor.time.calendars import DAY

Selection: TypeAlias = int | tuple[int, int] | Sequence[tuple[int, int]]
"""So many leading factors, or the ``(row_factor, col_factor)`` labels of one or several."""

SIDES = {"row": "row", "col": "column"}
_MOST_PANELS = 8
"""Loadings of a higher rank are drawn as a heat map."""


def _select(state: FitState, selection: Selection) -> list[tuple[int, int]]:
    """The row and column of each chosen factor, counted from 0."""
    if isinstance(selection, Integral):
        shares = state.arrays["explained_variance_ratio"]
        leading = np.argsort(-shares, axis=None, kind="stable")[: check_count("factors", selection)]
        return [divmod(int(index), state.rank[1]) for index in leading]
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
    return [(row - 1, col - 1) for row, col in labels]


def subject(state: FitState) -> str:
    """What was modelled, for a title."""
    kinds = {"anomaly": " (anomalies)", "difference": " (seasonal differences)", None: ""}
    return f"{state.frame.title}{kinds[state.settings.seasonal]}"


def no_factors(state: FitState, ax: GivenAxes) -> Figure:
    reason = state.settings.rank_reason
    text = f"The rank is (0, 0): {state.frame.title} has no factors to draw. {reason}"
    return layout.notice(text, ax)


def on_grid(state: FitState, values: Array) -> xr.DataArray:
    """``(panel, row, column)`` values on the fit's grid, arranged for drawing."""
    field = state.frame.label(values, ("panel", "row", "col"), None, {})
    return grids.arrange(field, field.dims[1:])


def _heading(state: FitState, what: str, shown: int) -> str:
    total = state.rank[0] * state.rank[1]
    part = f": {shown} of {total}" if shown < total else ""
    return f"{what} of {subject(state)}{part}"


def _title(state: FitState, row: int, col: int) -> str:
    share = state.arrays["explained_variance_ratio"][row, col]
    return f"({row + 1}, {col + 1}): {percent(share)} of variance"


def patterns(
    state: FitState, factors: Selection, projection: Any, cmap: Colours, ax: GivenAxes, series: bool
) -> Figure:
    """The chosen factors' maps, each beside its standardized ``series`` if that is asked for."""
    if state.rank == (0, 0):
        return no_factors(state, ax)
    chosen, colours = _select(state, factors), maps.colour_map(cmap, state.frame)
    # All of a large grid's fit.patterns() may not fit in memory.
    (rows, cols), deviations = state.loadings, state.known_factors()[0].std(axis=0)
    products = [np.outer(rows[:, i], cols[:, j]) * deviations[i, j] for i, j in chosen]
    fields = on_grid(state, state.climatology.unscale(np.array(products)))
    title = _heading(state, "Patterns and factors" if series else "Patterns", len(chosen))
    if series:
        block = layout.maps_beside_series(fields[0], projection, len(chosen))
        axes = layout.lay_out(ax, title, [block], projection=projection)
        for (row, col), panel in zip(chosen, axes[1::2], strict=True):
            runs = state.arrays["factors"][:, :, row, col] / (deviations[row, col] or 1)
            Timeline.of(state).draw_index(panel, state.time_plan.step_numbers, runs, "s.d.")
    else:
        axes = layout.like_maps(ax, title, fields, projection)
    for factor, field, panel in zip(chosen, fields, axes[:: 1 + series], strict=True):
        maps.draw_map(panel, field, canvas.per_deviation(state.frame.attrs), colours)
        canvas.entitle(panel, _title(state, *factor))
    return layout.finish(axes, ax)


def series(state: FitState, factors: Selection, ax: GivenAxes) -> Figure:
    if state.rank == (0, 0):
        return no_factors(state, ax)
    chosen = _select(state, factors)
    columns, title = 1 if len(chosen) <= 4 else 2, _heading(state, "Factors", len(chosen))
    axes = layout.charts(ax, title, len(chosen), columns, (WIDTH / columns, 1.5))
    label = canvas.with_units("factor", canvas.units_of(state.units("factor")))
    for (row, col), panel in zip(chosen, axes, strict=True):
        runs = state.arrays["factors"][:, :, row, col]
        Timeline.of(state).draw_index(panel, state.time_plan.step_numbers, runs, label)
        canvas.entitle(panel, _title(state, row, col))
    return layout.finish(axes, ax)


def spectra(state: FitState, factors: Selection, ax: GivenAxes) -> Figure:
    if state.rank == (0, 0):
        return no_factors(state, ax)
    chosen = _select(state, factors)
    columns = 2 if len(chosen) == 4 else min(len(chosen), 3)
    title = _heading(state, "Spectra of the factors", len(chosen))
    axes = layout.charts(ax, title, len(chosen), columns, (WIDTH / max(columns, 1.7), 2.1))
    known, lags = state.known_factors()
    for (row, col), panel in zip(chosen, axes, strict=True):
        values = known[:, row, col]
        _draw_spectrum(panel, values / (values.std() or 1), lags, state.time_plan.time_axis)
        canvas.entitle(panel, _title(state, row, col))
    canvas.legend(axes[0])
    return layout.finish(axes, ax)


def _draw_spectrum(ax: Axes, values: Array, lags: Lags, time_axis: TimeAxis) -> None:
    unit, steps = "step", 1.0
    if per_year := time_axis.steps_per_year:
        is_long = time_axis.step > 4 * DAY
        unit, steps = ("year", per_year) if is_long else ("day", DAY / time_axis.step)
    frequency, density, red = spectral_density(values, lags)
    ax.loglog(frequency * steps, density / steps, color=BLUE, label="factor")
    ax.loglog(frequency * steps, red / steps, "--", color=GREY, linewidth=1, label="AR(1)")
    ax.margins(x=0)
    low, high = ax.get_ylim()
    # A white spectrum is flat, and a narrow axis would blow its scatter up into peaks.
    widen = max(1, np.sqrt(30 * low / high))
    ax.set_ylim(low / widen, high * widen)
    if high < 100 * low:
        ax.locator_params("y", subs=(1, 3))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter("")
    ax.set(xlabel=f"frequency [cycles per {unit}]", ylabel=f"density [s.d.² {unit}]")
    canvas.open_frame(ax)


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


def loadings(state: FitState, sides: list[str], kind: str, level: float, ax: GivenAxes) -> Figure:
    if state.rank == (0, 0):
        return no_factors(state, ax)
    tables = [_loading_table(state, side, level) for side in sides]
    ranks, title = [table.y.size for table in tables], f"Loadings of {subject(state)}"
    room = 0.6 + max(grids.label_room(table.x) for table in tables)
    if kind == "heatmap" or (kind == "auto" and max(ranks) > _MOST_PANELS):
        axes = _columns(ax, [1] * len(sides), min(1.2 + 0.25 * max(ranks), 6) + room, title)
        for table, panel in zip(tables, axes, strict=True):
            limits = maps.centred(table.loading)
            painted = maps.paint(panel, table.loading, maps.colour_map(None), limits, fill=True)
            maps.colour_bar(panel, painted, "loading")
        return layout.finish(axes, ax)
    title += f", with {canvas.level_text(level)} intervals"
    axes = _columns(ax, ranks, max(1.2 * max(ranks), 2) + room, title)
    each = (table.sel(y=number) for table in tables for number in table.y.values)
    for factor, panel in zip(each, axes, strict=True):
        _draw_loadings(panel, factor, kind)
    return layout.finish(axes, ax)


def _loading_table(state: FitState, side: str, level: float) -> xr.Dataset:
    """One side's loadings and half-widths of their intervals, NaN for a wholly masked line."""
    frame, values = state.frame, state.arrays[f"{side}_loadings"]
    seen = np.asarray(state.climatology.observed.any(axis=int(side == "row")))
    values = np.where(seen[:, None], values, np.nan)
    upper = loading_errors(state, level, True)[frame.own(f"{side}_upper")].values
    dim = frame.dim(side)
    line = xr.DataArray(seen, dims=dim).assign_coords(
        {name: c for name, c in frame.coords.variables.items() if c.dims == (dim,)}
    )
    order, x = grids.axis_of(line, dim)
    if dim not in frame.order:
        x = grids.Axis(np.array([""]), {})
    attrs = {"long_name": f"{SIDES[side]} factor", "positive": "down"}
    variables = {
        "loading": (("y", "x"), values[order].T),
        "margin": (("y", "x"), (upper - values)[order].T),
        "unresolved": ("y", state.arrays[f"{side}_unresolved"]),
    }
    return xr.Dataset(
        variables, {"x": ("x", *x), "y": ("y", 1 + np.arange(upper.shape[-1]), attrs)}
    )


def _columns(ax: GivenAxes, counts: list[int], height: float, title: str) -> list[Axes]:
    """Columns of equal height, each with its own number of panels."""
    if ax is not None:
        return layout.given_panels(ax, sum(counts))
    figure = layout.new_figure(WIDTH if counts[1:] else 0.65 * WIDTH, height, title)
    outer = figure.add_gridspec(1, len(counts))
    stacks = [outer[column].subgridspec(count, 1) for column, count in enumerate(counts)]
    return [figure.add_subplot(stack[row]) for stack in stacks for row in range(stack.nrows)]


def _draw_loadings(ax: Axes, factor: xr.Dataset, kind: str) -> None:
    x, values, margin = grids.positions(factor.x), factor.loading.values, factor.margin.values
    if kind == "bar" or (kind == "auto" and (grids.has_labels(factor.x) or len(x) == 1)):
        seen, width = np.isfinite(values), 0.8 * np.diff(grids.edges(factor.x)).min()
        whiskers = {"linewidth": 0.8}
        ax.bar(x[seen], values[seen], width, yerr=margin[seen], error_kw=whiskers, color="#7fa9d6")
    else:
        ax.fill_between(x, values - margin, values + margin, color=BLUE, alpha=0.25, lw=0)
        ax.plot(x, values, color=BLUE, marker="." if len(x) <= 40 else "", markersize=4)
    canvas.zero_line(ax)
    canvas.open_frame(ax)
    grids.label_axis(ax, "x", factor.x)
    ax.set_ylabel("loading")
    caution = " (not well separated)" if factor.unresolved else ""
    canvas.entitle(ax, f"{factor.y.long_name} {factor.y.item()}{caution}")
