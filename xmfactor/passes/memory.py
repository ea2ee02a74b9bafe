"""Refusing, before any data is read, what cannot fit in memory."""

from __future__ import annotations

from pathlib import Path

import psutil
from dask.utils import format_bytes

from xmfactor.errors import TooLargeError

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def memory_limit() -> int:
    """This machine's memory, or the container's or batch job's limit if that is lower."""
    limits = [int(psutil.virtual_memory().total)]
    for path in _CONTAINER_LIMITS:
        try:
            limits.append(int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return min(limits)


def require_memory(n_bytes: float, what: str, alternative: str) -> None:
    limit = memory_limit()
    if n_bytes > 0.8 * limit:
        raise TooLargeError(
            f"{what} needs about {format_bytes(int(n_bytes))} of memory, and this machine has "
            f"{format_bytes(limit)}. {alternative}"
        )
