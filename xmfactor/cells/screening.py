"""Values that must never be fitted: infinities, fill values, and those outside a valid range."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from xmfactor.errors import InputError
from xmfactor.numerics.lags import spread_indices
from xmfactor.numerics.types import Array

_HUGE_FILLS = (1e20, 1e30, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 9.96921e36, 9.999e20, 3.4028235e38)
_DECIMAL_FILLS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999)
_INTEGER_FILLS = (9999, 99999, 32767, 65535, -32767, -32768, -2147483647, -(2**31), -(2.0**63))
_DOUBTFUL_FILLS = (99.99, 999, 999.9, 9999.9)
"""Codes that are also ordinary amounts of rain, pressure or height."""
_HUGE = 1e15
_LARGEST = 1e140
"""Derived: sums of squares of larger values can overflow."""

# The settings below were chosen on made-up rain, ice, counts and capped sensors.
_NATURAL_LIMITS = (-5.0, 100.0)
"""Real floors and ceilings lie here: no rain, the sea's freezing point, 1 and 100%."""
_LOWEST_FLOOR = -90.0
"""Angles, and the floors of logarithms and decibels, go no lower."""
_REPEATS = 3
_CODES_PER_SIDE = 3
_FINEST_REGRIDDING = 16
"""Regridding to the nearest neighbour repeats every value, up to about so many times."""
_GLIMPSED = 2048
_FEW_VALUES = 32
"""So few distinct values are flags, classes or rare counts, and not a measured quantity."""
_MOST_GLITCHES = 0.1
"""The share of measurements that may lie outside a valid range before the range is doubted."""


class NoCellsError(InputError):
    """A field or a region holds no data. Among layers, that one is NaN and the others go on."""


def screen(values: Array) -> Array:
    """Return ``values``, or raise if they hold an infinity or what looks like a fill value."""
    if not values.size:
        return values
    extremes = float(np.fmin.reduce(values, None)), float(np.fmax.reduce(values, None))
    if np.isinf(extremes).any():
        raise InputError(
            "The field holds infinite values (inf). Turn them into gaps first: "
            "data.where(np.isfinite(data))."
        )
    for side, extreme in zip((-1, 1), extremes, strict=True):
        if _is_usual_fill(extreme, values) or _recurs_far_away(extreme, side, values):
            kept = _kept(extreme, side)
            raise InputError(
                f"The field holds the value {extreme:.6g}, far from all others: it looks like an "
                f"undecoded fill value. Turn it into gaps first: data.where({kept})."
            )
        if abs(extreme) > _LARGEST:
            raise InputError(f"Values of {extreme:.3g} overflow when squared. Rescale the field.")
    return values


def _kept(fill: float, side: int) -> str:
    """The condition that leaves out a fill value, with room for rounding."""
    if abs(fill) >= _HUGE:
        return f"abs(data) < {abs(fill) / 2:.3g}"
    return f"data {'>' if side < 0 else '<'} {fill - side * max(0.5, 1e-5 * abs(fill)):.7g}"


def _is_code(value: float, codes: tuple[float, ...]) -> bool:
    return any(abs(value - code) <= 1e-6 * abs(code) for code in codes)


def _is_usual_fill(extreme: float, values: Array) -> bool:
    """A well-known code, or a huge value, needs to occur only once."""
    huge = abs(extreme) >= _HUGE
    listed = _is_code(abs(extreme), _HUGE_FILLS) or _is_code(
        extreme, _DECIMAL_FILLS + _INTEGER_FILLS
    )
    if not (huge or listed):
        return False
    distance = np.abs(values.astype(float) - extreme)
    others = values[distance > 1e-6 * abs(extreme)].astype(float)
    if not others.size:
        return listed
    if huge:
        return _towers(abs(extreme), others, listed)
    spread, gap = float(np.ptp(others)), float(np.abs(others - extreme).min())
    repeated = np.count_nonzero(distance <= 1e-6 * abs(extreme)) >= _REPEATS
    # A sensor that saturates leaves values just short of its limit too. A fill value does not.
    return bool(gap > 0.2 * abs(extreme) and (gap > spread or repeated))


def _towers(size: float, others: Array, listed: bool) -> bool:
    # Zeros say nothing of a field's magnitude, and a second fill value may be present.
    sizes = np.abs(others[others != 0])
    if not sizes.size:
        return listed
    usual = np.median(sizes)
    if usual >= (1e-3 if listed else 1e-9) * size:
        return False
    # Emissions span many powers of ten with none left out. A fill value leaves a void.
    powers = np.unique(np.floor(np.log10(np.append(sizes[sizes >= usual], size))))
    return listed or bool(np.diff(powers).max() > 6)


def _recurs_far_away(extreme: float, side: int, values: Array) -> bool:
    """Any other code shows itself by recurring exactly, far beyond the rest of the values."""
    if not _may_be_code(extreme):
        return False
    # Part of the data spans less and leaves a wider gap, so a glimpse clears most chunks cheaply.
    places = spread_indices(values.size, _GLIMPSED)
    glimpse = _distinct(values[np.unravel_index(places, values.shape)])[0]
    glimpse = glimpse[_CODES_PER_SIDE:-_CODES_PER_SIDE]
    if len(glimpse) > 1 and not _is_far(extreme, side, glimpse):
        return False
    if np.count_nonzero(values == extreme) < _REPEATS:
        return False
    distinct, counts = _distinct(values)
    codes = _may_be_code(distinct) & (counts >= _REPEATS * min(counts.min(), _FINEST_REGRIDDING))
    # A field may have several codes, as for land and for ice. None is part of the rest.
    first, last = (int(np.cumprod(end[:_CODES_PER_SIDE]).sum()) for end in (codes, codes[::-1]))
    rest = distinct[first : len(distinct) - last]
    enough = len(rest) > (1 if extreme < _LOWEST_FLOOR else _FEW_VALUES)
    return enough and _is_far(extreme, side, rest)


def _may_be_code(value: Any) -> Any:
    low, high = _NATURAL_LIMITS
    return (value < low) | (value > high) | (abs(value - _DOUBTFUL_FILLS[0]) < 1e-4)


def _distinct(values: Array) -> tuple[Array, Array]:
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    return distinct.astype(float), counts


def _is_far(extreme: float, side: int, rest: Array) -> bool:
    """Whether the gap to the sorted ``rest`` is wide beside both their span and the value."""
    gap = side * (extreme - rest[0 if side < 0 else -1])
    # Real fields have long upper tails and ceilings, but no floor far below zero.
    spans = 0.25 if extreme < _LOWEST_FLOOR else 3 if _is_code(extreme, _DOUBTFUL_FILLS) else 10
    return bool(gap > max(spans * (rest[-1] - rest[0]), 0.5 * abs(extreme)))


class ValidRange(NamedTuple):
    """Values outside ``low`` to ``high`` are missing."""

    low: float
    high: float
    least: float
    most: float
    """Values beyond these two are from a file with another packing, and so another range."""

    def times(self, factor: float) -> ValidRange:
        return ValidRange(*(factor * end for end in self))

    def mask(self, values: Array) -> Array:
        if not values.size:
            return values
        # Python's floats take the array's precision, so 0.1 in single precision is within 0.1.
        with np.errstate(over="ignore"):
            low, high = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
            if not (low < self.low or high > self.high):
                return values
            outside = (values < self.low) | (values > self.high)
            outside &= (values >= self.least) & (values <= self.most)
        self._check_current(values, outside)
        return np.where(outside, np.nan, values)

    def _check_current(self, values: Array, outside: Array) -> None:
        """Arithmetic keeps attributes, so a range may be left over from other units."""
        share = np.count_nonzero(outside) / np.count_nonzero(~np.isnan(values))
        if share > _MOST_GLITCHES and len(np.unique(values[outside])) > _FEW_VALUES:
            ends = ((">=", self.low), ("<=", self.high))
            inside = " & ".join(f"(data {to} {end:.7g})" for to, end in ends if np.isfinite(end))
            raise InputError(
                f"{share:.0%} of the values read lie outside the field's valid range, "
                f"{self.low:.6g} to {self.high:.6g}, and look like data. If the range is right, "
                f"mask them: data.where({inside}). "
                "If it is left over from before some arithmetic, clear it on the variable: "
                "data.assign_attrs(valid_range=[], valid_min=[], valid_max=[])."
            )
