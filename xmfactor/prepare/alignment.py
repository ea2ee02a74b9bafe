"""Lining one array up with another's grid, by label."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xmfactor.errors import InputError
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import angle_kind, in_degrees, in_radians, role
from xmfactor.prepare.coordinates import stacked_dims

_REMEDY = "Select or interpolate it onto the same grid."
_SEAM = 0.00123
"""Longitudes are counted east from this odd one, so that rounding moves no cell across 0."""


def align_labels(
    array: xr.DataArray, coords: xr.Dataset, sizes: Mapping[Hashable, int], what: str
) -> xr.DataArray:
    """Reorder ``array`` to match another grid. A different grid is an error.

    The longitudes may be in the other convention, and either grid may repeat a meridian.

    Args:
        array: The array to reorder.
        coords: The coordinates to match.
        sizes: The dimensions to match, and their lengths in ``coords``.
        what: What ``array`` is, for the message.
    """
    for dim, size in sizes.items():
        if dim in array.dims:
            array = array.isel({dim: as_index(_order(array, coords, dim, size, what))})
    for name, ours in coords.variables.items():
        is_map = ours.ndim == 2 and set(ours.dims) <= set(sizes) and ours.dtype.kind == "f"
        if is_map and role(coords, name) in ("row", "col") and _lies_elsewhere(array, coords[name]):
            raise InputError(
                f"The {what} is on a different grid: its {name!r} differs from the field's. "
                + _REMEDY
            )
    return array


def _order(array: xr.DataArray, coords: xr.Dataset, dim: Hashable, size: int, what: str) -> Array:
    """The position in ``array`` of each of our labels along ``dim``."""
    names = _labelling(array, coords, dim)
    theirs, ours = [array[name] for name in names], [coords[name] for name in names]
    order = None
    if array.sizes[dim] == size:
        order = _matching(theirs, ours) if names else np.arange(size)
    if order is None and names:
        order = _matching_places(theirs, ours)
    if order is None:
        name = names[0] if names else dim
        given, fitted = array[name].values, coords[name].values if name in coords else range(size)
        raise InputError(
            f"The {what} is on a different grid: {name!r} has {len(given)} labels from {given[0]} "
            f"to {given[-1]}, but the field has {size} from {fitted[0]} to {fitted[-1]}. {_REMEDY}"
        )
    return order


def _lies_elsewhere(array: xr.DataArray, ours: xr.DataArray) -> bool:
    """Whether a two-dimensional coordinate differs by more than single precision explains."""
    if ours.name not in array.coords or set(array[ours.name].dims) != set(ours.dims):
        return False
    theirs = array[ours.name].transpose(*ours.dims)
    if np.allclose(theirs.values, ours.values, 1e-6, 1e-3, equal_nan=True):
        return False
    apart = in_degrees(theirs) - in_degrees(ours)
    if angle_kind(ours) == "longitude":
        apart = (apart + 180) % 360 - 180
    return bool(np.any(np.abs(apart) > 1e-3 + 1e-6 * np.abs(in_degrees(ours))))


def _matching_places(theirs: list[xr.DataArray], ours: list[xr.DataArray]) -> Array | None:
    """As ``_matching``, with angles in degrees and longitudes on the circle."""

    def places(labels: xr.DataArray, like: xr.DataArray) -> Array:
        if labels.dtype.kind in "fiu" and angle_kind(like) == "longitude":
            return (in_degrees(labels) - _SEAM) % 360
        return in_degrees(labels) if in_radians(labels) else labels.values

    their_places = [places(*pair) for pair in zip(theirs, ours, strict=True)]
    our_places = [places(each, each) for each in ours]
    if [angle_kind(each) for each in ours] != ["longitude"] or theirs[0].dtype.kind not in "fiu":
        return _matching(their_places, our_places) if theirs[0].size == ours[0].size else None
    their_first = np.unique(their_places[0].round(4), return_index=True)[1]
    _, our_first, repeats = np.unique(our_places[0].round(4), True, True)
    if len(their_first) != len(our_first):
        return None
    same = np.allclose(their_places[0][their_first], our_places[0][our_first], 0, 1e-4)
    return their_first[repeats] if same else None


def _labelling(array: xr.DataArray, coords: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """The index of ``dim``, or else what stands for it: ``lat(y)``, or a MultiIndex's levels."""
    shared = [
        name
        for name, ours in coords.variables.items()
        if name in array.coords and ours.dims == array[name].dims == (dim,)
    ]
    if dim in shared and dim not in stacked_dims(array):
        return [dim]
    return [name for name in shared if name != dim]


def _matching(theirs: Sequence[ArrayLike], ours: Sequence[ArrayLike]) -> Array | None:
    """Where each of our labels is among theirs, allowing for single-precision storage."""
    pairs = [_comparable(*map(np.asarray, pair)) for pair in zip(theirs, ours, strict=True)]
    their_order, our_order = (np.lexsort(keys[::-1]) for keys in zip(*pairs, strict=True))
    order = their_order[np.argsort(our_order)]
    return order if all(_same(their[order], our) for their, our in pairs) else None


def _comparable(theirs: Array, ours: Array) -> tuple[Array, Array]:
    kinds = {theirs.dtype.kind, ours.dtype.kind}
    common = float if kinds <= set("fiu") else str
    if kinds in ({"M"}, {"m"}):
        unit = np.result_type(theirs, ours)
        theirs, ours = theirs.astype(unit), ours.astype(unit)
    if kinds <= set("iu"):
        # Identifiers are equal or not, however large.
        common = str
    return theirs.astype(common), ours.astype(common)


def _same(theirs: Array, ours: Array) -> bool:
    if ours.dtype.kind != "f":
        return np.array_equal(theirs, ours)
    known = np.unique(ours[~np.isnan(ours)])
    spacing = np.min(np.diff(known), initial=np.inf)
    slack = min(1e-6 * np.max(np.abs(known), initial=0), spacing / 10)
    return np.allclose(theirs, ours, 0, slack, equal_nan=True)
