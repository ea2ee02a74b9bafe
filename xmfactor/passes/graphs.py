"""The Dask graph of an input, run a part at a time without repeating what the parts share."""

from __future__ import annotations

import threading
import uuid
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import dask.array as da
from dask.core import get_dependencies, istask, toposort
from dask.optimization import cull
from dask.sizeof import sizeof
from dask.utils import format_bytes, key_split

from xmfactor.errors import warn
from xmfactor.passes.fingerprints import Fingerprints
from xmfactor.passes.memory import usable_memory
from xmfactor.passes.regions import empty_like, plain
from xmfactor.passes.workers import Workers

Key = Any
_NEIGHBOURS = 2
"""A chunk at the edge of a wave is also needed by the next, for a window or a difference."""
_KEPT_SHARE = 0.25
"""Of the usable memory. Not tuned: it leaves most of it to the fit."""


class InputGraph:
    """Runs tasks on some chunks of an array, and counts how often its source is read."""

    def __init__(self, array: da.Array, workers: Workers, watched: Fingerprints | None) -> None:
        source = watched.values if watched else None
        array = _with_tasks(array, workers)
        graph: Any = array.__dask_graph__()
        arrays = [array, source] if isinstance(source, da.Array) else [array]
        # Fusing would hide the arrays that a graph holds inside its tasks.
        if not workers.must_unload(graph):
            # As outputs of one optimization, the source's chunks keep their keys.
            graph = array.__dask_optimize__(graph, [part.__dask_keys__() for part in arrays])
        self.name: str = array.name
        self._graph, self._workers = dict(graph), workers
        self._watched = watched if len(arrays) > 1 else None
        self._needs = {key: get_dependencies(self._graph, key) for key in self._graph}
        self._tasks = {key for key, node in self._graph.items() if istask(node)}
        self._order = toposort(self._graph, dependencies=self._needs)[::-1]
        self._sources = {key for key in self._tasks if not self._needs[key] & self._tasks}
        self._runs: Counter[Key] = Counter()
        self._store = _Store(int(_KEPT_SHARE * usable_memory()))

    @property
    def reads(self) -> int:
        """The tasks that have read a chunk of the source, over the number of its chunks."""
        # Small arrays beside the source, and copies of its tasks, do not add to its chunks.
        chunks = max(Counter(map(key_split, self._runs)).values(), default=1)
        return round(self._runs.total() / chunks)

    def start(
        self, tasks: dict[Key, Any], chunks: Iterable[Key], outputs: list[Key]
    ) -> Callable[[], list[Any]]:
        """As ``Workers.start``, for ``outputs`` of ``tasks``, which depend on these ``chunks``."""
        graph, hashing = self._part(chunks)
        finish = self._workers.start(graph | tasks, [*outputs, *hashing])

        def results() -> list[Any]:
            found = finish()
            self._note(hashing, found[len(outputs) :])
            return found[: len(outputs)]

        return results

    def keep_shared(self, waves: list[set[Key]]) -> None:
        """Compute once, and keep, what many waves of chunks need, such as a mean over time.

        Otherwise each wave would compute it again, and the reads would grow with the size.
        """
        if self._store.is_full or not (shared := self._shared(waves)):
            return
        graph, hashing = self._part(shared)
        if (client := self._workers.client) is not None:
            # Workers hold the results, and spill them to disk if they must.
            futures = client.get(self._workers.unload(graph), [*shared, *hashing], sync=False)
            results = [*futures[: len(shared)], *client.gather(futures[len(shared) :])]
        else:
            label = f"keep-{uuid.uuid4().hex}"
            keeping = {(label, i): (self._store.admit, key) for i, key in enumerate(shared)}
            results = Workers(local=True).run(graph | keeping, [*keeping, *hashing])
        self._note(hashing, results[len(shared) :])
        for key, node in zip(shared, results, strict=False):
            if node is not None:
                self._graph[key] = node
                self._tasks.remove(key)
        if self._store.is_full:
            warn(
                f"The input's chunks share more than the {format_bytes(self._store.room)} that "
                "can be kept in memory, so it is read many times over. Write it to a file in "
                "chunks along time, and fit that."
            )

    def _shared(self, waves: list[set[Key]]) -> list[Key]:
        """The last tasks that more than neighbouring waves need, or that all of them do."""
        if len(waves) < 2:
            return []
        users: dict[Key, set[int]] = defaultdict(set)
        for number, chunks in enumerate(waves):
            for key in chunks:
                users[key].add(number)
        shared = []
        for key in self._order:
            numbers = users.pop(key, set())
            if key not in self._tasks:
                continue
            if len(numbers) > _NEIGHBOURS or len(numbers) == len(waves):
                shared.append(key)
            else:
                for needed in self._needs[key]:
                    users[needed] |= numbers
        return shared

    def _part(self, keys: Iterable[Key]) -> tuple[dict[Key, Any], list[Key]]:
        """The graph that computes ``keys``, and the keys of the hashes that it takes on the way."""
        graph = cull(self._graph, list(keys))[0]
        self._runs.update(key for key in graph if key in self._sources and key in self._tasks)
        hashing = self._watched.tasks(graph) if self._watched else {}
        return graph | hashing, list(hashing)

    def _note(self, keys: list[Key], hashes: Iterable[int]) -> None:
        if self._watched is not None:
            self._watched.note(dict(zip(keys, hashes, strict=True)))


def _with_tasks(array: da.Array, workers: Workers) -> da.Array:
    """A graph that holds only a cluster's futures would be optimized away."""
    if workers.client is None or any(map(istask, array.__dask_graph__().values())):
        return array
    return array.map_blocks(plain, meta=empty_like(array))


class _Store:
    """Admits results until they fill its room. Their sizes are not known beforehand."""

    def __init__(self, room: int) -> None:
        self.room, self._used, self._lock = room, 0, threading.Lock()

    @property
    def is_full(self) -> bool:
        return self._used > self.room

    def admit(self, value: object) -> tuple[Any] | None:
        """A task that returns ``value``, or None if there is no room for it."""
        with self._lock:
            self._used += sizeof(value)
            return None if self.is_full else (lambda: value,)
