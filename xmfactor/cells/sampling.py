"""Choosing a sample of steps or cells, the same each time."""

from __future__ import annotations

import numpy as np

from xmfactor.numerics.types import Array

_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2


def spread_out(positions: Array, count: int) -> Array:
    """At most ``count`` of ``positions``, in order and spread over all of them."""
    return positions[spread_indices(len(positions), count)]


def spread_indices(size: int, count: int) -> Array:
    """At most ``count`` increasing indices below ``size``.

    They lie at multiples of the golden ratio, since an even spacing could lock onto one season or
    one column.
    """
    if size <= count:
        return np.arange(size)
    return np.unique((np.arange(count) * _GOLDEN_RATIO % 1 * size).astype(int))
