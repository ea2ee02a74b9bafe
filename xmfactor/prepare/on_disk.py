"""The files behind a variable, and whether they are whole. Only this uses xarray's insides."""

from __future__ import annotations

import io
import math
import os
import pickle
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import numpy as np
import xarray as xr

from xmfactor.errors import InputError
from xmfactor.passes.chunking import lazy_file_arrays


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


_TYPE_BYTES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
_FIELD_BYTES = {b"CDF\x01": (4, 4), b"CDF\x02": (4, 8), b"CDF\x05": (8, 8)}
"""The widths of a count and of an offset, by the file's first bytes."""


def check_complete(path: Path) -> None:
    """Raise if ``path`` is a NetCDF3 file that is shorter than its header says."""
    size = path.stat().st_size
    with path.open("rb") as file:
        widths = _FIELD_BYTES.get(file.read(4))
        if widths is None:
            return
        try:
            needed = _Header(file, size, *widths).end_of_data()
        except (EOFError, LookupError):
            raise InputError(f"{path} is truncated or damaged: its header is incomplete.") from None
    if size < needed:
        raise InputError(
            f"{path} is truncated: it has {size:,} of its {needed:,} bytes. Copy or download it "
            "again."
        )


def _padded(n_bytes: int) -> int:
    return n_bytes + -n_bytes % 4


class _Header:
    """Walks the header: the record count, the dimensions, the attributes and the variables."""

    def __init__(self, file: BinaryIO, size: int, count_bytes: int, offset_bytes: int) -> None:
        self._file, self._size = file, size
        self._count_bytes, self._offset_bytes = count_bytes, offset_bytes

    def end_of_data(self) -> int:
        n_records = self._count()
        if n_records == 256**self._count_bytes - 1:
            # A streamed file does not say how many records it has.
            n_records = 0
        lengths = []
        for _ in self._list():
            self._skip(self._count())  # The dimension's name.
            lengths.append(self._count())
        self._skip_attributes()
        variables = [self._variable(lengths) for _ in self._list()]
        slabs = [n_bytes for _, n_bytes, in_records in variables if in_records]
        stride = slabs[0] if len(slabs) == 1 else sum(map(_padded, slabs))
        ends = [
            start + n_bytes + in_records * (n_records - 1) * stride
            for start, n_bytes, in_records in variables
            if n_records or not in_records
        ]
        return max(ends, default=0)

    def _variable(self, lengths: list[int]) -> tuple[int, int, bool]:
        """Where it starts, its bytes (per record, if it has records), and whether it has."""
        self._skip(self._count())
        shape = [lengths[self._count()] for _ in range(self._count())]
        self._skip_attributes()
        item_bytes = _TYPE_BYTES[self._number(4)]
        # The size that follows is capped at 4 GB, so it is worked out from the shape instead.
        self._count()
        start = self._number(self._offset_bytes)
        return start, item_bytes * math.prod(filter(None, shape)), shape[:1] == [0]

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            item_bytes = _TYPE_BYTES[self._number(4)]
            self._skip(item_bytes * self._count())

    def _list(self) -> range:
        """A list starts with a tag, which its place in the header already implies."""
        self._skip(4)
        return range(self._count())

    def _count(self) -> int:
        return self._number(self._count_bytes)

    def _number(self, n_bytes: int) -> int:
        data = self._file.read(n_bytes)
        if len(data) < n_bytes:
            raise EOFError
        return int.from_bytes(data, "big")

    def _skip(self, n_bytes: int) -> None:
        self._file.seek(min(self._file.tell() + _padded(n_bytes), self._size))
