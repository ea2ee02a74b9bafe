"""Refusing, before any data is read, what cannot fit in memory."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import psutil
from dask.utils import format_bytes

from xmfactor.errors import TooLargeError

_CGROUPS = PurePosixPath("/sys/fs/cgroup")
_TRIFLE = 2**24
"""Bytes that are granted unasked, as finding the limits takes longer than a small fit's steps."""
_USABLE_SHARE = 0.8
"""A margin, not tuned: estimates are rough, and the interpreter needs memory too."""


def memory_limit() -> int:
    """The least of this machine's memory, a container's or batch job's limit, and ``ulimit``."""
    machine = int(psutil.virtual_memory().total)
    return min(machine, *_cgroup_limits(), *_slurm_limits(), *_ulimits().values(), sys.maxsize)


def usable_memory() -> int:
    """How much one request may take."""
    # ulimit counts address space, of which libraries and threads have mapped much already.
    mapped = psutil.Process().memory_info()
    left = [limit - getattr(mapped, counted, 0) for counted, limit in _ulimits().items()]
    return max(0, min([int(_USABLE_SHARE * memory_limit()), *left]))


def require_memory(n_bytes: float, what: str, alternative: str) -> None:
    if n_bytes > _TRIFLE and n_bytes > (usable := usable_memory()):
        raise TooLargeError(
            f"{what} needs about {format_bytes(int(n_bytes))} of memory, and can have "
            f"{format_bytes(usable)} of the {format_bytes(memory_limit())} that this process is "
            f"allowed. {alternative}"
        )


def _cgroup_limits() -> Iterator[int]:
    """Of this process's control group and all above it: schedulers limit the job, not the task."""
    files = {"": "memory.max", "memory": "memory.limit_in_bytes"}  # versions 2 and 1
    for line in ["0::/", "0:memory:/", *_text("/proc/self/cgroup").splitlines()]:
        _, controllers, path = line.split(":", 2)
        for controller in files.keys() & controllers.split(","):
            group = PurePosixPath(path.lstrip("/"))
            for level in (group, *group.parents):
                text = _text(_CGROUPS / controller / level / files[controller])
                if text.isdigit():
                    yield int(text)


def _slurm_limits() -> Iterator[int]:
    """Some sites enforce a job's memory by watching it, with no control group."""
    per_node, per_cpu, cpus = (
        int(text) if (text := os.environ.get(f"SLURM_{name}", "")).isdigit() else 0
        for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE")
    )
    if megabytes := per_node or per_cpu * cpus:
        yield megabytes * 2**20


def _ulimits() -> dict[str, int]:
    """``ulimit -v`` and ``-d``, by psutil's name for what each counts."""
    if sys.platform == "win32":
        return {}
    import resource

    kinds = {"vms": resource.RLIMIT_AS, "data": resource.RLIMIT_DATA}
    limits = {counted: resource.getrlimit(kind)[0] for counted, kind in kinds.items()}
    return {counted: limit for counted, limit in limits.items() if limit != resource.RLIM_INFINITY}


def _text(path: str | PurePosixPath) -> str:
    try:
        return Path(path).read_text().strip()
    except OSError:
        return ""
