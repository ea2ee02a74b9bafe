"""The loadings against their own coordinates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from xmfactor.model.loadings import loading_errors
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas
from xmfactor.plot.canvas import BLUE, Panels, Target
from xmfactor.plot.factors import subject
from xmfactor.plot.grid import Colours, Grid, colour_bar
from xmfactor.plot.ruler import Ruler

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WORDS = {"row": "row", "col": "column"}
_MOST_PANELS = 8
_PALE = "#7fa9d6"


@dataclass(frozen=True)
class Side:
    """The rows or the columns. The arrays are NaN where a whole row or column is masked."""

    word: str
    ruler: Ruler
    values: Array
    margin: Array
    """Half the width of the interval."""
    unresolved: Array

    @classmethod
    def of(cls, state: FitState, side: str, level: float) -> Side:
        frame, values = state.frame, state.arrays[f"{side}_loadings"]
        seen = np.asarray(state.climatology.observed.any(axis=int(side == "row")))
        values = np.where(seen[:, None], values, np.nan)
        upper = loading_errors(state, level, True)[frame.own(f"{side}_upper")].values
        ruler = Ruler.of(frame.coords, frame.dim(side), len(values))
        return cls(WORDS[side], ruler, values, upper - values, state.arrays[f"{side}_unresolved"])

    @property
    def rank(self) -> int:
        return self.values.shape[1]

    @property
    def label_room(self) -> float:
        """Inches for the x axis, whose tick labels may have to stand upright."""
        return 0.6 + 0.06 * max(map(len, self.ruler.labels), default=0)

    def draw_factor(self, ax: Axes, index: int, kind: str) -> None:
        unordered = self.ruler.kind == "labels" or len(self.values) == 1
        x, order = self.ruler.positions, self.ruler.order
        values, margin = self.values[order, index], self.margin[order, index]
        if kind == "bar" or (kind == "auto" and unordered):
            seen, width = np.isfinite(values), 0.8 * np.diff(self.ruler.edges).min()
            whiskers = {"linewidth": 0.8}
            ax.bar(x[seen], values[seen], width, yerr=margin[seen], error_kw=whiskers, color=_PALE)
        else:
            ax.fill_between(x, values - margin, values + margin, color=BLUE, alpha=0.25, lw=0)
            ax.plot(x, values, color=BLUE, marker="." if len(x) <= 40 else "", markersize=4)
        ax.set_xlim(*self.ruler.edges[[0, -1]])
        canvas.zero_line(ax)
        canvas.open_frame(ax)
        self.ruler.dress(ax, "x")
        ax.set_ylabel("loading")
        caution = " (not well separated)" if self.unresolved[index] else ""
        canvas.entitle(ax, f"{self.word} factor {index + 1}{caution}")

    def draw_table(self, ax: Axes) -> None:
        numbers = np.arange(1, self.rank + 1)
        factors = Ruler.sorted("index", f"{self.word} factor", numbers, downward=True)
        grid = Grid.rectilinear(factors, self.ruler, keep_sides=True)
        mesh = grid.draw(ax, self.values.T, Colours.centred(self.values), fill=True)
        colour_bar(ax, mesh, "loading")


def loadings(state: FitState, names: list[str], kind: str, level: float, ax: Target) -> Figure:
    sides = [Side.of(state, name, level) for name in names]
    counts = [side.rank for side in sides]
    title, labels = f"Loadings of {subject(state)}", max(side.label_room for side in sides)
    if kind == "heatmap" or (kind == "auto" and max(counts) > _MOST_PANELS):
        height = min(1.2 + 0.25 * max(counts), 6) + labels
        panels = Panels.columns(ax, [1] * len(sides), height, title)
        for side, panel in zip(sides, panels.axes, strict=True):
            side.draw_table(panel)
        return panels.finish()
    height = max(1.2 * max(counts), 2) + labels
    panels = Panels.columns(ax, counts, height, f"{title}, with {100 * level:g}% intervals")
    axes = iter(panels.axes)
    for side in sides:
        for index in range(side.rank):
            side.draw_factor(next(axes), index, kind)
    return panels.finish()
