"""A variable's values: plain floats, unpacked, in workable chunks and comparable units."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.cells.screening import ValidRange
from xmfactor.errors import InputError, InputTypeError
from xmfactor.numerics.types import Array
from xmfactor.passes import chunking, lazy
from xmfactor.prepare.on_disk import check_complete, files_behind, is_unread

_PACKING = ("_FillValue", "missing_value", "scale_factor", "add_offset", "_Unsigned")
_RANGE = ("valid_range", "valid_min", "valid_max")
_LOAD_BYTES = 2**25
"""A memory budget: a larger variable is read in chunks, even if it was opened without any."""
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


def _decoded(array: xr.DataArray, variable: xr.Variable) -> xr.DataArray:
    """``array`` with the values of ``variable``, unpacked and masked outside their valid range."""
    if any(key in variable.attrs for key in _PACKING):  # Opened with mask_and_scale=False.
        packed = xr.Dataset({"field": (variable.dims, variable.data, variable.attrs)})
        variable = xr.decode_cf(
            packed, decode_times=False, decode_coords=False, decode_timedelta=False
        ).variables["field"]
    values, attrs = variable.data, {k: v for k, v in variable.attrs.items() if k not in _RANGE}
    limits = _valid_range(variable.attrs, variable.encoding)
    if variable.dtype.kind == "m":
        values, attrs["units"] = values / np.timedelta64(1, "D"), "days"
        stored_in = pd.Timedelta(1, variable.encoding.get("units", "days"))
        limits = limits and limits.times(stored_in / pd.Timedelta(days=1))
    values = lazy.floating(values)
    result = array.copy(deep=False, data=lazy.mapped(limits.mask, values) if limits else values)
    result.attrs, result.encoding = attrs, {}
    return result


def readable_in_bands(array: xr.DataArray, time: str) -> xr.DataArray | None:
    """As ``readable``, in chunks of many steps and few rows. None unless the file suits them."""
    # Without its encoding, a file might hold compressed steps, each unpacked anew for every band.
    known = array.encoding.get("contiguous") or _on_disk(array)
    if not known or array.nbytes <= _LOAD_BYTES:
        return None
    variable = _well_chunked(dequantified(array), time)
    if variable.chunks is None:
        return None
    bands: Any = chunking.in_bands(variable.data, _on_disk(array), array.dims.index(time))
    return None if bands is None else _decoded(array, variable.copy(deep=False, data=bands))


def is_stored_raw(array: xr.DataArray, time: str) -> bool:
    """Whether it is a plain read of NetCDF variables of floats, each in one uncompressed piece."""
    encoding = array.encoding
    if not (encoding.get("contiguous") and np.dtype(encoding.get("dtype")).kind == "f"):
        return False
    # Arithmetic may have kept the encoding.
    axis = array.dims.index(time)
    return array.chunks is None or chunking.file_sources(array.data, axis) is not None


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
        # An array with no encoding was sliced by this package, such as one layer of several.
        axis, sliced = array.dims.index(time), bool(array.encoding)
        chunked: Any = chunking.mend_chunks(variable.data, _on_disk(array), axis, sliced)
        return variable.copy(deep=False, data=chunked)
    if array.nbytes > _LOAD_BYTES and is_unread(variable):
        return in_file_chunks(array, time).variable
    return variable


def _on_disk(array: xr.DataArray) -> dict[int, int]:
    """The length of the file's own chunks along each axis."""
    preferred = array.encoding.get("preferred_chunks") or {}
    return {axis: preferred[dim] for axis, dim in enumerate(array.dims) if dim in preferred}


def in_file_chunks(array: xr.DataArray, time: str) -> xr.DataArray:
    """A field that is still on disk, in Dask chunks that suit its file."""
    axis = array.dims.index(time)
    sizes = chunking.file_chunks(array.shape, array.dtype.itemsize, _on_disk(array), axis)
    chunked = array.variable.chunk(dict(zip(array.dims, sizes, strict=True)))
    return array.copy(deep=False, data=chunked.data)


def _valid_range(attrs: Mapping[Any, Any], encoding: Mapping[Any, Any]) -> ValidRange | None:
    """The stated range of a decoded variable, whose ``encoding`` says how it was packed.

    The range of packed data should be in packed units and of the packed type (CF conventions,
    section 8.1). Some files state it in unpacked units, and show that by its type.
    """
    ends = _stated_ends(attrs)
    if not ends:
        return None
    stored = np.dtype(encoding.get("dtype", float))
    if stored.kind == "i" and str(encoding.get("_Unsigned")).lower() == "true":
        stored = np.dtype(f"u{stored.itemsize}")
    scale = float(np.ravel(encoding.get("scale_factor", 1))[0])
    offset = float(np.ravel(encoding.get("add_offset", 0))[0])
    limits = [-np.inf, np.inf]
    for side, end in ends.items():
        value, outward = _unpacked_end(end, side, stored, scale, offset)
        limits[outward > 0] = value
    low, high = limits
    # The least and greatest values that the packing can give.
    reach = [-np.inf, np.inf]
    if stored.kind in "iu":
        reach = [np.iinfo(stored).min - 0.5, np.iinfo(stored).max + 0.5]
    reach = sorted(end * scale + offset for end in reach)
    return ValidRange(low, high, *reach) if low <= high else None


def _stated_ends(attrs: Mapping[Any, Any]) -> dict[int, Any]:
    """The lower end under -1, and the upper one under 1."""
    if (both := _numbers(attrs.get("valid_range"), 2)) is not None:
        return {-1: both[0], 1: both[1]}
    single = {-1: _numbers(attrs.get("valid_min"), 1), 1: _numbers(attrs.get("valid_max"), 1)}
    return {side: end[0] for side, end in single.items() if end is not None}


def _numbers(value: object, count: int) -> Array | None:
    """``count`` numbers, also from text such as "0, 100". Anything else states no range."""
    try:
        text = isinstance(value, str)
        numbers = np.array(re.split(r"[\s,]+", str(value).strip("[] ")), float) if text else value
        numbers = np.ravel(np.asarray(numbers))
    except ValueError:
        return None
    usable = numbers.dtype.kind in "fiu" and len(numbers) == count and not np.isnan(numbers).any()
    return numbers if usable else None


def _unpacked_end(
    end: Any, side: int, stored: np.dtype, scale: float, offset: float
) -> tuple[float, float]:
    """One end in unpacked units, and its side there: a negative scale swaps the ends."""
    if stored.kind == "f":
        return float(end) * scale + offset, side * scale
    # Half a packing step of slack keeps a value that is at the limit, however it was rounded.
    if end.dtype.kind == "f":
        return float(end) + side * abs(scale) / 2, side
    if end < 0 and stored.kind == "u" and end.itemsize == stored.itemsize:
        end = end.astype(stored)
    return (float(end) + side / 2) * scale + offset, side * scale


def same_units(first: object, second: object) -> bool:
    """Whether two ``units`` attributes differ only in spelling. A missing one agrees with any."""
    return not (first and second) or _spelling(str(first)) == _spelling(str(second))


def _spelling(units: str) -> str:
    """One spelling for "m/s", "m s**-1" and "metres per second"."""
    text = units.lower().replace("°", "deg").replace(" per ", "/")
    text = re.sub("[a-z]+", lambda word: _SYMBOLS.get(word[0], word[0]), text)
    text = re.sub(r"/\s*([a-z]+)[*^]*(\d?)", lambda m: f"{m[1]}-{m[2] or 1}", text)
    text = "".join(c for c in text if c.isalnum() or c in "-/%")
    return re.sub("degrees?", "deg", text).removeprefix("deg") or "deg"
