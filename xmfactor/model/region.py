"""A region of the grid, as the weights of its area mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.cells.screening import NoCellsError
from xmfactor.errors import InputError, InputTypeError, suggestion, warn
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.prepare.areas import areas_from_spacing
from xmfactor.prepare.axes import geographic, in_degrees
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.selection import in_words, select
from xmfactor.prepare.weights import cell_weights, on_grid

Region: TypeAlias = Mapping[str, Any] | xr.DataArray
"""A region: ranges or labels by the name of their coordinate, or a mask or weights on the grid."""


def index_weights(state: FitState, region: Region) -> Array:
    """The ``(row, column)`` weights of an area mean. They sum to 1 over the cells with data."""
    frame, areas = state.input_frame, cell_areas(state)
    weights = membership(frame, region) * areas * state.climatology.observed
    if not weights.any():
        raise _no_cells(region)
    weights = _counted_once(weights, frame, areas)
    return np.asarray(weights / weights.sum())


def holding_region(layers: Sequence[FitState], region: Region | None) -> list[bool]:
    """Which layers of one variable have data in ``region``. That none has is an error."""
    if region is None:
        return [True] * len(layers)
    inside = membership(layers[0].input_frame, region)
    held = [bool(np.any(inside * cell_areas(each) * each.climatology.observed)) for each in layers]
    if not any(held):
        raise _no_cells(region)
    return held


def _no_cells(region: Region) -> NoCellsError:
    return NoCellsError(
        f"The region ({describe(region)}) holds no cell with data and a weight above zero."
    )


def cell_areas(state: FitState) -> Array:
    """The fit's weights, or else the areas that its data stated, or else those of the spacing."""
    settings, stored = state.settings, state.arrays.get("cell_area")
    if settings.weights == "coslat":
        return np.nan_to_num(cell_weights("coslat", state.input_frame))
    if settings.weights == "given":
        if stored is None and settings.standardize:
            raise InputError("This fit was saved without the areas of its cells. Refit it.")
        return state.arrays["cell_gain"] ** 2 if stored is None else stored
    if stored is not None and np.all(stored[state.climatology.observed] > 0):
        return stored
    return areas_from_spacing(state.input_frame)


def membership(frame: Frame, region: Region) -> Array:
    """How much each cell belongs to ``region``, as ``(row, column)``."""
    if isinstance(region, xr.DataArray):
        return _from_mask(frame, region)
    if not isinstance(region, Mapping):
        raise InputTypeError(
            "region must be a dict such as {'lat': slice(-5, 5), 'lon': slice(190, 240)}, or a "
            f"boolean or weight DataArray on the grid, not {type(region).__name__}."
        )
    inside = np.ones(frame.shape[2:])
    for name, wanted in region.items():
        coordinate = _coordinate(frame, name)
        inside *= frame.spread(xr.Variable(coordinate.dims, select(coordinate, wanted)))
    return inside


def describe(region: Region) -> str:
    """A region in words, for titles and attributes."""
    if isinstance(region, xr.DataArray):
        return "the given region"
    return ", ".join(f"{name} {in_words(wanted)}" for name, wanted in region.items()) or "all cells"


def _coordinate(frame: Frame, name: str) -> xr.DataArray:
    """A coordinate on the grid. A dimension without one is labelled by position."""
    known = {dim: xr.Variable(dim, np.arange(size)) for dim, size in frame.grid.items()}
    known |= {name: frame.coords[name].variable for name in frame.grid_coords}
    if name not in known:
        raise InputError(
            f"region names {name!r}, but the grid's coordinates are {list(known)}."
            f"{suggestion(name, known)}"
        )
    if name not in frame.coords:
        return xr.DataArray(known[name], name=name)
    return xr.Dataset(coords={name: known[name]})[name]


def _from_mask(frame: Frame, region: xr.DataArray) -> Array:
    values = on_grid(region, frame, "region")
    distinct = np.unique(values[~np.isnan(values)])
    if region.dtype.kind != "b" and len(distinct) and not np.any(distinct % 1):
        _refuse_numbered(region, distinct)
    if np.any(values < 0) or np.any(np.isinf(values)):
        raise InputError(
            "The weights of a region must be finite and not negative. For a difference between "
            "two regions, take it in each member of fit.ensemble()."
        )
    return np.nan_to_num(values)


def _refuse_numbered(region: xr.DataArray, distinct: Array) -> None:
    """Raise if the ``distinct`` whole numbers of a mask number its regions, and warn if they may.

    CF marks such a mask by ``flag_values``. Without that, whole numbers may also be weights,
    such as counts of people, so they only get a warning.
    """
    if not distinct.any() and region.isnull().any():
        raise InputError(
            "The mask holds only 0 and NaN, as when it numbers a single region. Choose that with "
            "region=(mask == 0)."
        )
    named = len(str(region.attrs.get("flag_meanings", "")).split())
    has_two = np.count_nonzero(distinct) > 1
    remedy = f"Choose one, as in region=(mask == {distinct[-1]:g})."
    if ("flag_values" in region.attrs or named) and (has_two or named > 2):
        raise InputError(f"The mask numbers several regions, so it is not weights. {remedy}")
    # regionmask numbers its regions from 0, and leaves NaN outside them.
    from_zero = len(distinct) > 1 and distinct[0] == 0 and region.attrs.get("standard_name")
    if (has_two and "units" not in region.attrs) or from_zero == "region":
        warn(
            f"The region holds only whole numbers, from {distinct[0]:g} to {distinct[-1]:g}, "
            f"which are taken as weights. Does it number several regions? {remedy} If they are "
            "weights, divide them by their sum."
        )


def _counted_once(weights: Array, frame: Frame, areas: Array) -> Array:
    """The ``(row, column)`` weights of a mean, with cells that repeat one place sharing a weight.

    A grid may hold both 0 and 360 degrees, and an ocean model's grid overlaps itself.
    """
    coords = frame.coords[frame.grid_coords]
    lat, lon = (geographic(coords, side) for side in ("row", "col"))
    if lon is None or (lat is not None and lat.ndim == 1 and lat.dims == lon.dims):
        return weights  # Two stations in one place are two measurements.
    east = in_degrees(lon).round(4) % 360
    if lat is not None and lat.ndim == lon.ndim == 2:
        north = frame.spread(xr.Variable(lat.dims, in_degrees(lat).round(4)))
    elif lon.ndim == 1 and len(np.unique(east)) < len(east):
        along = frame.dims[2:].index(lon.dims[0])
        north = np.indices(weights.shape)[1 - along]
        # The areas may already allow for the repeat, by giving each end half a cell.
        widths = areas.sum(axis=1 - along)
        if east[0] == east[-1] and np.allclose(2 * widths[[0, -1]], widths[[1, -2]], 0.1, 0):
            return weights
    else:
        return weights
    places = north + 1j * frame.spread(xr.Variable(lon.dims, east))
    place = np.unique(places.ravel(), return_inverse=True, equal_nan=False)[1]
    largest = np.zeros(place.max() + 1)
    np.maximum.at(largest, place, weights.ravel())
    total = np.bincount(place, weights.ravel())
    share = largest / np.where(total > 0, total, 1)
    return np.asarray(weights * share[place].reshape(weights.shape))
