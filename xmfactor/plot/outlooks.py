"""Figures of what a series says about a field: regression maps, and the chances of terciles."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.model.base_period import CATEGORIES
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas, grids, layout, maps
from xmfactor.plot.canvas import Axes, Colormap, Figure, own_name, variables
from xmfactor.plot.layout import GivenAxes
from xmfactor.plot.maps import Colours

_MOST_PANELS = 36
_DOTS_PER_INCH = 14
"""The stippling of a finer grid is thinned to this."""
_CHANCES = (34, 40, 50, 60, 70)
"""In percent, where each shade of a tercile begins. Below the first, the chances are equal."""
_MOST_ANNOTATED = 12


def regression(
    links: xr.Dataset, *, projection: Any = "auto", cmap: Colours = None, ax: GivenAxes = None
) -> Figure:
    """The slope of a regression, stippled where it is significant.

    There is a panel for each lag and each series, such as each mode, all on one colour scale.

    Args:
        links: What ``field.mfactor.regress()`` returned, or a selection of it.
        projection: A cartopy projection, or None for plain longitude and latitude. By default a
            polar cap is drawn as one.
        cmap: A matplotlib colormap. By default blue to red, or brown to green for rain.
        ax: An Axes for each panel, in place of a new figure.

    Returns:
        The Figure that was drawn on.
    """
    links = canvas.one_dataset(links, source := "field.mfactor.regress()")
    slope, significant = variables(links, ("slope", "significant"), source)
    ours = str(links.attrs.get("series_dims", "")).split()
    cells = _cell_dims(slope, ours)
    if not cells:
        raise InputError("This regression is of a single series, so it has no map. Print it.")
    colours, (slope, titles) = maps.colour_map(cmap, slope), _by_panel(slope, cells)
    fields, stippled = (
        grids.arrange(each, cells) for each in (slope, _by_panel(significant, cells)[0])
    )
    title = links.attrs.get("title", "")
    if level := links.attrs.get("level"):
        title += f"\nDots: significant at a false discovery rate of {canvas.level_text(1 - level)}"
    # Three or four lags make a row for each mode.
    others = [size for dim, size in significant.sizes.items() if dim not in cells]
    columns = others[-1] if len(others) > 1 and 1 < others[-1] <= 4 else 0
    axes = layout.like_maps(ax, title, fields, projection, columns)
    label, limits = canvas.per_deviation(slope.attrs), maps.centred(fields)
    for panel, field, chosen, text in zip(axes, fields, stippled, titles, strict=True):
        maps.draw_map(panel, field, label, colours, limits)
        _stipple(panel, field, chosen.values == 1)
        canvas.entitle(panel, text)
    return layout.finish(axes, ax)


def _stipple(ax: Axes, field: xr.DataArray, chosen: Array) -> None:
    size = 5.0 if grids.is_profile(field) else 1.8
    if field.ndim == 2:
        width, height = canvas.inches(ax)
        width = min(width, height / maps.aspect(field))
        room = _DOTS_PER_INCH * np.array([width * maps.aspect(field), width])
        rows, cols = np.ceil(field.shape / room).astype(int)
        thinned = np.zeros_like(chosen)
        thinned[rows // 2 :: rows, cols // 2 :: cols] = True
        chosen, size = chosen & thinned, 1.5
    maps.mark(ax, field, chosen, color="black", markersize=size, markeredgewidth=0, gid="stipple")


def outlook(
    outlook: xr.Dataset, *, projection: Any = "auto", cmap: Colours = None, ax: GivenAxes = None
) -> Figure:
    """The likeliest tercile in each cell, shaded by its chance.

    Cells are blank where the hindcasts' ``rpss`` is not above zero, the chances are equal, or the
    terciles coincide, as in a desert. An index, or a vector with no places on the globe, is drawn
    as bars of all three chances, which are faint without skill.

    Args:
        outlook: What ``fit.predict()`` or ``fit.forecast(terciles=True)`` returned, or a
            selection of it. A forecast has no hindcasts, and gets a map for each step.
        projection: A cartopy projection, or None for plain longitude and latitude. By default a
            polar cap is drawn as one.
        cmap: A diverging colormap, whose lower half is for below normal and upper half for above.
            By default blue to red, or brown to green for rain.
        ax: An Axes for each panel, in place of a new figure.

    Returns:
        The Figure that was drawn on.
    """
    source = "fit.predict() or fit.forecast(terciles=True)"
    outlook = canvas.one_dataset(outlook, source)
    chances, forecast = variables(outlook, ("probability", "forecast"), source)
    category = own_name(chances.dims, "category")
    if chances.sizes.get(category) != len(CATEGORIES):
        raise InputError("An outlook is drawn from all three categories: do not select among them.")
    colours, title = maps.colour_map(cmap, forecast), canvas.title_of(outlook)
    skill = outlook.get(own_name(outlook.data_vars, "rpss"))
    skilful = xr.ones_like(forecast, bool) if skill is None else (skill > 0) & ~_is_dry(outlook)
    if not (cells := _outlook_dims(forecast, "region" in outlook.attrs)):
        # One index is a profile of one cell, whose label gives the skill.
        label = [""] if skill is None else [f"RPSS {skill.item():z.2f}"]
        chances, skilful = (each.expand_dims({" ": label}) for each in (chances, skilful))
        cells = [" "]
    chances, titles = _by_panel(chances, [category, *cells])
    fields, skilful = (grids.arrange(x, cells) for x in (chances, _by_panel(skilful, cells)[0]))
    if grids.is_profile(fields):
        axes = layout.charts(ax, title, len(titles), 1, (4.5 if fields.y.size == 1 else 7, 2.6))
        for panel, field, shown in zip(axes, fields, skilful, strict=True):
            draw_chances(panel, field, colours, shown.values > 0)
    else:
        axes = layout.like_maps(ax, title, fields, projection, legend=0.85)
        note = "" if skill is None else "\nblank: equal chances, or hindcasts without skill"
        _draw_terciles(axes, fields, colours, skilful.values > 0, note)
    for panel, text in zip(axes, titles, strict=True):
        canvas.entitle(panel, text)
    return layout.finish(axes, ax)


def _is_dry(outlook: xr.Dataset) -> Any:
    """Where the terciles coincide, as in a desert, so that the categories have no meaning."""
    edges = outlook.get(own_name(outlook.data_vars, "tercile"))
    return (
        np.False_ if edges is None else edges.std(own_name(edges.dims, "edge"), skipna=False) == 0
    )


def _outlook_dims(forecast: xr.DataArray, is_area_mean: bool) -> list[Hashable]:
    """The dimensions within a panel: the cells, or else a forecast's steps."""
    lead = forecast.coords.get(own_name(forecast.coords, "lead"))
    steps = [] if lead is None else list(lead.dims)
    return steps if is_area_mean else _cell_dims(forecast, steps) or steps


def _draw_terciles(
    axes: list[Axes], chances: xr.DataArray, colours: Colormap, skilful: Array, note: str
) -> None:
    """Maps of the likeliest tercile and their legend, from arranged ``(panel, category, ...)``."""
    from matplotlib.colors import ListedColormap

    # Each category has a run of shades, which begins with a blank.
    run, shades = len(_CHANCES) + 1, _shades(colours, np.linspace(0.2, 0.95, len(_CHANCES)))
    scale = ListedColormap([c for each in shades for c in ("white", *each)] + ["white"])
    codes = run * chances.values.argmax(axis=1) + np.digitize(100 * chances.values.max(1), _CHANCES)
    codes = np.where(np.isnan(chances.values).any(axis=1), np.nan, codes * skilful)
    for ax, field in zip(axes, chances[:, 0].copy(data=codes), strict=True):
        painted = maps.paint(ax, field, scale.with_extremes(bad="0.93"), (-0.5, scale.N - 0.5))
    bar = axes[0].figure.colorbar(painted, ax=axes, location="bottom", aspect=45, shrink=0.9)
    bar.outline.set_visible(False)
    starts = run * np.arange(3)
    ticks = np.add.outer(starts, np.arange(1, len(_CHANCES)) + 0.5).ravel()
    bar.set_ticks(ticks.tolist(), labels=[str(chance) for chance in _CHANCES[1:] * 3], size="small")
    bar.set_label(f"chance of the likeliest tercile [%]{note}", fontsize="small")
    for start, name in zip(starts, ("below normal", "near normal", "above normal"), strict=True):
        bar.ax.text(start + run / 2, 1.2, name, ha="center", va="bottom", fontsize="small")


def _shades(colours: Colormap, strengths: Array) -> list[Array]:
    """Colours from weak to strong for below, near and above normal."""
    greys = canvas.pyplot().get_cmap("Greys")(0.2 + 0.55 * strengths)
    return [colours(0.5 - strengths / 2), greys, colours(0.5 + strengths / 2)]


def draw_chances(ax: Axes, chances: xr.DataArray, colours: Colormap, skilful: Any = True) -> None:
    """Stacked bars of arranged ``(category, y)``, which are faint where not ``skilful``."""
    x, percents = np.arange(chances.y.size), 100 * chances.values
    bottoms = percents.cumsum(axis=0) - percents
    shades, strength = _shades(colours, np.array([0.45])), np.where(skilful, 1, 0.3)
    for name, heights, bottom, shade in zip(CATEGORIES, percents, bottoms, shades, strict=True):
        faces = np.tile(shade, (len(x), 1))
        faces[:, 3] = strength
        bars = ax.bar(x, heights, 0.8, bottom, color=faces)
        ax.fill_between([], [], color=shade, linewidth=0, label=name)
        if len(x) <= _MOST_ANNOTATED:
            texts = [f"{height:.0f}" if height >= 8 else "" for height in heights]
            ax.bar_label(bars, texts, label_type="center", fontsize="small")
    for third in (100 / 3, 200 / 3):
        ax.axhline(third, color="0.6", linewidth=0.6, linestyle=":", zorder=0)
    canvas.open_frame(ax)
    labels = [grids.label_text(value) for value in chances.y.values]
    grids.label_axis(ax, "x", xr.DataArray(labels, attrs=chances.y.attrs))
    ax.set(ylim=(0, 100), yticks=[0, 33, 67, 100], ylabel="chance [%]")
    note = None if np.all(skilful) else "faint: no skill"
    options = {"title": note, "title_fontsize": "small", "reverse": True}
    canvas.legend(ax, loc="upper left", bbox_to_anchor=(1, 1), **options)


def _cell_dims(field: xr.DataArray, others: Sequence[Hashable]) -> list[Hashable]:
    """The dimensions to map: those of latitude and longitude, or the last two not in ``others``."""
    dims, places = [dim for dim in field.dims if dim not in others], grids.degrees(field).values()
    on_globe = [dim for dim in dims if any(dim in place.dims for place in places)]
    return on_globe if len(places) == 2 and all(c.ndim for c in places) else dims[-2:]


def _by_panel(field: xr.DataArray, dims: Sequence[Hashable]) -> tuple[xr.DataArray, list[str]]:
    """``field`` with all but ``dims`` joined in one leading dimension, and a title for each."""
    field = field.transpose(..., *dims)
    others = {dim: size for dim, size in field.sizes.items() if dim not in dims}
    if not 0 < (count := int(np.prod(list(others.values())))) <= _MOST_PANELS:
        raise InputError(
            f"This would take {count} panels, for {others}. Select from 1 to {_MOST_PANELS} of "
            "them with .sel() or .isel()."
        )
    field = field.assign_coords({dim: field[dim] for dim in others})
    each = [field.isel(dict(zip(others, at, strict=True))) for at in np.ndindex(*others.values())]
    # A result that was selected says so, and a forecast's steps say how far ahead they are.
    known = [n for n in ("lag", "mode", "lead") if n in each[0].coords and not each[0][n].ndim]
    names = dict.fromkeys([*others, *known])
    titles = [", ".join(_label(one[name]) for name in names) for one in each]
    joined = xr.Variable.concat([one.variable for one in each], "  ")
    return xr.DataArray(joined, each[0].coords, attrs=field.attrs), titles


def _label(coordinate: xr.DataArray) -> str:
    """A scalar coordinate in words, such as "mode 1". A date speaks for itself."""
    text = grids.label_text(coordinate.values[()])
    return text if coordinate.dtype.kind == "M" else f"{coordinate.name} {text}"
