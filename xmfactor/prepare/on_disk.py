"""Whether a variable is still on disk, and in which files. This uses xarray's private parts."""

from __future__ import annotations

import io
import os
import pickle
from contextlib import suppress
from pathlib import Path

import numpy as np
import xarray as xr

from xmfactor.passes.file_handles import lazy_file_arrays


def is_unread(variable: xr.Variable) -> bool:
    """Whether asking for the variable's ``data`` would read it all from a file."""
    # xarray has no public way to ask. Arrays of Dask and pint are not in memory by its account.
    wrapped = type(variable._data).__module__ == "xarray.core.indexing"
    return wrapped and not variable._in_memory


def files_behind(array: xr.DataArray) -> list[Path]:
    """The local files that ``array`` was read from, or will be, as far as they are known."""
    finder = _PathFinder()
    if array.chunks is not None:
        # The encoding names only the first of several files, and arithmetic drops it.
        for handle in lazy_file_arrays(array.data).values():
            # Locks and open connections each refuse to be pickled with an error of their own.
            with suppress(Exception):
                finder.dump(handle)
    names = {*finder.paths, str(array.encoding.get("source", ""))}
    return [Path(name) for name in sorted(names) if os.path.isfile(name)]


class _PathFinder(pickle.Pickler):
    """A handle must name its file to travel to a worker, so pickling it shows the path."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.paths: set[str] = set()

    def persistent_id(self, part: object) -> int | None:
        if isinstance(part, str) and os.path.isabs(part):
            self.paths.add(part)
        return 0 if isinstance(part, np.ndarray) else None
