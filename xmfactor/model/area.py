"""A region of the grid, as the weights of its area mean."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, suggestion
from xmfactor.model.state import FitState
from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import geographic
from xmfactor.prepare.field import align_grid
from xmfactor.prepare.labels import Frame
from xmfactor.prepare.weights import cell_weights

Area: TypeAlias = Mapping[str, Any] | xr.DataArray


def index_weights(state: FitState, region: Area) -> Array:
    """Weights that sum to 1 over the cells of ``region`` that hold data."""
    weights = membership(state.input_frame, region) * _areas(state) * state.climatology.observed
    if not weights.any():
        raise InputError(
            f"The region ({describe(region)}) holds no cell with data and a weight above zero."
        )
    return weights / weights.sum()


def membership(frame: Frame, region: Area) -> Array:
    """How much each cell belongs to ``region``."""
    if isinstance(region, xr.DataArray):
        return _from_array(frame, region)
    if not isinstance(region, Mapping):
        raise InputTypeError(
            "region must be a dict such as {'lat': slice(-5, 5), 'lon': slice(190, 240)}, or a "
            f"boolean or weight DataArray on the grid, not {type(region).__name__}."
        )
    inside = np.ones(frame.shape[2:])
    for name, wanted in region.items():
        coordinate = _coordinate(frame, name)
        chosen = _select(coordinate.values, wanted, name, _is_longitude(frame, name))
        if not chosen.any():
            first, last = coordinate.values.flat[[0, -1]].tolist()
            raise InputError(
                f"The region's {name}={wanted!r} selects nothing: {name!r} runs from {first!r} "
                f"to {last!r}."
            )
        inside *= xr.Variable(coordinate.dims, chosen).set_dims(_grid(frame)).values
    return inside


def describe(region: Area) -> str:
    if isinstance(region, xr.DataArray):
        return "the given region"

    def words(wanted: Any) -> str:
        if not isinstance(wanted, slice):
            return ", ".join(map(str, np.atleast_1d(wanted)))
        start, stop = wanted.start, wanted.stop
        return f"{'first' if start is None else start} to {'last' if stop is None else stop}"

    return ", ".join(f"{name} {words(wanted)}" for name, wanted in region.items()) or "all cells"


def _grid(frame: Frame) -> dict[Any, int]:
    return dict(zip(frame.dims[2:], frame.shape[2:], strict=True))


def _areas(state: FitState) -> Array:
    """The weights of the fit. A fit without any has the cosine of latitude, if it has latitudes."""
    frame, arrays = state.input_frame, state.arrays
    if "cell_area" in arrays:
        return arrays["cell_area"]
    if state.settings.weights == "given":
        if state.settings.standardize:
            raise InputError("This fit was saved without the areas of its cells. Refit it.")
        return arrays["cell_gain"] ** 2
    latitude = geographic(frame.coords, "row")
    on_globe = latitude is not None and set(latitude.dims) <= set(_grid(frame))
    try:
        return np.nan_to_num(cell_weights("coslat" if on_globe else None, frame))
    except InputError:
        # A coordinate that is named like latitude, but goes beyond the poles, is not one.
        return np.ones(frame.shape[2:])


def _from_array(frame: Frame, region: xr.DataArray) -> Array:
    grid = _grid(frame)
    region = region.squeeze([d for d in region.dims if d not in grid and region.sizes[d] == 1])
    if not set(region.dims) <= set(grid) or region.dtype.kind not in "fiub":
        raise InputError(
            f"region must hold booleans or weights on {tuple(grid)}, but holds {region.dtype} on "
            f"{region.dims}."
        )
    values = align_grid(region, frame, "region").variable.set_dims(grid).values.astype(float)
    if np.any(values < 0) or np.any(np.isinf(values)):
        raise InputError(
            "The weights of a region must be finite and not negative. For a difference between "
            "two regions, take it in each member of fit.ensemble()."
        )
    return np.nan_to_num(values)


def _coordinate(frame: Frame, name: str) -> xr.Variable:
    """A coordinate on the grid. A dimension without one has its positions."""
    grid = _grid(frame)
    known = {dim: xr.Variable(dim, np.arange(size)) for dim, size in grid.items()}
    known |= {n: v for n, v in frame.coords.variables.items() if v.ndim and {*v.dims} <= {*grid}}
    if name not in known:
        raise InputError(
            f"region names {name!r}, but the grid's coordinates are {list(known)}."
            f"{suggestion(name, known)}"
        )
    return known[name]


def _is_longitude(frame: Frame, name: str) -> bool:
    if name not in frame.coords:
        return False
    alone = xr.Dataset(coords={name: frame.coords[name].variable})
    radians = str(alone[name].attrs.get("units", "")).lower().startswith("rad")
    return geographic(alone, "col") is not None and not radians


def _select(labels: Array, wanted: Any, name: str, longitude: bool) -> Array:
    if not isinstance(wanted, slice):
        each = [_match(labels, one, name, longitude) for one in np.atleast_1d(wanted).tolist()]
        return np.any([np.zeros(labels.shape, bool), *each], axis=0)
    ends = wanted.start, wanted.stop
    if wanted.step is not None:
        raise InputError(f"The region's slice of {name!r} has a step. List the labels instead.")
    if labels.dtype.kind in "fiu":
        if not all(end is None or isinstance(end, Real) for end in ends):
            raise InputTypeError(f"{name!r} holds numbers, but the region gives {wanted!r}.")
        return _between(labels.astype(float), *ends, longitude)
    places = [np.flatnonzero(_match(labels, end, name, False)) for end in ends if end is not None]
    places += [np.array([0])] * (ends[0] is None) + [np.array([labels.size - 1])] * (
        ends[1] is None
    )
    position, limits = np.arange(labels.size).reshape(labels.shape), np.concatenate(places)
    return (limits.min() <= position) & (position <= limits.max())


def _between(labels: Array, start: Any, stop: Any, longitude: bool) -> Array:
    """Both ends count. Longitudes run east from ``start``, and other numbers either way."""
    slack = _slack(labels)
    if start is None or stop is None:
        # As in xarray, an open end is the end of the coordinate, whichever way that runs.
        falling = labels.ndim == 1 and labels[0] > labels[-1] and not longitude
        ends = (np.inf, -np.inf) if falling else (-np.inf, np.inf)
        start, stop = ends[0] if start is None else start, ends[1] if stop is None else stop
    elif longitude:
        width = 360 if abs(stop - start) >= 360 else (stop - start) % 360
        return (labels - start + slack) % 360 <= width + 2 * slack
    return (min(start, stop) - slack <= labels) & (labels <= max(start, stop) + slack)


def _match(labels: Array, label: Any, name: str, longitude: bool) -> Array:
    if labels.dtype.kind in "fiu" and isinstance(label, Real):
        found = _between(labels.astype(float), label, label, longitude)
    else:
        found = np.isin(labels, [label])
    if not found.any():
        listed = labels.ravel().tolist()
        raise InputError(
            f"The region names {label!r}, but {name!r} has no such label: they run from "
            f"{listed[0]!r} to {listed[-1]!r}.{suggestion(label, listed[:1000])}"
        )
    return found


def _slack(labels: Array) -> float:
    """Fractions that were stored in single precision miss their decimal values."""
    finite = labels[np.abs(labels) < 1e15]
    return 2e-7 * float(np.abs(finite).max(initial=0)) * bool(np.any(finite % 1))
