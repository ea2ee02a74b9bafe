"""An xarray object as a frame of labels and a ``(member, time, row, column)`` array."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from xmfactor.core.lags import as_index
from xmfactor.core.linalg import Array
from xmfactor.errors import InputError, InputTypeError
from xmfactor.passes import chunking, lazy
from xmfactor.passes.reader import Values
from xmfactor.prepare.axes import Dims, find_dims, find_field, find_time, role
from xmfactor.prepare.clock import time_order
from xmfactor.prepare.frame import Frame

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset")
_LOAD_BYTES = 2**25
"""A file opened with no chunks is read in chunks above this size."""


@dataclass(frozen=True)
class Field:
    frame: Frame
    values: Values

    def at(self, steps: Array) -> Field:
        return Field(self.frame.at(steps), lazy.take(self.values, steps, 1))


def open_field(
    data: object,
    var: str | None = None,
    row_dim: str | None = None,
    col_dim: str | None = None,
    time_dim: str | None = None,
    member_dim: str | None = None,
) -> Field:
    """Find the field and its axes, and sort its steps."""
    array = find_field(data, var, (row_dim, col_dim, time_dim, member_dim))
    dims = find_dims(array, row_dim, col_dim, time_dim, member_dim)
    return _arranged(readable(array, dims.time), dims)


def _arranged(array: xr.DataArray, dims: Dims) -> Field:
    array = in_time_order(array.isel({d: 0 for d in array.dims if d not in dims}), dims.time)
    values = array.variable.transpose(*(dim for dim in dims if dim is not None)).data
    return Field(Frame.of(array, dims), values if dims.member else values[None])


def in_time_order(array: xr.DataArray, time: str) -> xr.DataArray:
    if time not in array.coords:
        return array
    order = time_order(array[time])
    steps = np.diff(order)
    if np.all(steps == 1):
        return array
    return array.isel({time: slice(None, None, -1) if np.all(steps == -1) else order})


def readable(array: xr.DataArray, time: str) -> xr.DataArray:
    """The same field as floats, unpacked, and in workable chunks if it is still on disk."""
    if array.dtype.kind not in "fiub":
        raise InputTypeError(
            f"The field must hold real numbers, not {array.dtype}. Convert it with .astype(float)."
        )
    if not array.size:
        raise InputError(f"The field is empty: its sizes are {dict(array.sizes)}.")
    preferred = array.encoding.get("preferred_chunks") or {}
    on_disk = {axis: preferred[dim] for axis, dim in enumerate(array.dims) if dim in preferred}
    axis, variable = array.dims.index(time), array.variable
    if variable.chunks is not None:
        variable = variable.copy(data=chunking.mend_chunks(variable.data, on_disk, axis))
    elif array.nbytes > _LOAD_BYTES and not variable._in_memory:
        chunks = chunking.file_chunks(array.shape, array.dtype.itemsize, on_disk, axis)
        variable = variable.chunk(dict(zip(array.dims, chunks, strict=True)))
    if any(key in variable.attrs for key in _PACKING):
        packed = xr.Variable(variable.dims, variable.data, variable.attrs)
        options = dict.fromkeys(("decode_times", "decode_coords", "decode_timedelta"), False)
        variable = xr.decode_cf(xr.Dataset({"field": packed}), **options)["field"].variable  # type: ignore[arg-type]
    result = array.copy(deep=False, data=lazy.floating(variable.data))
    result.attrs, result.encoding = dict(variable.attrs), {}
    return result


def open_like(data: object, frame: Frame) -> Field:
    """Other data on the grid of ``frame``, aligned with it by label."""
    member, time, row, col = frame.dims
    named = isinstance(data, xr.Dataset) and frame.name in data.data_vars
    array = find_field(data, frame.name if named else None, ())
    for dim in (row, col):
        if dim not in array.dims:
            raise InputError(
                f"The fit's grid has the dimensions {(row, col)}, but the new data has "
                f"{array.dims}. Rename them, or interpolate it onto the fit's grid."
            )
    others = [dim for dim in array.dims if dim not in (row, col, member, time)]
    if time not in array.dims:
        timed = time not in array.coords and any(role(array, dim) == "time" for dim in others)
        time = find_time(array, None, row, col, member) if timed else time
        array = array if timed else array.expand_dims(time)
    dims = find_dims(array, row, col, time, member if member in array.dims else None)
    ours, theirs = frame.attrs.get("units"), array.attrs.get("units")
    if ours and theirs and _spelling(ours) != _spelling(str(theirs)):
        raise InputError(
            f"The fit's field is in {ours!r}, but the new data is in {theirs!r}. Convert it, or "
            f"if these mean the same, say so: data.assign_attrs(units={ours!r})."
        )
    field = _arranged(align_grid(readable(array, time), frame, "new data"), dims)
    return replace(field, frame=replace(field.frame, name=frame.name, attrs=frame.attrs))


def _spelling(units: str) -> str:
    text = "".join(c for c in units.lower() if c.isalnum() or c in "-/%")
    return text.replace("degrees", "deg").replace("degree", "deg").replace("celsius", "c")


def align_grid(array: xr.DataArray, frame: Frame, what: str) -> xr.DataArray:
    """Reorder rows and columns to match ``frame``. A different grid is an error."""
    for dim, size in zip(frame.dims[2:], frame.shape[2:], strict=True):
        if dim not in array.dims:
            continue
        order: Array | None = np.arange(size)
        if array.sizes[dim] != size:
            order = None
        elif dim in array.coords and dim in frame.coords:
            order = _matching(array[dim].values, frame.coords[dim].values)
        if order is None:
            raise InputError(
                f"The {what} is on a different grid: {dim!r} has {_extent(array[dim])}, but the "
                f"field has {_extent(frame.coords[dim]) if dim in frame.coords else size}. "
                "Select or interpolate it onto the same grid."
            )
        array = array.isel({dim: as_index(order)})
    for name, ours in frame.coords.variables.items():
        if name in array.coords and set(ours.dims) == set(frame.dims[2:]) == set(array[name].dims):
            theirs = array[name].variable.transpose(*ours.dims).values
            placed = ours.dtype.kind == "f" and role(frame.coords, name) in ("row", "col")
            if placed and np.nanmax(np.abs(theirs - ours.values)) > 1e-3:
                raise InputError(
                    f"The {what} is on a different grid: its {name!r} differs from the field's. "
                    "Select or interpolate it onto the same grid."
                )
    return array


def _matching(theirs: Array, ours: Array) -> Array | None:
    """Where each of our labels is among theirs, allowing for single-precision storage."""
    numeric = theirs.dtype.kind in "fiu" and ours.dtype.kind in "fiu"
    if not numeric:
        theirs, ours = theirs.astype(str), ours.astype(str)
    order = np.argsort(theirs, kind="stable")[np.argsort(np.argsort(ours, kind="stable"))]
    if not numeric:
        return order if np.array_equal(theirs[order], ours) else None
    spacing = np.min(np.diff(np.unique(ours.astype(float))), initial=np.inf)
    slack = min(1e-6 * np.nanmax(np.abs(ours)), spacing / 10)
    return order if np.allclose(theirs[order], ours, 0, slack, equal_nan=True) else None


def _extent(labels: xr.DataArray) -> str:
    return f"{labels.size} labels from {labels.values[0]} to {labels.values[-1]}"
