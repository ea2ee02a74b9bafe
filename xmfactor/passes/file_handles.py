"""xarray's handles on the files behind a Dask array.

Only this relies on how xarray and Dask build their graphs: a layer that holds one handle, a layer
that cuts it into chunks, and layers that join or slice those. Any other graph is left alone.
"""

from __future__ import annotations

from itertools import groupby, product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.array.chunk import getitem
from dask.array.core import getter

_HANDLES = "xarray.core.indexing"

_Box = tuple[range | int, ...]
"""For each axis of a file's variable, the positions that are kept, or the one that is picked."""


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
