"""The weights of a fit, and other maps that a user gives."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.cells.screening import NoCellsError
from xmfactor.errors import InputError, InputTypeError, check_choice
from xmfactor.numerics.types import Array
from xmfactor.prepare.alignment import align_labels
from xmfactor.prepare.areas import LARGEST_AREA
from xmfactor.prepare.axes import geographic, in_degrees
from xmfactor.prepare.coordinates import with_plain_indexes
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.values import dequantified

Weights: TypeAlias = Literal["coslat"] | xr.DataArray | None

_NEGLIGIBLE = 1e-7
"""The floor of the root weights, as a share of the largest, near single precision's rounding. It
keeps the weight of a pole above zero, so that its values can be recovered from the fit."""


def cell_weights(weights: Weights, frame: Frame) -> Array:
    """The ``weights=`` of a fit as ``(row, column)``. NaN is allowed where there is no data."""
    if weights is None:
        return np.ones(frame.shape[2:])
    if isinstance(weights, str):
        check_choice("weights", weights, ("coslat",))
        return _valid_areas(_cosine_of_latitude(frame), {})
    if not isinstance(weights, xr.DataArray):
        raise InputTypeError(
            f"weights must be 'coslat' or a DataArray of cell areas, not {type(weights).__name__}."
        )
    return _valid_areas(on_grid(weights, frame, "weights"), weights.attrs)


def on_grid(array: xr.DataArray, frame: Frame, argument: str) -> Array:
    """A user's map, such as weights or a mask, aligned with the grid, as ``(row, column)``."""
    grid, array = frame.grid, with_plain_indexes(dequantified(array))
    array = array.squeeze([dim for dim in array.dims if dim not in grid and array.sizes[dim] == 1])
    if extra := [dim for dim in array.dims if dim not in grid]:
        raise InputError(
            f"{argument} has the dimensions {array.dims}, but may only have {tuple(grid)}. Select "
            f"one map, as with .isel({{{extra[0]!r}: 0}})."
        )
    if array.dtype.kind not in "fiub":
        kind = InputTypeError if argument == "weights" else InputError
        raise kind(f"{argument} must hold real numbers or booleans, not {array.dtype}.")
    aligned = align_labels(array, frame.coords, grid, f"{argument} array")
    return frame.spread(aligned.variable).astype(float)


def _valid_areas(values: Array, attrs: Mapping[Any, Any]) -> Array:
    # Cell areas often hold a fill value over land, which would dwarf every true area.
    fills = [attrs[key] for key in ("_FillValue", "missing_value") if key in attrs]
    is_fill = np.isin(values, fills) | (np.isfinite(values) & (np.abs(values) > LARGEST_AREA))
    values = np.where(is_fill, np.nan, values)
    largest = np.max(values, initial=0, where=~np.isnan(values))
    # cos(90 degrees) is slightly negative in single precision.
    if not 0 < largest < np.inf or np.any(values < -1e-6 * largest):
        kind = InputError if np.nan_to_num(values).any() else NoCellsError
        raise kind("weights must be finite, none negative, and not all zero.")
    return np.maximum(values, 0)


def _cosine_of_latitude(frame: Frame) -> Array:
    latitude = geographic(frame.coords, "row")
    if latitude is None:
        raise InputError(
            f"weights='coslat' needs a latitude, and none of the coordinates {frame.grid_coords} "
            "is one. Give it the attribute units='degrees_north', or pass the cell areas."
        )
    if moving := [dim for dim in latitude.dims if dim not in frame.grid]:
        raise InputError(
            f"weights='coslat' needs a fixed grid, but {latitude.name!r} changes along "
            f"{moving[0]!r}, as in a moving nest. Interpolate onto one grid first."
        )
    degrees = in_degrees(latitude)
    if np.any(np.abs(degrees) > 90.01):
        raise InputError(
            f"weights='coslat' took {latitude.name!r} for latitude, but it reaches "
            f"{np.nanmax(np.abs(degrees)):g}. Pass the cell areas instead."
        )
    return frame.spread(xr.Variable(latitude.dims, np.maximum(np.cos(np.deg2rad(degrees)), 0)))


def root_weights(weights: Array, observed: Array) -> tuple[Array, Array]:
    """The factor that multiplies each cell's anomaly, and the factor that undoes it.

    A whole row or column of no weight can be undone, as its loading shrinks with it. A lone cell
    of no weight cannot, and gets an inverse of zero.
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
