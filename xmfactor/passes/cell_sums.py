"""Two kinds of read that recur: sums over time in every cell, and a sample of steps and cells."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xmfactor.cells.preprocessor import Preprocessor
from xmfactor.numerics.lags import as_index
from xmfactor.numerics.types import Array, Pair
from xmfactor.passes.blocks import Block, even, slices
from xmfactor.passes.reader import Reader, add, run

_BAND_ELEMENTS = 2**20
"""A budget. Thicker bands outgrow the cache, and the rows of thinner ones are slow to fetch."""


@dataclass(frozen=True)
class Strided:
    """The name of maps that hold only the grid's rows 0, ``stride``, twice that and so on."""

    name: str
    stride: int

    def rows_of(self, values: Array, band: Block) -> Array:
        return values[:, -band.rows.start % self.stride :: self.stride]


Maps = dict[str | Strided, Array]
"""Sums over time by name, each shaped ``(sum, row, column)``."""


@dataclass(frozen=True)
class CellSums:
    """The task of a read that sums over time. It works in bands of rows that fit the cache.

    Attributes:
        preprocessor: Makes the anomalies.
        of_steps: Is given one member's ``(step, row, column)`` anomalies in a band, with NaN in
            gaps, and their block. It returns their sums, and any such arrays for ``of_pairs``.
        of_pairs: Is given those arrays at later steps and at the steps just before, and the cells
            that are ever observed. It returns further sums. Chunks need not overlap for this.
        follows: ``(time,)``: whether a step comes one step after the one before it.
    """

    preprocessor: Preprocessor
    of_steps: Callable[[Array, Block], tuple[Maps, Sequence[Array]]]
    of_pairs: Callable[..., Maps] | None = None
    follows: Sequence[bool] | Array = ()

    def __call__(self, values: Array, block: Block) -> _Run:
        maps: Maps = {}
        n_steps, n_rows, n_cols = values.shape[1:]
        linked = np.append(self.follows, False)[block.steps.start : block.steps.stop + 1]
        pairs, ends = as_index(np.flatnonzero(linked[1:-1])), None
        for member, own in enumerate(values):
            number = block.members.start + member
            for band in slices(even(n_rows, _BAND_ELEMENTS // (n_steps * n_cols))):
                rows = slice(block.rows.start + band.start, block.rows.start + band.stop)
                part = block._replace(members=slice(number, number + 1), rows=rows)
                anomalies = self.preprocessor.anomalies(own[:, band], part.steps, part.cells)
                found, series = self.of_steps(anomalies, part)
                if self.of_pairs:
                    later, earlier = ([each[at][pairs] for each in series] for at in np.s_[1:, :-1])
                    found |= self.of_pairs(later, earlier, self.preprocessor.observed[part.cells])
                    if ends is None:
                        ends = np.empty((2, len(series), *values[:, 0].shape), anomalies.dtype)
                    ends[:, :, member, band] = [[each[at] for each in series] for at in (0, -1)]
                _add_maps(maps, block, part, found)
        first, last = (
            None if ends is None or not linked[at] else ends[at].copy() for at in (0, -1)
        )
        return _Run(maps, first, last, self.of_pairs)


@dataclass(frozen=True)
class _Run:
    """The sums of one chunk, or of consecutive chunks of the same cells."""

    maps: Maps
    first: Array | None
    last: Array | None
    """``(array, member, row, column)``: the steps at the two ends, which pair with those of the
    neighbouring chunks. None where the neighbour is not one step away."""
    of_pairs: Callable[..., Maps] | None

    def __add__(self, later: _Run) -> _Run:
        maps = add(self.maps, later.maps)
        if self.of_pairs and later.first is not None:
            maps = add(maps, self.of_pairs(later.first, self.last, True))
        return _Run(maps, self.first, later.last, self.of_pairs)


def sum_cells(label: str, *jobs: tuple[Reader, CellSums]) -> list[Maps]:
    """Each field's sums over its whole grid. It is one graph, so shared chunks are read once."""
    totals: list[Maps] = [{} for _ in jobs]
    reads = [
        reader.plan(label, sums, over="time", unload=partial(_add_run, total, reader.shape))
        for (reader, sums), total in zip(jobs, totals, strict=True)
    ]
    run(reads, jobs[0][0].progress)
    return totals


def _add_run(totals: Maps, shape: tuple[int, ...], tile: Block, sums: _Run) -> None:
    _add_maps(totals, Block.covering(shape), tile, sums.maps)


def _add_maps(totals: Maps, whole: Block, part: Block, maps: Maps) -> None:
    """Add ``maps`` of the cells of ``part`` to the ``totals`` of the cells of ``whole``."""
    if not totals and part.cells == whole.cells:
        totals.update(maps)
        return
    left = part.cols.start - whole.cols.start
    for name, sums in maps.items():
        rows = whole.rows.start, whole.rows.stop, part.rows.start
        start, stop, first = (-(-row // getattr(name, "stride", 1)) for row in rows)
        if name not in totals:
            totals[name] = np.zeros((len(sums), stop - start, whole.shape[3]), sums.dtype)
        totals[name][:, first - start :, left:][:, : sums.shape[1], : sums.shape[2]] += sums


class Sample(NamedTuple):
    """Some whole steps, as rows of (member, step), and some cells, as rows of (row, column)."""

    steps: Array
    cells: Array

    def from_next_read(self, reader: Reader) -> Callable[[], Pair]:
        """Have the next read pick the raw values on its way.

        Returns:
            A function to call once after that read. It gives the ``(step, row, column)`` fields
            and the ``(member, time, cell)`` series.
        """
        parts, dtype = reader.also(self._pick), reader.dtype

        def gathered() -> Pair:
            fields = np.empty((len(self.steps), *reader.shape[2:]), dtype)
            series = np.empty((*reader.shape[:2], len(self.cells)), dtype)
            while parts:
                for block, steps, maps, cells, runs in parts.pop()[1]:
                    fields[steps, *block.cells], series[*block[:2], as_index(cells)] = maps, runs
            return fields, series

        return gathered

    def _pick(self, values: Array, block: Block) -> list[tuple[object, ...]]:
        steps, when = _inside(self.steps, block[:2])
        cells, where = _inside(self.cells, block.cells)
        return [(block, steps, values[*when], cells, np.ascontiguousarray(values[:, :, *where]))]


def _inside(points: Array, box: tuple[slice, ...]) -> Pair:
    """Which points lie in a box, and their indices there."""
    starts, stops = np.array([(side.start, side.stop) for side in box]).T
    inside = np.flatnonzero(np.all((points >= starts) & (points < stops), axis=1))
    return inside, (points[inside] - starts).T
