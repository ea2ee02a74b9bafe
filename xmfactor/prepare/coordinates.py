"""Coordinates as files write them, put in the form that the rest of the package expects."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

from xmfactor.errors import InputError
from xmfactor.prepare.axes import pointer, role
from xmfactor.time.axis import is_bunched, read_at_once
from xmfactor.time.codec import DATES_FROM, codec_of

Data = TypeVar("Data", xr.DataArray, xr.Dataset)

OWN_INDEX = "xmfactor_index"
"""The coordinate that keeps the input's step numbers while dates replace them as the index."""
_MAPPING_ATTRS = {"grid_mapping_name", "crs_wkt", "spatial_ref"}


def with_plain_indexes(array: xr.DataArray) -> xr.DataArray:
    """``array`` with pandas indexes in place of special ones, such as trees of points or ranges."""
    special = [n for n, i in array.xindexes.items() if not isinstance(i, PandasIndex)]
    if not special:
        return array
    plain = {name: (array[name].dims, array[name].values, array[name].attrs) for name in special}
    return array.drop_vars(special).assign_coords(plain)


def stacked_dims(data: xr.DataArray | xr.Dataset) -> list[Hashable]:
    """The dimensions that have a MultiIndex."""
    return [dim for dim in data.dims if dim in data.xindexes and data.xindexes.is_multi(dim)]


def with_grid_mapping(array: xr.DataArray, data: object) -> xr.DataArray:
    """``array`` with the grid mapping that it names in the Dataset ``data``, as a coordinate."""
    holder = data if isinstance(data, xr.Dataset) else array.coords.to_dataset()
    for name in mapping_names(grid_mapping(array.variable, holder)):
        # Only its attributes matter. open_mfdataset may have repeated it along time.
        mapping = holder.variables[name]
        if name not in array.coords or mapping.ndim:
            array = array.assign_coords({name: ((), np.int32(0), mapping.attrs)})
    return array


def grid_mapping(field: xr.Variable, holder: xr.Dataset) -> str:
    """The field's CF ``grid_mapping`` attribute, if ``holder`` has what it names. Else empty.

    Arithmetic may drop the attribute: a lone grid mapping in ``holder`` is then the field's.
    """
    named = pointer(field, "grid_mapping")
    if named and all(name in holder.variables for name in mapping_names(named)):
        return named
    found = [n for n, v in holder.variables.items() if _MAPPING_ATTRS.intersection(v.attrs)]
    return str(found[0]) if len(found) == 1 and not named else ""


def mapping_names(attribute: str) -> list[str]:
    """What a ``grid_mapping`` attribute names. Its long form is "one: x y two: lat lon"."""
    return re.findall(r"(\S+):", attribute) or attribute.split()


def with_dates(data: Data, holder: object, time: str) -> Data:
    """Index ``time`` by dates that lie beside it, as WRF's do, if it has no times of its own.

    They may be a coordinate, or a variable of the Dataset ``holder``.
    """
    if time in data.coords and not only_counts(data[time]):
        return data
    found = _dates_beside(holder.variables if isinstance(holder, xr.Dataset) else {}, time)
    found |= _dates_beside(data.coords.variables, time)
    if not found:
        return data
    # A forecast has the time of its issue too. The time that it is valid for comes first.
    name = min(found, key=lambda name: _preference(name, found[name]))
    dates = found[name]
    coords: dict[Hashable, xr.Variable] = {time: dates.copy()}
    coords[time].attrs = {**dates.attrs, DATES_FROM: str(name)}
    if time in data.coords:
        coords[OWN_INDEX] = data[time].variable.to_base_variable()
    if isinstance(data, xr.DataArray):
        coords[name] = dates
    return data.assign_coords(coords)


def only_counts(time: xr.DataArray) -> bool:
    """Whether the stamps are numbers with no units of time."""
    return time.dtype.kind in "iuf" and not codec_of(time).timed


def _dates_beside(variables: Mapping[Any, xr.Variable], time: str) -> dict[Hashable, xr.Variable]:
    """The variables along ``time`` that give each step a date of its own."""
    found = {}
    for name, variable in variables.items():
        if variable.dims != (time,) or name == time or str(name).startswith("xmfactor_"):
            continue
        if role(xr.Dataset(coords={name: variable}), name) != "time":
            continue
        dates = read_at_once(variable, time)
        with suppress(InputError):
            codec = codec_of(xr.Dataset(coords={name: dates})[name])
            # Files that overlap repeat a few dates. The date of a run repeats throughout.
            if codec.calendar is not None and 2 * len(np.unique(codec.numbers)) > dates.size:
                found[name] = dates
    return found


def _preference(name: Hashable, variable: xr.Variable) -> int:
    standard = variable.attrs.get("standard_name")
    if standard == "time" or "valid" in str(name).lower():
        return 0
    return 2 if standard or any(word in str(name).lower() for word in ("ref", "init")) else 1


def with_own_index(data: Data, time: str) -> Data:
    """Undo ``with_dates``."""
    if time not in data.coords or DATES_FROM not in data[time].attrs:
        return data
    if OWN_INDEX not in data.coords:
        return data.drop_vars(time)
    return data.assign_coords({time: data[OWN_INDEX].variable}).drop_vars(OWN_INDEX)


def with_fixed_grid(array: xr.DataArray, time: str) -> xr.DataArray:
    """Latitudes and longitudes that only repeat along time, without that dimension.

    Three steps are compared, as reading them all could cost as much as reading the field.
    """
    if not array.size:
        return array
    steps = np.unique([0, array.sizes[time] // 2, array.sizes[time] - 1])
    fixed = {}
    for name, coordinate in array.coords.variables.items():
        if time in coordinate.dims and coordinate.ndim > 1 and role(array, name) in ("row", "col"):
            some = coordinate.isel({time: steps}).compute()
            if some.broadcast_equals(first := some.isel({time: 0})):
                fixed[name] = first
    return array.assign_coords(fixed)


def on_own_steps(array: xr.DataArray, time: str) -> xr.DataArray:
    """Drop the empty steps that a monthly variable gains in a merge with one stamped otherwise.

    Stamps a few hours or days apart show such a merge, and the data is then read to find the
    empty steps. Stamps on the 1st and the 15th could also be half months, which do not justify a
    read: those are checked only if the data is in memory.
    """
    if time not in array.coords or (codec := codec_of(array[time])).calendar is None:
        return array
    months, bunched = codec.calendar.split(codec.numbers)[0], is_bunched(codec)
    twice_a_month = 1.5 < len(months) / len(np.unique(months)) <= 3
    if not (bunched or (twice_a_month and array.chunks is None)):
        return array
    held = array.notnull().any([dim for dim in array.dims if dim != time]).values
    monthly = bunched or len(np.unique(months[held])) == held.sum()
    return array.isel({time: np.flatnonzero(held)}) if monthly and held.any() else array
