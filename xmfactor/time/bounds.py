"""The bounds of each step, carried beside its stamp.

A DataArray cannot hold CF's two-column bounds, so they travel as two coordinates along time.
"""

from __future__ import annotations

import numpy as np
import xarray as xr

from xmfactor.errors import InputError, warn
from xmfactor.numerics.types import Array
from xmfactor.time.codec import TimeCodec, codec_of
from xmfactor.time.reading import read_at_once

EDGES = ("xmfactor_step_start", "xmfactor_step_end")
UNREAD = "bounds_not_read"
"""An attribute of a time coordinate that named bounds which were not there."""


def bounds_name(time: xr.DataArray) -> str | None:
    """The name that a time coordinate gives for its bounds, if any."""
    name = time.attrs.get("bounds", time.encoding.get("bounds"))
    return None if name is None else str(name)


def with_bounds(array: xr.DataArray, data: object, time: str) -> xr.DataArray:
    """``array`` with the bounds of ``time`` as coordinates, if the Dataset ``data`` has them."""
    if not isinstance(data, xr.Dataset) or time not in array.coords:
        return array
    stamps = array[time]
    names = bounds_name(stamps), f"{time}_bnds", f"{time}_bounds"
    name = next((name for name in names if _is_pair(data.variables.get(name), time)), None)
    if name is None:
        return array
    bounds = read_at_once(data.variables[name], time).transpose(..., time)
    values = bounds.values
    attrs = {key: stamps.attrs[key] for key in ("units", "calendar") if key in stamps.attrs}
    attrs |= {"bounds_name": name, "bounds_dimension": str(bounds.dims[0])}
    bounded = array.assign_coords(
        {
            edge: (stamps.dims, side, {"long_name": f"{word} of the time step", **attrs})
            for edge, side, word in zip(EDGES, values, ("start", "end"), strict=True)
        }
    )
    return bounded if _stamps_lie_within(bounded[time]) else array


def _is_pair(bounds: xr.Variable | None, time: str) -> bool:
    return (
        bounds is not None
        and [n for dim, n in bounds.sizes.items() if dim != time] == [2]
        and time in bounds.dims
    )


def _stamps_lie_within(time: xr.DataArray) -> bool:
    """Whether each stamp lies within its bounds, and no two steps start together.

    That fails for bounds that were left behind by new stamps, and for those of a running total.
    """
    stamps = codec_of(time)
    try:
        first, second = (codec_of(time[edge]) for edge in EDGES)
    except InputError:
        return False
    if not first.kind == second.kind == stamps.kind:
        return False
    lower, upper = np.sort([first.numbers, second.numbers], axis=0)
    slack = 0.01 * (upper - lower)
    inside = np.all((lower - slack <= stamps.numbers) & (stamps.numbers <= upper + slack))
    return bool(inside) and len(np.unique(lower)) == len(np.unique(stamps.numbers))


def edges_of(time: xr.DataArray) -> Array | None:
    """The start and the end of each step, as two rows of its codec's numbers."""
    if EDGES[0] not in time.coords:
        return None
    return np.sort([codec_of(time[edge]).numbers for edge in EDGES], axis=0)


def in_doubt(time: xr.DataArray, codec: TimeCodec) -> bool:
    """Whether bounds were lost, and stamps at the turn of the month may start or end their step."""
    if EDGES[0] in time.coords or not (bounds_name(time) or UNREAD in time.attrs):
        return False
    return codec.calendar is not None and not codec.calendar.split(codec.numbers)[1].any()


def warn_of_lost_bounds(name: str, whose: str) -> None:
    """Warn that ``in_doubt`` holds for the coordinate ``name`` of ``whose`` data."""
    warn(
        f"{whose} {name!r} names time bounds that were not passed, as a DataArray cannot hold "
        "them. Its stamps lie at the turn of the month, and are taken to start their steps. If "
        "they end them, as CESM's do, the seasons are one step late. Use .mfactor on the Dataset "
        "that holds the bounds."
    )
