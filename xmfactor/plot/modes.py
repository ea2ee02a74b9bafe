"""Modes beside their series, and the cycle of an oscillation."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from xmfactor.errors import InputError, check_choice, check_count
from xmfactor.modes.analysis import Analysis, Modes
from xmfactor.modes.ordering import ORDERS, Order
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas
from xmfactor.plot.canvas import BLUE, ORANGE, WIDTH, Panels, Target
from xmfactor.plot.factors import maps_beside_series, no_factors
from xmfactor.plot.grid import MASKED, Colours, Grid, colour_bar
from xmfactor.plot.pictures import Picture, Profile
from xmfactor.plot.ruler import Ruler
from xmfactor.plot.scenes import Pane, Scene
from xmfactor.plot.timeline import Timeline
from xmfactor.report.durations import TimeUnit
from xmfactor.report.findings import SHOWN, USEFUL_SKILL, horizon, percent, period_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import Collection
    from matplotlib.figure import Figure

_STAGES = {"0": 0, "1/8": 0.125, "1/4": 0.25, "3/8": 0.375}
"""Parts of a cycle. Its second half repeats them with the opposite sign."""
_CYCLES_SHOWN = 15
"""More would run together in the panel of the series."""
_MAPS_IN_A_ROW = 3


def modes(scene: Scene, analysis: Analysis, n: int | None, by: Order, ax: Target) -> Figure:
    check_choice("by", by, ORDERS)
    count = None if n is None else check_count("n", n)
    if not analysis.available:
        if scene.panes[0].name:
            return canvas.notice(f"No part of {scene.subject} has factors to draw.", ax)
        return no_factors(scene.timekeeper, ax)
    found = analysis.modes(by, count or min(len(analysis.modes(by)), SHOWN))
    timeline, runs = Timeline.of(scene.timekeeper), scene.runs(found.combination.series)
    panels = _mode_panels(scene, len(found), f"Modes of {scene.subject}, by {by}", ax)
    width = len(scene.panes) + 1
    for index, pattern in enumerate(found.combination.patterns):
        *maps, series = panels.axes[index * width : (index + 1) * width]
        heading = f"Mode {index + 1}: {percent(found.combination.shares[index])} of variance"
        for panel, pane, values in zip(maps, scene.panes, scene.maps(pattern), strict=True):
            pane.picture.show(panel, values)
            canvas.entitle(panel, f"Mode {index + 1}: {pane.name}" if maps[1:] else heading)
        timeline.draw(series, scene.step_numbers, runs[..., index], BLUE)
        canvas.zero_line(series)
        timeline.dress(series)
        canvas.label_y(series, "s.d.")
        verdict = _verdict(found, index, TimeUnit.of(timeline.time_axis))
        series.set_title(f"{heading}; " * bool(maps[1:]) + verdict, loc="left", fontsize="small")
    return panels.finish()


def _mode_panels(scene: Scene, count: int, title: str, ax: Target) -> Panels:
    """For each mode a panel for each pane, and then one for the series: beside one, below more."""
    pictures = [pane.picture for pane in scene.panes]
    if len(pictures) == 1:
        return maps_beside_series(pictures[0], count, title, ax)
    if ax is not None:
        return Panels.given(ax, count * (len(pictures) + 1))
    rows = -(-len(pictures) // _MAPS_IN_A_ROW)
    columns = -(-len(pictures) // rows)
    tall = max(p.panel_height(WIDTH / columns - 1.3) + p.label_room for p in pictures) + 0.3
    figure = canvas.new_figure(WIDTH, count * (rows * tall + 1.25), title)
    blocks = np.ravel(
        np.array(figure.subfigures(2 * count, height_ratios=[rows * tall, 1.25] * count))
    )
    axes = []
    for above, below in zip(blocks[::2], blocks[1::2], strict=True):
        cells = above.add_gridspec(rows, columns)
        axes += [p.place(above.add_subplot(cells[i])) for i, p in enumerate(pictures)]
        axes.append(below.add_subplot())
    return Panels(figure, axes, [])


def _verdict(found: Modes, index: int, unit: TimeUnit) -> str:
    skill = found.skill[index, 0]
    if found.supported[index] and skill >= USEFUL_SKILL:
        ahead = f"predictable for {horizon(found, index, unit)}"
    else:
        ahead = f"skill {skill:z.2f} at {unit.text(1)}"
    return f"{ahead}; reproducibility {found.reproducibility[index]:.2f}"


def oscillations(scene: Scene, analysis: Analysis, label: int, ax: Target) -> Figure:
    label, found = check_count("oscillation", label), analysis.oscillations
    if not found:
        return canvas.notice(f"No oscillation of {scene.subject} stands out from red noise.", ax)
    if label > len(found):
        raise InputError(f"There is no oscillation {label}: labels run from 1 to {len(found)}.")
    chosen, timeline = found[label - 1], Timeline.of(scene.timekeeper)
    unit, period = TimeUnit.of(timeline.time_axis), chosen.frequency.periods[0]
    title = f"Oscillation {label} of {scene.subject}", period_text(chosen, unit)
    panels = _cycle_panels([pane.picture for pane in scene.panes], title, ax)
    axes = iter(panels.axes)
    for pane, maps in zip(scene.panes, scene.maps(chosen.stages.patterns), strict=True):
        if isinstance(pane.picture, Profile):
            _draw_section(section := next(axes), pane.picture, maps, period, unit)
            canvas.entitle(section, f"{pane.name}: one cycle" if pane.name else "One cycle")
        else:
            _draw_stages([next(axes) for _ in _STAGES], pane, maps, period, unit)
    runs = scene.runs(chosen.stages.series)
    _draw_phases(next(axes), timeline, scene.step_numbers, runs, period)
    _draw_pair(next(axes), timeline, scene.step_numbers, runs, period)
    return panels.finish()


def _cycle_panels(pictures: list[Picture], title: tuple[str, str], ax: Target) -> Panels:
    """The panels of each picture's cycle, above the phase diagram and the series."""
    shapes = [
        (1, 1) if isinstance(p, Profile) else (2, 2) if p.is_wide else (1, 4) for p in pictures
    ]
    if ax is not None:
        return Panels.given(ax, int(np.prod(shapes, axis=1).sum()) + 2)
    heights = [
        rows * picture.panel_height(7.4 / columns) + picture.label_room + 0.2
        for picture, (rows, columns) in zip(pictures, shapes, strict=True)
    ]
    figure = canvas.new_figure(WIDTH, sum(heights) + 3.1, "\n".join(title))
    *tops, bottom = np.ravel(
        np.array(figure.subfigures(len(heights) + 1, height_ratios=(*heights, 3.1)))
    )
    axes, stacked = [], []
    for picture, top, (rows, columns) in zip(pictures, tops, shapes, strict=True):
        stages = [picture.place(panel) for panel in np.ravel(top.subplots(rows, columns))]
        axes += stages
        stacked += stages[:-columns]
    return Panels(figure, [*axes, *bottom.subplots(1, 2, width_ratios=(1, 2.2))], stacked)


def _at(maps: Array, stage: float) -> Array:
    return np.cos(2 * np.pi * stage) * maps[0] + np.sin(2 * np.pi * stage) * maps[1]


def _draw_stages(axes: list[Axes], pane: Pane, maps: Array, period: float, unit: TimeUnit) -> None:
    colours, picture = Colours.centred(np.hypot(*maps)), pane.picture
    for ax, (name, stage) in zip(axes, _STAGES.items(), strict=True):
        painted = picture.paint(ax, _at(maps, stage), colours)
        when = f"{name} cycle: {unit.text(stage * period)}" if stage else "start"
        canvas.entitle(ax, f"{pane.name}; {when}" if pane.name else when)
        place = ax.get_subplotspec()
        if place is None or place.is_last_col():
            colour_bar(ax, painted, picture.label)
        if place is not None and not place.is_first_col():
            ax.tick_params(labelleft=False)
            ax.set_ylabel("")


def _draw_section(ax: Axes, picture: Profile, maps: Array, period: float, unit: TimeUnit) -> None:
    from matplotlib.ticker import MaxNLocator

    stages = np.linspace(0, 1, 97)
    values = np.column_stack([_at(maps, stage).ravel() for stage in stages])
    times = Ruler.sorted(
        "numbers", f"time in the cycle [{unit.name}s]", stages * period * unit.per_step
    )
    grid = Grid.rectilinear(picture.grid.y, times, keep_sides=True)
    colours, ruler = Colours.centred(values), grid.y
    painted: Collection
    if ruler.labels or len(values) == 1:
        painted = grid.draw(ax, values, colours, fill=True)
    else:
        grid.dress(ax, fill=True)
        levels = MaxNLocator(20, symmetric=True).tick_values(colours.low, colours.high)
        places = times.positions, ruler.positions, values[ruler.order]
        painted = ax.contourf(*places, levels, cmap=colours.name)
        ax.set(xlim=times.positions[[0, -1]], facecolor=MASKED)
        ax.set_ylim(*ruler.positions[[-1, 0] if ruler.downward else [0, -1]])
    colour_bar(ax, painted, picture.label)


def _draw_phases(
    ax: Axes, timeline: Timeline, step_numbers: Array, runs: Array, period: float
) -> None:
    """Every member's path through the two stages, and the first member's last cycle."""
    faint = float(np.clip(12 * period / runs[..., 0].size, 0.25, 1))
    for run in runs:
        ax.plot(*timeline.broken(step_numbers, *run.T)[1:], color="0.6", linewidth=0.5, alpha=faint)
    last = np.flatnonzero(np.isfinite(runs[..., 0]).any(axis=0))[-1]
    run = runs[np.argmax(np.isfinite(runs[:, last, 0]))]
    recent = (step_numbers >= step_numbers[last] - period) & (step_numbers <= step_numbers[last])
    ax.plot(
        *timeline.broken(step_numbers[recent], *run[recent].T)[1:], color="black", linewidth=1.3
    )
    ax.plot(*run[last], "o", color="black", markersize=5)
    limit = 1.05 * np.nanmax(np.abs(runs))
    ax.set(xlim=(-limit, limit), ylim=(-limit, limit), box_aspect=1)
    ax.locator_params(nbins=5, integer=True)
    canvas.zero_line(ax)
    ax.axvline(0, color="0.75", linewidth=0.6, zorder=0)
    ax.tick_params(labelsize="small")
    ax.set(xlabel="start pattern [s.d.]", ylabel="1/4-cycle pattern [s.d.]")
    canvas.entitle(ax, "Phase, and the last cycle")


def _draw_pair(
    ax: Axes, timeline: Timeline, step_numbers: Array, runs: Array, period: float
) -> None:
    recent = step_numbers > step_numbers[-1] - _CYCLES_SHOWN * period
    for index, (color, name) in enumerate([(BLUE, "start pattern"), (ORANGE, "1/4-cycle pattern")]):
        timeline.draw(ax, step_numbers[recent], runs[:, recent, index], color, name)
    canvas.zero_line(ax)
    timeline.dress(ax)
    ax.margins(y=0.2)
    canvas.label_y(ax, "s.d.")
    ax.legend(fontsize="small", frameon=False, ncols=2, loc="upper left")
    canvas.entitle(ax, "Series" if recent.all() else f"Series of the last {_CYCLES_SHOWN} cycles")
