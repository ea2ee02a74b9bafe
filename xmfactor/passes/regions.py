"""How a ``(member, time, row, column)`` array is cut into the regions that tasks work on."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import groupby, pairwise, product
from typing import NamedTuple, TypeAlias

import dask.array as da
import numpy as np

from xmfactor.cells.climatology import Cells
from xmfactor.numerics.types import Array

Values: TypeAlias = Array | da.Array
Chunks = tuple[tuple[int, ...], ...]
REGION_BYTES = 2**25
"""Large enough to hide the cost of a task, and small enough for a worker of 1 GB."""
LONG_STEPS = 64
"""A budget: steps that make a region's maps small beside its values."""
_SLAB_ELEMENTS = 2**17
"""1 MiB in double precision, which stays in a core's cache."""


class Region(NamedTuple):
    members: slice
    steps: slice
    rows: slice
    cols: slice

    @classmethod
    def covering(cls, shape: tuple[int, ...]) -> Region:
        return cls(*(slice(0, size) for size in shape))

    @property
    def cells(self) -> Cells:
        return self.rows, self.cols

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(part.stop - part.start for part in self)

    @property
    def n_cells(self) -> int:
        return self.shape[2] * self.shape[3]

    def slabs(self, values: Array) -> Iterator[tuple[int, slice, slice, Array]]:
        """Cache-sized runs of steps: local member, local steps, global steps, and values."""
        length = max(1, _SLAB_ELEMENTS // (values.shape[2] * values.shape[3]))
        for member, first in product(range(len(values)), range(0, values.shape[1], length)):
            last = min(first + length, values.shape[1])
            steps = slice(self.steps.start + first, self.steps.start + last)
            yield member, slice(first, last), steps, values[member, first:last]


def plain(chunk: Array) -> Array:
    """An ordinary array. The masked entries of a masked array become NaN."""
    if isinstance(chunk, np.ma.MaskedArray):
        return np.ma.filled(chunk.astype(np.result_type(chunk.dtype, np.float32)), np.nan)
    return np.asarray(chunk)


def empty_like(values: Values) -> Array:
    """What Dask calls ``meta``: an array with the type and dimensions of a chunk, and no values."""
    return np.empty((0,) * values.ndim, values.dtype)


def merged(sizes: tuple[int, ...], limit: int) -> tuple[int, ...]:
    """Join neighbouring chunks while they stay within ``limit``."""
    joined = [sizes[0]]
    for size in sizes[1:]:
        if joined[-1] + size <= limit:
            joined[-1] += size
        else:
            joined.append(size)
    return tuple(joined)


def even(size: int, length: int) -> tuple[int, ...]:
    length = max(1, min(length, size))
    return (length,) * (size // length) + ((size % length,) if size % length else ())


def grown(chunks: Chunks, elements: int, order: tuple[int, ...]) -> Chunks:
    """Join chunks along each axis of ``order`` in turn, up to about ``elements``."""
    sizes = list(chunks)
    for axis in order:
        others = int(np.prod([max(s) for i, s in enumerate(sizes) if i != axis]))
        sizes[axis] = merged(sizes[axis], elements // others)
    return tuple(sizes)


def plan(chunks: Chunks, elements: int, whole_steps: bool) -> list[Region]:
    """Regions made of whole chunks, so that each is read once, unless steps must be whole."""
    sizes = grown(chunks, elements, (3, 2, 1, 0))
    if whole_steps and (len(sizes[2]) > 1 or len(sizes[3]) > 1):
        n_rows, n_cols = sum(sizes[2]), sum(sizes[3])
        length = 2 * elements // (max(sizes[0]) * n_rows * n_cols)
        steps = tuple(part for size in sizes[1] for part in even(size, length))
        sizes = sizes[0], steps, (n_rows,), (n_cols,)
    return [Region(*parts) for parts in product(*map(slices, sizes))]


def lengthened(planned: list[Region], budget: int) -> list[list[Region]]:
    """Trade regions of a few whole steps for bands of rows over more steps, at the same size.

    The bands of one group are cut from the same chunks, so they must be read together. They hold
    at most ``budget`` values.
    """
    _, n_steps, n_rows, _ = planned[0].shape
    count = min(LONG_STEPS // n_steps, budget // math.prod(planned[0].shape), n_rows)
    if count < 2 or planned[0].cells != planned[-1].cells:
        return [[region] for region in planned]
    groups = []
    for _, run in groupby(planned, key=lambda region: region.members.start):
        along = list(run)
        for part in slices(even(len(along), count)):
            first, last = along[part][0], along[part][-1]
            steps = slice(first.steps.start, last.steps.stop)
            bands = slices(even(n_rows, -(-n_rows // count)))
            groups.append([first._replace(steps=steps, rows=rows) for rows in bands])
    return groups


def slices(sizes: tuple[int, ...]) -> list[slice]:
    return [slice(int(start), int(stop)) for start, stop in pairwise(np.cumsum((0, *sizes)))]


class Piece(NamedTuple):
    """The part of one chunk that lies in a region."""

    chunk: tuple[int, ...]
    source: tuple[slice, ...] | None
    """None for the whole chunk."""
    target: tuple[slice, ...]


def pieces(region: Region, edges: list[Array]) -> list[Piece]:
    """Where each chunk goes in ``region``, given the chunks' edges along each axis."""
    axes = []
    for part, edge in zip(region, edges, strict=True):
        overlaps = []
        first = int(np.searchsorted(edge, part.start, "right")) - 1
        for index in range(first, int(np.searchsorted(edge, part.stop))):
            start, stop = int(edge[index]), int(edge[index + 1])
            low, high = max(start, part.start), min(stop, part.stop)
            source = slice(low - start, high - start)
            target = slice(low - part.start, high - part.start)
            overlaps.append((index, source, target, high - low == stop - start))
        axes.append(overlaps)
    result = []
    for parts in product(*axes):
        chunk, sources, targets, whole = zip(*parts, strict=True)
        result.append(Piece(chunk, None if all(whole) else sources, targets))
    return result
