"""Better chunks for arrays that xarray reads straight from files.

Only this file relies on how xarray and Dask build their graphs: a layer that holds xarray's handle
on a file's variable, a layer that cuts it into chunks, and layers that join or slice those. Any
other graph is left with the user's chunks.
"""

from __future__ import annotations

from collections.abc import Mapping
from itertools import groupby, product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.array.chunk import getitem
from dask.array.core import getter
from dask.utils import format_bytes

from xmfactor.errors import warn
from xmfactor.passes import blocks
from xmfactor.passes.scheduling import unique

_TINY_BYTES = 2**20
_HUGE_BYTES = 2**27
"""Chunks outside these sizes cost more in tasks, or in memory, than reading them afresh."""
_FEW_CHUNKS = 64
_SLOW_CHUNKS = 2000
"""A budget: at a few milliseconds each, so many add several seconds to every read."""
_BAND_STEPS = 512
"""A budget: a band's maps are then small beside its values, and a read from disk is 64 KiB."""
_HANDLES = "xarray.core.indexing"

_Box = tuple[range | int, ...]
"""For each axis of a file's variable, the positions that are kept, or the one that is picked."""


def file_chunks(
    shape: tuple[int, ...], itemsize: int, on_disk: Mapping[int, int], time_axis: int
) -> blocks.Chunks:
    """Whole multiples of the chunks on disk. A contiguous file is cut along its first axes."""
    smallest = tuple(blocks.even(size, on_disk.get(axis, 1)) for axis, size in enumerate(shape))
    order = list(range(len(shape)))[::-1]
    if on_disk:
        order = [axis for axis in order if axis != time_axis] + [time_axis]
    return blocks.grown(smallest, blocks.BLOCK_BYTES // itemsize, tuple(order))


def band_chunks(
    shape: tuple[int, ...], itemsize: int, on_disk: Mapping[int, int], time_axis: int
) -> blocks.Chunks:
    """As ``file_chunks``, but with many steps of a few rows, as far as the file allows."""
    smallest = tuple(blocks.even(size, on_disk.get(axis, 1)) for axis, size in enumerate(shape))
    elements = blocks.BLOCK_BYTES // itemsize
    last, *others = (axis for axis in reversed(range(len(shape))) if axis != time_axis)
    # A mesh has no rows, so its one axis is cut instead.
    sizes = list(blocks.grown(smallest, elements if others else elements // _BAND_STEPS, (last,)))
    affordable = blocks.grown(tuple(sizes), elements, (time_axis,))[time_axis][0]
    sizes[time_axis] = blocks.merged(sizes[time_axis], min(affordable, _BAND_STEPS))
    return blocks.grown(tuple(sizes), elements, (*others,) or (last,))


def in_bands(array: da.Array, on_disk: Mapping[int, int], time_axis: int) -> da.Array | None:
    """A plain read of files, made again in ``band_chunks``, if its usual ones are short."""
    layout = array.shape, array.itemsize, on_disk, time_axis
    usual, chunks = file_chunks(*layout)[time_axis][0], band_chunks(*layout)
    sources = None if 2 * usual > chunks[time_axis][0] else file_sources(array, time_axis)
    if not sources:
        return None
    # All files are cut into the same bands, which suit the longest.
    longest = max((source.shape for source in sources), key=lambda shape: shape[time_axis])
    sizes = tuple(map(max, band_chunks(longest, *layout[1:])))
    return _read(sources, [sizes] * len(sources), array, time_axis)


def _read(sources: list[Any], chunks: list[Any], like: da.Array, time_axis: int) -> da.Array:
    """The files' variables, each in its own ``chunks``, joined along time."""
    parts = [
        da.from_array(source, own, name=unique("read"), meta=blocks.empty_like(like))
        for source, own in zip(sources, chunks, strict=True)
    ]
    return da.concatenate(parts, axis=time_axis)


def mend_chunks(
    array: da.Array, on_disk: Mapping[int, int], time_axis: int, sliced: bool = True
) -> da.Array:
    """Read the same files in other chunks, where the present ones are tiny or huge.

    ``chunks={}`` gives one chunk per step for some files, and one per file for others.
    ``rechunk`` would still read those. Anything but a plain read, or slices of one where
    ``sliced`` allows them, is returned as it is.
    """
    size = int(np.prod(array.chunksize)) * array.itemsize
    if size <= _HUGE_BYTES and (size >= _TINY_BYTES or array.npartitions < _FEW_CHUNKS):
        return array
    sources = file_sources(array, time_axis, sliced)
    if sources is None:
        return array
    chunks = [file_chunks(source.shape, array.itemsize, on_disk, time_axis) for source in sources]
    return _read(sources, chunks, array, time_axis)


def warn_of_tiny_chunks(values: blocks.Values, time: str) -> None:
    """Before a fit of files whose chunks could not be mended, and which hold many each."""
    if not isinstance(values, da.Array) or values.npartitions < _SLOW_CHUNKS:
        return
    size, files = values.nbytes // values.npartitions, len(lazy_file_arrays(values))
    steps = 2 ** int(np.log2(max(blocks.BLOCK_BYTES * values.shape[1] / values.nbytes, 1)))
    could_be_longer = values.chunksize[1] < steps and 0 < files * _FEW_CHUNKS <= values.npartitions
    if size < _TINY_BYTES and could_be_longer:
        warn(
            f"The field comes in {values.npartitions} chunks of {format_bytes(size)}, so it is "
            f"slow to read. Open its files with chunks={{{time!r}: {steps}}}. Rechunking them "
            "afterwards does not help.",
            da.PerformanceWarning,
        )


class _Cut(NamedTuple):
    """A part of the handle that the layer ``source`` holds."""

    source: str
    box: _Box


def lazy_file_arrays(array: da.Array) -> dict[str, Any]:
    """The handles behind ``array``, by the name of their layer in its graph."""
    layers = getattr(array.dask, "layers", {})
    nodes = {name: layer.get(name) for name, layer in layers.items() if len(layer) == 1}
    held = {name: getattr(node, "value", node) for name, node in nodes.items()}
    return {name: value for name, value in held.items() if type(value).__module__ == _HANDLES}


def file_sources(array: da.Array, time_axis: int, sliced: bool = True) -> list[Any] | None:
    """Handles that give ``array`` when joined along time, if it is no more than that.

    Each is the whole of a file's variable, or a slice of it where ``sliced`` allows that.
    """
    handles = lazy_file_arrays(array)
    cuts = _cuts(array, handles) if handles and array.size else None
    if cuts is None:
        return None
    sources, corners = [], _line(cuts, time_axis)
    for source, run in groupby(range(len(corners)), lambda position: corners[position].source):
        box, handle = _joined(cuts.take(list(run), time_axis)), handles[source]
        if box is None or not (sliced or box == tuple(map(range, handle.shape))):
            return None
        sources.append(handle[tuple(map(_as_key, box))])
    return sources


def _cuts(array: da.Array, handles: dict[str, Any]) -> Any:
    """An array of what each chunk holds, or None if any is more than a part of a file."""
    graph, cuts = array.dask, np.empty(array.numblocks, object)
    for index in np.ndindex(array.numblocks):
        cuts[index] = _traced(graph, handles, (array.name, *index))
        if cuts[index] is None:
            return None
    return cuts


def _traced(graph: Any, handles: dict[str, Any], key: Any) -> _Cut | None:
    if not (isinstance(key, tuple) and isinstance(key[0], str) and key[0] in graph.layers):
        return None
    layer = graph.layers[key[0]]
    if sources := graph.dependencies[key[0]] & handles.keys():
        # Dask can fuse arithmetic into this layer, which then runs another function. And a
        # keyword, such as the user's lock, would be lost in a new read.
        task: Any = getattr(layer, "task", None)
        if getattr(task, "func", None) is not getter or task.kwargs:
            return None
        # Asking the layer for a task would make all of them, and a store may have millions.
        (places,) = layer.io_deps.values()
        return _Cut(sources.pop(), tuple(range(part.start, part.stop) for part in places[key[1:]]))
    node = layer.get(key)
    if getattr(node, "func", None) is not getitem:
        return _traced(graph, handles, getattr(node, "target", node))
    cut = _traced(graph, handles, getattr(node.args[0], "key", None))
    box = cut and _sliced(cut.box, getattr(node.args[1], "value", node.args[1]))
    return cut._replace(box=box) if cut and box else None


def _sliced(box: _Box, key: Any) -> _Box | None:
    if not isinstance(key, tuple) or len(key) != len(_ranges(box)):
        return None
    if not all(isinstance(part, slice | int | np.integer) for part in key):
        return None
    parts = iter(key)
    return tuple(side[next(parts)] if isinstance(side, range) else side for side in box)


def _ranges(box: _Box) -> list[range]:
    return [side for side in box if isinstance(side, range)]


def _line(cuts: Any, axis: int) -> list[_Cut]:
    """The cuts along one axis, at the start of every other."""
    return list(np.moveaxis(cuts, axis, -1)[(0,) * (cuts.ndim - 1)])


def _joined(cuts: Any) -> _Box | None:
    """The box that a grid of cuts fills, if they do so in order and from one handle."""
    source, first = cuts.flat[0]
    along = [[_ranges(cut.box)[axis] for cut in _line(cuts, axis)] for axis in range(cuts.ndim)]

    def box_of(sides: Any) -> _Box:
        kept = iter(sides)
        return tuple(next(kept) if isinstance(side, range) else side for side in first)

    whole = [_end_to_end(parts) for parts in along]
    expected = (_Cut(source, box_of(sides)) for sides in product(*along))
    is_grid = all(cut == other for cut, other in zip(cuts.flat, expected, strict=True))
    return box_of(whole) if is_grid and all(whole) else None


def _end_to_end(parts: list[range]) -> range | None:
    """One range of all their positions, if it skips none: NetCDF is slow to read with a stride."""
    positions = [position for part in parts for position in part]
    if not positions:
        return None
    step = 1 if positions[0] <= positions[-1] else -1
    whole = range(positions[0], positions[-1] + step, step)
    return whole if list(whole) == positions else None


def _as_key(side: range | int) -> slice | int:
    if isinstance(side, int):
        return side
    return slice(side.start, side.stop if side.stop >= 0 else None, side.step)
