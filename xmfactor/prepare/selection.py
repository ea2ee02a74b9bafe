"""Selecting cells by their coordinates, for ``region=``, ``--region`` and ``--sel``."""

from __future__ import annotations

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, InputTypeError, suggestion, warn
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.types import Array
from xmfactor.prepare.axes import angle_kind, in_degrees, in_radians


def select(coordinate: xr.DataArray, wanted: Any) -> Array:
    """Which labels of a coordinate are wanted.

    Latitudes and longitudes are compared in degrees, and longitudes on the circle, so that
    neither the coordinate's convention nor its seam matters.

    Args:
        coordinate: A named coordinate of any shape, with its attributes.
        wanted: A label, a list of labels, or a range: a slice or a tuple of two ends. Both ends
            count. Longitudes run east from the first, and other numbers either way. ``None`` is
            the end of the coordinate, and an infinity its least or greatest value.

    Returns:
        Booleans in the coordinate's shape, of which at least one is true.
    """
    wanted = _as_range_or_labels(coordinate, wanted)
    if isinstance(wanted, slice):
        is_numeric = coordinate.dtype.kind in "fiu"
        chosen = (_between_numbers if is_numeric else _between_labels)(coordinate, wanted)
    else:
        chosen = np.zeros(coordinate.shape, bool)
        for label in wanted:
            chosen |= _equal_to(coordinate, label)
    if not chosen.any():
        raise InputError(
            f"{coordinate.name} {in_words(wanted)} selects nothing: {_span(coordinate)}."
        )
    return chosen


def subset(array: xr.DataArray, dim: Hashable, wanted: Any) -> xr.DataArray:
    """The part of ``array`` that ``select`` finds along ``dim``, which stays a dimension.

    A range of longitudes across the seam comes back in one piece, from west to east, and
    renumbered so that it rises: 300 to 20 becomes -60 to 20. A repeated meridian is taken once.
    """
    coordinate = array[dim]
    positions = np.flatnonzero(select(coordinate, wanted))
    if angle_kind(coordinate) != "longitude":
        return array.isel({dim: as_index(positions)})
    wanted, degrees = _as_range_or_labels(coordinate, wanted), in_degrees(coordinate)
    is_range = isinstance(wanted, slice) and _is_closed(wanted)
    west = _in_degrees(coordinate, wanted.start, wanted.stop)[0] if is_range else 0
    eastward = (degrees[positions] - west + _slack(degrees)) % 360
    once = positions[np.unique(eastward.round(4) % 360, return_index=True)[1]]
    if not is_range or np.all(np.diff(degrees[once]) > 0):
        return array.isel({dim: as_index(np.sort(once))})
    unwrapped = degrees[once] + 360 * np.append(0, np.cumsum(np.diff(degrees[once]) < 0))
    unwrapped -= 360 * (unwrapped[-1] >= 360)
    labels = np.deg2rad(unwrapped) if in_radians(coordinate) else unwrapped
    return array.isel({dim: once}).assign_coords({dim: (dim, labels, coordinate.attrs)})


def in_words(wanted: Any) -> str:
    """A range or labels, as ``select`` takes them, for messages and titles."""
    if isinstance(wanted, tuple) and len(wanted) == 2 and not isinstance(wanted[0], str):
        wanted = slice(*wanted)
    if not isinstance(wanted, slice):
        return ", ".join(map(str, np.ravel(wanted)))
    start = "first" if wanted.start is None else np.squeeze(np.asarray(wanted.start))
    stop = "last" if wanted.stop is None else np.squeeze(np.asarray(wanted.stop))
    return f"{start!s} to {stop!s}"


def _span(coordinate: xr.DataArray) -> str:
    labels = coordinate.values
    if labels.dtype.kind not in "fiu":
        return f"{coordinate.name!r} runs from {str(labels.flat[0])!r} to {str(labels.flat[-1])!r}"
    values, unit = in_degrees(coordinate), " degrees" * in_radians(coordinate)
    return f"{coordinate.name!r} runs from {np.nanmin(values):g} to {np.nanmax(values):g}{unit}"


def _as_range_or_labels(coordinate: xr.DataArray, wanted: Any) -> slice | list[Any]:
    """A tuple of two is a range where the labels are numbers, and else two labels."""
    if isinstance(wanted, tuple) and len(wanted) == 2 and coordinate.dtype.kind in "fiu":
        return slice(*wanted)
    if isinstance(wanted, slice):
        if wanted.step is not None:
            raise InputError(f"The slice of {coordinate.name!r} has a step. List the labels.")
        return wanted
    if getattr(wanted, "dtype", None) == np.bool_ and coordinate.dtype != np.bool_:
        raise InputTypeError(
            f"{coordinate.name!r} is selected by a range or by labels, not by booleans. Pass a "
            "mask by itself, as region=mask."
        )
    if isinstance(wanted, xr.DataArray):
        return [xr.DataArray(label, attrs=wanted.attrs) for label in np.ravel(wanted)]
    return list(wanted) if isinstance(wanted, list | tuple | set) else list(np.ravel(wanted))


def _plain(label: Any) -> Any:
    """The one value of an array such as ``data.lat.max()``. Anything else as it is."""
    if isinstance(label, xr.DataArray | xr.Variable | np.ndarray) and label.size == 1:
        return np.ravel(label)[0]
    return label


def _in_degrees(coordinate: xr.DataArray, *ends: Any) -> list[Any]:
    """The ends as numbers in the units of ``in_degrees(coordinate)``. An open end stays None."""
    plain = [_plain(end) for end in ends]
    if not all(
        end is None or (isinstance(end, Real) and not np.isnan(float(end))) for end in plain
    ):
        raise InputTypeError(
            f"{coordinate.name!r} holds numbers, so each end of its range must be one number or "
            f"None, not {' and '.join(map(repr, dict.fromkeys(map(str, plain))))}."
        )
    numbers = [None if end is None else float(end) for end in plain]
    if in_radians(coordinate) and _are_radians(coordinate, ends, numbers):
        return [None if end is None else float(np.rad2deg(end)) for end in numbers]
    return numbers


def _are_radians(coordinate: xr.DataArray, ends: tuple[Any, ...], numbers: list[Any]) -> bool:
    """Whether the ends of a range, on a coordinate in radians, are in radians too.

    They are if they say so. Otherwise they are degrees if they are too large to be radians, or
    are multiples of a quarter.
    """
    if any(isinstance(end, xr.DataArray) and in_radians(end) for end in ends):
        return True
    sizes = np.abs([number for number in numbers if number and np.isfinite(number)])
    reach = np.pi / 2 if angle_kind(coordinate) == "latitude" else 2 * np.pi
    if not len(sizes) or sizes.max() > 1.01 * reach:
        return False
    are_radians = bool(np.any(sizes % 0.25))
    # Nobody types more than three decimals: those come from np.deg2rad, or from the coordinate.
    if np.allclose(sizes, sizes.round(3), rtol=0, atol=1e-9):
        warn(
            f"{coordinate.name!r} is in radians, and a selection that reaches only "
            f"{sizes.max():g} could be in radians or in degrees. It is taken as "
            f"{'radians' if are_radians else 'degrees'}. To leave no doubt, write "
            "np.deg2rad(degrees)."
        )
    return are_radians


def _is_closed(span: slice) -> bool:
    return all(end is not None and np.isfinite(_plain(end)) for end in (span.start, span.stop))


def _between_numbers(coordinate: xr.DataArray, span: slice) -> Array:
    """Which numeric labels lie in a range. Longitudes run east from its start."""
    labels, is_longitude = in_degrees(coordinate), angle_kind(coordinate) == "longitude"
    start, stop = _in_degrees(coordinate, span.start, span.stop)
    slack = _slack(labels)
    if is_longitude and _is_closed(span):
        width = 360 if abs(stop - start) >= 360 else (stop - start) % 360
        _warn_if_reversed(labels, start, stop, coordinate.name)
        return np.asarray((labels - start + slack) % 360 <= width + 2 * slack)
    # As in xarray, None is the end of the coordinate, whichever way that runs.
    falling = labels.ndim == 1 and labels[0] > labels[-1] and not is_longitude
    first, last = (np.inf, -np.inf) if falling else (-np.inf, np.inf)
    low, high = sorted((first if start is None else start, last if stop is None else stop))
    if is_longitude:
        _check_convention(coordinate, low if np.isfinite(low) else high)
    return np.asarray((low - slack <= labels) & (labels <= high + slack))


def _warn_if_reversed(labels: Array, start: float, stop: float, name: Hashable) -> None:
    """Warn of a falling range that leaves a regional grid in the east and returns in the west."""
    around = np.unique(labels[np.isfinite(labels)] % 360)
    if start <= stop or labels.ndim > 1 or len(around) < 2:
        return
    gaps = np.diff(around, append=around[0] + 360)
    east = around[np.argmax(gaps)]
    west, extent = east + gaps.max(), 360 - gaps.max()
    is_regional = gaps.max() > 3 * np.sort(gaps)[-2]
    if is_regional and (stop - west) % 360 < (start - west) % 360 <= extent:
        warn(
            f"{name} {start:g} to {stop:g} runs east from {start:g}, and so takes the two ends of "
            f"the grid. For the cells between, give the western end first: {stop:g} to {start:g}."
        )


def _check_convention(coordinate: xr.DataArray, end: float) -> None:
    """An open range of longitudes stops at the seam, so it needs the grid's own convention."""
    labels = in_degrees(coordinate)
    least, greatest = np.nanmin(labels), np.nanmax(labels)
    elsewhere = any(least < end + turn < greatest for turn in (-360, 360))
    if elsewhere and end % 180:
        raise InputError(
            f"{_span(coordinate)}, so it is unclear where an open range from or to {end:g} "
            "stops. Give both ends."
        )


def _between_labels(coordinate: xr.DataArray, span: slice) -> Array:
    """A range of text or dates, which runs in the order of the coordinate."""
    ends = (span.start, 0), (span.stop, coordinate.size - 1)
    found = [[i] if end is None else np.flatnonzero(_equal_to(coordinate, end)) for end, i in ends]
    limits = np.concatenate(found)
    position = np.arange(coordinate.size).reshape(coordinate.shape)
    return np.asarray((limits.min() <= position) & (position <= limits.max()))


def _equal_to(coordinate: xr.DataArray, label: Any) -> Array:
    labels, plain = coordinate.values, _plain(label)
    if labels.dtype.kind in "fiu" and isinstance(plain, Real):
        found = _between_numbers(coordinate, slice(label, label))
    else:
        found = np.isin(labels, [plain])
    if not found.any():
        shown = plain.item() if isinstance(plain, np.generic) else plain
        raise InputError(
            f"{coordinate.name!r} has no such label as {shown!r}: {_span(coordinate)}."
            f"{suggestion(shown, labels.ravel()[:1000].tolist())}"
        )
    return found


def _slack(labels: Array) -> float:
    """How far a fraction that was stored in single precision can miss its decimal value."""
    finite = labels[np.isfinite(labels)]
    return 2e-7 * float(np.abs(finite).max(initial=0)) * bool(np.any(finite % 1))
