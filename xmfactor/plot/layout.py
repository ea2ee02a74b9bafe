"""Where the panels of a figure go. Every figure is a stack of blocks, each a grid of panels."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from itertools import permutations
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError
from xmfactor.plot import canvas, grids, maps
from xmfactor.plot.canvas import Axes, Figure

GivenAxes: TypeAlias = "Axes | Sequence[Axes] | np.ndarray[Any, Any] | None"
"""Where to draw: one Axes for each panel, or None for a new figure."""

WIDTH = 9.0
"""Inches. At a journal's full page width the smallest text is still about 7 points."""
_TITLE, _TICKS, _COLOUR_BAR = 0.45, 0.45, 1.3
"""The inches taken by a panel's title, a block's bottom labels, and the labels beside a map."""


class PanelGrid(NamedTuple):
    """A grid of panels in reading order: the field of each map, and None for any other panel."""

    panels: Sequence[xr.DataArray | None]
    columns: int
    row_height: float
    """In inches, as is ``below``, the room for labels under the last row."""
    below: float = _TICKS
    width_ratios: Any = None
    height_ratios: Any = None

    @property
    def rows(self) -> int:
        return -(-len(self.panels) // self.columns)


def lay_out(
    ax: GivenAxes,
    title: str,
    blocks: Sequence[PanelGrid],
    width: float = WIDTH,
    projection: Any = "auto",
) -> list[Axes]:
    """The Axes of all panels: the user's ``ax``, or those of a new figure ``width`` inches wide."""
    if ax is not None:
        if projection is not None and not (isinstance(projection, str) and projection == "auto"):
            raise InputError("Give ax or projection, not both: make your Axes with the projection.")
        return given_panels(ax, sum(len(block.panels) for block in blocks))
    heights = [block.rows * block.row_height + block.below for block in blocks]
    figure, axes = new_figure(width, sum(heights), title), []
    parts: Any = figure.subfigures(len(blocks), height_ratios=heights) if blocks[1:] else [figure]
    for part, block in zip(parts, blocks, strict=True):
        ratios = {"width_ratios": block.width_ratios, "height_ratios": block.height_ratios}
        cells = part.add_gridspec(block.rows, block.columns, **ratios)
        for index, field in enumerate(block.panels):
            axes.append(maps.add_panel(cells[index], field, projection))
    return axes


def charts(
    ax: GivenAxes, title: str, count: int, columns: int, size: Sequence[float]
) -> list[Axes]:
    """``count`` panels that are not maps, each of ``size``: its width and height in inches."""
    return lay_out(ax, title, [PanelGrid([None] * count, columns, size[1])], columns * size[0])


def map_block(
    fields: Sequence[xr.DataArray], projection: Any, columns: int, tallest: float = 1.9
) -> PanelGrid:
    """Maps across the figure, as tall as their shapes need, up to ``tallest`` inches."""
    aspects = np.array([maps.aspect(field, projection) for field in fields])
    # In a single row, a wide map gets more of the width than a tall one.
    ratios = aspects**-0.7 if len(fields) == columns else np.ones(columns)
    widths = np.resize(ratios / ratios.sum(), len(fields)) * (WIDTH - _COLOUR_BAR * columns)
    height = np.clip(aspects * widths, 0.8, tallest).max() + _TITLE
    below = _TICKS + max(0 if grids.is_profile(f) else grids.label_room(f.x) for f in fields)
    return PanelGrid(fields, columns, height, below, ratios)


def like_maps(
    ax: GivenAxes,
    title: str,
    fields: xr.DataArray,
    projection: Any,
    columns: int = 0,
    legend: float = 0,
) -> list[Axes]:
    """A panel for each of ``fields``, by default in two or three columns, above a legend."""
    field, count = fields[0], len(fields)
    columns = columns or min(count, 2 if maps.is_wide(field, projection) or count == 4 else 3)
    tallest = 2.4 if count > 1 else 3.8
    block = map_block([field] * count, projection, columns, tallest)
    # Tall maps do not fill the usual width.
    width = columns * ((block.row_height - _TITLE) / maps.aspect(field, projection) + 1.7)
    block = block._replace(below=block.below + legend)
    return lay_out(ax, title, [block], float(np.clip(width, 4.8, WIDTH)), projection)


def maps_beside_series(field: xr.DataArray, projection: Any, count: int) -> PanelGrid:
    """``count`` rows, each a panel for a map and then one for a series."""
    block = map_block([field], projection, 2)
    width = min(3.6, (block.row_height - _TITLE) / maps.aspect(field, projection))
    return block._replace(panels=[field, None] * count, width_ratios=(width, 6.9 - width))


def new_figure(width: float, height: float, title: str) -> Figure:
    """A figure whose panels get ``height`` inches, however long its title is."""
    create = canvas.pyplot().figure
    from xmfactor.plot.engines import MapLayout

    letters = int(0.8 * width * canvas.LETTERS_PER_INCH)
    heading = "\n".join(canvas.plain(line, letters) for line in title.splitlines())
    room = 0.22 * len(heading.splitlines())
    figure = create(figsize=(width, height + room), layout=MapLayout(w_pad=0.06, h_pad=0.05))
    if heading:
        figure.suptitle(heading)
    figure._repr_mimebundle_ = partial(_close_if_inline, figure)
    return figure


def _close_if_inline(figure: Figure, include: object = None, exclude: object = None) -> None:
    """A notebook shows the figure that ends a cell. Pyplot must not show it a second time."""
    if "inline" in canvas.pyplot().get_backend():
        canvas.pyplot().close(figure)


def given_panels(ax: GivenAxes, count: int) -> list[Axes]:
    """The user's ``ax`` as a list, checked to hold ``count`` Axes."""
    axes = list(np.ravel(np.array(ax, object)))
    if not all(isinstance(panel, canvas.pyplot().Axes) for panel in axes):
        raise InputTypeError(f"ax must be a matplotlib Axes or a list of them, not {ax!r}.")
    if len(axes) != count:
        raise InputError(
            f"This plot has {count} panel{'s'[: count != 1]}, but ax holds {len(axes)}. Give "
            "one Axes for each panel, or choose what is drawn with the other arguments."
        )
    return axes


def finish(axes: Sequence[Any], ax: GivenAxes) -> Figure:
    """The figure of ``axes``. If it is ours, neighbours with the same axis label it only once."""
    for panel, other in permutations(axes if ax is None else [], 2):
        here, there = panel.get_subplotspec(), other.get_subplotspec()
        if here.get_gridspec() is not there.get_gridspec():
            continue
        is_above = there.num1 == here.num1 + here.get_gridspec().ncols
        if is_above and panel.get_xlim() == other.get_xlim():
            panel.tick_params(labelbottom=False)
            panel.xaxis.get_offset_text().set_visible(False)
            panel.set_xlabel("")
        is_right = there.num1 == here.num1 - 1 and not here.is_first_col()
        if is_right and panel.get_box_aspect() and panel.viewLim.bounds == other.viewLim.bounds:
            panel.tick_params(labelleft=False)
            panel.set_ylabel("")
    return axes[0].figure.figure


def notice(text: str, ax: GivenAxes) -> Figure:
    """A figure that says why there is nothing to draw."""
    axes = charts(ax, "", np.size(np.array(ax, object)), 1, (6.5, 1.2))
    for panel in axes:
        panel.set_axis_off()
    message = canvas.plain(text, max(20, int(canvas.inches(axes[0])[0] * canvas.LETTERS_PER_INCH)))
    axes[0].text(0.5, 0.5, message, ha="center", va="center", transform=axes[0].transAxes)
    return finish(axes, ax)
