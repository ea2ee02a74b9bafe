"""Figures of ``fit.forecast()``: the series of a cell or an area mean, and maps of some steps.

Every ``forecast`` here is the Dataset of one variable and layer, and ``state`` is its fit's.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from math import ceil
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.forecast.components import common
from xmfactor.model.base_period import normal
from xmfactor.model.joint import Part
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.model.transform import stored_period
from xmfactor.numerics.lags import locate
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas, grids, layout, maps
from xmfactor.plot.canvas import BLUE, Axes, Figure
from xmfactor.plot.factors import on_grid
from xmfactor.plot.layout import GivenAxes, PanelGrid
from xmfactor.plot.maps import Colours
from xmfactor.plot.outlooks import draw_chances, outlook
from xmfactor.plot.timeline import Timeline, ensemble_mean, isolated
from xmfactor.report.findings import TimeUnit
from xmfactor.time.codec import codec_of

Cell = dict[Hashable, int]
"""A position along each dimension of the grid. It is empty for an area mean."""

_FEWEST_PAST = 24
"""Steps. The past that is shown is also at least three times as long as the forecast."""


def check_forecast(
    state: FitState, forecast: xr.Dataset, region: object, terciles: bool, options: dict[str, Any]
) -> None:
    """Raise unless the user's Dataset is a forecast of this fit, made with those options."""
    made = {"anomaly": False, "window": 1} | forecast.attrs
    if options["bounds"] is not None or any(
        options[name] not in (default, made[name])
        for name, default in (("anomaly", False), ("window", 1))
    ):
        raise InputError(
            "This forecast is made already: give anomaly=, bounds= and window= to that."
        )
    if region is not None and "region" not in made:
        raise InputError("This forecast is of whole fields: give region= to fit.forecast.")
    frame = state.frame
    names = ["forecast", "lower", "upper", "lead", *["probability"] * terciles]
    sizes = {} if "region" in forecast.attrs else _grid(state).sizes
    if (
        any(frame.own(name) not in forecast.variables for name in names)
        or not forecast.sizes.get(frame.dims.time)
        or any(forecast.sizes.get(dim) != size for dim, size in sizes.items())
    ):
        raise InputError(
            f"Expected the result of this fit's forecast(): {names} on {frame.dims.time!r} "
            f"and the whole grid, {dict(sizes)}. This Dataset has {list(forecast.data_vars)} "
            f"on {dict(forecast.sizes)}."
        )


def _grid(state: FitState) -> xr.DataArray:
    """Which cells hold data, with the input's labels."""
    return state.frame.label(state.climatology.observed, ("row", "col"), None, {})


def choose_cell(state: FitState, at: Mapping[str, Any] | None) -> Cell:
    """The cell that ``at`` names, or else the one where the factors vary most."""
    grid = _grid(state)
    if at is None:
        (rows, cols), factors = state.loadings, state.known_factors()[0]
        variance = rows**2 @ np.mean(factors**2, axis=0) @ cols.T**2
        largest = np.argmax(np.where(state.climatology.observed, variance, -1))
        return dict(zip(grid.dims, map(int, np.unravel_index(largest, grid.shape)), strict=True))
    if not isinstance(at, Mapping) or set(at) != set(grid.dims):
        raise InputError(f"at must give a label for each of {grid.dims}, not be {at!r}.")
    cell = {dim: _position(grid, dim, at[str(dim)]) for dim in grid.dims}
    if not grid[cell]:
        raise InputError(f"The cell at {dict(at)!r} is masked, and has no forecast.")
    return cell


def _position(grid: xr.DataArray, dim: Hashable, label: Any) -> int:
    """Where a label is, or the nearest number. Without a coordinate, labels are positions."""
    labels = grid[dim].values
    if dim in grid.coords and labels.dtype.kind in "fiu" and isinstance(label, Real):
        offset = labels.astype(float) - float(label)
        if grids.axis_of(grid, dim)[1].attrs.get("standard_name") == "longitude":
            offset = (offset + 180) % 360 - 180
        return int(np.nanargmin(np.abs(offset)))
    if label not in (listed := labels.tolist()):
        raise InputError(
            f"{dim!r} has no label {label!r}: they run {listed[0]!r} to {listed[-1]!r}."
        )
    return int(listed.index(label))


def _step_numbers(state: FitState, forecast: xr.Dataset) -> Array:
    frame, time_axis = state.frame, state.time_plan.time_axis
    if not frame.has_time:
        return time_axis.step_numbers[-1] + forecast[frame.own("lead")].values
    return np.round(time_axis.position(codec_of(forecast[frame.dims.time]).numbers)).astype(int)


def _values(state: FitState, forecast: xr.Dataset, name: str, where: Mapping[Any, Any]) -> Array:
    """Part of a variable, as ``(member, time, ...)``, with any categories last."""
    frame = state.frame
    part = forecast[frame.own(name)].isel(where)
    values = part.transpose(*(dim for dim in frame.dims if dim in part.dims), ...).values
    return values if frame.dims.member in part.dims else values[None]


def _title(part: Part, forecast: xr.Dataset) -> str:
    state, layer = part.state, part.name.removeprefix(part.variable.name)
    window = int(forecast.attrs.get("window", 1))
    means = f", in means over {TimeUnit.of(state.time_plan.time_axis).text(window)}"
    return f"Forecast of {state.frame.title}{layer}{means * (window > 1)}"


def _windows(forecast: xr.Dataset, steps: Array) -> Array:
    """``(step, window)``: the steps of the mean that each of ``steps`` ends."""
    return steps[:, None] - np.arange(int(forecast.attrs.get("window", 1)))


def recent_past(
    state: FitState, forecast: xr.Dataset, source: Source | None, weights: Array
) -> tuple[Array, Array, str]:
    """The mean of the cells by ``weights`` before and during a forecast, in the forecast's terms.

    Returns:
        The numbers of the steps, the ``(member, step)`` values, and a label for the legend.
    """
    coming, time_plan = _step_numbers(state, forecast), state.time_plan
    rows, cols = (np.flatnonzero(weights.any(axis=axis)).tolist() or [0] for axis in (1, 0))
    cells = slice(rows[0], rows[-1] + 1), slice(cols[0], cols[-1] + 1)
    # A record of summers has its last step long before the first one that is forecast.
    known = time_plan.time_axis.step_numbers if source is None else source.step_numbers
    last = known[known < coming[0]].max(initial=known[0])
    first = last + 1 - max(_FEWEST_PAST, 3 * (coming[-1] - last))
    span = _windows(forecast, np.array([first])).min(), coming[-1] + 1
    steps, values, label = _known_values(state, source, cells, span)
    if forecast.attrs.get("anomaly"):
        seen = time_plan.in_season(steps)
        steps, values = steps[seen], values[:, seen] - normal(state, steps[seen], cells)
    shares = np.sum(~np.isnan(values) * weights[cells], axis=(2, 3))
    means = np.nansum(values * weights[cells], axis=(2, 3)) / np.where(shares, shares, np.nan)
    shown = steps[steps >= first]
    # A step that is not known has position -1, and so the NaN that is appended.
    places = locate(_windows(forecast, shown), steps)
    return shown, np.pad(means, [(0, 0), (0, 1)], constant_values=np.nan)[:, places].mean(2), label


def _known_values(
    state: FitState, source: Source | None, cells: tuple[slice, slice], span: tuple[int, int]
) -> tuple[Array, Array, str]:
    """The known steps in ``span``, the cells' values there, and whether those were observed."""
    if source is not None:
        shown = slice(*np.searchsorted(source.step_numbers, span))
        if (values := source.series(cells, shown)) is not None:
            return source.step_numbers[shown], values, "observed"
    if state.time_plan.pairs:
        steps, period = stored_period(state)
        shown = slice(*np.searchsorted(steps, span))
        return steps[shown], period[:, shown, *cells], "observed"
    shown = slice(*np.searchsorted(state.time_plan.step_numbers, span))
    anomalies = common(state.loadings, state.arrays["factors"][:, shown], cells)
    steps, values = state.time_plan.step_numbers[shown], state.climatology.unscale(anomalies, cells)
    return steps, values + state.expected(steps, cells), "reconstructed"


def _draw_series(
    ax: Axes,
    state: FitState,
    forecasts: list[xr.Dataset],
    cell: Cell,
    past: tuple[Array, Array, str] | None,
    paths: Array | None = None,
) -> None:
    """One forecast at one or more levels, and ``(sample, member, step)`` paths, after its past."""
    first, timeline = forecasts[0], Timeline.of(state)
    steps, mean = _step_numbers(state, first), _values(state, first, "forecast", cell)
    if past is not None and len(past[0]):
        timeline.draw(ax, *past[:2], "0.15", past[2])
    timeline.draw(ax, steps, mean, BLUE, "forecast")
    # The forecast fans out from the step before it, if that is known.
    start = np.empty((len(mean), 0))
    if past is not None and len(past[1]) == len(mean) and steps[0] - 1 in past[0]:
        start, steps = past[1][:, past[0] == steps[0] - 1], np.append(steps[0] - 1, steps)
        timeline.draw(ax, steps[:2], np.hstack([start, mean[:, :1]]), BLUE)
    for index, each in enumerate(forecasts):
        lower, upper = (
            np.hstack([start, _values(state, each, n, cell)]) for n in ("lower", "upper")
        )
        times, low, high = timeline.broken(steps, lower.min(axis=0), upper.max(axis=0))
        level = each.attrs.get("level")
        name = f"{canvas.level_text(level)} interval" if level else "interval"
        name += "s of all members" * (len(mean) > 1)
        _draw_band(ax, times, low, high, 0.15 + 0.15 * index, name)
    if paths is not None:
        times, *lines = timeline.broken(steps, *np.vstack([np.hstack([start, p]) for p in paths]))
        drawn = ax.plot(times, np.transpose(lines), color=BLUE, lw=0.5, alpha=0.45, zorder=1.5)
        canvas.pyplot().setp(drawn, marker="." if isolated(lines[0]).any() else "", markersize=3)
        drawn[0].set_label("possible paths")
    _label_series(ax, state, bool(first.attrs.get("anomaly")))


def _draw_band(ax: Axes, times: Array, low: Array, high: Array, alpha: float, label: str) -> None:
    ax.fill_between(times, low, high, color=BLUE, alpha=alpha, linewidth=0, label=label)
    # A band has no width at a step with no neighbour, which gets a bar instead.
    if (alone := isolated(low)).any():
        ax.vlines(times[alone], low[alone], high[alone], BLUE, alpha=alpha, linewidth=6)


def _label_series(ax: Axes, state: FitState, anomaly: bool) -> None:
    """Label the axes, and make room for a legend above the series."""
    if anomaly:
        canvas.zero_line(ax)
    Timeline.of(state).label_axis(ax)
    ax.margins(x=0.01)
    name = f"{state.frame.name or 'value'}{' anomaly' * anomaly}"
    canvas.label_y(ax, canvas.with_units(name, canvas.units_of(state.frame.attrs)))
    bottom, top = ax.get_ylim()
    width, height = canvas.inches(ax)
    columns = int(np.clip(width / 1.15, 1, 3))
    rows = ceil(len(ax.get_legend_handles_labels()[0]) / columns)
    share = min(0.22 * rows / height, 0.5)
    ax.set_ylim(top=bottom + (top - bottom) / (1 - share))
    canvas.legend(ax, loc="upper left", ncols=columns, borderaxespad=0.2, columnspacing=1)


def _draw_bars(ax: Axes, state: FitState, forecast: xr.Dataset, cell: Cell) -> None:
    """The chances of the terciles at each step, as the mean over any members."""
    names = [Timeline.of(state).name(step) for step in _step_numbers(state, forecast)]
    chances = ensemble_mean(_values(state, forecast, "probability", cell)).T
    table = xr.DataArray(chances, {"y": names}, ("category", "y"))
    draw_chances(ax, table, maps.colour_map(None, state.frame))


def plume(
    part: Part,
    forecasts: list[xr.Dataset],
    ensemble: xr.Dataset | None,
    source: Source | None,
    weights: Array | None,
    terciles: bool,
    ax: GivenAxes,
) -> Figure:
    """An area mean's forecast at one or more levels. Without ``weights`` no past is drawn."""
    first, state, frame, paths = forecasts[0], part.state, part.state.frame, None
    past = None if weights is None else recent_past(state, first, source, weights)
    if ensemble is not None:
        shares = frame.label(weights, ("row", "col"), None, {}).variable
        index = (ensemble[frame.own("forecast")].variable * shares).sum(shares.dims, min_count=1)
        paths = index.transpose(..., frame.dims.time).values
        paths = paths.reshape(len(paths), -1, paths.shape[-1])
    block = (
        PanelGrid([None] * 2, 1, 2.75, height_ratios=(2, 1))
        if terciles
        else PanelGrid([None], 1, 3.4)
    )
    axes = layout.lay_out(ax, _title(part, first), [block], width=7)
    _draw_series(axes[0], state, forecasts, {}, past, paths)
    canvas.entitle(axes[0], f"Area mean over {first.attrs['region']}")
    if terciles:
        _draw_bars(axes[1], state, first, {})
    return layout.finish(axes, ax)


def cell_and_maps(
    part: Part,
    forecast: xr.Dataset,
    cell: Cell,
    source: Source | None,
    terciles: bool,
    projection: Any,
    cmap: Colours,
    ax: GivenAxes,
) -> Figure:
    """One cell's series above maps. On the user's Axes: the series, and any terciles as bars."""
    state = part.state
    chosen = xr.zeros_like(_grid(state), float)
    chosen[cell] = 1
    weights = chosen.values.reshape(state.frame.shape[2:])
    if ax is None:
        place, count = on_grid(state, weights[None])[0], len(_step_numbers(state, forecast))
        most = 4 if maps.aspect(place, projection) < 0.4 else 2
        shown = np.unique(np.linspace(0, count - 1, most).round().astype(int))
        below = layout.map_block([place] * len(shown), projection, min(len(shown), 2))
        blocks = [PanelGrid([None], 1, 2.45), below._replace(below=below.below + 0.8 * terciles)]
        axes = layout.lay_out(None, _title(part, forecast), blocks, projection=projection)
        _draw_maps(axes[1:], state, forecast.isel({state.frame.dims.time: shown}), terciles, cmap)
        for panel in [] if grids.is_profile(place) else axes[1:]:
            one = np.arange(place.size).reshape(place.shape) == np.argmax(place.values == 1)
            maps.mark(panel, place, one, markerfacecolor="none", markeredgecolor="black")
    else:
        axes = layout.given_panels(ax, 1 + terciles)
        if terciles:
            _draw_bars(axes[1], state, forecast, cell)
    _draw_series(axes[0], state, [forecast], cell, recent_past(state, forecast, source, weights))
    canvas.entitle(axes[0], f"At {grids.cell_name(chosen, cell)}")
    return layout.finish(axes, ax)


def _draw_maps(
    axes: list[Axes], state: FitState, forecast: xr.Dataset, terciles: bool, cmap: Colours
) -> None:
    frame, windows = state.frame, _windows(forecast, _step_numbers(state, forecast))
    if terciles:
        pooled = forecast[[frame.own("probability"), frame.own("forecast")]]
        pooled = pooled.mean(frame.dims.member) if frame.dims.member else pooled
        outlook(pooled, cmap=maps.colour_map(cmap, frame), ax=axes)
    else:
        values = ensemble_mean(_values(state, forecast, "forecast", {}))
        values = values.reshape(len(windows), *frame.shape[2:])
        if state.time_plan.pairs:
            # A fit of seasonal differences has no climatology, and so no anomalies.
            what, (limits, diverging) = "forecast", maps.spanning(values)
        else:
            if not forecast.attrs.get("anomaly"):
                values = values - [normal(state, window).mean(axis=0) for window in windows]
            what, limits, diverging = "anomaly", maps.centred(values), True
        what = f"mean {what}" if frame.dims.member else what
        label = canvas.with_units(what, canvas.units_of(frame.attrs))
        for ax, field in zip(axes, on_grid(state, values), strict=True):
            maps.draw_map(ax, field, label, maps.colour_map(cmap, frame, diverging), limits)
    for ax, window, lead in zip(axes, windows, forecast[frame.own("lead")].values, strict=True):
        when = " to ".join(map(Timeline.of(state).name, np.unique(window[[0, -1]])))
        canvas.entitle(ax, f"{when}, {canvas.steps_ahead(lead)}")
