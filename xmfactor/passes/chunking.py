"""Better chunks for arrays that xarray reads straight from files."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import dask.array as da
import numpy as np
from dask.utils import format_bytes

from xmfactor.errors import warn
from xmfactor.passes import blocks
from xmfactor.passes.file_handles import file_sources, lazy_file_arrays
from xmfactor.passes.scheduling import unique

_TINY_BYTES = 2**20
_HUGE_BYTES = 2**27
"""Chunks outside these sizes cost more in tasks, or in memory, than reading them afresh."""
_FEW_CHUNKS = 64
_SLOW_CHUNKS = 2000
"""A budget: at a few milliseconds each, so many add several seconds to every read."""
_BAND_STEPS = 512
"""A budget: a band's maps are then small beside its values, and a read from disk is 64 KiB."""


def file_chunks(
    shape: tuple[int, ...], itemsize: int, on_disk: Mapping[int, int], time_axis: int
) -> blocks.Chunks:
    """Whole multiples of the chunks on disk. A contiguous file is cut along its first axes."""
    smallest = tuple(blocks.even(size, on_disk.get(axis, 1)) for axis, size in enumerate(shape))
    order = list(range(len(shape)))[::-1]
    if on_disk:
        order = [axis for axis in order if axis != time_axis] + [time_axis]
    return blocks.grown(smallest, blocks.BLOCK_BYTES // itemsize, tuple(order))


def band_chunks(
    shape: tuple[int, ...], itemsize: int, on_disk: Mapping[int, int], time_axis: int
) -> blocks.Chunks:
    """As ``file_chunks``, but with many steps of a few rows, as far as the file allows."""
    smallest = tuple(blocks.even(size, on_disk.get(axis, 1)) for axis, size in enumerate(shape))
    elements = blocks.BLOCK_BYTES // itemsize
    last, *others = (axis for axis in reversed(range(len(shape))) if axis != time_axis)
    # A mesh has no rows, so its one axis is cut instead.
    sizes = list(blocks.grown(smallest, elements if others else elements // _BAND_STEPS, (last,)))
    affordable = blocks.grown(tuple(sizes), elements, (time_axis,))[time_axis][0]
    sizes[time_axis] = blocks.merged(sizes[time_axis], min(affordable, _BAND_STEPS))
    return blocks.grown(tuple(sizes), elements, (*others,) or (last,))


def in_bands(array: da.Array, on_disk: Mapping[int, int], time_axis: int) -> da.Array | None:
    """A plain read of files, made again in ``band_chunks``, if its usual ones are short."""
    layout = array.shape, array.itemsize, on_disk, time_axis
    usual, chunks = file_chunks(*layout)[time_axis][0], band_chunks(*layout)
    sources = None if 2 * usual > chunks[time_axis][0] else file_sources(array, time_axis)
    if not sources:
        return None
    # All files are cut into the same bands, which suit the longest.
    longest = max((source.shape for source in sources), key=lambda shape: shape[time_axis])
    sizes = tuple(map(max, band_chunks(longest, *layout[1:])))
    return _read(sources, [sizes] * len(sources), array, time_axis)


def _read(sources: list[Any], chunks: list[Any], like: da.Array, time_axis: int) -> da.Array:
    """The files' variables, each in its own ``chunks``, joined along time."""
    parts = [
        da.from_array(source, own, name=unique("read"), meta=blocks.empty_like(like))
        for source, own in zip(sources, chunks, strict=True)
    ]
    return da.concatenate(parts, axis=time_axis)


def mend_chunks(
    array: da.Array, on_disk: Mapping[int, int], time_axis: int, sliced: bool = True
) -> da.Array:
    """Read the same files in other chunks, where the present ones are tiny or huge.

    ``chunks={}`` gives one chunk per step for some files, and one per file for others.
    ``rechunk`` would still read those. Anything but a plain read, or slices of one where
    ``sliced`` allows them, is returned as it is.
    """
    size = int(np.prod(array.chunksize)) * array.itemsize
    if size <= _HUGE_BYTES and (size >= _TINY_BYTES or array.npartitions < _FEW_CHUNKS):
        return array
    sources = file_sources(array, time_axis, sliced)
    if sources is None:
        return array
    chunks = [file_chunks(source.shape, array.itemsize, on_disk, time_axis) for source in sources]
    return _read(sources, chunks, array, time_axis)


def warn_of_tiny_chunks(values: blocks.Values, time: str) -> None:
    """Before a fit of files whose chunks could not be mended, and which hold many each."""
    if not isinstance(values, da.Array) or values.npartitions < _SLOW_CHUNKS:
        return
    size, files = values.nbytes // values.npartitions, len(lazy_file_arrays(values))
    steps = 2 ** int(np.log2(max(blocks.BLOCK_BYTES * values.shape[1] / values.nbytes, 1)))
    could_be_longer = values.chunksize[1] < steps and 0 < files * _FEW_CHUNKS <= values.npartitions
    if size < _TINY_BYTES and could_be_longer:
        warn(
            f"The field comes in {values.npartitions} chunks of {format_bytes(size)}, so it is "
            f"slow to read. Open its files with chunks={{{time!r}: {steps}}}. Rechunking them "
            "afterwards does not help.",
            da.PerformanceWarning,
        )
