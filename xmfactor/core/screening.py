"""Values that must never be fitted: infinities and undecoded fill values."""

from __future__ import annotations

import numpy as np

from xmfactor.core.linalg import Array
from xmfactor.errors import InputError

_HUGE_FILLS = (1e20, 1e30, 1e33, 1e34, 1e35, 1e36, 1e37, 1e38, 9.96921e36, 9.999e20, 3.4028235e38)
_SMALL_FILLS = (-99.9, -99.99, -999, -999.9, -999.99, -9999, -9999.9, -99999, -999999)
_INTEGER_FILLS = (9999, 99999, 32767, 65535, -32767, -32768, -2147483647, -2147483648)
_LARGEST = 1e140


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
    for extreme in extremes:
        if _is_fill(extreme, values):
            mend = (
                f"abs(data) < {abs(extreme) / 2:.3g}"
                if abs(extreme) >= 1e15
                else f"data {'>' if extreme < 0 else '<'} {extreme - np.sign(extreme) / 2:.12g}"
            )
            raise InputError(
                f"The field holds the value {extreme:.6g}, far from all others: it looks like an "
                f"undecoded fill value. Turn it into gaps first: data.where({mend})."
            )
        if abs(extreme) > _LARGEST:
            raise InputError(f"Values of {extreme:.3g} overflow when squared. Rescale the field.")
    return values


def _is_fill(extreme: float, values: Array) -> bool:
    huge = abs(extreme) >= 1e15
    codes = _HUGE_FILLS if huge else _SMALL_FILLS + _INTEGER_FILLS
    is_code = np.isclose(abs(extreme) if huge else extreme, codes, rtol=1e-6, atol=0).any()
    if not (huge or is_code):
        return False
    others = values[np.abs(values.astype(float) - extreme) > 1e-6 * abs(extreme)]
    if not others.size:
        return bool(is_code)
    low, high = float(others.min()), float(others.max())
    if huge:
        # Zeros say nothing of a field's magnitude, and a second fill value may be present.
        sizes = np.abs(others[others != 0])
        if not sizes.size:
            return bool(is_code)
        return bool(np.median(sizes) < (1e-3 if is_code else 1e-9) * abs(extreme))
    return min(abs(extreme - low), abs(extreme - high)) > max(high - low, 0.2 * abs(extreme))
