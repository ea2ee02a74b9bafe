"""A variable's values: plain floats, unpacked, in workable chunks and comparable units."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.errors import InputError, InputTypeError
from xmfactor.passes import chunking, lazy
from xmfactor.prepare.netcdf3 import check_complete
from xmfactor.prepare.on_disk import files_behind, is_unread
from xmfactor.prepare.valid_range import RANGE_ATTRS, valid_range

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_LOAD_BYTES = 2**25
"""A file opened with no chunks is read in chunks above this size."""
_CONVERSIONS = {
    "c": "Choose a real quantity, such as: abs(data).",
    "M": "Count days from a date: (data - np.datetime64('1970')) / np.timedelta64(1, 'D').",
}
_SYMBOLS = {
    word + plural: symbol
    for symbol, words in {
        "c": "celsius",
        "k": "kelvin",
        "m": "meter metre",
        "mm": "millimeter millimetre",
        "s": "second sec",
        "d": "day",
        "pa": "pascal",
        "hpa": "hectopascal millibar mbar mb",
        "%": "percent",
    }.items()
    for word in words.split()
    for plural in ("", "s")
}
"""The symbols of units that files often spell out."""


def readable(array: xr.DataArray, time: str) -> xr.DataArray:
    """The same field as floats with NaN for all that is missing, in workable chunks if lazy."""
    if array.dtype.kind not in "fiubm":
        advice = _CONVERSIONS.get(array.dtype.kind, "Convert it: data.astype(float).")
        raise InputTypeError(f"The field must hold real numbers, not {array.dtype}. {advice}")
    if not array.size:
        raise InputError(f"The field is empty: its sizes are {dict(array.sizes)}.")
    array = dequantified(array)
    for path in files_behind(array):
        check_complete(path)
    return _decoded(array, _well_chunked(array, time))


def _decoded(array: xr.DataArray, stored: xr.Variable) -> xr.DataArray:
    variable = _unpacked(stored)
    values, attrs = variable.data, {k: v for k, v in variable.attrs.items() if k not in RANGE_ATTRS}
    limits = valid_range(variable.attrs, variable.encoding)
    if variable.dtype.kind == "m":
        values, attrs["units"] = values / np.timedelta64(1, "D"), "days"
        stored_in = pd.Timedelta(1, variable.encoding.get("units", "days"))
        limits = limits and limits.times(stored_in / pd.Timedelta(days=1))
    values = lazy.floating(values)
    result = array.copy(deep=False, data=lazy.mapped(limits.mask, values) if limits else values)
    result.attrs, result.encoding = attrs, {}
    return result


def readable_in_bands(array: xr.DataArray, time: str) -> xr.DataArray | None:
    """``readable`` in chunks of many steps, if ``array`` is a file that is as cheap to read so."""
    # Without its encoding, a file might hold compressed steps, each unpacked anew for every band.
    known = array.encoding.get("contiguous") or _on_disk(array)
    if not known or array.nbytes <= _LOAD_BYTES:
        return None
    variable = _well_chunked(dequantified(array), time)
    if variable.chunks is None:
        return None
    bands: Any = chunking.in_bands(variable.data, _on_disk(array), array.dims.index(time))
    return None if bands is None else _decoded(array, variable.copy(deep=False, data=bands))


def dequantified(array: xr.DataArray) -> xr.DataArray:
    """A pint quantity's numbers, with its units as an attribute. Other arrays are left alone."""
    quantity: Any = None if is_unread(array.variable) else array.data
    if not (hasattr(quantity, "magnitude") and hasattr(quantity, "units")):
        return array
    plain = array.copy(deep=False, data=quantity.magnitude)
    return plain.assign_attrs(units=format(quantity.units, "~C") or "1")


def _well_chunked(array: xr.DataArray, time: str) -> xr.Variable:
    variable = array.variable
    if variable.chunks is not None:
        # A slice with no encoding is one of ours, such as a layer that is read with the others.
        axis, sliced = array.dims.index(time), bool(array.encoding)
        chunked: Any = chunking.mend_chunks(variable.data, _on_disk(array), axis, sliced)
        return variable.copy(deep=False, data=chunked)
    if array.nbytes > _LOAD_BYTES and is_unread(variable):
        return in_file_chunks(array, time).variable
    return variable


def _unpacked(variable: xr.Variable) -> xr.Variable:
    """For a file that was opened with ``mask_and_scale=False``."""
    if not any(key in variable.attrs for key in _PACKING):
        return variable
    packed = xr.Dataset({"field": (variable.dims, variable.data, variable.attrs)})
    decoded = xr.decode_cf(packed, decode_times=False, decode_coords=False, decode_timedelta=False)
    return decoded["field"].variable


def _on_disk(array: xr.DataArray) -> dict[int, int]:
    preferred = array.encoding.get("preferred_chunks") or {}
    return {axis: preferred[dim] for axis, dim in enumerate(array.dims) if dim in preferred}


def in_file_chunks(array: xr.DataArray, time: str) -> xr.DataArray:
    """A field that is still on disk, in Dask chunks that suit its file."""
    axis = array.dims.index(time)
    sizes = chunking.file_chunks(array.shape, array.dtype.itemsize, _on_disk(array), axis)
    chunked = array.variable.chunk(dict(zip(array.dims, sizes, strict=True)))
    return array.copy(deep=False, data=chunked.data)


def same_units(first: object, second: object) -> bool:
    """Units that are not stated agree with any."""
    return not (first and second) or _spelling(str(first)) == _spelling(str(second))


def _spelling(units: str) -> str:
    """One spelling for "m/s", "m s**-1" and "metres per second"."""
    text = units.lower().replace("°", "deg").replace(" per ", "/")
    text = re.sub("[a-z]+", lambda word: _SYMBOLS.get(word[0], word[0]), text)
    text = re.sub(r"/\s*([a-z]+)[*^]*(\d?)", lambda m: f"{m[1]}-{m[2] or 1}", text)
    text = "".join(c for c in text if c.isalnum() or c in "-/%")
    return re.sub("degrees?", "deg", text).removeprefix("deg") or "deg"
