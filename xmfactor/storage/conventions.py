"""What the CF conventions ask of a file, beyond what xarray writes by itself."""

from __future__ import annotations

import re
from collections.abc import Hashable
from importlib import metadata
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.prepare.axes import geographic

CONVENTIONS = "CF-1.11"
"""64-bit integers, which exact times need, are allowed from CF-1.9."""
_SOURCE = f"xmfactor {metadata.version('xmfactor')}"
_PLACES = {"row": ("latitude", "degrees_north", 90), "col": ("longitude", "degrees_east", 720)}


def conforming(dataset: xr.Dataset, title: str, along: Hashable | None = None) -> xr.Dataset:
    """``dataset`` with the attributes and encodings that make its file pass as CF.

    Given ``along``, coordinates without that dimension keep just the attributes that they have.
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
    """Names and units that coordinates should have, and that their values leave in no doubt."""
    coords = dataset.coords.to_dataset().drop_vars(_bounds_of(dataset).values(), errors="ignore")
    places, lacking = _places(coords), {}
    for name, variable in coords.variables.items():
        wanted = places.get(name, {"long_name": str(name).replace("_", " ")})
        if name in dataset.dims and _is_time(variable):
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
    """An item that shows what an array of text or objects holds."""
    return np.ravel(variable.values)[0] if variable.size and variable.dtype.kind in "OUT" else None


def _holds_dates(variable: xr.Variable) -> bool:
    return variable.dtype.kind == "M" or hasattr(_first(variable), "calendar")


def _is_time(variable: xr.Variable) -> bool:
    return _holds_dates(variable) or " since " in str(variable.attrs.get("units"))


def _share_time_units(stamps: xr.Variable, ends: xr.Variable) -> None:
    """Bounds are stored in their coordinate's units, which must be fine enough for both."""
    if _holds_dates(stamps) and "units" not in stamps.encoding:
        both = xr.Variable("both", np.unique(np.append(stamps.values, ends.values)))
        units = xr.coders.CFDatetimeCoder().encode(both).attrs["units"]
        stamps.encoding["units"] = ends.encoding["units"] = units
