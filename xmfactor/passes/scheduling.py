"""Running a graph on the scheduler that the user has chosen: threads, a cluster or any other."""

from __future__ import annotations

import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import cloudpickle
import dask
import dask.local
import dask.threaded
from dask.base import get_scheduler
from dask.delayed import Delayed, delayed
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

Key = Any
PARCEL_BYTES = 2**22
"""Well under the size of graph at which distributed warns."""
_FAN_IN = 8
"""A budget: how many results one branch of a tree merges, one after another."""


def scheduler(local: bool = False) -> Any:
    """The user's ``get`` function. With ``local``, one that stays in this process."""
    # Asking Dask imports distributed, which is slow. If nobody has imported it, there is no client.
    may_differ = dask.config.get("scheduler", None) or (not local and "distributed" in sys.modules)
    chosen = may_differ and get_scheduler()
    return chosen if chosen and (not local or chosen is dask.local.get_sync) else dask.threaded.get


def in_this_process() -> bool:
    """Whether the user's scheduler runs its tasks in this process."""
    return scheduler() is scheduler(local=True)


def active_client(local: bool = False) -> Any:
    """The ``distributed.Client`` that runs the graphs, or None."""
    owner, distributed = getattr(scheduler(local), "__self__", None), sys.modules.get("distributed")
    return owner if distributed and isinstance(owner, distributed.Client) else None


def thread_count(local: bool = False) -> int:
    """How many tasks can run at once. A cluster that has no workers yet counts as two."""
    if client := active_client(local):
        return max(2, sum(client.nthreads().values()))
    return int(dask.config.get("num_workers", None) or CPU_COUNT)


def unique(name: str) -> str:
    """A name for new keys. Dask would otherwise hash every argument to make one."""
    return f"{name}-{uuid.uuid4().hex}"


def shared(value: object, client: Any = None) -> Delayed:
    """``value`` under one key, so that a worker holds one copy for all its tasks.

    Given a ``client``, the value goes to its cluster at once, and may serve several graphs.
    """
    if client is None:
        name = unique("constants")
        return Delayed(name, {name: literal(value)})
    return delayed(upload(value, client))  # type: ignore[no-any-return]


def literal(value: object) -> object:
    """What stands for ``value`` in a graph. Dask would search a container for keys and tasks."""
    return (partial(_first, [value]),) if isinstance(value, tuple | list | set | dict) else value


def _first(values: list[object]) -> object:
    return values[0]


def upload(value: object, client: Any) -> Any:
    """A future of ``value``, which travels as ordinary small tasks.

    Unlike scattered data, these can be run again when a worker dies.
    """
    data = cloudpickle.dumps(value)
    parcels = [
        client.submit(bytes, data[first : first + PARCEL_BYTES], pure=False)
        for first in range(0, len(data), PARCEL_BYTES)
    ]
    return client.submit(_unpickled, *parcels, pure=False)


def _unpickled(*parcels: bytes) -> object:
    return cloudpickle.loads(b"".join(parcels))


def merge_tree(graph: dict[Key, Any], keys: Sequence[Key], merge: Callable[..., Any]) -> Key:
    """Add tasks to ``graph`` that merge the results of ``keys`` in order. Returns the last one.

    Each branch takes in its results one at a time, so few of them wait in memory.
    """
    name = unique("merge")
    while len(keys) > 1:
        roots = []
        for first in range(0, len(keys), _FAN_IN):
            root, *others = keys[first : first + _FAN_IN]
            for other in others:
                key = name, len(graph)
                graph[key], root = (merge, root, other), key
            roots.append(root)
        keys = roots
    return keys[0]


def compute(
    graph: Mapping[Key, Any],
    keys: list[Any],
    local: bool = False,
    on_done: Mapping[Key, Callable[[], None]] | None = None,
) -> Any:
    """The results of ``keys``, which may be nested lists.

    Args:
        graph: A Dask graph.
        keys: What to compute.
        local: The data is in this process, so any cluster is ignored.
        on_done: For some of the keys, a function to call here once that task has finished.
    """
    get, client, options = scheduler(local), active_client(local), {}
    if on_done and client and not _inside_a_task():
        futures = client.get(graph, [keys, list(on_done)], sync=False)
        for future, call in zip(futures[1], on_done.values(), strict=True):
            future.add_done_callback(lambda _, call=call: call())
        return client.gather(futures[0])
    if on_done and get is scheduler(local=True):
        calls = on_done
        options["callbacks"] = [(None, None, None, lambda k, *_: k in calls and calls[k](), None)]
    with single_threaded_blas():
        return get(graph, keys, **options)


def in_threads(function: Callable[[Any], Any], items: Iterable[object]) -> list[Any]:
    """``function`` of each item, such as the rows and the columns, on local threads."""
    graph = {unique("item"): (partial(function, item),) for item in items}
    return list(compute(graph, list(graph), local=True))


def _inside_a_task() -> bool:
    """There, only ``client.get`` itself may wait: it gives the worker's thread back meanwhile."""
    try:
        sys.modules["distributed"].get_worker()
    except ValueError:
        return False
    return True


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_blas_setter = threading.Lock()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS threads from multiplying with Dask's.

    It also suits the small products between reads. They gain little from more threads, and those
    would spin idly for a while afterwards, on the cores that the next read needs.

    The setting is the whole process's, and threadpoolctl lets only the thread that changed it
    change it back. So one thread at a time sets and restores it, and any others just benefit.
    """
    with ExitStack() as stack:
        if _blas_setter.acquire(blocking=False):
            stack.callback(_blas_setter.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
