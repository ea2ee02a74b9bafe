"""An xarray object as a frame of labels and a ``(member, time, row, column)`` array."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.numerics.types import Array
from xmfactor.passes import lazy
from xmfactor.passes.reader import Values
from xmfactor.prepare.alignment import align_labels
from xmfactor.prepare.areas import with_areas
from xmfactor.prepare.axes import Dims, as_dataset, find_dims, find_field, find_time, role
from xmfactor.prepare.coordinates import (
    mapping_names,
    on_own_steps,
    only_counts,
    stacked_dims,
    with_dates,
    with_fixed_grid,
    with_grid_mapping,
    with_plain_indexes,
)
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.values import is_stored_raw, readable, readable_in_bands
from xmfactor.time.axis import time_order, with_bounds
from xmfactor.time.codec import is_dated

_BANDS = "xmfactor: the values in bands"


@dataclass(frozen=True)
class Field:
    """A field's labels, and its ``(member, time, row, column)`` values in memory or in Dask."""

    frame: Frame
    values: Values
    bands: Values | None = None
    """The same values in chunks of many steps and few rows, which suit sums over time."""
    is_new: bool = False
    """Whether it was given to an existing fit, which then checks the values as it reads them."""
    is_raw: bool = False
    """Whether it is stored as plain floats, which are as quick to read again as to keep."""

    def at(self, steps: Array) -> Field:
        """The steps at these positions."""
        bands = None if self.bands is None else lazy.take(self.bands, steps, 1)
        return Field(
            self.frame.at(steps), lazy.take(self.values, steps, 1), bands, self.is_new, self.is_raw
        )


def open_field(
    data: object,
    var: str | None = None,
    row_dim: str | None = None,
    col_dim: str | None = None,
    time_dim: str | None = None,
    member_dim: str | None = None,
) -> Field:
    """Find the field and its axes, and sort its steps. The arguments are those of ``fit``."""
    data = as_dataset(data)
    array = with_plain_indexes(find_field(data, var, (row_dim, col_dim, time_dim, member_dim)))
    dims = find_dims(array, row_dim, col_dim, time_dim, member_dim)
    array = with_areas(with_grid_mapping(with_fixed_grid(array, dims.time), data), data, dims.time)
    values = readable(array, dims.time)
    bands = readable_in_bands(array, dims.time)
    is_raw, array = is_stored_raw(array, dims.time), with_dates(values, data, dims.time)
    if bands is not None:
        # As a coordinate, they follow every selection that is made of the values.
        array = array.assign_coords({_BANDS: (bands.dims, bands.data)})
    return replace(_arranged(array, data, dims), is_raw=is_raw)


def _arranged(array: xr.DataArray, data: object, dims: Dims) -> Field:
    """Sort the steps, and split ``array`` into its labels and its values."""
    array = with_bounds(array, data, dims.time)
    array = in_time_order(array.isel({d: 0 for d in array.dims if d not in dims}), dims.time)
    array = on_own_steps(array, dims.time)
    order = [dim for dim in dims if dim in array.dims]
    axes = tuple(slice(None) if dim in array.dims else None for dim in dims)
    layouts = [array, array[_BANDS]] if _BANDS in array.coords else [array]
    frame = Frame.of(array.drop_vars(_BANDS, errors="ignore"), dims)
    return Field(frame, *(each.variable.transpose(*order).data[axes] for each in layouts))


def in_time_order(array: xr.DataArray, time: str) -> xr.DataArray:
    """``array`` with its steps sorted, copied only if a slice cannot do that."""
    if time not in array.coords:
        return array
    order = time_order(array[time])
    steps = np.diff(order)
    if np.all(steps == 1):
        return array
    return array.isel({time: slice(None, None, -1) if np.all(steps == -1) else order})


def open_like(data: object, frame: Frame) -> Field:
    """Other data on the grid of ``frame``, put in its order and given its grid coordinates."""
    data = as_dataset(data)
    named = isinstance(data, xr.Dataset) and frame.name in data.data_vars
    array = with_plain_indexes(find_field(data, frame.name if named else None, ()))
    if not set(frame.grid) <= set(array.dims):
        raise InputError(
            f"The fit's grid has the dimensions {tuple(frame.grid)}, but the new data has "
            f"{array.dims}. Rename them, or interpolate it onto the fit's grid."
        )
    array, data, time = _with_time_dimension(array, data, frame)
    member = frame.dims.member if frame.dims.member in array.dims else None
    dims = frame.dims._replace(member=member, time=time)
    if extra := [dim for dim in array.dims if dim not in dims and array.sizes[dim] > 1]:
        raise InputError(
            f"The new data has an extra dimension {extra[0]!r}, which the fit's field did not. "
            f"Select one with data.isel({{{extra[0]!r}: 0}})."
        )
    array = with_fixed_grid(dated_like(readable(array, time), data, time, frame), time)
    array = align_labels(array, frame.coords, frame.grid, "new data")
    ours = [*frame.grid_coords, *mapping_names(frame.attrs.get("grid_mapping", ""))]
    stacked = [dim for dim in stacked_dims(array) if dim in frame.grid]
    array = array.reset_index(stacked).assign_coords({n: frame.coords[n].variable for n in ours})
    return _arranged(array, data, dims)


def _with_time_dimension(
    array: xr.DataArray, data: Any, frame: Frame
) -> tuple[xr.DataArray, object, str]:
    """The array, its Dataset and the name of its time dimension, which a single step is given."""
    member, time, row, col = frame.dims
    if time in array.dims:
        return array, data, time
    if time in array.coords:
        is_step = isinstance(data, xr.Dataset) and time not in data.dims
        return array.expand_dims(time), data.expand_dims(time) if is_step else data, time
    if any(role(array, dim) == "time" for dim in array.dims if dim not in frame.dims):
        return array, data, find_time(array, None, row, col, member)
    dates = {
        n: c.variable.set_dims(time) for n, c in array.coords.items() if not c.ndim and is_dated(c)
    }
    return array.expand_dims(time).assign_coords(dates), None, time


def dated_like(array: xr.DataArray, data: object, time: str, frame: Frame) -> xr.DataArray:
    """``with_dates``, unless the field of ``frame`` had no dates and only numbered its steps."""
    return array if only_counts(frame.time) else with_dates(array, data, time)
