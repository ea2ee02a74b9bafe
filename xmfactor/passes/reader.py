"""One read of a field: a function of each chunk and a merge of the results, as one Dask graph."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, Literal, NamedTuple

import dask.array as da
import numpy as np
from dask.graph_manipulation import clone
from dask.highlevelgraph import HighLevelGraph

from xmfactor.numerics.types import Array
from xmfactor.passes import blocks, caching, scheduling
from xmfactor.passes.blocks import Block, Chunks, Values
from xmfactor.passes.fingerprints import Fingerprints, hashed
from xmfactor.passes.scheduling import Key
from xmfactor.progress import Progress

BlockResults = list[tuple[Block, Any]]
"""The merged results of a read, each with the block that it covers."""
Task = Callable[..., Any]
"""A function of a chunk's values and its block. It must leave its arguments as they are."""
Over = Literal["time", "cells"]

_SMALLEST_BLOCK_BYTES = {False: 2**22, True: 2**20}
"""Budgets: less is not worth sharing among threads. Whole steps take longer, to fill their gaps."""
_LONG_STEPS = 64
"""A budget: so many steps make a task's maps small beside its values."""
_MOST_JOINED = 8
"""A budget: so many chunks of a few steps are held at once, to be cut into bands."""
_BATCH_BYTES = 2**27
"""A budget: ``Reader.in_order`` computes so much of the field at a time."""


def add(first: Any, second: Any) -> Any:
    """Every read's merge: ``+``, inside any tuples and dicts. It joins lists, and skips None."""
    if first is None or second is None:
        return second if first is None else first
    if isinstance(first, dict):
        return first | {key: add(first.get(key), value) for key, value in second.items()}
    if isinstance(first, tuple):
        return getattr(first, "_make", tuple)(map(add, first, second))
    return first + second


class Read(NamedTuple):
    """A read that has not been run yet."""

    label: str
    graph: HighLevelGraph
    roots: list[tuple[Block, Key]]
    """The key of each merged result."""
    sizes: dict[Key, int]
    """The bytes that each chunk's task reads, for the progress bar."""
    local: bool
    finish: Callable[[BlockResults], Any] = list
    """Makes the read's result from the merged ones, in this process."""


class Reader:
    """Reads a ``(member, time, row, column)`` array, and counts how often.

    Args:
        values: A NumPy array, which local threads read, or a Dask array.
        progress: The bar to advance.
        bands: The same values in chunks of many steps and few rows, for sums over time.
    """

    def __init__(
        self, values: Values, progress: Progress | None = None, bands: Values | None = None
    ) -> None:
        self.progress, self._bands = progress or Progress(False), bands
        self._local = isinstance(values, np.ndarray)
        self.values, self.reads = caching.without_shared_work(values)
        self.dtype = np.result_type(values.dtype, np.float32)
        self.is_kept = False
        self._side_tasks: list[tuple[Task, Callable[[BlockResults], None]]] = []
        self._unhashed: tuple[Any, Fingerprints] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.values.shape

    def watch(self, fingerprints: Fingerprints) -> None:
        """Have a coming read hash the chunks too."""
        self._unhashed = None if self._local else (self.values, fingerprints)

    def also(self, task: Task) -> BlockResults:
        """A read that costs none of its own. The next ``read`` fills in the result."""
        parts: BlockResults = []
        self._side_tasks.append((task, parts.extend))
        return parts

    def keep(self, at_once: bool = False) -> Reader:
        """Keep the field in memory, ours or the workers', if it fits comfortably.

        Unless that is wanted ``at_once``, the next read does it on the way: only one thread at a
        time can read NetCDF, so the others may as well compute.
        """
        if self._local or self.values.nbytes > caching.room():
            return self
        self._bands = None
        if not scheduling.in_this_process():
            self.values = self.values.persist()  # type: ignore[union-attr]
            self._unhashed = self._unhashed and (self.values, self._unhashed[1])
            self.reads, self.is_kept = self.reads + 1, True
        elif at_once:
            self.load()
        else:
            whole = np.empty(self.shape, self.dtype)
            self._side_tasks.append((partial(_store, whole), lambda _: self._hold(whole)))
        return self

    def load(self) -> Array:
        """Read the field into this process's memory, after which ``values`` is that array."""
        whole: Any = self.values
        if isinstance(whole, da.Array):
            whole = np.empty(self.shape, self.dtype)
            read = self.plan("values", _listed, over="cells", unload=partial(_store_each, whole))
            self._run(read, with_hashes=True)
        self._hold(whole)
        return np.asarray(whole)

    def _hold(self, whole: Array) -> None:
        self.values, self._local, self._bands, self.is_kept = whole, True, None, True

    def replace(self, values: Values) -> None:
        """From now on read ``values``, which are made from the present ones."""
        self.values, self._bands = values, None

    def read(
        self, label: str, task: Task, *constants: object, over: Over, whole_steps: bool = False
    ) -> BlockResults:
        """Run the read that ``plan`` describes. It gives a result for each tile or each run."""
        read = self.plan(label, task, *constants, over=over, whole_steps=whole_steps)
        return self._run(read, with_hashes=not self._uses_bands(over, whole_steps))

    def _run(self, read: Read, with_hashes: bool) -> BlockResults:
        """Any hashes that are due share the graph, and so the reading of each chunk."""
        reads = [read]
        if with_hashes and self._unhashed:
            (values, fingerprints), self._unhashed = self._unhashed, None
            hashing = _graph("hashes", values, hashed, (), "time", False)
            reads.append(hashing._replace(sizes={}, finish=fingerprints.note))
        return list(run(reads, self.progress)[0])

    def plan(
        self,
        label: str,
        task: Task,
        *constants: object,
        over: Over,
        whole_steps: bool = False,
        unload: Callable[[Block, Any], None] | None = None,
    ) -> Read:
        """A read that adds up ``task(values, block, *constants)`` over the chunks.

        Args:
            label: For the progress bar and Dask's dashboard.
            task: A function of one chunk.
            constants: They are one key of the graph, so a worker holds them once.
            over: With ``"time"``, the results for the same tile of cells are added, member after
                member. With ``"cells"``, those for the same run of steps are.
            whole_steps: Give each task the whole grid.
            unload: Takes each merged result in this process, one at a time, in place of the
                caller. On threads that happens at once, so that few are held.
        """
        array = self._chunked(over, whole_steps)
        sides, self._side_tasks = self._side_tasks, []
        jobs = [(task, constants), *((side, ()) for side, _ in sides)]
        hand_over = partial(_unloaded, threading.Lock(), unload) if unload else None
        early = hand_over if self._local or scheduling.in_this_process() else None

        def finish(parts: BlockResults) -> BlockResults:
            if hand_over and not early:
                for index, (block, results) in enumerate(parts):
                    parts[index] = block, hand_over(block, results)
            for index, (_, take) in enumerate(sides, 1):
                take([(block, results[index]) for block, results in parts])
            return [(block, results[0]) for block, results in parts]

        read = _graph(label, array, _each, (jobs,), over, self._local, early)
        return read._replace(finish=finish)

    def in_order(
        self, label: str, task: Task, *constants: object, members: bool = False
    ) -> Iterator[tuple[Block, Any]]:
        """The results of ``task`` for runs of whole steps, where all might not fit in memory.

        With ``members``, each run holds all of them.
        """
        read = _graph(label, self.whole_steps(members), task, constants, "cells", self._local)
        count = max(1, _BATCH_BYTES // max(read.sizes.values()))
        for first in range(0, len(read.roots), count):
            roots = read.roots[first : first + count]
            sizes = {key: read.sizes[key] for _, key in roots}
            yield from run([read._replace(roots=roots, sizes=sizes)], self.progress)[0]

    def whole_steps(self, members: bool = False) -> da.Array:
        """The field in chunks that each hold the whole grid, and with ``members`` all of those."""
        return self._chunked("cells", True, members)

    def _uses_bands(self, over: Over, whole_steps: bool) -> bool:
        return self._bands is not None and over == "time" and not whole_steps

    def _chunked(self, over: Over, whole_steps: bool, members: bool = False) -> da.Array:
        """The field with one chunk for each task. It counts as a read."""
        values: Any = self._bands if self._uses_bands(over, whole_steps) else self.values
        # Two tasks for each thread. The extra step keeps a remainder from making one more.
        step_bytes = values.itemsize * math.prod(values.shape[2:])
        share = values.nbytes // (2 * scheduling.thread_count(self._local)) + step_bytes
        share = max(share, _SMALLEST_BLOCK_BYTES[whole_steps])
        elements = min(share, blocks.BLOCK_BYTES) // values.itemsize
        in_memory, in_bands = isinstance(values, np.ndarray), over == "time" and not whole_steps
        given = blocks.smallest(values.shape, elements, in_bands) if in_memory else values.chunks
        given = (values.shape[:1], *given[1:]) if members else given
        chunks = blocks.grown(given, elements, (3, 2, 1, 0))
        if whole_steps:
            chunks = blocks.in_whole_steps(chunks, elements)
        elif in_bands and not in_memory:
            chunks = blocks.in_bands(chunks, min(_LONG_STEPS // max(chunks[1]), _MOST_JOINED))
        array, times = _rechunked(values, chunks)
        self.reads += 0 if self.is_kept else times
        return array


def _rechunked(values: Values, chunks: Chunks) -> tuple[da.Array, int]:
    """``values`` in ``chunks``, and how often that reads each of its own.

    Whole steps made from tiles that are long in time need all those tiles at once. Where they
    would not fit, each stretch of time reads them afresh.
    """
    if isinstance(values, np.ndarray):
        return blocks.as_lazy(values, chunks), 1
    step_bytes = values.itemsize * math.prod(map(max, (chunks[0], *chunks[2:])))
    longest = max(caching.room() // step_bytes, max(chunks[1]))
    if values.chunksize[1] <= longest:
        return values.rechunk(chunks, method="tasks"), 1
    stretches = blocks.slices(blocks.merged(chunks[1], longest))
    fresh = da.concatenate([clone(values)[:, steps] for steps in stretches], axis=1)
    return fresh.rechunk(chunks, method="tasks"), -(-len(stretches) // values.numblocks[1])


def _graph(
    label: str,
    array: da.Array,
    task: Task,
    constants: tuple[object, ...],
    over: Over,
    local: bool,
    at_root: Callable[[Block, Any], Any] | None = None,
) -> Read:
    """A task for each chunk, a tree of merges for each tile or run, and ``at_root`` of each."""
    sides = [blocks.slices(sizes) for sizes in array.chunks]
    results = blocks.map_task(
        task,
        constants,
        array.chunks,
        array,
        client=scheduling.active_client(local),
        name=scheduling.unique(label.replace(" ", "_")),
        chunks=(1, 1, 1, 1),
        meta=np.empty((0,) * 4, object),
    )
    whole = Block.covering(array.shape)
    groups: dict[tuple[int, ...], tuple[Block, list[Key]]] = {}
    sizes = {}
    for index in np.ndindex(array.numblocks):
        block, key = Block.at(sides, index), (results.name, *index)
        covered = (*whole[:2], *block[2:]) if over == "time" else (*block[:2], *whole[2:])
        group = index[2:] if over == "time" else index[:2]
        groups.setdefault(group, (Block(*covered), []))[1].append(key)
        sizes[key] = math.prod(block.shape) * array.itemsize
    merges: dict[Key, Any] = {}
    roots = [(part, scheduling.merge_tree(merges, keys, add)) for part, keys in groups.values()]
    name = scheduling.unique("merged")
    if at_root:
        merges |= {(name, n): (partial(at_root, part), key) for n, (part, key) in enumerate(roots)}
        roots = [(part, (name, n)) for n, (part, _) in enumerate(roots)]
    graph = HighLevelGraph.from_collections(name, merges, [results])
    return Read(label, graph, roots, sizes, local)


def _each(values: Array, block: Block, jobs: list[tuple[Task, Any]]) -> tuple[Any, ...]:
    return tuple(task(values, block, *constants) for task, constants in jobs)


def _unloaded(lock: Any, unload: Task, block: Block, results: tuple[Any, ...]) -> tuple[Any, ...]:
    with lock:
        return unload(block, results[0]), *results[1:]


def run(reads: Sequence[Read], progress: Progress) -> list[Any]:
    """Run several reads as one graph, so that chunks which they share are read once."""
    sizes = {key: size for read in reads for key, size in read.sizes.items()}
    progress.start_read(reads[0].label, sum(sizes.values()))
    on_done = {key: partial(progress.advance, size) for key, size in sizes.items()}
    on_done = on_done if progress.is_shown else {}
    keys = [[key for _, key in read.roots] for read in reads]
    graph = HighLevelGraph.merge(*(read.graph for read in reads))
    if not (local := all(read.local for read in reads)):  # Views of memory leave nothing to fuse.
        graph = da.optimize(graph, [keys, list(sizes)])
    results = scheduling.compute(graph, keys, local, on_done)
    return [
        read.finish([(block, value) for (block, _), value in zip(read.roots, values, strict=True)])
        for read, values in zip(reads, results, strict=True)
    ]


def join_tiles(parts: BlockResults) -> Any:
    """From a read over time: the ``(..., row, column)`` array, or a tuple of them."""
    return _joined([((..., *block.cells), value) for block, value in parts], (-2, -1))


def join_runs(parts: BlockResults) -> Any:
    """From a read over cells: the ``(member, time, ...)`` array, or a tuple of them."""
    return _joined([(block[:2], value) for block, value in parts], (0, 1))


def _joined(pieces: list[tuple[Any, Any]], axes: tuple[int, int]) -> Any:
    last, example = pieces[-1]
    if len(pieces) == 1 or example is None:
        return example
    if isinstance(example, tuple):
        items = ([(where, value[i]) for where, value in pieces] for i in range(len(example)))
        return getattr(example, "_make", tuple)(_joined(item, axes) for item in items)
    shape = list(example.shape)
    shape[axes[0]], shape[axes[1]] = (side.stop for side in last[-2:])
    whole = np.empty(shape, example.dtype)
    for where, value in pieces:
        whole[where] = value
    return whole


def _store(whole: Array, values: Array, block: Block) -> None:
    whole[block] = values


def _listed(values: Array, block: Block) -> BlockResults:
    return [(block, values)]


def _store_each(whole: Array, _: Block, chunks: BlockResults) -> None:
    for block, values in chunks:
        whole[block] = values
