"""Figures of ``fit.modes()`` and ``fit.oscillations()``, for single and joint fits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.model.joint import Joint, Part
from xmfactor.modes.oscillations import COVERAGE
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas, grids, layout, maps
from xmfactor.plot.canvas import BLUE, ORANGE, Axes, Colormap, Figure
from xmfactor.plot.factors import subject
from xmfactor.plot.layout import GivenAxes, PanelGrid
from xmfactor.plot.timeline import Timeline
from xmfactor.prepare.layers import layer_of
from xmfactor.report.findings import TimeUnit, percent

_STAGES = {"0": 0, "1/8": 0.125, "1/4": 0.25, "3/8": 0.375}
"""The parts of a cycle that are mapped. Its second half repeats them with the opposite sign."""
_CYCLES_SHOWN = 15
"""More would run together in the panel of the series."""
_MAPS_IN_A_ROW = 3


class Patterns(NamedTuple):
    """The maps of one variable or layer."""

    name: str
    """Empty for a single fit."""
    fields: xr.DataArray
    """Arranged for drawing, along the modes, or the oscillations and their stages."""
    units: str
    colours: Colormap


def part_of(result: xr.Dataset | xr.DataTree, part: Part) -> xr.Dataset:
    """One variable and layer of a joint fit's result. A single fit's result is its own part."""
    if not isinstance(result, xr.DataTree):
        return result
    dataset, dim = result.children[part.variable.name].to_dataset(), part.variable.layer_dim
    return dataset if dim is None else layer_of(dataset, dim, part.layer)


def patterns_of(result: xr.Dataset | xr.DataTree, part: Part, cmap: Any) -> Patterns:
    """``cmap`` may be a dict, by the names of the variables."""
    state, dataset = part.state, part_of(result, part)
    frame, settings = state.frame, state.settings
    pattern = dataset[canvas.own_name(dataset.data_vars, "pattern")]
    cells = [dim for dim in frame.dims[2:] if dim in pattern.dims]
    fields, units = grids.arrange(pattern, cells), canvas.per_deviation(frame.attrs)
    if settings.standardize and not settings.weights and not grids.is_geographic(fields):
        # The cells of a standardized panel may differ in units.
        gain = frame.label(state.climatology.gain, ("row", "col"), None, {})
        fields, units = grids.arrange(pattern * gain.variable, cells), "cell's s.d. per s.d."
    cmap = cmap.get(part.variable.name) if isinstance(cmap, Mapping) else cmap
    name = part.name if isinstance(result, xr.DataTree) else ""
    return Patterns(name, fields, units, maps.colour_map(cmap, frame))


def _shared(result: xr.Dataset | xr.DataTree, joint: Joint) -> dict[str, Array]:
    """The arrays that all parts share. Series become ``(mode or oscillation, member, time)``."""
    root, time = result.to_dataset() if isinstance(result, xr.DataTree) else result, joint.frame
    arrays = {}
    for name, array in root.data_vars.items():
        values = array.values
        if time.dims.time in array.dims:
            values = array.transpose(..., *filter(None, time.dims[:2])).values
            values = values.reshape(len(values), *joint.known.shape)
        arrays[str(name).rstrip("_")] = values
    return arrays


def _subject(result: xr.Dataset | xr.DataTree, joint: Joint) -> str:
    return joint.title if isinstance(result, xr.DataTree) else subject(joint.first)


def modes(
    result: xr.Dataset | xr.DataTree,
    joint: Joint,
    shown: Sequence[Patterns],
    most: int,
    projection: Any,
    ax: GivenAxes,
) -> Figure:
    """At most ``most`` modes, each as the maps ``shown`` and its series."""
    shared, timeline = _shared(result, joint), Timeline.of(joint.first)
    count = min(len(shared["series"]), most)
    title = f"Modes of {_subject(result, joint)}, by {result.attrs['by']}"
    fields, unit = [each.fields for each in shown], TimeUnit.of(timeline.time_axis)
    if len(fields) == 1:
        blocks = [layout.maps_beside_series(fields[0], projection, count)]
    else:
        columns = ceil(len(fields) / ceil(len(fields) / _MAPS_IN_A_ROW))
        blocks = [layout.map_block(fields, projection, columns), PanelGrid([None], 1, 1.15)] * count
    axes = layout.lay_out(ax, title, blocks, projection=projection)
    for index, (*panels, below) in enumerate(np.array(axes, object).reshape(count, -1)):
        share = percent(shared["explained_variance_ratio"][index])
        heading = f"Mode {index + 1}: {share} of variance"
        for panel, each in zip(panels, shown, strict=True):
            maps.draw_map(panel, each.fields[index], each.units, each.colours)
            canvas.entitle(panel, f"Mode {index + 1}: {each.name}" if panels[1:] else heading)
        timeline.draw_index(below, joint.step_numbers, shared["series"][index], "s.d.")
        skill, reproducibility = shared["skill"][index, 0], shared["reproducibility"][index]
        evidence = f"skill {skill:z.2f} at {unit.text(1)}; reproducibility {reproducibility:.2f}"
        below.set_title(f"{heading}; " * bool(panels[1:]) + evidence, loc="left", fontsize="small")
    return layout.finish(axes, ax)


def oscillation(
    result: xr.Dataset | xr.DataTree,
    joint: Joint,
    shown: Sequence[Patterns],
    label: int,
    projection: Any,
    ax: GivenAxes,
) -> Figure:
    """One oscillation: half its cycle in each part ``shown``, its phase diagram and its series."""
    shared, timeline = _shared(result, joint), Timeline.of(joint.first)
    what, count = _subject(result, joint), len(shared["period"])
    if not count:
        return layout.notice(f"No oscillation of {what} stands out from red noise.", ax)
    if label > count:
        raise InputError(f"There is no oscillation {label}: labels run from 1 to {count}.")
    own = {name: values[label - 1] for name, values in shared.items()}
    unit, period = TimeUnit.of(timeline.time_axis), own["period"]
    lower, upper = (unit.number(own[f"period_{end}"]) for end in ("lower", "upper"))
    title = (
        f"Oscillation {label} of {what}\nPeriod {unit.text(period)} "
        f"({canvas.level_text(COVERAGE)} interval {lower} to {upper}), decay time "
        f"{unit.text(own['decay_time'])}, {percent(own['explained_variance_ratio'])} of variance"
    )
    blocks = [_cycle_block(each.fields, projection) for each in shown]
    blocks.append(PanelGrid([None, None], 2, 2.65, width_ratios=(1, 2.2)))
    axes = layout.lay_out(ax, title, blocks, projection=projection)
    unused = iter(axes)
    for each in shown:
        stages = each._replace(fields=each.fields[label - 1])
        if grids.is_profile(each.fields):
            _draw_section(next(unused), stages, period, unit)
        else:
            _draw_stages([next(unused) for _ in _STAGES], stages, period, unit)
    path = own["amplitude"] * np.exp(1j * own["phase"])
    runs = np.stack([path.real, path.imag], axis=-1)
    _draw_phases(next(unused), timeline, joint.step_numbers, runs, period)
    _draw_pair(next(unused), timeline, joint.step_numbers, runs, period)
    return layout.finish(axes, ax)


def _cycle_block(field: xr.DataArray, projection: Any) -> PanelGrid:
    """The panels of one part's cycle: a section for a profile, and else a map for each stage."""
    if grids.is_profile(field):
        return layout.map_block([field], projection, 1)
    columns = 2 if maps.is_wide(field, projection) else 4
    return layout.map_block([field] * len(_STAGES), projection, columns)


def _at_stage(pair: xr.DataArray, stage: float) -> xr.DataArray:
    """The map at a part of the cycle, from those at its start and a quarter of a cycle later."""
    (start, quarter), angle = pair.values, 2 * np.pi * stage
    return pair[0].copy(data=np.cos(angle) * start + np.sin(angle) * quarter)


def _draw_stages(axes: list[Axes], pair: Patterns, period: float, unit: TimeUnit) -> None:
    limits = maps.centred(np.hypot(*pair.fields.values))
    for ax, (name, stage) in zip(axes, _STAGES.items(), strict=True):
        painted = maps.paint(ax, _at_stage(pair.fields, stage), pair.colours, limits)
        when = f"{name} cycle: {unit.text(stage * period)}" if stage else "start"
        canvas.entitle(ax, f"{pair.name}; {when}" if pair.name else when)
        if (place := ax.get_subplotspec()) is None or place.is_last_col():
            maps.colour_bar(ax, painted, pair.units)


def _draw_section(ax: Axes, pair: Patterns, period: float, unit: TimeUnit) -> None:
    """A profile through one whole cycle, with time along the x axis."""
    stages, y = np.linspace(0, 1, 97), pair.fields.y
    x = "x", stages * period * unit.per_step, {"long_name": f"time in the cycle [{unit.name}s]"}
    values = np.column_stack([_at_stage(pair.fields, stage) for stage in stages])
    section = xr.DataArray(values, {"y": y, "x": x}, ("y", "x"))
    if grids.has_labels(y) or y.size == 1:
        painted = maps.paint(ax, section, pair.colours, maps.centred(values), fill=True)
    else:
        # A whole cycle holds each value with both signs, so the levels are centred on zero.
        painted = ax.contourf(section.x, y, values, 19, cmap=pair.colours)
        ax.set_facecolor(maps.MASKED)
        grids.label_axis(ax, "x", section.x, section.x.values[[0, -1]])
        grids.label_axis(ax, "y", y, y.values[[0, -1]])
    maps.colour_bar(ax, painted, pair.units)
    canvas.entitle(ax, f"{pair.name}: one cycle" if pair.name else "One cycle")


def _draw_phases(ax: Axes, timeline: Timeline, steps: Array, runs: Array, period: float) -> None:
    """The path of ``(member, step, stage)`` in the plane of the stages, its last cycle in black."""
    faint = float(np.clip(12 * period / runs[..., 0].size, 0.25, 1))
    for run in runs:
        ax.plot(*timeline.broken(steps, *run.T)[1:], color="0.6", linewidth=0.5, alpha=faint)
    last = np.flatnonzero(np.isfinite(runs[..., 0]).any(axis=0))[-1]
    run = runs[np.argmax(np.isfinite(runs[:, last, 0]))]
    recent = (steps >= steps[last] - period) & (steps <= steps[last])
    ax.plot(*timeline.broken(steps[recent], *run[recent].T)[1:], color="black", linewidth=1.3)
    ax.plot(*run[last], "o", color="black", markersize=5)
    limit = 1.05 * np.nanmax(np.abs(runs))
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), box_aspect=1)
    ax.locator_params(nbins=5, integer=True)
    canvas.zero_line(ax)
    canvas.zero_line(ax, vertical=True)
    ax.tick_params(labelsize="small")
    ax.set(xlabel="start pattern [s.d.]", ylabel="1/4-cycle pattern [s.d.]")
    canvas.entitle(ax, "Phase, and the last cycle")


def _draw_pair(ax: Axes, timeline: Timeline, steps: Array, runs: Array, period: float) -> None:
    recent = steps > steps[-1] - _CYCLES_SHOWN * period
    for index, (color, name) in enumerate([(BLUE, "start pattern"), (ORANGE, "1/4-cycle pattern")]):
        timeline.draw(ax, steps[recent], runs[:, recent, index], color, name)
    canvas.zero_line(ax)
    timeline.label_axis(ax)
    ax.margins(y=0.2)
    canvas.label_y(ax, "s.d.")
    canvas.legend(ax, ncols=2, loc="upper left")
    canvas.entitle(ax, "Series" if recent.all() else f"Series of the last {_CYCLES_SHOWN} cycles")
