"""Results as large as the input: lazy for Dask arrays, computed at once for NumPy ones."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.utils import format_bytes

from xmfactor.cells.climatology import Regressors, SeasonalSums, seasonal_sums
from xmfactor.cells.harmonics import smoothed
from xmfactor.cells.screening import screen
from xmfactor.memory import require_memory
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.types import Array
from xmfactor.passes import blocks
from xmfactor.passes.blocks import Block, Chunks, Values, empty_like, plain
from xmfactor.passes.reader import add
from xmfactor.passes.scheduling import merge_tree, unique

LAZY_BYTES = 2**27
"""A result with no input to follow is lazy above this size."""


def floating(values: Values) -> Values:
    """Integers as floats that hold them exactly."""
    return values.astype(np.result_type(values.dtype, np.float32), copy=False)


def take(values: Values, positions: Array, axis: int) -> Values:
    return values[(slice(None),) * axis + (as_index(positions),)]


def join(parts: list[Values], axis: int) -> Values:
    if len(parts) == 1:
        return parts[0]
    eager = all(isinstance(part, np.ndarray) for part in parts)
    return np.concatenate(parts, axis) if eager else da.concatenate(parts, axis)


def as_lazy(values: Array) -> da.Array:
    """A four-dimensional array in chunks of whole steps, without a copy."""
    return blocks.as_lazy(values, step_chunks(values.shape, values.itemsize))


def screened(values: Values) -> Values:
    """The same values, checked as they are read, before arithmetic can hide a fill value."""
    return mapped(screen, values)


def mapped(change: Callable[[Array], Array], values: Values) -> Values:
    """Apply a function that keeps shape and type, to each chunk or to an array in memory."""
    if isinstance(values, np.ndarray):
        return change(values)
    return values.map_blocks(change, meta=empty_like(values))


def step_chunks(shape: tuple[int, ...], itemsize: int = 8) -> Chunks:
    """Chunks of whole steps of one member."""
    length = blocks.BLOCK_BYTES // (itemsize * shape[2] * shape[3])
    return blocks.even(shape[0], 1), blocks.even(shape[1], length), shape[2:3], shape[3:]


def chunks_of(values: Values | None, shape: tuple[int, ...]) -> Chunks | None:
    """The chunks for a result that follows ``values``, or None to compute it at once."""
    if isinstance(values, da.Array):
        return blocks.grown(values.chunks, 2**17, (3, 2, 1))
    large = values is None and 8 * np.prod(shape) > LAZY_BYTES
    return step_chunks(shape) if large else None


def generate(
    make: Callable[[Block], Array],
    shape: tuple[int, ...],
    chunks: Chunks | None,
    dtype: Any = float,
) -> Values:
    """The array whose every block is ``make(block)``. Its tasks share one copy of ``make``."""
    if chunks is None:
        return make(Block.covering(shape))
    meta = np.empty((0,) * 4, dtype)
    return blocks.map_task(make, (), chunks, name=unique("generate"), chunks=chunks, meta=meta)


def season_means(values: Values, season: Array, n_seasons: int) -> Values:
    """Means over the first axis by season, skipping NaN, in double precision."""
    if isinstance(values, np.ndarray):
        return _means(n_seasons, values.shape[1:], _season_sums(season, values))
    array = values.rechunk(blocks.grown(values.chunks, 2**20, (0,)))
    name, sums = unique("season-means"), unique("season-sums")
    graph: dict[Any, Any] = {}
    for tile in np.ndindex(array.numblocks[1:]):
        keys = [(sums, run, *tile) for run in range(array.numblocks[0])]
        for key, steps in zip(keys, blocks.slices(array.chunks[0]), strict=True):
            graph[key] = partial(_season_sums, season[steps]), (array.name, *key[1:])
        shape = tuple(sizes[i] for sizes, i in zip(array.chunks[1:], tile, strict=True))
        graph[name, 0, *tile] = partial(_means, n_seasons, shape), merge_tree(graph, keys, add)
    layers = HighLevelGraph.from_collections(name, graph, [array])
    return da.Array(layers, name, ((n_seasons,), *array.chunks[1:]), float)


def _season_sums(season: Array, values: Array) -> SeasonalSums:
    values = screen(plain(values))
    width = values.shape[-1] if values.ndim > 1 else 1
    return seasonal_sums(
        values.reshape(len(values), -1, width), Regressors(season, np.zeros(len(season)))
    )


def _means(n_seasons: int, shape: tuple[int, ...], total: SeasonalSums) -> Array:
    means = np.full((n_seasons, *shape), np.nan)
    for key, season in total.seasons.items():
        means[key] = np.where(season.n > 0, season.mean, np.nan).reshape(shape)
    return means


def by_season(
    values: Values, means: Values, season: Array, combine: Callable[..., Array]
) -> Values:
    """``combine(values, means[season])`` along the first axis, in the chunks of ``values``."""
    if isinstance(values, np.ndarray):
        return _with_season(combine, values, np.asarray(means), season)
    index = tuple(range(values.ndim))
    return da.blockwise(
        partial(_with_season, combine),
        index,
        values,
        index,
        means,
        (values.ndim, *index[1:]),
        da.from_array(season, values.chunks[:1]),
        index[:1],
        concatenate=True,
        meta=empty_like(values),
    )


def _with_season(
    combine: Callable[..., Array], values: Array, means: Array, season: Array
) -> Array:
    return combine(values, means[season]).astype(values.dtype)


def accumulate(steps: Values, history: Values, source: Array) -> Values:
    """Undo differences along the first axis.

    Step ``i`` is added to position ``source[i]`` of the history followed by the result.
    """
    parts, starts, done = [history], [0, len(history)], 0
    while done < len(steps):
        # Take at once every step whose source is known already: usually a year.
        waiting = np.flatnonzero(source[done:] >= starts[-1])
        stop = done + int(waiting[0]) if len(waiting) else len(steps)
        wanted = source[done:stop]
        first = int(np.searchsorted(starts, wanted.min(), "right")) - 1
        parts.append(steps[done:stop] + take(join(parts[first:], 0), wanted - starts[first], 0))
        starts.append(starts[-1] + stop - done)
        done = stop
    return join(parts[1:], 0)


def smooth_means(
    values: Values, season: Array, angle: Array, group: Array, harmonics: int
) -> Values:
    """Like ``season_means``, given each season's angle in the cycle and its group."""
    means = season_means(values, season, len(angle))
    shares = season_means((~np.isnan(values)).astype(np.float32), season, len(angle))
    steps = np.bincount(season, minlength=len(angle)).reshape(-1, *[1] * (values.ndim - 1))
    smooth = partial(smoothed, angle=angle, group=group, harmonics=harmonics)
    if isinstance(means, np.ndarray):
        return smooth(means, np.asarray(shares) * steps)
    return da.map_blocks(smooth, means, shares * steps, meta=np.empty((0,) * means.ndim))


def lagged_covariance(values: Values, present: Array, past: Array) -> Values:
    """Cov(y_t, y_{t-k}) of a ``(member, time, row, column)`` array, divided by T.

    A gap counts as the cell's mean. The result is always chunked.
    """
    array = as_lazy(values) if isinstance(values, np.ndarray) else values
    array = da.asarray(screened(array)).astype(float)
    side = min(values.shape[3], 2048)
    tile = (max(1, 2048 // side), side)
    array = array.rechunk((-1, blocks.merged(array.chunks[1], 1024), *tile))
    known = ~da.isnan(array)
    zeroed = da.where(known, array, 0)
    count = known.sum(axis=(0, 1))
    mean = zeroed.sum(axis=(0, 1)) / da.where(count > 0, count, np.nan)
    centred = da.where(known | (count == 0), array - mean, 0)
    product_sum = da.tensordot(take(centred, present, 1), take(centred, past, 1), ((0, 1), (0, 1)))
    return _Guarded.of(product_sum / known.any(axis=(2, 3)).sum())


class _Guarded(da.Array):
    """Refuses to be computed whole where it cannot fit. Any part of it is an ordinary array.

    A task cannot tell whether all chunks are wanted or a few. Only the collection can, so this is
    the package's one subclass of Dask's array. It overrides one method of Dask's public protocol.
    """

    @classmethod
    def of(cls, array: da.Array) -> da.Array:
        return cls(array.dask, array.name, array.chunks, meta=empty_like(array))

    def __dask_postcompute__(self) -> Any:
        require_memory(
            2 * self.nbytes,
            f"Computing the whole {format_bytes(int(self.nbytes))} lagged covariance",
            "Select the cells that you need with .sel() or .isel() first, or write it out with "
            ".to_zarr(). A fit never needs it.",
        )
        return super().__dask_postcompute__()
