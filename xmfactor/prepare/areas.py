"""How large each cell is: as a Dataset states it, or from the spacing of the coordinates.

Only the ratios between the areas matter, so their units are arbitrary.
"""

from __future__ import annotations

import re
from itertools import product

import numpy as np
import xarray as xr

from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import angle_kind, geographic, in_degrees, in_radians, pointer
from xmfactor.prepare.labels import AREAS, Frame

LARGEST_AREA = 9e19
"""Derived: above the Earth's area in square centimetres, and below the usual fill value."""
_HOLE = 1.5
"""Derived: midway between the usual spacing of an axis, and its spacing where a cell is absent."""
_JUMP = 3.0
"""Chosen, not tuned: a neighbour that is so many times farther than the opposite one has a false
coordinate, such as the zeros in a model's land blocks. Real spacing changes far more gently."""
_LENGTHS = r"k?m|(kilo)?met(er|re)s?|degrees?"


def with_areas(array: xr.DataArray, data: object, time: str) -> xr.DataArray:
    """``array`` with any stated areas as the coordinate ``AREAS``, which follows selections."""
    areas = None if AREAS in array.coords else _stated_areas(array, data, time)
    return array if areas is None else array.assign_coords({AREAS: areas})


def _stated_areas(array: xr.DataArray, data: object, time: str) -> xr.Variable | None:
    """The areas from CF's ``cell_measures``, or else from the bounds of the coordinates.

    Args:
        array: The field.
        data: The Dataset that the field came from, if any. Only a Dataset can hold bounds.
        time: The field's dimension of time, which ``open_mfdataset`` also gives to fixed maps.

    Returns:
        Areas on some of the field's dimensions, NaN where unknown. None if none are stated.
    """
    holder = data if isinstance(data, xr.Dataset) else array.coords.to_dataset()
    named = re.findall(r"area:\s*(\S+)", pointer(array.variable, "cell_measures"))
    named += [n for n, v in holder.variables.items() if v.attrs.get("standard_name") == "cell_area"]
    for name in named:
        areas = holder.variables.get(name)
        if areas is not None and areas.dtype.kind in "fiu" and set(areas.dims) <= set(array.dims):
            areas = areas.isel({time: 0}, missing_dims="ignore")
            values = np.asarray(areas.values, float)
            return xr.Variable(areas.dims, np.where(values < LARGEST_AREA, values, np.nan))
    return _from_bounds(array, holder, time) if isinstance(data, xr.Dataset) else None


def _from_bounds(array: xr.DataArray, holder: xr.Dataset, time: str) -> xr.Variable | None:
    """Areas from the cells' vertices, or from the bounds of one axis or both."""
    place = [geographic(array, side) for side in ("row", "col")]
    lat, lon = (None if each is None else _bounds(each, holder, time) for each in place)
    if lat is not None and lon is not None and lat.shape[-1] > 2:
        if set(lat.dims) != set(lon.dims):
            return None
        return xr.Variable(lat.dims[:-1], _polygons(lat.values, lon.transpose(*lat.dims).values))
    return None if _is_curvilinear(*place) else _from_edges(_axes(array), holder, time)


def _from_edges(axes: list[xr.DataArray], holder: xr.Dataset, time: str) -> xr.Variable | None:
    """The product of the cells' widths along each axis. None if no axis has bounds."""
    bounds = [_bounds(axis, holder, time) for axis in axes]
    edges = [ends.values if ends is not None and ends.shape[-1] == 2 else None for ends in bounds]
    if all(ends is None for ends in edges):
        return None
    areas = xr.Variable((), 1.0)
    for axis, ends in zip(axes, edges, strict=True):
        widths = _spacing(axis, axes) if ends is None else _widths(axis, ends)
        areas = areas * xr.Variable(axis.dims, widths)
    return areas


def _bounds(coordinate: xr.DataArray, holder: xr.Dataset, time: str) -> xr.Variable | None:
    """A coordinate's bounds, with the vertices last, and in degrees if they are angles."""
    own = coordinate.name
    for name in pointer(coordinate.variable, "bounds"), f"{own}_bnds", f"{own}_bounds":
        bounds = holder.variables.get(name)
        if bounds is None or bounds.dtype.kind not in "fiu":
            continue
        bounds = bounds.isel({time: 0}, missing_dims="ignore")
        if bounds.ndim == coordinate.ndim + 1 and set(coordinate.dims) < set(bounds.dims):
            bounds = bounds.transpose(*coordinate.dims, ...)
            values = np.asarray(bounds.values, float)
            values = np.where(np.abs(values) < 1e15, values, np.nan)
            values = np.rad2deg(values) if in_radians(coordinate) else values
            return xr.Variable(bounds.dims, values)
    return None


def areas_from_spacing(frame: Frame) -> Array:
    """``(row, column)`` areas, with each cell reaching halfway to its neighbours.

    Stations have no neighbours along their dimension, and count by the cosine of their latitude.
    An axis that is not a position, such as age or pressure, counts each label alike.
    """
    coords = frame.coords[frame.grid_coords]
    lat, lon = (geographic(coords, side) for side in ("row", "col"))
    if lat is not None and lon is not None and _is_curvilinear(lat, lon):
        east = in_degrees(lon.transpose(*lat.dims))
        return frame.spread(xr.Variable(lat.dims, _curvilinear(in_degrees(lat), east)))
    areas, axes = np.ones(frame.shape[2:]), _axes(coords)
    for axis in axes:
        areas *= frame.spread(xr.Variable(axis.dims, _spacing(axis, axes)))
    return np.nan_to_num(areas)


def _is_curvilinear(lat: xr.DataArray | None, lon: xr.DataArray | None) -> bool:
    if lat is None or lon is None:
        return False
    return lat.ndim == 2 and set(lat.dims) == set(lon.dims) and min(lat.shape) > 1


def _axes(data: xr.DataArray | xr.Dataset) -> list[xr.DataArray]:
    """The latitude and longitude, and any other index that is a position, such as x in metres."""
    found = geographic(data, "row"), geographic(data, "col")
    axes = [each for each in found if each is not None and each.ndim and each.size]
    taken = {dim for axis in axes for dim in axis.dims}
    axes += [data[dim] for dim in data.indexes if dim not in taken and _is_horizontal(data[dim])]
    return [axis for axis in axes if not _passes_the_poles(axis)]


def _is_horizontal(axis: xr.DataArray) -> bool:
    is_projected = str(axis.attrs.get("standard_name")).startswith(("projection_", "grid_"))
    is_length = re.fullmatch(_LENGTHS, str(axis.attrs.get("units")).lower())
    return axis.dtype.kind in "fiu" and bool(
        is_projected or (axis.name in ("x", "y") and is_length)
    )


def _passes_the_poles(axis: xr.DataArray) -> bool:
    """True of a coordinate that is named like latitude, but cannot be one."""
    return _is_latitude(axis) and bool(np.any(np.abs(in_degrees(axis)) > 90.01))


def _is_latitude(axis: xr.DataArray) -> bool:
    """True also of the latitude on a rotated globe."""
    return angle_kind(axis) == "latitude" or axis.attrs.get("standard_name") == "grid_latitude"


def _widths(axis: xr.DataArray, edges: Array) -> Array:
    """The widths of cells from their ``(cell, 2)`` edges. Latitudes are measured by their sines."""
    if _is_latitude(axis):
        edges = np.sin(np.deg2rad(edges.clip(-90, 90)))
    widths = np.abs(edges[..., 1] - edges[..., 0])
    return np.minimum(widths, np.abs(360 - widths)) if angle_kind(axis) == "longitude" else widths


def _spacing(axis: xr.DataArray, axes: list[xr.DataArray]) -> Array:
    """The relative widths of the cells along one axis, from their centres in any order."""
    centres, is_longitude = in_degrees(axis), angle_kind(axis) == "longitude"
    even = np.cos(np.deg2rad(centres)).clip(0) if _is_latitude(axis) else np.ones(axis.shape)
    if not _is_grid_axis(axis, axes) or np.isnan(centres).any():
        return even
    if is_longitude:
        centres = _from_the_west(centres)
    distinct, index = np.unique(centres, return_inverse=True)
    gaps = _without_holes(np.diff(distinct))
    # Single precision makes an even axis slightly uneven.
    if not len(gaps) or np.ptp(gaps) <= max(1e-3 * gaps.min(), 4e-7 * np.abs(distinct).max()):
        return even
    before, after = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
    if is_longitude and (seam := 360 - np.ptp(distinct)) <= _HOLE * max(gaps[0], gaps[-1]):
        before[0] = after[-1] = seam
    return _widths(axis, np.column_stack([distinct - before / 2, distinct + after / 2]))[index]


def _is_grid_axis(axis: xr.DataArray, axes: list[xr.DataArray]) -> bool:
    """Whether a coordinate orders the cells of a grid, as the position of a station does not."""
    if axis.ndim > 1 or sum(axis.dims[0] in other.dims for other in axes) > 1:
        return False
    # Stations may have a latitude and no longitude. A grid's axis is an index, or runs one way.
    is_ordered = len(np.unique(np.sign(np.diff(in_degrees(axis))))) == 1
    return len(axes) > 1 or axis.name in axis.dims or is_ordered


def _from_the_west(longitudes: Array) -> Array:
    """Degrees east of the grid's western edge, which follows its widest gap."""
    around = (longitudes % 360).round(6) % 360
    distinct = np.unique(around)
    west = distinct[np.argmax(np.diff(distinct, prepend=distinct[-1] - 360))]
    return np.asarray((around - west) % 360)


def _without_holes(gaps: Array) -> Array:
    """Shrink a wide gap between two equal ones to their size: cells were left out there."""
    gaps = gaps.copy()
    before, inner, after = gaps[:-2], gaps[1:-1], gaps[2:]
    is_hole = np.isclose(before, after, rtol=0.02) & (inner > _HOLE * before)
    inner[is_hole] = before[is_hole]
    return gaps


def unit_vectors(lat: Array, lon: Array) -> Array:
    """Points on the unit sphere, along a new last axis, from degrees."""
    lat, lon = np.deg2rad(lat), np.deg2rad(lon)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def _polygons(lat: Array, lon: Array) -> Array:
    """The areas on the unit sphere of polygons whose vertices lie along the last axis.

    Each is cut into triangles about its first vertex. A triangle of the unit vectors a, b and c
    has the area 2 atan2(a . (b x c), 1 + a . b + b . c + c . a). Unused vertices may be NaN.
    """
    first, total = unit_vectors(lat[..., 0], lon[..., 0]), np.zeros(lat.shape[:-1])
    for vertex in range(1, lat.shape[-1] - 1):
        second, third = (unit_vectors(lat[..., i], lon[..., i]) for i in (vertex, vertex + 1))
        volume = np.sum(first * np.cross(second, third), axis=-1)
        cosines = np.sum(first * second + second * third + third * first, axis=-1)
        total += np.nan_to_num(2 * np.arctan2(volume, 1 + cosines))
    return np.abs(total)


def _curvilinear(lat: Array, lon: Array) -> Array:
    """The mean of the parallelograms that each centre spans with its neighbours on two axes."""
    centres = unit_vectors(lat, lon)
    total, count = np.zeros((2, *lat.shape))
    for down, across in product(_steps(centres, 0), _steps(centres, 1)):
        area = np.linalg.norm(np.cross(down, across), axis=-1)
        total += np.nan_to_num(area)
        count += ~np.isnan(area)
    return np.asarray(total / np.maximum(count, 1))


def _steps(centres: Array, axis: int) -> list[Array]:
    """The vectors to the previous and to the next centre. NaN at an edge or a jump."""
    steps = [
        np.diff(centres, axis=axis, prepend=np.nan),
        np.diff(centres, axis=axis, append=np.nan),
    ]
    lengths = np.linalg.norm(steps, axis=-1, keepdims=True)
    lengths[lengths == 0] = np.nan
    kept = lengths <= _JUMP * np.fmin(*lengths)
    return list(np.where(kept, steps, np.nan))
