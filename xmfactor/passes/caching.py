"""Computing an input, or a costly part of it, once for several reads."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.core import get_dependencies, reverse_dict, toposort
from dask.optimization import cull
from dask.utils import format_bytes

from xmfactor.errors import warn
from xmfactor.memory import usable_memory
from xmfactor.numerics.types import Array
from xmfactor.passes import scheduling
from xmfactor.passes.blocks import Values, empty_like, plain
from xmfactor.passes.scheduling import Key

_OUR_SHARE, _WORKERS_SHARE = 1 / 16, 1 / 4
"""Budgets: how much of the memory a field may be kept in. This process is also the user's, while
workers can spill to disk."""
_MANY = 8
"""A budget: a window in time or space spans fewer chunks than this, and a reduction more."""
_MOST_ROUNDS = 3
"""Enough for a mean, a deviation about it, and one more. A running total would never end."""


def room() -> int:
    """The bytes that fit comfortably in memory: the workers' on a cluster, and else ours."""
    if client := scheduling.active_client():
        workers = client.scheduler_info()["workers"].values()
        limits = [worker["memory_limit"] for worker in workers]
        if limits and all(limits):
            # The scheduler may describe only some of its workers.
            return int(_WORKERS_SHARE * min(limits) * len(client.nthreads()))
    return int(_OUR_SHARE * usable_memory())


def without_shared_work(values: Values) -> tuple[Values, int]:
    """The same values, made cheap to read again, and the number of reads that this took.

    In one graph, Dask holds all of ``y`` until it has the mean for ``y - y.mean("time")``. So for
    a field too large for that, such reductions are computed first. And arrays that the graph
    itself holds, as after ``.chunk()``, are sent to a cluster once.
    """
    if isinstance(values, np.ndarray):
        return values, 0
    client, is_large = scheduling.active_client(), values.nbytes > room()
    if not (client or is_large):
        return values, 0
    graph = cull(dict(values.__dask_graph__()), values.__dask_keys__())[0]
    found, rounds = _uploaded(graph, client) if client else {}, 0
    while is_large and rounds < _MOST_ROUNDS and (keys := _reductions(graph | found)):
        needed = cull(graph | found, keys)[0]
        if client:
            found |= zip(keys, client.get(needed, keys, sync=False), strict=True)
        else:
            results = map(scheduling.literal, scheduling.compute(needed, keys))
            found |= zip(keys, results, strict=True)
        graph, rounds = cull(graph | found, values.__dask_keys__())[0], rounds + 1
    if not found:
        return values, 0
    return da.Array(graph | found, values.name, values.chunks, meta=empty_like(values)), rounds


def _uploaded(graph: Mapping[Key, Any], client: Any) -> dict[Key, Any]:
    """Futures for the arrays that ``graph`` holds, if they are too large to travel in it."""
    held = {key: node for key, node in graph.items() if isinstance(node, np.ndarray)}
    if sum(array.nbytes for array in held.values()) <= scheduling.PARCEL_BYTES:
        return {}
    return {key: scheduling.upload(array, client) for key, array in held.items()}


def _reductions(graph: Mapping[Key, Any]) -> list[Key]:
    """The first tasks that both draw on many chunks and are needed by many."""
    # A future counts as depending on its own key.
    needs = {key: get_dependencies(graph, key) - {key} for key in graph}
    users, found = reverse_dict(needs), []
    later: set[Key] = set()
    sources: dict[Key, set[Key]] = {}
    for key in toposort(graph, dependencies=needs):
        # A file's one handle is no chunk: the tasks that read from it are.
        drawn = set().union(*(sources[needed] for needed in needs[key])) or {key}
        sources[key] = set(list(drawn)[: _MANY + 1])
        if needs[key] & later:
            later.add(key)
        elif len(users[key]) > _MANY:
            sources[key] = set()
            if len(drawn) > _MANY:
                found.append(key)
                later.add(key)
    return found


@contextmanager
def staged(arrays: Sequence[Values]) -> Iterator[Sequence[Values]]:
    """Copies of arrays that are cut from the same chunks, such as the layers of a field.

    Each copy has the chunks of its array, and can be read without reading the others. They lie on
    the workers of a cluster, or in memory, or in Dask's temporary directory.
    """
    lazy = [array for array in arrays if isinstance(array, da.Array)]
    size = int(sum(array.nbytes for array in lazy))
    if len(lazy) < 2:
        yield arrays
    elif scheduling.active_client() or size <= room():
        # Optimizing could fuse each array's slice into a read of its own.
        yield dask.persist(*lazy, optimize_graph=False)
    else:
        folder = dask.config.get("temporary-directory", None) or tempfile.gettempdir()
        with ExitStack() as stack:
            copies = _on_disk(lazy, folder, size, stack)
            if copies is None:
                stack.close()
                warn(
                    f"The chunks hold {len(lazy)} layers each, and {folder} has no room for a copy "
                    f"of {format_bytes(size)}, or cannot be written to. So they are read again for "
                    "each layer. Point TMPDIR to a larger disk, or store each layer in chunks of "
                    "its own."
                )
            yield copies or arrays


def _on_disk(
    arrays: list[da.Array], folder: str, size: int, stack: ExitStack
) -> list[da.Array] | None:
    """Copies in files that last as long as ``stack``, or None if they cannot be written."""
    try:
        os.makedirs(folder, exist_ok=True)
        if size > shutil.disk_usage(folder).free / 2:
            return None
        scratch = tempfile.TemporaryDirectory(None, "xmfactor-", folder, ignore_cleanup_errors=True)
    except OSError:
        return None
    stack.enter_context(scratch)
    stems = [Path(scratch.name, str(index)) for index in range(len(arrays))]
    saved = [
        array.map_blocks(partial(_save, stem), chunks=(1,) * array.ndim, meta=empty_like(array))
        for array, stem in zip(arrays, stems, strict=True)
    ]
    if not all(flags.all() for flags in dask.compute(*saved, optimize_graph=False)):
        return None
    return [
        da.map_blocks(
            partial(_load, stem),
            name=scheduling.unique("staged"),
            chunks=array.chunks,
            meta=empty_like(array),
        )
        for array, stem in zip(arrays, stems, strict=True)
    ]


def _path(stem: Path, block_id: tuple[int, ...]) -> str:
    return f"{stem}-{'-'.join(map(str, block_id))}.npy"


def _save(stem: Path, chunk: Array, block_id: tuple[int, ...] = ()) -> Array:
    """Returns 1 if the chunk was written and 0 if not, so that only the input's errors raise."""
    try:
        np.save(_path(stem, block_id), np.ascontiguousarray(plain(chunk)))
    except OSError:
        return np.zeros((1,) * chunk.ndim, chunk.dtype)
    return np.ones((1,) * chunk.ndim, chunk.dtype)


def _load(stem: Path, block_id: tuple[int, ...] = ()) -> Array:
    return np.asarray(np.load(_path(stem, block_id)))
