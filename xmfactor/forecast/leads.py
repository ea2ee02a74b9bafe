"""The leads at which forecasts are tried on held-out steps, and values at any other lead."""

from __future__ import annotations

import numpy as np

from xmfactor.errors import InputError, check_count
from xmfactor.numerics.types import Array

TRIED = (*range(1, 13), 15, 18, 24, 36, 48)
_ALWAYS_ALLOWED = 10_000
_RECORDS_AHEAD = 10


def decay(slopes: Array, lead: int) -> Array:
    """``slopes ** lead`` for a lead from 1, by repeated squaring, which is many times as fast."""
    if lead == 1:
        return slopes
    half = decay(slopes * slopes, lead // 2)
    return half * slopes if lead % 2 else half


def at_lead(table: Array, tried: Array, leads: Array, limit: Array | float) -> Array:
    """Interpolate the rows of ``table``. Beyond the last lead tried, they fade to ``limit``."""
    place = np.interp(leads, tried, np.arange(len(tried)))
    low, high = table[np.floor(place).astype(int)], table[np.ceil(place).astype(int)]
    column = (-1,) + (1,) * (table.ndim - 1)
    kept = np.exp(np.minimum(1 - leads / tried[-1], 0)).reshape(column)
    return kept * (low + (place % 1).reshape(column) * (high - low)) + (1 - kept) * limit


def check_steps(steps: object, n_known: int) -> int:
    """Refuse a horizon that can only be a mistake, before any memory is spent on it."""
    count, most = check_count("steps", steps), max(_ALWAYS_ALLOWED, _RECORDS_AHEAD * n_known)
    if count > most:
        raise InputError(
            f"steps={count} is far beyond what a record of {n_known} steps can tell. It counts "
            f"time steps ahead, and may be at most {most}."
        )
    return count
