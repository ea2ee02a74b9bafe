"""Noticing that the training data has changed since it was fitted."""

from __future__ import annotations

from collections.abc import Iterable

import dask.array as da
import numpy as np
import xxhash

from xmfactor.errors import InputError
from xmfactor.numerics.types import Array
from xmfactor.passes.blocks import Block, Values, empty_like, plain

_UNREAD = 0
_HASHED_AT_ONCE = 2**18
"""A budget: values that are not contiguous are copied, so many at a time."""


class Fingerprints:
    """A hash of each chunk of an array, or of the whole of one in memory.

    Chunks are hashed during one of a fit's reads, and checked whenever the user computes them
    again. Neither costs a read.
    """

    def __init__(self, values: Values) -> None:
        self.values = values
        if isinstance(values, np.ndarray):
            # Hashing in the order of memory saves a copy.
            self._axes = np.argsort(-np.abs(values.strides), kind="stable")
            self._hashes = np.array(_hash(values.transpose(self._axes)), np.uint64)
        else:
            self._hashes = np.full(values.numblocks, _UNREAD, np.uint64)

    def note(self, parts: Iterable[tuple[Block, list[tuple[Block, int]]]]) -> None:
        """Keep the results of a read of every chunk with the task ``hashed``."""
        hashes = (item for _, items in parts for item in items)
        in_order = sorted(hashes, key=lambda item: [(side.start, side.stop) for side in item[0]])
        self._hashes.flat[:] = np.array([value for _, value in in_order], np.uint64)

    def checked(self) -> Values:
        """The values. They raise if they have changed: at once, or as lazy ones are computed."""
        values = self.values
        if isinstance(values, np.ndarray):
            _check(values.transpose(self._axes), self._hashes)
            return values
        hashes = da.from_array(self._hashes, chunks=1)
        return da.map_blocks(_check, values, hashes, chunks=values.chunks, meta=empty_like(values))


def hashed(values: Array, block: Block) -> list[tuple[Block, int]]:
    return [(block, _hash(values))]


def _hash(values: Array) -> int:
    """Of a four-dimensional array."""
    values, state = plain(values), xxhash.xxh3_64()
    length = max(1, _HASHED_AT_ONCE // max(values[0, :1].size, 1)) if values.size else 1
    for run in values:
        for first in range(0, len(run), length):
            state.update(np.ascontiguousarray(run[first : first + length]).data)
    return state.intdigest()


def _check(values: Array, expected: Array) -> Array:
    if expected.item() not in (_UNREAD, _hash(values)):
        raise InputError(
            "The training data has changed since it was fitted, in place or on disk. The fit "
            "itself is unaffected. Fit again, or reconstruct data in the original units as "
            "fit.inverse_transform(fit.transform(data), history=data)."
        )
    return values
