"""How a ``(member, time, row, column)`` array is cut into the blocks that tasks work on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise, product
from typing import Any, NamedTuple, TypeAlias

import dask.array as da
import numpy as np

from xmfactor.cells.climatology import Cells
from xmfactor.numerics.types import Array
from xmfactor.passes.scheduling import shared, single_threaded_blas, unique

Values: TypeAlias = Array | da.Array
Chunks = tuple[tuple[int, ...], ...]
BLOCK_BYTES = 2**25
"""Large enough to hide the cost of a task, and small enough for a worker of 1 GB."""
_LONGEST_RUN = 1024
"""A budget: sums over more steps than this would lose digits in single precision."""
_SLAB_ELEMENTS = 2**19
"""A budget: 2 MiB in single precision, which stays in the cache."""


class Block(NamedTuple):
    """Where a chunk lies in the field."""

    members: slice
    steps: slice
    rows: slice
    cols: slice

    @classmethod
    def covering(cls, shape: tuple[int, ...]) -> Block:
        return cls(*(slice(0, size) for size in shape))

    @classmethod
    def at(cls, sides: Sequence[Sequence[slice]], index: Sequence[int]) -> Block:
        """Of the chunk at ``index``, given the ``slices`` of each axis."""
        return cls(*(side[i] for side, i in zip(sides, index, strict=True)))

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
    """Chunks of ``length`` along an axis of ``size``. The last may be shorter."""
    length = max(1, min(length, size))
    return (length,) * (size // length) + ((size % length,) if size % length else ())


def grown(chunks: Chunks, elements: int, order: tuple[int, ...]) -> Chunks:
    """Join chunks along each axis of ``order`` in turn, up to about ``elements``."""
    sizes = list(chunks)
    for axis in order:
        others = int(np.prod([max(s) for i, s in enumerate(sizes) if i != axis]))
        sizes[axis] = merged(sizes[axis], elements // others)
    return tuple(sizes)


def smallest(shape: tuple[int, ...], elements: int, in_bands: bool) -> Chunks:
    """The pieces that an array in memory is grown from: whole steps, or long runs of one row.

    Sums over time need the latter, as a task's maps cost as much for a few steps as for many.
    """
    if not in_bands:
        return even(shape[0], 1), even(shape[1], 1), shape[2:3], shape[3:]
    n_runs = math.ceil(shape[1] / min(_LONGEST_RUN, max(elements // shape[3], 1)))
    steps = even(shape[1], math.ceil(shape[1] / n_runs))
    return even(shape[0], 1), steps, even(shape[2], 1), shape[3:]


def in_whole_steps(chunks: Chunks, elements: int) -> Chunks:
    """Chunks that hold the whole grid, and at most about twice ``elements``."""
    members, steps, rows, cols = chunks
    if len(rows) == len(cols) == 1:
        return chunks
    length = 2 * elements // (max(members) * sum(rows) * sum(cols))
    runs = tuple(part for size in steps for part in even(size, length))
    return members, runs, (sum(rows),), (sum(cols),)


def in_bands(chunks: Chunks, count: int) -> Chunks:
    """Join ``count`` chunks along time, and cut them into as many bands of rows."""
    members, steps, rows, cols = chunks
    if len(rows) > 1 or len(cols) > 1 or (count := min(count, rows[0], len(steps))) < 2:
        return chunks
    return members, merged(steps, count * max(steps)), even(rows[0], -(-rows[0] // count)), cols


def slices(sizes: tuple[int, ...]) -> list[slice]:
    """The slice that each chunk takes of its axis."""
    return [slice(int(start), int(stop)) for start, stop in pairwise(np.cumsum((0, *sizes)))]


def as_lazy(values: Array, chunks: Chunks) -> da.Array:
    """A Dask array whose chunks are views of ``values``. ``from_array`` would copy it."""
    name, indices = unique("views"), np.ndindex(*map(len, chunks))
    parts = product(*map(slices, chunks))
    graph = {(name, *index): values[part] for index, part in zip(indices, parts, strict=True)}
    return da.Array(graph, name, chunks, meta=empty_like(values))


def map_task(
    task: Callable[..., Any],
    constants: tuple[object, ...],
    sizes: Chunks,
    *arrays: da.Array,
    client: Any = None,
    **options: Any,
) -> Any:
    """Dask's ``map_blocks`` of ``task(*chunks of arrays, block, *constants)``.

    The task and the constants are one key of the graph, so a worker holds them once.
    """
    call = shared(partial(_call, task, constants, list(map(slices, sizes))), client)
    return da.map_blocks(_on_block, call, *arrays, **options)


def _on_block(call: Callable[..., Any], *chunks: Array, block_id: tuple[int, ...] = ()) -> Any:
    with single_threaded_blas():
        return call(block_id, *map(plain, chunks))


def _call(task: Any, constants: Any, sides: list[list[slice]], index: Any, *chunks: Array) -> Any:
    return task(*chunks, Block.at(sides, index), *constants)
