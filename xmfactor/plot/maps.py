"""Drawing one arranged field: as cells, as stations or as a profile, with colours and coastlines.

Every ``field`` here has come from ``grids.arrange``. Cartopy is imported only to draw a map.
"""

from __future__ import annotations

import re
from contextlib import closing
from functools import cache, partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, suggestion
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas, grids
from xmfactor.plot.canvas import BLUE, Axes, Colormap

Colours: TypeAlias = "str | Colormap | None"
"""A matplotlib colormap or its name, or None for one that suits the field."""

MASKED = "0.72"
_WATER = re.compile(
    r"precip|moisture|humidity|runoff|(?<![a-z])(rain|snowfall|(pr|tp|ppt|pre|prcp|prate)(?![a-z]))"
    r"|mm[ /](d|mon|y|h)"
)
"""Names and units of fields in which more is wetter."""
_ROUND_THE_WORLD = 350
"""Degrees of longitude from which a map is taken to close on itself."""
_CAP_REACH, _CAP_SPILL = 70, 5
"""A polar cap reaches this latitude, and at most so many degrees into the other hemisphere."""


def colour_map(cmap: Colours, about: Any = None, diverging: bool = True) -> Colormap:
    """The user's ``cmap``. By default blue to red, or brown to green for a field of water.

    ``about`` is anything with the field's ``name`` and ``attrs``.
    """
    plt = canvas.pyplot()
    if cmap is None:
        keys = ("standard_name", "long_name", "units")
        words = [about.name, *map(about.attrs.get, keys)] if about is not None else []
        # The name of a slope goes on to the series, which may be rain when the field is not.
        wet = any(_WATER.search(str(w).lower().partition(" per standard dev")[0]) for w in words)
        cmap = ("BrBG" if wet else "RdBu_r") if diverging else ("YlGnBu" if wet else "viridis")
    try:
        colours = plt.get_cmap(cmap)
    except (ValueError, TypeError, KeyError) as error:
        raise InputError(
            f"cmap must be a matplotlib colormap or its name, not {cmap!r}."
            f"{suggestion(cmap, plt.colormaps)}"
        ) from error
    return colours if colours.get_bad()[3] else colours.with_extremes(bad=MASKED)


def centred(values: Any) -> tuple[float, float]:
    """Limits of a colour scale that is symmetric about zero."""
    values = np.asarray(values)
    limit = float(np.abs(values[np.isfinite(values)]).max(initial=0)) or 1.0
    return -limit, limit


def spanning(values: Any) -> tuple[tuple[float, float], bool]:
    """Limits that span the values, and whether they diverge from zero as both signs occur."""
    known = np.asarray(values)[np.isfinite(values)]
    if not known.size or known.min() < 0 < known.max() or not np.ptp(known):
        return centred(known), True
    return (float(known.min()), float(known.max())), False


def aspect(field: xr.DataArray, projection: Any = None) -> float:
    """The height of a panel over its width. On a plain map, distances are true in the middle."""
    if (projection := _chosen(field, projection)) is not None:
        left, right, bottom, top = _projected_extent(field, projection)
        return float(np.clip((top - bottom) / (right - left), 0.15, 1.8))
    if grids.is_profile(field):
        return 0.8
    if not grids.is_geographic(field):
        return float(np.clip(field.y.size / field.x.size, 0.35, 0.8))
    west, east, south, north = grids.extent(field)
    squeeze = 1 if east - west > 180 else np.cos(np.radians((south + north) / 2))
    return float(np.clip((north - south) / (east - west) / squeeze, 0.15, 1.8))


def is_wide(field: xr.DataArray, projection: Any) -> bool:
    """Whether no more than two panels fit side by side."""
    return aspect(field, projection) < 0.6 or grids.has_labels(field.y)


def add_panel(cell: Any, field: xr.DataArray | None, projection: Any) -> Axes:
    """A new Axes in a cell of a GridSpec: for a map of ``field``, or a plain one for None."""
    figure = cell.get_gridspec().figure
    if field is None or (projection := _chosen(field, projection)) is None:
        return figure.add_subplot(cell)
    ax = figure.add_subplot(cell, projection=projection)
    _frame_projection(ax, field)
    return ax


def draw_map(
    ax: Axes,
    field: xr.DataArray,
    label: str,
    colours: Colormap,
    limits: tuple[float, float] | None = None,
) -> None:
    """A map with its colour bar, by default centred on zero. A profile is a line, or bars."""
    if not grids.is_profile(field):
        low, high = limits or centred(field)
        painted = paint(ax, field, colours, (low, high))
        colour_bar(ax, painted, label, "min" if np.any(field < low) else "neither")
        return
    y = grids.positions(field.y)
    if grids.has_labels(field.y):
        ax.barh(y, field.values, 0.7, color=BLUE)
    else:
        ax.plot(field.values, y, color=BLUE, marker="o" if len(y) <= 40 else "", markersize=3.5)
    canvas.zero_line(ax, vertical=True)
    ax.locator_params("x", nbins=4)
    canvas.open_frame(ax)
    grids.label_axis(ax, "y", field.y)
    canvas.label_x(ax, label)


def paint(
    ax: Axes,
    field: xr.DataArray,
    colours: Colormap,
    limits: tuple[float, float],
    fill: bool = False,
) -> Any:
    """Colour the cells or stations, and label the axes. With ``fill`` the panel keeps its size."""
    style = {"vmin": limits[0], "vmax": limits[1], **_transform(ax, field)}
    if "station" in field.dims:
        # In points squared: together the stations cover about a quarter of the panel.
        size = np.clip(0.25 * np.prod(canvas.inches(ax)) * 72**2 / field.size, 1, 40)
        style |= {"edgecolors": "0.35", "linewidths": 0.25 * (size > 6), "plotnonfinite": True}
        place, sizes = (field.x.values, field.y.values), np.where(field.isnull(), size / 6, size)
        painted: Any = ax.scatter(*place, sizes, field.values, cmap=colours, **style)
        painted.set_rasterized(field.size > 2000)
    else:
        mesh = partial(ax.pcolormesh, grids.edges(field.x), grids.edges(field.y), rasterized=True)
        values = np.ma.masked_invalid(field.values)
        if "transform" in style:
            # Cartopy can cut cells at the map's edge only if missing ones are transparent.
            only = canvas.pyplot().matplotlib.colors.ListedColormap([colours.get_bad()])
            if values.mask.any():
                mesh(np.ma.masked_array(np.zeros(values.shape), ~values.mask), cmap=only, **style)
            colours = colours.with_extremes(bad="none")
        painted = mesh(values, cmap=colours, **style)
    if grids.is_geographic(field):
        _draw_coastlines(ax, field)
    if "transform" not in style:
        if not fill:
            ax.set_box_aspect(aspect(field))
        west, east, south, north = grids.extent(field)
        grids.label_axis(ax, "x", field.x, (west, east))
        grids.label_axis(ax, "y", field.y, (south, north))
        if grids.is_geographic(field):
            ax.set(xlabel="", ylabel="")
    return painted


def mark(ax: Axes, field: xr.DataArray, chosen: Array, **style: Any) -> None:
    """Put a marker on the cells of ``field`` where ``chosen`` is true."""
    x = field.values if grids.is_profile(field) else grids.positions(field.x)
    y = grids.positions(field.y)
    if "x" in field.dims:
        x, y = np.meshgrid(x, y)
    ax.plot(x[chosen], y[chosen], linestyle="", marker="o", **style, **_transform(ax, field))


def colour_bar(ax: Axes, painted: Any, label: str, extend: str = "neither") -> None:
    """A bar just right of the panel and as tall, which takes no room from it."""
    from matplotlib import ticker, transforms

    panel: Any = ax.transAxes
    from_edge = ax.figure.dpi_scale_trans + transforms.ScaledTranslation(1, 0, panel)
    inches_by_share = transforms.blended_transform_factory(from_edge, panel)
    inset = ax.inset_axes((0.08, 0, 0.11, 1), transform=inches_by_share)
    height, is_centred = canvas.inches(ax)[1], np.sum(painted.get_clim()) == 0
    locator = ticker.MaxNLocator(4 if height < 1.6 else 6, steps=[1, 2, 5], symmetric=is_centred)
    # With the default format, a common factor above the bar would run into the title.
    bar = ax.figure.colorbar(painted, cax=inset, ticks=locator, format="{x:g}", extend=extend)
    bar.set_label(canvas.plain(label, max(14, int(height * 15))), fontsize="small")
    inset.tick_params(labelsize="small")


def _transform(ax: Axes, field: xr.DataArray) -> dict[str, Any]:
    """The keyword that tells a cartopy Axes that our coordinates are degrees."""
    if not (grids.is_geographic(field) and hasattr(ax, "projection")):
        return {}
    from cartopy.crs import PlateCarree

    return {"transform": PlateCarree()}


def _chosen(field: xr.DataArray, projection: Any) -> Any:
    """A cartopy projection, or None for a plain Axes. "auto" is stereographic for a polar cap."""
    if isinstance(projection, str) and projection == "auto":
        if not (_pole(field) and find_spec("cartopy")):
            return None
        from cartopy import crs

        return crs.NorthPolarStereo() if _pole(field) > 0 else crs.SouthPolarStereo()
    if projection is not None and not hasattr(projection, "_as_mpl_axes"):
        raise InputTypeError(
            "projection must be 'auto', None or one of cartopy's, such as cartopy.crs.Robinson(), "
            f"not {projection!r}."
        )
    if projection is not None and not grids.is_geographic(field):
        raise InputError(
            "A projection needs latitude and longitude coordinates, and this field has none. "
            "Leave projection out."
        )
    return projection


def _pole(field: xr.DataArray) -> int:
    """1 for a cap round the north pole, -1 for one round the south pole, and else 0."""
    if not grids.is_geographic(field):
        return 0
    west, east, south, north = grids.extent(field)
    northern = north >= _CAP_REACH and south >= -_CAP_SPILL
    southern = south <= -_CAP_REACH and north <= _CAP_SPILL
    return int(northern) - int(southern) if east - west >= _ROUND_THE_WORLD else 0


def _projected_extent(field: xr.DataArray, projection: Any) -> tuple[float, float, float, float]:
    """The box round all of the field that the projection shows: left, right, bottom and top."""
    from cartopy import crs

    west, east, south, north = grids.extent(field)
    lon, lat = np.meshgrid(np.linspace(west, east, 361), np.linspace(south, north, 91))
    points = projection.transform_points(crs.PlateCarree(), lon.ravel(), lat.ravel())[:, :2]
    points = points[np.isfinite(points).all(axis=1)]
    if not len(points):
        raise InputError("The projection shows none of the field. Centre it on the field's region.")
    x, y = np.clip(points, *np.transpose([projection.x_limits, projection.y_limits])).T
    return x.min(), x.max(), y.min(), y.max()


def _frame_projection(ax: Any, field: xr.DataArray) -> None:
    """Limit a cartopy Axes to the field, and add labelled lines of latitude and longitude."""
    from cartopy import crs
    from matplotlib.path import Path as Outline

    left, right, bottom, top = _projected_extent(field, ax.projection)
    ax.set(xlim=(left, right), ylim=(bottom, top))
    lines = ax.gridlines(color="0.3", linewidth=0.3, alpha=0.5, linestyle=":")
    west, east, south, north = grids.extent(field)
    width, height = canvas.inches(ax)
    width = min(width, height * (right - left) / (top - bottom))
    bins = max(3, int(width / 0.8)), max(3, int(height / 0.45))
    lines.xlocator = grids.degree_ticks((east - west) / bins[0], bins[0])
    lines.ylocator = grids.degree_ticks((north - south) / bins[1], bins[1])
    lines.bottom_labels, lines.left_labels = "x", "y"
    lines.x_inline = lines.y_inline = lines.rotate_labels = False
    lines.xlabel_style = lines.ylabel_style = {"fontsize": "small"}
    if _pole(field) and isinstance(ax.projection, crs.NorthPolarStereo | crs.SouthPolarStereo):
        rim = 0.5 + 0.5j + 0.5 * np.exp(2j * np.pi * np.linspace(0, 1, 181))
        ax.set_boundary(Outline(np.column_stack([rim.real, rim.imag])), transform=ax.transAxes)
        lines.xlocator = grids.degree_ticks(90, 4)
        lines.ylocator = grids.degree_ticks((north - south) / 2.5, 3)
        lines.left_labels, lines.y_inline, lines.inline_labels = False, True, "y"
        lines.xlabel_style = lines.ylabel_style = {"fontsize": "x-small", "color": "0.3"}


def _draw_coastlines(ax: Axes, field: xr.DataArray) -> None:
    """From the Natural Earth files that cartopy already has. Nothing is downloaded."""
    if not find_spec("cartopy"):
        return
    from cartopy import config
    from matplotlib.collections import LineCollection

    west, east, south, north = grids.extent(field)
    files = (
        Path(folder, "shapefiles", "natural_earth", "physical", f"ne_{scale}_coastline.shp")
        for scale in (("110m", "50m") if east - west > 60 else ("50m", "110m"))
        for folder in filter(None, map(config.get, ("pre_existing_data_dir", "data_dir")))
    )
    if (path := next(filter(Path.is_file, files), None)) is None:
        return
    turns = range(int((west + 180) // 360), int((east + 180) // 360) + 1)
    shifted = (line + np.array([360 * turn, 0]) for turn in turns for line in _read_lines(path))
    lines = [
        line
        for line in shifted
        if np.all(line.max(axis=0) >= (west, south)) and np.all(line.min(axis=0) <= (east, north))
    ]
    if lines:
        coast = LineCollection(lines, colors="0.2", linewidths=0.5, **_transform(ax, field))
        coast.set(gid="coastlines", in_layout=False)
        ax.add_collection(coast, autolim=False)


@cache
def _read_lines(path: Path) -> list[Array]:
    from cartopy.io.shapereader import Reader

    with closing(Reader(str(path))) as reader:
        shapes = list(reader.geometries())
    return [np.array(line.coords) for shape in shapes for line in getattr(shape, "geoms", [shape])]
