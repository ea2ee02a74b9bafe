"""Area weights."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, check_choice
from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import geographic
from xmfactor.prepare.coordinates import with_plain_indexes
from xmfactor.prepare.field import align_grid
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.values import dequantified

Weights: TypeAlias = Literal["coslat"] | xr.DataArray | None

_NEGLIGIBLE = 1e-7
"""Of the largest root weight. A pole's row is raised to this, so that it can be recovered."""
_LARGEST_AREA = 9e19
"""Derived: above the Earth's area in square centimetres, and below the usual fill value."""


def cell_weights(weights: Weights, frame: Frame) -> Array:
    """One weight for each cell. NaN is allowed, for cells that hold no data."""
    if weights is None:
        return np.ones(frame.shape[2:])
    if isinstance(weights, str):
        check_choice("weights", weights, ("coslat",))
        weights = _cosine_of_latitude(frame)
    if not isinstance(weights, xr.DataArray):
        raise InputTypeError(
            f"weights must be 'coslat' or a DataArray of cell areas, not {type(weights).__name__}."
        )
    return _valid_areas(_on_grid(weights, frame), weights.attrs)


def _on_grid(weights: xr.DataArray, frame: Frame) -> Array:
    grid = dict(zip(frame.dims[2:], frame.shape[2:], strict=True))
    weights = with_plain_indexes(dequantified(weights))
    weights = weights.squeeze([d for d in weights.dims if d not in grid and weights.sizes[d] == 1])
    if not set(weights.dims) <= set(grid):
        raise InputError(
            f"weights has the dimensions {weights.dims}, but may only have "
            f"{tuple(dim for dim in grid if dim in frame.order)}."
        )
    if weights.dtype.kind not in "fiub":
        raise InputTypeError(f"weights must hold real numbers, not {weights.dtype}.")
    return align_grid(weights, frame, "weights array").variable.set_dims(grid).values.astype(float)


def _valid_areas(values: Array, attrs: Mapping[Any, Any]) -> Array:
    # Cell areas often hold a fill value over land, which would dwarf every true area.
    fills = [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
    is_fill = np.isin(values, fills) | (np.isfinite(values) & (np.abs(values) > _LARGEST_AREA))
    values = np.where(is_fill, np.nan, values)
    largest = np.max(values, initial=0, where=~np.isnan(values))
    # cos(90 degrees) is slightly negative in single precision.
    if not 0 < largest < np.inf or np.any(values < -1e-6 * largest):
        raise InputError("weights must be finite, none negative, and not all zero.")
    return np.maximum(values, 0)


def _cosine_of_latitude(frame: Frame) -> xr.DataArray:
    latitude = geographic(frame.coords, "row")
    if latitude is None:
        raise InputError(
            f"weights='coslat' needs a latitude, and none of the coordinates {list(frame.coords)} "
            "is one. Give it the attribute units='degrees_north', or pass the cell areas."
        )
    if frame.dims.time in latitude.dims:
        raise InputError(
            f"weights='coslat' needs a fixed grid, but {latitude.name!r} changes along "
            f"{frame.dims.time!r}, as in a moving nest. Interpolate onto one grid first."
        )
    degrees = latitude.astype(float)
    if str(latitude.attrs.get("units", "")).lower().startswith("rad"):
        degrees = degrees * 180 / np.pi
    # Curvilinear grids leave fill values in the coordinates of their land blocks.
    degrees = degrees.where(abs(degrees) < 1e15)
    if float(abs(degrees).max()) > 90.01:
        raise InputError(
            f"weights='coslat' took {latitude.name!r} for latitude, but it reaches "
            f"{float(abs(degrees).max()):g}. Pass the cell areas instead."
        )
    return degrees.copy(data=np.maximum(np.cos(np.deg2rad(degrees.values)), 0))


def root_weights(weights: Array, observed: Array) -> tuple[Array, Array]:
    """The factor for each cell, and the factor that undoes it.

    A whole row of no weight scales its loading too, and so can be undone. A lone cell cannot.
    """
    if unweighted := int(np.sum(np.isnan(weights) & observed)):
        raise InputError(
            f"weights is NaN or a fill value in {unweighted} cells that hold data. Set it to 0 "
            "there, as with weights.fillna(0), to leave them out of the fit."
        )
    if not np.any(weights[observed] > 0):
        raise InputError("weights is zero in every cell that holds data.")
    root = np.sqrt(np.nan_to_num(weights))
    floor = _NEGLIGIBLE * root.max()
    tiny = root < floor
    lone = tiny & ~(tiny.all(axis=0, keepdims=True) | tiny.all(axis=1, keepdims=True))
    root = np.maximum(root, floor)
    return root, np.where(lone, 0, 1 / root)
