"""Reads of the prepared field: centred, scaled and with its gaps filled."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xmfactor.cells.climatology import Recipe
from xmfactor.cells.gaps import GapFiller
from xmfactor.cells.screening import screen
from xmfactor.numerics.lags import Lags, as_index
from xmfactor.numerics.linalg import flatten
from xmfactor.numerics.types import Array, Pair
from xmfactor.numerics.views import Core, Cross
from xmfactor.passes.reader import Reader
from xmfactor.passes.regions import Region


@dataclass(frozen=True)
class Preprocessor:
    """Turns raw steps into anomalies without gaps. It travels to the workers."""

    recipe: Recipe
    filler: GapFiller | None
    mask: Array | None
    """The cells that every step lacks, where no step lacks any other. Else None."""

    @cached_property
    def gaps(self) -> str:
        return "moving" if self.mask is None else "fixed" if self.mask.any() else "none"

    @property
    def deferred_bases(self) -> Pair:
        """The filler's bases if the fill can wait until after a read, and else empty ones.

        Under a fixed mask the fill is linear in a few projections, so tiles need not meet.
        """
        if self.filler and self.mask is not None:
            return self.filler.bases
        n_rows, n_cols = self.recipe.levels.shape[1:]
        return np.empty((n_rows, 0)), np.empty((n_cols, 0))

    def filled(self, slab: Array, steps: slice | Array) -> Array:
        """Whole steps, with gaps filled. An empty step comes out as zeros."""
        anomalies = self.recipe.anomalies(slab, steps)
        missing = np.isnan(anomalies)
        if missing.any():
            np.copyto(anomalies, 0, where=missing)
            if self.filler is not None:
                shared = missing[0] if np.all(missing == missing[0]) else missing
                np.copyto(anomalies, self.filler.model(anomalies, shared), where=missing)
        return anomalies


@dataclass(frozen=True)
class Anomalies:
    """The prepared field. Its steps are those that hold data, member after member."""

    reader: Reader
    preprocessor: Preprocessor
    valid: Array
    """(member, time)"""
    lags: Lags
    sample: Array
    """A few prepared steps, spread over the record."""
    total: float
    """The sum of squares over the observed cells."""

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.lags), self.reader.shape[2], self.reader.shape[3]

    def positions(self, region: Region) -> tuple[Array, Array]:
        """Which steps of a region hold data, and where they come among all such steps."""
        where = region.members, region.steps
        numbers = np.cumsum(self.valid).reshape(self.valid.shape) - 1
        return self.valid[where], numbers[where][self.valid[where]]

    def runs(self, label: str) -> Iterator[tuple[Array, Array]]:
        """The positions and values of the steps, a region at a time."""
        for region, values in self.reader.scan(
            label,
            _filled,
            self.preprocessor,
            whole_steps=True,
            yields=lambda r: 8.0 * math.prod(r.shape),
        ):
            kept, positions = self.positions(region)
            yield positions, values[kept]

    def gather(self) -> Array:
        whole = np.empty(self.shape)
        for positions, values in self.runs("anomalies"):
            whole[positions] = values
        return whole

    def core(self, bases: Pair) -> Core:
        """Project every step onto both bases."""
        sizes = bases[0].shape[1], bases[1].shape[1]
        values = np.zeros((len(self.lags), *sizes), self.preprocessor.recipe.dtype)
        filler, mask = self.preprocessor.filler, self.preprocessor.mask
        seen = self._room_for_fill()
        for _, steps, (both, on_filler) in self._projections(
            _project_both, bases, math.prod(sizes)
        ):
            values[steps] += both
            seen[steps] += on_filler
        if filler and mask is not None:
            strips = filler.strip_of_fill(1, bases[0], mask).reshape(-1, sizes[0], len(bases[1]))
            _add_product(values, filler.core(seen, mask), strips @ bases[1])
        return Core(values, bases, self.lags)

    def cross(self, bases: Pair, dtype: type) -> Cross:
        """Project every step onto the row basis and, separately, onto the column basis."""
        n_steps, *sizes = self.shape
        rows: Array = np.zeros((n_steps, bases[1].shape[1], sizes[0]), dtype)
        cols: Array = np.zeros((n_steps, bases[0].shape[1], sizes[1]), dtype)
        filler, mask = self.preprocessor.filler, self.preprocessor.mask
        seen = self._room_for_fill()
        for region, steps, parts in self._projections(_project, bases, rows[0].size + cols[0].size):
            rows[steps, :, region.rows] += parts[0]
            cols[steps, :, region.cols] += parts[1]
            seen[steps] += parts[2]
        if filler and mask is not None:
            coefficients = filler.core(seen, mask)
            for side, strip in enumerate((rows, cols)):
                _add_product(strip, coefficients, filler.strip_of_fill(side, bases[1 - side], mask))
        return Cross((rows, cols), bases, self.lags)

    def _room_for_fill(self) -> Array:
        """For each step's projection onto the filler's bases."""
        rows, cols = self.preprocessor.deferred_bases
        return np.zeros((len(self.lags), rows.shape[1], cols.shape[1]))

    def _projections(
        self, task: Callable[..., list[Array]], bases: Pair, per_step: int
    ) -> Iterator[tuple[Region, slice, list[Array]]]:
        """The results of ``task`` for each run of one member's steps that hold data."""
        itemsize = self.preprocessor.recipe.dtype.itemsize
        for region, parts in self.reader.scan(
            "projections",
            task,
            self.preprocessor,
            bases,
            whole_steps=self.preprocessor.mask is None,
            # A vector's basis is as large as several steps, and is cut along with the cells.
            longer=6 if self.preprocessor.mask is not None and self.shape[2] == 1 else 0,
            yields=lambda r: r.shape[0] * r.shape[1] * per_step * itemsize,
        ):
            kept, positions = self.positions(region)
            for member, run in enumerate(np.split(positions, np.cumsum(kept.sum(axis=1))[:-1])):
                if len(run):
                    taken = member, as_index(np.flatnonzero(kept[member]))
                    yield region, slice(run[0], run[-1] + 1), [part[taken] for part in parts]


def _add_product(target: Array, coefficients: Array, effects: Array) -> None:
    """Add each step's sum of ``coefficients`` times ``effects``, with no large temporary."""
    flat, left, right = flatten(target), flatten(coefficients), flatten(effects)
    right = right.astype(target.dtype)
    for first in range(0, len(flat), 256):
        flat[first : first + 256] += left[first : first + 256].astype(target.dtype) @ right


def _filled(values: Array, region: Region, preprocessor: Preprocessor) -> Array:
    result = np.empty(values.shape, preprocessor.recipe.dtype)
    for member, local, steps, slab in region.slabs(values):
        result[member, local] = preprocessor.filled(slab, steps)
    return result


def prepared_slabs(
    values: Array, region: Region, preprocessor: Preprocessor
) -> Iterator[tuple[int, slice, Array]]:
    """A region's anomalies, a few steps at a time. Under a fixed mask they are zero on it."""
    anomalies = None
    for member, local, steps, slab in region.slabs(values):
        if preprocessor.mask is None:
            anomalies = preprocessor.filled(slab, steps)
        else:
            spare = anomalies if local.start else None
            anomalies = preprocessor.recipe.anomalies(slab, steps, region.cells, spare)
            if preprocessor.gaps != "none":
                np.copyto(anomalies, 0, where=preprocessor.mask[region.cells])
        yield member, local, anomalies


def _project(values: Array, region: Region, preprocessor: Preprocessor, bases: Pair) -> list[Array]:
    dtype, count, extra = preprocessor.recipe.dtype, bases[0].shape[1], preprocessor.deferred_bases
    left = np.hstack([bases[0], extra[0]])[region.rows].T.astype(dtype, "C")
    right = bases[1][region.cols].astype(dtype, "C")
    rows = np.empty((*values.shape[:3], right.shape[1]), dtype)
    cols = np.empty((*values.shape[:2], len(left), values.shape[3]), dtype)
    for member, local, anomalies in prepared_slabs(values, region, preprocessor):
        np.matmul(anomalies, right, out=rows[member, local])
        np.matmul(left, anomalies, out=cols[member, local])
    return [rows.swapaxes(2, 3), cols[:, :, :count], cols[:, :, count:] @ extra[1][region.cols]]


def _project_both(
    values: Array, region: Region, preprocessor: Preprocessor, bases: Pair
) -> list[Array]:
    dtype, extra = preprocessor.recipe.dtype, preprocessor.deferred_bases
    left = np.vstack([bases[0][region.rows].T, extra[0][region.rows].T], dtype=dtype)
    right = np.hstack([bases[1][region.cols], extra[1][region.cols]], dtype=dtype)
    both = np.empty((*values.shape[:2], len(left), right.shape[1]), dtype)
    for member, local, anomalies in prepared_slabs(values, region, preprocessor):
        np.matmul(left @ anomalies, right, out=both[member, local])
    rows, cols = bases[0].shape[1], bases[1].shape[1]
    return [both[:, :, :rows, :cols].copy(), both[:, :, rows:, cols:].copy()]


def filter_steps(reader: Reader, preprocessor: Preprocessor, filters: Pair) -> Array:
    """``W1' Y_t W2`` as ``(member, time, ., .)``, and NaN at steps that hold no data."""
    result = np.empty((*reader.shape[:2], filters[0].shape[1], filters[1].shape[1]))
    for region, part in reader.scan("factors", _filter, preprocessor, filters, whole_steps=True):
        result[region.members, region.steps] = part
    return result


def _filter(values: Array, region: Region, preprocessor: Preprocessor, filters: Pair) -> Array:
    result = np.empty((*values.shape[:2], filters[0].shape[1], filters[1].shape[1]))
    unseen = np.isnan(preprocessor.recipe.levels[0])
    for member, local, steps, slab in region.slabs(screen(values)):
        part = filters[0].T @ preprocessor.filled(slab, steps) @ filters[1]
        part[np.all(np.isnan(slab) | unseen, axis=(1, 2))] = np.nan
        result[member, local] = part
    return result
