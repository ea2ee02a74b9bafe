"""One read of the data: a task for each region, in waves that bound the memory in use."""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, TypeVar

import dask.array as da
import numpy as np

from xmfactor.numerics.types import Array
from xmfactor.passes import regions
from xmfactor.passes.allocator import release_freed_memory, reusing_memory
from xmfactor.passes.fingerprints import Fingerprints
from xmfactor.passes.graphs import InputGraph
from xmfactor.passes.progress import Progress
from xmfactor.passes.regions import Piece, Region, Values, plain
from xmfactor.passes.workers import Workers, single_threaded_blas

Result = TypeVar("Result")
_Wave = list[tuple[Region, list[Piece]]]

_REGIONS_PER_THREAD = 10
_MERGED_SHARE = 0.25
"""Budgets for a wave. Of results that are merged as they come, only a share is held at once."""
_SMALLEST_REGION_BYTES = 2**23


class Reader:
    """Runs tasks over a ``(member, time, row, column)`` array, and counts the reads."""

    def __init__(
        self,
        values: Values,
        progress: Progress | None = None,
        local: bool = False,
        bands: Values | None = None,
    ) -> None:
        """``bands`` are the same values in chunks of more steps, for tasks that return maps."""
        self.values, self.progress = values, progress or Progress(False)
        self.shape: tuple[int, ...] = values.shape
        self.workers = Workers(local or isinstance(values, np.ndarray))
        self._bands = values if bands is None or isinstance(values, np.ndarray) else bands
        self._scans = 0
        self._watched: Fingerprints | None = None
        self._inputs: dict[str, InputGraph] = {}

    def watching(self, fingerprints: Fingerprints) -> Reader:
        """Have a read fill in the fingerprints of these values, or of their source."""
        self._watched = fingerprints
        return self

    @property
    def reads(self) -> int:
        """How often the source was read. Lazy arithmetic can make that more than the scans."""
        return sum(graph.reads for graph in self._inputs.values()) or self._scans

    def scan(
        self,
        label: str,
        task: Callable[..., Result],
        *constants: object,
        whole_steps: bool = False,
        longer: int = 0,
        combine: Callable[[Result, Result], Result] | None = None,
        yields: Callable[[Region], float] = lambda region: 0,
    ) -> Iterator[tuple[Region, Result]]:
        """Yield ``task(values, region, *constants)`` for each region, in order.

        With ``combine``, results for the same cells are merged where they were computed, and
        come with the first of their regions. ``yields`` estimates the bytes of a large result,
        so that fewer regions are in flight at once. A task that returns maps sends as much for a
        few steps as for many, and may ask for regions up to so many times ``longer`` in time.
        """
        self._scans += 1
        values, itemsize = self._bands if longer else self.values, self.values.dtype.itemsize
        self.progress.start(f"read {self._scans}: {label}", values.size * itemsize)
        waves = self._waves(values, whole_steps, longer, yields, combine is not None)
        source = values if isinstance(values, np.ndarray) else self._input(values, waves)
        shared = self.workers.share(_Box(constants))
        started = (self._start(source, wave, task, shared, combine) for wave in waves)
        ahead = next(started)
        for wave in waves:
            # A cluster works on the next wave while this one's results arrive and are merged.
            results, ahead = ahead, next(started, iter(()))
            yield from results
            release_freed_memory(self.shape[2] * self.shape[3])
            self.progress.advance(sum(math.prod(region.shape) for region, _ in wave) * itemsize)

    def _input(self, values: da.Array, waves: list[_Wave]) -> InputGraph:
        if values.name not in self._inputs:
            watched = self._watched if values is self.values else None
            self._inputs[values.name] = InputGraph(values, self.workers, watched)
        graph = self._inputs[values.name]
        graph.keep_shared([_chunk_keys(graph.name, wave) for wave in waves])
        return graph

    def _waves(
        self,
        values: Values,
        whole_steps: bool,
        longer: int,
        yields: Callable[[Region], float],
        merged: bool,
    ) -> list[_Wave]:
        """The regions, each with the pieces of chunks that it is made of, a wave at a time."""
        threads = self.workers.threads
        size = min(
            max(values.nbytes // (2 * threads), _SMALLEST_REGION_BYTES), regions.REGION_BYTES
        )
        if isinstance(values, np.ndarray):
            steps = regions.even(self.shape[0], 1), regions.even(self.shape[1], 1)
            chunks = (*steps, self.shape[2:3], self.shape[3:])
        else:
            chunks = values.chunks
        planned = regions.plan(chunks, int(size // values.dtype.itemsize), whole_steps)
        groups = regions.lengthened(planned, longer * regions.REGION_BYTES // values.dtype.itemsize)
        held = yields(groups[0][0]) * (_MERGED_SHARE if merged else 1)
        if merged and self.workers.client and groups[0][0].cells == groups[-1][-1].cells:
            held = 0  # A wave of any length then sends one result, so the longer the better.
        count = _groups_per_wave(threads, len(groups[0]), held)
        edges = [np.cumsum((0, *sizes)) for sizes in chunks]

        def pieces(region: Region) -> list[Piece]:
            return [] if isinstance(values, np.ndarray) else regions.pieces(region, edges)

        return [
            [(region, pieces(region)) for group in groups[part] for region in group]
            for part in regions.slices(regions.even(len(groups), count))
        ]

    def _start(
        self,
        source: Array | InputGraph,
        wave: _Wave,
        task: Callable[..., Result],
        constants: Any,
        combine: Callable[[Result, Result], Result] | None,
    ) -> Iterator[tuple[Region, Result]]:
        """Hand a wave to the workers. The iterator waits for its results."""
        if isinstance(source, np.ndarray) and len(wave) == 1:
            return ((part, task(source[part], part, *constants.content)) for part, _ in wave)
        token = uuid.uuid4().hex
        name, shared = f"{task.__name__.strip('_')}-{token}", f"constants-{token}"
        graph: dict[Any, Any] = {shared: constants}
        groups: dict[object, tuple[Region, list[Any]]] = {}
        for index, (region, pieces) in enumerate(wave):
            keys = _parts(source, region, pieces, graph, f"cut-{token}")
            targets = [piece.target for piece in pieces]
            graph[name, index] = (partial(_apply, task, region, targets), shared, *keys)
            group = (region.rows.start, region.cols.start) if combine else index
            groups.setdefault(group, (region, []))[1].append((name, index))
        outputs = [_reduce(graph, keys, combine) for _, keys in groups.values()]
        if isinstance(source, np.ndarray):
            finish = self.workers.start(graph, outputs)
        else:
            finish = source.start(graph, _chunk_keys(source.name, wave), outputs)
        return _arrivals([region for region, _ in groups.values()], finish)


def _groups_per_wave(threads: int, group_size: int, result_bytes: float) -> int:
    affordable = int(regions.REGION_BYTES / max(result_bytes, 1))
    each = max(min(affordable, _REGIONS_PER_THREAD // group_size), 1)
    return max(threads * each // group_size, 1)


def _arrivals(where: list[Region], finish: Callable[[], list[Any]]) -> Iterator[tuple[Region, Any]]:
    results = finish()
    # The workers' copies go with ``finish``, and each of ours once the caller is done with it.
    del finish
    for region in where:
        yield region, results.pop(0)


def _parts(
    source: Array | InputGraph,
    region: Region,
    pieces: list[Piece],
    graph: dict[Any, Any],
    name: str,
) -> list[Any]:
    """The keys of a region's parts. Tasks that cut them out are added to ``graph``."""
    if isinstance(source, np.ndarray):
        view = name, len(graph)
        graph[view] = (partial(source.__getitem__, region),)
        return [view]
    keys = []
    for piece in pieces:
        key: tuple[Any, ...] = (source.name, *piece.chunk)
        if piece.source is not None:
            chunk, key = key, (name, len(graph))
            graph[key] = (partial(_cut, piece.source), chunk)
        keys.append(key)
    return keys


def _chunk_keys(name: str, wave: _Wave) -> set[tuple[Any, ...]]:
    return {(name, *piece.chunk) for _, pieces in wave for piece in pieces}


class _Box:
    """Hides the constants from Dask, which would search a tuple for keys."""

    def __init__(self, content: tuple[object, ...]) -> None:
        self.content = content


def _cut(index: tuple[slice, ...], chunk: Array) -> Array:
    return chunk[index].copy()


def _apply(
    task: Callable[..., Result],
    region: Region,
    targets: list[tuple[slice, ...]],
    constants: _Box,
    *parts: Array,
) -> Result:
    values = plain(parts[0])
    if len(parts) > 1:
        values = np.empty(region.shape, values.dtype)
        for target, part in zip(targets, parts, strict=True):
            values[target] = plain(part)
        release_freed_memory(region.n_cells)
    with single_threaded_blas(), reusing_memory():
        return task(values, region, *constants.content)


def _reduce(graph: dict[Any, Any], keys: list[Any], combine: Callable[..., Any] | None) -> Any:
    """Add a binary tree of ``combine`` tasks to ``graph``, and return the key of its root."""
    if len(keys) == 1:
        return keys[0]
    half = len(keys) // 2
    key = f"merge-{keys[0][0]}", keys[0][1], len(keys)
    graph[key] = combine, _reduce(graph, keys[:half], combine), _reduce(graph, keys[half:], combine)
    return key
