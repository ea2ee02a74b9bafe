"""Where a field's cells lie on the page, and the ticks that label them.

``arrange`` gives a DataArray the coordinates ``x`` and ``y`` of the page, in one of four layouts:

| layout | last dimensions | coordinates |
|---|---|---|
| regular grid, or table | ``y``, ``x`` | one along each |
| curvilinear grid | ``row``, ``col`` | longitude and latitude along both |
| stations | ``station`` | longitude and latitude along it |
| profile | ``y`` | only ``y`` |

A coordinate holds increasing numbers, or text. Its attributes follow CF: ``long_name`` is the
axis's title, ``standard_name`` is "latitude" or "longitude", and ``positive`` may be "down".
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from xmfactor.errors import stamp
from xmfactor.numerics.types import Array
from xmfactor.plot import canvas
from xmfactor.plot.canvas import Axes
from xmfactor.prepare.areas import unit_vectors
from xmfactor.prepare.axes import geographic

_WIDEST_CELL = 60
"""Degrees of longitude between neighbours, above which a grid is taken to wind round a pole."""
_DEGREE_STEPS = (1, 2, 3, 5, 10, 15, 20, 30, 60, 90, 120)
_LONGEST_LABEL = 18
_LETTER, _LINE = 0.075, 0.135
"""The inches that a tick label needs for each letter, and for its height."""


class Axis(NamedTuple):
    """The contents of a coordinate ``x`` or ``y``."""

    values: Array
    attrs: dict[str, str]


def arrange(field: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """``field`` in drawing order. ``dims`` are its cells' one or two, and any others come first."""
    long = [dim for dim in dims if field.sizes[dim] > 1] or list(dims[:1])
    field = field.squeeze([dim for dim in dims if dim not in long]).transpose(..., *long)
    values = field.values.astype(float)
    if places := _places(field, long):
        return _placed(values, *places)
    if len(long) == 1:
        order, y = axis_of(field, long[0])
        return _labelled(values[..., order], ["y"], y=("y", *y))
    (rows, y), (cols, x) = (axis_of(field, dim) for dim in long)
    values = values[..., rows[:, None], cols]
    # Rows run up the page, unless that would lay north on its side.
    if y.attrs.get("standard_name") == "longitude" or x.attrs.get("standard_name") == "latitude":
        values, x, y = values.swapaxes(-1, -2), y, x
    return _labelled(values, ["y", "x"], y=("y", *y), x=("x", *x))


def _labelled(values: Array, dims: list[str], **coords: Any) -> xr.DataArray:
    others = [f"dim_{index}" for index in range(values.ndim - len(dims))]
    return xr.DataArray(values, coords, [*others, *dims])


def _on_globe(values: Array, dims: list[str], lat: Array, lon: Array) -> xr.DataArray:
    y = dims[: lat.ndim], lat, {"standard_name": "latitude"}
    x = dims[-lon.ndim :], lon, {"standard_name": "longitude"}
    return _labelled(values, dims, y=y, x=x)


def degrees(field: xr.DataArray) -> dict[str, xr.DataArray]:
    """Those of "latitude" and "longitude" that the field has, and whose values are degrees."""
    found = {}
    for name, side, limit in (("latitude", "row", 90), ("longitude", "col", 720)):
        values = geographic(field, side)
        if values is not None and not (values.ndim == 1 and np.abs(values).max() > limit):
            found[name] = values.astype(float).where(np.abs(values) <= limit)
    return found


def _places(field: xr.DataArray, dims: list[Hashable]) -> tuple[Array, Array] | None:
    """The latitude and longitude of each cell, if both vary along all of ``dims``."""
    found = [c.transpose(*dims).values for c in degrees(field).values() if {*c.dims} == {*dims}]
    if len(found) < 2 or not (known := np.isfinite(found[0] + found[1])).any():
        return None
    return np.where(known, found[0], np.nan), np.where(known, found[1], np.nan)


def axis_of(field: xr.DataArray, dim: Hashable) -> tuple[Array, Axis]:
    """The order in which to draw the positions along ``dim``, and its coordinate in that order."""
    along = {name: c.values for name, c in degrees(field).items() if c.dims == (dim,)}
    values, attrs = field[dim].values, _axis_attrs(field, dim)
    # Stations have both a latitude and a longitude on one dimension, and neither orders them.
    if len(along) == 1 and _are_distinct(*along.values()):
        ((name, values),) = along.items()
        attrs = {"long_name": name, "standard_name": name}
        values = values if name == "latitude" else _in_one_piece(values)
    elif not _are_distinct(values) or (len(values) == 1 and dim in field.coords):
        labels = np.array([label_text(value) for value in values])
        return np.arange(len(values)), Axis(labels, {**attrs, "positive": "down"})
    order = np.argsort(values, kind="stable")
    return order, Axis(values[order], attrs)


def _axis_attrs(field: xr.DataArray, dim: Hashable) -> dict[str, str]:
    given, units = field[dim].attrs, canvas.units_of(field[dim].attrs)
    name = given.get("long_name", dim) if dim in field.coords else f"{dim} (index)"
    down = given.get("positive") == "down" or units in ("Pa", "hPa", "millibars")
    return {"long_name": canvas.with_units(name, units), **({"positive": "down"} if down else {})}


def _are_distinct(values: Array) -> bool:
    """Whether the values are finite numbers, each different from the others."""
    is_numeric = values.dtype.kind in "fiu" and np.isfinite(values).all()
    return bool(is_numeric) and len(np.unique(values)) == len(values)


def _widest_gap(longitudes: Array) -> tuple[float, float]:
    """The longitude just east of the widest gap, from 0 to 360, and the width of that gap."""
    around = np.unique(longitudes[np.isfinite(longitudes)] % 360)
    gaps = np.diff(around, prepend=around[-1] - 360)
    return around[np.argmax(gaps)], gaps.max()


def _east_of_gap(longitudes: Array) -> Array:
    """Longitudes shifted by whole turns, so that the widest gap falls outside the map."""
    return longitudes % 360 + 360 * (longitudes % 360 < _widest_gap(longitudes)[0])


def _in_one_piece(longitudes: Array) -> Array:
    """An axis of longitudes with no jump at the seam. One that is in order keeps its ends."""
    unwrapped = np.unwrap(longitudes, period=360)
    in_order = np.all(np.diff(unwrapped) > 0) or np.all(np.diff(unwrapped) < 0)
    return unwrapped if in_order else _east_of_gap(longitudes)


def _placed(values: Array, lat: Array, lon: Array) -> xr.DataArray:
    """Stations, or a curvilinear grid: cells that each have their own latitude and longitude."""
    if lat.ndim == 1:
        return _on_globe(values, ["station"], lat, _east_of_gap(lon))
    smooth = np.unwrap(lon, period=360, axis=1)
    smooth += (np.unwrap(smooth[:, 0], period=360) - smooth[:, 0])[:, None]
    if all(np.all(np.abs(np.diff(smooth, axis=axis)) < _WIDEST_CELL) for axis in (0, 1)):
        return _on_globe(values, ["row", "col"], lat, smooth)
    return _resampled(values, lat, lon)


def _resampled(values: Array, lat: Array, lon: Array) -> xr.DataArray:
    """The nearest cells on a regular raster, for a grid that no cut of the globe lays flat."""
    from scipy.spatial import KDTree

    points, placed = unit_vectors(lat, lon), np.flatnonzero(np.isfinite(lon))
    spacing = np.fmax(*(np.linalg.norm(np.gradient(points, axis=a), axis=-1) for a in (0, 1)))
    reach = 0.8 * np.where(np.isnan(spacing), np.nanmedian(spacing), spacing).ravel()
    margin, (west, gap) = np.degrees(np.median(reach)), _widest_gap(lon)
    sides: tuple[float, float] = (
        (west - margin, west + 360 - gap + margin) if gap > max(4 * margin, 90) else (0, 360)
    )
    ends = max(np.nanmin(lat) - margin, -90), min(np.nanmax(lat) + margin, 90)
    x, y = np.linspace(*sides, 2 * 720 + 1)[1::2], np.linspace(*ends, 2 * 360 + 1)[1::2]
    tree = KDTree(points.reshape(-1, 3)[placed])
    distance, nearest = tree.query(unit_vectors(*np.meshgrid(y, x, indexing="ij")))
    pixels = values.reshape(*values.shape[:-2], -1)[..., placed[nearest]]
    return _on_globe(np.where(distance <= reach[placed[nearest]], pixels, np.nan), ["y", "x"], y, x)


def is_profile(field: xr.DataArray) -> bool:
    return "x" not in field.coords


def is_geographic(field: xr.DataArray) -> bool:
    return not is_profile(field) and all("standard_name" in field[c].attrs for c in "xy")


def has_labels(coordinate: xr.DataArray) -> bool:
    return coordinate.dtype.kind == "U"


def positions(coordinate: xr.DataArray) -> Array:
    """Where the cells' centres lie along an axis. Text labels are one unit apart."""
    return np.arange(coordinate.size) if has_labels(coordinate) else coordinate.values.astype(float)


def edges(coordinate: xr.DataArray) -> Array:
    """Halfway between the centres, and as far again beyond the ends."""
    values = positions(coordinate)
    if values.size == 1:
        return values + np.array([-0.5, 0.5])
    for _ in range(values.ndim):
        padded = np.concatenate(
            [2 * values[:1] - values[1:2], values, 2 * values[-1:] - values[-2:-1]]
        )
        values = ((padded[1:] + padded[:-1]) / 2).T
    is_latitude = coordinate.attrs.get("standard_name") == "latitude"
    return np.clip(values, -90, 90) if is_latitude else values


def extent(field: xr.DataArray) -> tuple[float, float, float, float]:
    """The least and greatest x, and then y, that an arranged field covers."""
    if "station" not in field.dims:
        x, y = edges(field.x), edges(field.y)
        return x.min(), x.max(), y.min(), y.max()
    (west, east), (south, north) = ((np.nanmin(c), np.nanmax(c)) for c in (field.x, field.y))
    margin = 0.04 * max(east - west, north - south) or 1
    return west - margin, east + margin, max(south - margin, -90), min(north + margin, 90)


def label_room(coordinate: xr.DataArray) -> float:
    """Inches below a panel for text labels, which may have to stand upright."""
    return 0.06 * max(map(len, coordinate.values)) if has_labels(coordinate) else 0


def label_axis(
    ax: Axes, along: Literal["x", "y"], coordinate: xr.DataArray, limits: Any = None
) -> None:
    """Set the limits, title and ticks of an axis. By default it spans the coordinate's cells."""
    from xmfactor.plot.engines import SpacedLocator

    across, attrs = along == "x", coordinate.attrs
    axis, length = (ax.xaxis, canvas.inches(ax)[0]) if across else (ax.yaxis, canvas.inches(ax)[1])
    low, high = edges(coordinate)[[0, -1]] if limits is None else limits
    ax.set(**{f"{along}lim": (low, high)})
    axis.set_inverted(not across and "positive" in attrs)
    (canvas.label_x if across else canvas.label_y)(ax, attrs.get("long_name", ""))
    ax.tick_params(along, labelsize="small")
    bins = max(2 + (length >= 1.2), int(length / 0.55)) if across else max(3, int(length / 0.3))
    if has_labels(coordinate):
        labels = coordinate.values
        width = _LETTER * (max(map(len, labels)) + 1)
        side_by_side = across and width * len(labels) < 0.9 * length
        axis.set_major_locator(SpacedLocator(len(labels), width if side_by_side else _LINE))
        axis.set_major_formatter(partial(_tick_label, labels))
        ax.tick_params(along, labelrotation=90 * (across and not side_by_side))
    elif "standard_name" in attrs:
        axis.set_major_locator(degree_ticks((high - low) / bins, bins))
        axis.set_major_formatter(partial(degree_text, attrs["standard_name"]))
    else:
        whole = coordinate.dtype.kind != "f"
        ax.locator_params(along, nbins=bins, steps=[1, 2, 5], integer=whole, min_n_ticks=2 - whole)


def _tick_label(labels: Array, position: float, _number: object = None) -> str:
    return canvas.plain(labels[int(np.clip(round(position), 0, len(labels) - 1))])


def degree_ticks(least: float, bins: int) -> Any:
    """A locator of round degrees, at least ``least`` apart."""
    from matplotlib import ticker

    if least <= 0.5:
        return ticker.MaxNLocator(max(bins - 1, 2), steps=[1, 2, 5])
    return ticker.MultipleLocator(next((step for step in _DEGREE_STEPS if step >= least), 180))


def degree_text(name: str, value: float, _number: object = None) -> str:
    """A "latitude" or "longitude" such as 15°N or 90°W."""
    value = round(value, 4) if name == "latitude" else (round(value, 4) + 180) % 360 - 180
    hemisphere = ("SN" if name == "latitude" else "WE")[int(value > 0)]
    return f"{abs(value):g}°{'' if abs(value) in (0, 180) else hemisphere}"


def label_text(value: object) -> str:
    """One label of a coordinate, shortened in the middle if it is long."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    text = stamp(value) if isinstance(value, np.datetime64) else str(value)
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def cell_name(field: xr.DataArray, cell: Mapping[Hashable, int]) -> str:
    """One cell in words, given its position along each dimension."""
    place = {name: c.isel(cell, missing_dims="ignore") for name, c in degrees(field).items()}
    if len(cell) == len(place) == 2 and all(c.size == 1 for c in place.values()):
        return ", ".join(degree_text(name, round(c.item(), 2)) for name, c in place.items())
    return ", ".join(
        f"{dim} {label_text(field[dim].values[at])} {canvas.units_of(field[dim].attrs)}".strip()
        for dim, at in cell.items()
    )
