"""Where tasks run: on the active Dask client if there is one, else on local threads."""

from __future__ import annotations

import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import cache, partial
from typing import Any

import dask.base
import dask.threaded
import numpy as np
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

from xmfactor.numerics.types import Array

_PARCEL_BYTES = 2**22
"""Well under the size at which distributed warns of a large graph."""


class Workers:
    """Runs graphs. With ``local``, ignores any cluster, as the data is here already."""

    def __init__(self, local: bool) -> None:
        self.get: Any = (None if local else dask.base.get_scheduler()) or dask.threaded.get
        owner = getattr(self.get, "__self__", None)
        distributed = sys.modules.get("distributed")
        self.client: Any = owner if distributed and isinstance(owner, distributed.Client) else None

    @property
    def threads(self) -> int:
        if self.client is None:
            return int(dask.config.get("num_workers", None) or CPU_COUNT)
        return max(2, sum(self.client.nthreads().values()))

    def run(self, graph: dict[Any, Any], keys: list[Any]) -> list[Any]:
        """On this machine."""
        with single_threaded_blas():
            return list(self.get(graph, keys))

    def start(self, graph: dict[Any, Any], keys: list[Any]) -> Callable[[], list[Any]]:
        """A call that gives the results. A cluster begins at once, and threads at that call."""
        if self.client is None:
            return partial(self.run, graph, keys)
        return partial(self.client.gather, self.client.get(self.unload(graph), keys, sync=False))

    def share(self, value: object, smallest: int = _PARCEL_BYTES // 4) -> object:
        """``value``, or a future that stands for it where it is too large to ride in a graph.

        It travels in parcels, as ordinary tasks. Unlike scattered data, these can be run again
        when a worker dies.
        """
        if self.client is None:
            return value
        data = pickle.dumps(value, protocol=pickle.HIGHEST_PROTOCOL)
        if len(data) < smallest:
            return value
        parcels = [
            self.client.submit(bytes, data[first : first + _PARCEL_BYTES], pure=False)
            for first in range(0, len(data), _PARCEL_BYTES)
        ]
        return self.client.submit(_unpack, *parcels, pure=False)

    def must_unload(self, graph: Mapping[Any, Any]) -> bool:
        """Whether ``graph`` holds too much data for a cluster, as after a ``.chunk()``."""
        return (
            self.client is not None and sum(a.nbytes for a in _held(graph).values()) > _PARCEL_BYTES
        )

    def unload(self, graph: dict[Any, Any]) -> dict[Any, Any]:
        """``graph`` with the arrays that it holds sent ahead."""
        if not self.must_unload(graph):
            return graph
        return graph | {key: self.share(array, 0) for key, array in _held(graph).items()}


def _held(graph: Mapping[Any, Any]) -> dict[Any, Array]:
    values = {key: getattr(node, "value", node) for key, node in graph.items()}
    return {key: value for key, value in values.items() if isinstance(value, np.ndarray)}


def _unpack(*parcels: bytes) -> object:
    return pickle.loads(b"".join(parcels))


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


_blas_setter = threading.Lock()


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Keep BLAS threads from multiplying with Dask's.

    The setting is the whole process's, and threadpoolctl lets only the thread that changed it
    change it back. So one thread at a time sets and restores it, and any others just benefit.
    """
    with ExitStack() as stack:
        if _blas_setter.acquire(blocking=False):
            stack.callback(_blas_setter.release)
            stack.enter_context(_controller().limit(limits=1, user_api="blas"))
        yield
