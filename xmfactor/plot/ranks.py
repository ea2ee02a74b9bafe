"""How the ranks were chosen: the eigenvalues, and the ranks that the rule tried."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xmfactor.estimate.rank_rules import PathStep
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array, Rank
from xmfactor.plot import canvas, layout, maps
from xmfactor.plot.canvas import BLUE, GREY, ORANGE, Axes, Figure
from xmfactor.plot.factors import SIDES, subject
from xmfactor.plot.layout import WIDTH, GivenAxes

_ROUNDING = 1e-14
_MOST_ANNOTATED = 10
_WHITE_NOISE = ("what is left is not white", "what is left is white")
_SCORES = {
    "forecast": ("Forecasts of held-out steps", "held-out skill [% of variance]", 100, ".1f"),
    "scale-free": ("Predictability beyond the background", "held-out score", 1, ".0f"),
}
"""For each rule that scores all ranks: the title, the colour bar's label, a factor and a format."""
_STAGES = {
    "initial": ("Tests on the first loadings", _WHITE_NOISE),
    "final": ("Tests on the iterated loadings", _WHITE_NOISE),
    "scale-free": ("Tests of added predictability", ("adds predictability", "adds none")),
}


def _dimension(state: FitState, side: str) -> str:
    """The side's dimension in brackets. A series of vectors has none for its one column."""
    dim = state.frame.dim(side)
    return f" ({dim})" if dim in state.frame.order else ""


def _spectrum(state: FitState, name: str, count: int) -> Array:
    """The leading eigenvalues, NaN where they were not computed or are only rounding."""
    values = state.arrays.get(name, np.empty(0))[:count]
    values = np.where(np.isfinite(values), values, np.nan)
    return np.where(values > _ROUNDING * np.nanmax(values, initial=0), values, np.nan)


def eigenvalues(state: FitState, count: int | None, ax: GivenAxes) -> Figure:
    noise_rank = state.settings.noise_rank
    count = count or max(12, max(*state.rank, *noise_rank) + 4)
    matrices = [("M", "eigenvalues", "rank", state.rank)]
    if any(np.isfinite(_spectrum(state, f"{s}_noise_eigenvalues", count)).any() for s in SIDES):
        matrices.append(("S", "noise_eigenvalues", "noise rank", noise_rank))
    title = f"Eigenvalues for {subject(state)}"
    axes = layout.charts(ax, title, 4 * len(matrices), 2, (WIDTH / 2, 1.9))
    blocks = np.array(axes, object).reshape(-1, 2, 2)
    for (letter, name, what, rank), block in zip(matrices, blocks, strict=True):
        for index, (side, word) in enumerate(SIDES.items()):
            top, bottom = block[:, index]
            curves = {letter: _spectrum(state, f"{side}_{name}", count)}
            projected = _spectrum(state, f"{side}_projected_eigenvalues", count)
            if letter == "M" and np.isfinite(projected).any():
                curves["M*, projected"] = projected
            size = min(count, state.frame.shape[2 + index])
            _draw_scree(top, bottom, curves, size)
            for panel in (top, bottom):
                chosen = f"{what} {rank[index]}"
                panel.axvline(rank[index] + 0.5, color=ORANGE, linestyle="--", lw=1, label=chosen)
            canvas.legend(top)
            canvas.entitle(top, f"{letter} of the {word}s{_dimension(state, side)}")
    return layout.finish(axes, ax)


def _draw_scree(top: Axes, bottom: Axes, curves: dict[str, Array], size: int) -> None:
    for (label, values), color, marker in zip(curves.items(), (BLUE, GREY), "os", strict=False):
        number = np.arange(1, len(values) + 1)
        style: dict[str, Any] = {"color": color, "marker": marker, "markersize": 3.5, "lw": 1}
        top.plot(number, values, label=label, **style)
        bottom.plot(number[:-1], values[1:] / values[:-1], **style)
    if any(np.isfinite(values).any() for values in curves.values()):
        top.set_yscale("log")
    top.set_ylabel("eigenvalue")
    bottom.set(ylabel="ratio of the next\nto this one", ylim=(-0.05, 1.05))
    for panel in (top, bottom):
        panel.set(xlim=(0.3, size + 0.7), xlabel="number of the eigenvalue")
        panel.locator_params("x", nbins=13, integer=True, min_n_ticks=1)
        canvas.open_frame(panel)


def rank_path(state: FitState, ax: GivenAxes) -> Figure:
    settings, stages = state.settings, dict[str, list[PathStep]]()
    columns = (state.arrays.get(f"path_{name}", ()) for name in PathStep._fields)
    for step in map(PathStep._make, zip(*columns, strict=True)):
        stages.setdefault(str(step.stage), []).append(step)
    if not stages:
        return layout.notice(
            f"No ranks were tried on the way to {state.rank}. {settings.rank_reason} "
            "fit.plot.eigenvalues() shows where it falls.",
            ax,
        )
    title = f"Rank {state.rank} for {subject(state)}"
    axes = layout.charts(ax, title, len(stages), len(stages), (WIDTH / max(len(stages), 1.5), 4.2))
    for (stage, steps), panel in zip(stages.items(), axes, strict=True):
        chosen = settings.initial_rank if stage == "initial" else state.rank
        # A stage without p-values chose its rank by a score.
        if stage == "forecast" or np.isnan(steps[0].p_value):
            _draw_scores(panel, stage, steps, chosen)
        else:
            _draw_tests(panel, stage, steps, chosen)
        below = 0.5, -0.5 / canvas.inches(panel)[1]
        canvas.legend(panel, loc="upper center", bbox_to_anchor=below, ncols=2)
        canvas.label_x(panel, f"column rank{_dimension(state, 'col')}")
        canvas.label_y(panel, f"row rank{_dimension(state, 'row')}")
    return layout.finish(axes, ax)


def _draw_scores(ax: Axes, stage: str, steps: list[PathStep], chosen: Rank) -> None:
    title, label, factor, style = _SCORES[stage]
    shape = max(step.row_rank for step in steps), max(step.col_rank for step in steps)
    skill = np.full(shape, np.nan)
    for step in steps:
        skill[step.row_rank - 1, step.col_rank - 1] = factor * step.statistic
    table = xr.DataArray(skill, {"y": 1 + np.arange(shape[0]), "x": 1 + np.arange(shape[1])})
    limits, diverging = maps.spanning(skill)
    mesh = maps.paint(ax, table, maps.colour_map(None, None, diverging), limits, fill=True)
    maps.colour_bar(ax, mesh, label)
    canvas.entitle(ax, title)
    # The chosen rank's cell is outlined. A rank of (0, 0) lies outside the table.
    x, y = np.add(chosen[::-1], 0.5 * np.array([[-1, -1], [-1, 1], [1, 1], [1, -1]])).T
    ax.fill(x, y, fill=False, edgecolor=ORANGE, linewidth=2.5, label=f"chosen: {chosen}")
    if max(shape) > _MOST_ANNOTATED + 2:
        return
    ax.set(xticks=table.x, yticks=table.y)
    for (row, col), value in np.ma.ndenumerate(np.ma.masked_invalid(skill)):
        is_dark = np.dot(mesh.to_rgba(value)[:3], (0.3, 0.59, 0.11)) < 0.5
        text = ax.text(col + 1, row + 1, f"{value:{style}}", ha="center", va="center")
        text.set(fontsize="x-small", color="white" if is_dark else "black")


def _draw_tests(ax: Axes, stage: str, steps: list[PathStep], chosen: Rank) -> None:
    title, outcomes = _STAGES.get(stage, (stage, ("rejected", "not rejected")))
    if stage != "scale-free":
        path = np.array([(step.col_rank, step.row_rank) for step in steps])
        ax.plot(*path.T, color="0.75", linewidth=1, zorder=1)
    # A rank may be tested more than once, and the last test is the one that counts.
    last = {(step.col_rank, step.row_rank): step for step in steps}
    for rejected, outcome in zip((True, False), outcomes, strict=True):
        if points := [point for point, step in last.items() if step.rejected == rejected]:
            face = BLUE if rejected else "white"
            ax.plot(*np.transpose(points), "o", color=BLUE, markerfacecolor=face, label=outcome)
    ax.plot(*chosen[::-1], "s", color=ORANGE, fillstyle="none", ms=12, label=f"chosen: {chosen}")
    corners = np.array([*last, chosen[::-1]])
    low, high = corners.min(axis=0) - 0.6, corners.max(axis=0) + 0.6
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.locator_params(integer=True, min_n_ticks=1)
    if max(high - low) < _MOST_ANNOTATED:
        title += " (p-values)"
        for point, step in last.items():
            text = "<0.001" if step.p_value < 0.001 else f"{step.p_value:.2g}"
            ax.annotate(text, point, (0, 10), textcoords="offset points", ha="center", size=7)
    canvas.open_frame(ax)
    canvas.entitle(ax, title)
