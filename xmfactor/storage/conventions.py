"""Datasets in a form that NetCDF and Zarr can hold and that follows the CF conventions."""

from __future__ import annotations

import re
from collections.abc import Hashable
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import geographic, renamings
from xmfactor.storage import files
from xmfactor.time.codec import zone_name, zoned

CONVENTIONS = "CF-1.11"
"""64-bit integers, which exact times need, are allowed from CF-1.9."""
_SOURCE = f"xmfactor {metadata.version('xmfactor')}"
_PLACES = {"row": ("latitude", "degrees_north", 90), "col": ("longitude", "degrees_east", 720)}
"""Each side's standard name, its units, and the largest value that can be in degrees."""
_INTERPRETED = ("coordinates", "dtype", "scale_factor", "add_offset", "NAME", "CLASS")
"""Attributes that xarray or the NetCDF library would act on, or refuse."""


def write_result(result: xr.Dataset | xr.DataTree, title: str, path: files.PathLike) -> None:
    """Write a forecast, modes or scores as a CF file. A tree's children become groups."""
    groups = {}
    if isinstance(result, xr.DataTree):
        renamed = legal_names(xr.Dataset(dict.fromkeys(result.children, 0)))
        for name, child in result.children.items():
            groups[renamed.get(name, name)] = _writable(child.to_dataset(), title)
        # A root with only coordinates would repeat its children's, without their bounds.
        result = result.to_dataset() if result.data_vars else xr.Dataset(attrs=result.attrs)
    files.write(_writable(result, title), path, groups)


def _writable(dataset: xr.Dataset, title: str) -> xr.Dataset:
    """A result with labels and names that a file can hold. Numeric times keep their units."""
    stored = {name: storable(variable) for name, variable in dataset.coords.variables.items()}
    changed = {name: variable for name, (variable, kind) in stored.items() if kind != "numbers"}
    dataset = dataset.assign_coords(changed)
    return conforming(dataset.rename(legal_names(dataset)), title)


def conforming(dataset: xr.Dataset, title: str, along: Hashable | None = None) -> xr.Dataset:
    """A copy of ``dataset`` with the attributes and encodings that CF asks of its file.

    Args:
        dataset: Any result.
        title: The global attribute ``title``, unless the dataset has one.
        along: Add attributes only to the coordinates along this dimension. By default, to all.
    """
    dataset = dataset.copy()
    for name, attrs in lacking_attrs(dataset).items():
        if along is None or along in dataset.variables[name].dims:
            dataset.variables[name].attrs.update(attrs)
    bounds = _bounds_of(dataset)
    for name, variable in dataset.variables.items():
        if name in dataset.dims or name in bounds.values():
            variable.encoding["_FillValue"] = None
        if name in dataset.dims and isinstance(_first(variable), str):
            # A coordinate variable must be numeric. As characters, text is a label instead.
            variable.encoding |= {"dtype": "S1", "char_dim_name": f"{name}_characters"}
        if variable.attrs.get("standard_name") == "unknown":  # as cfgrib writes it
            del variable.attrs["standard_name"]
    for name, ends in bounds.items():
        _share_time_units(dataset.variables[name], dataset.variables[ends])
    dataset.attrs = {"Conventions": CONVENTIONS, "title": title, "source": _SOURCE} | dataset.attrs
    return dataset


def _bounds_of(dataset: xr.Dataset) -> dict[Hashable, str]:
    """The names of the bounds that are present, by the name of their coordinate."""
    named = {name: str(v.attrs.get("bounds")) for name, v in dataset.variables.items()}
    return {name: ends for name, ends in named.items() if ends in dataset.variables}


def lacking_attrs(dataset: xr.Dataset) -> dict[Hashable, dict[str, str]]:
    """By coordinate, the CF attributes that it lacks and that its values leave in no doubt."""
    coords = dataset.coords.to_dataset().drop_vars(_bounds_of(dataset).values(), errors="ignore")
    places, lacking = _places(coords), {}
    for name, variable in coords.variables.items():
        wanted = places.get(name, {"long_name": str(name).replace("_", " ")})
        counts_from_date = " since " in str(variable.attrs.get("units"))
        if name in dataset.dims and (counts_from_date or _holds_dates(variable)):
            wanted = {"standard_name": "time"}
        absent = {key: text for key, text in wanted.items() if key not in variable.attrs}
        if "standard_name" in variable.attrs:
            absent.pop("long_name", None)
        if absent:
            lacking[name] = absent
    return lacking


def _places(coords: xr.Dataset) -> dict[Hashable, dict[str, str]]:
    """CF's description of the latitude and the longitude, if they are in degrees."""
    places = {}
    for side, (word, units, limit) in _PLACES.items():
        place = geographic(coords, side)
        if place is None or (np.abs(place.values) > limit).any():
            continue
        if re.match("degrees?_?[NEne]", str(place.attrs.get("units", units))):
            places[place.name] = {"standard_name": word, "units": units}
    return places


def _first(variable: xr.Variable) -> Any:
    """The first item of an array of text or objects, to show its type. None for other arrays."""
    return np.ravel(variable.values)[0] if variable.size and variable.dtype.kind in "OUT" else None


def _holds_dates(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "M" or hasattr(_first(variable), "calendar")


def _share_time_units(stamps: xr.Variable, ends: xr.Variable) -> None:
    """Give dates and their bounds the same units, fine enough for both, as CF requires."""
    if _holds_dates(stamps) and "units" not in stamps.encoding:
        both = xr.Variable("both", np.unique(np.append(stamps.values, ends.values)))
        units = xr.coders.CFDatetimeCoder().encode(both).attrs["units"]
        stamps.encoding["units"] = ends.encoding["units"] = units


def legal_names(dataset: xr.Dataset) -> dict[Hashable, str]:
    """Replacements for the names, such as ``B/M``, that a NetCDF file cannot hold."""
    return renamings(dataset, r"^\W|[^\w.@+-]")


def storable(variable: xr.Variable) -> tuple[xr.Variable, str]:
    """A coordinate in a type that a file can hold.

    Returns:
        The coordinate, and its kind: a note such as "period M" or "cftime" from which ``decoded``
        and ``restored`` get its own type back. The kind is empty if nothing need be undone.
    """
    values, kind = _plain_values(variable)
    attrs = {
        key: _attribute(value)
        for key, value in variable.attrs.items()
        if value is not None and re.fullmatch(r"[^\W_][\w .-]*", str(key))
        if key not in _INTERPRETED and not (kind and key in ("units", "calendar"))
    }
    if not kind and "units" in attrs and values.dtype.kind in "fiu":
        kind = "numbers"
    if " since " in str(attrs.get("units")):
        # Units that xarray could not decode must not stop it from opening this file.
        attrs["undecoded_units"] = attrs.pop("units")
    return xr.Variable(variable.dims, values.reshape(variable.shape).copy(), attrs), kind


def _plain_values(variable: xr.Variable) -> tuple[Array, str]:
    """The flattened values as dates, numbers or text, and the coordinate's kind."""
    if (stamps := zoned(variable)) is not None:
        values = stamps.tz_convert(None).values
        return values, f"{values.dtype} {zone_name(stamps)}"
    values = np.ravel(variable.values)
    first = values[0] if values.size else None
    if isinstance(first, pd.Period):
        starts = pd.PeriodIndex(values).to_timestamp().values.astype("M8[us]")
        return starts, f"period {first.freqstr}"
    if hasattr(first, "calendar"):
        return values, "cftime"
    if values.dtype.kind == "O":
        inferred = np.asarray(pd.Series(values).infer_objects())
        values = np.array([_text(v) for v in values]) if inferred.dtype.kind == "O" else inferred
    if values.dtype.kind in "ST":
        values = np.array([_text(value) for value in values])
    return values, str(values.dtype) if values.dtype.kind in "Mm" else ""


def _text(label: object) -> str:
    return label.decode(errors="replace") if isinstance(label, bytes) else str(label)


def _attribute(value: Any) -> Any:
    """``value`` if a file can hold it as an attribute, and else its text."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    items = np.asarray(value, object)
    flat = items.ndim <= 1 and items.size and all(np.isscalar(item) for item in items.flat)
    return value if flat and np.asarray(value).dtype.kind in "fiuU" else str(value)


def decoded(raw: xr.Variable, kind: str) -> xr.Variable:
    """What ``storable`` returned, from a variable that was read with times as numbers."""
    kind = kind.partition(" ")[0]
    raw = raw.to_base_variable()
    if kind.startswith(("cftime", "datetime64", "period")):
        unit: Any = np.datetime_data(kind)[0] if kind.startswith("datetime64") else "us"
        raw = xr.coders.CFDatetimeCoder(use_cftime=kind == "cftime", time_unit=unit).decode(raw)
    values, attrs = raw.values, dict(raw.attrs)
    if kind.startswith("timedelta64"):
        durations = pd.to_timedelta(values.ravel(), attrs.pop("units"))
        values = durations.values.astype(kind).reshape(values.shape)
        attrs.pop("dtype", None)
    elif values.dtype.kind in "OT" and kind != "cftime":
        values = np.array(values.tolist(), str)
    return xr.Variable(raw.dims, values, attrs)


def restored(stored: xr.Variable, dims: tuple[Hashable, ...], kind: str) -> xr.Variable:
    """The coordinate that was given to ``storable``, on the dimensions ``dims``."""
    kind, _, detail = kind.partition(" ")
    values: Any = stored.values
    attrs = dict(stored.attrs)
    if "undecoded_units" in attrs:
        attrs["units"] = attrs.pop("undecoded_units")
    if kind == "period":
        periods = pd.DatetimeIndex(values.ravel()).to_period(detail)
        values = periods if len(dims) == 1 else np.asarray(periods).reshape(values.shape)
    elif detail:
        return xr.IndexVariable(dims, pd.DatetimeIndex(values, tz="UTC").tz_convert(detail), attrs)
    return xr.Variable(dims, values, attrs)
