"""A forecast: one cell's series with its interval, above maps of some of the steps."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.model.source import Source
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas
from xmfactor.plot.canvas import BLUE, WIDTH, Panels
from xmfactor.plot.grid import Colours, Grid, colour_bar
from xmfactor.plot.past import draw_past
from xmfactor.plot.pictures import Picture, picture_of
from xmfactor.plot.ruler import Ruler
from xmfactor.plot.timeline import Timeline, ensemble_mean
from xmfactor.prepare.labels import Frame
from xmfactor.time.codec import codec_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Cell = tuple[int, int]


@dataclass(frozen=True)
class Outlook:
    """A forecast Dataset, read on the grid and the clock of its fit."""

    state: FitState
    dataset: xr.Dataset

    def __post_init__(self) -> None:
        frame = self.state.frame
        names = [frame.own(name) for name in ("forecast", "lower", "upper", "lead")]
        grid = zip(frame.dims[2:], frame.shape[2:], strict=True)
        sizes = {dim: size for dim, size in grid if dim in frame.order and not self.is_index}
        if (
            any(name not in self.dataset.variables for name in names)
            or not self.dataset.sizes.get(frame.dims.time)
            or any(self.dataset.sizes.get(dim) != size for dim, size in sizes.items())
        ):
            raise InputError(
                f"Expected the result of this fit's forecast(): {names} on {frame.dims.time!r} "
                f"and the whole grid, {sizes}. This Dataset has {list(self.dataset.data_vars)} "
                f"on {dict(self.dataset.sizes)}."
            )

    @property
    def is_index(self) -> bool:
        return "region" in self.dataset.attrs

    @property
    def is_anomaly(self) -> bool:
        return bool(self.dataset.attrs.get("anomaly"))

    @property
    def leads(self) -> Array:
        return self.dataset[self.state.frame.own("lead")].values

    @property
    def step_numbers(self) -> Array:
        frame, time_axis = self.state.frame, self.state.time_plan.time_axis
        if not frame.has_time:
            return time_axis.step_numbers[-1] + self.leads
        numbers = codec_of(self.dataset[frame.dims.time]).numbers
        return np.round(time_axis.position(numbers)).astype(int)

    def values(self, name: str, where: Mapping[str, Any]) -> Array:
        """Part of a variable, with the members first."""
        frame = self.state.frame
        part = self.dataset[frame.own(name)].isel(where, missing_dims="ignore")
        values = part.transpose(*(dim for dim in frame.dims if dim in part.dims)).values
        return values if frame.dims.member in part.dims else values[None]


def choose_cell(state: FitState, at: Mapping[str, Any] | None) -> Cell:
    """The cell that ``at`` names, or else the one where the factors vary most."""
    frame, observed = state.frame, state.climatology.observed
    if at is None:
        (rows, cols), factors = state.loadings, state.known_factors()[0]
        variance = rows**2 @ np.mean(factors**2, axis=0) @ cols.T**2
        return divmod(int(np.argmax(np.where(observed, variance, -1))), observed.shape[1])
    dims = tuple(dim for dim in frame.dims[2:] if dim in frame.order)
    if not isinstance(at, Mapping) or set(at) != set(dims):
        raise InputError(f"at must give a label for each of {dims}, not be {at!r}.")
    row, col = (_position(frame, side, at.get(str(frame.dim(side)), 0)) for side in ("row", "col"))
    cell = row, col
    if not observed[cell]:
        raise InputError(f"The cell at {dict(at)!r} is masked, and has no forecast.")
    return cell


def _position(frame: Frame, side: str, label: Any) -> int:
    """Where a label is, or the nearest number. Without a coordinate, labels are positions."""
    dim, size = frame.dim(side), frame.shape[2 + (side == "col")]
    labels = frame.coords[dim].values if dim in frame.coords else np.arange(size)
    if dim in frame.coords and labels.dtype.kind in "fiu" and isinstance(label, Real):
        offset = labels.astype(float) - float(label)
        if Ruler.of(frame.coords, dim, size).kind == "longitude":
            offset = (offset + 180) % 360 - 180
        return int(np.nanargmin(np.abs(offset)))
    if label not in (listed := labels.tolist()):
        raise InputError(
            f"{dim!r} has no label {label!r}: they run {listed[0]!r} to {listed[-1]!r}."
        )
    return int(listed.index(label))


def draw_band(ax: Axes, outlook: Outlook, where: Mapping[str, Any], alpha: float) -> None:
    lower, upper = (outlook.values(name, where) for name in ("lower", "upper"))
    level, timeline = outlook.dataset.attrs.get("level"), Timeline.of(outlook.state)
    band = f"{100 * level:g}% interval" if level else "interval"
    band += "s of all members" if len(lower) > 1 else ""
    times, low, high = timeline.broken(outlook.step_numbers, lower.min(axis=0), upper.max(axis=0))
    if len(times) > 1:
        ax.fill_between(times, low, high, color=BLUE, alpha=alpha, linewidth=0, label=band)
    else:
        style: dict[str, Any] = {"color": BLUE, "alpha": alpha + 0.1, "linewidth": 5, "label": band}
        ax.plot(np.repeat(times, 2), [*low, *high], **style)


def finish_series(ax: Axes, outlook: Outlook) -> None:
    """Label the axes, and make room for a legend above the series."""
    frame = outlook.state.frame
    Timeline.of(outlook.state).dress(ax)
    ax.margins(x=0.01)
    name = f"{frame.name or 'value'}{' anomaly' * outlook.is_anomaly}"
    canvas.label_y(ax, canvas.with_units(name, canvas.units_of(frame.attrs)))
    bottom, top = ax.get_ylim()
    across = 3 if canvas.inches(ax)[0] > 4 else 1
    room = 0.25 if len(ax.get_legend_handles_labels()[0]) > 3 else 0.15
    ax.set_ylim(top=top + room * (top - bottom))
    ax.legend(fontsize="small", frameon=False, loc="upper left", ncols=across, borderaxespad=0.2)


def _draw_series(ax: Axes, outlook: Outlook, source: Source | None, cell: Cell) -> None:
    state, step_numbers = outlook.state, outlook.step_numbers
    weights = np.zeros(state.frame.shape[2:])
    weights[cell] = 1
    draw_past(ax, state, source, weights, step_numbers, outlook.is_anomaly)
    where = dict(zip(state.frame.dims[2:], cell, strict=True))
    Timeline.of(state).draw(ax, step_numbers, outlook.values("forecast", where), BLUE, "forecast")
    draw_band(ax, outlook, where, 0.2)
    finish_series(ax, outlook)


def _draw_maps(
    axes: list[Axes], outlook: Outlook, steps: Array, picture: Picture, cell: Cell
) -> None:
    state, step_numbers = outlook.state, outlook.step_numbers[steps]
    frame, timeline = state.frame, Timeline.of(state)
    maps = ensemble_mean(outlook.values("forecast", {frame.dims.time: steps}))
    maps = maps.reshape(len(steps), *frame.shape[2:])
    if state.time_plan.pairs:
        # A fit of seasonal differences knows no climatology to depart from.
        colours, what = Colours.spanning(maps), "forecast"
    else:
        if not outlook.is_anomaly:
            maps = maps - state.climatology.expected(state.time_plan.regressors(step_numbers))
        colours, what = Colours.centred(maps), "anomaly"
    what = f"mean {what}" if frame.dims.member else what
    picture = replace(picture, label=canvas.with_units(what, canvas.units_of(frame.attrs)))
    for ax, values, step_number, lead in zip(
        axes, maps, step_numbers, outlook.leads[steps], strict=True
    ):
        if picture.own_scale:
            picture.show(ax, values)
        else:
            colour_bar(ax, picture.paint(ax, values, colours), picture.label)
            x, y = (place.reshape(values.shape)[cell] for place in picture.grid.centres)
            ring: dict[str, Any] = {"markerfacecolor": "none", "markeredgecolor": "black"}
            ax.plot(x, y, "o", **ring, **picture.grid.placing(ax))
        canvas.entitle(ax, f"{timeline.name(step_number)}, {canvas.steps_ahead(lead)}")


def _name(frame: Frame, cell: Cell) -> str:
    sides = zip(frame.dims[2:], frame.shape[2:], cell, strict=True)
    present = [side for side in sides if side[0] in frame.order]
    if len(present) == 2:
        return Grid.of_frame(frame).name(*cell)
    dim, _, position = present[0]
    return f"{dim} {frame.coords[dim].values[position] if dim in frame.coords else position}"


def forecast(
    outlook: Outlook, source: Source | None, cell: Cell, ax: Axes | None, projection: Any = None
) -> Figure:
    frame, count = outlook.state.frame, len(outlook.leads)
    if ax is None:
        picture = picture_of(frame, projection, None)
        steps = np.unique(np.linspace(0, count - 1, 4 if picture.shape < 0.4 else 2).round())
        columns = min(len(steps), 2)
        rows, height = -(-len(steps) // 2), picture.panel_height(3.2 if columns > 1 else 6)
        size = 3.1 + rows * (height + 0.25) + picture.label_room
        figure = canvas.new_figure(WIDTH, size, f"Forecast of {frame.title}")
        parts = figure.add_gridspec(2, 1, height_ratios=(2.9, size - 2.9))
        above, below = (figure.add_subfigure(parts[index]) for index in (0, 1))
        ax = above.add_subplot()
        maps = [picture.place(below.add_subplot(rows, columns, i + 1)) for i in range(len(steps))]
        _draw_maps(maps, outlook, steps.astype(int), picture, cell)
    else:
        figure = Panels.given(ax, 1).figure
    _draw_series(ax, outlook, source, cell)
    canvas.entitle(ax, f"At {_name(frame, cell)}")
    return figure
